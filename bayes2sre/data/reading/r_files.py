"""R's .rds and .RData files, which are parsed and never run."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import rdata

from bayes2sre.data.columns import Request, matching
from bayes2sre.data.limits import MAX_TABLE_CELLS, check_limit, check_table
from bayes2sre.errors import DataError, quoted, suggest
from bayes2sre.interface import option


def read_r(content: bytes, source: str, request: Request, chosen: str | None) -> tuple[pd.DataFrame, str]:
    """A data frame, and the words for where it is."""
    expanded = 0

    def within_limits(expand: Any, state: Any) -> Any:
        nonlocal expanded
        expanded += int(state.value[0])
        check_limit(expanded, MAX_TABLE_CELLS, "cells", "Save the table alone, with saveRDS.")
        return expand(state)

    # R stores 1:1e9 in a few bytes.
    makers = rdata.parser.DEFAULT_ALTREP_MAP
    makers = {
        name: partial(within_limits, make) if name.startswith(b"compact") else make for name, make in makers.items()
    }
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": partial(_dates, "D"), "POSIXct": partial(_dates, "s")}
    with warnings.catch_warnings(action="ignore"):
        parsed = rdata.parser.parse_data(content, altrep_constructor_dict=makers)
        objects = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    objects = objects if isinstance(objects, Mapping) else {"": objects}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    names = list(frames) if chosen is None else matching(chosen, list(frames))
    names = [name for name in names if request.fault(list(map(str, frames[name].columns))) is None] or names
    if not frames:
        raise DataError(f"{source} holds no data frame.")
    if not names:
        raise DataError(f"{source} has no data frame {chosen!r}. {suggest(str(chosen), frames)}")
    if len(names) > 1:
        raise DataError(f"{source} holds the data frames {quoted(names)}. Choose one with {option('sheet')}.")
    frame = frames[names[0]]
    check_table(*frame.shape)
    if frame.index.dtype.kind not in "iu" and not frame.index.astype(str).str.isdigit().all():
        frame = frame.rename_axis("row names").reset_index()
    return frame, f"{source}, data frame {names[0]!r}" if names[0] else source


def _dates(unit: Any, values: Any, attributes: Any) -> np.ndarray:
    return pd.to_datetime(np.ma.filled(np.ma.asarray(values).astype(float), np.nan), unit=unit).to_numpy()
