"""The Bayesian model with a known covariance, and with random slopes."""

import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_same_posterior, dense_effects, sampler_density, with_covariance
from scipy import stats

import bayes2sre as b2
from bayes2sre.bayes.engines.importance.modes import log_posterior
from bayes2sre.bayes.engines.inference import Inference
from bayes2sre.bayes.engines.nuts.engine import NUTS
from bayes2sre.bayes.engines.posterior import SampledPosterior
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.model import pointwise
from bayes2sre.bayes.model.options import ModelOptions
from bayes2sre.bayes.model.parts.part import take
from bayes2sre.bayes.pymc.compat import quiet_import

pytestmark = pytest.mark.filterwarnings("ignore::bayes2sre.Bayes2SREWarning")
FRAME, V = with_covariance(0)
KNOWN, PLAIN = b2.read(FRAME, "y", "se", "study", covariance=V), b2.read(FRAME, "y", "se", "study")
X = np.column_stack([np.ones(len(FRAME)), FRAME["x"]])
SLOPE = ["1 + x | study"]


def set_up(data, **options):
    design = (model := ModelOptions(**options)).design(data, "~ x")
    return model.set_up(design)[0], design


def dense_log_likelihood(mean, sigma):
    blocks = (np.flatnonzero(FRAME["study"] == study) for study in FRAME["study"].unique())
    return [stats.multivariate_normal(mean[at], sigma[np.ix_(at, at)]).logpdf(FRAME["y"][at]) for at in blocks]


def at_one_point(count=4000):
    """A fit with a random slope whose draws are all one point, and that point's coefficients and covariances."""
    problem, design = set_up(KNOWN, random=SLOPE)
    point = {"coefficients": [1.0, 0.4], "sigma_eta": [0.5, 0.3], "corr_partial": [0.8], "sigma_mu": 0.4}
    draws = {name: np.broadcast_to(value, (2, count // 2, *np.shape(value))) for name, value in point.items()}
    settings = Settings(chains=2, draws=count // 2, random_seed=0)
    fit = b2.BayesFit(design, Inference(problem, settings, SampledPosterior(NUTS, draws)))
    between = np.array([[0.25, 0.6 * 0.15], [0.6 * 0.15, 0.09]])
    return fit, problem.description.mean.to_reported @ [1.0, 0.4], between


def test_the_exact_engine_against_dense_quadrature():
    priors = {
        "Intercept": "Normal(0, 3)",
        "x": "Normal(0, 3)",
        "sigma_eta": "HalfNormal(1)",
        "sigma_mu": "HalfNormal(1)",
    }
    fit, grid = b2.fit_bayes(KNOWN, "~ x", priors=priors, engine="exact"), np.arange(0.025, 3, 0.05)
    densities = np.zeros((len(grid), len(grid)))
    for (row, column), _ in np.ndenumerate(densities):
        sigma = dense_effects(FRAME["study"], X[:, :1], grid[[[row]]] ** 2, grid[column]) + V + 9 * X @ X.T
        exponent = np.linalg.slogdet(2 * np.pi * sigma)[1] + FRAME["y"] @ np.linalg.solve(sigma, FRAME["y"])
        densities[row, column] = np.exp(-exponent / 2)
    masses = densities * np.outer(*[0.05 * stats.halfnorm.pdf(grid)] * 2)
    assert fit.log_marginal_likelihood == pytest.approx(np.log(masses.sum()), abs=1e-3)
    expected = [masses.sum(axis) @ grid / masses.sum() for axis in (1, 0)]
    np.testing.assert_allclose(fit.summary()["estimate"][2:], expected, atol=1e-3)


@pytest.mark.parametrize("errors", ["unequal", "equal"])
def test_own_sds_and_t_tails_are_integrated_out_as_under_one_rho(errors):
    frame = FRAME if errors == "unequal" else FRAME.assign(se=0.5)
    matrix = b2.sampling_covariance(frame, se="se", group="study", rho=0.6)
    ours = set_up(b2.read(frame, "y", "se", "study", covariance=matrix), within="free", tails="t")[0].marginal
    theirs = set_up(b2.read(frame, "y", "se", "study"), within="free", tails="t", rho=0.6)[0].marginal
    draws = ours.draw_prior(np.random.default_rng(0), (10,))
    draws["coefficients"] = np.tile([1.0, 0.5], (10, 1))
    np.testing.assert_allclose(*(pointwise.log_likelihood(each, draws) for each in (ours, theirs)), atol=1e-3)


def test_effects_and_predictions_against_dense_matrices():
    fit, beta, between = at_one_point()
    effects = dense_effects(FRAME["study"], X, between, 0.4)
    inverse, residuals = np.linalg.inv(effects + V), FRAME["y"].to_numpy() - X @ beta
    tree, studies, rows = fit.to_arviz(), fit.study_effects(), fit.row_effects()
    np.testing.assert_allclose(tree.log_likelihood["y"][0, 0], dense_log_likelihood(X @ beta, effects + V))
    np.testing.assert_allclose(rows["estimate"], X @ beta + effects @ inverse @ residuals, atol=0.04)
    np.testing.assert_allclose(rows["se"] ** 2, np.diag(effects - effects @ inverse @ effects), rtol=0.1)
    for study, at in FRAME.groupby("study").indices.items():
        loads, centre = between @ X[at].T, X[at].mean(axis=0)
        mean, cov = loads @ (inverse @ residuals)[at], between - loads @ inverse[np.ix_(at, at)] @ loads.T
        np.testing.assert_allclose(studies.loc[study].filter(like="deviation["), mean)
        np.testing.assert_allclose(studies.loc[study][:2], [centre @ (beta + mean), (centre @ cov @ centre) ** 0.5])
        draws = tree.posterior["eta_by_term"].sel(study=study).to_numpy().reshape(-1, 2)
        np.testing.assert_allclose([draws.mean(axis=0), *np.cov(draws.T)], [mean, *cov], atol=0.03)
    replicates = tree.posterior_predictive["y"].sortby("row").to_numpy().reshape(-1, len(FRAME))
    np.testing.assert_allclose(np.cov(replicates.T), effects + V, atol=0.15)
    row, found = np.array([1, 3.0]), fit.predict({"x": 3.0}).iloc[0]
    assert found["prediction_upper"] == pytest.approx(row @ beta + 1.959964 * (row @ between @ row + 0.16) ** 0.5)


@pytest.mark.parametrize("concentration", [None, 0.7])
def test_the_correlations_have_the_lkj_prior(concentration):
    priors = {"corr": f"LKJ({concentration})"} if concentration else None
    problem = set_up(PLAIN, random="x + outcome | study", priors=priors)[0]
    reported = problem.description.reported(problem.draw_prior(np.random.default_rng(0), (4000,)))
    marginal = stats.beta(*[(concentration or 2) - 1 + 4 / 2] * 2, loc=-1, scale=2)
    correlations = [draws for name, draws in reported.items() if name.startswith("corr")]
    assert len(correlations) == 6 and min(stats.kstest(draws, marginal.cdf).pvalue for draws in correlations) > 1e-3
    slope = problem.description.between.priors["sigma_eta[x]"].values[0]
    assert slope == pytest.approx(FRAME["y"].std() / FRAME["x"].std())


def test_the_kernel_of_random_slopes_and_its_gradient():
    from bayes2sre.core.kernels.slopes import slopes_likelihood

    rng, sample = np.random.default_rng(0), set_up(PLAIN, random="x + outcome | study")[0].sample
    point = [sample.y, rng.normal(size=16), rng.uniform(0.1, 1, len(FRAME)), np.array([0.3])]
    fixed = sample.z, sample.se, sample.groups.bounds
    value, *gradients = slopes_likelihood(*point, *fixed)
    covariance = sample.covariance_with_slopes(point[1].reshape(4, 4), point[2] ** 2, 0.3)
    assert value[0] == pytest.approx(covariance.log_density(sample.y).sum())
    for position, gradient in enumerate(gradients):
        step = 1e-6 * rng.normal(size=len(gradient))
        moved = ([*point[:position], point[position] + by, *point[position + 1 :]] for by in (step, -step))
        up, down = (slopes_likelihood(*each, *fixed)[0][0] for each in moved)
        assert (up - down) / 2 == pytest.approx(gradient @ step, rel=1e-4)


def test_both_are_saved_whole(tmp_path):
    for fit in (at_one_point(40)[0], b2.fit_bayes(KNOWN, "~ x", engine="exact", draws=20, random_seed=0)):
        fit.save(tmp_path / "fit.nc")
        loaded = b2.load(tmp_path / "fit.nc")
        assert loaded.priors == fit.priors and loaded.study_effects().equals(fit.study_effects())
        assert loaded.predict({"x": 2}).equals(fit.predict({"x": 2}))
        np.testing.assert_allclose(b2.fit_reml(loaded.data).summary(), b2.fit_reml(KNOWN).summary())


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (KNOWN, {"rho": "estimate"}),
        (KNOWN, {"scale": "~ x"}),
        (KNOWN, {"selection": b2.StepSelection(mechanism="censor")}),
        *((PLAIN, {"random": SLOPE, **each}) for each in ({"within": "free"}, {"tails": "t"}, {"scale": "~ x"})),
        *((PLAIN, {"random": SLOPE, "engine": engine}) for engine in ("exact", "importance")),
        (PLAIN, {"random": SLOPE, "selection": b2.StepSelection()}),
    ],
)
def test_what_does_not_go_with_them_says_so(data, options):
    with pytest.raises(b2.DataError, match=r"does not apply with a known covariance, since|slopes"):
        b2.fit_bayes(data, "~ x", **options)


def test_the_corrections_and_the_sweep_say_why_they_do_not_apply():
    for method in (b2.correct_bias, b2.fit_bias_average, b2.fit_selection_ml, b2.rho_sensitivity):
        with pytest.raises(b2.DataError, match="does not apply with a known covariance, since"):
            method(KNOWN)
    assert b2.publication_bias(KNOWN, sample=False).estimates["estimate"].count() > 5


def test_an_uncentred_slope_is_warned_of():
    data = b2.read(FRAME.assign(x=FRAME["x"] + 2000), "y", "se", "study")
    with pytest.warns(b2.InferenceWarning, match=r"as in center\(x\)"):
        b2.sample_prior(data, "~ x", random=SLOPE, draws=5)


def test_the_average_over_moderators_agrees_with_that_under_one_rho():
    known = b2.read(
        FRAME, "y", "se", "study", covariance=b2.sampling_covariance(FRAME, se="se", group="study", rho=0.9)
    )
    options = {"formula": "~ x + outcome", "draws": 200, "tune": 50, "random_seed": 0}
    ours, theirs = b2.fit_moderator_average(known, **options), b2.fit_moderator_average(PLAIN, rho=0.9, **options)
    np.testing.assert_allclose(ours.inclusion["probability"], theirs.inclusion["probability"], atol=0.02)
    np.testing.assert_allclose(ours.pooled()[:2], theirs.pooled()[:2], atol=0.03)


@pytest.mark.long
def test_nuts_agrees_with_the_exact_engine():
    exact = b2.fit_bayes(KNOWN, "~ x", engine="exact").summary()
    assert_same_posterior(b2.fit_bayes(KNOWN, "~ x", random_seed=0), exact["estimate"], exact["se"])


@pytest.mark.long
@pytest.mark.parametrize("options", [{"random": SLOPE}, {"random": "outcome", "within": "free"}])
def test_the_sampler_has_the_same_density_as_numpy(options):
    from bayes2sre.bayes.engines.nuts.coordinates import Target, find_start

    problem = set_up(KNOWN, **options)[0].marginal
    problem = replace(problem, effort=2.0).with_parts(mean=problem.description.mean.anonymous())
    target, rng = Target(problem, find_start(problem)), np.random.default_rng(0)
    # Only the coefficients move, since the sampler's other coordinates have Jacobians of their own.
    positions = np.tile(rng.normal(0, 0.3, len(target.centre)), (3, 1))
    positions[:, : len(target.root)] += rng.normal(0, 0.1, (3, 2)) @ np.linalg.inv(target.root)[:, :2].T
    values = [sampler_density(target, position)[0] for position in positions]
    draws = target.draws_at(positions)
    expected = log_posterior(problem, np.array([problem.unconstrain(take(draws, at)) for at in range(3)]))
    np.testing.assert_allclose(np.diff(values), np.diff(expected), atol=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("random", [None, SLOPE])
def test_the_model_for_users_against_dense_matrices(random):
    pm, model = quiet_import("pymc"), b2.build_model(KNOWN, "~ x", random=random, priors={"Intercept": "Normal(0, 3)"})
    sds, z = (np.array([0.5, 0.3]), X) if random else (np.array(0.5), X[:, :1])
    fixed = {"Intercept": 1.0, "beta": [0.4], "sigma_eta": sds, "sigma_mu": 0.4}
    model = pm.do(model, fixed | ({"corr_partial": [0.8]} if random else {}))
    between = np.outer(sds, sds) * np.array([[1, 0.6], [0.6, 1]])[: z.shape[1], : z.shape[1]]
    sigma = dense_effects(FRAME["study"], z, between, 0.4) + V
    found = model.logp(sum=False)[0].eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(found, dense_log_likelihood(X @ [1, 0.4], sigma), rtol=1e-6)
    draws, rows = pm.draw(model["y"], 3000, random_seed=0), list(model.coords["row"])
    np.testing.assert_allclose(np.cov(draws.T), sigma[np.ix_(rows, rows)], atol=0.17)


@pytest.mark.long
def test_the_report_and_the_ranking_on_two_outcomes(tmp_path):
    data, options = b2.datasets.load("berkey1998"), {"random": ["0 + outcome | trial"], "random_seed": 0}
    page = b2.write_report(data, "~ 0 + outcome", output=tmp_path / "report.html", **options).read_text("utf-8")
    assert "could not be made" not in page and not re.search(r"write_report\(.*rho=", page)
    assert "not corrected for publication bias, since" in page and "there is no rho to vary" in page
    fit = b2.fit_bayes(data, "~ 0 + outcome", **options)
    assert "sigma_mu" not in fit.summary().index
    assert "No other model is tried, since random slopes" in b2.check_model(fit).conclusion
    ranking = b2.compare({"outcomes": fit, "one effect": b2.fit_bayes(data, "~ 0 + outcome", engine="exact")}).loo
    assert np.isfinite(ranking["elpd"]).sum() == 2
