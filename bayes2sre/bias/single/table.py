"""Running every single correction in the catalogue, for the table of estimates in `publication_bias`."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.fit.fitting import fit_model
from bayes2sre.bayes.model.options import ModelOptions
from bayes2sre.bias.single.funnel import check_errors_vary, why_no_interval, with_funnel_terms
from bayes2sre.catalogue import METHODS, UNCORRECTED, UNCORRECTED_BAYES, Method
from bayes2sre.core.steps import StepSelection
from bayes2sre.data.formulas.building import is_mean_alone
from bayes2sre.data.metadata import DEFAULT_RHO, MetaData, with_original_scale
from bayes2sre.data.sample_sizes import for_funnel
from bayes2sre.errors import (
    Bayes2SREError,
    DataError,
    WarningKind,
    caught_notices,
    kind_of,
    not_among,
    split_misfits,
)
from bayes2sre.frequentist.degeneracy import zero_means_no_effect
from bayes2sre.results.fit import Fit
from bayes2sre.results.printable import at_level
from bayes2sre.results.questions import SUMMARY_COLUMNS

_MIN_ESTIMATES_PER_COEFFICIENT = 5


@dataclass(frozen=True)
class MethodFitter:
    """The data and options with which every method in the catalogue is fitted."""

    data: MetaData
    formula: str
    selection: StepSelection
    model: ModelOptions
    settings: Settings
    sample: bool
    """Whether the Bayesian fits that need sampling are run."""
    engine: str

    def fit(self, method: Method) -> Fit:
        """Fit one method, or raise a `Bayes2SREError` that says why it cannot be run."""
        if method.reads_funnel and (data := for_funnel(self.data)) is not self.data:
            return replace(self, data=data).fit(method)
        formula, direction = self.formula, self.selection.direction
        if "direction" in method.needs and direction == "two-sided":
            raise DataError("The method needs a one-sided direction.")
        if "formula" not in method.needs and not is_mean_alone(formula):
            raise DataError("The method takes no moderators.")
        if method.term:
            check_errors_vary(self.data)
            formula = with_funnel_terms(formula, method.term)
        selection = replace(self.selection, mechanism=method.mechanism) if method.mechanism else None
        if method.function == "fit_bayes":
            return self._fit_bayes(formula, selection, test_misfit=method.row == UNCORRECTED_BAYES)
        offered = {"formula": formula, "direction": direction, **self.model.for_moments}
        options = {name: offered[name] for name in method.needs if name in offered}
        if selection:
            options["selection"] = selection
        fit = method.load()(self.data, **options, **method.options)
        n_used = fit.statistics.get("n_used", np.inf)
        n_coefficients = len(fit._internals.design.names)
        if n_coefficients > 1 and n_used < _MIN_ESTIMATES_PER_COEFFICIENT * n_coefficients:
            raise DataError(f"The method uses {n_used} estimates: too few for {n_coefficients} coefficients.")
        return fit

    def _fit_bayes(self, formula: str, selection: StepSelection | None, test_misfit: bool) -> Fit:
        model = self.model.with_selection(selection)
        if not self.sample and (selection or model.within == "free" or model.tails == "t" or model.scale):
            raise DataError("Sampling was skipped.")
        if selection and selection.mechanism == "censor":
            # This likelihood takes the rows as independent, and so has no use for either option.
            model = replace(model, rho=DEFAULT_RHO, within="equal")
        engine = self.engine if self.sample else "exact"
        return fit_model(model.design(self.data, formula), model, self.settings, engine, test_misfit)


@dataclass
class Corrections:
    """The outcome of fitting every method. Each mapping is keyed by the label of the method's row."""

    estimates: pd.DataFrame = field(default_factory=pd.DataFrame)
    fits: dict[str, Fit] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    """Why each of the other methods could not be run."""
    notices: list[Warning] = field(default_factory=list)
    """The warnings that concern the whole table. Those of a single row are in its `note`."""
    misfits: list[Warning] = field(default_factory=list)


def run_corrections(fitter: MethodFitter, level: float, setup_notices: list[Warning]) -> Corrections:
    """Fit every method that has a row. `setup_notices` concern all rows, and so are not repeated in their notes."""
    data, result, rows = fitter.data, Corrections(notices=list(setup_notices)), {}
    for method in METHODS:
        if (name := method.row) is None or ("groups" in method.needs and data.n_groups == len(data)):
            continue
        try:
            with caught_notices() as caught:
                result.fits[name] = at_level(fitter.fit(method), level)
            values = result.fits[name].pooled(level)[SUMMARY_COLUMNS].tolist()
            # A flipped sign has a column of its own.
            misfits, notices = split_misfits([each for each in caught if kind_of(each) != WarningKind.SIGN_FLIP])
            result.misfits += not_among(misfits, result.misfits)
            notices = not_among(notices, result.notices)
            note = " ".join(map(str, notices))
            if reason := why_no_interval(result.fits[name]):
                values[1:], note = [np.nan] * 3, f"No interval is given. {reason} {note}".strip()
            if name == UNCORRECTED:
                # Every correction is compared with this row, so its warnings concern them all.
                result.notices += notices
        except Bayes2SREError as error:
            if name == UNCORRECTED:
                raise
            result.failures[name] = str(error)
            values, note = [np.nan] * len(SUMMARY_COLUMNS), not_run_note(error)
        rows[name] = [*values, method.allows_dependence, note, method.family]
    columns = [*SUMMARY_COLUMNS, "allows_dependence", "note", "family"]
    estimates = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    flipped = estimates["estimate"] * estimates.loc[UNCORRECTED, "estimate"] < 0
    is_correction = ~estimates.index.isin([UNCORRECTED, UNCORRECTED_BAYES])
    estimates.insert(columns.index("note"), "sign_flip", flipped & is_correction & zero_means_no_effect(data))
    result.estimates = with_original_scale(estimates, data).rename_axis("pooled mean")
    return result


def not_run_note(error: Exception) -> str:
    """The note of a row that is empty because of this error."""
    return f"Not run. {error}"
