"""Simulation-based calibration: if the posterior is right, the truth's rank among its draws is uniform."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes2sre.bayes.engines.inference import Inference
from bayes2sre.bayes.engines.posterior import GridPosterior
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.model import pointwise
from bayes2sre.bayes.model.options import ModelOptions
from bayes2sre.bayes.model.parts.part import Draws
from bayes2sre.core.steps import StepSelection
from bayes2sre.data.reading.reader import read

KEPT_DRAWS = 99
MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "exact": ("exact", {}),
    "exact, rho estimated": ("exact", {"rho": "estimate"}),
    "nuts": ("nuts", {}),
    "nuts, rho estimated": ("nuts", {"rho": "estimate"}),
    "nuts, free": ("nuts", {"within": "free"}),
    "nuts, everything": ("nuts", {"within": "free", "tails": "t", "scale": "~ log(se)", "rho": "estimate"}),
    "nuts, p-hacking": ("nuts", {"selection": StepSelection([0.025, 0.05], mechanism="p-hacking")}),
}
_PRIORS = {"Intercept": "Normal(0, 2)", "x": "Normal(0, 1)", "sigma_eta": "HalfNormal(1)", "sigma_mu": "HalfNormal(1)"}


def _simulated_fits(model: str, replications: int, random_seed: int) -> Iterator[tuple[Draws, Inference]]:
    """Truths from the prior, each with the fit of its data: 12 studies of 1 to 6 estimates, with one moderator.

    Under p-hacking, each of those 42 estimates is a study.
    """
    engine, options = MODELS[model]
    rng = np.random.default_rng(random_seed)
    labels = np.repeat(np.arange(12), np.tile(np.arange(1, 7), 2))
    priors = _PRIORS
    if "selection" in options:
        labels = np.arange(len(labels))
        priors = {"Intercept": "Normal(0, 1)", "x": _PRIORS["x"], "sigma_total": "HalfNormal(1)"}
    columns = {
        "y": rng.normal(size=len(labels)),
        "se": rng.uniform(0.3, 1.2, len(labels)),
        "x": rng.normal(size=len(labels)),
    }
    # The default prior on nu would seldom give tails heavy enough to test.
    chosen = ModelOptions(priors=priors | ({"nu": "Gamma(4, 1)"} if "tails" in options else {}), **options)
    problem, _ = chosen.set_up(chosen.design(read(pd.DataFrame(columns | {"study": labels})), "~ x"))
    for _ in range(replications):
        truth = problem.draw_prior(rng, (1,))
        simulated = replace(problem, sample=replace(problem.sample, y=pointwise.replicate(problem, truth, rng)[0]))
        settings = Settings(500, 300, 2, 1, random_seed=int(rng.integers(2**31)), progressbar=False)
        yield truth, Inference.run(simulated, settings, engine)


def calibration_ranks(model: str, replications: int, random_seed: int) -> pd.DataFrame:
    """Ranks from 0 to KEPT_DRAWS."""
    ranks = []
    for truth, fit in _simulated_fits(model, replications, random_seed):
        draws, latents = fit.some_draws(KEPT_DRAWS), [variable.name for variable in fit.problem.study_latents]
        drawn, true = (
            fit.description.reported(values) | {f"{name}[last]": values[name][:, -1] for name in latents}
            for values in (draws, truth)
        )
        ranks.append({name: np.sum(drawn[name] < true[name]) for name in drawn})
    return pd.DataFrame(ranks)


def exact_cdf_values(replications: int, random_seed: int) -> pd.DataFrame:
    """NUTS's draws with rho estimated, put through the exact posterior's distribution functions: uniform if they agree.

    The index is the data set. A data set that the exact engine cannot settle is left out.
    """
    tables = {}
    for number, (_, fit) in enumerate(_simulated_fits("nuts, rho estimated", replications, random_seed)):
        if isinstance(exact := fit.like_refits.posterior, GridPosterior):
            draws = fit.some_draws(KEPT_DRAWS)
            cdf_values = {name: np.interp(draws[name], *curve) for name, curve in exact.curves.items()}
            for name, row in zip(fit.description.mean.priors, np.eye(2), strict=True):
                weights, means, variances = exact.mean_effect(row)
                cdf_values[name] = ndtr(((draws["coefficients"] @ row)[:, None] - means) / np.sqrt(variances)) @ weights
            tables[number] = pd.DataFrame(cdf_values)
    return pd.concat(tables).droplevel(1)


def decile_test(cdf_values: pd.DataFrame) -> pd.DataFrame:
    """The largest relative gap of a decile's share from a tenth, and Hotelling's test of them all, by data set."""
    from scipy.stats import chi2

    rows = {}
    for name, column in cdf_values.items():
        shares = pd.crosstab(column.index, np.minimum(column * 10, 9).astype(int), normalize="index") - 0.1
        gaps, free = shares.mean(), shares.columns[1:]
        distance = len(shares) * gaps[free] @ np.linalg.solve(shares[free].cov(), gaps[free])
        rows[name] = gaps.abs().max() / 0.1, chi2.sf(distance, len(free))
    return pd.DataFrame.from_dict(rows, "index", columns=["largest_gap", "p"])


def uniformity(ranks: pd.DataFrame, bins: int = 10) -> pd.Series:
    """The p-value of a chi-squared test for each parameter."""
    from scipy.stats import chisquare

    return ranks.apply(lambda column: chisquare(np.bincount(column * bins // (KEPT_DRAWS + 1), minlength=bins)).pvalue)
