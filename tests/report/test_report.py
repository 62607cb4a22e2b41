import html
import io
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import dataset, random_frame, shown_by_chromium
from matplotlib.figure import Figure
from matplotlib.font_manager import findSystemFonts
from matplotlib.ft2font import FT2Font

import bayes2sre as b2
from bayes2sre.bayes.engines.nuts.engine import NUTS
from bayes2sre.catalogue import METHODS
from bayes2sre.errors import WarningKind, emit, kind_of
from bayes2sre.plots.forest_plot import forest_panels
from bayes2sre.report import sections
from bayes2sre.report.analyses import Analyses
from bayes2sre.report.methods import references_for

LABELS = ["<script>alert(1)</script>", r"$\frac{ and $5", "=1+1", "山田 & Иванов", "a|b_c%"]
PROBE = """<script>
const text = [...document.querySelectorAll("svg text")].map(node => node.textContent);
parent.postMessage({
  overflow: document.documentElement.scrollWidth - innerWidth, width: innerWidth, text: text,
  headings: [...document.querySelectorAll("h2")].map(node => node.textContent),
  figures: [...document.querySelectorAll("svg")].map(node => node.getBoundingClientRect().height),
  failures: [...document.querySelectorAll(".failure")].map(node => node.textContent),
  scripts: document.scripts.length, requests: performance.getEntriesByType("resource").length,
  folded: [...document.querySelectorAll(".long table")].map(node => node.getBoundingClientRect().height),
  smallest: Math.min(...[...document.querySelectorAll("svg text")].map(node =>
    parseFloat(getComputedStyle(node).fontSize) * node.ownerSVGElement.getScreenCTM().a)),
  downloads: [...document.querySelectorAll("a[download]")].map(node =>
    new DOMParser().parseFromString(atob(node.href.split(",")[1]), "image/svg+xml").documentElement.nodeName),
  lead: document.querySelector(".lead").textContent,
}, "*");
</script>"""


@pytest.fixture(scope="module")
def awkward():
    frame = random_frame(0).rename(columns={"y": "$ <b>value</b> $"})
    frame["study"] = frame["study"].replace({f"s{n}": label for n, label in enumerate(LABELS)})
    frame["kind"] = np.resize(["$a^$", "<i>"], len(frame))
    frame.loc[7, "se"] = np.nan
    return b2.read(frame, estimate="$ <b>value</b> $")


def in_chromium(page, width):
    """What the page looks like from inside, in a frame of the given width."""
    inner = html.escape(page.read_text(encoding="utf-8").replace("</body>", f"{PROBE}</body>"))
    listen = "<script>onmessage = event => { document.body.textContent = JSON.stringify(event.data) }</script>"
    outer = page.with_name("outer.html")
    outer.write_text(
        f'<meta charset="utf-8">{listen}<iframe width="{width}" srcdoc="{inner}"></iframe>', encoding="utf-8"
    )
    return shown_by_chromium(outer)


@pytest.mark.long
def test_page_in_a_browser(awkward, tmp_path):
    page = b2.write_report(
        awkward,
        "~ x + kind",
        output=tmp_path / "r.html",
        engine="nuts",
        within="equal",
        draws=200,
        tune=200,
        random_seed=0,
    )
    pooled = b2.correct_bias(awkward, "~ x + kind", within="equal", draws=200, tune=200, random_seed=0).pooled()
    for width in (1200, 360):
        seen = in_chromium(page, width)
        assert seen["failures"] == []
        assert (seen["width"], seen["scripts"], seen["requests"]) == (width, 1, 0)
        assert seen["overflow"] <= 0
        assert len(seen["figures"]) >= 15
        assert min(seen["figures"]) > 100
        assert seen["smallest"] > 8.5
        assert seen["downloads"] == ["svg"] * len(seen["figures"])
        assert set(LABELS) <= set(seen["text"])
        assert seen["headings"][0] == "The answer"
        assert f"is {pooled['estimate']:.2f} (95% interval {pooled['lower']:.2f} to" in seen["lead"]
        assert seen["folded"] and not any(seen["folded"])
    text = page.read_text(encoding="utf-8")
    assert all(
        words in text for words in ("row 7", "sampled with nutpie", "Seed 0", "standard errors", "Selection, study")
    )
    assert not re.search(r"(src|href)=\"(?!#|data:)", text)


@pytest.mark.parametrize("name", ["vsl", "sigma", "hackshaw1998"])
def test_real_data_reports_are_whole(name, tmp_path):
    text = b2.write_report(dataset(name), output=tmp_path / "r.html", sample=False).read_text(encoding="utf-8")
    assert 'class="failure"' not in text
    assert ("three-component model of Newbold" in text) == (name != "hackshaw1998")
    assert "numerical integration" in text
    assert "<li>van Aert and van Assen 2026. Correcting for publication bias in a meta-analysis with the p-u" in text
    assert "Hoffman" not in text
    assert len(text) < 3_000_000


def test_a_part_that_fails_says_so(cli, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise b2.ConvergenceError("It would not <settle>.")

    monkeypatch.setattr("bayes2sre.report.analyses.sweep_rho", fail)
    result = cli("report", "example:assink2016", "--no-sample", "--output", tmp_path / "r.html")
    text = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert text.count("The sensitivity to rho could not be made. It would not &lt;settle&gt;.") == 1
    assert "rho from 0 to 0.9" not in text
    assert re.search(r"bayes2sre report example:assink2016 .* --seed \d+", text)
    assert "would not <settle>" in result.err


def test_no_model_is_fitted_while_the_page_is_rendered(tmp_path, monkeypatch):
    def analyses_then_no_fits(*arguments):
        run = Analyses(*arguments)
        monkeypatch.setattr("bayes2sre.bayes.engines.choice.solve", None)
        return run

    monkeypatch.setattr("bayes2sre.report.page.Analyses", analyses_then_no_fits)
    page = b2.write_report(b2.datasets.load("assink2016"), "~ year", sample=False, output=tmp_path / "r.html")
    assert "could not be made" not in page.read_text(encoding="utf-8")


def test_the_references_are_given_in_full():
    assert references_for(NUTS.method) == [
        "Hoffman and Gelman 2014. The No-U-Turn sampler: adaptively setting path lengths in Hamiltonian Monte Carlo. "
        "Journal of Machine Learning Research 15."
    ]
    assert references_for("as in van Aert and van Assen 2026") == [
        "van Aert and van Assen 2026. Correcting for publication bias in a meta-analysis with the p-uniform* method. "
        "Psychonomic Bulletin & Review 33. doi:10.3758/s13423-025-02812-4"
    ]
    citing = {method.cited_as for method in METHODS if re.search(r"\d{4}\)", method.cited_as)}
    assert "p-uniform* (van Aert and van Assen 2026)" in citing
    assert [words for words in citing if not references_for(words)] == []


def test_warnings_keep_their_class_and_kind_and_misfit_is_said_once(tmp_path, monkeypatch):
    def fit_mom(*arguments, **options):
        if options["rho"] == 0.2:
            emit([b2.DataWarning("Any words.", kind=WarningKind.SIGN_FLIP), b2.MisfitWarning("Other words.")])
        return b2.fit_mom(*arguments, **options)

    monkeypatch.setattr("bayes2sre.analysis.rho.fit_mom", fit_mom)
    with pytest.warns(b2.DataWarning) as caught:
        page = b2.write_report(b2.read(random_frame(0, 8)), output=tmp_path / "r.html", sample=False, random_seed=0)
    (issued,) = (each.message for each in caught if "words." in str(each.message))
    assert (str(issued), type(issued)) == ("With rho 0.2: Any words.", b2.DataWarning)
    assert kind_of(issued) == WarningKind.SIGN_FLIP
    assert "Other words" not in page.read_text(encoding="utf-8")


def test_a_level_with_many_values_is_folded_and_cut_to_its_extremes():
    frame = random_frame(0, 70, most=10)
    frame["sample"] = frame.groupby("study").cumcount() // 2
    frame["y"] += np.sin(frame.groupby(["study", "sample"]).ngroup())  # Without sample effects, the means would tie.
    fit = b2.fit_reml(b2.read(frame), random=["study/sample"])
    effects = fit.level_effects("study/sample")["estimate"].sort_values()
    assert len(effects) > 100
    shown = sections.level_table(fit, "study/sample", 0.95)
    assert shown.folded
    assert [row[0] for row in shown.content[1:]] == [*effects.index[:50], *effects.index[-50:]]
    assert f"among the {len(effects)} values" in shown.caption
    assert "level_effects('study/sample')" in shown.notes[0]


def test_every_plot_draws_on_the_axes_it_is_given(awkward):
    fit, moments = b2.fit_bayes(awkward, "~ x + kind", engine="exact", random_seed=0), b2.fit_mom(awkward, "~ x + kind")
    selected, plots = b2.fit_selection_ml(awkward), b2.plots
    calls = [
        (plots.forest, fit, moments),
        (plots.funnel, awkward),
        (plots.begg, awkward),
        (plots.weight_function, selected),
        (plots.p_value_counts, selected),
        (plots.p_value_counts, fit, b2.StepSelection()),
        (plots.posterior, fit, "sigma_eta", moments),
        (plots.rho_sensitivity, b2.rho_sensitivity(awkward, rho=[0, 0.5])),
        (plots.influence, b2.influence(moments)),
        (plots.moderator, fit, "x"),
        (plots.moderator, moments, "kind"),
        (plots.estimators, {"$a^$": fit, "b": moments}),
        (plots.relative_precision, b2.simulate(awkward, replications=10, workers=1)),
    ]
    for plot, *arguments in calls:
        ax = Figure().subplots()
        assert plot(*arguments, ax=ax) is ax
        assert ax.has_data()
        ax.figure.draw_without_rendering()


def test_forest_shows_the_effects_and_ignores_outliers():
    frame = random_frame(0, 40)
    frame.loc[0, ["y", "se"]] = 5000, 4000
    fit = b2.fit_bayes(b2.read(frame), engine="exact", random_seed=0)
    ax, effects = b2.plots.forest(fit, ax=Figure().subplots()), fit.study_effects().sort_values("estimate")[::-1]
    assert np.all(np.diff(ax.get_yticks()) < 0)  # The rows run from the top down.
    (points,) = (line for line in ax.lines if line.get_label().startswith("study effect"))
    assert points.get_xdata() == pytest.approx(effects["estimate"].to_numpy())
    assert [label.get_text() for label in ax.get_yticklabels()][:40] == list(effects.index)
    assert ax.get_xlim()[1] < 10
    assert any("off the scale" in text.get_text() for text in ax.get_legend().get_texts())


def test_a_long_forest_is_cut_into_parts_on_one_scale():
    fit = b2.fit_bayes(b2.read(random_frame(0, 120)), engine="exact", random_seed=0)
    axes = [draw(ax=Figure().subplots()) for draw, _ in forest_panels(fit, None)]
    names = [label.get_text() for ax in axes for label in ax.get_yticklabels()[:-2]]
    assert names == list(fit.study_effects().sort_values("estimate").index[::-1])
    assert (len(axes), len({ax.get_xlim() for ax in axes})) == (3, 1)


def test_names_get_a_font_that_has_their_script():
    missing = {ord("山")}
    if not any(missing <= set(FT2Font(path).get_charmap()) for path in findSystemFonts() if "CJK" in path):
        pytest.skip("There is no font for Chinese here.")
    fit = b2.fit_bayes(b2.read(random_frame(0).replace({"study": {"s0": "山田 Иванов"}})), engine="exact")
    with warnings.catch_warnings(action="error"):
        b2.plots.forest(fit, ax=Figure().subplots()).figure.savefig(io.BytesIO(), format="png")


def test_exports_keep_text_as_text(awkward, tmp_path):
    table = b2.fit_mom(awkward).group_weights.assign(estimate=-1.5)
    for suffix in ("csv", "xlsx", "md", "tex"):
        b2.export(table, tmp_path / f"t.{suffix}")
    csv = pd.read_csv(tmp_path / "t.csv")
    assert csv["group"][2] == "'=1+1"
    assert csv["weight"].to_numpy() == pytest.approx(table["weight"].to_numpy(), rel=1e-12)
    assert (csv["estimate"] == -1.5).all()
    cell = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A4"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    assert r"| a\|b\_c% |" in (tmp_path / "t.md").read_text(encoding="utf-8")
    assert r"\$\textbackslash{}frac\{ and \$5 &" in (tmp_path / "t.tex").read_text(encoding="utf-8")
    assert "<script>" not in b2.influence(b2.fit_mom(awkward))._repr_html_()
