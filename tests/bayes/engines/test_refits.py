"""A refit seeks its modes afresh, since other priors can favour one that the first fit never visited."""

import pandas as pd
import pytest
from helpers import shared_file

import bayes2sre as b2
from bayes2sre.bayes.engines.inference import Inference
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.model.options import ModelOptions


@pytest.mark.parametrize(
    "studies",
    [
        [5, 10, 13, 21, 35, 41, 43, 46, 49, 53, 54, 80, 83, 91],
        [5, 10, 13, 18, 21, 30, 35, 41, 43, 48, 49, 54, 68, 72, 75, 85],
    ],
)
def test_narrow_priors_lead_to_the_mode_that_they_favour(studies):
    """In these studies of risk aversion, narrow priors move nearly all the mass to a mode with very heavy tails."""
    table = pd.read_csv(shared_file("literatures/risk.csv"))
    data, model = (
        b2.read(table.loc[table.study.isin(studies), ["y", "se", "study"]]),
        ModelOptions(within="free", tails="t"),
    )
    wide = Inference.run(model.set_up(model.design(data, "~ 1"))[0], Settings(random_seed=1), "importance")
    narrow = wide.with_fewer_draws(250).refit(wide.description.widened(0.25))  # as in the report
    assert wide.summaries(0.95)["nu"][0] > 5
    assert narrow.summaries(0.95)["nu"][0] < 1.5
