"""The README, the manual and the notebooks all run."""

import re
import shlex

import nbformat
import pytest
from helpers import ROOT, random_frame, shared_file
from nbclient import NotebookClient

import bayes2sre as b2
from bayes2sre.report.methods import bibliography

README, MANUAL = ROOT / "README.md", sorted((ROOT / "docs").glob("*.md"))
PAGES = [README, ROOT / "CONTRIBUTING.md", *MANUAL]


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


def printed_by(page, cli, capsys):
    """Run a page's examples. Its runs of white space become single spaces, since the page wraps long sentences."""
    exec("\n".join(blocks(page, "python")), {})
    printed = capsys.readouterr().out
    for line in "".join(blocks(page, "console")).replace("\\\n", "").splitlines():
        printed += cli(*shlex.split(line.removeprefix("$ "))[1:]).out
    return " ".join(printed.split())


@pytest.mark.parametrize(
    "page", [page for page in MANUAL if blocks(page, "(?:python|console)")], ids=lambda page: page.name
)
@pytest.mark.long
def test_examples_run_and_print_what_is_shown(page, folder, cli, capsys):
    printed = printed_by(page, cli, capsys)
    for shown in blocks(page, "text"):
        assert " ".join(shown.split()) in printed


@pytest.mark.long
def test_the_readme_prints_what_is_shown(folder, cli, capsys):
    """A seed repeats NUTS only on one machine. With Monte Carlo errors of up to 0.003, a last digit may differ."""
    (shown,) = blocks(README, "text")
    expected = shown.split()
    printed = printed_by(README, cli, capsys).split()[: len(expected)]
    for ours, theirs in zip(printed, expected, strict=True):
        assert ours == theirs or float(ours) == pytest.approx(float(theirs), abs=0.015)
    assert (folder / "rho.png").is_file() and (folder / "report.html").is_file()


def test_the_citation_and_the_page_on_upgrading_name_this_version():
    assert f"\nversion: {b2.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f" to {b2.__version__}\n" in (ROOT / "docs" / "upgrading.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.+)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings], file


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
