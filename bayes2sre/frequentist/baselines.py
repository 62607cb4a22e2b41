"""The conventional estimators: simple and inverse-variance means, DerSimonian–Laird, and the weights of robumeta."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes2sre.core.covariance import three_components
from bayes2sre.core.groups import Groups
from bayes2sre.core.linear import gls, invert, orthogonalise, weighted_fit
from bayes2sre.core.sample import Sample
from bayes2sre.frequentist.likelihood import Likelihood
from bayes2sre.frequentist.solution import Solution


def _residual_sum(sample: Sample, beta: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted sum of squared residuals, and its degrees of freedom."""
    squares = np.sum(sample.row_counts * weights * (sample.y - sample.fitted(beta)) ** 2, axis=-1)
    return squares, np.sum(sample.row_counts * (weights > 0), axis=-1) - sample.x.shape[-2]


def scaled_least_squares(sample: Sample, weights: np.ndarray) -> Solution:
    """Least squares in which the variances are an unknown multiple of 1 / weights."""
    beta, influence = weighted_fit(sample, weights)
    return with_estimated_scale(sample, weights, beta, influence, *_residual_sum(sample, beta, weights))


def with_estimated_scale(
    sample: Sample, weights: np.ndarray, beta: np.ndarray, influence: np.ndarray, squares: np.ndarray, df: np.ndarray
) -> Solution:
    """The solution of a weighted regression whose scale is its weighted sum of squared residuals over `df`."""
    # A perfect fit has scale 0, but a working covariance must be positive.
    scale = np.maximum(squares / np.where(df > 0, df, np.nan), 1e-30 * np.mean(weights * sample.se**2, axis=-1))
    se = np.sqrt(scale[..., None] / np.where(weights > 0, weights, 1))
    return Solution(
        beta,
        influence,
        three_components(sample.groups, se),
        model_df=float(np.min(df)),
        weights=weights,
        kept=weights > 0,
    )


def simple_mean(sample: Sample) -> Solution:
    """Ordinary least squares, with equal weight for every estimate."""
    return scaled_least_squares(sample, np.ones(sample.groups.n_rows))


def group_means(sample: Sample) -> Solution:
    """Least squares with equal weight for every study. Its errors come from the scatter of the study means."""
    groups = sample.groups
    sizes = groups.sizes[groups.codes]
    beta, influence = weighted_fit(sample, 1 / sizes)
    df = max(len(groups) - sample.x.shape[-2], 1)
    variance = sample.total(groups.mean(sample.y - sample.fitted(beta)) ** 2) / df
    se = np.sqrt(np.maximum(variance, 1e-30 * np.mean(sample.se**2))[..., None] * sizes)
    return Solution(beta, influence, three_components(sample.groups, se), model_df=df)


def unrestricted_wls(sample: Sample) -> Solution:
    """Unrestricted weighted least squares (UWLS): weights 1 / se², with an estimated scale."""
    return scaled_least_squares(sample, sample.se**-2.0)


def fixed_effect(sample: Sample) -> Solution:
    """The fixed-effect model: weights 1 / se², with the variances taken as known. It also gives Cochran's Q."""
    beta, influence = weighted_fit(sample, sample.se**-2.0)
    q, df = _residual_sum(sample, beta, sample.se**-2.0)
    return Solution(beta, influence, three_components(sample.groups, sample.se), statistics={"Q": q, "Q_df": df})


def dersimonian_laird(sample: Sample) -> Solution:
    """Random effects with DerSimonian and Laird's moment estimate of tau², and the rows taken as independent."""
    fixed, weights = fixed_effect(sample), sample.se**-2.0
    leverages = np.sum(sample.x * fixed.influence, axis=-2)
    q, df = fixed.statistics["Q"], fixed.statistics["Q_df"]
    with np.errstate(all="ignore"):
        tau2 = np.maximum((q - df) / np.sum(weights * (sample.row_counts - leverages), axis=-1), 0)
    beta, influence = weighted_fit(sample, 1 / (sample.se**2 + tau2[..., None]))
    working = three_components(sample.groups, sample.se, var_mu=tau2[..., None])
    return Solution(beta, influence, working, {"sigma_total": np.sqrt(tau2)}, fixed.statistics)


def sampling_gls(sample: Sample) -> Solution:
    """GLS with the covariance of the sampling errors and no random effect."""
    sample, back = orthogonalise(sample)
    fit = gls(sample, np.zeros(()), np.zeros(()))
    return Solution(fit.beta @ back.T, back @ fit.influence, sample.errors)


class _Moments:
    """The sums behind the moment estimators of Hedges, Tipton and Johnson, from a first weighted fit."""

    def __init__(self, sample: Sample, weights: np.ndarray) -> None:
        sample, groups = orthogonalise(sample)[0], sample.groups
        self.sample = sample
        beta, _ = weighted_fit(sample, weights)
        self.residuals = sample.y - sample.fitted(beta)
        self.q, self.df = _residual_sum(sample, beta, weights)
        self.weighted_x = sample.x * weights
        self.bread = invert(self.over_rows(self.weighted_x, sample.x))
        self.x_sums, self.weighted_sums = groups.sum(sample.x), groups.sum(self.weighted_x)
        self.total_weight = sample.total(groups.sum(weights))
        self.between = self.bread @ self.over_groups(self.weighted_sums, self.weighted_sums)

    def over_rows(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """`left @ right.T` over the rows, each counted as often as a bootstrap replicate draws it."""
        return (left * self.sample.row_counts[..., None, :]) @ right.T

    def over_groups(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The same as `over_rows`, for arrays with a column for each study."""
        return (left * self.sample.group_counts[..., None, :]) @ right.T


def _trace(matrix: np.ndarray) -> np.ndarray:
    return np.trace(matrix, axis1=-2, axis2=-1)


def robumeta_correlated(sample: Sample) -> Solution:
    """The correlated-effects weights of Hedges, Tipton and Johnson, which are robumeta's CORR."""
    groups, x = sample.groups, sample.orthogonal[0]
    sizes, variances = groups.sizes, groups.mean(sample.se**2)
    moments = _Moments(sample, groups.spread(1 / (sizes * variances)))
    # They take each row of a study to have its mean variance.
    weighted_errors = replace(sample, se=(sizes**2 * variances)[groups.codes] ** -0.5).errors
    meat = moments.over_rows(weighted_errors.multiply(x), x)
    excess = moments.q - sample.group_counts.sum(axis=-1) + _trace(moments.bread @ meat)
    with np.errstate(all="ignore"):
        tau2 = np.maximum(excess / (moments.total_weight - _trace(moments.between)), 0)
    weights = groups.spread(1 / (sizes * (variances + tau2[..., None])))
    beta, influence = weighted_fit(sample, weights)
    return Solution(beta, influence, sample.covariance(tau2[..., None], 0.0), {"sigma_total": np.sqrt(tau2)})


def robumeta_hierarchical(sample: Sample) -> Solution:
    """The hierarchical-effects weights of Hedges, Tipton and Johnson, which are robumeta's HIER.

    Two sums of squares, of residuals and of their study totals, are set equal to their expectations.
    """
    groups = sample.groups
    if groups.all_single:
        return dersimonian_laird(sample)
    moments, sizes = _Moments(sample, sample.se**-2.0), groups.sizes
    totals = moments.bread @ moments.over_groups(moments.x_sums, moments.x_sums)
    within = moments.bread @ moments.over_rows(moments.weighted_x, moments.weighted_x)

    def on_totals(power: int, level: np.ndarray) -> np.ndarray:
        linked = moments.bread @ moments.over_groups(moments.x_sums * sizes ** (power - 1), moments.weighted_sums)
        return sample.total(sizes**power) - 2 * _trace(linked) + _trace(totals @ level)

    a1, b1 = on_totals(2, moments.between), on_totals(1, within)
    a2, b2 = moments.total_weight - _trace(moments.between), moments.total_weight - _trace(within)
    q1 = sample.total(groups.sum(moments.residuals) ** 2 - groups.sum(sample.se**2)) + _trace(totals)
    q2 = moments.q - moments.df
    with np.errstate(all="ignore"):
        var_mu = np.maximum((q1 * a2 - q2 * a1) / (b1 * a2 - b2 * a1), 0)
        var_eta = np.maximum((q2 - var_mu * b2) / a2, 0)
    beta, influence = weighted_fit(sample, 1 / (sample.se**2 + (var_eta + var_mu)[..., None]))
    sds = {"sigma_eta": np.sqrt(var_eta), "sigma_mu": np.sqrt(var_mu)}
    return Solution(beta, influence, three_components(groups, sample.se, var_eta[..., None], var_mu[..., None]), sds)


def aggregate_then_reml(sample: Sample) -> Solution:
    """REML on one row per study: its plain mean, with the variance of that mean under rho."""
    groups = sample.groups
    variances = groups.sum(sample.errors.multiply(np.ones(groups.n_rows))) / groups.sizes**2
    singles = Groups.singletons(len(groups))
    means = Sample(
        groups.mean(sample.y), np.sqrt(variances), groups.mean(sample.x), singles, 0 * sample.rho, sample.counts
    )
    fit = Likelihood()(means)
    influence = groups.spread(fit.influence / groups.sizes)
    return Solution(fit.beta, influence, sample.covariance(fit.sds["sigma_total"][..., None] ** 2, 0.0), fit.sds)
