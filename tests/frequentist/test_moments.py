from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import dataset, dense_covariance, random_frame, reference

import bayes2sre as b2

CASES = [(name, case) for name, cases in reference("two-stage").items() if name != "source" for case in cases]


@pytest.mark.parametrize("within", ["equal", "free"])
@pytest.mark.parametrize(("name", "case"), CASES, ids=[f"{n} {c['formula']} {c['rho']}" for n, c in CASES])
def test_authors_code(name, case, within):
    fit = b2.fit_mom(dataset(name), case["formula"], rho=case["rho"], within=within, vcov="CR0")
    summary, expected = fit.summary(), case[within]
    estimates = expected["coef"] | {key: expected[key] for key in ("sigma_eta", "sigma_mu")}
    assert summary["estimate"].to_dict() == pytest.approx(estimates, abs=2e-4)
    assert summary["se"].dropna().to_dict() == pytest.approx(expected["cr0_se"], abs=2e-4)
    assert (fit.r2, fit.r2_cv) == pytest.approx((expected["r2"], expected["r2_cv"]), abs=2e-4)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("within", ["equal", "free"])
def test_equations_convention_with_rho_by_group(seed, within):
    frame = random_frame(seed, sigma_mu=0.1)
    rho = {name: 0.08 * position for position, name in enumerate(frame["study"].unique())}
    fit = b2.fit_mom(b2.read(frame), "~ x", rho=rho, within=within, convention="equations")
    slope = (
        b2.fit_mom(b2.read(frame), "~ x", rho=rho, within="free", convention="equations").summary().loc["x", "estimate"]
    )

    studies, sds = dict(list(frame.groupby("study", sort=False))), {}
    for name, rows in studies.items():
        if len(rows) > 1:
            cross = np.outer(rows.se, rows.se).sum() - (rows.se**2).sum()
            excess = rows.y.var() - (slope * rows.x).var() - (rows.se**2).mean() + rho[name] * cross / len(rows) ** 2
            sds[name] = np.sqrt(max(excess, 0))
    average, shares, means, variances = np.mean(list(sds.values())), [], [], []
    for name, rows in studies.items():
        c = dense_covariance(rows.se, rows.study, 0, sds.get(name, average) if within == "free" else average, rho[name])
        g = np.linalg.inv(c).sum(axis=1) / np.linalg.inv(c).sum()
        shares, means, variances = [*shares, g], [*means, g @ rows.y], [*variances, g @ c @ g]
    h = 1 / (max(np.var(means, ddof=1) - np.mean(variances), 0) + np.array(variances))
    w = np.concatenate([g * share for g, share in zip(shares, h / h.sum(), strict=True)])
    x = np.column_stack([np.ones(len(frame)), frame.x])
    assert fit.weights["weight"].to_numpy() == pytest.approx(w, abs=1e-7)
    assert fit.group_weights["estimate"].to_numpy() == pytest.approx(means, abs=1e-6)
    assert fit.summary()["estimate"][:2].to_numpy() == pytest.approx(
        np.linalg.solve((x.T * w) @ x, (x.T * w) @ frame.y)
    )


def test_cr1_scales_cr0(assink):
    cr0, cr1 = (b2.fit_mom(assink, "~ year", vcov=kind).covariance for kind in ("CR0", "CR1"))
    assert cr1.to_numpy() == pytest.approx(cr0.to_numpy() * 17 / 16)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("fit", [b2.fit_mom, b2.fit_reml])
def test_order_labels_and_units_change_nothing(seed, fit):
    frame = random_frame(seed)
    other = frame.sample(frac=1, random_state=seed).assign(y=lambda f: f.y * 1e6, se=lambda f: f.se * 1e6)
    other["study"] = other["study"].str[::-1]
    before, after = (fit(b2.read(table), "~ x", vcov="CR2").summary().to_numpy() for table in (frame, other))
    assert after == pytest.approx(1e6 * before, rel=1e-5, nan_ok=True)


def test_weights_keep_their_rows():
    frame = random_frame(0).sample(frac=1, random_state=0)
    fit = b2.fit_mom(b2.read(frame))
    assert fit.weights["group"].equals(frame["study"].rename("group").rename_axis("row"))
    assert (fit.weights["weight"] * frame["y"]).sum() == pytest.approx(fit.pooled()["estimate"])


def test_zero_is_an_ordinary_estimate():
    frame = random_frame(0)
    results = [b2.fit_mom(b2.read(frame.assign(y=frame.y.mask(frame.index == 3, value)))) for value in (0.0, 1e-12)]
    assert results[0].data.n_estimates == len(frame)
    pd.testing.assert_frame_equal(results[0].summary(), results[1].summary())


def test_rows_equal_within_studies_are_between_study_variance():
    frame = pd.DataFrame({"y": np.repeat([1.0, 4, 2, 8, 5, 3], 4), "se": 0.1, "study": np.repeat(range(6), 4)})
    for fit in (b2.fit_mom, b2.fit_reml, lambda data: b2.fit_bayes(data, engine="exact")):
        estimates = fit(b2.read(frame)).summary()["estimate"]
        assert estimates["sigma_eta"] > 2
        assert estimates["sigma_mu"] < 0.05


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("~ deltype", 3), ("~ 0 + deltype", 3), ("~ pubstatus * year", 4), ("~ log(se) + center(year)", 3),
        ("yi ~ C(pubstatus)", 2), ("~ poly(year, 2)", 3), ("~ I(deltype == 'general')", 2), ("~ np.sqrt(vi) - 1", 1),
        ("~ C(deltype, Treatment('general'))", 3), ("~ (pubstatus + year) ** 2", 4),
    ],
)  # fmt: skip
def test_formulas_predict_their_own_rows(assink, formula, columns):
    fit = b2.fit_mom(assink, formula)
    rows = assink.frame.assign(se=assink.standard_errors).iloc[[5, 50, 99]]
    assert len(fit.covariance) == columns
    fitted = fit._design.matrix[[5, 50, 99]] @ fit.summary()["estimate"][:columns]
    assert fit.predict(rows)["estimate"].to_numpy() == pytest.approx(fitted)


def test_prediction_refuses_what_it_cannot_know(assink):
    fit = b2.fit_mom(assink, "~ deltype + year")
    for new, message in [
        ({"deltype": "other", "year": 1}, "other"),
        ({"deltype": "overt"}, "year"),
        ({"deltype": "overt", "year": "soon"}, "number"),
        ({"deltype": "overt", "year": np.nan}, "missing"),
    ]:
        with pytest.raises(b2.DataError, match=message):
            fit.predict(new)


@pytest.mark.parametrize("fit", [b2.fit_mom, b2.fit_reml, b2.fit_bayes])
def test_errors_name_the_cause(fit):
    frame = random_frame(0).assign(twice=lambda f: 2 * f.x, same="a")
    data = b2.read(frame)
    for arguments, options, message in [
        ((b2.read(frame.assign(study="a")),), {}, "only one group"),
        ((data, "~ x + twice"), {}, "collinear: 'x', 'twice'"),
        ((data, "~ same"), {}, "collinear"),
        ((data, "~ twise"), {}, "no column 'twise'.*Did you mean 'twice'"),
        ((data, "~ x^2"), {}, r"I\(x \*\* 2\)"),
        ((data, "~ log(x)"), {}, "undefined in rows"),
        ((data, "~ x + (1 | study)"), {}, "random effects"),
        ((data,), {"rho": 1}, "rho"),
        ((data,), {"rho": -0.1}, "rho"),
        ((data,), {"rho": float("nan")}, "rho"),
        ((data,), {"rho": {"s0": 0.5}}, "no value for 's1'"),
        ((frame,), {}, "call read"),
    ]:
        with pytest.raises(b2.DataError, match=message):
            fit(*arguments, **options)


def test_iteration_that_does_not_converge_says_so(assink):
    with pytest.raises(b2.ConvergenceError, match="did not converge.*3 iterations"):
        b2.fit_mom(assink, "~ pubstatus + year", max_iterations=3)


def test_a_zero_standard_error_is_never_silent():
    frame = pd.DataFrame({"y": 2.0, "se": np.linspace(0.1, 1, 12), "study": np.repeat(range(6), 2)})
    with pytest.warns(b2.InferenceWarning, match="zero or undefined"):
        b2.fit_mom(b2.read(frame))


@pytest.mark.parametrize("fit", [b2.fit_mom, partial(b2.fit_mom, vcov="bootstrap", replicates=30), b2.fit_selection_ml])
def test_a_coefficient_from_one_study_is_flagged(fit):
    data = b2.read(random_frame(0, 30).assign(first=lambda f: f.study == "s0"))
    with pytest.warns(b2.InferenceWarning, match="Only study 's0' has first = 1.*error of 'first' is too small"):
        fit(data, "~ first")
    assert fit(data, "~ x").warnings == []


@pytest.mark.parametrize(
    "fit",
    [b2.fit_mom, b2.fit_reml, b2.fit_funnel, b2.fit_selection_ml, partial(b2.fit_mom, vcov="bootstrap", replicates=30)]
    + [partial(b2.fit_baseline, method=name) for name in ("robumeta_hier", "sampling_gls", "aggregate")],
)
def test_uncentred_polynomials_give_the_centred_answer(fit):
    data = b2.read(random_frame(2, 30).assign(year=lambda f: 2010 + (5 * f.x).round()))
    raw, centred = fit(data, "~ year + I(year ** 2) + I(year ** 3)"), fit(data, "~ poly(year, 3)")
    assert raw.pooled().to_numpy() == pytest.approx(centred.pooled().to_numpy(), rel=1e-4, nan_ok=True)


def test_thin_support_is_flagged():
    singles = random_frame(0, 25, most=1)
    with pytest.warns(b2.InferenceWarning, match="Only 1 of the 25 studies have several"):
        b2.fit_mom(b2.read(pd.concat([singles, singles.head(1)])))
    with pytest.warns(b2.InferenceWarning, match="With 5 studies these normal intervals are too narrow"):
        b2.fit_reml(b2.read(random_frame(0, 5)))
    with pytest.warns(b2.InferenceWarning, match=r"ignores 'I\(x \*\* 2\)'"):
        b2.fit_mom(b2.read(random_frame(0)), "~ x + I(x ** 2)").elasticity("x")
    with pytest.warns(b2.InferenceWarning, match="almost 1"):
        b2.fit_bayes(
            b2.read(pd.concat([singles, singles.assign(y=singles.y + 0.01 * singles.x)])),
            rho="estimate",
            engine="exact",
        )
