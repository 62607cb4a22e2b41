"""MAIVE and the stem, where their authors' code makes a choice that the papers leave open."""

import numpy as np
import pandas as pd
import pytest
from helpers import random_frame, shared_file

import bayes2sre as b2


def sized(name):
    return b2.read(shared_file(f"literatures/{name}.csv"), n="n")


@pytest.mark.parametrize("first_stage", ["levels", "logs"])
@pytest.mark.parametrize("sizes", [[100, 30], [100, 80], [100, 16]])
def test_maive_on_two_rows_says_that_they_are_too_few(first_stage, sizes):
    data = b2.read(pd.DataFrame({"y": [0.2, 0.5], "se": [0.1, 0.25], "n": sizes}), n="n")
    fit = b2.fit_maive(data, first_stage=first_stage)
    assert np.isfinite(fit.pooled()["estimate"]) and np.isnan(fit.pooled()["se"])
    assert any("too few estimates: 2" in text for text in fit.warnings)
    assert not any("weak instrument" in text or "nan" in text for text in fit.warnings)


def test_a_first_stage_on_two_studies_has_no_f():
    frame = pd.DataFrame({"y": [0.2, 0.3, 0.5, 0.7], "se": [0.1, 0.12, 0.25, 0.2], "n": [100, 100, 30, 30]})
    fit = b2.fit_maive(b2.read(frame.assign(study=list("aabb")), n="n"), first_stage="logs")
    assert np.isnan(fit.statistics["first_stage_F"]) and np.isnan(fit.pooled()["se"])
    assert any("no residual variation between the 2 studies" in text for text in fit.warnings)


def test_maive_says_where_the_authors_package_would_choose_otherwise():
    data = sized("beauty")
    ours, theirs = (b2.fit_maive(data, first_stage="logs", form=form) for form in ("pet_peese", "peese"))
    assert (ours.pooled()["estimate"], theirs.pooled()["estimate"]) == pytest.approx((3.88, 4.29), abs=0.005)
    assert any("would choose PEESE, which gives 4.29" in text for text in ours.warnings)
    assert not any("would choose" in text for text in theirs.warnings)


def test_maive_gives_the_authors_f_beside_its_own():
    fit = b2.fit_maive(sized("learning"))
    assert fit.statistics["first_stage_F"] == pytest.approx(273, abs=0.5)
    assert "by CR2, as the authors' R package would give it, it is 94.8" in str(fit)
    assert not any("would choose" in text for text in fit.warnings)


def stem(frame):
    return b2.fit_baseline(b2.read(frame), method="stem").pooled()[["estimate", "se"]].to_numpy()


@pytest.mark.parametrize("seed", range(3))
def test_the_stem_takes_the_error_of_the_row_nearest_the_median(seed):
    frame = random_frame(seed, 30)
    gaps = (frame.y - frame.groupby("study").y.transform("median")).abs()
    nearest = frame[gaps < gaps.groupby(frame.study).transform("min") + 1e-12]
    assert stem(frame) == pytest.approx(stem(nearest.groupby("study")[["y", "se"]].mean().reset_index(drop=True)))


def test_the_stem_on_beauty_is_furukawas_in_any_order_and_units():
    data = sized("beauty")
    frame = pd.DataFrame({"y": data.estimates, "se": data.standard_errors, "study": np.asarray(data.groups)})
    # His code gives about 2.00, and lets rounding choose between the two middle rows of a study.
    assert stem(frame)[0] == pytest.approx(2.00, abs=0.02)
    assert stem(frame[::-1].assign(y=10 * frame.y, se=10 * frame.se)) == pytest.approx(10 * stem(frame))
