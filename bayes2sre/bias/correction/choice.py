"""The rule that chooses between the average over bias models and reweighting."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayes2sre.analysis.check import misfit_names
from bayes2sre.bayes.fit.fitting import fit_model
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bayes.fit.view import BayesView
from bayes2sre.bayes.model.options import ModelOptions
from bayes2sre.bias.correction.result import BY_AVERAGE, BY_REWEIGHTING
from bayes2sre.core.heaps import misleading_heap
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.metadata import MetaData, as_reported, study_codes
from bayes2sre.errors import Bayes2SREError
from bayes2sre.text.phrases import joined, name_rows

_NAMES = {BY_AVERAGE: "The average over bias models", BY_REWEIGHTING: "Reweighting"}
_CLOSE = 5.0
"""A test of fit is close if its p-value is within this factor of its significance level."""
_OUTLYING = 3.0
"""The standardised residual from which a study that fails no test is still worth leaving out, to see what changes."""


@dataclass(frozen=True)
class Plan:
    """A method of correction, and the studies to run it on."""

    method: str
    design: Design
    reason: str = ""
    set_aside: str = ""
    """The outlying studies that the design lacks, in words."""


def choose(asked: str, model: ModelOptions, plain: BayesFit) -> tuple[Plan, Plan | None]:
    """The plan for a correction, and the one that slightly different data would have got, if there is one.

    `plain` is the fit of `model`, without bias.
    """
    design, default = BayesView(plain).design, plain
    if (model.within, model.tails) != ("equal", "normal"):
        model = replace(model.without_priors({"kappa", "nu"}), within="equal", tails="normal")
        default = fit_model(design, model, BayesView(plain).inference.settings, "quick")
    misfit, shown = BayesView(default).misfit, joined(misfit_names(default))

    def because(method: str, reason: str) -> Plan:
        return Plan(method, design, f"{_NAMES[method]} is used because {reason}.")

    if asked != "auto":
        despite = f", although the default model shows {shown}" if shown and asked == BY_AVERAGE else ""
        return because(asked, f"it was asked for{despite}"), None
    if design.data.link:
        return because(BY_REWEIGHTING, "the average over bias models does not apply under a link"), None
    mistaken = "which the average over bias models could mistake for bias"
    if not shown and (heap := misleading_heap(np.divide(*as_reported(design.data)))):
        return because(BY_REWEIGHTING, f"it ignores {heap}, {mistaken}"), None
    reweighting = because(BY_REWEIGHTING, f"the default model shows {shown}, {mistaken}")
    average = because(BY_AVERAGE, "the default model passes its tests of fit")
    if not misfit.tests_shape:
        untested = f"{_NAMES[BY_AVERAGE]} is used, since there are too few studies to test the default model's shape."
        return reweighting if shown else replace(average, reason=untested), None

    is_outlying = np.abs(misfit.scores.studies).max() > _OUTLYING
    rest = _without_outlier(default, model) if misfit.severity > 1 / _CLOSE or is_outlying else None
    if rest is None:
        return reweighting if shown else average, None
    severity, trimmed = BayesView(rest).misfit.severity, _average_of(rest, design.data)
    if not shown:
        return average, reweighting if min(severity, misfit.severity) > 1 / _CLOSE else trimmed
    if misleading_heap(np.divide(*as_reported(rest.data))):
        return reweighting, None
    if severity <= 1:
        reason = f"{_NAMES[BY_AVERAGE]} is used because without the outlier the default model passes its tests of fit."
        return replace(trimmed, reason=reason), reweighting if severity > 1 / _CLOSE else None
    if min(severity, misfit.severity) < _CLOSE:
        return reweighting, average if misfit.severity < severity else trimmed
    fewer = _without_outlier(rest, model)
    return reweighting, _average_of(fewer, design.data) if fewer and not misfit_names(fewer) else None


def _without_outlier(fit: BayesFit, model: ModelOptions) -> BayesFit | None:
    """The fit without its most outlying study; or None, if the model cannot do without that study."""
    view = BayesView(fit)
    kept = study_codes(fit.data) != view.misfit.most_outlying
    try:
        return fit_model(model.design(fit.data.subset(kept), fit.formula), model, view.inference.settings, "quick")
    except Bayes2SREError:
        return None


def _average_of(rest: BayesFit, whole: MetaData) -> Plan:
    """The plan to average over the studies of `rest`, with the names of those in `whole` that it lacks."""
    lacking = ~whole.groups.isin(rest.data.groups)
    words, studies = name_rows(whole.rows[lacking]), whole.groups[lacking].unique()
    if "group" in whole.columns:
        words = f"{'study' if len(studies) == 1 else 'studies'} {joined([repr(str(s)) for s in studies])} ({words})"
    return Plan(BY_AVERAGE, BayesView(rest).design, set_aside=words)
