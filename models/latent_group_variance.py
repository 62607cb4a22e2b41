"""The three-component model in plain PyMC, with each error written out and a within-study sd for each study."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import bayes2sre as b2

RHO = 0.5
data = b2.datasets.load("konstantopoulos2011")
y, se = data.estimates, data.standard_errors
study, labels = pd.factorize(data.groups)

with pm.Model(coords={"study": labels, "row": data.rows}) as model:
    mean = pm.Normal("Intercept", 0, 3)
    sigma_eta = pm.HalfNormal("sigma_eta", 1)
    # The studies' within-study sds are log-normal around a median, so that a small study borrows from the rest.
    median, kappa = pm.HalfNormal("sigma_mu", 1), pm.HalfNormal("kappa", 1)
    z = pm.Normal("z", dims="study")
    within_sd = pm.Deterministic("within_sd", median * pm.math.exp(kappa * z), dims="study")

    eta = pm.Deterministic("eta", sigma_eta * pm.Normal("eta_score", dims="study"), dims="study")
    mu = pm.Deterministic("mu", within_sd[study] * pm.Normal("mu_score", dims="row"), dims="row")
    # The sampling error epsilon has a part that a study's rows share, and a part that is each row's own.
    shared = np.sqrt(RHO) * se * pm.Normal("shared_score", dims="study")[study]
    pm.Normal("y", mean + eta[study] + mu + shared, np.sqrt(1 - RHO) * se, observed=y, dims="row")

if __name__ == "__main__":
    moments = b2.fit_mom(data, rho=RHO, within="free").summary()["estimate"]
    # An sd cannot start at 0, where the moment estimator may leave it.
    start = dict(moments) | dict(moments[["sigma_eta", "sigma_mu"]].clip(lower=0.01))
    idata = pm.sample(model=model, initvals=start, target_accept=0.95, random_seed=1)
    print(az.summary(idata, var_names=[*start, "kappa", "within_sd"]))
