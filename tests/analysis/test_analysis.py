import numpy as np
import pytest
from helpers import dataset, dense_covariance, random_frame
from scipy import optimize, stats
from scipy.special import logsumexp

import bayes2sre as b2
from bayes2sre.bayes.engines.inference import Inference

PRIORS = {"Intercept": "Normal(0, 3)", "sigma_eta": "HalfNormal(1)", "sigma_mu": "HalfNormal(1)"}


@pytest.fixture(scope="module")
def frame():
    table = random_frame(0, 8)
    return table.assign(y=table.y + 4 * (table.study == "s0"))


def refit_without(frame, study, **options):
    rest = b2.read(frame[frame.study != study])
    return b2.fit_bayes(rest, priors=PRIORS, random_seed=0, **{"engine": "exact", "draws": 20_000} | options)


def brute_force(frame, study):
    """The held-out study's dense density, averaged over draws from a separate fit to the others."""
    posterior, rows = refit_without(frame, study).idata.posterior, frame[frame.study == study]
    mean, eta, mu = (np.ravel(posterior[name])[:, None, None] for name in PRIORS)
    cov = dense_covariance(rows.se, rows.study, 0, 0, 0.5) + eta**2 + mu**2 * np.eye(len(rows))
    residuals = rows.y.to_numpy()[:, None] - mean
    values = -0.5 * (np.linalg.slogdet(2 * np.pi * cov)[1] + (residuals.mT @ np.linalg.solve(cov, residuals)).ravel())
    return logsumexp(values) - np.log(len(values))


@pytest.mark.parametrize("engine", ["exact", "nuts"])
def test_loo_matches_brute_force_refits(frame, engine):
    result = b2.loo(b2.fit_bayes(b2.read(frame), priors=PRIORS, engine=engine, draws=4000, random_seed=0))
    assert "s0" in result.refitted
    assert not result.warning
    assert result.elpd_i.to_numpy() == pytest.approx(
        [brute_force(frame, study) for study in frame.study.unique()], abs=0.1
    )


@pytest.mark.long
def test_refits_by_nuts_agree_with_importance_sampling_where_it_is_reliable(frame):
    from bayes2sre.analysis.loo import refits_without

    fit = b2.fit_bayes(b2.read(frame), within="free", priors=PRIORS, random_seed=0)
    result = b2.loo(fit, refit=False)
    safest = int(result.pareto_k.argmin("group"))
    (refitted,) = refits_without(fit, [safest])
    assert fit._inference.held_out_density(*refitted) == pytest.approx(float(result.elpd_i[safest]), abs=0.1)


@pytest.mark.long
def test_refits_that_do_not_converge_say_so(frame, monkeypatch):
    monkeypatch.setattr(Inference, "importance_held_out_density", lambda *_: None)
    fit = b2.fit_bayes(b2.read(frame), within="free", priors=PRIORS, draws=40, tune=40, random_seed=0)
    with pytest.warns(b2.ConvergenceWarning, match="leave out these studies may not have converged: 's0'"):
        result = b2.influence(fit)
    assert "Warning: The refits that leave out" in str(result)
    priors = b2.prior_sensitivity(fit)
    assert "In a refit with other priors" in priors.to_dict()["warnings"][0]
    assert {type(notice) for notice in [*result._internals.notices, *priors._internals.notices]} == {
        b2.ConvergenceWarning
    }
    comparison = b2.compare({"free": fit, "equal": b2.fit_bayes(fit.data, engine="exact")})
    assert any(note.startswith("LOO for 'free': The refits that leave out") for note in comparison.notes)


def test_stacking_weights_and_prediction():
    table = random_frame(1, 25).assign(half=lambda f: f.x * (np.arange(len(f)) % 2), other=lambda f: f.x - f.half)
    shuffled = table.sample(frac=1, random_state=0).assign(study=lambda f: f.study.str[::-1])
    fits = {
        "a": b2.fit_bayes(b2.read(table), "~ half", engine="exact", random_seed=0),
        "b": b2.fit_bayes(b2.read(shuffled), "~ other", engine="exact", random_seed=0),
    }
    comparison = b2.compare({"moments": b2.fit_mom(b2.read(table)), **fits})
    a, b = (b2.loo(fit).elpd_i.to_series() for fit in fits.values())
    b = b.rename(lambda label: label[::-1])[a.index]
    weight = optimize.minimize_scalar(lambda w: -np.log(w * np.exp(a) + (1 - w) * np.exp(b)).sum(), bounds=(0, 1)).x
    assert 0.05 < weight < 0.95
    assert comparison.loo.loc["a", "weight"] == pytest.approx(weight, abs=0.005)
    assert comparison.loo["dse"].max() == pytest.approx(np.sqrt(25) * np.std(a - b))
    new = {"half": 1, "other": 0}
    means = [fit.predict(new)["estimate"].item() for fit in fits.values()]
    assert comparison.predict(new)["estimate"].item() == pytest.approx(comparison.loo["weight"][["a", "b"]] @ means)
    assert list(comparison.estimates.columns) == ["moments", "a", "b"]


def test_different_data_are_not_ranked(assink, exact):
    for other in (
        assink.subset("study != 3"),
        assink.ungrouped(),
        b2.read(assink.frame.assign(yi=assink.estimates * 2)),
    ):
        with pytest.warns(b2.InferenceWarning, match="different data"):
            comparison = b2.compare({"a": exact, "b": b2.fit_bayes(other, engine="exact")})
        assert comparison.loo is None
        with pytest.raises(b2.DataError, match="different data"):
            comparison.predict()


@pytest.mark.long
def test_selection_is_ranked_and_censor_is_declined(assink, exact):
    fits = {
        name: b2.fit_bayes(assink, selection=b2.StepSelection(mechanism=name), random_seed=0)
        for name in ("search", "censor")
    }
    comparison = b2.compare({"none": exact, "pet": b2.fit_bayes(assink, "~ se", engine="exact"), **fits})
    assert set(comparison.loo.index) == {"none", "pet", "search"}
    assert "'censor' is left out of LOO: its composite likelihood" in str(comparison)


def test_bayes_factors_need_stated_priors(frame):
    data, priors = b2.read(frame), PRIORS | {"x": "Normal(0, 1)"}
    null, slope = (
        b2.fit_bayes(data, priors=PRIORS, engine="exact"),
        b2.fit_bayes(data, "~ x", priors=priors, engine="exact"),
    )
    comparison = b2.compare({"null": null, "slope": slope, "default": b2.fit_bayes(data, engine="exact")}, loo=False)
    assert list(comparison.bayes_factors.index) == ["null", "slope"]
    weights, means, variances = slope._posterior.mean_effect(np.array([0, 1.0]))
    savage_dickey = weights @ stats.norm.pdf(0, means, np.sqrt(variances)) / stats.norm.pdf(0)
    assert np.divide(*comparison.bayes_factors["bayes_factor"]) == pytest.approx(savage_dickey, rel=1e-3)


def test_rho_sweep_is_the_separate_fits(assink):
    result = b2.rho_sensitivity(assink, "~ year")
    fits = {
        "moments": b2.fit_mom(assink, "~ year", rho=0.3),
        "bayes": b2.fit_bayes(assink, "~ year", rho=0.3, engine="exact"),
    }
    for method, fit in fits.items():
        found = result.dataset["estimate"].sel(estimator=method, rho=0.3, parameter=list(fit.summary().index))
        assert found.to_numpy() == pytest.approx(fit.summary()["estimate"].to_numpy())
    assert result.rho_posterior.equals(
        b2.fit_bayes(assink, "~ year", rho="estimate", engine="exact").summary().loc["rho"]
    )
    pooled = result.pooled()
    assert f"moves by {np.ptp(pooled['estimate']) / pooled['se'].median():.2f} standard errors" in result.conclusion
    assert result.conclusion in " ".join(str(result).split())
    assert result.evidence.max() == 0
    assert "no part" in b2.rho_sensitivity(dataset("hackshaw1998")).conclusion


def test_a_moderator_named_like_an_sd_is_not_listed_as_one(frame):
    result = b2.rho_sensitivity(b2.read(frame.rename(columns={"x": "sigma_x"})), "~ sigma_x", rho=[0, 0.5])
    assert "sigma_x" in set(result.table["parameter"])
    for estimator in ("moments", "bayes"):
        assert list(result.wide(estimator).filter(like="sigma")) == ["sigma_eta", "sigma_mu"]


def test_a_warning_in_the_rho_sweep_says_where_it_arose(monkeypatch):
    from bayes2sre.analysis import rho

    def fit_mom(*arguments, **options):
        if options["rho"] > 0:
            raise b2.ConvergenceError("No fixed point.")
        return b2.fit_mom(*arguments, **options)

    monkeypatch.setattr(rho, "fit_mom", fit_mom)
    result = b2.rho_sensitivity(b2.read(random_frame(0, 4)), rho=[0, 0.5, 0.8])
    assert any(text.startswith("With only 4 studies") for text in result.warnings)
    assert "With rho 0.5, 0.8: There is no moment estimate. No fixed point." in result.warnings


@pytest.mark.long
def test_rho_sweep_with_selection_compiles_once(assink):
    from bayes2sre.bayes.engines.nuts.compiled import _loaded

    options = {"selection": b2.StepSelection(), "draws": 300, "tune": 300, "random_seed": 0}
    b2.fit_bayes(assink, **options)
    before = len(_loaded)
    result = b2.rho_sensitivity(assink, rho=[0, 0.4, 0.8], **options)
    assert len(_loaded) <= before + 1  # for the fit that estimates rho
    assert result.dataset["estimate"].sel(estimator="bayes", parameter="omega[2]").notnull().all()
    assert result.pooled()["estimate"].is_monotonic_decreasing


def test_prior_sensitivity_and_influence(frame):
    fit = b2.fit_bayes(b2.read(frame), priors=PRIORS, engine="exact", random_seed=0)
    doubled = {"Intercept": "Normal(0, 6)", "sigma_eta": "HalfNormal(2)", "sigma_mu": "HalfNormal(2)"}
    expected = b2.fit_bayes(fit.data, priors=doubled, engine="exact").pooled()["se"]
    assert b2.prior_sensitivity(fit).table.loc[2.0, "se"] == pytest.approx(expected)
    tight = b2.fit_bayes(fit.data, priors={"Intercept": "Normal(-1, 0.2)"}, engine="exact", random_seed=0)
    assert b2.prior_sensitivity(tight).power_scaling.loc["Intercept", "diagnosis"] != "fine"
    result = b2.influence(fit)
    assert result.table.loc["s3", "estimate"] == pytest.approx(refit_without(frame, "s3").pooled()["estimate"])
    assert "most influential study is s0" in result.conclusion
    without = b2.fit_mom(b2.read(frame[frame.study != "s3"])).pooled()["estimate"]
    assert b2.influence(b2.fit_mom(fit.data)).table.loc["s3", "estimate"] == pytest.approx(without)
