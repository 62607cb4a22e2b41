"""A random slope in plain PyMC: each study has its own intercept and slope in the dose, which are correlated."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import bayes2sre as b2

RHO, N_STUDIES, N_EACH = 0.5, 25, 4
rng = np.random.default_rng(1)
study = np.repeat(np.arange(N_STUDIES), N_EACH)
dose, se = rng.normal(size=len(study)), rng.uniform(0.1, 0.3, len(study))
lines = rng.multivariate_normal([0.3, 0.2], [[0.09, 0.03], [0.03, 0.04]], N_STUDIES)[study]
errors = np.sqrt(RHO) * rng.normal(size=N_STUDIES)[study] + np.sqrt(1 - RHO) * rng.normal(size=len(study))
y = rng.normal(lines[:, 0] + lines[:, 1] * dose, 0.15) + se * errors
data = b2.read(pd.DataFrame({"y": y, "se": se, "study": study, "dose": dose}), "y", "se", "study")

with pm.Model(coords={"study": range(N_STUDIES), "varying_term": ["Intercept", "dose"]}) as model:
    mean = pm.Normal("Intercept", 0, 3) + pm.Normal("slope", 0, 3) * dose
    root, correlations, sds = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(1, shape=2))
    pm.Deterministic("sigma_eta", sds, dims="varying_term")
    pm.Deterministic("corr", correlations[0, 1])
    eta = pm.Normal("eta_score", dims=("study", "varying_term")) @ root.T

    # A row's within-study effect and the unshared part of its sampling error are both normal, so their variances add.
    shared = np.sqrt(RHO) * se * pm.Normal("shared_score", dims="study")[study]
    own = pm.math.sqrt(pm.HalfNormal("sigma_mu", 1) ** 2 + (1 - RHO) * se**2)
    pm.Normal("y", mean + eta[study, 0] + eta[study, 1] * dose + shared, own, observed=y)

if __name__ == "__main__":
    idata = pm.sample(model=model, target_accept=0.9, random_seed=1)
    print(az.summary(idata, var_names=["Intercept", "slope", "sigma_eta", "corr", "sigma_mu"]))
