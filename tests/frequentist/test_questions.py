"""Joint tests, means, contrasts, scenarios and additional random effects, against metafor and clubSandwich."""

import numpy as np
import pandas as pd
import pytest
from helpers import dense_covariance, random_frame, reference, with_levels

import bayes2sre as b2
from bayes2sre.core import crossed

R = reference("moderators")
FORMULA = "~ arm + year + pubstatus"
SETS = {"arm": "arm", "year + pubstatus": ["year", "pubstatus"], "all": None}


def assert_like(ours, theirs, tolerance=1e-4):
    for name, values in theirs.items():
        assert np.asarray(ours[name]) == pytest.approx(values, rel=tolerance, abs=1e-5), name


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize(("vcov", "kind"), [("model", "wald"), ("CR2", "htz")])
def test_joint_tests(name, vcov, kind):
    result = b2.fit_reml(with_levels(), FORMULA, vcov=vcov).test(SETS[name])
    assert_like(result, R[kind][name])
    assert result["df"] == (4 if name == "all" else 2)


def test_means_contrasts_and_scenarios():
    fit = b2.fit_reml(with_levels(), FORMULA)
    assert_like(fit.marginal_means("arm"), R["means"])
    assert_like(contrasts := fit.contrasts("arm"), R["contrasts"], 1e-3)
    assert list(contrasts.index) == ["b - a", "c - a", "c - b"]
    assert_like(b2.fit_reml(with_levels(), FORMULA, vcov="CR2").contrasts("arm"), R["robust_contrasts"])
    assert_like(fit.scenario({"year": "max", "pubstatus": 1}), R["scenario"])
    assert fit.scenario({})[:6].tolist() == pytest.approx(fit.pooled().tolist())
    table = fit.scenario({"best": {"year": "max", "pubstatus": 1}, "a": {"arm": "a"}})
    assert table["estimate"].tolist() == pytest.approx([R["scenario"]["estimate"], R["means"]["estimate"][0]], abs=1e-5)
    frame = pd.DataFrame({"arm": [None, "a"], "year": ["max", None], "pubstatus": [1, np.nan]})
    assert fit.scenario(frame).to_numpy() == pytest.approx(table.to_numpy())


@pytest.mark.parametrize(
    "formula", ["~ C(arm, Sum) + center(year)", "~ 0 + arm + year", "~ year + C(arm, Treatment('c'))"]
)
def test_answers_do_not_depend_on_the_coding(formula):
    first, second = (b2.fit_reml(with_levels(), text, vcov="CR2") for text in ("~ arm + year", formula))
    assert second.test("arm").tolist() == pytest.approx(first.test("arm").tolist(), rel=1e-4)
    assert second.contrasts("arm").to_numpy() == pytest.approx(first.contrasts("arm").to_numpy(), rel=1e-3)


def test_interactions_are_averaged_over_the_rows_with_se_at_zero():
    data = with_levels()
    fit = b2.fit_mom(data, "~ arm * I(year ** 2) + se + se:pubstatus")
    rows = data.frame[["year", "pubstatus"]].assign(arm="b")
    assert fit.marginal_means("arm").loc["b", "estimate"] == pytest.approx(fit.predict(rows)["estimate"].mean())
    assert fit.scenario({"arm": "b", "se": 0.2})["estimate"] == pytest.approx(
        fit.predict(rows.assign(se=0.2))["estimate"].mean()
    )
    with pytest.warns(b2.InferenceWarning, match="Test them together"):
        fit.test("arm")


def test_one_coefficient_is_its_t_test():
    for vcov in ("CR2", "CR1", "model"):
        fit = b2.fit_mom(with_levels(), FORMULA, vcov=vcov)
        assert fit.test("year")["p"] == pytest.approx(fit.coefficient_tests().loc["year", "p"])
        assert fit.contrasts("pubstatus")["p"].item() == pytest.approx(fit.test("pubstatus")["p"])


def test_a_posterior_agrees_with_wald_when_studies_are_many():
    frame = random_frame(1, 150).assign(kind=lambda f: np.resize(list("abc"), len(f)))
    data = b2.read(frame.assign(y=frame.y + 0.1 * (frame.kind == "c")))
    wald, bayes = b2.fit_reml(data, "~ kind + x"), b2.fit_bayes(data, "~ kind + x", engine="exact", random_seed=0)
    assert bayes.test("kind")["p"] == pytest.approx(wald.test("kind")["p"], abs=0.03)
    probabilities, tests = bayes.contrasts("kind")["probability_positive"], wald.contrasts("kind")
    assert (2 * np.minimum(probabilities, 1 - probabilities)).tolist() == pytest.approx(tests["p"].tolist(), abs=0.01)


def test_questions_that_cannot_be_answered():
    fit = b2.fit_reml(with_levels(), FORMULA)
    for ask, words in [
        (lambda: fit.test("yaer"), "Did you mean 'year'"),
        (lambda: fit.scenario({"team": 1}), "no column 'team'"),
        (lambda: fit.scenario({"year": "latest"}), "takes a number"),
        (lambda: fit.scenario({"arm": "z"}), "not in the fitted data"),
        (lambda: b2.fit_reml(with_levels()).marginal_means("arm"), "no moderators"),
    ]:
        with pytest.raises(b2.DataError, match=words):
            ask()
    with pytest.warns(b2.InferenceWarning, match="beyond the data"):
        fit.scenario({"year": 50})


@pytest.mark.parametrize("method", ["REML", "ML"])
@pytest.mark.parametrize("dense_cells", [0, 10**6])
def test_crossed_and_nested_levels(method, dense_cells, monkeypatch):
    monkeypatch.setattr(crossed, "_MAX_DENSE_CELLS", dense_cells)
    fit, theirs = b2.fit_reml(with_levels(), "~ year", random=["team", "region"], method=method), R["levels"][method]
    summary = fit.summary()
    assert list(summary.index[-2:]) == ["sigma[team]", "sigma[region]"]
    assert_like(summary, {"estimate": [*theirs["beta"], *theirs["sds"]]}, 1e-3)
    assert_like(summary[:2], {"se": theirs["se"]}, 1e-3)
    assert_like(fit.pooled(), theirs["pooled"], 1e-3)
    for name in ("team", "region"):
        assert_like(
            fit.level_effects(name), {"deviation": theirs[name]["intrcpt"], "deviation_se": theirs[name]["se"]}, 1e-3
        )
    assert fit.pooled_weights @ fit.data.estimates == pytest.approx(fit.pooled()["estimate"])
    shares = fit.variance_shares()["estimate"]
    assert (shares[:4] / shares[:4].sum()).tolist() == pytest.approx(
        np.square(theirs["sds"]) / np.sum(np.square(theirs["sds"])), abs=1e-3
    )
    assert method == "REML" or fit.statistics["log_likelihood"] == pytest.approx(theirs["log_likelihood"])


def test_a_levels_shrunken_mean_is_the_dense_conditional():
    data = with_levels()
    fit = b2.fit_reml(data, random="team")
    *plain, sd = fit.summary()["estimate"][1:]
    z = pd.get_dummies(data.frame["team"]).to_numpy(float)
    prior = sd**2 * np.eye(7) + 1e5  # The mean has a flat prior.
    inverse = np.linalg.inv(dense_covariance(data.standard_errors, data.groups, *plain, 0.5))
    covariance = np.linalg.inv(np.linalg.inv(prior) + z.T @ inverse @ z)
    assert_like(
        fit.level_effects(), {"estimate": covariance @ z.T @ inverse @ data.estimates, "se": np.diag(covariance) ** 0.5}
    )


@pytest.mark.parametrize(
    ("random", "formula", "words"),
    [
        (["author"], "~ 1", "cannot be distinguished from the study"),
        (["row"], "~ 1", "a value for each row"),
        (["team", "crew"], "~ 1", "just as 'team' does"),
        (["arm"], "~ arm", "cannot be distinguished from the moderators"),
        (["one"], "~ 1", "has one value"),
        (["taem"], "~ 1", "Did you mean 'team'"),
    ],
)
def test_levels_that_are_not_identified(random, formula, words):
    frame = with_levels().frame
    data = b2.read(frame.assign(author="Dr " + frame.study.astype(str), crew=frame.team + 9, one="x"))
    for fit in (b2.fit_reml, b2.fit_bayes):
        with pytest.raises(b2.DataError, match=words):
            fit(data, formula, random=random)


def test_errors_by_study_are_refused_beside_levels():
    with pytest.raises(b2.DataError, match="would ignore"):
        b2.fit_reml(with_levels(), random=["team"], vcov="CR2")


def test_on_the_command_line(cli, tmp_path):
    with_levels().frame.to_csv(file := tmp_path / "t.csv", index=False)
    asked = ["--test", "arm", "--test", "year,pubstatus", "--marginal-means", "arm", "--contrasts", "arm=a,b"]
    asked += ["--scenario", "best: year=max,pubstatus=1", "--formula", FORMULA]
    result = cli("estimate", file, *asked, "--json", "--export", tmp_path / "all.csv").json
    assert_like(result["joint_tests"]["year + pubstatus"], R["wald"]["year + pubstatus"])
    assert_like(result["scenarios"]["best"], R["scenario"])
    assert result["contrasts"]["arm: b - a"]["se"] == pytest.approx(R["contrasts"]["se"][0], rel=1e-4)
    exported = pd.read_csv(tmp_path / "all.csv", index_col=[0, 1])
    assert exported.loc[("marginal_means", "arm = c"), "estimate"] == pytest.approx(R["means"]["estimate"][2], rel=1e-4)
    assert exported.loc[("parameters", "year"), "p"] == pytest.approx(result["coefficient_tests"]["year"]["p"])
    assert "arm = b" in cli("fit", file, "--engine", "exact", *asked).out
    printed = cli("estimate", file, "--formula", "~ year", "--random", "team,region").out
    assert all(words in printed for words in ("sigma[team]", "between values of region", "team = 6", "0.003"))
