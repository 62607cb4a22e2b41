"""Running every test for publication bias, for the table of tests in `publication_bias`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes2sre.bias.single.funnel import fit_funnel, why_no_interval
from bayes2sre.bias.single.table import Corrections, MethodFitter, not_run_note
from bayes2sre.bias.tests.caliper import caliper_test
from bayes2sre.bias.tests.classic import begg_test, fail_safe_n
from bayes2sre.catalogue import CLASSICAL_SELECTION, PET, PET_2SRE
from bayes2sre.data.sample_sizes import asymmetry_notices, for_funnel
from bayes2sre.errors import Bayes2SREError, DataError, InferenceWarning, caught_notices, emit
from bayes2sre.frequentist.result import FrequentistFit


class _Test(NamedTuple):
    label: str
    allows_dependence: bool
    run: Callable[[], Sequence[float]]
    """Computes the statistic and its p-value."""


def run_tests(fitter: MethodFitter, corrections: Corrections) -> pd.DataFrame:
    """The table of tests. One that cannot be run has an empty row, with the reason in its `note`."""
    rows = {}
    for test in _tests(fitter, corrections):
        try:
            with caught_notices() as notices:
                statistic, p = test.run()
            note = " ".join(map(str, notices))
            if not np.isfinite(statistic):
                note = "Undefined: there is no residual variation to test against."
        except Bayes2SREError as error:
            statistic, p, note = np.nan, np.nan, not_run_note(error)
        rows[test.label] = [statistic, p, test.allows_dependence, note]
    columns = ["statistic", "p", "allows_dependence", "note"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("test")


def _tests(fitter: MethodFitter, corrections: Corrections) -> Iterator[_Test]:
    """The tests that apply to these data, in the table's order. Most are read from the fits of the corrections."""
    data, direction = fitter.data, fitter.selection.direction
    funnel = for_funnel(data)

    def fit_of(row: str) -> Any:
        if row in corrections.failures:
            raise DataError(corrections.failures[row])
        return corrections.fits[row]

    def selection_test(name: str) -> Sequence[float]:
        table = fit_of(CLASSICAL_SELECTION).tests
        if name not in table.index:
            raise DataError("A selection weight is at its limit.")
        return table.loc[name, ["statistic", "p"]].tolist()

    def wild_bootstrap_test() -> Sequence[float]:
        with caught_notices():  # The row for PET has these warnings already.
            fit = fit_funnel(funnel, fitter.formula, vcov="wild")
        return _slope_test(fit)

    yield _Test("FAT (Egger): t of the funnel's slope", True, lambda: _slope_test(fit_of(PET)))
    yield _Test("FAT under 2SRE weights: t", True, lambda: _slope_test(fit_of(PET_2SRE)))
    yield _Test("FAT by the wild cluster bootstrap: t", True, wild_bootstrap_test)
    yield _Test("PET: t of the mean at se = 0", True, lambda: _mean_test(fit_of(PET)))
    yield _Test("Begg: Kendall's tau", False, lambda: begg_test(funnel).tolist())
    yield _Test("Begg: Spearman's correlation", False, lambda: begg_test(funnel, method="spearman").tolist())
    yield _Test("Selection: likelihood ratio", False, lambda: selection_test("likelihood ratio"))
    if data.n_groups < len(data):
        yield _Test("Selection: clustered Wald", True, lambda: selection_test("Wald, clustered"))
    yield _Test("Pearson: counts of p-values", False, lambda: selection_test("Pearson"))
    yield _Test("Caliper: share just past z = 1.96", True, lambda: caliper_test(data, direction=direction).tolist()[:2])
    yield _Test("Rosenthal: fail-safe N", False, lambda: [fail_safe_n(data)["n"], np.nan])
    yield _Test("Orwin: fail-safe N to halve the mean", False, lambda: [fail_safe_n(data, method="orwin")["n"], np.nan])


def _mean_test(fit: FrequentistFit) -> Sequence[float]:
    """The precision-effect test (PET): the t-statistic and p-value of the mean at se = 0."""
    if reason := why_no_interval(fit):
        raise DataError(reason)
    emit(asymmetry_notices(fit.data))
    return fit._internals.pooled_test()


def _slope_test(fit: FrequentistFit) -> Sequence[float]:
    """The funnel-asymmetry test (FAT): the t-statistic and p-value of the coefficient of `se`."""
    reason = why_no_interval(fit)
    emit([*asymmetry_notices(fit.data), *([InferenceWarning(f"The test is unreliable. {reason}")] if reason else [])])
    return fit.coefficient_tests().loc["se", ["t", "p"]].tolist()
