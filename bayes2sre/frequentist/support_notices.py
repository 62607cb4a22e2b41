"""Warnings of standard errors that do not exist, or are too small, because single studies determine an estimate."""

from __future__ import annotations

import numpy as np

from bayes2sre.data.formulas.design import Design
from bayes2sre.errors import InferenceWarning
from bayes2sre.frequentist.support import Support
from bayes2sre.frequentist.uncertainty import Uncertainty
from bayes2sre.results.samples import single_study_notices
from bayes2sre.text.advice import call
from bayes2sre.text.phrases import quoted

_NOTABLE_SHARE, _DOMINANT_SHARE = 0.01, 0.9
"""Of a coefficient's variance: the part that a clustered error cannot see, and the part from one study."""


def support_notices(design: Design, uncertainty: Uncertainty, support: Support | None) -> list[Warning]:
    """The warnings for a fit with these errors, whose weight lies on the studies of `support`."""
    if support is not None and support.n_studies == 1:
        consequence = (
            "No clustered or bootstrap standard error exists, so none is given, and no interval or p-value."
            if uncertainty.clustered
            else "One study cannot show how much the result would vary from study to study."
        )
        return [_with_advice(f"A single study carries all the weight. {consequence}")]
    if not uncertainty.clustered:
        if support is None or not uncertainty.has_estimated_scale:
            return []
        consequence = "this error is too small if true effects vary between studies"
        return _dominant_study_notices(np.array(design.names), support, True, consequence)
    if support is None:
        return single_study_notices(design)
    names, notices = np.array(design.names), []
    if (lacking := support.lacks_error(np.eye(len(names)))).any():
        notices.append(
            _with_advice(
                f"No clustered or bootstrap standard error exists for {quoted(names[lacking])}, so none is given: "
                "each part of the estimate rests on a single study, which leaves no residual variation."
            )
        )
    if not lacking.all():
        notices += single_study_notices(design) or _understated(names, ~lacking, uncertainty, support)
    return notices


def _understated(names: np.ndarray, has_error: np.ndarray, uncertainty: Uncertainty, support: Support) -> list[Warning]:
    """A warning of errors that are too small under the estimator's weights, though the design alone is sound."""
    rows = np.eye(len(names))
    if (partly := has_error & (support.lone_share(rows) > _NOTABLE_SHARE)).any():
        return [
            _with_advice(
                f"Under these weights, part of {quoted(names[partly])} rests on a single study, whose own variation "
                "clustered and bootstrap errors leave out: the error is too small."
            )
        ]
    if uncertainty.allows_for_leverage:
        return []
    return _dominant_study_notices(names, support, has_error, "this clustered error is too small")


def _dominant_study_notices(
    names: np.ndarray, support: Support, among: np.ndarray | bool, consequence: str
) -> list[Warning]:
    """A warning if one study has nearly all the variance of any of the coefficients that `among` marks."""
    dominated = among & (support.largest_share(np.eye(len(names))) > _DOMINANT_SHARE)
    if not dominated.any():
        return []
    return [
        _with_advice(
            f"One study carries nearly all the weight in {quoted(names[dominated])}. The fit follows it so closely "
            f"that its residuals are near zero, and {consequence}."
        )
    ]


def _with_advice(text: str) -> Warning:
    return InferenceWarning(f"{text} Use a full model, such as {call('fit_reml')} or {call('fit_bayes')}.")
