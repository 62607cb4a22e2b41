"""Analyses that smooth importance weights ask for more draws where they have too few."""

import numpy as np
import pytest
from helpers import dataset

import bayes2sre as b2


def fit_with(draws, **options):
    return b2.fit_bayes(dataset("hackshaw1998"), draws=draws, chains=1, random_seed=0, **options)


@pytest.mark.parametrize("analysis", [b2.loo, b2.check_model, lambda fit: b2.compare({"only": fit})])
def test_loo_asks_for_more_draws(analysis):
    with pytest.raises(b2.DataError, match=r"at least 25 posterior draws.* has 20\. .*more draws, such as draws=1000"):
        analysis(fit_with(20, engine="exact"))


def test_the_fewest_draws_are_enough():
    assert np.isfinite(b2.loo(fit_with(25, engine="exact"), refit=False).elpd)


def test_influence_asks_for_more_draws_only_where_it_reweights_them():
    with pytest.raises(b2.DataError, match="Leaving out each study needs at least 25 posterior draws.*more draws"):
        b2.influence(fit_with(20, engine="quick", tails="t"))
    data = dataset("hackshaw1998").subset(np.arange(37) < 4)
    few, many = (b2.influence(b2.fit_bayes(data, engine="exact", draws=draws, chains=1)) for draws in (20, 100))
    assert few.table["estimate"].tolist() == pytest.approx(many.table["estimate"].tolist())
