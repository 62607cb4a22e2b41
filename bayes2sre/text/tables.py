"""Tables as a reader sees them, with each number rounded to its uncertainty."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.text.rounding import PREDICTION_LIMITS, figure, percent, prediction_rounder, rounder_of, share

_ON_ITS_SCALE = ("estimate", "se", "lower", "upper", "deviation", "deviation_se")
_ORIGINAL_SCALES = ("ratio", "correlation", "proportion", "median", "percent_change")


def limit_names(level: float) -> dict[str, str]:
    """The headings of an interval's limits, such as "2.5%" and "97.5%"."""
    return {"lower": percent(round((1 - level) / 2, 12)), "upper": percent((1 + level) / 2)}


def displayed(table: pd.DataFrame, level: float) -> tuple[pd.DataFrame, list[bool]]:
    """Round a table's numbers to text, and put readers' headings on it. Also say which columns hold numbers."""
    records, writers = table.loc[:, ~table.columns.duplicated()].to_dict("records"), dict[str, Any]()
    numeric = [dtype.kind in "fiu" for dtype in table.dtypes]
    if table.index.name == "share of variance":
        writers = dict.fromkeys(_ON_ITS_SCALE, (share,) * len(table))
    elif "estimate" in table.columns[numeric]:
        errors = [record.get("se", np.nan) for record in records]
        # Rows of much the same precision get the same decimals, so that they line up.
        alike = records and all(error < 1.5 * min(errors) for error in errors)
        rounded_like = [records[int(np.argmin(errors))]] * len(records) if alike else records
        writers = dict.fromkeys(_ON_ITS_SCALE, tuple(map(rounder_of, rounded_like)))
        writers |= dict.fromkeys(PREDICTION_LIMITS, tuple(map(prediction_rounder, records)))
        for noun in (noun for noun in _ORIGINAL_SCALES if f"{noun}_lower" in table):
            rounders = tuple(rounder_of(record, f"{noun}_") for record in records)
            writers |= dict.fromkeys((noun, f"{noun}_lower", f"{noun}_upper"), rounders)
    columns = [
        [write(value) for write, value in zip(writers[name], column, strict=True)]
        if name in writers
        else [figure(name, value) for value in column.astype(object)]
        for name, column in table.items()
    ]
    limits = limit_names(level)
    names = limits | {"allows_dependence": "allows for dependence", "probability_positive": "above 0"}
    names["percent_change"] = "% change"
    for prefix in ("prediction", *_ORIGINAL_SCALES, *(f"{noun}_prediction" for noun in _ORIGINAL_SCALES)):
        words = names.get(prefix, prefix.replace("_", " "))
        names |= {f"{prefix}_{end}": f"{words} {name}" for end, name in limits.items()}
    if "median" in table and "estimate" in table:
        names["estimate"] = "mean"
    text = pd.DataFrame(dict(enumerate(columns)), table.index, dtype=object)
    return text.set_axis([names.get(name, name) for name in table.columns], axis=1), numeric


def text_table(table: pd.DataFrame, level: float = 0.95) -> str:
    """Lay a table out as plain text, with numbers to the right and words to the left."""
    table, numeric = displayed(table, level)
    columns = [[str(table.index.name or ""), *map(str, table.index)]]
    columns += [[str(name), *column] for name, column in table.items()]
    padded = []
    for cells, right in zip(columns, [False, *numeric], strict=True):
        cells = [printable(cell) for cell in cells]
        width = max(map(len, cells))
        padded.append([cell.rjust(width) if right else cell.ljust(width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def printable(text: str) -> str:
    """Replace control characters by spaces, so that a user's text cannot act on the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", text)
