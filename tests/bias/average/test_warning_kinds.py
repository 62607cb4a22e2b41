"""The conclusion acts on a warning's kind, so the kind must survive saving, whatever the warning's words."""

import json

import h5netcdf
import numpy as np
import pandas as pd
import pytest

import bayes2sre as b2
from bayes2sre.bias.cautions import cautions_among
from bayes2sre.errors import WarningKind, kind_of

CAUTION = "the sign is opposite to that of the uncorrected mean"


@pytest.fixture(scope="module")
def flipped():
    """Skewed estimates, whose correction flips the sign of the mean."""
    rng = np.random.default_rng(0)
    data = b2.read(pd.DataFrame({"y": rng.exponential(size=150), "se": rng.uniform(0.02, 0.05, 150)}))
    fit = b2.fit_bias_average(data, draws=200, random_seed=0)
    assert CAUTION in fit.conclusion
    return fit


def kinds(fit):
    return [(type(notice), kind_of(notice)) for notice in fit._internals.notices]


def reloaded(fit, path, texts=None, with_kinds=True):
    """Save and load a fit. In between, replace the file's warnings by these `texts`, or drop their kinds."""
    fit.save(path)
    with h5netcdf.File(path, "a") as file:
        description = json.loads(file.attrs["bayes2sre_model"])
        if texts:
            description["warnings"] = [
                [name, texts.get(kind, text)]
                for (name, text), kind in zip(description["warnings"], description["warning_kinds"], strict=True)
            ]
        if not with_kinds:
            del description["warning_kinds"]
        file.attrs["bayes2sre_model"] = json.dumps(description)
    return b2.load(path)


@pytest.mark.parametrize("texts", [None, {"sign_flip": "Quite different words."}])
def test_a_kind_survives_saving(flipped, tmp_path, texts):
    loaded = reloaded(flipped, tmp_path / "fit.nc", texts)
    assert (b2.InferenceWarning, WarningKind.SIGN_FLIP) in kinds(loaded)
    assert kinds(loaded) == kinds(flipped)
    assert loaded.conclusion == flipped.conclusion


def test_a_file_without_kinds_gets_them_from_the_words_of_its_release(flipped, tmp_path):
    older = "The correction flips the sign of the pooled mean, which is 1.1 without it. Do not take it at face value."
    loaded = reloaded(flipped, tmp_path / "fit.nc", {"sign_flip": older}, with_kinds=False)
    # No release that saved warnings without their kinds had one that qualifies the answer.
    assert kinds(loaded) == [
        (name, None if kind == WarningKind.QUALIFIES_ANSWER else kind) for name, kind in kinds(flipped)
    ]
    assert loaded.conclusion == flipped.conclusion.replace(f" {cautions_among(flipped._internals.notices)[0]}", "")

    unknown = reloaded(flipped, tmp_path / "other.nc", {"sign_flip": "Quite different words."}, with_kinds=False)
    assert CAUTION not in unknown.conclusion
