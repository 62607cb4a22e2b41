"""Tables and figures for a paper: the wide layout, subgroups, profile intervals, the forest, and labels."""

import base64
import re
import shutil
import subprocess
from itertools import pairwise
from xml.etree import ElementTree

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import dataset, linked, money_frame, random_frame
from hypothesis import given, strategies as st
from matplotlib import pyplot

import bayes2sre as b2
from bayes2sre.analysis.robustness import likely_influence
from bayes2sre.errors import InferenceWarning
from bayes2sre.report import blocks
from bayes2sre.text.labels import distinct_labels, readable

pytestmark = pytest.mark.filterwarnings("ignore::bayes2sre.InferenceWarning")
AWKWARD = r"=1+1 \input{x} 5% & $a_b^2$ <b>|ρ -- [é]*"


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fits():
    data = dataset("assink2016")
    return {
        "2SRE": b2.fit_mom(data, rho=0.3),
        "REML": b2.fit_reml(data, "~ year + deltype"),
        "Bayes": b2.fit_bayes(data, "~ year", rho="estimate", engine="exact"),
        "PET": b2.fit_funnel(data),
    }


def wide(result, folder, **options):
    """The rows of the Word table, and its note."""
    b2.export(result, folder / "table.docx", layout="wide", **options)
    document = docx.Document(folder / "table.docx")
    rows = [[cell.text.replace("−", "-") for cell in row.cells] for row in document.tables[0].rows]
    return rows, document.paragraphs[-1].text


def under(rows, heading, column):
    at = [row[0] for row in rows].index(heading)
    return [row[rows[0].index(column)] for row in rows[at : at + 2]]


def test_the_wide_table_has_each_fit_s_own_figures(fits, tmp_path):
    rows, note = wide(b2.compare(fits, loo=False), tmp_path, digits=3, labels={"deltype": "Type"}, note="Mine.")
    assert rows[0] == ["", *fits] and rows[-2:] == [["Estimates", *["100"] * 4], ["Studies", *["17"] * 4]]
    for heading, name, row in [
        ("Type: overt", "REML", fits["REML"].summary().loc["deltype[T.overt]"]),
        ("Pooled mean", "2SRE", fits["2SRE"].pooled()),
        ("Between-study sd", "Bayes", fits["Bayes"].summary().loc["sigma_eta"]),
        ("ρ", "Bayes", fits["Bayes"].summary().loc["rho"]),
    ]:
        assert under(rows, heading, name) == [f"{row['estimate']:.3f}", f"({row['se']:.3f})"]
    assert [under(rows, "ρ", name)[0] for name in ("2SRE", "REML", "PET")] == ["0.3", "0.5", ""]
    assert under(rows, "year", "2SRE") == ["", ""] and "*" not in str(rows)
    assert "(CR2)" in note and "posterior sds for Bayes" in note and note.endswith("Mine.")


def test_stars_follow_each_fit_s_test_and_intervals_its_level(fits, tmp_path):
    rows, note = wide(fits, tmp_path, stars=True, uncertainty="interval", level=0.9, digits=3)
    for name in ("REML", "PET"):
        for parameter, p in fits[name].coefficient_tests()["p"].items():
            assert under(rows, readable(parameter), name)[0].count("*") == sum(p < np.array([0.1, 0.05, 0.01]))
    lower, upper = fits["REML"].profile_intervals(0.9).loc["sigma_mu", ["lower", "upper"]]
    estimate, beneath = under(rows, "Within-study sd", "REML")
    assert beneath == f"[{lower:.3f}, {upper:.3f}]" and "*" not in estimate
    assert "90% intervals" in note and "*** p < 0.01" in note


def test_under_the_link_the_mean_is_in_the_data_s_units_and_has_no_stars(tmp_path):
    fit = b2.fit_reml(linked(money_frame(0).rename(columns={"iv": "median"})), "~ median")
    rows, note = wide(fit, tmp_path, stars=[0.05], digits=1)
    assert under(rows, "Pooled mean", "Estimate")[0] == f"{fit.pooled()['estimate']:.1f}"
    assert under(rows, "Pooled median", "Estimate")[0] == f"{fit.pooled()['median']:.1f}"
    assert [under(rows, name, "Estimate")[0][-1] == "*" for name in ("Intercept", "median")] == [False, True]
    assert "in logs" in note


def test_every_format_has_the_same_cells_and_keeps_text_as_text(fits, tmp_path):
    options = {"labels": {"year": AWKWARD, "PET": "@" + AWKWARD}, "note": AWKWARD, "stars": True}
    rows, note = wide(fits, tmp_path, **options)
    assert AWKWARD in [row[0] for row in rows] and note.endswith(AWKWARD)
    for suffix in ("xlsx", "csv", "md", "tex"):
        b2.export(fits, tmp_path / f"table.{suffix}", layout="wide", **options)
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    assert [[cell or "" for cell in row] for row in sheet.values][:-1] == rows
    assert not any(cell.data_type == "f" for row in sheet.iter_rows() for cell in row)
    assert not re.search(r'(^|,)"?[=@+-]', (tmp_path / "table.csv").read_text("utf-8-sig"), re.MULTILINE)
    lines = (tmp_path / "table.md").read_text("utf-8").splitlines()
    cells = [[re.sub(r"\\(.)", r"\1", cell.strip()) for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines]
    assert [cells[0], *cells[2 : len(rows) + 1]] == rows
    assert r"\input" not in (tmp_path / "table.tex").read_text("utf-8")


@pytest.mark.long
@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="LaTeX is not installed")
def test_the_latex_compiles_without_packages(fits, tmp_path):
    b2.export(fits, tmp_path / "t.tex", layout="wide", labels={"year": AWKWARD}, stars=True, uncertainty="interval")
    (tmp_path / "paper.tex").write_text(r"\documentclass{article}\begin{document}\tiny\input{t}\end{document}")
    subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True, capture_output=True)
    text = subprocess.run(["pdftotext", "paper.pdf", "-"], cwd=tmp_path, capture_output=True, encoding="utf-8").stdout
    assert r"\input{x} 5% &" in text and "Between-study sd" in text


def test_mistakes_in_an_export(fits, tmp_path):
    with pytest.warns(b2.DataWarning, match="nothing called 'yaer'"):
        b2.export(fits, tmp_path / "t.md", layout="wide", labels={"yaer": "Year", "year": "Year"})
    for result, options in [(pd.DataFrame({"a": [1]}), {}), (fits, {"stars": [5]}), (fits, {"uncertainty": "t"})]:
        with pytest.raises(b2.DataError):
            b2.export(result, tmp_path / "t.md", layout="wide", **options)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (b2.fit_mom, {"rho": 0.2, "within": "free"}),
        (b2.fit_reml, {"method": "ML", "vcov": "CR1"}),
        (b2.fit_baseline, {"method": "dersimonian_laird"}),
        (b2.fit_bayes, {"rho": 0.8, "engine": "exact", "priors": {"sigma_eta": "HalfNormal(0.1)"}}),
    ],
)
def test_subgroups_are_the_same_fit_to_each_part(assink, estimator, options):
    result = b2.subgroups(estimator(assink, "~ year", **options), "deltype", level=0.9)
    assert result.table[["estimates", "studies"]].to_numpy().tolist() == [[9, 1], [78, 17], [13, 3], [100, 17]]
    assert np.isnan(result.table.loc["covert", "estimate"]) and "only one study" in str(result)
    alone = estimator(assink.subset("deltype == 'general'"), **options)
    row, sds = result.table.loc["general"], alone.summary()["estimate"].filter(like="sigma")
    np.testing.assert_allclose(
        row[["estimate", "lower", *sds.index]], [*alone.pooled(0.9)[["estimate", "lower"]], *sds]
    )
    if estimator is b2.fit_reml:
        assert row["I2"] == pytest.approx(1 - alone.variance_shares().loc["sampling error", "estimate"])


def test_a_correction_is_not_split_into_uncorrected_subgroups(assink):
    for fit in (b2.fit_funnel(assink), b2.fit_reml(assink, "~ se"), b2.fit_pet_peese(assink)):
        with pytest.raises(b2.DataError, match="cannot be repeated in each subgroup"):
            b2.subgroups(fit, "pubstatus")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [[0.147535, 0.550168], [0.314733, 0.464805]]),
        ({"random": "pubstatus", "method": "ML"}, [[0.116456, 0.517136], [0.313860, 0.463234], [0, 0.619651]]),
        ({"rows": True}, [[0.524112, 0.740833]]),
    ],
)
def test_profile_intervals_against_metafor_s_confint(assink, options, expected):
    fit = b2.fit_reml(assink.ungrouped()) if "rows" in options else b2.fit_reml(assink, **options)
    np.testing.assert_allclose(fit.profile_intervals()[["lower", "upper"]], expected, atol=1e-3)


def test_profile_intervals_of_two_outcomes_against_metafor():
    fit = b2.fit_reml(b2.datasets.load("berkey1998"), "~ 0 + outcome", random="0 + outcome | trial")
    # metafor finds the variances, to about 1e-4.
    expected = np.square([[0.0974141, 0.4547281], [0.0097966, 0.3338307]])
    np.testing.assert_allclose(fit.profile_intervals()[["lower", "upper"]] ** 2, expected, atol=1.3e-4)


def test_own_weights_and_instruments_against_explicit_regressions():
    frame = random_frame(0, 20).sample(frac=1, random_state=0)
    frame["size"] = (frame["se"] * np.random.default_rng(0).uniform(0.8, 1.2, len(frame))) ** -2
    data, y, ones = b2.read(frame, "y", "se", "study", n="size"), frame["y"].to_numpy(), np.ones(len(frame))
    x, z = np.array([ones, frame["se"]]), np.array([ones, np.sqrt(frame["size"])])
    for weights, instrument, columns in [("1/se", False, x), ((1 / frame["se"]).sort_index(), "sqrt(n)", z)]:
        weighted = columns / frame["se"].to_numpy()
        fit = b2.fit_funnel(data, weights=weights, instrument=instrument, vcov="CR0")
        influence = np.linalg.solve(weighted @ x.T, weighted)
        scores = pd.DataFrame((influence * (y - influence @ y @ x)).T).groupby(frame["study"].to_numpy()).sum()
        np.testing.assert_allclose(fit.summary().iloc[:, :2].T, [influence @ y, np.linalg.norm(scores, axis=0)])
    for options in ({"vcov": "bootstrap", "replicates": 30}, {"effects": "fixed"}):
        own = b2.fit_funnel(data, weights="1 / se^2", instrument="1 / sqrt(size)", **options)
        np.testing.assert_allclose(own.summary(), b2.fit_funnel(data, instrument=True, **options).summary())
    for weights, message in [
        ("x", "must be a positive number"),
        ("1 / study", "must hold numbers"),
        ([1, 2], "each of"),
    ]:
        with pytest.raises(b2.DataError, match=message):
            b2.fit_funnel(data, weights=weights)


def from_the_top(ax):
    return [text.get_text() for text in sorted(ax.get_yticklabels(), key=lambda text: -text.get_position()[1])]


def test_the_forest_in_each_order(assink):
    fit, frame = b2.fit_mom(assink), assink.frame
    by_year = frame.groupby("study")["year"].first().sort_values(kind="stable").index
    for order, expected in [("study", range(1, 18)), ("year", by_year), (list(range(17, 0, -1)),) * 2]:
        assert from_the_top(b2.plots.forest(fit, order=order))[:17] == list(map(str, expected))
    rows = dataset("hackshaw1998")
    ax = b2.plots.forest(b2.fit_reml(rows), order="precision")
    (points,) = (line for line in ax.lines if line.get_label().startswith("study mean"))
    np.testing.assert_allclose(points.get_xdata(), rows.estimates[np.argsort(rows.standard_errors)])
    with pytest.raises(b2.DataError, match="lacks"):
        b2.plots.forest(fit, order=[1, 2])


@pytest.mark.parametrize("estimator", [b2.fit_reml, lambda data: b2.fit_bayes(data, engine="exact", draws=50)])
def test_the_forest_s_subtotals_are_the_subgroups(assink, estimator):
    fit = estimator(assink)
    ax, table = b2.plots.forest(fit, by="deltype"), b2.subgroups(fit, "deltype").table
    labels = from_the_top(ax)
    assert labels[:3] == ["covert", "16", "general"] and labels.count("16") == 3 and "Subtotal, 3 studies" in labels
    diamonds = [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "D"]
    np.testing.assert_allclose(diamonds, table["estimate"].dropna())


def test_the_funnel_against_precision(assink):
    ax = b2.plots.funnel(assink, axis="precision")
    (points,) = (each.get_offsets() for each in ax.collections if each.get_label() == "estimates")
    assert set(map(tuple, points)) <= set(zip(assink.estimates, assink.standard_errors**-1, strict=True))
    curve = next(line for line in ax.lines if line.get_label() == "PET").get_xydata()
    intercept, slope = b2.fit_funnel(assink).summary()["estimate"]
    np.testing.assert_allclose(curve[:, 0], intercept + slope / curve[:, 1])
    assert len(points) > 85 and not ax.yaxis_inverted()


@given(st.lists(st.text("ab ", max_size=70), max_size=8), st.text("ab ", max_size=50))
def test_labels_that_differ_still_do(middles, ends):
    labels = [f"{ends}{middle}{ends}" for middle in middles]
    shown = distinct_labels(labels)
    assert len(set(shown)) == len(set(labels)) and max(map(len, shown), default=0) <= 44


def test_terms_are_readable():
    assert readable("I(estimate_category == 'preferred')") == "estimate_category = preferred"
    assert readable("C(method, Treatment('a'))[T.iv]:`gdp growth`", {"iv": "IV"}) == "method: IV × gdp growth"
    assert readable("time[T.12:30]") == "time: 12:30"


@pytest.mark.parametrize("count", [5, 12])
def test_categories_do_not_print_over_each_other(count):
    names = ["Instrumental variables", "Ordinary least squares", "Regression discontinuity", "Randomised experiment"]
    frame = random_frame(0, 30)
    frame["method"] = np.resize([f"{names[number % 4]} {number}" for number in range(count)], len(frame))
    ax = b2.plots.moderator(b2.fit_reml(b2.read(frame), "~ method"), "method")
    ax.figure.canvas.draw()
    texts = ax.get_xticklabels()
    assert len({text.get_text() for text in texts}) == count
    if angle := texts[0].get_rotation():
        gap = np.diff(ax.transData.transform([(0, 0), (1, 0)])[:, 0])[0] * np.sin(np.radians(angle))
        assert gap > texts[0].get_fontsize() * ax.figure.dpi / 72
    else:
        assert not any(a.get_window_extent().overlaps(b.get_window_extent()) for a, b in pairwise(texts))


def test_the_report_s_figures_moderators_and_rows(tmp_path):
    frame = random_frame(0, 25)
    frame["country"] = np.resize([f"<land {number}>" for number in range(10)], len(frame))
    options = {"output": tmp_path / "r.html", "figures": tmp_path / "new" / "figures", "sample": False}
    page = b2.write_report(b2.read(frame), "~ x + country", **options).read_text("utf-8")
    links = dict(re.findall(r'<a download="(.*?)" href="data:image/svg\+xml;base64,(.*?)"', page))
    assert len(links) == page.count("<svg") > 8 and sorted(links) == sorted(
        x.name for x in options["figures"].iterdir()
    )
    for name, content in links.items():
        assert ElementTree.fromstring(base64.b64decode(content)).tag == "{http://www.w3.org/2000/svg}svg"
        assert base64.b64decode(content).decode() == (options["figures"] / name).read_text("utf-8")
    fit = b2.fit_bayes(b2.read(frame), "~ x + country", engine="exact", random_seed=0)
    clear = "x and country clearly matter" if fit.test("country")["p"] < 0.05 else "x clearly matters"
    assert f"{clear} at the 95% level, given the others" in page.split("<nav>")[0]
    fit = fit.summary().loc["x"]
    assert re.search(rf'"row">x</th>.*>{fit["lower"]:.2f}</td><td class="number">{fit["upper"]:.2f}<', page)
    assert "Sampling was skipped" in page and not re.search(r'"row">\s*Selection, search', page)
    assert not re.search(r'"row">  [^<]*</th><td class="number"></td>', page)


def test_advice_to_estimate_rho_is_on_the_first_screen_if_it_changes_the_answer(tmp_path):
    rng, study = np.random.default_rng(0), np.repeat(np.arange(30), 6)
    se = rng.uniform(0.05, 1, len(study))
    frame = pd.DataFrame({"y": se * (1 + rng.normal(size=len(study))), "se": se, "study": study})
    page = b2.write_report(b2.read(frame), rho=0.95, output=tmp_path / "r.html", sample=False).read_text("utf-8")
    assert "run this again with rho=" in page.split("<nav>")[0] and page.count("run this again with rho=") == 1


def test_a_warning_is_printed_once():
    text = "The between-study sd is cut to zero, though the estimates differ by far more than that allows."
    boxes = [[f"{text} See a."], [f"With rho 0, 0.1: {text} See b.", "Another."], [f"In the average: {text}"]]
    table = blocks.Block("table", [["a"]], notes=[f"PET: {text} Its own."])
    kept = blocks.without_repeats([*(blocks.warning_box(map(InferenceWarning, x)) for x in boxes), table], [])
    assert [block.content for block in kept[:-1]] == [[f"{text} See a."], ["Another."]]
    assert kept[-1].notes == ["PET: Its own. See the warning above."]


def test_the_studies_that_are_singled_out_include_the_most_influential():
    frame = random_frame(0, 70)
    frame.loc[frame["study"] == "s5", "y"] += 4
    fit = b2.fit_bayes(b2.read(frame), "~ x", engine="exact")
    few, every = likely_influence(fit, 0.95), b2.influence(fit)
    assert len(few.table) <= 33 and few.conclusion == every.conclusion
    pd.testing.assert_frame_equal(few.largest(20), every.largest(20))


def test_a_series_of_weights_is_never_matched_to_the_wrong_rows(tmp_path):
    frame = random_frame(0, 20)
    frame.to_csv(path := tmp_path / "t.csv", index=False)
    whole, part = b2.read(path), b2.read(path, where="x > 0")
    for data, weights in [(whole, 1 / frame["se"]), (part, 1 / part.frame["se"].sort_values())]:
        expected = b2.fit_funnel(data, weights="1 / se").summary()
        np.testing.assert_allclose(b2.fit_funnel(data, weights=weights).summary(), expected)
    inner = whole.subset(np.arange(len(frame)) < 50)
    for data, weights in [(inner, frame["se"]), (whole, frame["se"].sort_values())]:
        with pytest.raises(b2.DataError, match="The index of weights is not that of"):
            b2.fit_funnel(data, weights=weights)


@pytest.mark.parametrize(("role", "power"), [("se", 1), ("variance", 2)])
def test_weights_that_name_the_column_of_errors_are_winsorised_with_it(role, power):
    frame = random_frame(0, 20)
    data = b2.read(frame.assign(own=frame.pop("se") ** power), "y", group="study", winsorise=0.1, **{role: "own"})
    own = b2.fit_funnel(data, weights=f"1 / own^{2 // power}")
    np.testing.assert_allclose(own.summary(), b2.fit_funnel(data).summary())


def test_the_note_says_how_the_columns_differ(tmp_path):
    frame = random_frame(0, 20)
    frame["kind"] = np.where(frame["study"] == "s0", "c", np.resize(["a", "b"], len(frame)))
    fits = {
        "A": b2.fit_reml(b2.read(frame), "~ kind"),
        "B": b2.fit_reml(b2.read(frame, where="kind != 'a'", winsorise=0.05), "~ kind"),
        "IV": b2.fit_funnel(b2.read(frame), weights="1 / se", instrument="x"),
    }
    b2.export(fits, path := tmp_path / "t.md", layout="wide")
    text = path.read_text("utf-8")
    assert "The base category of kind is a for A. The base category of kind is b for B." in text
    assert "winsorised at 5% in each tail for B." in text and "The instrument is weak for IV, so" in text
    assert "The funnel regression for IV: weighted by 1 / se; se instrumented by x." in text
    assert f"| First-stage F |  |  | {fits['IV'].statistics['first_stage_F']:.1f} |" in text
    b2.export(b2.subgroups(b2.read(frame), "kind"), path := tmp_path / "t.tex", layout="wide", note="Δ")
    assert r"The last column includes c, which could not be fitted alone. $\Delta$" in path.read_text("utf-8")
