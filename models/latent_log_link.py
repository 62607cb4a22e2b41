"""Positive values whose errors grow with them, in plain PyMC. `link="log"` approximates this model.

The data are the estimates of the value per statistical life. Set VSL_WORKBOOK to a copy of their authors' workbook, or
it is downloaded.
"""

import os

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import bayes2sre as b2

RHO = 0.5
WORKBOOK = os.environ.get("VSL_WORKBOOK")


def latent_model(data: b2.MetaData) -> pm.Model:
    """The model for data that were read without a link."""
    y, se = data.estimates, data.standard_errors
    study, labels = pd.factorize(data.groups)
    sizes, start = np.bincount(study), np.log(np.maximum(y, se))
    with pm.Model(coords={"study": labels, "row": data.rows}) as model:
        intercept = pm.Normal("Intercept", start.mean(), 5)
        sigma_eta = pm.HalfNormal("sigma_eta", 1)
        sigma_mu = pm.HalfNormal("sigma_mu", 1)
        study_log = pm.Normal("study_log", intercept, sigma_eta, dims="study")
        log_value = pm.Normal("log_value", study_log[study], sigma_mu, dims="row", initval=start)
        value = pm.math.exp(log_value)

        # The sampling errors stay in the data's units, so an estimate may be negative.
        shared = np.sqrt(RHO) * se * pm.Normal("shared_score", dims="study")[study]
        pm.Normal("y", value + shared, np.sqrt(1 - RHO) * se, observed=y, dims="row")

        # A large error is evidence of a large value. Without this, large estimates would pass for sampling error.
        typical = pm.Normal("log_relative_error", -1, 2)
        relative = pm.Normal("study_log_relative_error", typical, pm.HalfNormal("sigma_relative", 1), dims="study")
        pm.Normal("log_se", log_value + relative[study], pm.HalfNormal("sigma_se", 1), observed=np.log(se), dims="row")

        # The mean averages the true values, and so does not take them to be log-normal. The random shares of the
        # studies allow for other studies having been drawn.
        shares = pm.Dirichlet("share", np.ones(len(labels)), dims="study")
        pm.Deterministic("mean", (shares[study] * value / sizes[study]).sum())
        pm.Deterministic("median", pm.math.exp(intercept))
    return model


if __name__ == "__main__":
    model = latent_model(b2.datasets.load("vsl", WORKBOOK))
    idata = pm.sample(model=model, target_accept=0.9, random_seed=1)
    print(az.summary(idata, var_names=["mean", "median", "sigma_eta", "sigma_mu"]))
    print(b2.fit_bayes(b2.datasets.load("vsl", WORKBOOK, link="log"), rho=RHO, engine="exact").pooled())
