"""Estimates and their variances, from what papers report in their place."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from bayes2sre.data.columns import Request
from bayes2sre.data.reading.cells import as_labels, type_column
from bayes2sre.data.reading.opening import AsTyped, Cells
from bayes2sre.data.reading.row_checks import RowChecks
from bayes2sre.data.reading.sources import Source
from bayes2sre.errors import DataError, DataWarning, check_choice, emit, listing, name_rows
from bayes2sre.interface import option_name

Pair = tuple[np.ndarray, np.ndarray]
_PAIRS = ("events", "totals", "means", "sds")


def _partial_correlation(t: np.ndarray, df: np.ndarray) -> Pair:
    return t / np.sqrt(t**2 + df), 1 / (t**2 + df)


def _fisher_z(r: np.ndarray, n: np.ndarray) -> Pair:
    return np.arctanh(r), 1 / (n - 3)


def _mean_difference(means: np.ndarray, sds: np.ndarray, totals: np.ndarray) -> Pair:
    return means[0] - means[1], np.sum(sds**2 / totals, axis=0)


def _hedges_g(means: np.ndarray, sds: np.ndarray, totals: np.ndarray) -> Pair:
    df = totals.sum(axis=0) - 2
    unbiasing = np.exp(gammaln(df / 2) - gammaln((df - 1) / 2)) / np.sqrt(df / 2)
    g = unbiasing * (means[0] - means[1]) / np.sqrt(np.sum((totals - 1) * sds**2, axis=0) / df)
    return g, np.sum(1 / totals, axis=0) + g**2 / (2 * totals.sum(axis=0))


def _log_response_ratio(means: np.ndarray, sds: np.ndarray, totals: np.ndarray) -> Pair:
    return np.log(means[0] / means[1]), np.sum(sds**2 / (totals * means**2), axis=0)


def _empty_cells(events: np.ndarray, totals: np.ndarray) -> np.ndarray:
    return ((events == 0) | (events == totals)).any(axis=0)


def _risks(events: np.ndarray, totals: np.ndarray) -> Pair:
    """With a half added to every cell of a table that has an empty one. Also the totals."""
    empty = _empty_cells(events, totals)
    return (events + empty / 2) / (totals + empty), totals + empty


def _log_odds_ratio(events: np.ndarray, totals: np.ndarray) -> Pair:
    p, n = _risks(events, totals)
    return np.log(p[0] / (1 - p[0]) * (1 - p[1]) / p[1]), np.sum(1 / (n * p * (1 - p)), axis=0)


def _log_risk_ratio(events: np.ndarray, totals: np.ndarray) -> Pair:
    p, n = _risks(events, totals)
    return np.log(p[0] / p[1]), np.sum((1 - p) / (n * p), axis=0)


def _risk_difference(events: np.ndarray, totals: np.ndarray) -> Pair:
    p, n = _risks(events, totals)
    return p[0] - p[1], np.sum(p * (1 - p) / n, axis=0)


MEASURES: dict[str, Callable[..., Pair]] = {
    "partial_correlation": _partial_correlation,
    "fisher_z": _fisher_z,
    "hedges_g": _hedges_g,
    "mean_difference": _mean_difference,
    "log_response_ratio": _log_response_ratio,
    "log_odds_ratio": _log_odds_ratio,
    "log_risk_ratio": _log_risk_ratio,
    "risk_difference": _risk_difference,
}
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
    events: Sequence[str] | None = None,
    totals: Sequence[str] | None = None,
    drop_invalid: bool = False,
    **file_options: Any,
) -> pd.DataFrame:
    """A copy of a DataFrame, or a file's table, with each row's effect size `yi` and its variance `vi` added.

    `"partial_correlation"` takes `t` and `df`; `"fisher_z"` takes `r` and `n`; `"hedges_g"`, `"mean_difference"` and
    `"log_response_ratio"` take `means`, `sds` and `totals`; `"log_odds_ratio"`, `"log_risk_ratio"` and
    `"risk_difference"` take `events` and `totals`. Those four are pairs, with the treated group first. Each is a
    column or an expression. `drop_invalid` leaves impossible rows blank, and `file_options` are those of `read`.
    """
    check_choice("measure", measure, list(MEASURES))
    offered = {"t": t, "df": df, "r": r, "n": n, "means": means, "sds": sds, "events": events, "totals": totals}
    needed = list(inspect.signature(MEASURES[measure]).parameters)
    if {name for name, value in offered.items() if value is not None} != set(needed):
        raise DataError(f"{measure!r} takes {listing(map(option_name, needed))}, and no other column.")
    roles = {role: _roles(role, offered[role]) for role in needed}
    request = Request({key: name for each in roles.values() for key, name in each.items()}, ungrouped=True)
    cells = Cells.of(source, replace(request, named_only=True), AsTyped(**file_options))
    original, checks = list(cells.table.columns), RowChecks(cells.table.index, drop_invalid, cells.notices)
    given = {role: np.array([cells.numbers(cells.roles[key], checks) for key in keys]) for role, keys in roles.items()}
    blank = np.isnan(np.vstack(list(given.values()))).any(axis=0)
    for role, (impossible, fault) in _IMPOSSIBLE.items():
        if role in given:
            checks.invalid.append(
                (impossible(given).max(axis=0), f"The values of {option_name(role)} {fault}", "Correct them")
            )
    with np.errstate(all="ignore"):
        yi, vi = MEASURES[measure](**{role: values if role in _PAIRS else values[0] for role, values in given.items()})
    checks.invalid.append(
        (~blank & ~(np.isfinite(yi + vi) & (vi > 0)), f"{measure!r} is undefined", "Correct the values")
    )
    usable = checks.apply(np.ones(len(yi), dtype=bool)) & ~blank
    if blank.any():
        cells.notices.append(
            f"There is no effect size in {name_rows(cells.table.index[blank])}, where a value is missing."
        )
    if "events" in given and (empty := _empty_cells(given["events"], given["totals"]) & usable).any():
        cells.notices.append(
            f"A half was added to each count in {name_rows(cells.table.index[empty])}, where one is 0."
        )
    frame = source if isinstance(source, pd.DataFrame) else _typed(cells, original)
    if replaced := [name for name in ("yi", "vi") if name in frame]:
        cells.notices.append(f"The result has new values in place of the table's own {listing(replaced)}.")
    emit(map(DataWarning, cells.notices))
    return frame.assign(yi=np.where(usable, yi, np.nan), vi=np.where(usable, vi, np.nan))


def _roles(role: str, given: Any) -> dict[str, str]:
    names = list(given) if role in _PAIRS and isinstance(given, list | tuple) else [given]
    if len(names) != 1 + (role in _PAIRS) or not all(isinstance(name, str) for name in names):
        wanted = "two columns: the treated group's, and the control group's" if role in _PAIRS else "a column"
        raise DataError(f"{option_name(role)} takes the name{'s' * (role in _PAIRS)} of {wanted}.")
    return dict(zip([role, f"control group's {role}"], names, strict=False))


def _typed(cells: Cells, names: list[str]) -> pd.DataFrame:
    """A name such as 007 stays text."""
    return pd.DataFrame(
        {
            name: column if as_labels(column).str.match(r"0\d").any() else type_column(column, cells.style)[0]
            for name, column in cells.table[names].items()
        }
    ).reset_index(drop=True)
