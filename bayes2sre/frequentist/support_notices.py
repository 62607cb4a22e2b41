"""Warnings of standard errors that do not exist, or are too small, because single studies determine an estimate."""

from __future__ import annotations

import numpy as np
from pandas.api.types import is_numeric_dtype

from bayes2sre.core.groups import Groups
from bayes2sre.core.robust import lone_coefficients
from bayes2sre.data.cells.layout import label_text
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.formulas.settings import moderators_of
from bayes2sre.errors import InferenceWarning
from bayes2sre.frequentist.support import Support
from bayes2sre.frequentist.uncertainty import Uncertainty
from bayes2sre.text.advice import call
from bayes2sre.text.phrases import listing, quoted

_NOTABLE_SHARE, _DOMINANT_SHARE = 0.01, 0.9
"""Shares of a coefficient's variance that draw a warning: if a clustered error omits it, and if one study has it."""
_FULL_LEVERAGE = 1 - 1e-6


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
    names, notices = np.array(design.names), []
    lacking = np.zeros(len(names), dtype=bool) if support is None else support.lacks_error(np.eye(len(names)))
    lone = _lone_in_design(design)
    if lone.any():
        notices.append(_lone_study_notice(design, names[lone & lacking], names[lone & ~lacking]))
    if (lacking & ~lone).any():
        notices.append(
            _with_advice(
                f"No clustered or bootstrap standard error exists for {quoted(names[lacking & ~lone])}, so none is "
                "given: each part of the estimate rests on a single study, which leaves no residual variation."
            )
        )
    if support is not None and not lone.any():
        notices += _understated_notices(names, ~lacking, uncertainty, support)
    return notices


def _lone_in_design(design: Design) -> np.ndarray:
    """Which coefficients a single study determines, wholly or in part, whatever the estimator's weights."""
    if not design.has_moderators:
        return np.zeros(len(design.names), dtype=bool)
    return lone_coefficients(design.matrix[design.order].T, Groups(design.sizes))


def _lone_study_notice(design: Design, without_error: np.ndarray, understated: np.ndarray) -> Warning:
    """One warning that names the studies which alone determine part of the fit, and says what follows for each term."""
    sentences = [
        f"{_describe_lone_studies(design)}. Clustered and bootstrap errors cannot measure the variation of a part of "
        "the fit that rests on a single study."
    ]
    if len(without_error):
        sentences.append(f"No standard error is given for {quoted(without_error)}.")
    if len(understated):
        subject = "error of {} is" if len(understated) == 1 else "errors of {} are"
        sentences.append(f"The standard {subject.format(quoted(understated))} too small.")
    return _with_advice(" ".join(sentences))


def _describe_lone_studies(design: Design) -> str:
    """The studies that alone determine a combination of the coefficients, each with its category if it has one."""
    basis = np.linalg.qr(design.matrix[design.order])[0]
    groups, clauses = Groups(design.sizes), []
    moderators = design.data._internals.table[moderators_of(design)].iloc[design.order]
    categories = [column for _, column in moderators.items() if not is_numeric_dtype(column) or column.nunique() == 2]
    # Such a study's block of the hat matrix has an eigenvalue of 1, which needs leverages that sum to at least 1.
    for study in np.flatnonzero(groups.sum(np.sum(basis**2, axis=1)) > _FULL_LEVERAGE):
        inside = groups.codes == study
        if np.linalg.norm(basis[inside], 2) ** 2 <= _FULL_LEVERAGE:
            continue
        found_only_here = [
            f"{column.name} = {label_text(value) if is_numeric_dtype(column) else quoted([value])}"
            for column in categories
            for value in column[inside & ~column.isin(column[~inside]).to_numpy()].unique()
        ]
        what = f"has {listing(found_only_here, 3)}" if found_only_here else "determines part of the regression"
        clauses.append(f"only study {quoted([design.labels[study]])} {what}")
    text = listing(clauses, 5) or "only one study determines part of the regression"
    return text[0].upper() + text[1:]


def _understated_notices(
    names: np.ndarray, has_error: np.ndarray, uncertainty: Uncertainty, support: Support
) -> list[Warning]:
    """A warning of errors that are too small under the estimator's weights, though the design alone is sound."""
    rows = np.eye(len(names))
    if (partly := has_error & (support.lone_share(rows) > _NOTABLE_SHARE)).any():
        return [
            _with_advice(
                f"Under these weights, part of {quoted(names[partly])} rests on a single study, whose variation "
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
