"""Student t study effects, and a within-study sd that varies by study and with the standard error, in plain PyMC."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import bayes2sre as b2

RHO = 0.5
data = b2.datasets.load("konstantopoulos2011")
y, se = data.estimates, data.standard_errors
study, labels = pd.factorize(data.groups)
w = np.log(se) - np.log(se).mean()

with pm.Model(coords={"study": labels, "row": data.rows}) as model:
    mean = pm.Normal("Intercept", 0, 3)
    nu = pm.Gamma("nu", 8, 2)
    eta = pm.HalfNormal("sigma_eta", 1) * pm.StudentT("eta_score", nu=nu, dims="study")

    log_factor = pm.HalfNormal("kappa", 1) * pm.Normal("z", dims="study")
    median, slope = pm.HalfNormal("sigma_mu", 1), pm.Normal("scale", 0, 1 / w.std(ddof=1))
    within = median * pm.math.exp(log_factor[study] + slope * w)

    # A row's within-study effect and the unshared part of its sampling error are both normal, so their variances add.
    shared = np.sqrt(RHO) * se * pm.Normal("shared_score", dims="study")[study]
    pm.Normal("y", mean + eta[study] + shared, pm.math.sqrt(within**2 + (1 - RHO) * se**2), observed=y, dims="row")

if __name__ == "__main__":
    idata = pm.sample(model=model, target_accept=0.95, random_seed=1)
    print(az.summary(idata, var_names=["Intercept", "sigma_eta", "sigma_mu", "kappa", "nu", "scale"]))
