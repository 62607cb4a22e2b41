"""The average over bias models on one simulated table, beside two means that do not correct."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.model.options import ModelOptions
from bayes2sre.bias.average.design import without_bias
from bayes2sre.bias.average.fits import BiasOptions
from bayes2sre.bias.single.baselines import baseline
from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.design import INTERCEPT
from bayes2sre.errors import ConvergenceError
from bayes2sre.simulation.cells import Outcomes, model_based

_DRAWS = 100
"""Posterior draws per chain. With this many, their Monte Carlo error adds under 1% to an RMSE."""


def corrections(sample: Sample, truth: float, nulls: Mapping[str, float], rng: np.random.Generator) -> Outcomes:
    """Fit the average over bias models to one sample, along with the simple mean and weighted least squares.

    `nulls` names each average that is wanted, with its prior probability of a mean of 0. An average that does not
    converge has NaN outcomes.
    """
    rows = sample.ungrouped()
    outcomes = {name: model_based(rows, baseline(name)(rows), truth) for name in ("simple_mean", "wls")}
    base = ModelOptions(rho="estimate").problem(sample, (INTERCEPT,))
    settings = Settings(_DRAWS, cores=1, random_seed=int(rng.integers(2**31)), progressbar=False)
    for name, null in nulls.items():
        try:
            average = BiasOptions(null=null).infer(base, {}, np.ones(1), settings)
            estimate, se, lower, upper = average.contrast(without_bias(np.ones(1), average.funnel_names), 0.95)
            outcomes[name] = np.array([estimate, se, lower <= truth <= upper])
        except ConvergenceError:
            outcomes[name] = np.full(3, np.nan)
    return outcomes
