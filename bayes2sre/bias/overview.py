"""Every test and correction for publication bias, in two tables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.fit.fitting import fit_model, split_options
from bayes2sre.bayes.fit.result import CENTRE
from bayes2sre.bayes.model.options import BayesRho, ModelOptions
from bayes2sre.bias.average.fits import BiasOptions, fit_average, split_priors
from bayes2sre.bias.average.result import BiasAverage
from bayes2sre.bias.average.table import bias_prior_names
from bayes2sre.bias.average.view import AverageView
from bayes2sre.bias.caliper import caliper_test
from bayes2sre.bias.classic_tests import begg_test, fail_safe_n
from bayes2sre.bias.funnel import check_errors_vary, fit_funnel, with_funnel_terms
from bayes2sre.catalogue import CLASSICAL_SELECTION, METHODS, UNCORRECTED, UNCORRECTED_BAYES, WORST_CASE, Method
from bayes2sre.core.steps import StepSelection
from bayes2sre.data.formulas.building import is_mean_alone
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.hazards import naming_hazards
from bayes2sre.data.metadata import MetaData, describe_data, with_original_scale
from bayes2sre.errors import (
    Bayes2SREError,
    DataError,
    DataWarning,
    InferenceWarning,
    MisfitWarning,
    WarningKind,
    caught_notices,
    check_fraction,
    emit,
    kind_of,
    no_effect,
    reworded,
)
from bayes2sre.results.fit import Fit
from bayes2sre.results.plain_values import jsonable
from bayes2sre.results.printable import Printable, at_level
from bayes2sre.results.questions import SUMMARY_COLUMNS
from bayes2sre.results.view import FitView
from bayes2sre.text.rounding import rounder_of

_ROWS_A_COEFFICIENT = 5
_TEST_COLUMNS = ["statistic", "p", "allows_dependence", "note"]


@dataclass(repr=False)
class BiasAnalysis(Printable):
    tests: pd.DataFrame
    estimates: pd.DataFrame
    """Pooled means. `sign_flip` marks a correction with the other sign; `note` says why a row is empty or doubtful.

    The rows of one `family` are together.
    """
    fits: dict[str, Fit]
    """The fit behind each row of `estimates` that could be run."""
    selection: StepSelection
    data: MetaData
    warnings: list[str]
    average: BiasAverage | None = None
    """The one answer. None if sampling was skipped, or it could not be fitted, which a warning then says."""

    def __post_init__(self) -> None:
        self._notices: tuple[Warning, ...] = ()

    @property
    def corrected(self) -> pd.Series:
        """Each correction that could be run. The worst case is a bound, and is not among them."""
        return self.estimates["estimate"].drop([UNCORRECTED, UNCORRECTED_BAYES, WORST_CASE]).dropna()

    @property
    def conclusion(self) -> str:
        return f"{self.average.conclusion} {self._range}" if self.average else self._range

    @property
    def _range(self) -> str:
        return range_sentence(self)

    def _by_family(self) -> pd.DataFrame:
        return estimates_by_family(self)

    def _all_notices(self) -> list[Warning]:
        known = {str(notice): notice for notice in self._notices}
        return [known.get(text) or InferenceWarning(text) for text in self.warnings]

    def _with_notices(self, notices: list[Warning]) -> BiasAnalysis:
        """Issue these warnings, and record them after those about the data."""
        emit(notices)
        self._notices = (*map(DataWarning, self.data.notices), *notices)
        self.warnings = [str(notice) for notice in self._notices]
        return self

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        cuts = ", ".join(f"{step:g}" for step in self.selection.steps)
        heading = [
            f"Publication bias: direction {self.selection.direction!r}, steps at p = {cuts}",
            *describe_data(self.data),
        ]
        tests = self.tests.drop(columns="note")
        lead = [[self.average.conclusion], AverageView(self.average).model_table()] if self.average else []
        return [
            heading,
            *lead,
            tests,
            row_notes(self.tests),
            self._by_family(),
            row_notes(self.estimates),
            [self._range],
        ]

    def to_dict(self) -> dict[str, Any]:
        counts = {"n_estimates": self.data.n_estimates, "n_groups": self.data.n_groups, "columns": self.data.columns}
        counts["preparation"] = self.data.preparation
        counts["level"] = self._level
        average = self.average and self.average.to_dict()
        tables = {
            "direction": self.selection.direction,
            "average": average,
            "tests": self.tests,
            "estimates": self.estimates,
        }
        return jsonable(counts | tables | {"conclusion": self.conclusion, "warnings": self.warnings})


def range_sentence(analysis: BiasAnalysis) -> str:
    """The range of the single corrections, and how many of their intervals include no effect, in words."""
    corrected, before = analysis.corrected, analysis.estimates.loc[UNCORRECTED]
    if corrected.empty:
        return "No correction for publication bias could be computed."
    write = rounder_of(before)
    subject = "Single corrections" if analysis.average else "Corrections for publication bias"
    text = (
        f"{subject} move the pooled mean from {write(before['estimate'])} (by 2SRE) to between "
        f"{write(corrected.min())} and {write(corrected.max())} (median {write(corrected.median())})."
    )
    flips = int(analysis.estimates.loc[corrected.index, "sign_flip"].sum())
    intervals = analysis.estimates.loc[corrected.index].dropna(subset=["lower", "upper"])
    with_zero = ((intervals["lower"] <= 0) & (intervals["upper"] >= 0)).sum()
    text += f" The interval includes zero for {with_zero} of the {len(intervals)}"
    if len(intervals) < len(corrected):
        text += " that have one"
    return text + (f", and the sign is flipped for {flips}." if flips else ".")


def estimates_by_family(analysis: BiasAnalysis) -> pd.DataFrame:
    """The table of estimates as it is printed, with the rows indented under a line for each family."""
    table = analysis.estimates.drop(columns=["note", "sign_flip", "family"]).astype({"allows_dependence": object})
    table[""] = np.where(analysis.estimates["sign_flip"], "sign flipped", "")
    families = table.groupby(analysis.estimates["family"], sort=False)
    parts = [rows.rename("  {}".format).reindex([family, *("  " + rows.index)]) for family, rows in families]
    return pd.concat(parts).rename_axis(table.index.name)


def row_notes(table: pd.DataFrame) -> list[str]:
    notes = table["note"][table["note"] != ""]
    return [f"{'; '.join(names)}: {note}" for note, names in notes.groupby(notes, sort=False).groups.items()]


@naming_hazards
def publication_bias(
    data: MetaData,
    formula: str = "~ 1",
    *,
    direction: str = "positive",
    steps: Sequence[float] | None = None,
    rho: BayesRho = 0.5,
    within: str = "equal",
    tails: str = "normal",
    scale: str | None = None,
    null: float = 0.0,
    sample: bool = True,
    level: float = 0.95,
    **bayes_options: Any,
) -> BiasAnalysis:
    """Fit the average over bias models, and run every test and single correction.

    One that cannot run gives its reason, and the rest go on. `direction` says which results are favoured, and is not
    inferred. `steps` default to the 5% two-sided level, and for the average to its own sets. `null` is that of
    `fit_bias_average`. `sample=False` skips the average and the fits that need NUTS. `bayes_options`, such as
    `random_seed`, go to the Bayesian fits.
    """
    # A mistaken option is an error, not a reason for each row to be empty.
    StepSelection(steps, direction)
    check_fraction("level", level)
    model, settings = split_options(bayes_options, rho=rho, within=within, tails=tails, scale=scale, selection=None)
    design, bias = model.design(data, formula), BiasOptions(direction, steps, null)
    with caught_notices() as singly:
        result = single_corrections(design, model, bias, settings, sample, level, "auto")
    misfits, general = _parted(singly)
    if sample:
        try:
            with caught_notices() as notices:
                result.average = at_level(fit_average(design, model, bias, settings), level)
            average_misfits, others = _parted(notices)
            misfits = average_misfits or misfits
            general += [reworded(notice, f"In the average: {notice}") for notice in _not_among(others, general)]
        except Bayes2SREError as error:
            general.append(InferenceWarning(f"There is no average over the models of bias. {error}"))
    return result._with_notices([*general, *misfits])


def _not_among(notices: list[Warning], given: list[Warning]) -> list[Warning]:
    texts = {str(notice) for notice in given}
    return [notice for notice in notices if str(notice) not in texts]


def _parted(notices: list[Warning]) -> tuple[list[Warning], list[Warning]]:
    misfits: list[Warning] = [notice for notice in notices if isinstance(notice, MisfitWarning)]
    return misfits, [notice for notice in notices if notice not in misfits]


def single_corrections(
    design: Design, given: ModelOptions, bias: BiasOptions, settings: Settings, sample: bool, level: float, engine: str
) -> BiasAnalysis:
    """Both tables, without the average."""
    data, selection = design.data, StepSelection(bias.steps, bias.direction)
    model, _ = split_priors(
        replace(given, selection=selection), design, [name for name in bias_prior_names() if name != "omega"]
    )
    general = list(model.set_up(design)[1])
    if not sample:
        general += settings.unused("sampling is skipped", draws_too=True)
        idle = [f"The prior for {name}" for name in split_priors(given, design, bias_prior_names())[1]]
        general += [
            DataWarning(no_effect(name, "sampling is skipped")) for name in idle + (["null"] if bias.null else [])
        ]
    run = _Run(data, design.formula, selection, model, settings, sample, engine)
    fits: dict[str, Fit] = {}
    rows, misfits = {}, list[Warning]()
    for method in METHODS:
        if (name := method.row) is None or ("groups" in method.needs and data.n_groups == len(data)):
            continue
        try:
            with caught_notices() as notices:
                fits[name] = at_level(run.fit(method), level)
            values = fits[name].pooled(level)[SUMMARY_COLUMNS].tolist()
            found, texts = _parted([notice for notice in notices if kind_of(notice) != WarningKind.SIGN_FLIP])
            misfits += found
            texts = _not_among(texts, general)
            note = " ".join(map(str, texts))
            # Every correction is set against this row, so its faults are everyone's.
            general += texts if name == UNCORRECTED else []
        except Bayes2SREError as error:
            if name == UNCORRECTED:
                raise
            values, note = [np.nan] * len(SUMMARY_COLUMNS), f"Not run. {error}"
        rows[name] = [*values, method.allows_dependence, note, method.family]
    estimates = pd.DataFrame.from_dict(
        rows, orient="index", columns=[*SUMMARY_COLUMNS, "allows_dependence", "note", "family"]
    )
    opposite = estimates["estimate"] * estimates.loc[UNCORRECTED, "estimate"] < 0
    estimates.insert(5, "sign_flip", opposite & ~estimates.index.str.startswith("Uncorrected"))
    estimates = with_original_scale(estimates, data)
    if estimates["sign_flip"].any():
        flipped = ", ".join(estimates.index[estimates["sign_flip"]])
        text = (
            f"These corrections flip the sign of the pooled mean, and so are not to be taken at face value: {flipped}."
        )
        general.append(InferenceWarning(text, kind=WarningKind.SIGN_FLIP))
    if model.tails == "t":
        general.append(InferenceWarning(f"In the Bayesian rows: {CENTRE}"))
    tests = run.tests(fits, estimates["note"])
    result = BiasAnalysis(tests, estimates.rename_axis("pooled mean"), fits, selection, data, [])
    return at_level(result._with_notices([*general, *misfits]), level)


@dataclass
class _Run:
    data: MetaData
    formula: str
    selection: StepSelection
    model: ModelOptions
    settings: Settings
    sample: bool
    engine: str

    def fit(self, method: Method) -> Fit:
        formula, direction, family = self.formula, self.selection.direction, str(method.row).split(" (")[0]
        if "direction" in method.needs and direction == "two-sided":
            raise DataError(f"{family} needs a one-sided direction.")
        if "formula" not in method.needs and not is_mean_alone(formula):
            raise DataError(f"{family} takes no moderators.")
        if method.term:
            check_errors_vary(self.data)
            formula = with_funnel_terms(formula, method.term)
        selection = replace(self.selection, mechanism=method.mechanism) if method.mechanism else None
        if method.function == "fit_bayes":
            return self._bayes(formula, selection, method.row == UNCORRECTED_BAYES)
        offered = {"formula": formula, "direction": direction, **self.model.for_moments}
        options = {name: offered[name] for name in method.needs if name in offered}
        fit = method.load()(self.data, **options, **method.options, **({"selection": selection} if selection else {}))
        used, coefficients = fit.statistics.get("n_used", np.inf), len(FitView(fit).design.names)
        if coefficients > 1 and used < _ROWS_A_COEFFICIENT * coefficients:
            raise DataError(f"{family} uses {used} estimates: too few for {coefficients} coefficients.")
        return fit

    def _bayes(self, formula: str, selection: StepSelection | None, misfit: bool) -> Fit:
        model = self.model.with_selection(selection)
        if not self.sample and (selection or model.within == "free" or model.tails == "t" or model.scale):
            raise DataError("Sampling was skipped.")
        if selection and selection.mechanism == "censor":
            model = replace(model, rho=0.5, within="equal")
        engine = self.engine if self.sample else "exact"
        return fit_model(model.design(self.data, formula), model, self.settings, engine, misfit)

    def tests(self, fits: dict[str, Any], notes: pd.Series) -> pd.DataFrame:
        def fitted(name: str) -> Any:
            if name not in fits:
                raise DataError(notes[name].removeprefix("Not run. "))
            return fits[name]

        def slope(name: str) -> Sequence[float]:
            return fitted(name).coefficient_tests().loc["se", ["t", "p"]].tolist()

        def selection_test(name: str) -> Sequence[float]:
            table = fitted(CLASSICAL_SELECTION).tests
            if name not in table.index:
                raise DataError("A weight is at its limit.")
            return table.loc[name, ["statistic", "p"]].tolist()

        def wild() -> Sequence[float]:
            with caught_notices():  # They are PET's.
                return fit_funnel(data, self.formula, vcov="wild").coefficient_tests().loc["se", ["t", "p"]].tolist()

        data, direction = self.data, self.selection.direction
        makers: dict[str, tuple[bool, Callable[[], Sequence[float]]]] = {
            "FAT (Egger): t of the funnel's slope": (True, lambda: slope("PET")),
            "FAT under 2SRE weights: t": (True, lambda: slope("PET (2SRE weights)")),
            "FAT by the wild cluster bootstrap: t": (True, wild),
            "PET: t of the mean at se = 0": (True, lambda: fitted("PET")._pooled_test()),
            "Begg: Kendall's tau": (False, lambda: begg_test(data).tolist()),
            "Begg: Spearman's correlation": (False, lambda: begg_test(data, method="spearman").tolist()),
            "Selection: likelihood ratio": (False, lambda: selection_test("likelihood ratio")),
            "Selection: clustered Wald": (True, lambda: selection_test("Wald, clustered")),
            "Pearson: counts of p-values": (False, lambda: selection_test("Pearson")),
            "Caliper: share just past z = 1.96": (True, lambda: caliper_test(data, direction=direction).tolist()[:2]),
            "Rosenthal: fail-safe N": (False, lambda: [fail_safe_n(data)["n"], np.nan]),
            "Orwin: fail-safe N to halve the mean": (False, lambda: [fail_safe_n(data, method="orwin")["n"], np.nan]),
        }
        if data.n_groups == len(data):
            del makers["Selection: clustered Wald"]
        rows = {}
        for name, (dependence, make) in makers.items():
            try:
                with caught_notices() as notices:
                    statistic, p = make()
                note = (
                    " ".join(map(str, notices))
                    if np.isfinite(statistic)
                    else "Undefined: there is no residual variation to test against."
                )
                rows[name] = [statistic, p, dependence, note]
            except Bayes2SREError as error:
                rows[name] = [np.nan, np.nan, dependence, f"Not run. {error}"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=_TEST_COLUMNS).rename_axis("test")
