"""`effect_sizes`: a table with estimates and their variances added, from what papers report in their place."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.data.cells.column_types import as_labels, merged_ids, type_column
from bayes2sre.data.cells.numbers import is_number
from bayes2sre.data.columns import Request, conventional
from bayes2sre.data.expression_parser import in_backticks
from bayes2sre.data.measures.counts import ZERO_CELL, ZeroCells, has_zero_cell, notices_about_fractions
from bayes2sre.data.measures.formulas import MEASURES
from bayes2sre.data.reading.opening import FileOptions, OpenedTable
from bayes2sre.data.reading.provenance import record_effect_sizes
from bayes2sre.data.reading.row_checks import RowChecks
from bayes2sre.data.reading.sources import Source
from bayes2sre.errors import DataError, DataWarning, check_choice, emit, unused_options
from bayes2sre.text.advice import either, option, option_name
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import listing, name_rows, quoted

# For each input, a test for values that cannot occur, and the words that follow "The values of ...".
_IMPOSSIBLE: dict[str, tuple[Callable[[dict[str, np.ndarray]], np.ndarray], str]] = {
    "df": (lambda given: given["df"] <= 0, "are not positive"),
    "r": (lambda given: np.abs(given["r"]) >= 1, "are not between -1 and 1"),
    "n": (lambda given: given["n"] <= 3, "are not above 3"),
    "totals": (lambda given: given["totals"] < 1, "are below 1"),
    "sds": (lambda given: given["sds"] < 0, "are negative"),
    "events": (
        lambda given: (given["events"] < 0) | (given["events"] > given["totals"]),
        "are not from 0 to their total",
    ),
}


@documented
def effect_sizes(
    source: Source,
    measure: str,
    *,
    t: str | None = None,
    df: str | None = None,
    r: str | None = None,
    n: str | None = None,
    means: Sequence[str] | None = None,
    sds: Sequence[str] | None = None,
    events: str | Sequence[str] | None = None,
    totals: str | Sequence[str] | None = None,
    add: float = 0.5,
    to: str = "only0",
    drop00: bool = False,
    drop_invalid: bool = False,
    **file_options: Any,
) -> pd.DataFrame:
    """Compute effect sizes and their variances from t-statistics, correlations, means or counts.

    Any column may be an expression. A pair of columns has the treated group first.

    Parameters
    ----------
    source : DataFrame, path or file
        The table, with a row for each estimate.
    measure : str
        The effect size. `"partial_correlation"` takes `t` and `df`, and `"fisher_z"` takes `r` and `n`. `"hedges_g"`,
        `"mean_difference"` and `"log_response_ratio"` take pairs for `means`, `sds` and `totals`. `"log_odds_ratio"`,
        `"log_risk_ratio"` and `"risk_difference"` take pairs for `events` and `totals`, and `"proportion"` and
        `"logit_proportion"` take one column for each.
    t : str
        The column of t-statistics.
    df : str
        The column of their degrees of freedom.
    r : str
        The column of correlations.
    n : str
        The column of their sample sizes.
    means : pair of str
        The columns of the two groups' means.
    sds : pair of str
        The columns of their standard deviations.
    events : str or pair of str
        The columns of the numbers of events.
    totals : str or pair of str
        The columns of the groups' sizes.
    add : float
        The continuity correction, which is added to each count in the rows that `to` chooses.
    to : {"only0", "all", "if0all", "none"}
        The rows that get the correction: those with a zero cell, all, all if any has a zero cell, or none.
    drop00 : bool
        Whether to leave a row blank if both of its groups have no events, or both have only events.
    drop_invalid : bool
        Whether to leave rows with impossible values blank. They are otherwise an error.
    **file_options
        The options of `read` for opening a file: `sheet`, `decimal`, `delimiter`, `encoding` and `missing`.

    Returns
    -------
    pandas.DataFrame
        A copy of the table, with each row's effect size `yi` and its variance `vi` added.

    Notes
    -----
    The formulas and the handling of zero cells are those of `escalc` in metafor (Viechtbauer 2010), except that a
    partial correlation's variance is (1 - r²) / df.

    The result records its scale and its sample sizes in `DataFrame.attrs`, for `read`. The record survives selecting,
    sorting and renaming. pandas drops it in a `merge`, `join` or `concat`: combine the tables first, or give `read` its
    `transform` and `n`.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayes2sre as b2
    >>> table = pd.DataFrame({"r": [0.5], "n": [103]})
    >>> b2.effect_sizes(table, "fisher_z", r="r", n="n").loc[0, ["yi", "vi"]].round(3).tolist()
    [0.549, 0.01]
    """
    check_choice("measure", measure, list(MEASURES))
    chosen = MEASURES[measure]
    zero_cells = ZeroCells(add, to, drop00)
    offered = {"t": t, "df": df, "r": r, "n": n, "means": means, "sds": sds, "events": events, "totals": totals}
    if {name for name, value in offered.items() if value is not None} != set(chosen.inputs):
        raise DataError(f"{measure!r} takes {listing(map(option_name, chosen.inputs))}, and no other column.")
    roles = {name: _columns_by_role(name, offered[name], measure) for name in chosen.inputs}
    named = {role: column for columns in roles.values() for role, column in columns.items()}
    opened = OpenedTable.of(source, Request(named, ungrouped=True, named_only=True), FileOptions(**file_options))
    original = list(opened.table.columns)  # Expressions join the table as they are evaluated.
    checks = RowChecks(opened.table.index, drop_invalid, opened.notices)
    given = {name: np.array([opened.numbers(opened.roles[role], checks) for role in roles[name]]) for name in roles}
    if "events" in given:
        columns = [opened.roles[role] for role in roles["events"]]
        opened.notices += notices_about_fractions(columns, given["events"], checks.rows)
    else:
        unused = unused_options(effect_sizes, "it is for counts of events", add=add, to=to, drop00=drop00)
        opened.notices += map(str, unused)
    yi, vi = _compute(measure, given, zero_cells, checks)

    frame = source if isinstance(source, pd.DataFrame) else _typed_columns(opened, original)
    if replaced := [name for name in ("yi", "vi") if name in frame]:
        opened.notices.append(f"The new effect sizes replace the table's existing {' and '.join(replaced)}.")
    # Only the command writes the table as text or a spreadsheet. In Python it keeps its categories.
    if lost_categories := either("", _notice_about_categories(frame)):
        opened.notices.append(lost_categories)
    emit(map(DataWarning, opened.notices))
    sizes = given[chosen.size_input].sum(axis=0)
    return record_effect_sizes(frame.assign(yi=yi, vi=vi), chosen.transform, sizes, chosen.error_follows)


def _compute(
    measure: str, given: dict[str, np.ndarray], zero_cells: ZeroCells, checks: RowChecks
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's effect size and variance, with NaN where it has none."""
    chosen = MEASURES[measure]
    rows, notices = checks.rows, checks.notices
    blank = np.isnan(np.vstack(list(given.values()))).any(axis=0)
    if blank.any():
        notices.append(f"There is no effect size in {name_rows(rows[blank])}, where a value is missing.")
    for name, (is_impossible, complaint) in _IMPOSSIBLE.items():
        if name in given:
            problem = f"The values of {option_name(name)} {complaint}"
            checks.invalid.append((is_impossible(given).max(axis=0), problem, "Correct them"))
    if measure == "hedges_g" and (tiny := ~blank & (given["totals"].sum(axis=0) <= 3)).any():
        notices.append(f"There is no effect size in {name_rows(rows[tiny])}: Hedges' g needs more than 3 subjects.")
        blank = blank | tiny
    uncorrected_zero = np.zeros_like(blank)
    if "events" in given:
        impossible = np.any([mask for mask, *_ in checks.invalid], axis=0)
        events = np.where(impossible, np.nan, given["events"])
        events, totals, dropped = zero_cells.correct(events, given["totals"], blank, rows, notices)
        given = {"events": events, "totals": totals}
        blank = blank | dropped
        uncorrected_zero = has_zero_cell(events, totals)
    with np.errstate(all="ignore"):
        yi, vi = chosen.formula(**{name: values if chosen.two_groups else values[0] for name, values in given.items()})
        undefined = ~blank & ~(np.isfinite(yi + vi) & (vi > 0))
    checks.invalid.append((undefined & ~uncorrected_zero, f"{measure!r} is undefined", "Correct the values"))
    if (lost := undefined & uncorrected_zero).any():
        notices.append(
            f"There is no effect size in {name_rows(rows[lost])}, where {ZERO_CELL}. To keep such rows, give "
            f"{option('add', 0.5)} and {option('to', 'only0')}, which are the defaults."
        )
    usable = checks.apply(np.ones(len(yi), dtype=bool)) & ~blank & ~undefined
    return np.where(usable, yi, np.nan), np.where(usable, vi, np.nan)


def _columns_by_role(argument: str, given: Any, measure: str) -> dict[str, str]:
    """The one or two columns that an argument names, each under the words that an error would use for it."""
    columns = list(given) if isinstance(given, list | tuple) else [given]
    if MEASURES[measure].two_groups:
        roles = [argument, f"control group's {argument}"]
        wanted = "the names of two columns: the treated group's, and the control group's"
    else:
        roles = [argument]
        wanted = "the name of one column"
    if len(columns) != len(roles) or not all(isinstance(column, str) for column in columns):
        raise DataError(f"For {measure!r}, {option_name(argument)} takes {wanted}.")
    return dict(zip(roles, columns, strict=True))


def _typed_columns(opened: OpenedTable, names: list[str]) -> pd.DataFrame:
    """The file's columns, as numbers where they hold numbers. Ids such as 007, or 1.1 and 1.10, stay text."""
    columns = {}
    for name, cells in opened.table[names].items():
        typed = type_column(cells, opened.style)[0]
        merges = name not in opened.style.number_columns and merged_ids(cells, typed) is not None
        columns[name] = cells if merges or as_labels(cells).str.match(r"0\d").any() else typed
    return pd.DataFrame(columns).reset_index(drop=True)


def _notice_about_categories(frame: pd.DataFrame) -> str:
    """A notice of what the categorical columns lose in a CSV file or a spreadsheet, or "" if they lose nothing."""
    numeric, reordered = [], {}
    for name, column in frame.select_dtypes("category").items():
        labels = [str(label) for label in column.cat.remove_unused_categories().cat.categories]
        if len(labels) < 2 or conventional("group", [str(name)]):
            continue
        if all(map(is_number, labels)):
            numeric.append(str(name))
            continue
        # A column with another label in every row names the rows, so its order is of no use in a model.
        if labels != sorted(labels) and len(labels) < len(frame):
            reordered[str(name)] = labels[0]
    sentences = []
    if numeric:
        terms = listing(f"C({in_backticks(name)})" for name in numeric)
        sentences.append(f"{quoted(numeric)} will be read back as numbers: in a formula, write {terms}.")
    if reordered:
        name, first = next(iter(reordered.items()))
        sentences.append(
            f"The levels of {quoted(reordered)} will be read back in sorted order: to choose the reference level, "
            f"write C({in_backticks(name)}, Treatment({first!r}))."
        )
    if not sentences:
        return ""
    return " ".join(["A CSV file or a spreadsheet cannot mark a column as categorical.", *sentences])
