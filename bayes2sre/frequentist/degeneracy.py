"""Warnings of a degenerate fit: a variance component at odds with the data, or an implausible pooled mean."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.metadata import DEFAULT_RHO, MetaData, transform_of
from bayes2sre.data.proportions import proportion_at_zero
from bayes2sre.data.sample_sizes import asymmetry_notices
from bayes2sre.data.transforms import Transform
from bayes2sre.errors import InferenceWarning, WarningKind, kind_of
from bayes2sre.frequentist.solution import Solution
from bayes2sre.frequentist.two_stage import TwoStage
from bayes2sre.results.fit import Fit
from bayes2sre.results.heterogeneity import MEANINGS
from bayes2sre.results.samples import sample_of
from bayes2sre.text.advice import call
from bayes2sre.text.phrases import name_rows, quoted
from bayes2sre.text.rounding import number

_DEGENERATE_KINDS = (WarningKind.SIGN_FLIP, WarningKind.DEGENERATE_VARIANCE, WarningKind.MEAN_OUTSIDE_RANGE)
_IMPRECISE_RATIO = 10
"""A sampling variance this many times the median can be named as the cause of a degenerate component."""


def variance_notices(design: Design, sample: Sample, solution: Solution, method: str) -> list[Warning]:
    """Warn of each variance component from a moment estimator that Cochran's Q at its level rejects.

    Such estimators subtract an average sampling variance, which a few imprecise rows can make arbitrarily large.
    """
    groups, sds, working = sample.groups, solution.sds, solution.working
    residuals = sample.y - sample.fitted(solution.beta)
    means, of_means = working.study_means(residuals)
    weights = 1 / (of_means + working.columns[-1].variance)
    q_between = weights @ (means - np.average(means, weights=weights)) ** 2
    tests = {next(iter(sds)): (q_between, len(groups) - 1)}
    if "sigma_mu" in sds:
        deviations = residuals - groups.spread(means)
        tests["sigma_mu"] = deviations @ working.within.solve(deviations), groups.n_rows - len(groups)
    notices: list[Warning] = []
    for name, (q, df) in tests.items():
        p = chdtrc(df, q)
        if sds[name] == 0 and p < 0.01:
            state = "is cut to zero, though the estimates differ by far more than that allows"
        elif name != "sigma_mu" and p < 1e-4 and q > 3 * df:
            state = "is too small, since the estimates differ by far more than it allows"
        elif sds[name] > 0 and p > 1 - 1e-4 and q < df / 20:
            state = "is far too large for most of the estimates"
        else:
            continue
        variances = of_means if name == "sigma_eta" else sample.se**2
        imprecise = variances > max(_IMPRECISE_RATIO * np.median(variances), variances.mean())
        if groups.n_rows != len(design.data) or not imprecise.any():
            cause = "very unequal standard errors"
        elif name == "sigma_eta":
            cause = f"imprecise studies ({quoted(design.labels[imprecise], 5)})"
        else:
            cause = f"the large standard errors in {name_rows(design.data.rows[design.in_data_order(imprecise)])}"
        notices.append(
            InferenceWarning(
                f"In {method}, {name} (the {MEANINGS[name]}) {state}. The estimator subtracts an average sampling "
                f"variance from an average square, and is distorted here by {cause}. "
                f"Its weights and intervals are unreliable: use {call('fit_reml')} or {call('fit_bayes')}.",
                kind=WarningKind.DEGENERATE_VARIANCE,
            )
        )
    return notices


def degeneracies(fit: Fit) -> str:
    """A fit's warnings of degeneracy as one text, for a table that omits its other warnings."""
    return " ".join(str(notice) for notice in fit._internals.notices if kind_of(notice) in _DEGENERATE_KINDS)


def zero_means_no_effect(data: MetaData) -> bool:
    """Whether the sign of an estimate matters. It does not for proportions, or logits, whose 0 is merely one of 0.5.

    Nor does it under a link, where every value is positive.
    """
    return not proportion_at_zero(data) and not data.link


def flip_words(transform: Transform | None) -> str:
    """What a change of sign on the scale of the analysis does to the pooled mean, to follow "flips"."""
    if transform is None:
        return "the sign of the pooled mean"
    if transform.back(0.0) == 0:
        return f"the sign of the pooled {transform.noun}"
    return f"the pooled {transform.noun} to the other side of {transform.zero}"


def sign_flip_notice(uncorrected: float, transform: Transform | None = None) -> Warning:
    """The warning for a correction that has the other sign from the uncorrected mean, on the original scale."""
    shown = number(transform.back(uncorrected) if transform else uncorrected)
    without = f"; it is {shown} without the correction" if transform else f", which is {shown} without it"
    return InferenceWarning(
        f"The correction flips {flip_words(transform)}{without}. Do not take it at face value.",
        kind=WarningKind.SIGN_FLIP,
    )


def sign_flip_notices(data: MetaData, uncorrected: float, corrected: float) -> list[Warning]:
    """A warning if the correction changes the sign of the pooled mean, in data where the sign matters."""
    if uncorrected * corrected < 0 and zero_means_no_effect(data):
        return [sign_flip_notice(uncorrected, transform_of(data))]
    return []


def pooled_notices(design: Design, pooled: float, corrects: bool) -> list[Warning]:
    """Warn if a correction flips the sign of the pooled mean, or if an uncorrected mean is outside all estimates.

    `corrects` says that the method corrects for publication bias, as does any formula that is read at se = 0.
    """
    y = design.data.estimates
    if corrects or design.is_evaluated_at_zero_se:
        built_in = asymmetry_notices(design.data) if design.has_error_terms else []
        return built_in + sign_flip_notices(design.data, _uncorrected_mean(design), pooled)
    margin = 1e-9 * np.abs(y).max() + 0.1 * design.data.standard_errors.min()
    if not design.has_intercept or not (pooled < y.min() - margin or pooled > y.max() + margin):
        return []
    return [
        InferenceWarning(
            "The pooled mean lies outside the range of all the estimates. Correlated sampling errors give some rows "
            "negative weights, so the result rests on rho: check it at other values.",
            kind=WarningKind.MEAN_OUTSIDE_RANGE,
        )
    ]


def _uncorrected_mean(design: Design) -> float:
    """The pooled mean by 2SRE without the terms in `se`, with which `publication_bias` compares its corrections."""
    if np.isnan(design.data.estimates).any():
        return float(np.nanmean(design.data.estimates))
    sample, kept = sample_of(design, DEFAULT_RHO), design.without_se
    with np.errstate(all="ignore"):
        mean = TwoStage()(replace(sample, x=sample.x[kept])).beta @ design.average[kept] if kept.any() else np.nan
        if not np.isfinite(mean):
            mean = TwoStage()(replace(sample, x=np.ones_like(sample.x[:1]))).beta[0]
    return float(mean)
