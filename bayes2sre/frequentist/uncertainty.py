"""Standard errors: model-based, clustered and bootstrapped."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc

from bayes2sre.core.groups import batches
from bayes2sre.core.linear import compact, invert
from bayes2sre.core.robust import SmallSample, scores, whiten
from bayes2sre.core.sample import Sample
from bayes2sre.errors import (
    Bayes2SREError,
    ConvergenceError,
    DataError,
    InferenceWarning,
    check_choice,
    check_count,
    unused_options,
)
from bayes2sre.frequentist.solution import Inversion, Solution
from bayes2sre.frequentist.support import Support
from bayes2sre.frequentist.wild import WildBootstrap
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import quoted

VCOV_CHOICES = ("CR2", "CR1", "CR0", "model", "bootstrap")
Refit = Callable[[Sample], np.ndarray]


@dataclass(frozen=True)
class Uncertainty:
    """The coefficients' covariance, and the degrees of freedom of any contrast."""

    root: np.ndarray
    """The covariance is root @ root.T. With uncentred moderators, a contrast keeps its digits only in this form."""
    degrees: float | SmallSample
    """The degrees of freedom of every contrast, or under CR2 what computes those of each."""
    words: str
    """How the errors were computed, for the heading of a fit."""
    clustered: bool = False
    notices: list[Warning] = field(default_factory=list)
    statistics: dict[str, int] = field(default_factory=dict)
    inversion: Inversion | None = None
    support: Support | None = None
    """For errors that come from the variation between studies, the studies that carry weight."""
    is_bootstrap: bool = False
    """Whether the covariance is that of refits to resampled studies."""
    has_estimated_scale: bool = False
    """Whether these are the classical errors of weighted least squares, scaled by the variance of its residuals."""

    @property
    def allows_for_leverage(self) -> bool:
        """Whether the errors grow where one study has most of the weight, as CR2's and the bootstrap's do."""
        return isinstance(self.degrees, SmallSample) or self.is_bootstrap

    def lacks_error(self, contrasts: np.ndarray) -> np.ndarray:
        """Which contrasts rest on single studies, and so have no error of this kind."""
        if self.support is None:
            return np.zeros(contrasts.shape[:-1], dtype=bool)
        return self.support.lacks_error(contrasts[..., : len(self.support.loadings)])

    def df(self, contrast: np.ndarray) -> float:
        """The degrees of freedom of a contrast, or of a joint test of several.

        Coefficients that were fitted but are not reported come last, and are no part of a contrast. So do offsets,
        which are reported but were not fitted.
        """
        if self.lacks_error(contrast).any():
            return np.nan
        if not isinstance(self.degrees, SmallSample):
            return self.degrees if self.support is None else min(self.degrees, self.support.n_studies_in(contrast) - 1)
        contrast = contrast[..., : len(self.degrees.adjusted)]
        unreported = len(self.degrees.adjusted) - contrast.shape[-1]
        return self.degrees.degrees_of_freedom(np.pad(np.atleast_2d(contrast), ((0, 0), (0, unreported))))

    def df_of_each(self, contrasts: np.ndarray) -> np.ndarray:
        """The degrees of freedom of each contrast on its own. Those that repeat are computed once."""
        distinct, position = np.unique(contrasts, axis=0, return_inverse=True)
        return np.array([self.df(row) for row in distinct])[position.ravel()]

    def wald(self, contrasts: np.ndarray, beta: np.ndarray, values: np.ndarray | float = 0.0) -> dict[str, float]:
        """The Wald test that contrasts have these values: by chi-squared, F, or under CR2 Hotelling's T² (HTZ)."""
        count, df, loads = len(contrasts), self.df(contrasts), contrasts @ self.root
        gaps = contrasts @ beta - values
        statistic = float(gaps @ invert(loads @ loads.T) @ gaps)
        if np.isinf(df):
            return {"statistic": statistic, "df": count, "df_denominator": df, "p": chdtrc(count, statistic)}
        denominator = df - count + 1 if isinstance(self.degrees, SmallSample) else df
        statistic = statistic * denominator / (df * count) if denominator > 0 else np.nan
        p = fdtrc(count, denominator, statistic)
        return {"statistic": statistic, "df": count, "df_denominator": denominator, "p": p}

    @classmethod
    def with_df(cls, root: np.ndarray, df: float, words: str, clustered: bool = False) -> Uncertainty:
        """Errors with the same degrees of freedom for every contrast, which are added to their description."""
        if np.isnan(df):
            return cls(root, df, words, clustered)
        interval = "normal intervals" if np.isinf(df) else f"t intervals on {df:.3g} df"
        return cls(root, df, f"{words}, {interval}", clustered)

    @classmethod
    def between_studies(cls, root: np.ndarray, support: Support, words: str) -> Uncertainty:
        """Errors from the variation between the G studies that carry weight, on G - 1 degrees of freedom."""
        if support.n_studies < 2:
            words = "none, since a single study carries all the weight"
            return cls(np.full((len(root), 1), np.nan), np.nan, words, True, support=support)
        return replace(cls.with_df(root, support.n_studies - 1, words, True), support=support)

    @classmethod
    def of_likelihood(cls, root: np.ndarray, support: Support, clustered: bool) -> Uncertainty:
        """The errors of a maximum likelihood estimate: a sandwich that is clustered by study, or the model's own."""
        if clustered:
            return cls.between_studies(root, support, "clustered by study (CR1)")
        return cls.with_df(root, np.inf, "model-based")

    def with_offsets(self, count: int) -> Uncertainty:
        """The same, for `count` coefficients. Those that are added are known exactly."""
        return replace(self, root=np.pad(self.root, ((0, count - len(self.root)), (0, 0))))

    def errors(self, contrasts: np.ndarray) -> np.ndarray:
        """The standard error of each contrast, or NaN where it has none."""
        return np.where(self.lacks_error(contrasts), np.nan, np.linalg.norm(contrasts @ self.root, axis=-1))


def chosen_vcov(vcov: Any, default: str | None, choices: Sequence[str]) -> str:
    """The kind of standard errors that was asked for, or else the default. A covariance matrix is refused."""
    if getattr(vcov, "shape", ()) or (isinstance(vcov, list | tuple | dict) and vcov):
        raise DataError(
            f"vcov names the kind of standard errors, and is one of {quoted(choices)}. It does not take a matrix. "
            "Give a known covariance of the estimates to read, as covariance=."
        )
    check_choice("vcov", vcov or default, choices)
    return str(vcov or default)


def unused_resampling_options(vcov: str | None, replicates: int = 1000, random_seed: int | None = 0) -> list[Warning]:
    """A warning for each of these options of resampling that was set, though `vcov` does not resample."""
    reason, given = f"it is for {option('vcov', 'bootstrap')}", {"replicates": replicates, "random_seed": random_seed}
    return [] if str(vcov) in ("bootstrap", "wild") else unused_options(unused_resampling_options, reason, **given)


def analytic(sample: Sample, solution: Solution, vcov: str) -> Uncertainty:
    """The errors that need no resampling: model-based, or clustered by CR0, CR1 or CR2."""
    if solution.profile is not None:
        if vcov != "model":
            raise DataError(
                "This method has profile-likelihood intervals, and no clustered errors. "
                f"Use {option('vcov', 'model')} or {option('vcov', 'bootstrap')}."
            )
        words = "from the curvature of the likelihood, with profile intervals"
        return Uncertainty(np.full((1, 1), solution.profile.se), np.inf, words, inversion=solution.profile)
    sample, solution = solution.on_kept_rows(sample)
    influence, working, n_groups = solution.influence, solution.working, len(sample.groups)
    if not np.isfinite(working.diagonal).all():
        words = "none, since no residual degrees of freedom are left"
        return Uncertainty.with_df(np.full((len(influence), 1), np.nan), np.nan, words)
    if vcov == "model":
        classical = Uncertainty.with_df(whiten(influence, working)[0], solution.model_df, "model-based")
        return replace(classical, has_estimated_scale=bool(np.isfinite(solution.model_df)))
    residuals, support = sample.y - sample.fitted(solution.beta), Support.of(sample, solution)
    kind = "heteroskedasticity-robust" if sample.groups.all_single else "clustered by study"
    if vcov == "CR2" and n_groups > 1:
        small = SmallSample.of(sample.x, influence, working)
        words = f"{kind} (CR2), with Satterthwaite t intervals"
        root = compact(scores(sample.groups, small.adjusted, residuals))
        return Uncertainty(root, small, words, True, support=support)
    root = compact(scores(sample.groups, influence, residuals))
    if vcov == "CR1" and n_groups > 1:
        root = root * np.sqrt(n_groups / (n_groups - 1))
    return Uncertainty.between_studies(root, support, f"{kind} ({vcov})")


def wild_bootstrap(sample: Sample, solution: Solution, replicates: int, random_seed: int | None) -> Uncertainty:
    """CR1 errors, with intervals and p-values from the wild cluster bootstrap."""
    check_count("replicates", replicates, 99)
    seed = int(np.random.default_rng().integers(2**31)) if random_seed is None else random_seed
    check_count("random_seed", seed, 0)
    words = f"clustered by study (CR1), with intervals and p-values by the wild bootstrap ({replicates:,} replicates)"
    clustered = analytic(sample, solution, "CR1")
    if np.isnan(clustered.root).all():
        return clustered
    return replace(clustered, words=words, inversion=WildBootstrap(*solution.on_kept_rows(sample), replicates, seed))


@dataclass(frozen=True)
class Resampler:
    """Refits an estimator to resampled studies. If `batched`, it takes `Sample.counts` and fits many at once."""

    sample: Sample
    refit: Refit
    batched: bool
    support: Support | None = None
    """The support of the fit to the whole sample. Without it, every study is taken to carry weight."""

    def replicates(self, count: int, random_seed: int | None) -> np.ndarray:
        """The coefficients of `count` bootstrap replicates, with a row of NaN for each that fails."""
        sample, _ = self.sample.canonical()
        rng, n_groups = np.random.default_rng(random_seed), len(sample.groups)
        estimates = []
        for batch in batches(count, sample.x.size, 200_000):
            counts = rng.multinomial(n_groups, np.full(n_groups, 1 / n_groups), size=batch.stop - batch.start)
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
        """The coefficients for this sample, or a single NaN if it cannot be fitted."""
        try:
            return self.refit(sample)
        except (Bayes2SREError, np.linalg.LinAlgError):
            return np.array([np.nan])

    def bootstrap(self, count: int, random_seed: int | None) -> Uncertainty:
        """The errors from `count` replicates. Those that fail are left out, with a warning."""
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
        if failed and np.allclose(estimates, estimates[0], rtol=1e-10, atol=0):
            # Only the replicates that drew the same studies could be fitted, so their agreement shows nothing.
            root = np.full_like(root, np.nan)
        if self.support is None:
            result = Uncertainty.with_df(root, len(self.sample.groups) - 1, words, True)
        else:
            result = Uncertainty.between_studies(root, self.support, words)
        result.statistics.update(replicates=count, failed_replicates=failed)
        if failed:
            notice = f"{failed} of {count} bootstrap replicates could not be fitted, and are left out of the errors."
            result.notices.append(InferenceWarning(notice))
        return replace(result, is_bootstrap=True)
