"""Vevea and Hedges' step-weight selection as a custom PyMC likelihood, for one estimate per study.

A result that is not significantly positive is reported omega times as often as one that is. With several estimates a
study, give ThreeComponent a `selection`, which also integrates over what they share.
"""

import arviz as az
import pymc as pm
from pytensor.tensor import TensorVariable as Tensor

import bayes2sre as b2

data = b2.datasets.load("hackshaw1998")
y, se = data.estimates, data.standard_errors
threshold = 1.959964 * se


def selected_logp(value: Tensor, mean: Tensor, sd: Tensor, omega: Tensor) -> Tensor:
    """The normal density times the estimate's weight, over the chance that any estimate is reported."""
    weight = pm.math.switch(value >= threshold, 1, omega)
    significant = pm.math.invprobit((mean - threshold) / sd)
    return pm.logp(pm.Normal.dist(mean, sd), value) + pm.math.log(weight / (significant + omega * (1 - significant)))


def build(selection: bool) -> pm.Model:
    with pm.Model() as model:
        mean = pm.Normal("Intercept", 0, 3)
        sd = pm.math.sqrt(pm.HalfNormal("sigma_total", 1) ** 2 + se**2)
        omega = pm.Uniform("omega", 0, 1) if selection else 1.0
        pm.CustomDist("y", mean, sd, omega, logp=selected_logp, observed=y)
    return model


if __name__ == "__main__":
    moments = b2.fit_mom(data).summary()["estimate"]
    # An sd cannot start at 0, where the moment estimator may leave it.
    start = dict(moments) | {"sigma_total": max(moments["sigma_total"], 0.01)}
    posteriors = {}
    for name, selection in (("selection", True), ("none", False)):
        with build(selection):
            posteriors[name] = pm.sample(initvals=start, target_accept=0.9, random_seed=1)
            pm.compute_log_likelihood(posteriors[name], progressbar=False)
    print(az.summary(posteriors["selection"]), az.compare(posteriors), sep="\n\n")
