from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, random_frame

import bayes2sre as b2
from bayes2sre.core.covariance import three_components
from bayes2sre.simulation import runner
from bayes2sre.simulation.funnel_study import FunnelCell
from bayes2sre.simulation.precision import PaperCell
from bayes2sre.simulation.study import summarise


@pytest.fixture(scope="module")
def data():
    return b2.read(random_frame(0, 8))


def test_batched_estimators_are_the_ones_users_call():
    truth = PaperCell(0.8, 0.5, 20, 5, 1.0, 3.0).layout(np.random.default_rng(0))
    outcomes = truth.study(np.random.default_rng(1), 6, 0.5)
    y = 10 + three_components(truth.groups, truth.se, 1.0, truth.sigma_mu**2, 0.8).draw(np.random.default_rng(1), (6,))
    for run in (0, 5):
        rows = b2.read(pd.DataFrame({"y": y[run], "se": truth.se, "study": truth.groups.codes}))
        fits = {name: b2.fit_baseline(rows, method=name, vcov="CR1") for name in list(outcomes)[:6]}
        fits |= {f"2sre_{within}": b2.fit_mom(rows, within=within, vcov="CR1") for within in ("free", "equal")}
        fits |= {"reml": b2.fit_reml(rows), "bayes_fixed_rho": b2.fit_bayes(rows, engine="exact")}
        fits["bayes_estimated_rho"] = b2.fit_bayes(rows, rho="estimate", engine="exact")
        for name, fit in fits.items():
            pooled = fit.pooled()
            tolerance = (0.01 if "bayes" in name else 1e-5) * pooled["se"]
            expected = [pooled["estimate"], pooled["se"], float(pooled["lower"] < 10 < pooled["upper"])]
            assert outcomes[name][:, run] == pytest.approx(expected, abs=tolerance), name


def test_known_variances_give_the_theoretical_sd():
    cell = PaperCell(0.0, 0.0, 20, 5, 1.0, 1.0)
    truth = cell.layout(np.random.default_rng(0))
    rows = pd.DataFrame(summarise(cell, truth.study(np.random.default_rng(1), 600, 0.0))).set_index("estimator")
    precision = (
        three_components(truth.groups, truth.se, 1.0, truth.sigma_mu**2, 0.0).solve(np.ones(truth.groups.n_rows)).sum()
    )
    assert abs(rows.loc["2sre_true", "sd"] - precision**-0.5) < 4 * rows.loc["2sre_true", "sd_mcse"]
    assert (rows["bias"].abs() < 4 * rows["bias_mcse"]).all()
    assert (rows["relative_sd"] >= 1 - 4 * rows["relative_sd_mcse"]).all()
    assert rows["failed"].sum() == 0


def test_monte_carlo_errors_match_the_spread_of_repeated_studies():
    rng, cell = np.random.default_rng(0), replace(FunnelCell(0, 0, 0), effect=0.0)
    rows = []
    for _ in range(400):
        base, noise = rng.normal(size=(2, 300))
        outcomes = {"2sre_true": np.array([base] * 3), "other": np.array([base + noise / 2, base, np.abs(base) < 1.5])}
        rows.append(summarise(cell, outcomes)[1])
    table = pd.DataFrame(rows)
    for name in ("bias", "sd", "rmse", "coverage", "relative_sd"):
        assert table[f"{name}_mcse"].mean() == pytest.approx(table[name].std(), rel=4 / np.sqrt(800))


@pytest.mark.parametrize("design", [(0.25, 0.0, 50), (0.25, 1.0, 100), (0.5, 0.0, 25)])
def test_stanley_and_doucouliagos_means(design):
    published = pd.read_csv(REFERENCE / "pet-peese-means.csv", index_col=[0, 1, 2]).loc[design]
    outcomes = FunnelCell(*design).run(np.random.default_rng(0), 1500)
    for name in ("simple_mean", "fixed_effect", "dersimonian_laird", "top10", "pet", "peese"):
        estimates = outcomes[name][0]
        assert estimates.mean() == pytest.approx(published[name], abs=0.02 + 3 * estimates.std() / np.sqrt(1500)), name


def test_results_do_not_depend_on_workers_or_cluster(data):
    from distributed import LocalCluster

    alone = b2.simulate(data, replications=12, workers=1).table
    pd.testing.assert_frame_equal(b2.simulate(data, replications=12, workers=2).table, alone, check_exact=True)
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        pd.testing.assert_frame_equal(
            b2.simulate(data, replications=12, scheduler=cluster.scheduler_address).table, alone, check_exact=True
        )
    assert not b2.simulate(data, replications=12, workers=1, random_seed=1).table.equals(alone)


def test_a_worker_with_another_version_is_refused(data):
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        client.run(exec, "import bayes2sre; bayes2sre.__version__ = '0.0.1'")
        with pytest.raises(b2.DataError, match="another version of bayes2sre: 0.0.1"):
            b2.simulate(data, replications=2, scheduler=cluster.scheduler_address)


def test_resuming_redoes_no_finished_cell(data, tmp_path, monkeypatch):
    whole, real, started = b2.simulate(data, replications=8, workers=1).table, runner._Task.run, []

    def run(task):
        started.append(task.cell.labels["rho"])
        if len(started) == 3:
            raise KeyboardInterrupt
        return real(task)

    monkeypatch.setattr(runner._Task, "run", run)
    with pytest.raises(KeyboardInterrupt):
        b2.simulate(data, replications=8, workers=1, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(b2.simulate(data, replications=8, workers=1, checkpoint=tmp_path).table, whole)
    assert started == [0, 0.5, 0.8, 0.8]
    other = b2.read(data.frame.assign(y=data.estimates + 1))
    assert (
        b2.simulate(other, replications=8, workers=1, checkpoint=tmp_path).table["mean"].min()
        > whole["mean"].min() + 0.5
    )


@pytest.mark.parametrize(("study", "cells"), [("2sre", 16), ("pet-peese", 30), ("selection", 4)])
def test_published_studies_from_the_command_line(cli, study, cells):
    rho = ["--rho", "0.8,0.5"] if study == "2sre" else []
    table = pd.DataFrame(
        cli("simulate", "--study", study, "--replications", 2, "--workers", 1, *rho, "--json").json["table"]
    )
    assert (table.groupby("estimator").size() == cells).all()
    assert np.isfinite(table["rmse"]).all()
