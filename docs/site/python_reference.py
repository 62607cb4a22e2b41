"""The site's Python reference, which Sphinx fills from the docstrings, and the links to it."""

import inspect
import re

import bayes2sre as b2


def _sections() -> dict[str, list[str]]:
    """Every public function and class, under its heading."""
    public = {name: getattr(b2, name) for name in b2.__all__}
    classes = [name for name, value in public.items() if inspect.isclass(value)]
    problems = [name for name in classes if issubclass(public[name], Exception)]
    return {
        "Functions": [name for name, value in public.items() if inspect.isfunction(value)],
        "Data, models and results": [name for name in classes if name not in problems],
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
