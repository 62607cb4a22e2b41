"""The full references for the works that a text cites. They are kept in `bibliography.md`, which the manual shares."""

from __future__ import annotations

import re
from functools import cache
from importlib.resources import files


@cache
def bibliography() -> dict[str, str]:
    """Each work's title, journal and DOI as plain text, by its citation, such as "Vevea and Hedges 1995"."""
    text = (files("bayes2sre.report") / "bibliography.md").read_text(encoding="utf-8")
    entries = re.findall(r"^- \*\*(.+?)\.\*\* (.+)", text.replace("\n  ", " "), re.MULTILINE)
    return {
        citation: re.sub(r"<https://doi\.org/(.+)>", r"doi:\1", source).replace("\\", "")
        for citation, source in entries
    }


def references_for(text: str) -> list[str]:
    """The full reference for each work that a text cites as "Authors year"."""
    return [f"{citation}. {source}" for citation, source in bibliography().items() if citation in text]
