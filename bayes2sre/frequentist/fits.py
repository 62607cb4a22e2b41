"""The public frequentist fits."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.core.covariance import ModelCovariance
from bayes2sre.core.sample import Sample
from bayes2sre.data.error_growth import growth_notices
from bayes2sre.data.formulas.building import build_design
from bayes2sre.data.formulas.levels import Random, few_values_notices, level_columns, level_words, with_levels
from bayes2sre.data.hazards import explains_failures
from bayes2sre.data.metadata import DEFAULT_RHO, MetaData, Rho
from bayes2sre.errors import DataError, InferenceWarning, check_choice, check_count, unused_options
from bayes2sre.frequentist.degeneracy import variance_notices
from bayes2sre.frequentist.likelihood import Likelihood
from bayes2sre.frequentist.reml import RemlFit
from bayes2sre.frequentist.result import FrequentistFit, assemble, finish, solve
from bayes2sre.frequentist.slopes import SlopeLikelihood, check_estimable
from bayes2sre.frequentist.solution import Solution
from bayes2sre.frequentist.two_stage import TwoStage, explained_variation
from bayes2sre.frequentist.uncertainty import VCOV_CHOICES, chosen_vcov, unused_resampling_options
from bayes2sre.results.heterogeneity import WITHIN_WORDS
from bayes2sre.results.samples import describe_rho, sample_of, slope_notices, unused_when_ungrouped, without_offsets
from bayes2sre.text.advice import call, either, option
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import quoted
from bayes2sre.text.rounding import figure

CONVENTIONS = ("published", "equations")


class MomentFit(FrequentistFit):
    """A fit by the two-stage moment estimator (2SRE), with its weights. Made by `fit_mom`."""

    _sample: Sample
    _solution: Solution
    _within: str
    _unlisted_statistics = ("r2", "r2_cv")

    @property
    def weights(self) -> pd.DataFrame:
        """A table by row of its study, its share of that study's weight (g), and its regression weight (w).

        With moderators, w is not the row's share in the pooled mean: that is `pooled_weights`.
        """
        groups, weights = self._sample.groups, self._row_weights
        shares = weights / groups.spread(groups.sum(weights))
        restore = self._design.in_data_order
        table = {"group": self.data.groups, "within_group": restore(shares), "weight": restore(weights)}
        return pd.DataFrame(table, index=self.data.rows)

    @property
    def group_weights(self) -> pd.DataFrame:
        """A table by study of its size, first-stage estimate, within-study sd, and share of the weight (h)."""
        groups, weights = self._sample.groups, self._row_weights
        working = self._solution.working
        assert isinstance(working, ModelCovariance)
        table = {
            "n": groups.sizes,
            "estimate": groups.sum(weights * self._sample.y) / groups.sum(weights),
            "sigma_mu": np.sqrt(groups.min(working.effects.diagonal)),
            "weight": groups.sum(weights),
        }
        return pd.DataFrame(table, index=self._design.labels)

    @property
    def _row_weights(self) -> np.ndarray:
        assert self._solution.weights is not None
        return self._solution.weights

    @property
    def r2(self) -> float:
        """The weighted R², as the 2SRE papers define it. It is not predictive accuracy."""
        return self.statistics["r2"]

    @property
    def r2_cv(self) -> float:
        """The same R² from leave-one-out residuals."""
        return self.statistics["r2_cv"]

    def _meaning(self, name: str) -> str:
        return "mean within-study sd" if name == "sigma_mu" and self._within == "free" else super()._meaning(name)

    def _findings(self) -> list[str]:
        lines = super()._findings()
        if self._design.has_moderators:
            r2, r2_cv = (figure(name, self.statistics[name]) or "undefined" for name in self._unlisted_statistics)
            lines.append(f"The 2SRE papers' weighted R², which is not predictive accuracy: r2 = {r2}; r2_cv = {r2_cv}")
        return lines


def two_stage(within: str, convention: str, max_iterations: int = 2000) -> TwoStage:
    """The 2SRE estimator for these options, once they have been checked."""
    check_choice("within", within, list(WITHIN_WORDS))
    check_choice("convention", convention, CONVENTIONS)
    check_count("max_iterations", max_iterations, 1)
    return TwoStage(within, convention == "published", max_iterations)


@documented
@explains_failures
def fit_mom(
    data: MetaData,
    formula: str = "~ 1",
    *,
    rho: Rho = DEFAULT_RHO,
    within: str = "equal",
    convention: str = "published",
    vcov: str = "CR2",
    replicates: int = 1000,
    random_seed: int | None = 0,
    max_iterations: int = 2000,
) -> MomentFit:
    """Fit the three-component model by the two-stage random-effects (2SRE) moment estimator.

    Parameters
    ----------
    max_iterations : int
        With moderators, the number of steps towards the fixed point, after which a root finder takes over.

    Returns
    -------
    MomentFit
        The coefficients, the between- and within-study sds, and the weights.

    Notes
    -----
    This is the estimator of Newbold et al. 2025. Its first stage combines each study's estimates into one, and its
    second pools the studies with weights that are the inverses of their estimated variances.

    Examples
    --------
    >>> import bayes2sre as b2
    >>> data = b2.datasets.load("assink2016")
    >>> print(f"{b2.fit_mom(data, rho=0.5).pooled()['estimate']:.3f}")
    0.386
    """
    estimator = two_stage(within, convention, max_iterations)
    design = build_design(data, formula, takes_offsets=True)
    sample = without_offsets(design, sample_of(design, rho))
    advice = (
        f"Neither {max_iterations} iterations nor a root finder reached a fixed point: "
        f"{either('raise max_iterations, ', '')}simplify the formula, or use {call('fit_reml')}."
    )
    solution = solve(design.data, sample, estimator, "The 2SRE iteration", advice)
    assumed = describe_rho(sample) + ("" if sample.groups.all_single else f"; {WITHIN_WORDS[within]}")
    details = [f"Convention: {convention}"]
    if design.has_moderators:
        details[-1] += "; the between-study sd includes what the moderators explain, as in the papers"
    method = f"Two-stage moment estimator (2SRE-{within})"
    fit = assemble(
        design, sample, estimator, method, vcov, replicates, random_seed,
        assumptions=assumed, details=details, solution=solution, kind=MomentFit,
    )  # fmt: skip
    fit._sample, fit._solution, fit._within = sample, solution, within
    options: dict[str, Any] = {
        "within": within,
        "convention": convention,
        "replicates": replicates,
        "random_seed": random_seed,
    }
    fit._internals.repeat, fit._internals.uses_rho = partial(fit_mom, rho=rho, vcov=vcov, **options), True
    fit.statistics.update(explained_variation(sample, solution, centred=bool(design.data.link)))
    iterates = design.has_moderators and not sample.groups.all_single
    unused = [] if iterates else unused_options(fit_mom, "this fit needs no iteration", max_iterations=max_iterations)
    return finish(
        fit,
        *growth_notices(design.data),
        *_few_multiple_estimates_notices(design.sizes),
        *variance_notices(design, sample, solution, "2SRE"),
        *unused_when_ungrouped(fit_mom, design, rho=rho, within=within, convention=convention),
        *unused,
    )


def _few_multiple_estimates_notices(sizes: np.ndarray) -> list[Warning]:
    """A warning if few studies have several estimates, since 2SRE's variance components then rest on those few."""
    several = int(np.sum(sizes > 1))
    if not 0 < several < min(5, len(sizes) / 2):
        return []
    return [
        InferenceWarning(
            f"Only {several} of the {len(sizes)} studies have several estimates, and 2SRE takes its "
            f"variance components largely from those. Compare with {call('fit_reml')} or {call('fit_bayes')}."
        )
    ]


@documented
@explains_failures
def fit_reml(
    data: MetaData,
    formula: str = "~ 1",
    *,
    rho: Rho = DEFAULT_RHO,
    method: str = "REML",
    random: Random = None,
    vcov: str = "model",
    replicates: int = 1000,
    random_seed: int | None = 0,
) -> RemlFit:
    """Fit the three-level model by restricted or plain maximum likelihood, as metafor's `rma.mv` does.

    Parameters
    ----------
    method : {"REML", "ML"}
        Restricted maximum likelihood, or maximum likelihood.

    Returns
    -------
    RemlFit
        The coefficients and the sds.

    Notes
    -----
    `vcov="CR2"` gives the cluster-robust errors of Pustejovsky and Tipton 2018, as clubSandwich does.

    Examples
    --------
    >>> import bayes2sre as b2
    >>> data = b2.datasets.load("assink2016")
    >>> b2.fit_reml(data).summary().index.tolist()
    ['Intercept', 'sigma_eta', 'sigma_mu']
    """
    method = str(method).upper()
    check_choice("method", method, ("REML", "ML"))
    data, columns, slopes = level_columns(data, random)
    design = with_levels(build_design(data, formula, takes_offsets=True), columns, slopes)
    sample = without_offsets(design, sample_of(design, rho))
    if method == "REML" and not sample.groups.all_single and _absorbs_studies(sample):
        raise DataError(
            "The moderators fit the mean of every study exactly, so nothing is left to estimate the between-study sd "
            "from. Use fewer study-level moderators."
        )
    title = f"{'Random-effects' if sample.groups.all_single else 'Three-level'} model by {method}"
    further = design.slopes.words if design.slopes else level_words(columns)
    assumed = "; ".join(filter(None, [describe_rho(sample), further]))
    if not design.levels:
        if (restricted := method == "REML") and design.slopes:
            check_estimable(design.slopes, sample)
        estimator = SlopeLikelihood(design.slopes, restricted) if design.slopes else Likelihood(restricted)
        title = f"Model with random slopes by {method}" if design.slopes else title
        solution = solve(design.data, sample, estimator, title)
        fit = assemble(
            design, sample, estimator, title, vcov, replicates, random_seed,
            assumptions=assumed, solution=solution, batched=not design.slopes, kind=RemlFit,
        )  # fmt: skip
        fit._internals.solution = solution
    elif chosen_vcov(vcov, "model", (*VCOV_CHOICES, "wild")) == "model":
        fit = RemlFit.with_levels(design, sample, method, f"Multilevel model by {method}", assumed)
        fit._internals.own_notices += unused_resampling_options(vcov, replicates, random_seed)
    else:
        raise DataError(
            f"Errors clustered by study would ignore what studies share through {quoted(columns)}. "
            f"Use {option('vcov', 'model')}."
        )
    fit._internals.repeat = partial(
        fit_reml, rho=rho, method=method, vcov=vcov, replicates=replicates, random_seed=random_seed
    )
    fit._restricted, fit._internals.uses_rho = method == "REML", True
    return finish(
        fit,
        *growth_notices(design.data),
        *few_values_notices(design),
        *slope_notices(design, sample),
        *unused_when_ungrouped(fit_reml, design, rho=rho),
    )


def _absorbs_studies(sample: Sample) -> bool:
    """Whether the moderators can fit the mean of every study exactly, as a dummy for each study would."""
    groups = sample.groups
    if len(groups) > len(sample.x):
        return False
    basis = np.linalg.qr(sample.x.T)[0].T
    return bool(np.allclose(np.sum(groups.sum(basis) ** 2, axis=0), groups.sizes))


@documented
@explains_failures
def bootstrap(fit: FrequentistFit, replicates: int = 1000, random_seed: int | None = 0) -> FrequentistFit:
    """Replace a frequentist fit's standard errors by those from resampling whole studies.

    Parameters
    ----------
    fit : FrequentistFit
        The fit to repeat on each sample.

    Returns
    -------
    FrequentistFit
        A copy of the fit with the new errors. It counts the replicates that failed.
    """
    if not isinstance(fit, FrequentistFit):
        raise DataError(f"bootstrap takes a frequentist fit, such as fit_mom(data), not {type(fit).__name__}.")
    return fit.bootstrap(replicates, random_seed)
