"""Numbers and tables as a reader sees them: rounded to their uncertainty."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

PREDICTION_LIMITS = ("prediction_lower", "prediction_upper")
_MOST_DECIMALS = 7


def number(value: Any, digits: int = 3) -> str:
    """To so many significant figures, without an exponent for sizes that people write out."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or value is pd.NA or value != value:
        return ""
    if not isinstance(value, Real):
        return str(value)
    size = abs(float(value))
    if size < 1e12 and (size >= 10 ** (digits - 1) - 0.05 or size.is_integer()):
        return f"{float(value) + 0:,.0f}"
    return f"{float(value):#.{digits}g}"


def rounder(estimate: float, se: float, lower: float = np.nan, upper: float = np.nan) -> Callable[[float], str]:
    """Writes values to the second figure of this estimate's margin of error, on the shorter side of its interval."""
    margins = [margin for margin in (2 * se, estimate - lower, upper - estimate) if 0 < margin < np.inf]
    if not margins:
        return number
    margin = max(min(margins), margins[0] / 5, 1e-10 * abs(estimate))
    decimals = 1 - math.floor(math.log10(margin))

    def write(value: float) -> str:
        # A back-transformed interval can be so lopsided that one end needs none of the other's decimals.
        if not np.isfinite(value) or (decimals > _MOST_DECIMALS and abs(value) > 1e3 * (abs(estimate) + margin)):
            return number(value)
        value = round(float(value), decimals) + 0.0
        if value and (decimals > _MOST_DECIMALS or abs(value) >= 1e12):
            return f"{value:.{max(0, decimals + math.floor(math.log10(abs(value))))}e}"
        return f"{value:,.{max(decimals, 0) * (decimals <= _MOST_DECIMALS)}f}"

    return write


def rounder_of(row: Any, prefix: str = "") -> Callable[[float], str]:
    """For a row of a summary. With the prefix `ratio_`, for its ratio."""
    names = prefix[:-1] or "estimate", f"{prefix}se", f"{prefix}lower", f"{prefix}upper"
    return rounder(*(row.get(name, np.nan) for name in names))


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def share(value: float) -> str:
    if value != value:
        return ""
    return "< 1%" if 0 < value < 0.005 else "> 99%" if 0.995 < value < 1 else f"{value:.0%}"


def chance_words(probability: float) -> str:
    return "under 1%" if probability < 0.005 else "over 99%" if probability > 0.995 else f"{probability:.0%}"


def p_value(p: float) -> str:
    return "" if p != p else "< 0.001" if p < 0.001 else f"{p:.{3 if p < 0.1 else 2}f}"


def with_interval(row: pd.Series, level: float | None = None) -> str:
    """Such as "8.5 (6.6 to 10.7)". With a level, the brackets say what they hold."""
    write, kind = rounder_of(row), "" if level is None else f"{percent(level)} interval "
    if np.isnan(row["lower"]):
        return f"{write(row['estimate'])} (no interval)"
    return f"{write(row['estimate'])} ({kind}{write(row['lower'])} to {write(row['upper'])})"


def prediction_rounder(row: Any) -> Callable[[float], str]:
    return rounder(row["estimate"], np.nan, *(row.get(name, np.nan) for name in PREDICTION_LIMITS))


def prediction_range(row: pd.Series) -> str:
    return " to ".join(map(prediction_rounder(row), row[list(PREDICTION_LIMITS)]))


_BY_NAME: dict[str, Callable[[float], str]] = {
    **dict.fromkeys(("p", "p_holm"), p_value),
    **dict.fromkeys(("probability", "prior probability", "probability_positive", "inclusion", "weight"), share),
    **dict.fromkeys(("I2", "share"), share),
    "shift": "{:z.2f}".format,
    "r_hat": "{:.3f}".format,
    "log_likelihood": "{:,.1f}".format,
    "log_marginal_likelihood": "{:,.1f}".format,
}


def figure(name: Any, value: Any) -> str:
    """A figure without a standard error, in the form that suits its name."""
    return _BY_NAME.get("p" if name == "Q_p" else name, number)(value) if isinstance(value, float) else number(value)
