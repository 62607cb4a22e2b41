"""Recognising a column that holds the standard errors or the variances, perhaps rounded, truncated or winsorised."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.data.columns import conventional
from bayes2sre.data.metadata import MetaData

_ROLES = {1: "se", 2: "variance"}
"""The role of a column, by the power of the standard error that it holds."""
_MAX_DIGITS = 6
_SINGLE_PRECISION = 1e-6
_MIN_LOG_ODDS = np.log(1000)
"""The log odds against a coincidence that an agreement needs."""
_NEARLY_ALL = 0.8
_CLOSE = 0.05
"""The relative difference within which a column that is not recognised draws a notice."""


@dataclass(frozen=True)
class ErrorColumn:
    """A power of the standard error. A column that was winsorised further than the errors keeps its own limits."""

    power: int
    low: float = 0.0
    high: float = np.inf

    def at(self, errors: Any) -> np.ndarray:
        """The column's values at these standard errors. An error of 0 gives 0, whatever the limits."""
        return np.where(errors == 0, 0.0, np.clip(errors**self.power, self.low, self.high))


def error_column(column: str | None, data: MetaData, exact_only: bool = False) -> ErrorColumn | None:
    """What a column is in terms of the standard error, or None for an ordinary moderator.

    Correlation is not enough: every row must agree to the digits that it has, or lie in a tail that was clipped.
    """
    if column is None or column == data._roles.get("se"):
        return ErrorColumn(1)
    if column == data._roles.get("variance"):
        return ErrorColumn(2)
    values, se = data._table[column], data.standard_errors
    if not pd.api.types.is_numeric_dtype(values) or np.ptp(se) == 0:
        return None
    for power in _ROLES:
        if np.allclose(values, se**power, rtol=_SINGLE_PRECISION, atol=0):
            return ErrorColumn(power)
    if exact_only:
        return None
    for lenient in (False, True):
        comparisons = _comparisons(column, data, lenient)
        if found := [each for each in comparisons if each.explained.all() and each.is_beyond_chance]:
            return max(found, key=lambda each: each.agrees.sum()).as_error_column()
    return None


def near_miss_notices(column: str, data: MetaData) -> list[str]:
    """A notice for an ordinary moderator that is the standard error or variance in most rows, or is close to it."""
    for each in (*_comparisons(column, data, lenient=False), *_comparisons(column, data, lenient=True)):
        what, term = ("standard error", "se") if each.power == 1 else ("variance", "I(se^2)")
        n_rows = len(each.values)
        if each.agrees.mean() >= _NEARLY_ALL and each.is_beyond_chance and each.values[~each.explained].any():
            finding = f"is the {what} in all but {np.sum(~each.explained):,} of {n_rows:,} rows"
        elif each.is_close:
            finding = f"is within {_CLOSE:.0%} of the {what} in {each.close.sum():,} of {n_rows:,} rows, "
            finding += "but is not the same"
        else:
            continue
        return [
            f"Column {column!r} {finding}. So it is fitted as an ordinary moderator, and the pooled mean is evaluated "
            f"at its average and not at 0. To correct for publication bias, write {term}."
        ]
    return []


class _Comparison:
    """A column beside one power of the standard errors, row by row.

    A row agrees if rounding can explain the difference. A `lenient` comparison also allows for digits that were cut
    off, and for a column that was rounded before it was squared or its root was taken.
    """

    def __init__(
        self, name: str, power: int, values: np.ndarray, se: np.ndarray, se_rounding: np.ndarray, lenient: bool
    ) -> None:
        self.name = name
        self.power = power
        self.values = values
        self.target = se**power
        rounding = rounding_error(values)
        noise = _SINGLE_PRECISION * self.target
        if lenient:
            # Truncation lowers a number by up to a whole unit, which is twice what rounding can do.
            down, up = _earlier_rounding(values, rounding, power)
            self.minimum = np.maximum(se - se_rounding, 0) ** power - 2 * rounding - down - noise
            self.maximum = (se + 2 * se_rounding) ** power + rounding + up + noise
        else:
            self.minimum = np.maximum(se - se_rounding, 0) ** power - (rounding + noise)
            self.maximum = (se + se_rounding) ** power + (rounding + noise)
        self.close = np.abs(values - self.target) <= _CLOSE * self.target + noise
        above, below = values > self.maximum, values < self.minimum
        self.agrees = ~(above | below)
        # Winsorising explains a difference in a tail, whether it clipped the column or the errors.
        self.raised = above & (values == values.min())
        self.lowered = below & (values == values.max())
        errors_clipped = (above & (se == se.max())) | (below & (se == se.min()) & (values > 0))
        self.explained = self.agrees | self.raised | self.lowered | errors_clipped

    @property
    def is_close(self) -> bool:
        """Whether most rows are within a few percent, and nearly all are so or differ only by rounding."""
        return bool(self.close.mean() >= 0.5 and (self.close | self.agrees).mean() >= _NEARLY_ALL)

    @property
    def is_beyond_chance(self) -> bool:
        """Whether the agreeing rows have digits enough to tell the column from one that only resembles the errors."""
        target, first = np.unique(self.target[self.agrees], return_index=True)
        if len(target) < 2:
            return False
        if conventional(_ROLES[self.power], [self.name]):
            return True
        widths = (self.maximum - self.minimum)[self.agrees][first]
        # A close correlate would land within half the range of the errors by itself.
        return bool(np.log(np.maximum(np.ptp(target) / 2 / widths, 1)).sum() > _MIN_LOG_ODDS)

    def as_error_column(self) -> ErrorColumn:
        low = self.values.min() if self._is_winsorised_separately(self.raised) else 0.0
        high = self.values.max() if self._is_winsorised_separately(self.lowered) else np.inf
        return ErrorColumn(self.power, float(low), float(high))

    def _is_winsorised_separately(self, clipped: np.ndarray) -> bool:
        """Whether the column was clipped in these rows at a limit other than that of the errors."""
        # Winsorising errors and variances alike gives limits a little apart, since quantiles are interpolated.
        target = self.target[clipped]
        return bool(clipped.any() and (np.ptp(target) > 0 or not np.allclose(self.values[clipped], target, 0.1, 0)))


def _earlier_rounding(values: np.ndarray, rounding: np.ndarray, power: int) -> tuple[np.ndarray, np.ndarray]:
    """How far each value may have been lowered, and raised, while it was still the other power of the standard error.

    That is, a variance that is the square of a rounded or truncated error, or an error that is the root of such a
    variance. `rounding` is that of the values as they stand, which blurs the digits of the earlier number.
    """
    exponent = 2.0 if power == 1 else 0.5
    earlier = values**exponent
    blur = np.where(values > 0, (values * (1 + _SINGLE_PRECISION) + rounding) ** exponent - earlier, 0)
    half_unit = rounding_error(earlier, blur)
    highest, lowest = earlier + 2 * half_unit, np.maximum(earlier - half_unit, 0)
    return highest ** (1 / exponent) - values, values - lowest ** (1 / exponent)


def _comparisons(column: str, data: MetaData, lenient: bool) -> list[_Comparison]:
    """Compare a column with the standard error and with the variance, on the rows that have a value.

    A comparison that cannot succeed is left out.
    """
    if not pd.api.types.is_numeric_dtype(data._table[column]):
        return []
    values = data._table[column].to_numpy(float)
    known = np.isfinite(values)
    errors = _errors_as_read(data)
    values, se = values[known], errors[known]
    distinct = np.unique(values)
    is_dummy = len(distinct) == 2 and (distinct % 1 == 0).all()
    if len(distinct) < 2 or is_dummy or distinct[0] < 0:
        return []
    # Rounding to one digit moves a value by a third at most, which spares most moderators the closer look.
    powers = [power for power in _ROLES if np.any(np.abs(values - se**power) <= 0.5 * values)]
    se_rounding = _rounding_of_errors(errors, data)[known] if powers else se
    return [_Comparison(column, power, values, se, se_rounding, lenient) for power in powers]


def _errors_as_read(data: MetaData) -> np.ndarray:
    """The standard errors from before `winsorise`, where the table has them: clipped ones say little."""
    for power, role in _ROLES.items():
        if (name := data._roles.get(role)) is not None:
            if name not in data._table:
                break
            values = data._table[name].to_numpy(float)
            return np.where(values > 0, np.abs(values) ** (1 / power), data.standard_errors)
    return data.standard_errors


def rounding_error(values: np.ndarray, blur: np.ndarray | None = None) -> np.ndarray:
    """Half a unit in each value's last digit, and 0 for a value with so many digits that it seems not rounded.

    `blur` is how far each value may have moved since it was rounded.
    """
    distinct, first, places = np.unique(values, return_index=True, return_inverse=True)
    sizes = np.abs(distinct)
    units = np.zeros(len(distinct))
    usable = np.isfinite(sizes) & (sizes > 1e-200)
    leading = 10.0 ** np.floor(np.log10(sizes[usable]) + _SINGLE_PRECISION)
    # Stata stores numbers in single precision.
    tolerance = 1e-7 if blur is None else np.maximum(blur[first][usable] / sizes[usable], 1e-7)
    for digits in reversed(range(_MAX_DIGITS)):
        multiples = sizes[usable] / leading * 10.0**digits
        whole = np.abs(multiples - np.round(multiples)) <= tolerance * multiples
        units[usable] = np.where(whole, leading / 10.0**digits, units[usable])
    if usable.any():
        units[sizes == 0] = np.quantile(units[places][usable[places]], 0.75)  # Zero shows no digits of its own.
    if len(units) > 2:
        # Winsorising puts in limits that lie between rounded values, and so have more digits than they deserve.
        units[[0, -1]] = np.maximum(units[[0, -1]], units[[1, -2]])
    return units[places] / 2


def _rounding_of_errors(se: np.ndarray, data: MetaData) -> np.ndarray:
    """How far each standard error may be off, because it or the figures that it came from were rounded."""
    roles = data._roles

    def analysed(role: str) -> tuple[np.ndarray, np.ndarray]:
        values = data._table[roles[role]].to_numpy(float)
        logged = data.ratio and role != "t"
        return (np.log(values), rounding_error(values) / values) if logged else (values, rounding_error(values))

    def has(*wanted: str) -> bool:
        return all(role in roles and roles[role] in data._table for role in wanted)

    bounds = [rounding_error(se), se - np.sqrt(np.maximum(se**2 - rounding_error(se**2), 0))]
    with np.errstate(all="ignore"):
        if has("lower", "upper"):
            (lower, lower_error), (upper, upper_error) = analysed("lower"), analysed("upper")
            bounds.append(se * (lower_error + upper_error) / (upper - lower))
        if has("estimate", "t"):
            (y, y_error), (t, t_error) = analysed("estimate"), analysed("t")
            bounds.append(se * ((1 + y_error / np.abs(y)) / (1 - t_error / np.abs(t)) - 1))
    return np.nan_to_num(bounds, posinf=0, neginf=0).max(axis=0)
