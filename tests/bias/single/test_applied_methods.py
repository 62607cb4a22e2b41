"""The methods of applied work, against their published code and against textbook formulas."""

import pickle
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import dataset, random_frame, reference, shared_file
from scipy import optimize, stats

import bayes2sre as b2

THEIRS = reference("applied-methods")
CORRECTIONS = ["waap", "kink", "stem", "p_uniform_star", "worst_case"]


@cache
def data_of(name):
    return b2.read(shared_file("literatures/beauty.csv"), n="n", winsorise=0.01) if name == "beauty" else dataset(name)


@cache
def sized(seed=0, n_groups=30):
    frame = random_frame(seed, n_groups)
    return b2.read(frame.assign(n=np.round(100 / (frame.se + 0.2 * np.sin(frame.index) ** 2) ** 2)), n="n")


def figures(fit):
    estimates = fit.summary()["estimate"].rename({"sigma_total": "sigma", "scale": "sigma", "omega[2]": "omega"})
    return {**estimates, **fit.pooled(), **fit.statistics}


@pytest.mark.parametrize(
    ("name", "key"),
    [
        (name, key)
        for name in THEIRS
        for key in THEIRS[name]
        if key.startswith(("waap", "kink", "stem", "p_unif", "andrews"))
    ],
)
def test_against_the_published_code(name, key):
    method, medians, _ = key.partition("_on_study_medians")
    data = data_of(name) if medians else data_of(name).ungrouped()
    if method == "stem" and medians:  # The reference was given each study's median standard error.
        rows = pd.DataFrame({"y": data.estimates, "se": data.standard_errors})
        data = b2.read(rows.groupby(np.asarray(data.groups)).median().reset_index(drop=True))
    ours = figures(b2.fit_andrews_kasy(data) if method == "andrews_kasy_t" else b2.fit_baseline(data, method=method))
    theirs = {figure: value for figure, value in THEIRS[name][key].items() if figure not in ("note", "cut")}
    tolerance = 1e-5 if method in ("waap", "kink") else 1e-3
    assert {figure: ours[figure] for figure in theirs} == pytest.approx(theirs, rel=tolerance, abs=1e-7)


def test_the_worst_case(assink):
    fit, theirs = b2.fit_baseline(assink, method="worst_case"), THEIRS["assink2016"]["worst_case"]
    assert (fit.pooled()["estimate"], fit.statistics["tau2"]) == pytest.approx(
        (theirs["estimate"], theirs["tau2"]), rel=1e-5
    )
    # robumeta's CR2 works from another covariance.
    assert fit.coefficient_tests().iloc[0][["se", "df"]].tolist() == pytest.approx(
        [theirs["robumeta_se"], theirs["df"]], rel=0.01
    )


@pytest.mark.parametrize("theirs", THEIRS["beauty"]["maive"], ids=str)
def test_maive(theirs):
    weights = "none" if theirs["weights"] == "none" else "fitted"
    fit = b2.fit_maive(
        data_of("beauty"), first_stage=theirs["first_stage"], weights=weights, form=theirs["form"], vcov="CR1"
    )
    ours = *fit.pooled()[:2], fit.statistics["first_stage_F"]
    assert ours == pytest.approx((theirs["estimate"], theirs["cr1_se"], theirs["F"]), rel=1e-6)
    assert any("weak instrument" in text for text in fit.warnings)


def wls(y, x, weights):
    beta = np.linalg.lstsq(x * weights[:, None] ** 0.5, y * weights**0.5)[0]
    return beta, weights @ (y - x @ beta) ** 2


def test_the_kinks_position():
    rng = np.random.default_rng(0)
    se = rng.uniform(0.05, 1, 150)
    y = rng.normal(0.8 + np.maximum(se - 0.4, 0), np.hypot(se, 0.1))
    (effect, _), q = wls(y, np.column_stack([se**0, se**2]), se**-2)
    variance = 150 * (q / 148 - 1) / np.sum(se**-2)
    position = (effect**2 - 1.96**2 * variance) / (2 * 1.96 * effect)
    assert variance > 0 and se.min() < position < se.max()
    fit = b2.fit_baseline(b2.read(pd.DataFrame({"y": y, "se": se})), method="kink")
    assert fit.statistics["kink"] == pytest.approx(position)
    assert fit.pooled()["estimate"] == pytest.approx(
        wls(y, np.column_stack([se**0, np.maximum(se - position, 0)]), se**-2)[0][0]
    )


@pytest.mark.parametrize(
    ("effects", "weights", "instrument"),
    list(product(["pooled", "fixed", "between"], ["precision", "study", "both", "none"], [False, True])),
)
def test_funnel_variants_against_dense_algebra(effects, weights, instrument):
    data = sized()
    frame = data.frame.assign(z=data.sample_sizes**-0.5 if instrument else data.standard_errors)
    frame = frame.groupby("study", as_index=False).mean() if effects == "between" else frame
    w = (
        frame.se ** (-2 * (weights in ("precision", "both")))
        / frame.groupby("study").y.transform("size") ** (weights in ("study", "both"))
    ).to_numpy()
    dummies = pd.get_dummies(frame.study).to_numpy(float)
    levels = dummies if effects == "fixed" else np.ones((len(frame), 1))
    x, z = (np.column_stack([frame.x, column, levels]) for column in (frame.se, frame.z))
    influence = np.linalg.solve(z.T * w @ x, z.T * w)
    beta = influence @ frame.y
    scores = (influence * (frame.y - x @ beta).to_numpy()) @ dummies
    summary = b2.fit_funnel(data, "~ x", effects=effects, weights=weights, instrument=instrument, vcov="CR0").summary()
    assert summary["estimate"].tolist() == pytest.approx([np.average(levels @ beta[2:], weights=w), *beta[:2]])
    assert summary["se"][1:].tolist() == pytest.approx(np.linalg.norm(scores[:2], axis=1))


def test_the_wild_bootstrap_against_every_pattern_of_signs():
    data = sized(1, 12)
    y, x, w = data.estimates, np.column_stack([np.ones(len(data)), data.standard_errors]), data.standard_errors**-2
    dummies, influence = pd.get_dummies(data.groups).to_numpy(float), np.linalg.solve(x.T * w @ x, x.T * w)
    signs = np.array(list(product([-1, 1], repeat=12))) @ dummies.T

    def t(ys, null):
        beta = ys @ influence.T
        return (beta[..., 0] - null) / np.linalg.norm((influence[0] * (ys - beta @ x.T)) @ dummies, axis=-1)

    def p(null):
        fitted = null + x[:, 1] * wls(y - null, x[:, 1:], w)[0]
        return np.mean(np.abs(t(fitted + signs * (y - fitted), null)) >= abs(t(y, null)) - 1e-9)

    fit = b2.fit_funnel(data, vcov="wild", replicates=40_000)
    assert fit.coefficient_tests().loc["Intercept", "p"] == pytest.approx(p(0), abs=0.01)
    assert [p(limit) for limit in fit.pooled(0.9)[["lower", "upper"]]] == pytest.approx([0.1, 0.1], abs=0.006)


def test_p_uniform_stars_limits_are_where_the_profile_falls(assink):
    medians = assink.frame.assign(se=assink.standard_errors).groupby("study")[["yi", "se"]].median()

    def profile(mean):
        def cost(sd):
            each = stats.norm(mean, np.hypot(sd, medians.se))
            below = each.cdf(1.959964 * medians.se)
            return -np.sum(each.logpdf(medians.yi) - np.log(np.where(medians.yi > 1.96 * medians.se, 1 - below, below)))

        return optimize.minimize_scalar(cost, bounds=(0, 2)).fun

    pooled = b2.fit_baseline(assink, method="p_uniform_star").pooled()
    assert [2 * (profile(pooled[end]) - profile(pooled["estimate"])) for end in ("lower", "upper")] == pytest.approx(
        [3.8415] * 2, abs=0.01
    )
    se = np.linspace(0.1, 1, 12)
    with pytest.raises(b2.ConvergenceError, match="runs off"):
        b2.fit_baseline(
            b2.read(pd.DataFrame({"y": 1.97 * se + 2 * np.resize([0, 0, 0.01, 1], 12), "se": se})),
            method="p_uniform_star",
        )


def test_the_caliper_is_binomial_on_rows_and_counts_a_study_once():
    z = np.append(np.linspace(1.96, 2.1, 14), [1.8, 1.9, 1.95, 0.3, 5, -2])
    frame = pd.DataFrame({"y": 0.3 * z, "se": 0.3})
    result = b2.caliper_test(b2.read(frame))
    assert result[["above", "below", "p"]].tolist() == pytest.approx([14, 3, stats.binomtest(14, 17).pvalue])
    repeated = b2.read(pd.concat([frame.assign(study=frame.index)] * 5, ignore_index=True))
    assert b2.caliper_test(repeated)["p"] == pytest.approx(result["p"])
    assert b2.caliper_test(b2.read(frame.assign(y=-frame.y)), direction="negative").tolist() == result.tolist()


def test_a_weak_instruments_set_covers_and_a_strong_ones_is_walds():
    covered = []
    for seed in range(150):
        frame = random_frame(seed, 40).assign(y=lambda f: f.y + f.se, n=lambda f: 50 + pd.factorize(f.study)[0])
        parts = b2.fit_funnel(b2.read(frame, n="n"), weights="none", instrument=True, vcov="CR1").weak_instrument_set(
            0.8
        )
        covered.append(any(low <= 1 <= high for low, high in parts))
    assert 0.7 < np.mean(covered) < 0.9
    fit = b2.fit_funnel(sized(0, 400), weights="none", instrument=True)
    assert fit.weak_instrument_set()[0] == pytest.approx(fit.pooled()[["lower", "upper"]].tolist(), abs=0.005)


def test_negating_the_data_and_the_direction_negates_every_estimate():
    data = sized(2, 40)
    mirror = b2.read(data.frame.assign(y=-data.estimates), n="n")
    first, second = (
        b2.publication_bias(data, sample=False),
        b2.publication_bias(mirror, direction="negative", sample=False),
    )
    assert first.estimates["estimate"].isna().sum() == 3  # those that need sampling
    for ours, theirs in (("estimate", "estimate"), ("lower", "upper")):
        assert second.estimates[ours].tolist() == pytest.approx(
            (-first.estimates[theirs]).tolist(), abs=1e-4, nan_ok=True
        )
    assert second.tests["p"].tolist() == pytest.approx(first.tests["p"].tolist(), abs=1e-4, nan_ok=True)
    assert first.estimates["family"].ne(first.estimates["family"].shift()).sum() == first.estimates["family"].nunique()


@pytest.mark.parametrize("method", [*CORRECTIONS, "maive", "andrews_kasy"])
def test_each_is_a_command_and_can_be_resampled(method, cli, tmp_path):
    sized().frame.to_csv(tmp_path / "t.csv", index=False)
    fit = b2.fit_baseline(sized(), method=method) if method in CORRECTIONS else getattr(b2, f"fit_{method}")(sized())
    assert pickle.loads(pickle.dumps(fit)).to_dict() == fit.to_dict()
    result = cli(
        "estimate",
        tmp_path / "t.csv",
        "--n",
        "n",
        "--method",
        method,
        "--vcov",
        "bootstrap",
        "--replicates",
        20,
        "--json",
    ).json
    assert result["pooled"]["estimate"] == pytest.approx(fit.pooled()["estimate"])
    assert 0.25 < result["pooled"]["se"] / fit.pooled()["se"] < 4


def test_options_and_needs_on_the_command_line(cli, tmp_path):
    sized().frame.to_csv(file := tmp_path / "t.csv", index=False)
    result = cli(
        "estimate",
        file,
        "--method",
        "pet",
        "--effects",
        "fixed",
        "--weights",
        "study",
        "--instrument",
        "--n",
        "n",
        "--json",
    )
    assert (
        result.json["pooled"]
        == b2.fit_funnel(sized(), effects="fixed", weights="study", instrument=True).to_dict()["pooled"]
    )
    assert (
        "needs sample sizes. Name their column when reading, with --n n"
        in cli("estimate", file, "--method", "maive", status=2).err
    )
    assert (
        cli("estimate", file, "--method", "caliper", "--width", 0.5, "--json").json["p"]
        == b2.caliper_test(sized(), width=0.5)["p"]
    )
    assert "does not use --form" in cli("estimate", file, "--method", "pet", "--form", "peese", status=2).err
    assert "takes no moderators" in cli("estimate", file, "--method", "waap", "--formula", "~ x", status=2).err
