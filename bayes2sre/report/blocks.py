"""The pieces of a report page. Only figures, which matplotlib has escaped, reach the page as markup."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from bayes2sre.errors import Bayes2SREError
from bayes2sre.report.style import WIDTH
from bayes2sre.report.tables import flat_table, text_rows
from bayes2sre.text.tables import displayed

_LONGEST_UNFOLDED = 12
_HEADINGS = {
    "se": "s.e.",
    "prior_width": "prior width", "log_evidence": "log evidence", "shift": "shift (s.e.)", "group": "study",
    "r_hat": "R-hat", "ess_bulk": "bulk ESS", "ess_tail": "tail ESS", "sigma_eta": "between sd",
    "sigma_mu": "within sd", "sigma_total": "total sd", "rho": "ρ", "elpd_diff": "log density, less the best",
    "dse": "its s.e.",
}  # fmt: skip


@dataclass
class Block:
    kind: str
    """lead, text, aside, alert, list, notes, warnings, code, table, figure, summary or failure."""
    content: Any
    caption: str = ""
    numeric: list[bool] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """Under a table, and folded away with it."""

    @property
    def folded(self) -> bool:
        return len(self.content) + 2 * len(self.notes) > _LONGEST_UNFOLDED


Part = tuple[str, Callable[[], Block | list[Block]]]


def render(parts: Iterator[Part]) -> list[Block]:
    rendered: list[Block] = []
    for name, make in parts:
        try:
            made = make()
        except Exception as error:
            reason = str(error) if isinstance(error, Bayes2SREError) else f"{type(error).__name__}: {error}"
            made = Block("failure", f"{name} could not be made. {reason}")
        rendered += made if isinstance(made, list) else [made]
    return [block for block in rendered if block.content]


def text(content: str) -> Block:
    return Block("text", content)


def table(frame: pd.DataFrame, caption: str, level: float = 0.95) -> Block:
    shown, numeric = displayed(frame, level)
    return Block("table", text_rows(flat_table(shown).rename(columns=_HEADINGS)), caption, [False, *numeric])


def figure(
    draw: Callable[..., Any], caption: str, height: float = 3.6, width: float = WIDTH, kind: str = "figure"
) -> Block:
    canvas = Figure(figsize=(width, height), layout="constrained")
    draw(ax=canvas.subplots())
    return replace(whole_figure(canvas, caption), kind=kind)


def whole_figure(canvas: Figure, caption: str) -> Block:
    stream = io.StringIO()
    # Text stays text, so the reader's browser draws any script that the fonts here lack.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": caption}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        canvas.savefig(stream, format="svg", dpi=130, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = stream.getvalue()
    opening = re.search(r'<svg\b[^>]*?(viewBox="[^"]*")[^>]*>', svg)
    assert opening is not None
    body = re.sub(r'<g id="[^"]*"', "<g", svg[opening.end() :])  # These ids would repeat from figure to figure.
    return Block("figure", f"<svg {opening[1]}>{body}", caption)
