import json
import shutil

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT, random_frame

import bayes2sre as b2
from bayes2sre.bayes.pymc.compat import quiet_import

SAVED = ROOT / "tests" / "saved"


@pytest.mark.parametrize(
    "options",
    [
        {"engine": "exact", "rho": "estimate", "priors": {"sigma_eta": "TruncatedNormal(0, 1, lower=0)"}},
        {"within": "free"},
        {"selection": b2.StepSelection([0.025, 0.5])},
        {"selection": b2.StepSelection(mechanism="censor")},
    ],
)
def test_round_trip(tmp_path, options):
    frame = random_frame(0).sample(frac=1, random_state=0)
    frame["study"] = frame["study"].replace({"s0": "研究 <1>", "s1": "007", "s2": "NA"})
    frame["kind"] = pd.Categorical(np.resize(["b", "a/c", None, "b", "a/c"], len(frame)), ["b", "a/c"])
    fit = b2.fit_bayes(b2.read(frame), "~ center(x) + kind", draws=200, **options)
    fit.save(tmp_path / "fit.nc")
    loaded = b2.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fit)
    assert loaded.to_dict() == fit.to_dict()
    assert loaded.data.dropped_rows == fit.data.dropped_rows
    pd.testing.assert_frame_equal(loaded.data.frame, fit.data.frame)
    pd.testing.assert_frame_equal(loaded.predict({"x": 1, "kind": "a/c"}), fit.predict({"x": 1, "kind": "a/c"}))
    opened = quiet_import("arviz").from_netcdf(str(tmp_path / "fit.nc"))
    for group in ("posterior", "log_likelihood"):
        for name, values in fit.idata[group].data_vars.items():
            assert np.allclose(opened[group][name], values)
            assert np.allclose(loaded.idata[group][name], values)
    loaded.save(tmp_path / "again.nc")
    assert str(b2.load(tmp_path / "again.nc")) == str(fit)


@pytest.mark.parametrize("name", ["format1-exact-py311", "format1-nuts-py312"])
def test_files_of_format_1_still_open(name):
    expected, fit = json.loads((SAVED / f"{name}.json").read_text()), b2.load(SAVED / f"{name}.nc")
    assert fit.random_seed == expected["random_seed"]
    assert fit.priors == expected["priors"]
    for parameter, row in expected["parameters"].items():
        assert fit.summary().loc[parameter].to_dict() == pytest.approx(row)
    assert fit.idata.log_likelihood["y"].sizes["group"] == len(fit.study_effects()) == expected["n_groups"]


@pytest.mark.parametrize("name", ["2-robust", "2-level", "2-bias-average", "2-moderator-average", "3-nested-logit"])
def test_files_of_later_formats_still_open(name):
    expected, fit = json.loads((SAVED / f"format{name}.json").read_text()), b2.load(SAVED / f"format{name}.nc")
    assert (fit.priors, fit.engine) == (expected["priors"], expected["engine"])
    for parameter, row in expected["parameters"].items():
        assert fit.summary().loc[parameter].to_dict() == pytest.approx(row)


@pytest.mark.parametrize(("name", "notice"), [("dates", None), ("added-conditions", "computed otherwise")])
def test_a_formula_that_once_meant_something_else_keeps_its_saved_meaning(name, notice, tmp_path):
    expected, fit = json.loads((SAVED / f"format1-{name}.json").read_text()), b2.load(SAVED / f"format1-{name}.nc")
    fit.save(tmp_path / "again.nc")
    for opened in (fit, b2.load(tmp_path / "again.nc")):
        assert opened.summary()["estimate"].to_dict() == pytest.approx(expected["estimates"])
        assert opened.pooled()["estimate"] == pytest.approx(expected["pooled"])
        assert list(opened.predict(opened.data.frame)["estimate"]) == pytest.approx(expected["fitted"])
        assert any(notice in text for text in opened.warnings) if notice else opened.warnings == []


def test_a_column_that_was_once_an_ordinary_moderator_stays_one(tmp_path):
    """The variance in this file was winsorised before it was read, which now makes it count as the error."""
    fit = b2.load(SAVED / "format1-winsorised-variance.nc")
    fit.save(tmp_path / "again.nc")
    for opened in (fit, b2.load(tmp_path / "again.nc")):
        assert opened.pooled()["estimate"] == pytest.approx(0.4446, abs=5e-5)
    fresh = b2.fit_bayes(fit.data, fit.formula, engine="exact", draws=20)
    fresh.save(tmp_path / "fresh.nc")
    at_zero = fresh.summary().loc["Intercept", "estimate"]
    assert b2.load(tmp_path / "fresh.nc").pooled()["estimate"] == pytest.approx(at_zero)


@pytest.fixture
def saved(tmp_path):
    return shutil.copyfile(SAVED / "format1-exact-py311.nc", tmp_path / "fit.nc")


def test_damaged_foreign_and_future_files(saved, tmp_path):
    content = saved.read_bytes()
    for size in (0, 10, len(content) // 2, len(content) - 10):
        (tmp_path / "cut.nc").write_bytes(content[:size])
        with pytest.raises(b2.DataError, match="truncated or damaged"):
            b2.load(tmp_path / "cut.nc")
    xr.Dataset({"a": ("n", [1])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(b2.DataError, match="not a fit saved"):
        b2.load(tmp_path / "other.nc")
    with h5netcdf.File(saved, "a") as file:
        file.attrs["bayes2sre_format"] = 99
    with pytest.raises(b2.DataError, match="newer bayes2sre"):
        b2.load(saved)


def test_a_saved_formula_cannot_run_code(saved, tmp_path):
    with h5netcdf.File(saved, "a") as file:
        model = json.loads(file.attrs["bayes2sre_model"]) | {"formula": f"~ I(open('{tmp_path.as_posix()}/ran', 'w'))"}
        file.attrs["bayes2sre_model"] = json.dumps(model)
    with pytest.raises(b2.DataError, match="not allowed"):
        b2.load(saved)
    assert not (tmp_path / "ran").exists()


def test_an_interrupted_save_leaves_the_old_file(saved, exact, monkeypatch):
    def interrupted(self, path, **_):
        path.write_bytes(b"half")
        raise KeyboardInterrupt

    before = saved.read_bytes()
    monkeypatch.setattr(xr.DataTree, "to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        exact.save(saved)
    assert list(saved.parent.iterdir()) == [saved]
    assert saved.read_bytes() == before


@pytest.fixture(scope="module")
def small_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    b2.fit_bayes(b2.read(random_frame(0)), engine="exact", draws=100, chains=2, random_seed=0).save(path)
    return path


@pytest.mark.parametrize("step", [5 * 4096, pytest.param(2000, marks=pytest.mark.long)])
def test_a_file_with_a_zeroed_block_is_refused_or_unchanged(small_file, tmp_path, step):
    content, whole = small_file.read_bytes(), b2.load(small_file)
    with h5py.File(small_file) as file:
        draws = file["posterior/sigma_eta"].id.get_offset()
    refused = []
    # Zeros among the draws leave valid HDF5, and zeros in a heap of text would hang its library.
    needed = {draws, content.find(b"GCOL") + 16, content.rfind(b"GCOL") + 16}
    for offset in {*needed, *range(0, len(content), step)}:
        damaged = tmp_path / f"{offset}.nc"
        damaged.write_bytes((content[:offset] + bytes(4096) + content[offset + 4096 :])[: len(content)])
        try:
            loaded = b2.load(damaged)
        except b2.DataError as error:
            assert "damaged" in str(error)
            refused.append(offset)
        else:
            assert loaded.to_dict() == whole.to_dict()
            assert loaded.idata.posterior.equals(whole.idata.posterior)
    assert needed <= set(refused)


def test_checksums_allow_additions_and_notice_one_changed_number(small_file, tmp_path):
    path = shutil.copyfile(small_file, tmp_path / "fit.nc")
    xr.Dataset({"y": ("n", [1.0])}).to_netcdf(path, "a", group="predictions", engine="h5netcdf")
    assert b2.load(path).to_dict() == b2.load(small_file).to_dict()
    with h5py.File(path, "r+") as file:
        assert file.attrs["bayes2sre_format"] == 1
        file["posterior/sigma_eta"][0, 0] = 0
    with pytest.raises(b2.DataError, match="checksums"):
        b2.load(path)


def test_a_misleading_suffix_draws_a_warning(exact, tmp_path):
    with pytest.warns(b2.DataWarning, match="written as NetCDF, and not as .rds"):
        exact.save(tmp_path / "fit.rds")
    assert h5py.is_hdf5(tmp_path / "fit.rds")
