"""The rule that chooses between the average over bias models and reweighting."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from bayes2sre.analysis.check import misfit_names
from bayes2sre.bayes.fit.fitting import fit_model
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bayes.model.options import ModelOptions
from bayes2sre.bias.correction.result import BY_AVERAGE, BY_REWEIGHTING, METHOD_WORDS
from bayes2sre.core.heaps import misleading_heap
from bayes2sre.data.error_growth import error_growth
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.metadata import MetaData, as_reported
from bayes2sre.errors import Bayes2SREError
from bayes2sre.text.phrases import joined, name_rows

_CLOSE = 5.0
"""A test of fit is close if its p-value is within this factor of its significance level."""
_OUTLYING = 3.0
"""The standardised residual from which a study is outlying as a whole."""
_MIN_STUDIES = 5
"""With fewer, each study matters so much that none is singled out."""
_MAX_OUTLIERS, _ROWS_PER_OUTLIER = 5, 25
"""A misfit that goes with this many outliers, or with two in any table, may be no shape at all."""
_FEW_IMPUTED = 0.1
"""Up to this share of imputed standard errors, their rows are left out, so that they do not decide the method."""


@dataclass(frozen=True)
class Plan:
    """A method of correction, and the studies to run it on."""

    method: str
    design: Design
    reason: str = ""
    set_aside: str = ""
    """The outlying studies or rows that the design lacks, in words."""


def sets_imputed_aside(asked: str, data: MetaData) -> bool:
    """Whether to correct without the rows whose errors were imputed, as the average over bias models must."""
    are_few = asked == "auto" and not data.link and data.imputed.mean() <= _FEW_IMPUTED
    return bool(data.imputed.any() and (asked == BY_AVERAGE or are_few))


def choose(asked: str, model: ModelOptions, plain: BayesFit) -> tuple[Plan, Plan | None]:
    """The plan for a correction, and the one that slightly different data would have got, if there is one.

    `plain` is the fit of `model`, without bias.
    """
    design, default = plain._internals.design, plain
    if (model.within, model.tails) != ("equal", "normal"):
        model = replace(model.without_priors({"kappa", "nu"}), within="equal", tails="normal")
        default = fit_model(design, model, plain._internals.inference.settings, "quick")
    misfit, shown = default._internals.misfit, joined(misfit_names(default))

    def because(method: str, reason: str) -> Plan:
        return Plan(method, design, f"{METHOD_WORDS[method].capitalize()} is used because {reason}.")

    if asked != "auto":
        despite = f", although the default model shows {shown}" if shown and asked == BY_AVERAGE else ""
        return because(asked, f"it was asked for{despite}"), None
    if design.data.link:
        return because(BY_REWEIGHTING, "the average over bias models does not apply under a link"), None
    if design.data.imputed.any():
        return because(BY_REWEIGHTING, "the average over bias models would lose the rows with imputed errors"), None
    mistaken = "which the average over bias models could mistake for bias"
    if not shown and (heap := misleading_heap(*as_reported(design.data))):
        return because(BY_REWEIGHTING, f"it ignores {heap}, {mistaken}"), None
    reweighting = because(BY_REWEIGHTING, f"the default model shows {shown}, {mistaken}")
    average = because(BY_AVERAGE, "the default model passes its tests of fit")
    if not misfit.tests_shape:
        untested = (
            "The average over bias models is used, since there are too few studies to test the default model's shape."
        )
        rest, outlier = _without_outlier(default, model) if design.data.n_groups >= _MIN_STUDIES else (None, "")
        second = _average_of(rest, outlier) if rest else None
        return reweighting if shown else replace(average, reason=untested), second

    is_doubtful = misfit.severity > 1 / _CLOSE or misfit.scores.has_outlier
    rest, outlier = _without_outlier(default, model) if is_doubtful else (None, "")
    if rest is None:
        return (reweighting, None) if shown else (average, _without_lone_sign(design, model))
    severity, trimmed = rest._internals.misfit.severity, _average_of(rest, outlier)
    if not shown:
        return average, reweighting if min(severity, misfit.severity) > 1 / _CLOSE else trimmed
    if misleading_heap(*as_reported(rest.data)):
        return reweighting, None
    if severity <= 1 and (growth := error_growth(rest.data)) and growth.is_wide:
        return reweighting, trimmed
    if severity <= 1:
        reason = because(BY_AVERAGE, "without the outlier the default model passes its tests of fit").reason
        return replace(trimmed, reason=reason), reweighting if severity > 1 / _CLOSE else None
    if min(severity, misfit.severity) < _CLOSE:
        return reweighting, average if misfit.severity < severity else trimmed
    outliers = [outlier]
    while rest and len(outliers) < np.clip(len(design.data) // _ROWS_PER_OUTLIER, 2, _MAX_OUTLIERS):
        rest, outlier = _without_outlier(rest, model)
        outliers.append(outlier)
        if rest and not misfit_names(rest):
            return reweighting, _average_of(rest, joined(outliers))
    return reweighting, None


def _average_of(rest: BayesFit, set_aside: str) -> Plan:
    return Plan(BY_AVERAGE, rest._internals.design, set_aside=set_aside)


def _without_lone_sign(design: Design, model: ModelOptions) -> Plan | None:
    """The average without the only significant estimate of its sign. If that is mistyped, it need not be an outlier."""
    data = design.data
    signs = np.sign(data.estimates) * (np.abs(data.estimates) > 1.96 * data.standard_errors)
    if (is_lone := signs * signs.sum() < 0).sum() != 1:
        return None
    with suppress(Bayes2SREError):
        return Plan(BY_AVERAGE, model.design(data.subset(~is_lone), design.formula), "", name_rows(data.rows[is_lone]))
    return None


def _without_outlier(fit: BayesFit, model: ModelOptions) -> tuple[BayesFit | None, str]:
    """The fit without its most outlying study or row, and which that is. It is None if the model needs those rows.

    A study whose mean is ordinary loses only its wildest row. If many of its rows scatter, that is a shape.
    """
    internals, data = fit._internals, fit.data
    position, scores = internals.misfit.most_outlying, internals.misfit.scores
    dropped, study = data._internals.study_codes == position, f"study '{internals.design.labels[position]}'"
    words = f"{study} ({name_rows(data.rows[dropped])})" if "group" in data.columns else name_rows(data.rows[dropped])
    if abs(scores.studies[position]) <= _OUTLYING and dropped.sum() > 2:  # Of two rows, either could be the wild one.
        sizes = np.nan_to_num(np.abs(internals.design.in_data_order(scores.rows)))
        dropped = np.arange(len(data)) == np.argmax(np.where(dropped, sizes, -1))
        words = f"{name_rows(data.rows[dropped])} (in {study})"
    try:
        design = model.design(data.subset(~dropped), fit.formula)
        return fit_model(design, model, internals.inference.settings, "quick"), words
    except Bayes2SREError:
        return None, words
