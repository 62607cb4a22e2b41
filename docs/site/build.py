"""Build the site: python docs/site/build.py FOLDER

The manual is written to be read in the repository. This copies its pages into one folder, points their links at each
other, adds the navigation and the generated references, and runs Sphinx with warnings as errors. The site's front page
is the README.
"""

import json
import re
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import nbformat
from command_reference import command_reference
from python_reference import link_public_names, python_reference
from sphinx.cmd.build import build_main

HERE = Path(__file__).resolve().parent
DOCS, ROOT = HERE.parent, HERE.parent.parent
_RENAMED = {ROOT / "README.md": "index.md", DOCS / "index.md": "contents.md"}
_FOUND_LATER = ("Evidence", "Reference", "For contributors")
"""The headings of the contents whose pages a search lists after the guides."""
_LINK = re.compile(r"(?<!!)\[([^\]\[]+)\]\((?!https?:)([^)#]+)(#[^)]*)?\)")
_LISTED_PAGE = re.compile(r"^- " + _LINK.pattern, re.MULTILINE)


def listed_pages() -> dict[str, list[tuple[str, Path]]]:
    """The title and file of each page that the contents list, under each of their headings."""
    parts = re.split(r"^## (.+)\n", (DOCS / "index.md").read_text(encoding="utf-8"), flags=re.MULTILINE)[1:]
    sections = {
        heading: [(title, (DOCS / target).resolve()) for title, target, _ in _LISTED_PAGE.findall(text)]
        for heading, text in zip(parts[::2], parts[1::2], strict=True)
    }
    return {heading: pages for heading, pages in sections.items() if pages}


def site_name(page: Path) -> str:
    return _RENAMED.get(page, page.name)


def navigation(caption: str, entries: list[str]) -> str:
    """A table of contents that shows only in the sidebar."""
    return "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *entries, "```", ""])


def relinked(text: str, page: Path, pages: set[Path]) -> str:
    """Point a page's links at the site's pages. A link to any other file of the repository becomes that file's path."""

    def replacement(link: re.Match[str]) -> str:
        words, target = link[1], (page.parent / link[2]).resolve()
        if target in pages:
            return f"[{words}]({site_name(target)}{link[3] or ''})"
        path = f"`{target.relative_to(ROOT).as_posix()}`"
        return path if words.startswith("`") else f"{words} ({path} in the repository)"

    text = _LINK.sub(replacement, text).replace("](docs/", "](")  # What is left of those are the README's images.
    return link_public_names(text, every_name=page.name == "python.md")


def copy_page(page: Path, pages: set[Path], folder: Path) -> None:
    """Copy a Markdown page or a notebook, with its links changed for the site."""
    convert = partial(relinked, page=page, pages=pages)
    if page.suffix == ".md":
        (folder / site_name(page)).write_text(convert(page.read_text(encoding="utf-8")), encoding="utf-8")
        return
    notebook = nbformat.read(page, as_version=4)
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = convert(cell.source)
    nbformat.write(notebook, folder / page.name)


def gather_sources(folder: Path) -> None:
    """Fill a folder with everything that Sphinx reads."""
    sections = listed_pages()
    # A page that the contents forget is copied too, so that Sphinx complains of it.
    pages = {page for listed in sections.values() for _, page in listed}
    pages |= {ROOT / "README.md", *DOCS.glob("*.md"), *(ROOT / "notebooks").glob("*.ipynb")}
    for page in pages:
        copy_page(page, pages, folder)
    for image in DOCS.glob("*.png"):
        shutil.copy(image, folder)
    generated = {"python": ("api.rst", python_reference()), "command-line": ("commands.md", command_reference())}
    for name, text in generated.values():
        (folder / name).write_text(text, encoding="utf-8")
    with (folder / "index.md").open("a", encoding="utf-8") as front:
        for heading, listed in sections.items():
            entries = ["Contents <contents>"] if heading == next(iter(sections)) else []
            for title, page in listed:
                entries.append(f"{title} <{page.stem}>")
                if page.stem in generated:
                    entries.append(Path(generated[page.stem][0]).stem)
            front.write(navigation(heading, entries))


def search_scorer() -> str:
    """The script that ranks the results of a search, with the list of guides that it needs."""
    sections = [listed for heading, listed in listed_pages().items() if heading not in _FOUND_LATER]
    guides = [page.stem for listed in sections for _, page in listed]
    return f"const GUIDES = {json.dumps(guides)};\n" + (HERE / "scorer.js").read_text(encoding="utf-8")


def main(output: str) -> int:
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "source")
        source.mkdir()
        gather_sources(source)
        options = ["--fail-on-warning", "--quiet", "--conf-dir", str(HERE), "--doctree-dir", f"{scratch}/doctrees"]
        scorer = Path(scratch, "scorer.js")
        scorer.write_text(search_scorer(), encoding="utf-8")
        return build_main([*options, "--define", f"html_search_scorer={scorer}", str(source), output])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]) if len(sys.argv) == 2 else __doc__)
