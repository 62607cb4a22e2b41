"""The user's model under JAX, in Hessians, at its start, and for new rows."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import dense_covariance, random_frame
from scipy import stats

import bayes2sre as b2
from bayes2sre.bayes.pymc.compat import graph_settings, quiet_import
from bayes2sre.bayes.pymc.plain import plain_log_density

pm, az = quiet_import("pymc"), quiet_import("arviz")


@pytest.mark.parametrize(("by", "rho"), [("one", 0.0), ("study", 0.6), ("row", 0.95)])
def test_the_plain_likelihood_is_the_dense_normal(by, rho):
    frame, rng = random_frame(1), np.random.default_rng(0)
    codes, y, se = frame.study.factorize()[0], frame.y.to_numpy(), frame.se.to_numpy()
    sds = rng.random({"one": 1, "study": 12, "row": len(y)}[by])
    bounds = np.append(0, np.cumsum(np.bincount(codes)))
    with graph_settings():
        value = plain_log_density(*map(pt.as_tensor, (y, 0 * y, se, bounds, np.array([0.7]), sds, np.array([rho]))))
        total = value.eval(mode="FAST_COMPILE").sum()
    dense = dense_covariance(se, codes, 0.7, sds[codes] if by == "study" else sds, rho)
    assert total == pytest.approx(stats.multivariate_normal(0 * y, dense).logpdf(y), abs=1e-9)


def test_second_derivatives_match_differences():
    frame, point = random_frame(0).sample(frac=1, random_state=0), pt.dvector()
    y = b2.ThreeComponent.dist(
        mu=point[0] + point[1] * frame.x.to_numpy(), se=frame.se, group=frame.study,
        sigma_eta=point[2], sigma_mu=point[2] * point[3], rho=point[4],
    )  # fmt: skip
    with graph_settings():
        gradient = pt.grad(pm.logp(y, frame.y.to_numpy() * point[5]).sum(), point)
        rows = pt.stack([pt.grad(gradient[index], point) for index in range(6)])
        function = pytensor.function([point], [gradient, rows], mode="FAST_COMPILE")
    at = np.array([0.8, 0.4, 0.5, 0.7, 0.3, 1.1])
    differences = [(function(at + move)[0] - function(at - move)[0]) / 2e-6 for move in 1e-6 * np.eye(6)]
    assert function(at)[1] == pytest.approx(np.array(differences), abs=1e-5)


def test_chains_start_at_the_moment_estimates_and_the_model_can_still_be_transformed(assink):
    model, moments = b2.build_model(assink), b2.fit_mom(assink).summary()["estimate"]
    start = model.initial_point()
    assert [start["Intercept"], np.exp(start["sigma_eta_log__"]), np.exp(start["sigma_mu_log__"])] == pytest.approx(
        moments.tolist()
    )
    assert len(pm.do(model, {"sigma_mu": 0.3}).free_RVs) == 2
    model.set_initval(model["Intercept"], 2.0)
    assert model.initial_point()["Intercept"] == 2


def test_new_rows_are_predicted_as_the_error_says(assink):
    fit = b2.fit_bayes(assink, "~ year", engine="exact", draws=250, random_seed=0)
    year, options = np.array([-5.0, 8.0]), {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    with graph_settings(), b2.build_model(assink, "~ year") as model:
        b2.ThreeComponent(
            "new", mu=model["Intercept"] + model["beta"][0] * year, se=[0.01, 0.01], group=[1, 2],
            sigma_eta=model["sigma_eta"], sigma_mu=model["sigma_mu"],
        )  # fmt: skip
        new = pm.sample_posterior_predictive(fit.idata, var_names=["new"], random_seed=0, **options)
        pm.set_data({"se": [0.1, 0.1], "x": year[:, None]}, coords={"row": [1, 2]})
        with pytest.raises(ValueError, match="add a ThreeComponent"):
            pm.sample_posterior_predictive(fit.idata, **options)
    means = new.posterior_predictive["new"].mean(("chain", "draw")).values
    assert means == pytest.approx(fit.predict({"year": year})["estimate"].to_numpy(), abs=0.07)


@pytest.mark.long
def test_find_hessian_gives_the_precision_of_the_mean():
    frame = random_frame(0)
    with pm.Model():
        b2.ThreeComponent(
            "y", mu=pm.Flat("mean"), se=frame.se, group=frame.study, sigma_eta=0.5, sigma_mu=0.4, observed=frame.y
        )
        hessian = pm.find_hessian({"mean": 1.0}, negate_output=False)
    assert -hessian.item() == pytest.approx(np.linalg.inv(dense_covariance(frame.se, frame.study, 0.5, 0.4, 0.5)).sum())


@pytest.mark.long
@pytest.mark.parametrize("sampler", ["numpyro", "jax", "pytensor"])
def test_jax_gives_our_posterior(assink, sampler):
    pytest.importorskip("numpyro", reason="this needs the extra named jax")
    options = {"rho": "estimate", "within": "free" if sampler == "numpyro" else "equal"}
    model, fit = b2.build_model(assink, "~ year", **options), b2.fit_bayes(assink, "~ year", random_seed=0, **options)
    if sampler == "numpyro":
        idata = pm.sample(chains=2, model=model, nuts_sampler=sampler, target_accept=0.9, random_seed=0)
    else:
        nutpie = quiet_import("nutpie")
        compiled = nutpie.compile_pymc_model(model, backend="jax", gradient_backend=sampler)
        idata = nutpie.sample(compiled, chains=2, seed=0, target_accept=0.9, progress_bar=False)
    theirs, ess = b2.compare({"jax": idata}, loo=False).summary().loc["jax"], az.ess(idata, method="mean")
    for name, row in fit.summary().iterrows():
        counts = fit.diagnostics.loc[name, "ess_bulk"], ess["beta" if name == "year" else name].item()
        assert (
            abs(row["estimate"] - theirs.loc[name, "estimate"]) < 4 * row["se"] * np.sum(np.reciprocal(counts)) ** 0.5
        )
