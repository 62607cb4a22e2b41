"""Additional random effects in the Bayesian model."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, assert_same_posterior, dense_covariance, with_levels
from scipy.stats import multivariate_normal

import bayes2sre as b2

PRIORS = {"Intercept": "Normal(0, 2)", "sigma_eta": "HalfNormal(0.3)", "sigma[team]": "HalfNormal(0.4)"}
PRIORS |= {"sigma_mu": "HalfNormal(0.5)"}


@pytest.fixture(scope="module")
def fit():
    return b2.fit_bayes(with_levels(), random=["team"], priors=PRIORS, random_seed=0)


@pytest.mark.long
def test_the_posterior_against_dense_quadrature(fit):
    data = with_levels()
    z, rows = pd.get_dummies(data.frame["team"]).to_numpy(float), []
    axes = (np.arange(14) + 0.5) * 0.075, np.linspace(0.25, 0.62, 10), (np.arange(16) + 0.5) * 0.085
    for eta, mu, team in product(*axes):
        covariance = dense_covariance(data.standard_errors, data.groups, eta, mu, 0.5) + team**2 * z @ z.T + 4
        inverse = np.linalg.inv(covariance)
        solved = inverse @ data.estimates
        height = (
            np.linalg.slogdet(covariance)[1]
            + data.estimates @ solved
            + np.sum(np.divide([eta, mu, team], [0.3, 0.5, 0.4]) ** 2)
        )
        rows.append([-height / 2, 4 * solved.sum(), eta, mu, team, team**2 * z[:, 5] @ solved, 4 - 16 * inverse.sum()])
    heights, *values, conditional = np.transpose(rows)
    weights = np.exp(heights - np.logaddexp.reduce(heights))
    means = np.array(values) @ weights
    sds = np.sqrt(np.square(values) @ weights - means**2 + np.eye(5)[0] * (conditional @ weights))
    names = ["Intercept", "sigma_eta", "sigma_mu", "sigma[team]"]
    assert_same_posterior(fit, dict(zip(names, means, strict=False)), dict(zip(names, sds, strict=False)))
    assert fit.level_effects().loc["5", "deviation"] == pytest.approx(means[4], abs=0.015)
    assert fit.divergences == 0


@pytest.mark.long
def test_free_sds_and_t_tails_reduce_to_it_when_their_priors_switch_them_off(fit):
    priors = PRIORS | {"kappa": "HalfNormal(0.01)", "nu": "Gamma(400, 1)"}
    robust = b2.fit_bayes(with_levels(), random=["team"], within="free", tails="t", priors=priors, random_seed=0)
    # Both are sampled, so their difference has twice the variance.
    plain, ess = fit.summary(), np.minimum(fit.diagnostics["ess_bulk"], robust.diagnostics["ess_bulk"])
    gaps = (robust.summary()["estimate"] - plain["estimate"]) / (plain["se"] * np.sqrt(2 / ess))
    assert (gaps[plain.index].abs() < 4).all()


@pytest.mark.long
def test_predictions_shares_and_saving(fit, tmp_path):
    draws = fit.idata.posterior
    variances = (draws["sigma_eta"] ** 2 + draws["sigma_mu"] ** 2).values.ravel()
    mean, team = draws["Intercept"].values.ravel(), draws["sigma"].sel(level="team").values.ravel()
    noise = np.random.default_rng(0).normal(size=(100, len(mean)))
    known = mean + draws["level_effect"].sel(level_value="team: 5").values.ravel()
    for row, new in (
        (fit.pooled(), mean + noise * np.sqrt(variances + team**2)),
        (fit.level_effects().loc["5"], known + noise * np.sqrt(variances)),
    ):
        assert row[["prediction_lower", "prediction_upper"]].tolist() == pytest.approx(
            np.quantile(new, [0.025, 0.975]), abs=0.015
        )
    assert fit.variance_shares()["estimate"].sum() == pytest.approx(1)
    assert "between values of team" in fit.variance_shares().index
    fit.save(tmp_path / "fit.nc")
    loaded = b2.load(tmp_path / "fit.nc")
    assert loaded.to_dict() == fit.to_dict()
    pd.testing.assert_frame_equal(loaded.level_effects(), fit.level_effects())
    pd.testing.assert_frame_equal(loaded.study_effects(), fit.study_effects())
    assert "not a whole value of 'team'" in " ".join(b2.compare({"a": fit}, refit=False).notes)


def test_the_pymc_model_is_the_dense_one():
    data, rng = with_levels(), np.random.default_rng(0)
    model, z = b2.build_model(data, random=["team", "region"]), rng.normal(size=12)
    point = {
        "Intercept": 0.3,
        "sigma_eta_log__": -1.0,
        "sigma_mu_log__": -1.5,
        "sigma_log__": np.log([0.2, 0.6]),
        "level_z": z,
    }
    mean = 0.3 + 0.2 * z[data.frame["team"].astype(int)] + 0.6 * z[7 + data.frame["region"].astype(int)]
    covariance = dense_covariance(data.standard_errors, data.groups, np.exp(-1), np.exp(-1.5), 0.5)
    ours = model.compile_fn(model.observedlogp, inputs=model.value_vars, mode="FAST_COMPILE")(point)
    assert ours == pytest.approx(multivariate_normal(mean, covariance).logpdf(data.estimates))


def test_what_cannot_take_levels_says_so():
    with pytest.raises(b2.DataError, match="exact engine cannot"):
        b2.fit_bayes(with_levels(), random=["team"], engine="exact")
    with pytest.raises(b2.DataError, match="only the total heterogeneity"):
        b2.fit_bayes(with_levels(), random=["team"], selection=b2.StepSelection(mechanism="censor"))


@pytest.mark.long
def test_a_nested_level_is_one_with_unique_ids_and_survives_saving(tmp_path):
    data = b2.read(CASES / "nested.csv")
    nested, unique = (
        b2.fit_bayes(data, random=name, rho=0, priors={f"sigma[{name}]": "HalfNormal(0.4)"}, draws=200, random_seed=0)
        for name in ("study/sample", "sample_uid")
    )
    assert nested.summary().to_numpy() == pytest.approx(unique.summary().to_numpy())
    nested.save(tmp_path / "fit.nc")
    loaded = b2.load(tmp_path / "fit.nc")
    assert loaded.to_dict() == nested.to_dict()
    pd.testing.assert_frame_equal(loaded.level_effects("study/sample"), nested.level_effects())
