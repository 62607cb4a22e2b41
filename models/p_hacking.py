"""p-hacking as a custom PyMC likelihood, for one estimate per study.

A share omega of the studies report their first result. The others keep their true effect, and redraw their sampling
error until the estimate is significantly positive. Here each true effect is sampled; `fit_bayes` integrates it out.
"""

import arviz as az
import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable as Tensor

import bayes2sre as b2

data = b2.datasets.load("hackshaw1998")
y, se = data.estimates, data.standard_errors
threshold = 1.959964 * se


def hacked_logp(value: Tensor, effect: Tensor, omega: Tensor) -> Tensor:
    """A mixture of the normal density, and of that density truncated at the threshold of significance."""
    log_power = pm.logcdf(pm.Normal.dist(0, se), effect - threshold)
    either = pm.math.logaddexp(pm.math.log(omega), pm.math.log(1 - omega) - log_power)
    return pm.logp(pm.Normal.dist(effect, se), value) + pm.math.switch(value >= threshold, either, pm.math.log(omega))


with pm.Model() as model:
    mean, sd = pm.Normal("Intercept", 0, 3), pm.HalfNormal("sigma_total", 1)
    effect = mean + sd * pm.Normal("standardised_effect", shape=len(y))
    pm.CustomDist("y", effect, pm.Uniform("omega", 0, 1), logp=hacked_logp, observed=y)

if __name__ == "__main__":
    with model:
        idata = pm.sample(initvals={"Intercept": np.median(y)}, target_accept=0.9, random_seed=1)
    print(az.summary(idata, var_names=["Intercept", "sigma_total", "omega"]))
