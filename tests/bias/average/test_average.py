import json
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, assert_same_posterior, literature, random_frame
from scipy import stats
from scipy.special import logsumexp

import bayes2sre as b2
from bayes2sre.bayes.engines.importance.sampler import ImportanceSampler
from bayes2sre.bayes.model import pointwise
from bayes2sre.bayes.pymc.compat import quiet_import
from bayes2sre.bias.average import fitting
from bayes2sre.simulation.dependent_study import DependentCell

PRIORS = {"Intercept": "Normal(0, 1)", "sigma_total": "HalfNormal(0.5)"}


@pytest.fixture(scope="module")
def single():
    return b2.fit_bias_average(b2.datasets.load("hackshaw1998"), priors=PRIORS, null=0.3, random_seed=0)


@pytest.fixture(scope="module")
def grouped():
    sample = DependentCell("both", 30).generate(np.random.default_rng(0))
    frame = pd.DataFrame({"y": sample.y, "se": sample.se, "study": sample.groups.codes})
    frame["x"] = np.random.default_rng(1).normal(size=len(frame))
    return b2.fit_bias_average(b2.read(frame), "~ x", rho=0.5, random_seed=0)


def by_quadrature(y, se, member):
    """The log evidence and the posterior mean, on a dense grid."""

    def middles(low, high, count):
        return low + (high - low) * (np.arange(count) + 0.5) / count, np.log((high - low) / count)

    (mean, first), (sd, second) = middles(-1.5, 1, 100), middles(0, 0.7, 35)
    mean, prior = (np.zeros(1), 0.0) if "mean 0" in member else (mean, stats.norm.logpdf(mean)[:, None] + first)
    prior = prior + stats.halfnorm.logpdf(sd, 0, 0.5) + second
    centre, spread = mean[:, None, None], np.hypot(sd[:, None], se)
    if member.startswith("PE"):
        slopes, step = middles(0, 5, 125)
        column = se if member.startswith("PET") else se**2 / np.median(se)
        terms = [
            stats.norm.logpdf(y, centre + b * column, spread).sum(-1) + stats.halfcauchy.logpdf(b) + step
            for b in slopes
        ]
    else:
        terms = [plain := stats.norm.logpdf(y, centre, spread).sum(-1)]
    if member.startswith("search"):
        above, positive, below = (stats.norm.sf(cut * se, centre, spread) for cut in (1.959964, 0, -1.959964))
        omega, step = middles(0, 1, 24)
        if "two-sided" in member:
            grid = [((w, w, 1), step) for w in omega]
        elif "0.5" in member:  # A flat Dirichlet's tail sums have the density 2 on a triangle.
            grid = [((w, w * r, w * r), 2 * step + np.log(2 * w)) for w in omega for r in omega]
        else:
            grid = [((w, w, w), step) for w in omega]
        place, terms = np.sum(y / se < np.array([[1.959964], [0], [-1.959964]]), axis=0), []
        for weights, log_mass in grid:
            reported = (
                above + weights[0] * (positive - above) + weights[1] * (below - positive) + weights[2] * (1 - below)
            )
            terms.append(plain + np.log(np.array([1, *weights])[place] / reported).sum(-1) + log_mass)
    if member.startswith("p-hacking"):
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)
        share = (sd[:, None] / spread) ** 2
        true_z = ((centre + share * (y - centre)) / se)[..., None] + np.sqrt(share)[..., None] * nodes
        significant, marginal = (
            (y / se > cut) * (np.exp(-stats.norm.logcdf(true_z - cut)) @ weights) / weights.sum()
            for cut in (1.959964, 1.644854)
        )
        omega, step = middles(0, 1, 40)
        if "0.05" in member:
            grid = [(w, w * r, 2 * step + np.log(2 * w)) for w in omega for r in omega]
        else:
            grid = [(w, w, step) for w in omega]
        terms = [
            plain + np.log((1 - first) * significant + (first - last) * marginal + last).sum(-1) + log_mass
            for first, last, log_mass in grid
        ]
    joint = logsumexp(logsumexp(terms, axis=0) + prior, axis=1)
    return logsumexp(joint), np.exp(joint - logsumexp(joint)) @ mean


def test_evidences_and_means_against_dense_quadrature(single):
    models = single.models
    expected = np.array(
        [by_quadrature(single.data.estimates, single.data.standard_errors, name) for name in models.index]
    )
    assert models["log_evidence"].to_numpy() == pytest.approx(expected[:, 0], abs=0.05)
    assert (np.abs(models["estimate"] - expected[:, 1]) <= 0.1 * models["se"]).all()
    assert models["prior"].to_numpy() == pytest.approx(
        np.outer([0.7, 0.3], [1 / 2, *[1 / 18] * 3, *[1 / 12] * 4]).ravel()
    )
    probabilities = models["prior"] * np.exp(expected[:, 0])
    probabilities /= probabilities.sum()
    assert models["probability"].to_numpy() == pytest.approx(probabilities, abs=0.01)
    assert single.pooled()["estimate"] == pytest.approx(probabilities @ expected[:, 1], abs=0.005)
    assert single.null_probability == pytest.approx(probabilities.iloc[8:].sum(), abs=0.01)
    assert single.bias_probability == pytest.approx(1 - probabilities.filter(like="no bias").sum(), abs=0.01)
    assert float((single.idata.posterior["Intercept"] == 0).mean()) == pytest.approx(single.null_probability, abs=0.002)


def test_members_that_the_exact_engine_can_fit(grouped):
    exact = b2.fit_bayes(grouped.data, "~ x", engine="exact")
    row = grouped.models.loc["no bias"]
    assert row["log_evidence"] == pytest.approx(exact.log_marginal_likelihood, abs=0.05)
    assert row["estimate"] == pytest.approx(exact.pooled()["estimate"], abs=0.1 * row["se"])
    assert (grouped.models["pareto_k"] < 0.7).all()
    assert grouped.models["prior"].sum() == pytest.approx(1)
    assert len(grouped.models) == 12


def test_each_draw_has_its_own_members_likelihood(grouped):
    """The average keeps its members as special cases of one model, so the two must agree."""
    whole, rng = grouped._problem, np.random.default_rng(0)
    for member in grouped._inference.members:
        problem = member.problem(whole)
        draws = problem.constrain(rng.normal(0, 0.3, (2, sum(variable.size or 1 for variable in problem.variables))))
        expected = pointwise.log_likelihood(problem, draws)
        assert pointwise.log_likelihood(whole, member.embedded(whole, draws)) == pytest.approx(expected, abs=1e-3), (
            member.name
        )


def test_it_predicts_saves_and_opens_in_arviz(grouped, single, tmp_path):
    for fit in (grouped, single):
        fit.save(tmp_path / "fit.nc")
        for other in (b2.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
            assert (type(other), str(other), other.to_dict()) == (b2.BiasAverage, str(fit), fit.to_dict())
            pd.testing.assert_frame_equal(other.predict({"x": [0, 1]}), fit.predict({"x": [0, 1]}))
    summary, predicted = grouped.summary()["estimate"], grouped.predict({"x": [2.0]}).iloc[0]
    assert predicted["estimate"] == pytest.approx(summary["Intercept"] + 2 * summary["x"])
    assert predicted["prediction_lower"] < predicted["lower"]
    assert len(quiet_import("arviz").loo(grouped.idata, pointwise=True).pareto_k) == 30
    assert len(grouped.study_effects()) == 30
    assert {"omega[4]", "omega_headline[2]", "pet", "peese"} <= set(summary.index)
    assert all(words in " ".join(str(grouped).split()) for words in ("probability of some bias", "Bayes factor"))


def test_the_conclusion_follows_the_bayes_factor(grouped):
    two = b2.fit_bias_average(b2.read(CASES / "two-studies.csv"), random_seed=0)
    # No bias is still the most probable member, but it has lost probability.
    assert two.models["probability"].idxmax() == "no bias"
    odds = two.bias_probability / (1 - two.bias_probability)
    assert 1 < odds < 3
    assert f"The data say little either way: the Bayes factor is {odds:.1f} in favour of some bias." in two.conclusion
    assert "mechanism" not in two.conclusion

    assert "The data favour some bias" in grouped.conclusion
    assert "The best-supported mechanism is that authors redo" in grouped.conclusion

    se = np.tile([0.05, 0.1, 0.2, 0.4], 50)
    y = 0.2 + se * np.repeat(stats.norm.ppf((np.arange(50) + 0.5) / 50), 4)
    unbiased = b2.fit_bias_average(b2.read(pd.DataFrame({"y": y, "se": se})), draws=200, random_seed=0)
    odds = (1 - unbiased.bias_probability) / unbiased.bias_probability
    assert unbiased.conclusion.endswith(f"The data favour no bias, with a Bayes factor of {odds:.1f}.")


def test_the_plots_show_what_the_bias_does(grouped):
    ax = b2.plots.z_statistics(grouped)
    biased, unbiased = (line.get_ydata()[line.get_xdata() > 1.96].sum() for line in ax.lines[:2])
    observed = sum(bar.get_height() for bar in ax.patches if bar.get_x() > 1.96)
    assert biased == pytest.approx(observed, rel=0.2)
    assert unbiased < 0.75 * observed
    assert "headline, 95%" in b2.plots.weight_function(grouped).get_legend_handles_labels()[1]


def test_negating_and_rescaling_the_data_does_the_same_to_the_answer(single):
    frame = pd.DataFrame({"y": -1000 * single.data.estimates, "se": 1000 * single.data.standard_errors})
    priors = {"Intercept": "Normal(0, 1000)", "sigma_total": "HalfNormal(500)"}
    other = b2.fit_bias_average(b2.read(frame), direction="negative", priors=priors, null=0.3, random_seed=1)
    assert other.models["probability"].to_numpy() == pytest.approx(single.models["probability"], abs=0.015)
    assert other.pooled()["estimate"] == pytest.approx(-1000 * single.pooled()["estimate"], abs=6)


def test_the_order_of_the_rows_and_the_cores_change_nothing(grouped):
    other = b2.fit_bias_average(b2.read(grouped.data.frame.iloc[::-1]), "~ x", rho=0.5, cores=1, random_seed=0)
    pd.testing.assert_frame_equal(other.models, grouped.models, rtol=1e-6)


def test_own_steps_priors_and_directions(single):
    fit = b2.fit_bias_average(
        single.data,
        direction="two-sided",
        steps=[[0.05], [0.01, 0.1]],
        priors={"omega": "Beta(30, 1)", "pet": "Normal(0, 0.01)"},
        random_seed=0,
    )
    assert list(fit.models.index[1:3]) == ["search, two-sided step at 0.05", "search, two-sided steps at 0.01 and 0.1"]
    assert fit.models["estimate"].iloc[1:4].to_numpy() == pytest.approx(fit.models["estimate"].iloc[0], abs=0.01)
    assert fit.priors["pet"].startswith("Normal(0, 0.01)")
    assert b2.fit_bias_average(single.data, null=0.5, draws=50).priors["Intercept"].startswith("Normal(0, 0.688")


@pytest.mark.long
def test_bridge_sampling_takes_over_and_agrees(single, monkeypatch):
    monkeypatch.setattr(ImportanceSampler, "sample_until", lambda *_: None)
    fit = b2.fit_bias_average(single.data, steps=[0.025], priors=PRIORS, null=0.3, random_seed=0)
    assert set(fit.models["method"]) == {"bridge"}
    assert fit.models["log_evidence"].to_numpy() == pytest.approx(
        single.models.loc[fit.models.index, "log_evidence"], abs=0.08
    )


def test_a_member_that_fails_is_named(single, monkeypatch):
    def refuse(*_):
        raise b2.ConvergenceError("The sampler failed.")

    start = fitting.start_sampler
    monkeypatch.setattr(
        fitting, "start_sampler", lambda p, *rest: None if "pet" in p.description.mean.priors else start(p, *rest)
    )
    monkeypatch.setattr(fitting.Inference, "run", refuse)
    with pytest.warns(
        b2.ConvergenceWarning, match="'PET' could not be fitted, and is not in the average. The sampler failed"
    ):
        fit = b2.fit_bias_average(single.data, random_seed=0)
    assert fit.models.loc["PET", "method"] == "failed"
    assert fit.models["probability"].sum() == pytest.approx(1)
    assert "failed" in str(fit)
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["models"]["PET"]["probability"] is None


def test_it_warns_where_the_correction_relies_on_what_the_data_cannot_show(vsl):
    rng = np.random.default_rng(0)
    skewed = b2.read(pd.DataFrame({"y": rng.exponential(size=150), "se": rng.uniform(0.02, 0.05, 150)}))
    fit = b2.fit_bias_average(skewed, draws=200, random_seed=0)
    assert "Do not rely on this figure" in fit.conclusion
    text = " ".join(fit.warnings)
    assert all(
        words in text for words in ("Nearly all estimates have one sign", "Without those models", "flips the sign")
    )
    outliers = random_frame(0, 40, most=1).assign(y=lambda f: f.y + 15 * np.isin(f.index, [0, 1]) - 15 * (f.index == 2))
    with pytest.warns(b2.MisfitWarning, match="heavy tails.*relies on that model"):
        b2.fit_bias_average(b2.read(outliers), draws=200, random_seed=0)
    with pytest.warns(b2.InferenceWarning, match="The selection models give 6.*funnel models give 4.*report both"):
        b2.fit_bias_average(vsl, draws=400, random_seed=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"null": 1}, "probability below 1"),
        ({"direction": "up"}, "'positive'"),
        ({"steps": [0.5, 0.1]}, "rising p-values"),
        ({"steps": [[0.05], [0.05]]}, "twice"),
        ({"steps": [b2.StepSelection(direction="negative")]}, "'positive' or two-sided"),
        ({"formula": "~ se"}, "its own terms in the standard error"),
        ({"formula": "~ 0 + year", "null": 0.5}, "needs a formula with an intercept"),
        ({"priors": {"pet": "Wide(1)"}}, "unknown family"),
    ],
)
def test_bad_options(assink, options, message):
    with pytest.raises(b2.DataError, match=message):
        b2.fit_bias_average(assink, **options)


def test_analyses_refit_the_whole_average(single):
    assert b2.prior_sensitivity(single, factors=[2]).table.loc[1.0, "estimate"] == single.pooled()["estimate"]
    whole, rest = single._inference, single._inference.refit(without=0)
    assert whole.held_out_density(0, rest) == pytest.approx(float(b2.loo(single).elpd_i[0]), abs=0.08)
    with pytest.raises(b2.DataError, match="cannot check a model average.*fit_bayes"):
        b2.check_model(single)


@pytest.mark.long
def test_the_command_leads_with_the_average(cli, tmp_path):
    files = ("--plot", tmp_path / "z.png", "--output", tmp_path / "a.nc")
    result = cli("bias", "example:hackshaw1998", "--null", 0.5, "--seed", 0, "--json", *files).json
    assert result["conclusion"].startswith(result["average"]["conclusion"])
    assert b2.load(tmp_path / "a.nc").null_probability == result["average"]["null_probability"] > 0
    assert "PET-PEESE" in result["estimates"]
    assert (tmp_path / "z.png").stat().st_size > 1000


@pytest.mark.long
def test_two_stages_by_nuts_by_importance_sampling_and_by_maximum_likelihood(grouped, tmp_path):
    stages = [b2.StepSelection(), b2.StepSelection(mechanism="headline")]
    fit = b2.fit_bayes(grouped.data, "~ x", selection=stages, random_seed=0)
    member = grouped.models.loc["both, step at 0.025"]
    assert fit.pooled()["estimate"] == pytest.approx(member["estimate"], abs=0.2 * member["se"])
    assert list(fit.summary().index[-4:]) == ["omega[1]", "omega[2]", "omega_headline[1]", "omega_headline[2]"]
    fit.save(tmp_path / "fit.nc")
    assert b2.load(tmp_path / "fit.nc").selection == stages
    most = b2.fit_selection_ml(grouped.data, "~ x", selection=stages)
    assert most.statistics["log_likelihood"] >= fit.idata.log_likelihood["y"].sum("group").max() - 1e-3
    flat = [b2.StepSelection(weights=[1, 1]), b2.StepSelection(mechanism="headline", weights=[1, 1])]
    alone, beside = (
        b2.fit_selection_ml(grouped.data, "~ x", selection=given) for given in (stages[0], [stages[0], flat[1]])
    )
    assert beside.summary().iloc[:6].to_numpy() == pytest.approx(alone.summary().to_numpy(), abs=1e-3)
    exact = b2.fit_bayes(grouped.data, "~ x", engine="exact").summary()
    assert_same_posterior(
        b2.fit_bayes(grouped.data, "~ x", selection=flat, random_seed=0), exact["estimate"], exact["se"]
    )


@pytest.mark.long
def test_the_robust_model_as_the_base():
    data, options = literature("learning"), {"within": "free", "tails": "t", "rho": "estimate", "random_seed": 0}
    fit, plain = (
        b2.fit_bias_average(data, direction="negative", draws=400, **options),
        b2.fit_bayes(data, **options).pooled(),
    )
    assert fit.models.loc["no bias", "estimate"] == pytest.approx(plain["estimate"], abs=0.2 * plain["se"])
    assert set(fit.models["method"]) == {"importance"}
    assert "centre of the study effects" in " ".join(str(fit).split())


def test_equal_errors_leave_the_funnel_terms_out():
    data = b2.read(pd.DataFrame({"y": np.random.default_rng(0).normal(0.3, 0.25, 400), "se": 0.1}))
    with pytest.warns(b2.InferenceWarning, match="PET and PEESE are left out"):
        fit = b2.fit_bias_average(data, draws=200, random_seed=0)
    assert fit.models["prior"].tolist() == pytest.approx([1 / 2, *[1 / 9] * 3, 1 / 12, 1 / 12])
    assert fit.pooled()["lower"] > 0.2


def test_priors_reach_the_terms_that_they_name():
    data = b2.read(random_frame(0, 30, most=1).rename(columns={"x": "PET"}))
    priors = {"PET": "Normal(5, 0.01)", "pet": "HalfNormal(2)", "omega": "Dirichlet(5, 1)"}
    fit = b2.fit_bias_average(data, "~ PET", priors=priors, null=0.999999, draws=100, random_seed=0)
    assert (fit.priors["PET"], fit.priors["pet"]) == ("Normal(5, 0.01)", "HalfNormal(2), in its own model")
    assert [member.selection.priors["omega[2]"].stated for member in fit._inference.members[1:4]] == [True, False, True]
    plain = b2.publication_bias(data, "~ PET", priors={"PET": "Normal(5, 0.01)"}, sample=False)
    assert plain.fits["Uncorrected (Bayesian)"].priors["PET"] == "Normal(5, 0.01)"


def test_a_mean_of_exactly_zero_is_printed_as_that():
    frame = random_frame(0, 60, most=1)
    fit = b2.fit_bias_average(
        b2.read(frame.assign(y=frame.y - frame.y.mean())), "~ x", null=0.99, draws=100, random_seed=0
    )
    assert "interval 0 to 0)" in fit.conclusion


def test_duplicates_alone_within_studies_do_not_stall_it():
    frame = random_frame(0, 30, most=1)
    with pytest.warns(b2.InferenceWarning, match="no proper posterior"):
        fit = b2.fit_bias_average(b2.read(pd.concat([frame, frame[:3], frame[:3]])), draws=100, random_seed=0)
    assert set(fit.models["method"]) == {"importance"}


def test_an_influential_study_is_refitted_and_not_reweighted():
    rng = np.random.default_rng(0)
    se = np.append(0.02, rng.uniform(0.1, 0.4, 13))
    fit = b2.fit_bias_average(
        b2.read(pd.DataFrame({"y": np.append(0.0, rng.normal(0.1 + 1.5 * se[1:], 0.7 * se[1:])), "se": se})),
        random_seed=0,
    )
    expected = fit._inference.refit(without=0).contrast(fit._design.average, 0.95)
    assert b2.influence(fit).table.iloc[0, :4].tolist() == pytest.approx(expected, abs=0.1 * expected[1])
