"""The average over subsets of moderators."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import dense_covariance, random_frame, reference, shared_file, with_levels
from matplotlib.figure import Figure

import bayes2sre as b2

BMS = reference("applied-methods")["assink2016"]["bms"]
FIVE = "~ se + year + pubstatus + I(deltype == 'overt') + I(deltype == 'covert')"
NESTED = "~ arm + pubstatus * year"
QUICK = {"draws": 100, "tune": 50, "random_seed": 0}


def inclusion_probabilities(data, formula, **options):
    return b2.fit_moderator_average(data, formula, **{"random_seed": 0} | options).inclusion["probability"]


def test_independent_errors_are_bms(assink):
    table = b2.fit_moderator_average(assink, FIVE, errors="independent").inclusion
    for ours, theirs in (("probability", "pip_uniform"), ("estimate", "mean_uniform"), ("se", "sd_uniform")):
        assert table[ours].tolist() == pytest.approx(BMS[theirs], abs=1e-6)
    beta_binomial = inclusion_probabilities(assink, FIVE, errors="independent", model_prior="beta-binomial")
    assert beta_binomial.tolist() == pytest.approx(BMS["pip_beta_binomial"], abs=1e-7)


def test_enumeration_against_dense_matrices():
    frame = random_frame(3, 10, 4).assign(w=lambda f: f.x + np.sin(np.arange(len(f))), y=lambda f: f.y - 0.3 * f.x)
    priors = {"Intercept": "Normal(0, 3)", "x": "Normal(0, 0.7)", "w": "Normal(0, 0.4)"}
    priors |= {"sigma_eta": "HalfNormal(0.5)", "sigma_mu": "HalfNormal(0.5)"}
    grid, evidence = (np.arange(40) + 0.5) * 0.06, np.zeros((2, 2))
    for x, w, eta, mu in product((0, 1), (0, 1), grid, grid):
        covariance = dense_covariance(frame.se, frame.study, eta, mu, 0.5) + 9
        covariance += x * 0.49 * np.outer(frame.x, frame.x) + w * 0.16 * np.outer(frame.w, frame.w)
        distance = frame.y @ np.linalg.solve(covariance, frame.y) + 4 * (eta**2 + mu**2)
        evidence[x, w] += np.exp(-(np.linalg.slogdet(covariance)[1] + distance) / 2)
    evidence[1, 1] *= 1 - frame.x.corr(frame.w) ** 2
    expected = np.array([evidence[1].sum(), evidence[:, 1].sum()]) / evidence.sum()
    assert inclusion_probabilities(b2.read(frame), "~ x + w", priors=priors).tolist() == pytest.approx(
        expected, abs=1e-3
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"errors": "independent", "dilution": True},
        {"rho": "estimate", "model_prior": "beta-binomial", "always": "~ se"},
    ],
    ids=str,
)
def test_the_sampler_agrees_with_enumeration(options):
    exact, sampled = (
        b2.fit_moderator_average(with_levels(), NESTED, engine=engine, random_seed=0, **options)
        for engine in ("exact", "sample")
    )
    assert sampled.inclusion["probability"].tolist() == pytest.approx(exact.inclusion["probability"].tolist(), abs=0.02)
    gaps = (sampled.summary() - exact.summary())[["estimate", "se"]].div(exact.summary()["se"], axis=0)
    assert gaps.abs().max(axis=None) < 0.15
    models = [fit.models.set_index("terms")["probability"] for fit in (exact, sampled)]
    assert models[0].sub(models[1], fill_value=0).abs().max() < 0.02
    assert (exact.engine, sampled.engine) == ("enumeration", "gibbs")
    assert len(models[0]) == 10
    assert all("pubstatus + year" in terms for each in models for terms in each.index if ":" in terms)
    assert not [text for text in sampled.warnings if "chains" in text]


@pytest.mark.long
def test_free_with_t_against_the_evidences_of_both_models():
    """By Savage and Dickey, a Bayes factor is the prior density of the slope at 0 over its posterior density."""
    frame = random_frame(5, 25).assign(y=lambda f: f.y - 0.4 * f.x + 4 * (f.study == "s3"))
    data, options = (
        b2.read(frame),
        {"within": "free", "tails": "t", "priors": {"x": "Normal(0, 0.2)"}, "random_seed": 0},
    )
    slopes = b2.fit_bayes(data, "~ x", draws=10_000, **options).idata.posterior["beta"].values
    factor = 1 / (0.2 * np.sqrt(2 * np.pi)) / (np.mean(np.abs(slopes) < 0.015) / 0.03)
    assert inclusion_probabilities(data, "~ x", **options).item() == pytest.approx(factor / (1 + factor), abs=0.02)


def test_noise_is_refused_and_an_effect_is_found():
    frame, rng = random_frame(0, 60, 20, sigma_eta=1.0), np.random.default_rng(0)
    dummies = {f"d{k}": (rng.random(60) < 0.5)[pd.factorize(frame.study)[0]] for k in range(16)}
    data, formula = b2.read(frame.assign(**dummies, y=frame.y + 2 * dummies["d0"])), f"~ {' + '.join(dummies)}"
    ours, theirs = (
        inclusion_probabilities(data, formula, **QUICK),
        inclusion_probabilities(data, formula, errors="independent", **QUICK),
    )
    assert ours["d0"] > 0.99
    assert (ours[1:] > 0.5).sum() <= 1 < 3 <= (theirs[1:] > 0.5).sum()


@pytest.fixture(scope="module")
def untidy():
    frame = with_levels().frame
    frame = frame.join(pd.get_dummies(frame.arm, dtype=float)).assign(flat=1, word="same", twice=2 * frame.year)
    frame = frame.assign(
        rare=frame.row < 3, sparse=frame.year.where(frame.row < 20), gap=frame.team.where(frame.row > 4)
    )
    formula = "~ a + b + c + year + flat + word + twice + rare + sparse + gap + C(region)"
    return b2.fit_moderator_average(b2.read(frame), formula, always="~ se", random_seed=0)


def test_an_untidy_list_gets_notices(untidy):
    assert list(untidy.inclusion.index) == ["se", "b", "c", "year", "gap", "C(region)"]
    assert untidy.data.n_estimates == 96
    text = " ".join(untidy.warnings)
    notices = ["'a', 'b', 'c' add up to 1", "'flat' has one value", "'word' has one", "'year', 'twice' are perfectly"]
    assert all(words in text for words in [*notices, "'sparse' has no value in 81", "Dropped 4 rows"])
    with pytest.warns(b2.InferenceWarning, match=r"nearly constant.*\(2 rows"):
        b2.fit_moderator_average(with_levels(), "~ I(row < 3)")


def test_a_scenario_keeps_a_set_of_dummies_whole(untidy):
    for given, meant in (({"a": 1}, {"b": 0, "c": 0}), ({"b": 1}, {"b": 1, "c": 0}), ({"a": 0}, {"b": 0.5, "c": 0.5})):
        expected = untidy.predict(untidy.data.frame.assign(**meant))["estimate"].mean()
        assert untidy.scenario(given)["estimate"] == pytest.approx(expected)
    with pytest.raises(b2.DataError, match="add up to 1"):
        untidy.scenario({"a": 1, "b": 1})


def test_it_is_a_bayesian_fit(untidy, assink, tmp_path):
    others = [
        b2.fit_moderator_average(assink, FIVE, errors=errors, engine="sample", **QUICK)
        for errors in ("independent", "three-component")
    ]
    for fit in (untidy, *others):
        fit.save(tmp_path / "fit.nc")
        for again in (b2.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
            assert (str(again), again.to_dict()) == (str(fit), fit.to_dict())
        assert np.isfinite(b2.loo(fit, refit=False).elpd)
        b2.plots.inclusion(fit, ax=Figure().subplots()).figure.draw_without_rendering()
        slopes = fit.idata.posterior["beta"].sel(term="year").values
        assert np.mean(slopes != 0) == pytest.approx(fit.test("year")["probability"], abs=0.08)
    assert len(untidy.study_effects()) == untidy.data.n_groups
    with pytest.raises(b2.DataError, match="does not separate true effects from sampling error"):
        others[0].study_effects()


@pytest.mark.parametrize(("asked", "reported"), [("exact", "enumeration"), ("sample", "gibbs")])
def test_the_reported_engine_can_be_passed_in_again(assink, cli, asked, reported):
    first = b2.fit_moderator_average(assink, FIVE, errors="independent", engine=asked, **QUICK)
    assert first.engine == reported
    again = b2.fit_moderator_average(assink, FIVE, errors="independent", engine=first.engine, **QUICK)
    assert again.to_dict() == first.to_dict()
    options = ["--formula", FIVE, "--errors", "independent", "--draws", 100, "--tune", 50, "--seed", 0]
    assert cli("moderators", "example:assink2016", *options, "--engine", reported, "--json").json == first.to_dict()


def test_the_conclusion_names_the_probable_moderators(assink):
    fit = b2.fit_moderator_average(assink, FIVE, errors="independent")
    named = [name for name in fit.inclusion.index if f" {name} (" in fit.conclusion]
    assert named == list(fit.inclusion.index[np.array(BMS["pip_uniform"]) > 0.5])
    noise = b2.fit_moderator_average(with_levels(), "~ arm", errors="independent")
    assert "none has a posterior inclusion probability above 50%; the highest is that of arm" in noise.conclusion


def test_short_chains_warn(assink):
    with pytest.warns(b2.ConvergenceWarning, match="Raise draws"):
        b2.fit_moderator_average(assink, FIVE, engine="sample", draws=8, tune=1, random_seed=0)


def test_units_and_order_do_not_matter(assink):
    frame = assink.frame[::-1].assign(yi=lambda f: 1e4 * f.yi + 7, vi=lambda f: 1e8 * f.vi, year=lambda f: f.year / 50)
    for engine in ("exact", "sample"):
        before, after = (
            inclusion_probabilities(data, "~ year + pubstatus", engine=engine, **QUICK)
            for data in (assink, b2.read(frame))
        )
        assert after.tolist() == pytest.approx(before.tolist(), abs=1e-3 if engine == "exact" else 0.05)


@pytest.mark.parametrize(
    ("file", "roles", "columns"),
    [
        ("beauty.xlsx", ("premium", "se_premium", "study_id"), slice(10, 53)),
        ("competition.xlsx", ("PCC", "SE PCC", "IDStudy"), slice(4, None)),
    ],
)
def test_published_workbooks_as_they_are(file, roles, columns):
    data = b2.read(shared_file(file), *roles)
    formula = "~ " + " + ".join(f"`{name}`" for name in data.frame.columns[columns])
    table = b2.fit_moderator_average(data, formula, always="~ se", draws=200, tune=100, random_seed=0).inclusion
    assert len(table) == 36
    assert table["error"].max() < 0.03


def test_the_command(cli, tmp_path):
    files = ["--plot", tmp_path / "p.png", "--output", tmp_path / "f.nc", "--export", tmp_path / "t.csv"]
    result = cli(
        "moderators", "example:assink2016", "--formula", FIVE, "--errors", "independent", "--json", *files
    ).json
    assert result["inclusion"]["year"]["probability"] == pytest.approx(BMS["pip_uniform"][1])
    assert pd.read_csv(tmp_path / "t.csv", index_col=0).loc["year", "probability"] == pytest.approx(
        BMS["pip_uniform"][1]
    )
    assert (tmp_path / "p.png").stat().st_size > 1000
    assert "year=max" in cli("load", tmp_path / "f.nc", "--scenario", "year=max").out
    assert "no moderator to choose" in cli("moderators", "example:assink2016", status=2).err
