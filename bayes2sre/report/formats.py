"""Writing a table as CSV, Excel, Markdown, LaTeX or Word, with every label kept as text."""

from __future__ import annotations

import re
import unicodedata
from typing import Any, NamedTuple

import pandas as pd

from bayes2sre.files import PathLike, atomic_path, write_text
from bayes2sre.text.tables import printable

_GREEK = (
    "alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "kappa", "lambda", "mu", "nu", "xi", "pi",
    "rho", "sigma", "tau", "phi", "chi", "psi", "omega",
)  # fmt: skip
_CAPITAL_GREEK = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_LATEX: dict[str, Any] = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}",
    "²": r"\textsuperscript{2}", "×": r"$\times$", "−": "$-$", "≠": r"$\neq$", "≥": r"$\geq$", "≤": r"$\leq$",
    "√": r"$\surd$", "∞": r"$\infty$", '"': r'\texttt{"}', "`": r"\textasciigrave{}",
    **{unicodedata.lookup(f"GREEK SMALL LETTER {name.replace('lambda', 'lamda')}"): f"$\\{name}$" for name in _GREEK},
    **{letter: f"$\\{name}$" for letter, name in zip("ΓΔΘΛΞΠΣΦΨΩ", _CAPITAL_GREEK.split(), strict=True)},
    **{char: "\\" + char for char in "&%$#_{}"},
}  # fmt: skip


_SIDES = {"l": "left", "c": "center", "r": "right"}
_PORTRAIT_LETTERS = 95


class TextTable(NamedTuple):
    """A table whose cells are text already. Its first row is the header."""

    rows: list[list[str]]
    alignments: list[str]
    """For each column, "l", "c" or "r". The centred ones hold figures that this package wrote, with their stars."""
    rules: tuple[int, ...] = ()
    """The rows of the body that have a line above them."""
    note: str = ""

    def has_rule_above(self, position: int) -> bool:
        return position in (0, 1, *self.rules)


def _with_true_minus(figure: str) -> str:
    return re.sub(r"(?<!e)-", "−", figure)


def as_csv(table: pd.DataFrame, line_end: str) -> str:
    """A table as CSV text, in which no cell can run as a spreadsheet formula."""
    guarded = (
        table.astype(object).map(_guard_formula).set_axis([_guard_formula(name) for name in table.columns], axis=1)
    )
    return guarded.to_csv(index=False, lineterminator=line_end)


def _guard_formula(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell


def _excel_value(value: Any) -> Any:
    """A value as a workbook can hold it: text without control characters, and an empty cell for a missing value."""
    if isinstance(value, str):
        return printable(value)
    return None if pd.isna(value) else value


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    # Without a byte-order mark, Excel misreads anything beyond ASCII.
    text = as_csv(table, "\r\n")
    write_text(path, text, "utf-8" if text.isascii() else "utf-8-sig")


def write_excel(table: pd.DataFrame, path: PathLike, laid_out: TextTable | None = None) -> None:
    """Write a workbook whose text cells are marked as text, so that none is run as a formula."""
    from openpyxl import Workbook

    book = Workbook()
    sheet = book.active
    for values in [tuple(table.columns), *table.astype(object).itertuples(index=False)]:
        sheet.append([_excel_value(value) for value in values])
    for row in sheet.iter_rows():
        for cell in row:
            if isinstance(cell.value, str):
                cell.data_type, cell.quotePrefix = "s", True
    if laid_out is not None:
        _lay_out(sheet, laid_out)
    with atomic_path(path) as unfinished:
        book.save(unfinished)


def _lay_out(sheet: Any, table: TextTable) -> None:
    """Give a sheet the table's rules, alignments and widths, and let its note run across it."""
    from openpyxl.styles import Alignment, Border, Font, Side

    for column, texts, side in zip(sheet.iter_cols(), zip(*table.rows, strict=True), table.alignments, strict=True):
        sheet.column_dimensions[column[0].column_letter].width = min(60, max(map(len, texts)) + 3)
        for position, cell in enumerate(column[: len(texts)]):
            above, below = table.has_rule_above(position), position == len(texts) - 1
            cell.border = Border(top=Side("thin" if above else None), bottom=Side("thin" if below else None))
            cell.alignment, cell.font = Alignment(_SIDES[side]), Font(bold=position == 0)
    if table.note:
        row, widths = len(table.rows) + 1, [each.width for each in sheet.column_dimensions.values()]
        sheet.merge_cells(start_row=row, end_row=row, start_column=1, end_column=len(widths))
        sheet.cell(row, 1).alignment = Alignment(vertical="top", wrap_text=True)
        sheet.row_dimensions[row].height = 15 * (1 + len(table.note) // sum(widths))


def write_markdown(table: TextTable, path: PathLike) -> None:
    def escaped(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", text)

    header, *body = (list(map(escaped, row)) for row in table.rows)
    rule = [{"l": "---", "c": ":---:", "r": "---:"}[side] for side in table.alignments]
    note = "\n" + re.sub(r"^([#+=-])", r"\\\1", escaped(table.note.strip())) + "\n" if table.note else ""
    write_text(path, "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *body)) + note)


def _as_latex(text: str, is_figure: bool = False) -> str:
    """Text that LaTeX prints as it is. A figure gets a true minus, and raised stars."""
    number, stars = (text.rstrip("*"), text[len(text.rstrip("*")) :]) if is_figure else (text, "")
    number = _with_true_minus(number) if is_figure else number
    number = re.sub(r"-(?=-)", "-{}", number.translate(str.maketrans(_LATEX)))
    return number + (f"$^{{{stars}}}$" if stars else "")


def write_latex(table: TextTable, path: PathLike) -> None:
    """Write a `tabular`, which needs no package, and after it the note."""
    lines = [rf"\begin{{tabular}}{{{''.join(table.alignments)}}}"]
    for position, row in enumerate(table.rows):
        cells = (
            _as_latex(cell, position > 0 and side == "c") for cell, side in zip(row, table.alignments, strict=True)
        )
        lines += [r"\hline"] if table.has_rule_above(position) else []
        lines.append(" & ".join(cells) + r" \\")
    lines += [r"\hline", r"\end{tabular}"]
    lines += (
        [rf"\par\smallskip\noindent\parbox{{\linewidth}}{{\footnotesize {_as_latex(table.note)}}}"]
        if table.note
        else []
    )
    write_text(path, "\n".join([*lines, ""]))


def write_word(table: TextTable, path: PathLike) -> None:
    """Write a document with the table, ruled as journals rule one, and its note."""
    from docx import Document
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls
    from docx.shared import Pt

    document = Document()
    document.core_properties.author = document.core_properties.comments = ""
    grid, section = document.add_table(0, len(table.alignments)), document.sections[0]
    letters = [min(40, max(map(len, texts))) + 3 for texts in zip(*table.rows, strict=True)]
    if sum(letters) > _PORTRAIT_LETTERS:
        section.orientation, section.page_width, section.page_height = 1, section.page_height, section.page_width  # type: ignore[assignment]
    section.left_margin = section.right_margin = Pt(72)
    room = (section.page_width or Pt(612)).pt - 144
    per_letter, grid.autofit = min(6.0, room / sum(letters)), False
    font = document.styles["Normal"].font
    font.name, font.size = "Times New Roman", Pt(max(7, min(10, int(1.8 * per_letter))))
    for column, count in zip(grid.columns, letters, strict=True):
        column.width = Pt(per_letter * count)
    for position, texts in enumerate(table.rows):
        edges = ["top"] if table.has_rule_above(position) else []
        edges += ["bottom"] if position == len(table.rows) - 1 else []
        lines = "".join(f'<w:{edge} w:val="single" w:sz="6"/>' for edge in edges)
        for cell, text, side in zip(grid.add_row().cells, texts, table.alignments, strict=True):
            paragraph = cell.paragraphs[0]
            paragraph.alignment, paragraph.paragraph_format.space_after = (
                getattr(WD_ALIGN_PARAGRAPH, _SIDES[side].upper()),
                Pt(1),
            )
            run = paragraph.add_run(_with_true_minus(text) if position and side == "c" else text)
            run.bold = position == 0
            if edges:
                cell._tc.get_or_add_tcPr().append(parse_xml(f"<w:tcBorders {nsdecls('w')}>{lines}</w:tcBorders>"))
    note = document.add_paragraph()
    note.paragraph_format.space_before, note.add_run(table.note).font.size = Pt(4), Pt(9)
    with atomic_path(path) as unfinished:
        document.save(str(unfinished))
