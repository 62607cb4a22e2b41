"""The site's Python reference, which Sphinx fills from the docstrings, and the links to it."""

import inspect
import re
from pathlib import Path

import bayes2sre as b2


def _sections() -> dict[str, list[str]]:
    """Every public name under its heading. The functions have the headings and the order of `docs/python.md`."""
    public = {name: getattr(b2, name) for name in b2.__all__}
    overview = (Path(__file__).parent.parent / "python.md").read_text(encoding="utf-8")
    functions, results = overview.split("## Results\n")

    def names_in(text: str) -> list[str]:
        return list(dict.fromkeys(name for name in re.findall(r"`(\w+)`", text) if callable(public.get(name))))

    problems = [name for name, value in public.items() if inspect.isclass(value) and issubclass(value, Exception)]
    sections, listed = {}, set(problems)
    for heading, text in re.findall(r"^## (.+)\n((?:(?!## ).*\n)+)", functions, re.MULTILINE):
        called = "\n".join(row.split("|")[2] for row in text.splitlines() if row.startswith("|"))
        sections[heading] = [name for name in names_in(called) if name not in listed]
        listed |= set(sections[heading])
    remaining = dict.fromkeys([*names_in(results), *(name for name, value in public.items() if callable(value))])
    return sections | {
        "Data and results": [name for name in remaining if name not in listed],
        "Plots": [f"plots.{name}" for name in b2.plots.__all__],
        "Example data": [f"datasets.{name}" for name in ("load", "names", "credit")],
        "Errors and warnings": problems,
    }


_NAMES = {name for names in _sections().values() for name in names}


def python_reference() -> str:
    """The index of the reference, in reStructuredText. Each name in it gets a page of its own."""
    lines = ["Functions and classes", "=" * 21, ""]
    for heading, names in _sections().items():
        module = f"bayes2sre.{names[0]}".rpartition(".")[0]
        lines += [heading, "-" * len(heading), "", f".. currentmodule:: {module}", ""]
        lines += [".. autosummary::", "   :toctree: api", "   :nosignatures:", ""]
        lines += [*(f"   {name.rpartition('.')[2]}" for name in names), ""]
    return "\n".join(lines)


def link_public_names(markdown: str, every_name: bool) -> str:
    """Link each public name in code font to its page.

    Plain words such as `load` are also commands or options, so they are linked only if `every_name` is set.
    """

    def replacement(match: re.Match[str]) -> str:
        name = match["name"]
        if name in _NAMES and (every_name or not (name.isalpha() and name.islower())):
            return f"{{py:obj}}`{name} <bayes2sre.{name}>`"
        return match[0]

    code_block, link, heading = r"^```.*?^```", r"\[[^\]\[]*\]\(", r"^#+ [^\n]*"
    pattern = rf"{code_block}|{link}|{heading}|`(?P<name>[\w.]+)`"
    return re.sub(pattern, replacement, markdown, flags=re.MULTILINE | re.DOTALL)
