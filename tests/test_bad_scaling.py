"""Badly scaled tables end in a result, or in an error that names the cause."""

import contextlib
from fractions import Fraction
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, LITERATURES, shared_file

import bayes2sre as b2
from bayes2sre.catalogue import BASELINES
from bayes2sre.core.covariance import three_components
from bayes2sre.core.groups import Groups
from bayes2sre.core.sample import Sample
from bayes2sre.core.surface import quadratic_forms
from bayes2sre.data.hazards import explains_failures

FAULTS = ["dust", "tied dust", "vague", "scattered", "duplicates", "tied estimates", "tied errors", "units", "offset"]
WITHOUT_MODERATORS = ["waap", "kink", "stem", "p_uniform_star", "worst_case"]
# These rightly refuse many tables: those with equal errors, or with too few studies in all or in a stratum.
DEMANDING = ["kink", "balanced", "pet", "cubic", "pet-peese"]
QUICK = {"draws": 50, "tune": 50, "chains": 1, "random_seed": 0}
FITS = {
    "mom": b2.fit_mom,
    "mom free": partial(b2.fit_mom, within="free", convention="equations", vcov="model"),
    "mom bootstrap": partial(b2.fit_mom, vcov="bootstrap", replicates=5, max_iterations=100),
    "reml": b2.fit_reml,
    "ml": partial(b2.fit_reml, method="ML", vcov="CR2"),
    **{name: partial(b2.fit_baseline, method=name) for name in BASELINES},
    "average": lambda data, formula: b2.fit_model_average(data, [formula, "~ x + I(x ** 2)"]),
    "balanced": lambda data, formula: b2.fit_balanced(data, by="half", formula=formula),
    "pet": lambda data, _: b2.fit_funnel(data),
    "cubic": lambda data, _: b2.fit_funnel(data, form="cubic"),
    "pet-peese": lambda data, _: b2.fit_pet_peese(data),
    "trim": lambda data, _: b2.fit_trim_fill(data),
    "trim published": lambda data, _: b2.fit_trim_fill(data, variant="published"),
    "selection": b2.fit_selection_ml,
    "selection search": partial(b2.fit_selection_ml, selection=b2.StepSelection()),
    "exact": partial(b2.fit_bayes, engine="exact"),
}
SLOW_FITS = {
    "exact rho": partial(b2.fit_bayes, engine="exact", rho="estimate"),
    "nuts": partial(b2.fit_bayes, **QUICK),
    "nuts free": partial(b2.fit_bayes, within="free", **QUICK),
    "nuts search": partial(b2.fit_bayes, selection=b2.StepSelection(), **QUICK),
    "nuts censor": partial(b2.fit_bayes, selection=b2.StepSelection(mechanism="censor"), **QUICK),
    "bias": lambda data, _: b2.publication_bias(data, sample=False),
    "rho": partial(b2.rho_sensitivity, rho=[0, 0.9], engine="exact"),
    "sweep": partial(b2.selection_sweep, weights=[0.5]),
    "influence": lambda data, formula: b2.influence(b2.fit_mom(data, formula)),
    "loo": lambda data, formula: b2.compare({"one": b2.fit_bayes(data, formula, engine="exact", **QUICK)}, refit=False),
}


def bad_table(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, rng.choice([2, 3, 6, 6]), rng.choice([2, 3, 5, 12]))
    study = np.repeat(np.arange(len(sizes)), sizes + (np.arange(len(sizes)) == 0) * (sizes.max() > 1))
    se = rng.uniform(0.1, 1, len(study))
    y, x = rng.normal(1, 1, len(sizes))[study] + rng.normal(0, 1.2 * se), rng.normal(size=len(study))
    for fault in (FAULTS[seed % len(FAULTS)], *rng.choice(FAULTS, rng.integers(2))):
        some = np.flatnonzero(rng.random(len(y)) < 0.25) if rng.random() < 0.6 else np.arange(min(len(y), 2))
        if fault in ("dust", "tied dust", "vague"):
            se[some] = 1e6 if fault == "vague" else 10.0 ** -rng.integers(6, 17)
        if fault in ("tied dust", "tied estimates"):
            y[some if fault == "tied dust" or rng.random() < 0.7 else slice(None)] = 3.44
        if fault == "scattered":
            se = 10 ** rng.uniform(-16, 6, len(y))
        if fault == "duplicates":
            y, se, x, study = (np.repeat(values, 2) for values in (y, se, x, study))
        if fault == "tied errors":
            se[:] = se[0]
        if fault == "units":
            y, se = np.array([y, se]) * rng.choice([1e-15, 1e6])
        y = y + 1e6 * (fault == "offset")
    return pd.DataFrame({"y": y, "se": se, "study": study, "x": x, "half": study % 2})


def is_fitted(fit, seed, formula):
    """Whether a bad table gives a sound result. If it does not, the error must name a true cause."""
    data = b2.read(bad_table(seed))
    try:
        result = fit(data, formula)
    except b2.Bayes2SREError as error:
        assert "broke down. (" not in str(error)
        assert not any(guess in str(error) for guess in ("Its grid", "priors leave", "priors suit", "rounding errors"))
        assert str(error).count("too few digits") <= 1
        return False
    assert str(result)
    assert result.to_dict()
    if isinstance(result, b2.Fit):
        assert np.isfinite(result.pooled()["estimate"])
        assert np.isfinite(result.pooled()["se"]) or result.warnings
    return True


def share_fitted(fit, n_tables, formulas=("~ 1", "~ se", "~ x")):
    return np.mean([is_fitted(fit, seed, formulas[seed // len(FAULTS) % len(formulas)]) for seed in range(n_tables)])


@pytest.mark.parametrize("name", FITS)
def test_a_result_or_a_true_error(name):
    share = share_fitted(FITS[name], 54, ["~ 1"]) if name in WITHOUT_MODERATORS else share_fitted(FITS[name], 54)
    assert share > (0.25 if name in DEMANDING else 0.5)


@pytest.mark.long
@pytest.mark.parametrize("name", SLOW_FITS)
def test_a_result_or_a_true_error_from_the_slower_analyses(name):
    assert share_fitted(SLOW_FITS[name], 27) > 0.25


@pytest.mark.parametrize("factor", [1e-15, 1e6])
@pytest.mark.parametrize("name", FITS)
def test_extreme_units_only_rescale_the_answer(name, factor):
    table = pd.read_csv(CASES / "base.csv")
    table = table.assign(x=table["year"] - 2010, half=pd.factorize(table["study"])[0] % 2)
    usual = FITS[name](b2.read(table), "~ 1").pooled()
    scaled = FITS[name](b2.read(table.assign(yi=factor * table["yi"], sei=factor * table["sei"])), "~ 1").pooled()
    assert scaled["estimate"] / factor == pytest.approx(usual["estimate"], rel=1e-4)


def test_a_failure_names_its_cause_once_through_nested_calls():
    @explains_failures
    def inner(data):
        raise np.linalg.LinAlgError("singular")

    data = b2.read(CASES / "tiny-se.csv")
    for function in (inner, explains_failures(inner)):
        with pytest.raises(b2.ConvergenceError, match=r"^The computation broke down\. The standard error in") as caught:
            function(data)
        assert str(caught.value).count("is tiny") == 1


def rational_forms(se, columns, var_eta, var_mu, rho):
    """Z' inv(Sigma) Z and log det Sigma for one study, by elimination in exact arithmetic."""
    se, n = [Fraction(s) for s in se], len(se)
    var_eta, var_mu, rho = map(Fraction, (var_eta, var_mu, rho))
    sigma = [
        [var_eta + (var_mu + s * s if j == k else rho * s * t) for k, t in enumerate(se)] for j, s in enumerate(se)
    ]
    rows = np.hstack([np.array(sigma, dtype=object), np.vectorize(Fraction, otypes=[object])(columns.T)])
    for j in range(n):
        rows[j + 1 :] -= np.outer(rows[j + 1 :, j], rows[j] / rows[j, j])
    pivots = np.diag(rows)
    return (rows[:, n:].T @ (rows[:, n:] / pivots[:, None])).astype(float), np.log(pivots.astype(float)).sum()


def test_the_mean_of_a_bad_table_is_that_of_exact_arithmetic():
    """REML's mean is checked at the variances that it found, and the fixed-effect mean wherever it is given."""
    n_fixed = 0
    for seed in range(54):
        table = bad_table(seed)
        data, y = b2.read(table), table["y"].to_numpy()
        fit = b2.fit_reml(data, rho=0.5)
        found = fit.summary()["estimate"]
        # With one estimate per study, the two variances are reported as their total.
        variances = found.get("sigma_eta", found.get("sigma_total", 0)) ** 2, found.get("sigma_mu", 0) ** 2
        (xx, xy), _ = sum(
            rational_forms(rows["se"], np.array([np.ones(len(rows)), rows["y"]]), *variances, 0.5)[0]
            for _, rows in table.groupby("study")
        )
        assert fit.pooled()["estimate"] == pytest.approx(xy / xx, rel=1e-12, abs=1e-5 * np.ptp(y)), seed
        with contextlib.suppress(b2.Bayes2SREError):
            mean = b2.fit_baseline(data, method="fixed_effect").pooled()["estimate"]
            weights = np.array([Fraction(se) ** -2 for se in table["se"]])
            expected = float(weights @ [Fraction(value) for value in y] / weights.sum())
            assert mean == pytest.approx(expected, rel=1e-12, abs=1e-9 * np.ptp(y)), seed
            n_fixed += 1
    assert n_fixed > 40


@pytest.mark.parametrize("var_mu", [1e-40, 1e-20, 1e-3])
@pytest.mark.parametrize("se", [[4e-16, 4e-16, 0.3], [1e-9, 1e-9, 1e6], [0.1, 0.2, 0.4]])
def test_the_algebra_keeps_its_digits_beside_tiny_errors(se, var_mu):
    se, columns = np.array(se), np.array([[1, 1, 1], [3.44, 3.44, 0.7]])
    forms, log_determinant = rational_forms(se, columns, 0.8, var_mu, 0.5)
    sample = Sample.of_mean(columns[1], se, Groups([3]), 0.5)
    found = quadratic_forms(sample, np.array([0.8]), np.array([var_mu]), None)
    assert [found.xx.item(), found.xy.item(), found.yy.item()] == pytest.approx(forms[np.triu_indices(2)], rel=1e-9)
    assert found.log_determinant.item() == pytest.approx(log_determinant + 3 * np.log(2 * np.pi))
    assert columns @ three_components(sample.groups, se, 0.8, var_mu, 0.5).solve(columns).T == pytest.approx(
        forms, rel=1e-6
    )


@pytest.mark.parametrize("name", ["tiny-se", "tiny-se-crash"])
def test_the_exact_engine_fits_tied_tiny_errors(name):
    with pytest.warns(b2.DataWarning, match="rows 8, 9 is tiny"):
        data = b2.read(CASES / f"{name}.csv")
    y, se, scale = data.estimates, data.standard_errors, np.std(data.estimates, ddof=1)
    between, within = np.linspace(0.1, 9.9, 50), np.exp(np.linspace(-22, 2.5, 50))
    means, log_weights = np.empty((2, 50, 50))
    for (i, sigma_eta), (k, sigma_mu) in ((a, b) for a in enumerate(between) for b in enumerate(within)):
        parts = [
            rational_forms(se[rows], np.array([[1, 1], y[rows] - y.mean()]), sigma_eta**2, sigma_mu**2, 0.5)
            for rows in np.arange(8).reshape(4, 2)
        ]
        (xx, xy), (_, yy) = sum(forms for forms, _ in parts) + np.diag([(10 * scale) ** -2, 0])
        means[i, k] = y.mean() + xy / xx
        deviance = (
            yy - xy**2 / xx + np.log(xx) + sum(part[1] for part in parts) + (sigma_eta**2 + sigma_mu**2) / scale**2
        )
        log_weights[i, k] = np.log(sigma_mu) - deviance / 2
    weights = np.exp(log_weights - log_weights.max())
    expected = [np.average(values, weights=weights) for values in np.broadcast_arrays(means, between[:, None], within)]
    summary = b2.fit_bayes(data, engine="exact").summary()
    assert (np.abs(summary["estimate"] - expected) < 0.02 * summary["se"]).all()
    assert np.isfinite(b2.fit_bayes(data, "~ se", engine="exact").pooled()).all()


def test_duplicated_rows_with_rho_estimated_are_fitted_or_named(assink):
    twice = pd.concat([assink.frame] * 2, ignore_index=True)
    assert b2.fit_bayes(b2.read(twice), engine="exact").summary().loc["sigma_eta", "se"] > 0
    pairs = twice[twice.esid == 1].reset_index(drop=True)
    with pytest.warns(b2.InferenceWarning, match=r"no proper posterior, since in studies '1', '2'.*rho=0.5"):
        fit = b2.fit_bayes(b2.read(pairs), engine="exact", rho="estimate")
    assert 0.99 < fit.summary().loc["rho", "estimate"] < 0.999
    once = b2.fit_bayes(b2.read(pairs[:17]), engine="exact").pooled()
    assert fit.pooled()["estimate"] == pytest.approx(once["estimate"], abs=0.05 * once["se"])


@pytest.mark.parametrize("name", LITERATURES)
def test_every_real_literature_is_fitted(name):
    data = b2.read(shared_file(f"literatures/{name}.csv"))
    for formula in ("~ 1", "~ se"):
        moments, exact = b2.fit_mom(data, formula), b2.fit_bayes(data, formula, engine="exact")
        assert np.isfinite(moments.pooled()).all()
        assert exact.pooled()["estimate"] == pytest.approx(
            b2.fit_reml(data, formula).pooled()["estimate"], abs=0.2 * exact.pooled()["se"]
        )
