"""Build the site: python docs/site/build.py FOLDER

The manual is written to be read in the repository. This copies its pages into one folder, points their links at each
other, adds the navigation and the generated references, and runs Sphinx with warnings as errors.
"""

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
_LINK = re.compile(r"(?<!!)\[([^\]\[]+)\]\((?!https?:)([^)#]+)(#[^)]*)?\)")
_LISTED_PAGE = re.compile(r"^- " + _LINK.pattern, re.MULTILINE)


def listed_pages() -> dict[str, list[tuple[str, Path]]]:
    """The title and file of each page that the front page lists, under each of its headings."""
    parts = re.split(r"^## (.+)\n", (DOCS / "index.md").read_text(encoding="utf-8"), flags=re.MULTILINE)[1:]
    sections = {
        heading: [(title, (DOCS / target).resolve()) for title, target, _ in _LISTED_PAGE.findall(text)]
        for heading, text in zip(parts[::2], parts[1::2], strict=True)
    }
    return {heading: pages for heading, pages in sections.items() if pages}


def navigation(caption: str, entries: list[str]) -> str:
    """A table of contents that shows only in the sidebar."""
    return "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *entries, "```", ""])


def relinked(text: str, page: Path, pages: set[Path]) -> str:
    """Point a page's links at the site's pages. A link to any other file of the repository becomes that file's path."""

    def replacement(link: re.Match[str]) -> str:
        words, target = link[1], (page.parent / link[2]).resolve()
        if target in pages:
            return f"[{words}]({target.name}{link[3] or ''})"
        path = f"`{target.relative_to(ROOT).as_posix()}`"
        return path if words.startswith("`") else f"{words} ({path} in the repository)"

    return link_public_names(_LINK.sub(replacement, text), every_name=page.name == "python.md")


def copy_page(page: Path, pages: set[Path], folder: Path) -> None:
    """Copy a Markdown page or a notebook, with its links changed for the site."""
    convert = partial(relinked, page=page, pages=pages)
    if page.suffix == ".md":
        (folder / page.name).write_text(convert(page.read_text(encoding="utf-8")), encoding="utf-8")
        return
    notebook = nbformat.read(page, as_version=4)
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = convert(cell.source)
    nbformat.write(notebook, folder / page.name)


def gather_sources(folder: Path) -> None:
    """Fill a folder with everything that Sphinx reads."""
    sections = listed_pages()
    # A page that the front page forgets is copied too, so that Sphinx complains of it.
    pages = {page for listed in sections.values() for _, page in listed}
    pages |= {*DOCS.glob("*.md"), *(ROOT / "notebooks").glob("*.ipynb")}
    for page in pages:
        copy_page(page, pages, folder)
    for image in DOCS.glob("*.png"):
        shutil.copy(image, folder)
    generated = {"python": ("api.rst", python_reference()), "command-line": ("commands.md", command_reference())}
    for name, text in generated.values():
        (folder / name).write_text(text, encoding="utf-8")
    with (folder / "index.md").open("a", encoding="utf-8") as front:
        for heading, listed in sections.items():
            entries = []
            for title, page in listed:
                entries.append(f"{title} <{page.stem}>")
                if page.stem in generated:
                    entries.append(Path(generated[page.stem][0]).stem)
            front.write(navigation(heading, entries))


def main(output: str) -> int:
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "source")
        source.mkdir()
        gather_sources(source)
        options = ["--fail-on-warning", "--quiet", "--conf-dir", str(HERE), "--doctree-dir", f"{scratch}/doctrees"]
        return build_main([*options, str(source), output])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]) if len(sys.argv) == 2 else __doc__)
