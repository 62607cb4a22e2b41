"""Simulation-based calibration: if the posterior is right, the truth's rank among its draws is uniform."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes2sre.bayes import pointwise
from bayes2sre.bayes.fits import ModelOptions
from bayes2sre.bayes.inference import Inference
from bayes2sre.bayes.posterior import Settings
from bayes2sre.data.formulas.design import build_design
from bayes2sre.data.reading.reader import read

KEPT_DRAWS = 99
MODELS = {
    "exact": ("exact", "equal", 0.5),
    "exact, rho estimated": ("exact", "equal", "estimate"),
    "nuts": ("nuts", "equal", 0.5),
    "nuts, rho estimated": ("nuts", "equal", "estimate"),
    "nuts, free": ("nuts", "free", 0.5),
}


def calibration_ranks(model: str, replications: int, random_seed: int) -> pd.DataFrame:
    """Ranks from 0 to KEPT_DRAWS, on 12 studies of 1 to 6 estimates with one moderator."""
    engine, within, rho = MODELS[model]
    rng = np.random.default_rng(random_seed)
    labels = np.repeat(np.arange(12), np.tile(np.arange(1, 7), 2))
    columns = {
        "y": rng.normal(size=len(labels)),
        "se": rng.uniform(0.3, 1.2, len(labels)),
        "x": rng.normal(size=len(labels)),
    }
    design = build_design(read(pd.DataFrame(columns | {"study": labels})), "~ x")
    priors = {
        "Intercept": "Normal(0, 2)",
        "x": "Normal(0, 1)",
        "sigma_eta": "HalfNormal(1)",
        "sigma_mu": "HalfNormal(1)",
    }
    problem, _ = ModelOptions(rho, within, priors).set_up(design)
    ranks = []
    for _ in range(replications):
        truth = problem.draw_prior(rng, (1,))
        simulated = replace(problem, sample=replace(problem.sample, y=pointwise.replicate(problem, truth, rng)[0]))
        settings = Settings(500, 300, 2, 1, random_seed=int(rng.integers(2**31)), progressbar=False)
        draws = pointwise.thin(Inference.run(simulated, settings, engine).posterior.draws, KEPT_DRAWS)
        row = dict(zip(design.names, np.sum(draws["coefficients"] < truth["coefficients"], axis=0), strict=True))
        row |= {name: np.sum(draws[name] < truth[name]) for name in problem.description.scalars}
        own = (variable.name for variable in problem.variables if variable.by_study)
        ranks.append(row | {f"{name}[last]": np.sum(draws[name][:, -1] < truth[name][0, -1]) for name in own})
    return pd.DataFrame(ranks)


def uniformity(ranks: pd.DataFrame, bins: int = 10) -> pd.Series:
    """The p-value of a chi-squared test for each parameter."""
    from scipy.stats import chisquare

    return ranks.apply(lambda column: chisquare(np.bincount(column * bins // (KEPT_DRAWS + 1), minlength=bins)).pvalue)
