"""The tables with a known mean have that mean, and the log link finds it."""

import numpy as np
import pytest
from helpers import money_frame

import bayes2sre as b2
from bayes2sre.data.links import plain_mean
from bayes2sre.simulation.known_means import known_mean_cells

DATA = b2.read(money_frame(0, 20, relative=(0.1, 0.7)))


@pytest.mark.parametrize("kind", range(7))
def test_each_kind_is_what_it_says(kind):
    cell, rng = known_mean_cells(DATA)[kind], np.random.default_rng(kind)
    studies = [study for study in (cell._attempt(rng) for _ in range(3000)) if len(study[0])]
    means, (y, se) = np.array([y.mean() for y, _ in studies]), map(np.concatenate, zip(*studies, strict=True))
    excess = (means.mean() - plain_mean(DATA)) / (means.std() / np.sqrt(len(means)))
    is_inflated = cell.errors == "follow the estimate" or cell.selection == "censor"
    assert excess > 3 if is_inflated else abs(excess) < 4
    assert np.isin(se, DATA.standard_errors).all() == (cell.errors == "fixed")
    assert (y > 0).all() == (cell.errors == "follow the estimate")


@pytest.mark.long
def test_the_link_removes_the_bias_of_the_additive_model():
    result = b2.simulate("known-means", data=DATA, replications=20, workers=1)
    table = result.table.query("errors == 'follow the value' and selection == 'none'")
    bias = table.groupby("estimator")["bias"].mean() / plain_mean(DATA)
    assert bias["additive"] < -0.1 and abs(bias["log link"]) < 0.06
    assert table.query("estimator == 'log link'")["coverage"].mean() > 0.85
    assert "log link, corrected" in str(result) and result.table["failed"].sum() == 0


def test_a_table_that_is_not_positive_is_refused():
    with pytest.raises(b2.DataError, match="mostly positive"):
        b2.simulate("known-means", data=b2.read(DATA.frame.assign(y=lambda f: -f.y)))
