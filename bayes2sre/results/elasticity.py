"""The elasticity of the outcome to a moderator, at the means."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from bayes2sre.data.columns import matching
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.formulas.settings import is_categorical, moderators_of, row_at
from bayes2sre.data.metadata import MetaData, transform_of
from bayes2sre.errors import DataError, InferenceWarning, emit
from bayes2sre.text.advice import either, option
from bayes2sre.text.phrases import quoted, suggest

_STEP = 1e-5
_NAMED_LIKE_A_LOG = re.compile(r"log(?![a-z])|ln|log(inc|gdp|price|wtp|vsl|cost)", re.IGNORECASE)
_LOG_BASES = {"log": np.e, "ln": np.e, "log2": 2.0, "log10": 10.0}


def elasticity_row(design: Design, name: str, at: float | None) -> np.ndarray:
    """The combination of the coefficients that is the elasticity to this moderator."""
    column = _numeric_moderator(design, name)
    values = design.data._internals.table[column]
    if at is None and abs(values.mean()) < 1e-4 * values.std():
        remedy = either("Give its uncentred mean as at=.", "Use the column as it was before centring.")
        raise DataError(f"Column {name!r} is centred, so its elasticity would be 0. {remedy}")
    if _NAMED_LIKE_A_LOG.match(outcome := design.data.columns["estimate"]) and not _has_own_scale(design.data):
        note = (
            f"Column {outcome!r} is named like a log. If it is one, this elasticity is wrong, and depends on the "
            f"units: read the table with {option('transform', 'log')}, or the values themselves with "
            f"{option('link', 'log')}."
        )
        emit([InferenceWarning(note)])
    if _NAMED_LIKE_A_LOG.match(column):
        note = (
            f"Column {column!r} is named like a log, but this is the elasticity to the column as it stands. For that "
            "to the quantity itself, put its own column in the formula, inside log()."
        )
        emit([InferenceWarning(note)])
    return (
        _slope_row(design, column, values, at) * (values.mean() if at is None else at) * _relative_change(design.data)
    )


def _numeric_moderator(design: Design, name: str) -> str:
    """The table's column for a moderator, or for a term that has only that moderator in it."""
    sources = [term.sources for term in design.term_list if matching(name, [term.name]) and len(term.sources) == 1]
    table, is_used = list(design.data._internals.table), matching(name, [*moderators_of(design), *design.names])
    columns = (is_used and matching(name, table)) or (sources and matching(min(sources[0]), table))
    if not columns or is_categorical(design, columns[0]):
        raise DataError(
            f"An elasticity needs {name!r} as a numeric moderator of the formula. {suggest(name, design.names)}"
        )
    if not pd.api.types.is_numeric_dtype(design.data._internals.table[columns[0]]):
        raise DataError(f"Column {name!r} holds dates, which have no zero, and so no elasticity.")
    return columns[0]


def _slope_row(design: Design, column: str, values: pd.Series, at: float | None) -> np.ndarray:
    """How the design's row changes with a moderator at its mean. For a plain outcome, a linear term alone counts."""
    names, pattern = design.names, rf"(?<!\w){re.escape(column)}(?!\w)"
    linear = matching(column, names) or matching(f"center({column})", names)
    others = [name for name in names if name not in linear[:1] and re.search(pattern, name, re.IGNORECASE)]
    if not linear and at is not None:
        raise DataError(f"at= is the original mean of a centred column with a linear term, which {column!r} lacks.")
    if not linear or (others and _has_own_scale(design.data)):
        step = _STEP * min(values.std(), abs(values.mean()) or np.inf)
        below, above = (row_at(design, {column: values.mean() + move}) for move in (-step, step))
        return (above - below) / (2 * step)
    if others:
        emit([InferenceWarning(f"The elasticity uses the slope of {linear[0]!r} alone, and ignores {quoted(others)}.")])
    return np.array([name == linear[0] for name in names], dtype=float)


def _log_base(data: MetaData) -> float | None:
    """The base of the log, if the estimates were read as an expression that is one call of a log function."""
    call = re.fullmatch(r"(log|ln|log2|log10)\s*\((.*)\)", data.columns["estimate"].strip())
    depths = np.cumsum([(letter == "(") - (letter == ")") for letter in call[2]]) if call else np.array([-1])
    return _LOG_BASES[call[1]] if call and depths.min(initial=0) >= 0 else None


def _has_own_scale(data: MetaData) -> bool:
    """Whether the outcome is known to be on a scale other than the original one."""
    return bool(data.link or data.transform or _log_base(data))


def _relative_change(data: MetaData) -> float:
    """The relative change in the outcome, on its original scale, for each unit of the scale of the analysis."""
    if data.link or data.ratio:
        return 1.0
    if (base := _log_base(data)) or data.transform == "log":
        return float(np.log(base or np.e))
    mean, slope = data.estimates.mean(), 1.0
    if transform := transform_of(data):
        mean, slope = transform.back(mean), (transform.back(mean + _STEP) - transform.back(mean - _STEP)) / (2 * _STEP)
    if mean == 0:
        raise DataError("The estimates average 0, so there is no elasticity at the means.")
    return float(slope / mean)
