"""Badly scaled tables end in a result, or in an error that names the cause."""

from fractions import Fraction
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, LITERATURES, shared_file

import bayes2sre as b2
from bayes2sre.catalogue import BASELINES
from bayes2sre.core.covariance import Covariance
from bayes2sre.core.groups import Groups
from bayes2sre.core.sample import Sample
from bayes2sre.core.surface import quadratic_forms

FAULTS = ["dust", "tied dust", "vague", "scattered", "duplicates", "tied estimates", "tied errors", "units", "offset"]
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


def drive(fit, seed):
    data = b2.read(bad_table(seed))
    try:
        result = fit(data, ["~ 1", "~ se", "~ x"][seed // len(FAULTS) % 3])
    except b2.Bayes2SREError as error:
        assert "broke down. (" not in str(error)
        assert not any(guess in str(error) for guess in ("Its grid", "priors leave", "priors suit", "rounding errors"))
        return
    assert str(result)
    assert result.to_dict()
    if isinstance(result, b2.Fit):
        assert np.isfinite(result.pooled()["estimate"])
        assert np.isfinite(result.pooled()["se"]) or result.warnings


@pytest.mark.parametrize("name", FITS)
def test_a_result_or_a_true_error(name):
    for seed in range(54):
        drive(FITS[name], seed)


@pytest.mark.long
@pytest.mark.parametrize("name", SLOW_FITS)
def test_a_result_or_a_true_error_from_the_slower_analyses(name):
    for seed in range(27):
        drive(SLOW_FITS[name], seed)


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


@pytest.mark.parametrize("var_mu", [1e-40, 1e-20, 1e-3])
@pytest.mark.parametrize("se", [[4e-16, 4e-16, 0.3], [1e-9, 1e-9, 1e6], [0.1, 0.2, 0.4]])
def test_the_algebra_keeps_its_digits_beside_tiny_errors(se, var_mu):
    se, columns = np.array(se), np.array([[1, 1, 1], [3.44, 3.44, 0.7]])
    forms, log_determinant = rational_forms(se, columns, 0.8, var_mu, 0.5)
    sample = Sample.of_mean(columns[1], se, Groups([3]), 0.5)
    found = quadratic_forms(sample, np.array([0.8]), np.array([var_mu]), None)
    assert [found.xx.item(), found.xy.item(), found.yy.item()] == pytest.approx(forms[np.triu_indices(2)], rel=1e-9)
    assert found.log_determinant.item() == pytest.approx(log_determinant + 3 * np.log(2 * np.pi))
    assert columns @ Covariance(sample.groups, se, 0.8, var_mu, 0.5).solve(columns).T == pytest.approx(forms, rel=1e-6)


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
    with pytest.raises(b2.ConvergenceError, match=r"rows 17, 18, .* duplicate an earlier row.*rho=0.5"):
        b2.fit_bayes(b2.read(pairs), engine="exact", rho="estimate")


@pytest.mark.parametrize("name", LITERATURES)
def test_every_real_literature_is_fitted(name):
    data = b2.read(shared_file(f"literatures/{name}.csv"))
    for formula in ("~ 1", "~ se"):
        moments, exact = b2.fit_mom(data, formula), b2.fit_bayes(data, formula, engine="exact")
        assert np.isfinite(moments.pooled()).all()
        assert exact.pooled()["estimate"] == pytest.approx(
            b2.fit_reml(data, formula).pooled()["estimate"], abs=0.2 * exact.pooled()["se"]
        )
