import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE

import bayes2sre as b2
from bayes2sre.simulation import public_designs, study
from bayes2sre.simulation.dependent_study import DependentCell


@pytest.mark.parametrize(("design", "conditions", "runs"), [("bom", 504, 4), ("stanley", 270, 6), ("alinaghi", 81, 20)])
def test_the_generators_give_the_published_biases(design, conditions, runs):
    rng, cells = np.random.default_rng(0), list(getattr(public_designs, f"{design}_cells")())
    samples = [[cell.generate(rng) for _ in range(runs)] for cell in cells]
    published = pd.read_csv(REFERENCE / "bias-benchmark.csv", index_col="method")[f"{design}_bias"]
    assert len(cells) == conditions
    for method, power in (("plain mean", 0), ("UWLS", -2)):
        means = np.array([[np.average(sample.y, weights=sample.se**power) for sample in row] for row in samples])
        error = np.sqrt(means.var(axis=1, ddof=1).sum() / runs) / conditions
        bias = means.mean() - np.mean([cell.truth for cell in cells])
        # The descriptions of the designs reproduce the published figures to about 1%.
        assert bias == pytest.approx(published[method], abs=3 * error + 0.01 * published[method])


def test_the_jackknife_removes_most_of_an_rmses_bias():
    squares = np.random.default_rng(0).normal(size=(20_000, 10)) ** 2
    assert np.sqrt(squares.mean(axis=1)).mean() < 0.98
    assert np.mean([study._jackknifed_root(row) for row in squares]) == pytest.approx(1, abs=0.007)


def test_a_public_study_is_summarised_over_its_conditions(monkeypatch):
    cells = [public_designs.StanleyCell(effect, 0.125, 0.75, 200) for effect in (0.0, 0.5)]
    monkeypatch.setitem(study._PUBLIC, "stanley", lambda: cells)
    result = b2.simulate("stanley", replications=3, workers=1)
    summary = result.summary()
    assert summary.loc["simple_mean", "bias"] > 0.1
    assert summary.loc[["average", "average_null"], "rmse"].max() < 0.5 * summary.loc["simple_mean", "rmse"]
    assert "rmse_jackknife" in str(result)


def test_the_mechanism_is_printed_by_that_name_and_keeps_its_column():
    rows = study.summarise(DependentCell("search"), {"wls": np.random.default_rng(0).random((3, 5))})
    result = b2.SimulationResult(pd.DataFrame(rows), "dependent", 5, 0)
    assert "mechanism = search" in str(result)
    assert result.to_dict()["table"][0]["story"] == "search"


def test_the_average_corrects_both_stages():
    outcomes = DependentCell("both").run(np.random.default_rng(0), 4)
    assert outcomes["simple_mean"][0].mean() - 0.2 > 0.08
    assert abs(outcomes["average"][0].mean() - 0.2) < 3 * outcomes["average"][1].mean() / np.sqrt(4)
