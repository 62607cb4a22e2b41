import json
import re

import numpy as np
import pandas as pd
import pytest
from helpers import dataset, random_frame, reference
from scipy import optimize, stats

import bayes2sre as b2
from bayes2sre.errors import WarningKind, kind_of

R = reference("r-packages")["ungrouped"]


@pytest.mark.parametrize("name", R)
def test_metafor(name):
    data, expected = dataset(name).ungrouped(), R[name]
    for form in ("pet", "peese"):
        found = b2.fit_funnel(data, form=form).summary()[["estimate", "se"]].to_numpy().ravel()
        assert found == pytest.approx(list(expected[form].values()), abs=1e-6)
    assert b2.begg_test(data).tolist() == pytest.approx(list(expected["begg"].values()), abs=1e-6)
    assert b2.fail_safe_n(data)["n"] == expected["rosenthal"]
    mirrored = b2.read(data.frame.assign(yi=-data.estimates), group=False)
    for estimator in ("L0", "R0"):
        target = expected[f"trim_fill_{estimator}_on_DL"]
        for rows, direction, sign in ((data, "positive", 1), (mirrored, "negative", -1)):
            fit = b2.fit_trim_fill(rows, estimator=estimator, direction=direction)
            assert fit.statistics["n_filled"] == len(fit.filled) == target["k0"]
            assert fit.pooled()[:2].tolist() == pytest.approx([sign * target["estimate"], target["se"]], abs=1e-6)


def test_spearman_and_orwin_by_hand():
    frame = random_frame(0)
    data, weights = b2.read(frame), frame.se**-2
    standardised = (frame.y - np.average(frame.y, weights=weights)) / np.sqrt(frame.se**2 - 1 / weights.sum())
    assert b2.begg_test(data, method="spearman")["correlation"] == pytest.approx(
        standardised.rank().corr(frame.se.rank())
    )
    n = b2.fail_safe_n(data, method="orwin", target=0.1)["n"]
    assert frame.y.sum() / (len(frame) + n) <= 0.1 < frame.y.sum() / (len(frame) + n - 1)


@pytest.mark.parametrize(
    ("form", "powers"), [("pet", [1]), ("peese", [2]), ("quadratic", [1, 2]), ("cubic", [1, 2, 3])]
)
def test_funnel_regressions_with_both_kinds_of_moderator(form, powers):
    frame = random_frame(1, 20).assign(k=lambda f: np.arange(len(f)) % 2)
    fit = b2.fit_funnel(b2.read(frame), "~ x", form=form, selection_moderators=["k"])
    x = np.column_stack(
        [frame.se**0, frame.x, *(frame.se**n for n in powers), *(frame.k * frame.se**n for n in powers)]
    )
    beta = np.linalg.lstsq(x / frame[["se"]].to_numpy(), frame.y / frame.se)[0]
    assert fit.summary()["estimate"].to_numpy() == pytest.approx(beta)
    assert fit.pooled()["estimate"] == pytest.approx(beta[0] + beta[1] * frame.x.mean())
    assert "CR2" in str(fit)


@pytest.mark.parametrize(("shift", "chosen"), [(0, "pet"), (5, "peese")])
def test_standard_rule_follows_the_intercept(shift, chosen):
    data = b2.read(dataset("hackshaw1998").frame.assign(yi=lambda f: f.yi + shift))
    assert b2.fit_pet_peese(data).pooled().equals(b2.fit_funnel(data, form=chosen).pooled())


def test_a_flipped_sign_is_flagged():
    data = b2.read(pd.DataFrame({"yi": [3, 2, 1, -0.5], "vi": [1, 0.5, 0.25, 0.1]}))
    with pytest.warns(b2.InferenceWarning, match="flip the sign"):
        result = b2.publication_bias(data, sample=False)
    assert result.estimates.loc[["PET", "PEESE"], "estimate"].tolist() == pytest.approx([-2.20, -0.71], abs=0.005)
    assert result.estimates.loc[["PET", "PEESE"], "sign_flip"].all()
    assert "sign flipped" in str(result)


FLIPPED = pd.DataFrame({"yi": [3, 2, 1, -0.5], "vi": [1, 0.5, 0.25, 0.1]})


@pytest.mark.parametrize(
    ("transform", "back", "words", "null"),
    [
        ("log", np.exp, "the pooled ratio to the other side of 1", "a ratio of 1"),
        ("fisher_z", np.tanh, "the sign of the pooled correlation", "a correlation of 0"),
    ],
)
def test_a_flip_is_described_on_the_original_scale(transform, back, words, null):
    result = b2.publication_bias(b2.read(FLIPPED, transform=transform), sample=False)
    before = back(result.estimates.loc["Uncorrected (2SRE)", "estimate"])
    assert any(f"flip {words}" in text for text in result.warnings)
    (alone,) = [text for text in result.fits["PET"].warnings if f"flips {words}" in text]
    assert float(re.search(r"it is (\S+) without", alone)[1]) == pytest.approx(before, rel=0.01)
    printed = re.search(r"from (\S+) .* between (\S+) and (\S+) ", result.conclusion).groups()
    for text, value in zip(printed, [before, *back(result.corrected.agg(["min", "max"]))], strict=True):
        assert text == f"{value:.{len(text.partition('.')[2])}f}"
    assert f"includes {null}" in result.conclusion


def test_a_proportion_may_cross_a_half_without_a_warning():
    result = b2.publication_bias(b2.read(FLIPPED, transform="logit"), sample=False)
    assert result.estimates.loc["PET", "proportion"] < 0.5 < result.estimates.loc["Uncorrected (2SRE)", "proportion"]
    assert "flip" not in str(result) + str(result.fits["PET"]) + str(result.fits["PET (Bayesian)"])
    assert "pooled proportion from 0." in result.conclusion and "includes" not in result.conclusion
    assert "seldom what studies of a proportion are selected on" in result.conclusion


def test_the_overviews_warnings_keep_their_class_and_kind():
    result = b2.publication_bias(b2.read(FLIPPED), sample=False, null=0.1)
    notices = result._internals.notices
    assert list(map(str, notices)) == result.warnings
    assert [kind_of(notice) for notice in notices if "flip the sign" in str(notice)] == [WarningKind.SIGN_FLIP]
    assert [type(notice) for notice in notices if "has no effect" in str(notice)] == [b2.DataWarning]


@pytest.mark.parametrize("seed", range(24))
def test_five_estimates_give_results_or_reasons(seed):
    rng = np.random.default_rng(seed)
    y = [rng.normal(0, 1, 5), rng.normal(9, 1, 5), np.full(5, 2.0), np.zeros(5)][seed % 4]
    se = np.full(5, 0.3) if seed % 3 == 0 else rng.uniform(0.1, 1, 5)
    data = b2.read(pd.DataFrame({"y": y, "se": se, "study": list("aabbc")}))
    result = b2.publication_bias(data, sample=seed == 4, draws=200, tune=200, random_seed=0)
    for table, column in ((result.tests, "statistic"), (result.estimates, "estimate")):
        assert (np.isfinite(table[column]) | (table["note"] != "")).all()
    # Reasons alone would not do: these methods need nothing that five estimates lack.
    always = ["Uncorrected (2SRE)", "Uncorrected (Bayesian)", "WAAP", "Top10", "Stem"]
    assert np.isfinite(result.estimates.loc[always, "estimate"]).all()
    assert np.isfinite(result.estimates.loc["PET", "estimate"]) == (np.ptp(se) > 0)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["n_groups"] == 3
    assert "Uncorrected" in str(result)


def heckman_frame(rng, n=600):
    x, z, u = rng.normal(size=(3, n))
    y = 1 + 0.5 * x + 0.7 * u + np.sqrt(1 - 0.49) * rng.normal(size=n)
    return pd.DataFrame(
        {"y": np.where(0.2 + 0.4 * x + z + u > 0, y, np.nan), "x": x, "z": z, "study": np.arange(n) // 3}
    )


def test_heckman_against_textbook_matrices(tmp_path):
    frame = heckman_frame(np.random.default_rng(0))
    frame.to_csv(tmp_path / "all.csv", index=False)
    fit = b2.fit_heckman(tmp_path / "all.csv", "~ x", selection="~ x + z", estimate="y")
    kept, w = frame.y.notna().to_numpy(), np.column_stack([np.ones(len(frame)), frame.x, frame.z])

    def score(gamma):
        signs = np.where(kept, 1, -1)
        return (signs * stats.norm.pdf(w @ gamma) / stats.norm.cdf(signs * (w @ gamma))) @ w

    gamma = optimize.root(score, np.zeros(3), tol=1e-13).x
    probit_cov = np.linalg.inv(-optimize.approx_fprime(gamma, score))
    index = w[kept] @ gamma
    ratio = stats.norm.pdf(index) / stats.norm.cdf(index)
    x = np.column_stack([w[kept, :2], ratio])
    beta, (squares,), *_ = np.linalg.lstsq(x, frame.y[kept])
    delta = np.diag(ratio * (ratio + index))
    variance = squares / kept.sum() + beta[2] ** 2 * np.diag(delta).mean()
    link, bread, r2 = x.T @ delta @ w[kept], np.linalg.inv(x.T @ x), beta[2] ** 2 / variance
    cov = variance * bread @ (x.T @ (np.eye(len(x)) - r2 * delta) @ x + r2 * link @ probit_cov @ link.T) @ bread
    assert [*fit.summary()["estimate"], fit.statistics["inverse_mills"]] == pytest.approx(beta, rel=1e-6)
    assert [*fit.summary()["se"], fit.statistics["inverse_mills_se"]] == pytest.approx(np.sqrt(np.diag(cov)), rel=1e-5)


@pytest.mark.parametrize("group", [None, "study"])
def test_heckman_recovers_the_truth_with_honest_errors(group):
    rng, runs = np.random.default_rng(1), 150
    fits = (
        b2.fit_heckman(heckman_frame(rng), "~ x", selection="~ x + z", estimate="y", group=group) for _ in range(runs)
    )
    estimates, errors = np.transpose([fit.summary().loc["Intercept", ["estimate", "se"]] for fit in fits])
    assert abs(estimates.mean() - 1) < 4 * estimates.std() / np.sqrt(runs)
    assert errors.mean() / estimates.std() == pytest.approx(1, abs=4 / np.sqrt(2 * runs))


def test_heckman_explains_what_it_needs():
    frame = heckman_frame(np.random.default_rng(0), 60)
    with pytest.raises(b2.DataError, match="blank"):
        b2.fit_heckman(frame.dropna(), selection="~ z", estimate="y")
    with pytest.raises(b2.ConvergenceError, match="predicts exactly"):
        b2.fit_heckman(frame.assign(z=frame.y.notna()), selection="~ z", estimate="y")


def test_spearman_is_exact_on_a_few_rows():
    data = b2.read(pd.DataFrame({"y": [3, 2, 1, -0.5], "vi": [1, 0.5, 0.25, 0.1]}))
    assert b2.begg_test(data, method="spearman").tolist() == pytest.approx([1, 2 / 24])


def test_top10_is_not_run_on_too_few_rows_for_its_moderators(assink):
    assert "too few for 3" in b2.publication_bias(assink, "~ year + pubstatus", sample=False).estimates["note"]["Top10"]
