"""Numbers as a reader sees them: rounded to their uncertainty."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

PREDICTION_LIMITS = ("prediction_lower", "prediction_upper")
_MAX_DECIMALS = 7


def number(value: Any, digits: int = 3) -> str:
    """Write a value to so many significant figures, without an exponent for sizes that people write out."""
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
    """Return a function that writes values to the second significant figure of this estimate's margin of error.

    The margin is that of the shorter side of its interval.
    """
    margins = [margin for margin in (2 * se, estimate - lower, upper - estimate) if 0 < margin < np.inf]
    if not margins:
        return number
    margin = max(min(margins), margins[0] / 5, 1e-10 * abs(estimate))
    decimals = 1 - math.floor(math.log10(margin))

    def write(value: float) -> str:
        # A back-transformed interval can be so lopsided that one end needs none of the other's decimals.
        if not np.isfinite(value) or (decimals > _MAX_DECIMALS and abs(value) > 1e3 * (abs(estimate) + margin)):
            return number(value)
        value = round(float(value), decimals) + 0.0
        if value and (decimals > _MAX_DECIMALS or abs(value) >= 1e12):
            return f"{value:.{max(0, decimals + math.floor(math.log10(abs(value))))}e}"
        return f"{value:,.{decimals if 0 < decimals <= _MAX_DECIMALS else 0}f}"

    return write


def rounder_of(row: Any, prefix: str = "") -> Callable[[float], str]:
    """Return the `rounder` for a row of a summary. With a prefix such as `ratio_`, it is for those columns."""
    names = prefix[:-1] or "estimate", f"{prefix}se", f"{prefix}lower", f"{prefix}upper"
    write = rounder(*(row.get(name, np.nan) for name in names))
    return write if f"{prefix}se" in row else _with_two_figures(write, row.get(f"{prefix}lower", np.nan))


def _with_two_figures(write: Callable[[float], str], lower: float) -> Callable[[float], str]:
    """Keep two significant figures of a ratio or proportion, whose lower limit can be far below its margin of error."""

    def at_least_two(value: float) -> str:
        text = write(value)
        figures = re.sub(r"e.*|\D", "", text).lstrip("0")
        return text if len(figures) >= 2 or not np.isfinite(value) else number(value, 2)

    return at_least_two if lower > 0 else write


def percent(level: float) -> str:
    """Write the level of an interval in full, such as "97.5%"."""
    return f"{100 * level:.10g}%"


def share(value: float) -> str:
    """Write a fraction as a whole percentage for a table, never rounded to 0% or 100%."""
    if value != value:
        return ""
    return "< 1%" if 0 < value < 0.005 else "> 99%" if 0.995 < value < 1 else f"{value:.0%}"


def probability_words(probability: float) -> str:
    """Write a probability for a sentence, such as "42%" or "over 99%"."""
    return "under 1%" if probability < 0.005 else "over 99%" if probability > 0.995 else f"{probability:.0%}"


def p_value(p: float) -> str:
    return "" if p != p else "< 0.001" if p < 0.001 else f"{p:.{3 if p < 0.1 else 2}f}"


def with_interval(row: pd.Series, level: float | None = None) -> str:
    """Write an estimate with its interval, as in "8.5 (6.6 to 10.7)". With a level, the brackets also name it."""
    write, kind = rounder_of(row), "" if level is None else f"{percent(level)} interval "
    if np.isnan(row["lower"]):
        return f"{write(row['estimate'])} (no interval)"
    return f"{write(row['estimate'])} ({kind}{write(row['lower'])} to {write(row['upper'])})"


def prediction_rounder(row: Any) -> Callable[[float], str]:
    """Return the `rounder` for a row's prediction interval."""
    lower, upper = (row.get(name, np.nan) for name in PREDICTION_LIMITS)
    write = rounder(row.get("median", row["estimate"]), np.nan, lower, upper)
    return write if "se" in row and "median" not in row else _with_two_figures(write, lower)


def prediction_range(row: pd.Series) -> str:
    """Write a row's prediction interval, as in "-0.7 to 1.4"."""
    return " to ".join(map(prediction_rounder(row), row[list(PREDICTION_LIMITS)]))


_BY_NAME: dict[str, Callable[[float], str]] = {
    **dict.fromkeys(("p", "p_holm", "Q_p"), p_value),
    **dict.fromkeys(("probability", "prior probability", "probability_positive", "inclusion", "weight"), share),
    **dict.fromkeys(("I2", "share"), share),
    "shift": "{:z.2f}".format,
    "r_hat": "{:.3f}".format,
    "log_likelihood": "{:,.1f}".format,
    "log_marginal_likelihood": "{:,.1f}".format,
}


def figure(name: Any, value: Any) -> str:
    """Write a figure that has no standard error, in the form that suits its name."""
    return _BY_NAME.get(name, number)(value) if isinstance(value, float) else number(value)
