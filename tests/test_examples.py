"""The README, the manual, the scripts and the notebooks all run."""

import re
import shlex

import nbformat
import pytest
from helpers import ROOT, random_frame, run_python, shared_file
from nbclient import NotebookClient

import bayes2sre as b2
from bayes2sre.report.methods import bibliography

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working folder with the `studies.csv` that the manual's examples read."""
    frame = random_frame(0, 16).rename(columns={"y": "effect"})
    frame = frame.assign(year=(2005 + 4 * frame.x).round(), method=["iv" if row % 3 else "ols" for row in frame.index])
    frame.drop(columns="x").to_csv(tmp_path / "studies.csv", index=False)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "(?:python|console)")], ids=lambda page: page.name
)
@pytest.mark.long
def test_examples_run_and_print_what_is_shown(page, folder, cli, capsys):
    exec("\n".join(blocks(page, "python")), {})
    printed = capsys.readouterr().out
    for line in "".join(blocks(page, "console")).replace("\\\n", "").splitlines():
        printed += cli(*shlex.split(line.removeprefix("$ "))[1:]).out
    for shown in blocks(page, "text"):
        assert shown in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    names = [*b2.__all__, *b2.plots.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
    assert all(getattr(b2, name) is not None for name in b2.__all__)


def test_the_gallery_draws_every_plot():
    cells = nbformat.read(ROOT / "notebooks" / "7-gallery.ipynb", 4).cells
    drawn = [
        cell.source for cell in cells if any("image/png" in out.get("data", {}) for out in cell.get("outputs", []))
    ]
    assert sorted(re.findall(r"b2\.plots\.(\w+)\(", "\n".join(drawn))) == b2.plots.__all__


def test_every_work_that_is_cited_is_in_the_bibliography():
    texts = [path.read_text(encoding="utf-8") for path in [*PAGES, *(ROOT / "bayes2sre").rglob("*.py")]]
    pattern = r"([A-Z][\w-]+ (?:et al\.|and (?:van |De )?[A-Z]\w+))(?:'s)? \(?((?:19|20)\d\d)\b"
    cited = {" ".join(found) for text in texts for found in re.findall(pattern, " ".join(text.split()))}
    assert "Vevea and Hedges 1995" in cited
    assert [work for work in cited if not any(entry.endswith(work) for entry in bibliography())] == []


@pytest.mark.parametrize("name", ["common_variance", "group_variance", "meta_regression", "selection"])
@pytest.mark.long
def test_model_scripts_save_a_converged_posterior(name, tmp_path):
    run_python(ROOT / "models" / f"{name}.py", cwd=tmp_path)
    assert b2.load(tmp_path / f"{name}.nc").diagnostics["r_hat"].max() < 1.01


@pytest.mark.long
def test_vsl_script_reproduces_the_regressions():
    printed = run_python(ROOT / "models" / "vsl_tables.py", shared_file("vsl-workbook.xlsx"), "--no-sample").stdout
    rows = [re.findall(r"-?\d+\.\d{3}\b", line) for line in printed.splitlines() if "sigma_" not in line]
    pairs = [(float(row[0]), float(row[2])) for row in rows if row]
    assert len(pairs) == 94
    # Table 11's S2 prints the free fit's coefficient of se squared.
    assert [pair for pair in pairs if abs(pair[0] - pair[1]) > 0.0011] == [(0.108, 0.083)]


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.long
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    if "extending" in path.name:
        pytest.importorskip("numpyro", reason="this needs the extra named jax")
    if "vsl" in path.name:
        monkeypatch.setenv("VSL_WORKBOOK", str(shared_file("vsl-workbook.xlsx")))
    notebook = NotebookClient(nbformat.read(path, 4), timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    assert sum(bool(cell.get("outputs")) for cell in notebook.cells) >= 3
