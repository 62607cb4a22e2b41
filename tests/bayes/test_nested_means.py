"""The mean of a value of a nested effect holds the effects that enclose it."""

import h5netcdf
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import dense_covariance

import bayes2sre as b2


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    study, sample = np.repeat(np.arange(24), 6), np.tile([1, 1, 2, 2, 2, 3], 24)
    country, region = study // 4, study // 2 % 2
    effects = [(country, 0.6), (2 * country + region, 0.4), (study, 0.4), (4 * study + sample, 0.3)]
    se, x = rng.uniform(0.05, 0.3, 144), rng.normal(size=144)
    y = 0.3 * x + sum(rng.normal(0, sd, 100)[codes] for codes, sd in effects) + rng.normal(0, np.hypot(se, 0.1))
    table = pd.DataFrame({"y": y, "se": se, "x": x, "study": study, "sample": sample, "country": country})
    return table.assign(region=region).sample(frac=1, random_state=0)


def dense_prediction(frame, fit, keys, enclosing):
    """The best linear unbiased prediction of each value's mean, and its error, from the whole covariance matrix."""
    sd = fit.summary()["estimate"]

    def shared(rows, name):
        columns = ["study"] if name == "sigma_eta" else name[len("sigma[") : -1].split("/")
        return sd[name] ** 2 * (rows[columns].to_numpy()[:, None] == frame[columns].to_numpy()).all(axis=2)

    covariance = dense_covariance(frame.se, frame.study, sd["sigma_eta"], sd["sigma_mu"], 0.5)
    inverse = np.linalg.inv(covariance + sum(shared(frame, name) for name in sd.index if name.startswith("sigma[")))
    x = np.column_stack([np.ones(len(frame)), frame.x])
    beta_covariance = np.linalg.inv(x.T @ inverse @ x)
    beta = beta_covariance @ x.T @ inverse @ frame.y
    with_y = sum(shared(frame.drop_duplicates(keys).sort_values(keys), name) for name in enclosing)
    rest, prior = x.mean(axis=0) - with_y @ inverse @ x, sum(sd[name] ** 2 for name in enclosing)
    variance = prior - np.sum(with_y @ inverse * with_y, axis=1) + np.sum(rest @ beta_covariance * rest, axis=1)
    others = sum(value**2 for name, value in sd.items() if name.startswith("sigma") and name not in enclosing)
    return x.mean(axis=0) @ beta + with_y @ inverse @ (frame.y - x @ beta), variance**0.5, (variance + others) ** 0.5


@pytest.mark.parametrize(
    ("name", "enclosing"),
    [
        ("country", []),
        ("country/region", ["sigma[country]"]),
        ("study/sample", ["sigma[country]", "sigma[country/region]", "sigma_eta"]),
    ],
)
def test_reml_against_dense_matrices(frame, name, enclosing):
    fit = b2.fit_reml(b2.read(frame), "~ x", random=["country/region", "study/sample"])
    estimate, se, new = dense_prediction(frame, fit, name.split("/"), [f"sigma[{name}]", *enclosing])
    table = fit.level_effects(name)
    assert table["estimate"].to_numpy() == pytest.approx(estimate)
    assert table["se"].to_numpy() == pytest.approx(se)
    assert table["prediction_upper"].to_numpy() == pytest.approx(estimate + 1.959964 * new, abs=1e-6)


@pytest.mark.long
def test_the_posterior_agrees_with_reml_given_the_sds(frame, tmp_path):
    data, random = b2.read(frame), ["country/region", "study/sample"]
    reml = b2.fit_reml(data, "~ x", random=random)
    sds = reml.summary()["estimate"].filter(like="sigma")
    pinned = {name: f"LogNormal({np.log(max(sd, 1e-4))}, 0.002)" for name, sd in sds.items()}
    bayes = b2.fit_bayes(data, "~ x", random=random, priors=pinned, random_seed=0)
    error = bayes.diagnostics["ess_bulk"].min() ** -0.5
    for name in random:
        ours, theirs = bayes.level_effects(name), reml.level_effects(name)
        for column in ("estimate", "se", "prediction_upper"):
            assert ((ours[column] - theirs[column]).abs() < 4 * error * theirs["se"]).all(), (name, column)

    # The first release misread such priors, so its files get a warning.
    bayes.save(tmp_path / "fit.nc")
    assert b2.load(tmp_path / "fit.nc").warnings == bayes.warnings
    with h5netcdf.File(tmp_path / "fit.nc", "a") as file:
        file.attrs["bayes2sre_version"] = "0.1.0"
    assert "could misread the prior of sigma[country]" in b2.load(tmp_path / "fit.nc").warnings[-1]


def test_a_prior_with_a_location_reaches_the_sd_of_an_additional_effect(frame):
    priors = {"sigma[country]": "LogNormal(-2, 0.001)", "sigma_mu": "LogNormal(1, 0.001)"}
    model = b2.build_model(b2.read(frame), random=["country"], priors=priors)
    assert pm.draw(model["sigma"], random_seed=0, mode="FAST_COMPILE") == pytest.approx([np.exp(-2)], rel=0.01)


def test_the_means_are_also_shown_on_the_original_scale(frame):
    table = b2.fit_reml(b2.read(frame, transform="log"), random="country").level_effects()
    assert table["ratio_upper"].to_numpy() == pytest.approx(np.exp(table["upper"].to_numpy()))
