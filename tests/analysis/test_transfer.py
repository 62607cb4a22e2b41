"""Transfer errors, against published figures and against refits of the table without each study."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import money_frame, random_frame, shared_file
from scipy import stats

import bayes2sre as b2
from bayes2sre.analysis import held_out

EXACT = partial(b2.fit_bayes, engine="exact", random_seed=1)
WETLAND = ["--estimate", "wtp", "--no-se", "--group", "study", "--link", "log"]


def test_the_wetlands_agree_with_metafor():
    data = b2.read(shared_file("wetland-wtp.csv"), "wtp", False, "study", link="log")
    fit = b2.fit_reml(data, "~ log(income) + local + lumpsum")
    summary, result = fit.summary(), b2.transfer_error(fit)
    found = [*summary.loc["log(income)", ["estimate", "se"]], *summary.loc[["sigma_eta", "sigma_mu"], "estimate"]]
    np.testing.assert_allclose(found, [0.950, 1.206, 1.541, 0.389], atol=6e-4)
    np.testing.assert_allclose(result.summary().loc["model", ["median_error", "mean_error"]], [0.87, 4.39], atol=6e-3)
    assert "The moderators do not help" in result.conclusion


@pytest.mark.parametrize(
    ("fit", "formula"),
    [
        (partial(b2.fit_reml, rho=0.3), "~ x + offset(z)"),
        (partial(b2.fit_reml, random=["team"]), "~ x"),
        (partial(b2.fit_mom, within="free"), "~ x"),
        (EXACT, "~ x + offset(z)"),
    ],
)
def test_against_fits_to_the_table_without_each_study(fit, formula):
    frame = random_frame(5, 8).assign(z=lambda rows: np.sin(rows.index), team=lambda rows: rows.index % 4)
    frame = frame.sample(frac=1, random_state=0)
    table = b2.transfer_error(fit(b2.read(frame), formula), level=0.6).table
    for _, own in frame.groupby("study"):
        for name, used in (("model", formula), ("pooled", "~ 1")):
            rest = fit(b2.read(frame.drop(own.index)), used)
            predicted, rows = rest.predict(own), table.loc[own.index]
            # The default priors of a refit by hand follow its own rows.
            np.testing.assert_allclose(rows[name], predicted["estimate"], atol=0.02 if fit is EXACT else 1e-5)
            np.testing.assert_allclose(rows[f"{name}_error"], np.abs(rows[name] / own.y - 1))
            if isinstance(rest, b2.RemlFit):
                sd = (predicted["prediction_upper"] - predicted["estimate"]) / stats.norm.ppf(0.975)
                inside = np.abs(own.y - predicted["estimate"]) < stats.norm.ppf(0.8) * np.hypot(sd, own.se)
                assert rows[f"{name}_covered"].tolist() == inside.tolist()


@pytest.mark.parametrize("fit", [b2.fit_reml, b2.fit_mom, EXACT])
@pytest.mark.long
def test_the_shortcuts_for_many_studies_agree_with_refits_and_the_intervals_cover(fit, monkeypatch):
    frame = money_frame(1, 80)
    frame.loc[frame.study == 7, ["y", "se"]] *= 30
    fit = fit(b2.read(frame, link="log"), "~ log(income) + iv")
    monkeypatch.setattr(held_out, "_MAX_REFITS", 100)
    refitted = b2.transfer_error(fit)
    monkeypatch.setattr(held_out, "_MAX_REFITS", 20)
    quick = b2.transfer_error(fit)
    np.testing.assert_allclose(quick.table[["model", "pooled"]], refitted.table[["model", "pooled"]], rtol=0.005)
    pd.testing.assert_frame_equal(quick.summary(), refitted.summary(), atol=0.011)
    assert quick.summary()["coverage"].between(0.92, 0.99).all()


@pytest.mark.long
def test_moderators_are_said_to_help_only_where_they_do():
    def conclusions(slope):
        frames = (random_frame(seed, 25).eval(f"y = 10 + y + ({slope} - 0.5) * x") for seed in range(10))
        return [b2.transfer_error(b2.fit_reml(b2.read(frame), "~ x")).conclusion for frame in frames]

    assert all("The moderators help" in text for text in conclusions(2))
    assert sum("The moderators help" in text for text in conclusions(0)) <= 1


@pytest.mark.parametrize("fit", [b2.fit_reml, EXACT])
def test_a_lone_category_and_a_zero_are_named_and_not_scored(fit):
    frame = random_frame(0).assign(kind=lambda rows: np.where(rows.study == "s3", "rare", "usual"))
    frame.loc[0, "y"] = 0
    result = b2.transfer_error(fit(b2.read(frame), "~ kind"))
    assert "'s3'" in result.warnings[0]
    assert "row 0 is 0" in result.warnings[1]
    for name in ("model_error", "pooled_error"):
        assert result.table[name].isna().tolist() == ((frame.study == "s3") | (frame.y == 0)).tolist()
    assert np.isfinite(result.summary()).all(axis=None)
    assert result.to_dict()["summary"]["model"]["coverage"] == result.summary().loc["model", "coverage"]


def test_a_correction_has_no_transfer_error():
    data = b2.read(random_frame(0))
    for fit in (b2.fit_funnel(data), b2.fit_baseline(data, method="waap"), EXACT(data, "~ se"), data):
        with pytest.raises(b2.DataError, match=r"correction for publication bias|needs a fit"):
            b2.transfer_error(fit)


def test_a_transfer_from_the_command_line(cli, tmp_path):
    draws, plot, site = tmp_path / "draws.csv", tmp_path / "errors.png", "+marsh:income=90000,local=1"
    arguments = ["estimate", shared_file("wetland-wtp.csv"), *WETLAND, "--formula", "~ log(income) + local"]
    asked = ["--scenario", site, "--test", "log(income) = 1", "--transfer-plot", plot, "--predict-draws", draws]
    run = cli(*arguments, *asked, "--seed", 3, "--size", 20_000, "--json")
    table, expected = pd.read_csv(draws), run.json["scenarios"]["+marsh"]
    assert (list(table), set(table.site), len(table)) == (["site", "draw", "mean", "new_study"], {"'+marsh"}, 20_000)
    assert table["mean"].median() == pytest.approx(expected["estimate"], rel=0.02)
    assert table["new_study"].median() == pytest.approx(expected["median"], rel=0.05)
    assert run.json["transfer_error"]["summary"]["pooled"]["median_error"] == pytest.approx(0.83, abs=0.005)
    assert plot.stat().st_size
    assert "no effect" not in run.err
    assert "--no-se" in cli("mom", shared_file("wetland-wtp.csv"), "--estimate", "wtp", status=2).err


@pytest.mark.parametrize("options", [["--no-se"], ["--se", "se", "--impute-se"]])
@pytest.mark.long
def test_the_report_opens_with_the_site_and_fails_nowhere(options, cli, tmp_path):
    frame, page = money_frame(0, 20), tmp_path / "report.html"
    frame.assign(se=frame.se.where(frame.study % 2 == 0)).to_csv(tmp_path / "values.csv", index=False)
    model = ["--link", "log", "--formula", "~ offset(log(income)) + iv", "--group", "study", "--estimate", "y"]
    cli("report", tmp_path / "values.csv", *options, *model, "--scenario", "<b>:income=30000", "--output", page)
    text = page.read_text(encoding="utf-8")
    assert text.index("At &lt;b&gt;, with income = 30000, the mean value is") < text.index("Across ")
    assert "Transfer errors" in text
    assert "could not be" not in text
    if "--no-se" in options:
        assert text.lower().count("publication bias") == 1
        assert "ρ" not in text
    else:
        assert "with them doubled" in text
