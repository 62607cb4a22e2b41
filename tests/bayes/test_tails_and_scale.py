import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_same_posterior, literature, random_frame, reference, sampler_density
from scipy import stats

import bayes2sre as b2
from bayes2sre.analysis.loo import refits_without
from bayes2sre.bayes.engines.importance.modes import log_posterior
from bayes2sre.bayes.engines.nuts.coordinates import Target, find_start
from bayes2sre.bayes.model import pointwise
from bayes2sre.bayes.model.options import ModelOptions

EVERYTHING = {"within": "free", "tails": "t", "scale": "~ log(se)", "rho": "estimate"}


def with_outlier(seed=0, n_groups=25):
    frame = random_frame(seed, n_groups)
    return frame.assign(y=frame.y + 12 * (frame.study == "s0"))


@pytest.fixture(scope="module")
def robust():
    return b2.fit_bayes(b2.read(with_outlier()), "~ x", **EVERYTHING, random_seed=0)


def test_an_outlying_study_is_marked_and_does_not_move_the_centre(robust):
    clean = b2.fit_bayes(b2.read(with_outlier().query("study != 's0'")), "~ x", engine="exact").summary()
    assert abs(robust.summary().loc["Intercept", "estimate"] - clean.loc["Intercept", "estimate"]) < clean["se"].iloc[0]
    effects = robust.study_effects()
    assert set(effects.index[effects["outlying"]]) == set(robust.to_dict()["outlying"])
    assert effects.loc["s0", "tail_weight"] < 0.1 * effects["tail_weight"].drop("s0").min()
    assert effects["tail_weight"].median() > 0.9
    assert effects.loc["s0", "deviation"] > 11
    assert list(robust.summary().index[-2:]) == ["nu", "scale[log(se)]"]
    text = " ".join(str(robust).split())
    assert all(
        words in text for words in ("the centre of the study effects", "not their mean", "treated as outlying: 's0'")
    )
    assert "treated as outlying" in b2.plots.forest(robust).get_legend_handles_labels()[1]


def test_idata_has_every_variable_of_the_model(robust):
    posterior = robust.idata.posterior
    assert {variable.name for variable in robust.model.free_RVs} <= set(posterior.data_vars)
    assert posterior["scale"].coords["scale_term"].to_numpy().tolist() == ["log(se)"]
    assert posterior["tail_weight"].dims == posterior["sigma_mu_group"].dims == ("chain", "draw", "group")
    assert "sigma_mu_group[s0]" in robust.diagnostics.index
    assert robust.variance_shares()["estimate"].sum() == pytest.approx(1)
    assert np.isfinite(robust.row_effects()["se"]).all()
    assert np.isfinite(robust.sample_prior(20).prior_predictive["y"]).all()


def test_it_saves_as_version_2_and_other_fits_as_version_1(robust, exact, tmp_path):
    for fit, version in ((robust, 2), (exact, 1)):
        fit.save(tmp_path / "fit.nc")
        loaded = b2.load(tmp_path / "fit.nc")
        assert (str(loaded), loaded.to_dict()) == (str(fit), fit.to_dict())
        pd.testing.assert_frame_equal(loaded.study_effects(), fit.study_effects())
        pd.testing.assert_frame_equal(loaded.predict({"x": 1, "se": 0.3}), fit.predict({"x": 1, "se": 0.3}))
        with xr.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
            assert tree.attrs["bayes2sre_format"] == version


@pytest.mark.parametrize("se", [None, 0.15, 0.9])
def test_the_prediction_interval_holds_simulated_new_studies(robust, se):
    rng, errors = np.random.default_rng(0), robust.data.standard_errors
    d = {name: np.tile(values.ravel(), 100) for name, values in robust._inference.parameter_draws().items()}
    count = len(d["nu"])
    w = np.log(rng.choice(errors, count) if se is None else se) - np.log(errors).mean()
    within = d["sigma_mu"] * np.exp(d["kappa"] * rng.normal(size=count) + d["scale[log(se)]"] * w)
    effects = d["Intercept"] + d["x"] + d["sigma_eta"] * rng.standard_t(d["nu"]) + rng.normal(0, within)
    limits = robust.predict({"x": 1} | ({} if se is None else {"se": se})).iloc[0, -2:]
    assert [np.mean(effects < limit) for limit in limits] == pytest.approx([0.025, 0.975], abs=0.002)


def test_quick_refits_agree_with_sampled_ones(robust):
    for group, rest in refits_without(robust, [0, 3]):
        expected = rest.contrast(robust._design.average, 0.95)
        assert b2.influence(robust).table.iloc[group, :4].tolist() == pytest.approx(expected, abs=0.25 * expected[1])
    sampled = robust._inference.held_out_density(group, rest)
    assert robust._inference.importance_held_out_density(group) == pytest.approx(sampled, abs=0.25)


def test_the_sampler_and_importance_sampling_see_one_posterior():
    model = ModelOptions(**EVERYTHING)
    problem = model.set_up(model.design(b2.read(with_outlier()), "~ x"))[0].marginal
    problem = problem.with_parts(mean=problem.description.mean.anonymous())
    target = Target(type(problem)(problem.sample, problem.description, 4.0, True), find_start(problem))
    assert len(target.soft) == 1

    def expected(position):
        def vector(at):
            return problem.unconstrain(target.draws_at(at))

        jacobian = np.array([vector(position + move) - vector(position - move) for move in 1e-6 * np.eye(8)]) / 2e-6
        return log_posterior(problem, vector(position)[None], depth=24.0)[0] + np.linalg.slogdet(jacobian)[1]

    first, second = np.random.default_rng(0).uniform(-0.7, 0.7, (2, 8))
    assert sampler_density(target, first)[0] - sampler_density(target, second)[0] == pytest.approx(
        expected(first) - expected(second), abs=1e-5
    )
    differences = [
        sampler_density(target, first + move)[0] - sampler_density(target, first - move)[0] for move in 1e-3 * np.eye(8)
    ]
    assert sampler_density(target, first)[1] == pytest.approx(np.array(differences) / 2e-3, abs=1e-3)


def test_the_order_of_the_rows_changes_nothing(robust):
    other = b2.fit_bayes(b2.read(with_outlier().sample(frac=1, random_state=1)), "~ x", **EVERYTHING, random_seed=0)
    pd.testing.assert_frame_equal(other.summary(), robust.summary(), rtol=1e-9)
    pd.testing.assert_frame_equal(other.study_effects().sort_index(), robust.study_effects().sort_index(), rtol=1e-7)


@pytest.mark.long
def test_scale_matches_metafors_location_scale_fit():
    rng, expected = np.random.RandomState(0), reference("location-scale")["estimate_and_se"]
    w, dummy, se = rng.normal(size=3000), rng.randint(2, size=3000), rng.uniform(0.05, 0.4, 3000)
    y = rng.normal(0.3 + 0.1 * w, np.hypot(se, 0.3 * np.exp(0.4 * w - 0.5 * dummy)))
    data = b2.read(pd.DataFrame({"y": y, "se": se, "w": w, "dummy": dummy}), group=False)
    summary = b2.fit_bayes(data, "~ w", scale="~ w + dummy", random_seed=0).summary()
    for name, (estimate, error) in expected.items():
        factor = 2 if name.startswith("scale") else 1  # metafor's are slopes of the log variance.
        assert factor * summary.loc[name, "estimate"] == pytest.approx(estimate, abs=0.15 * error)
        assert factor * summary.loc[name, "se"] == pytest.approx(error, rel=0.06)


@pytest.mark.long
def test_ungrouped_t_against_a_grid():
    y, se = np.array([0.1, 0.4, -0.2, 0.3, 0.25, 4.0, 0.0, 0.5]), np.linspace(0.1, 0.4, 8)
    priors = {"Intercept": "Normal(0, 1)", "sigma_total": "HalfNormal(0.5)", "nu": "Uniform(2.99, 3.01)"}
    fit = b2.fit_bayes(b2.read(pd.DataFrame({"y": y, "se": se})), tails="t", priors=priors, random_seed=0)
    mean, scale = np.meshgrid(np.linspace(-1.2, 1.8, 121), np.linspace(0.02, 2.2, 110))
    errors = np.linspace(-7, 7, 701)
    density = stats.norm.pdf(mean) * stats.norm.pdf(scale, 0, 0.5)
    for value, error in zip(y, se, strict=True):
        density *= stats.t.pdf(value - error * errors, 3, mean[..., None], scale[..., None]) @ stats.norm.pdf(errors)
    grids = {"Intercept": mean, "sigma_total": scale}
    means = {name: np.average(grid, weights=density) for name, grid in grids.items()}
    sds = {name: np.sqrt(np.average((grid - means[name]) ** 2, weights=density)) for name, grid in grids.items()}
    assert_same_posterior(fit, means, sds)


@pytest.mark.long
def test_selection_with_equal_weights_is_no_selection(robust):
    """Under selection each study's variables are sampled, so this sets the two ways of fitting against each other."""
    flat = b2.fit_bayes(robust.data, "~ x", **EVERYTHING, selection=b2.StepSelection(weights=[1, 1]), random_seed=0)
    for name, row in robust.summary().iterrows():
        error = row["se"] * np.sqrt(sum(1 / fit.diagnostics.loc[name, "ess_bulk"] for fit in (flat, robust)))
        assert flat.summary().loc[name, "estimate"] == pytest.approx(row["estimate"], abs=4 * error), name
    assert flat.to_dict()["outlying"][0] == "s0"
    few = pointwise.thin(robust._posterior.draws, 5)
    expected = pointwise.log_likelihood(robust._problem, few)
    assert pointwise.log_likelihood(flat._problem, few) == pytest.approx(expected, abs=1e-4)


@pytest.mark.long
def test_t_tails_under_censoring(assink, tmp_path):
    fit = b2.fit_bayes(assink, tails="t", selection=b2.StepSelection(mechanism="censor"), draws=300, random_seed=0)
    rows = b2.fit_bayes(assink.ungrouped(), tails="t", selection=b2.StepSelection(), draws=300, random_seed=0)
    clustered, independent = fit.summary().loc["Intercept"], rows.summary().loc["Intercept"]
    assert clustered["estimate"] == pytest.approx(independent["estimate"], abs=0.5 * independent["se"])
    assert clustered["se"] > 1.2 * independent["se"]
    fit.save(tmp_path / "fit.nc")
    assert str(b2.load(tmp_path / "fit.nc")) == str(fit)
    assert b2.check_model(fit).best is fit


def test_rows_that_the_scale_lacks_are_dropped_with_a_notice():
    frame = random_frame(0).assign(w=lambda f: f.x.where(f.index != 4) ** 2)
    with pytest.warns(b2.DataWarning, match="Dropped 1 row with no value in 'w'"):
        idata = b2.sample_prior(b2.read(frame), "~ x", scale="~ w + x", priors={"scale[w]": "HalfNormal(1)"}, draws=50)
    assert idata.prior_predictive.sizes["row"] == len(frame) - 1
    assert (idata.prior["scale"].sel(scale_term="w") > 0).all()
    assert (idata.prior["scale"].sel(scale_term="x") < 0).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tails": "heavy"}, "'normal', 't'"),
        ({"scale": 2}, "must be a formula"),
        ({"scale": "~ 0 + x"}, "keeps its intercept"),
        ({"scale": "~ absent"}, "absent"),
        ({"tails": "t", "engine": "exact"}, "cannot fit tails='t'"),
        ({"scale": "~ x", "engine": "exact"}, "cannot fit a model with scale"),
        ({"priors": {"nu": "Gamma(2, 1)"}}, "no parameter 'nu'"),
        ({"tails": "t", "formula": "~ nu"}, "Write I.nu."),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(b2.DataError, match=message):
        b2.fit_bayes(b2.read(random_frame(0).assign(nu=lambda f: f.x)), **options)


def test_a_study_of_duplicates_is_named_and_rho_is_kept_from_one():
    frame = random_frame(0, 25)
    frame = pd.concat([frame, *[frame.iloc[:1].assign(study="copied")] * 9])
    with pytest.warns(b2.InferenceWarning, match="no proper posterior, since in study 'copied'"):
        fit = b2.fit_bayes(b2.read(frame), "~ x", **EVERYTHING, draws=200, random_seed=0)
    assert fit.priors["rho"].startswith("Uniform(0, 0.999)")


@pytest.mark.study
@pytest.mark.parametrize("name", ["competition", "inflation", "risk", "water"])
def test_literatures_that_stalled_the_sampler_converge(name):
    fit = b2.fit_bayes(literature(name), within="free", tails="t", rho="estimate", random_seed=0)
    assert fit.diagnostics["r_hat"].max() < 1.01
    assert fit.diagnostics.loc["Intercept", "ess_bulk"] > 1000
    if name == "risk":
        assert 1 < fit.pooled()["estimate"] < 1.6
        assert "skew to the right" in fit.warnings[-1]
