"""The pieces of a report page. Only figures, which matplotlib has escaped, reach the page as markup."""

from __future__ import annotations

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine

from bayes2sre.errors import Bayes2SREError, InferenceWarning, distinct, raise_if_interrupted
from bayes2sre.plots.style import NARROW, WIDTH
from bayes2sre.report.tables import flat_table, text_rows
from bayes2sre.text.tables import displayed

_MAX_UNFOLDED_LINES = 12
_PLACE = re.compile(r"^((In|With|For) [^:]{1,80}: )+")
"""The words before a warning that say in which analysis it arose."""
_SENTENCE_END = re.compile(r"(?<=[.]) (?=[A-Z])")
_MIN_REPEAT = 60
"""A shorter sentence is repeated, since a reference to it would be no shorter."""
_HEADINGS = {
    "se": "s.e.",
    "prior_width": "prior width", "log_evidence": "log evidence", "shift": "shift (s.e.)", "group": "study",
    "r_hat": "R-hat", "ess_bulk": "bulk ESS", "ess_tail": "tail ESS", "sigma_eta": "between-study sd",
    "sigma_mu": "within-study sd", "sigma_total": "total sd", "rho": "ρ", "elpd_diff": "elpd minus the best",
    "dse": "its s.e.",
}  # fmt: skip


@dataclass
class Block:
    """One paragraph, list, table or figure of the page."""

    kind: str
    """How it is shown: lead, text, aside, alert, list, notes, warnings, code, table, figure, summary or failure."""
    content: Any
    caption: str = ""
    numeric: list[bool] = field(default_factory=list)
    """For a table, which columns hold numbers."""
    notes: list[str] = field(default_factory=list)
    """Notes under a table, which are folded away with it."""
    notices: list[Warning] = field(default_factory=list)
    """The warnings that it shows, which `write_report` also issues."""
    name: str = ""
    """The name of the part that it belongs to."""
    svg: str = ""
    """For a figure, the same as a file of its own."""

    @property
    def download(self) -> str:
        """The figure's file as an address that needs no network."""
        return f"data:image/svg+xml;base64,{base64.b64encode(self.svg.encode()).decode()}"

    @property
    def folded(self) -> bool:
        """Whether a table is long enough to be hidden until it is clicked. A note counts as two lines."""
        return len(self.content) + 2 * len(self.notes) > _MAX_UNFOLDED_LINES


Part = tuple[str, Callable[[], Block | list[Block]]]
"""A part of the page: its name, for the message if it fails, and the function that makes its blocks."""


def render(parts: Iterator[Part]) -> list[Block]:
    """Make each part's blocks, and drop the empty ones. A part that fails becomes a block that says why."""
    rendered: list[Block] = []
    for name, make in parts:
        try:
            made = make()
        except Exception as error:
            raise_if_interrupted(error)
            reason = str(error) if isinstance(error, Bayes2SREError) else f"{type(error).__name__}: {error}"
            words = f"{name} could not be made. {reason}"
            made = Block("failure", words, notices=[InferenceWarning(f"In the report: {words}")])
        rendered += [replace(block, name=name) for block in (made if isinstance(made, list) else [made])]
    return [block for block in rendered if block.content]


def text(content: str) -> Block:
    return Block("text", content)


def alert(content: str) -> Block:
    """A highlighted paragraph, which is also issued as a warning."""
    return Block("alert", content, notices=[InferenceWarning(content)])


def warning_box(notices: Iterable[Warning]) -> Block:
    """A box that lists each distinct warning. It is left off the page if there are none."""
    shown = distinct(notices)
    return Block("warnings", [str(notice) for notice in shown], notices=shown)


def table(frame: pd.DataFrame, caption: str, level: float = 0.95) -> Block:
    """A table, with its numbers rounded and its columns under a reader's headings."""
    shown, numeric = displayed(frame, level)
    return Block("table", text_rows(flat_table(shown).rename(columns=_HEADINGS)), caption, [False, *numeric])


def figure(draw: Callable[..., Any], caption: str, height: float = 3.6, width: float = NARROW, kind: str = "") -> Block:
    """A figure with one pair of axes, which `draw` is given as `ax`. The sizes are in inches."""
    # With one pair of axes, the tight layout does in one pass what the constrained one does in two.
    canvas = Figure(figsize=(width, height), layout=TightLayoutEngine(pad=0.7))
    draw(ax=canvas.subplots())
    drawn = whole_figure(canvas, caption)
    return replace(drawn, kind=kind or drawn.kind)


def wide_figure(draw: Callable[..., Any], caption: str, height: float) -> Block:
    """A figure whose labels need more room than a phone has. There it scrolls, so that they can still be read."""
    return figure(draw, caption, height, WIDTH)


def whole_figure(canvas: Figure, caption: str) -> Block:
    """A finished matplotlib figure, as inline SVG."""
    stream = io.StringIO()
    # Text stays text, so the reader's browser draws any script that the fonts here lack.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": caption}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        # Saving would otherwise draw the whole figure once more, only to lay it out.
        if layout := canvas.get_layout_engine():
            FigureCanvasSVG(canvas)
            layout.execute(canvas)
            canvas.set_layout_engine(None)
        canvas.savefig(stream, format="svg", dpi=130, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = stream.getvalue()
    opening = re.search(r'<svg\b[^>]*?(viewBox="[^"]*")[^>]*>', svg)
    assert opening is not None
    body = re.sub(r'<g id="[^"]*"', "<g", svg[opening.end() :])  # These ids would repeat from figure to figure.
    file = f'<?xml version="1.0" encoding="utf-8"?>\n{opening[0]}{body}'
    return Block(
        "figure" if canvas.get_figwidth() <= NARROW else "wide", f"<svg {opening[1]}>{body}", caption, svg=file
    )


def name_figures(blocks: Iterable[Block]) -> list[Block]:
    """The figures among these blocks, each with its `name` changed to a numbered file name that suits any system."""
    figures = [block for block in blocks if block.svg]
    for number, block in enumerate(figures, 1):
        words = re.findall("[a-z0-9]+", block.name.lower().removeprefix("the ").replace("'s", ""))
        block.name = f"{number:02}-{'-'.join(words)[:50]}.svg"
    return figures


def without_repeats(blocks: list[Block], said: list[str]) -> list[Block]:
    """These blocks without the warnings whose text has been `said`, to which all that they say is added."""
    kept = []
    for block in blocks:
        if block.kind == "warnings":
            new = []
            for notice in block.notices:
                whole = _PLACE.sub("", str(notice))
                first = _SENTENCE_END.split(whole)[0]  # The rest may differ in detail from one refit to the next.
                if not any((first if len(first) >= _MIN_REPEAT else whole) in text for text in said):
                    new.append(notice)
                    said.append(str(notice))
            block = warning_box(new)
        elif isinstance(block.content, str) and not block.svg:
            said.append(block.content)
        elif block.kind == "table":
            block = replace(block, notes=[note for text in block.notes if (note := _unsaid(text, said))])
        kept += [block] if block.content else []
    return kept


def _unsaid(note: str, said: list[str]) -> str:
    """A table's note, which names some rows and then speaks of them, without the sentences that have been said."""
    rows, colon, text = note.partition(": ")
    sentences = _SENTENCE_END.split(text)
    new = [each for each in sentences if len(each) < _MIN_REPEAT or not any(each in earlier for earlier in said)]
    said.append(note)
    return (
        note
        if len(new) == len(sentences)
        else f"{rows}{colon}{' '.join(new)} See the warning above.".replace("  ", " ")
    )
