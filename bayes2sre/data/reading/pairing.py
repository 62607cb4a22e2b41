"""Making sure that the estimates are read with the precision that belongs to them, where a table has several.

`effect_sizes` and metafor's `escalc` add `yi` and `vi` to a table that may keep the standard errors of what it held
before. Names alone cannot tell such a table from one that gives the same precision twice, so the values are compared.
"""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from bayes2sre.data.cells.numbers import parse_numbers
from bayes2sre.data.columns import ROLE_WORDS, Request, conventional, metafor_pair
from bayes2sre.data.reading.opening import OpenedTable
from bayes2sre.errors import DataError
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import name_rows, quoted

# Where fewer rows than this disagree, the columns are one precision with some typing errors.
_MAX_SHARE_MISTYPED = 0.3
_MAX_RELATIVE_ROUNDING = 0.1
_MIN_SHARE_ROUNDED = 0.9
# A t-statistic or an interval also differs from a standard error by its degrees of freedom and its level.
_INDIRECT_TOLERANCE = 0.25


@dataclass
class Pairing:
    """A comparison of the precision that was chosen by name with the other columns that could give one."""

    opened: OpenedTable
    request: Request
    ci_level: float
    ratio: bool
    from_effect_sizes: bool
    """Whether the source is a frame that `effect_sizes` returned."""

    def settle(self) -> None:
        """Give `yi` its `vi` in place of an older standard error, and add a notice for any disagreement."""
        roles = self.opened.roles
        pair = metafor_pair(list(self.opened.table.columns))
        with np.errstate(all="ignore"):
            if pair is not None and roles["estimate"] == pair[0]:
                self._note_other_estimates(*pair)
                if "se" in roles and pair[1] in self._unused:
                    return self._choose_for_yi(*pair)
                if roles.get("variance") == pair[1]:
                    return None
            if self.request.names_precision or self.ratio:
                return None
            if pair is not None and roles.get("variance") == pair[1]:
                return self._note_borrowed_variance(*pair)
            return self._note_other_precisions()

    @property
    def _unused(self) -> list[str]:
        return [name for name in self.opened.table.columns if name not in self.opened.roles.values()]

    def _numbers(self, name: str) -> np.ndarray:
        """A column's numbers; all NaN for an expression, or for a column whose decimal mark is ambiguous."""
        try:
            return parse_numbers(self.opened.table[name], self.opened.style, brackets=True).values
        except (DataError, KeyError):
            return np.full(len(self.opened.table), np.nan)

    def _choose_for_yi(self, yi: str, vi: str) -> None:
        """Choose between `vi` and the standard error column for `yi`, with a notice if they disagree.

        `vi` is chosen if it was just computed or is another quantity, unless the user named the precision.
        """
        opened = self.opened
        se = opened.roles["se"]
        errors, variances = self._numbers(se), self._numbers(vi)
        differing, compared = _disagreement(errors, variances)
        positive = variances[variances > 0]
        unrounded = len(positive) > 0 and _mostly(_half_last_digit(positive) == 0)
        just_computed = self.from_effect_sizes or (unrounded and list(opened.table.columns[-2:]) == [yi, vi])
        another_quantity = differing.sum() > _MAX_SHARE_MISTYPED * compared
        if not self.request.names_precision and (just_computed or another_quantity):
            roles = opened.roles | {"variance": vi}
            opened.roles = {role: roles[role] for role in ROLE_WORDS if role in roles and role != "se"}
            outcome = f"{vi!r} is used, since it goes with {yi!r}. To use {se!r} instead, give {option('se', se)}."
        else:
            outcome = f"{se!r} is used. If {vi!r} is the right one, give {option('variance', vi)} instead."
        if differing.any():
            opened.notices.append(
                f"Columns {vi!r} and {se!r} could each give the precision of {yi!r}, but they disagree in "
                f"{_which_rows(opened, differing, another_quantity)}. {outcome}"
            )

    def _note_other_estimates(self, yi: str, vi: str) -> None:
        """Add a notice if `yi` was chosen over another column that is named like an estimate."""
        if "estimate" not in self.request.named and (others := conventional("estimate", self._unused)):
            self.opened.notices.append(
                f"The estimates are read from {yi!r}, which goes with {vi!r}. To use {quoted(others)} instead, name it "
                f"with {option('estimate')}, and name its precision too."
            )

    def _note_borrowed_variance(self, yi: str, vi: str) -> None:
        """Add a notice if `vi` is used for an estimate whose values are not those of `yi`."""
        estimate = self.opened.roles["estimate"]
        if _mostly(np.abs(np.abs(self._numbers(estimate) / self._numbers(yi)) - 1) > _MAX_RELATIVE_ROUNDING):
            self.opened.notices.append(
                f"The variances in {vi!r} are used for {estimate!r}, but they seem to belong to {yi!r}, which has "
                f"other values. Name the precision of {estimate!r}, such as with {option('se')} or {option('t')}."
            )

    def _note_other_precisions(self) -> None:
        """Add a notice if an unused variance, t-statistic or interval disagrees with the precision in use."""
        roles, unused = self.opened.roles, self._unused
        if (used := roles.get("se") or roles.get("variance")) is None:
            return
        estimates = self._numbers(roles["estimate"])
        errors = self._numbers(used) if "se" in roles else np.sqrt(self._numbers(used))
        disagreeing = []
        for name in conventional("variance", unused):
            differing, compared = _disagreement(errors, self._numbers(name))
            if differing.sum() > _MAX_SHARE_MISTYPED * compared:
                disagreeing.append(name)
        implied = {name: np.abs(estimates / self._numbers(name)) for name in conventional("t", unused)}
        for lower, upper in zip(conventional("lower", unused), conventional("upper", unused), strict=False):
            low, high = self._numbers(lower), self._numbers(upper)
            # Limits on another scale, such as those of a ratio beside its log, say nothing against the errors.
            if _mostly((low <= estimates) & (estimates <= high)):
                implied[lower] = (high - low) / (2 * NormalDist().inv_cdf((1 + self.ci_level) / 2))
        disagreeing += [
            name for name, each in implied.items() if _mostly(np.abs(each / errors - 1) > _INDIRECT_TOLERANCE)
        ]
        if disagreeing:
            self.opened.notices.append(
                f"The precision is read from {used!r}, but {quoted(disagreeing)} could give it too, and disagrees in "
                f"many rows. Check which belongs to {roles['estimate']!r}, and name it with {option('se')}, "
                f"{option('variance')}, {option('t')} or {option('ci')}."
            )


def _which_rows(opened: OpenedTable, differing: np.ndarray, many: bool) -> str:
    """The differing rows in words: their count if they are `many`, and otherwise a list of them."""
    return f"{differing.sum():,} of {len(differing):,} rows" if many else name_rows(opened.table.index[differing])


def _mostly(flags: np.ndarray) -> bool:
    return bool(np.mean(flags) > 0.5)


def _disagreement(errors: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, int]:
    """Which rows' error and variance differ by more than rounding or winsorising explains; and how many have both."""
    both = (errors > 0) & (variances > 0) & np.isfinite(errors + variances)
    differing = np.zeros(len(errors), dtype=bool)
    if not both.any():
        return differing, 0
    errors, variances = errors[both], variances[both]
    error_slack = np.minimum(_half_last_digit(errors), _MAX_RELATIVE_ROUNDING * errors) + 1e-6 * errors
    square_slack, variance_slack = 2 * errors * error_slack + error_slack**2, _half_last_digit(variances)
    slack = square_slack + variance_slack
    if (np.abs(errors**2 - variances) > slack).any():
        # The root or the square of a rounded number has many digits, which hide that it was rounded.
        roots = np.sqrt(variances)
        root_slack = roots - np.sqrt(variances - variance_slack) + 1e-6 * roots
        earlier = _earlier_rounding(roots, root_slack, errors, error_slack)
        slack = slack + 2 * errors * earlier + earlier**2
        slack = slack + _earlier_rounding(errors**2, square_slack, variances, variance_slack)
    differing[both] = np.abs(errors**2 - variances) > slack
    if np.mean(differing[both]) < 0.5:
        # Winsorising either column leaves it at its own extreme, inside the other's value.
        limits = max(errors.min() ** 2, variances.min()), min(errors.max() ** 2, variances.max())
        differing[both] = np.abs(np.clip(errors**2, *limits) - np.clip(variances, *limits)) > slack
    return differing, int(both.sum())


def _earlier_rounding(copies: np.ndarray, copy_slack: np.ndarray, originals: np.ndarray, slack: np.ndarray) -> float:
    """Half a unit in the decimal place at which nearly all `copies` are the rounded `originals`, or 0 if at none.

    Each slack is how far those values may have moved in any later rounding.
    """
    for decimals in range(11):
        rounded, half = np.round(copies, decimals), 0.5 * 10.0**-decimals
        explained = (np.abs(rounded - copies) <= copy_slack) & (np.abs(rounded - originals) <= half + slack)
        if np.mean(explained & (rounded > 0)) >= _MIN_SHARE_ROUNDED:
            return half
    return 0.0


def _half_last_digit(values: np.ndarray) -> np.ndarray:
    """How far rounding may have moved each value: half a unit in the last decimal place that it shows."""
    half = np.zeros(len(values))
    for decimals in range(10, -1, -1):
        half[np.abs(np.round(values, decimals) / values - 1) < 1e-13] = 0.5 * 10.0**-decimals
    return half
