"""Trim-and-fill: Duval and Tweedie's, and the variant behind the 2SRE papers' value of a statistical life (VSL)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.building import build_design
from bayes2sre.data.hazards import explains_failures
from bayes2sre.data.metadata import DEFAULT_RHO, MetaData, Rho
from bayes2sre.data.missing_errors import with_own_errors
from bayes2sre.data.sample_sizes import asymmetry_notices
from bayes2sre.errors import ConvergenceError, DataError, InferenceWarning, check_choice, unused_options
from bayes2sre.frequentist.baselines import dersimonian_laird
from bayes2sre.frequentist.degeneracy import variance_notices
from bayes2sre.frequentist.fits import two_stage
from bayes2sre.frequentist.result import FrequentistFit, finish
from bayes2sre.frequentist.solution import Solution
from bayes2sre.frequentist.support import Support
from bayes2sre.frequentist.two_stage import TwoStage
from bayes2sre.frequentist.uncertainty import VCOV_CHOICES, Resampler, analytic, chosen_vcov, unused_resampling_options
from bayes2sre.results.samples import describe_rho, sample_of
from bayes2sre.text.advice import either
from bayes2sre.text.docstrings import documented

_MAX_ITERATIONS = 100


class TrimFillFit(FrequentistFit):
    """The result of trim-and-fill. Made by `fit_trim_fill`.

    Attributes
    ----------
    filled : pandas.DataFrame
        The estimates that it imputed, with their standard errors.
    """

    filled: pd.DataFrame
    """The estimates and standard errors that were imputed; none under the `published` variant."""


@dataclass(frozen=True)
class _Outcome:
    """The last fit of trim-and-fill and its rows, with signs such that positive results are favoured."""

    sample: Sample
    solution: Solution
    count: int
    """The number of estimates that were filled in, or under the published variant trimmed."""


def _duval_tweedie(sample: Sample, estimator: str) -> _Outcome:
    """Trim the largest estimates until the number missing (by L0 or R0) is stable, then add their mirror images."""
    order = np.lexsort((sample.se, sample.y))
    y, se, n = sample.y[order], sample.se[order], len(order)
    count, previous, rounds = 0, -1, 0
    while count != previous:
        if n - count < 2:
            raise DataError("Trim-and-fill would trim nearly every estimate.")
        if (rounds := rounds + 1) > _MAX_ITERATIONS:
            raise ConvergenceError("Trim-and-fill did not converge on a number of missing estimates.")
        centre = dersimonian_laird(Sample.of_mean(y[: n - count], se[: n - count])).beta[0]
        above = (y - centre > 1e-12 * abs(centre))[np.argsort(np.abs(y - centre), kind="stable")]
        if estimator == "L0":
            missing = (4 * np.sum(np.flatnonzero(above) + 1) - n * (n + 1)) / (2 * n - 1)
        else:
            missing = np.float64(np.argmin(above[::-1]) - 1)
        previous, count = count, max(0, round(missing))
    filled = Sample.of_mean(np.append(y, 2 * centre - y[n - count :]), np.append(se, se[n - count :]))
    return _Outcome(filled, dersimonian_laird(filled), count)


def _trim_only(sample: Sample, estimator: TwoStage) -> _Outcome:
    """The published variant: trim the largest estimates from a 2SRE fit while L0 grows, and fill in none."""
    ranks, n = pd.Series(sample.y).rank().to_numpy(), len(sample.y)
    outcome = _Outcome(sample, estimator(sample), -1)
    while True:
        total = ranks[sample.y - outcome.solution.beta[0] > 1e-12 * np.abs(sample.y)].sum()
        count = max(0, int((4 * total - n * (n + 1)) // (2 * n - 1)))
        if count <= outcome.count:
            return outcome
        keep = ranks < n - count + 1
        rest = sample.take_rows(keep) if keep.any() else None
        if rest is None or len(rest.groups) < 2 or rest.groups.all_single:
            raise DataError("The published trim-and-fill fails here: it leaves one study, or only single estimates.")
        outcome = _Outcome(rest, estimator(rest), count)


def _refit(trim: Callable[[Sample], _Outcome], sign: int, sample: Sample) -> np.ndarray:
    """The corrected mean of a resampled data set. `sign` is -1 where negative results are favoured."""
    return sign * trim(replace(sample, y=sign * sample.y)).solution.beta


@documented
@explains_failures
def fit_trim_fill(
    data: MetaData,
    *,
    direction: str = "positive",
    variant: str = "standard",
    estimator: str = "L0",
    rho: Rho = DEFAULT_RHO,
    within: str = "equal",
    vcov: str | None = None,
    replicates: int = 1000,
    random_seed: int | None = 0,
) -> TrimFillFit:
    """Correct the mean by trim-and-fill, for estimates that are missing on the side opposite to `direction`.

    Parameters
    ----------
    direction : {"positive", "negative"}
        The side of the funnel on which results are favoured.
    variant : {"standard", "published"}
        The standard one is that of Duval and Tweedie 2000, on a DerSimonian–Laird mean with the rows taken as
        independent. The other trims the largest estimates from a moment fit and fills none, as Newbold et al. 2025 do.
        Only `vcov="bootstrap"` allows for the trimming itself.
    estimator : {"L0", "R0"}
        The estimator of the number of missing estimates.

    Returns
    -------
    TrimFillFit
        The fit, with the estimates that it imputed.
    """
    check_choice("direction", direction, ("positive", "negative"))
    check_choice("variant", variant, ("standard", "published"))
    check_choice("estimator", estimator, ("L0", "R0"))
    standard = variant == "standard"
    vcov = chosen_vcov(vcov, "model" if standard else "CR2", ("model", "bootstrap") if standard else VCOV_CHOICES)
    design = build_design(data := with_own_errors(data), "~ 1")
    moments = two_stage(within, "published")
    sample = sample_of(design, rho)
    sign = 1 if direction == "positive" else -1

    trim = partial(_duval_tweedie, estimator=estimator) if standard else partial(_trim_only, estimator=moments)
    outcome = trim(replace(sample, y=sign * sample.y))
    # The standard variant puts the trimmed rows back, so every study carries weight in it.
    support = None if standard else Support.of(outcome.sample, outcome.solution)
    resampler = Resampler(sample, partial(_refit, trim, sign), batched=False, support=support)
    notices = unused_resampling_options(vcov, replicates, random_seed)
    if standard:
        notices += unused_options(fit_trim_fill, "this variant takes rows as independent", rho=rho, within=within)
    else:
        notices += unused_options(fit_trim_fill, "the published variant has its own rule", estimator=estimator)
        notices += variance_notices(design, outcome.sample, outcome.solution, "the trimmed 2SRE fit")
    if vcov == "bootstrap":
        uncertainty = resampler.bootstrap(replicates, random_seed)
    else:
        uncertainty = analytic(outcome.sample, outcome.solution, vcov)
        if standard and not sample.groups.all_single:
            remedy = either(
                "fit_trim_fill with vcov='bootstrap'", "'bayes2sre estimate --method trim_fill --vcov bootstrap'"
            )
            notices.append(InferenceWarning(f"Trim-and-fill's errors ignore dependence; those of {remedy} do not."))
    method = f"Trim-and-fill ({estimator})" if standard else f"Trim-and-fill as published (2SRE-{within})"
    details = [f"Direction: {direction} results are favoured"]
    if not standard:
        details.append(f"Assumes: {describe_rho(sample)}")
    fit = TrimFillFit(
        design, method, sign * outcome.solution.beta, uncertainty,
        sds=outcome.solution.sds, details=details, notices=notices, resampler=resampler,
    )  # fmt: skip
    fit.statistics["n_filled" if standard else "n_trimmed"] = outcome.count
    added = slice(len(sample.y), None)
    fit.filled = pd.DataFrame({"estimate": sign * outcome.sample.y[added], "se": outcome.sample.se[added]})
    return finish(fit, *asymmetry_notices(data), corrects=True)
