"""Standard errors: model-based, clustered and bootstrapped."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc

from bayes2sre.core.groups import batches
from bayes2sre.core.linear import compact, invert
from bayes2sre.core.robust import SmallSample, scores, whiten
from bayes2sre.core.sample import Sample
from bayes2sre.errors import Bayes2SREError, ConvergenceError, DataError, InferenceWarning, check_count, unused_options
from bayes2sre.frequentist.solution import Inversion, Solution
from bayes2sre.frequentist.wild import WildBootstrap
from bayes2sre.interface import option

VCOV_CHOICES = ("CR2", "CR1", "CR0", "model", "bootstrap")
Refit = Callable[[Sample], np.ndarray]


@dataclass(frozen=True)
class Uncertainty:
    """The coefficients' covariance, and the degrees of freedom of any contrast."""

    root: np.ndarray
    """The covariance is root @ root.T. With uncentred moderators, a contrast keeps its digits only in this form."""
    degrees: float | SmallSample
    words: str
    clustered: bool = False
    notices: list[Warning] = field(default_factory=list)
    statistics: dict[str, int] = field(default_factory=dict)
    inversion: Inversion | None = None

    def df(self, contrast: np.ndarray) -> float:
        """Coefficients that were fitted but are not reported come last, and are no part of a contrast."""
        if not isinstance(self.degrees, SmallSample):
            return self.degrees
        unreported = len(self.degrees.adjusted) - contrast.shape[-1]
        return self.degrees.degrees_of_freedom(np.pad(np.atleast_2d(contrast), ((0, 0), (0, unreported))))

    def wald(self, contrasts: np.ndarray, beta: np.ndarray) -> dict[str, float]:
        """That all these contrasts are 0: by chi-squared, by F, or under CR2 by Hotelling's T² (HTZ)."""
        count, df, loads = len(contrasts), self.df(contrasts), contrasts @ self.root
        statistic = float((contrasts @ beta) @ invert(loads @ loads.T) @ (contrasts @ beta))
        if np.isinf(df):
            return {"statistic": statistic, "df": count, "df_denominator": df, "p": chdtrc(count, statistic)}
        denominator = df - count + 1 if isinstance(self.degrees, SmallSample) else df
        statistic = statistic * denominator / (df * count) if denominator > 0 else np.nan
        p = fdtrc(count, denominator, statistic)
        return {"statistic": statistic, "df": count, "df_denominator": denominator, "p": p}

    @classmethod
    def with_df(cls, root: np.ndarray, df: float, words: str, clustered: bool = False) -> Uncertainty:
        interval = "normal intervals" if np.isinf(df) else f"t intervals on {df:.3g} df"
        return cls(root, df, f"{words}, {interval}", clustered)

    def errors(self, contrasts: np.ndarray) -> np.ndarray:
        return np.linalg.norm(contrasts @ self.root, axis=-1)


def idle_resampling(function: Callable[..., Any], vcov: str | None, **given: Any) -> list[Warning]:
    reason = f"it is for {option('vcov', 'bootstrap')}"
    return [] if vcov in ("bootstrap", "wild") else unused_options(function, reason, **given)


def analytic(sample: Sample, solution: Solution, vcov: str) -> Uncertainty:
    if solution.profile is not None:
        if vcov != "model":
            raise DataError(f"This method has profile intervals, or else {option('vcov', 'bootstrap')}.")
        words = "from the curvature of the likelihood, with profile intervals"
        return Uncertainty(np.full((1, 1), solution.profile.se), np.inf, words, inversion=solution.profile)
    influence, working, n_groups = solution.influence, solution.working(sample), len(sample.groups)
    if not np.isfinite(solution.se).all():  # No rows are left over to estimate the errors' scale from.
        return Uncertainty.with_df(np.full((len(influence), 1), np.nan), np.nan, "undefined")
    if vcov == "model":
        return Uncertainty.with_df(whiten(influence, working)[0], solution.model_df, "model-based")
    residuals = sample.y - sample.fitted(solution.beta)
    kind = "robust, row by row" if sample.groups.all_single else "clustered by study"
    if vcov == "CR2":
        small = SmallSample.of(sample.x, influence, working)
        words = f"{kind} (CR2), with Satterthwaite t intervals"
        return Uncertainty(compact(scores(sample.groups, small.adjusted, residuals)), small, words, True)
    root = compact(scores(sample.groups, influence, residuals)) * np.sqrt(n_groups / (n_groups - (vcov == "CR1")))
    return Uncertainty.with_df(root, n_groups - 1, f"{kind} ({vcov})", True)


def wild(sample: Sample, solution: Solution, replicates: int, random_seed: int | None) -> Uncertainty:
    check_count("replicates", replicates, 99)
    seed = int(np.random.default_rng().integers(2**31)) if random_seed is None else random_seed
    check_count("random_seed", seed, 0)
    words = f"clustered by study (CR1), with intervals and p-values by the wild bootstrap ({replicates:,} replicates)"
    inversion = WildBootstrap(sample, solution, replicates, seed)
    return replace(analytic(sample, solution, "CR1"), words=words, inversion=inversion)


@dataclass(frozen=True)
class Resampler:
    """How to refit an estimator. One that takes `Sample.counts` does all replicates at once."""

    sample: Sample
    refit: Refit
    batched: bool

    def replicates(self, count: int, random_seed: int | None) -> np.ndarray:
        sample, _ = self.sample.canonical()
        rng, n_groups = np.random.default_rng(random_seed), len(sample.groups)
        estimates = []
        for some in batches(count, sample.x.size, 200_000):
            counts = rng.multinomial(n_groups, np.full(n_groups, 1 / n_groups), size=some.stop - some.start)
            with np.errstate(all="ignore"):
                if self.batched:
                    estimates += list(self.refit(replace(sample, counts=counts.astype(float))))
                else:
                    estimates += [
                        self.try_fit(sample.take_groups(np.repeat(np.arange(n_groups), row))) for row in counts
                    ]
        size = max(len(estimate) for estimate in estimates)
        return np.array([estimate if len(estimate) == size else np.full(size, np.nan) for estimate in estimates])

    def try_fit(self, sample: Sample) -> np.ndarray:
        try:
            return self.refit(sample)
        except (Bayes2SREError, np.linalg.LinAlgError):
            return np.array([np.nan])

    def bootstrap(self, count: int, random_seed: int | None) -> Uncertainty:
        check_count("replicates", count, 2)
        if random_seed is not None:
            check_count("random_seed", random_seed, 0)
        estimates = self.replicates(count, random_seed)
        estimates = estimates[np.isfinite(estimates).all(axis=1)]
        failed = count - len(estimates)
        if len(estimates) < max(2, count / 10):
            raise ConvergenceError(f"{failed} of {count} bootstrap replicates could not be fitted: too few are left.")
        words = f"bootstrap of whole studies ({count:,} replicates, {failed:,} failed)"
        root = compact((estimates - estimates.mean(axis=0)).T / np.sqrt(len(estimates) - 1))
        result = Uncertainty.with_df(root, len(self.sample.groups) - 1, words, True)
        result.statistics.update(replicates=count, failed_replicates=failed)
        if failed:
            notice = f"{failed} of {count} bootstrap replicates could not be fitted, and are left out of the errors."
            result.notices.append(InferenceWarning(notice))
        return result
