"""Both latent models again, with eta, mu and epsilon integrated out by ThreeComponent.

The posteriors are the same, from far fewer variables. `sigma_eta` may also have one value per study, and `sigma_mu` one
a row: that is the place to try a variance model of your own.
"""

import arviz as az
import pymc as pm

import bayes2sre as b2

data = b2.datasets.load("konstantopoulos2011")


def build(within: str) -> pm.Model:
    with pm.Model(coords={"study": data.groups.unique(), "row": data.rows}) as model:
        mean = pm.Normal("Intercept", 0, 3)
        sigma_eta = pm.HalfNormal("sigma_eta", 1)
        sigma_mu = pm.HalfNormal("sigma_mu", 1)
        if within == "free":
            sigma_mu = sigma_mu * pm.math.exp(pm.HalfNormal("kappa", 1) * pm.Normal("z", dims="study"))
        b2.ThreeComponent(
            "y",
            mu=mean,
            se=data.standard_errors,
            group=data.groups,
            sigma_eta=sigma_eta,
            sigma_mu=sigma_mu,
            rho=0.5,
            observed=data.estimates,
            dims="row",
        )
    return model


if __name__ == "__main__":
    posteriors = {}
    for within in ("equal", "free"):
        moments = b2.fit_mom(data, within=within).summary()["estimate"]
        # An sd cannot start at 0, where the moment estimator may leave it.
        start = dict(moments) | dict(moments[["sigma_eta", "sigma_mu"]].clip(lower=0.01))
        posteriors[within] = pm.sample(model=build(within), initvals=start, target_accept=0.9, random_seed=1)
        print(f"within={within!r}", az.summary(posteriors[within], var_names=list(start)), sep="\n")
