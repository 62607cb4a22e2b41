"""Estimates and standard errors, from whichever of the ways to give precision each row has."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd

from bayes2sre.data.cells.layout import blank_cells
from bayes2sre.data.columns import PRECISION_FORMS, ROLE_WORDS, conventional, form_option
from bayes2sre.data.reading.row_checks import RowChecks
from bayes2sre.text.advice import either, option, option_name
from bayes2sre.text.phrases import counted, name_rows, quoted

# Beyond these, squares and their reciprocals leave the range of floating point.
_SMALLEST, _LARGEST = 1e-50, 1e50
_FORM_WORDS = {
    "se": "a standard error",
    "variance": "a variance",
    "t": "a t-statistic",
    "lower": "an interval",
    "p": "a p-value",
}
_BOUND = r"(?i)\s*(?:p\s*)?(?:[<>≤≥]=?\s*[\d.,]+(?:e-?\d+)?\s*\**|n\.?\s?s\.?|(?:not |non-?)?sig\w*\.?|\*+)\s*"
_NO_ERROR = {
    "t": "A t-statistic gives no standard error for an estimate of {null}, as in {{}}.",
    "p": "A p-value gives no standard error if it is 0, 1 or a bound such as 'p < 0.05', or if the estimate is {null}, "
    "as in {{}}. Losing the most or the least significant results can bias the mean: find their errors if you can.",
}


def without_bounds(column: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """A column of p-values without any "p =", and with the cells that only bound one, such as "< 0.05", emptied."""
    if pd.api.types.is_numeric_dtype(column):
        return column, np.zeros(len(column), dtype=bool)
    column = column.astype(object)
    is_text = np.array([isinstance(cell, str) for cell in column])
    text = column.where(is_text, "").astype(str)
    bounds = text.str.match(f"{_BOUND}$").to_numpy(bool)
    return column.mask(is_text, text.str.replace(r"(?i)^\s*p\s*=", "", regex=True)).mask(bounds), bounds


@dataclass
class Precision:
    numbers: dict[str, np.ndarray]
    roles: dict[str, str]
    checks: RowChecks
    ci_level: float
    ratio: bool
    bounds: np.ndarray | bool = False
    """The rows whose p-value is only a bound."""

    def __post_init__(self) -> None:
        self.forms = [form for form in PRECISION_FORMS if form[0] in self.roles]
        self.origins = np.full(len(self.checks.rows), -1)
        self._rows: np.ndarray | bool = True

    def _reject(self, mask: np.ndarray, role: str, fault: str) -> None:
        problem = f"The {ROLE_WORDS[role]} (column {self.roles[role]!r}) {fault}"
        self.checks.invalid.append((mask & self._rows, problem, "Correct the values"))

    def _analysed(self, role: str) -> np.ndarray:
        if not self.ratio:
            return self.numbers[role]
        self._reject(self.numbers[role] <= 0, role, "must be positive for a ratio, but is zero or negative")
        return np.log(self.numbers[role])

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """A row takes the first form that gives it an error."""
        numbers, checks = self.numbers, self.checks
        with np.errstate(all="ignore"):
            y = self._analysed("estimate")
            self._reject(np.abs(y) > _LARGEST, "estimate", "is infinite or too large to compute with")
            if not self.forms:
                return y, np.ones(len(y))
            for role in {"df", "n"} & set(numbers):
                self._reject(~((numbers[role] > 0) | np.isnan(numbers[role])), role, "must be positive, but is not")
            checks.missing[self.roles["estimate"]] = np.isnan(numbers["estimate"])
            errors, useless, blank = np.full(len(y), np.nan), {}, np.ones(len(y), dtype=bool)
            for position, form in enumerate(self.forms):
                given = ~np.isnan([numbers[role] for role in form]).any(axis=0) | (self.bounds & (form == ("p",)))
                self._rows = given & (self.origins < 0)
                found, gives_none = self._errors(form[0], y)
                useless[form[0]], self._rows = self._rows & gives_none, self._rows & ~gives_none
                extreme = ~((found > _SMALLEST) & (found < _LARGEST))
                self._reject(extreme, form[-1], "is infinite or too extreme to compute with")
                errors[self._rows], self.origins[self._rows], blank = found[self._rows], position, blank & ~given
        for role in (role for form in self.forms for role in form):
            checks.missing[self.roles[role]] = blank & np.isnan(numbers[role])
        for role, reason in _NO_ERROR.items():
            checks.useless += (
                [(useless[role] & (self.origins < 0), reason.format(null=int(self.ratio)))] if role in useless else []
            )
        return y, errors

    def _errors(self, form: str, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Also the rows that have this form, quite properly, and yet get no error from it."""
        values, none = self.numbers[form], np.zeros(len(y), dtype=bool)
        if form == "t":
            self._reject((values == 0) & (y != 0), form, "gives no standard error, because it is zero,")
            return np.abs(y / values), y == 0
        if form == "p":
            self._reject((values < 0) | (values > 1), form, "must lie between 0 and 1, but does not")
            return np.abs(y) / self._quantile(values), (values == 0) | (values == 1) | (y == 0) | self.bounds
        if form == "lower":
            return self._from_interval(y), none
        self._reject(values <= 0, form, "must be positive, but is zero or negative")
        return (values if form == "se" else np.sqrt(values)), none

    def _quantile(self, outside: np.ndarray | float) -> np.ndarray | float:
        """Two-sided: of t where a row has its degrees of freedom, and else of the normal."""
        if isinstance(outside, float) and "df" not in self.numbers:
            return NormalDist().inv_cdf(1 - outside / 2)
        from scipy.special import ndtri, stdtrit

        df = self.numbers.get("df", np.nan)
        return -np.where(np.isfinite(df), stdtrit(df, outside / 2), ndtri(outside / 2))

    def _from_interval(self, y: np.ndarray) -> np.ndarray:
        lower = self._analysed("lower")
        width = self._analysed("upper") - lower
        off_centre = np.abs(y - lower - width / 2) / width
        self._reject(width <= 0, "upper", "is not above the lower limit")
        self._reject(off_centre > 0.5, "estimate", "lies outside its interval")
        if (lopsided := (off_centre > 0.1) & (off_centre <= 0.5) & self._rows).any():
            advice = (
                "Check its limits."
                if self.ratio
                else f"If these are ratios, give {option('ratio', True)} to take logs."
            )
            where = name_rows(self.checks.rows[lopsided])
            self.checks.notices.append(
                f"The interval is not centred on the estimate{', in logs,' * self.ratio} in {where}. {advice}"
            )
        return width / (2 * self._quantile(1.0 - self.ci_level))

    def preparation(self, keep: np.ndarray) -> list[str]:
        """What was done, for the heading of every result."""
        counts = np.bincount(self.origins[keep & (self.origins >= 0)], minlength=len(self.forms))
        lines = ["Ratios: analysed in logs, with 0 for no effect"] * self.ratio
        if len(self.forms) > 1 or "p" in self.roles:
            parts = [f"{count:,} from {_FORM_WORDS[form[0]]}" for count, form in zip(counts, self.forms, strict=True)]
            with_df = "of t where the degrees of freedom are given" if "df" in self.roles else "of the normal"
            lines.append(f"Precision: {', '.join(parts)}" + f" (two-sided, {with_df})" * ("p" in self.roles))
        return lines

    def notices(self, cells: pd.DataFrame, wanted: np.ndarray) -> list[str]:
        notices, spare = [], [name for name in cells if name not in self.roles.values()]
        if self.ratio and (direct := [role for role in ("se", "variance") if role in self.roles]):
            name, ratio = self.roles[direct[0]], self.roles["estimate"]
            divided = option(direct[0], f"{name} / {ratio}{'^2' * (direct[0] == 'variance')}")
            notices.append(
                f"Column {name!r} is taken to be for the log of the ratio. If it is for the ratio itself, as Stata "
                f"prints it, give {divided}."
            )
        if "p" in self.roles and "df" not in self.roles and (found := conventional("df", spare)):
            notices.append(f"The p-values are taken as normal. If they are of t, give {option('df', found[0])}.")
        lost = wanted & (self.origins < 0) & ~np.isnan(self.numbers["estimate"])
        for form in (form for form in PRECISION_FORMS if self.forms and form not in self.forms and lost.any()):
            names = [name for role in form for name in conventional(role, spare)]
            if (
                len(names) == len(form)
                and (saved := lost & ~np.any([blank_cells(cells[n]) for n in names], axis=0)).any()
            ):
                both = either(" and ", " with ").join(map(option_name, map(form_option, (self.forms[0], form))))
                notices.append(
                    f"{counted(saved.sum(), 'row')} without a usable precision can get one from {quoted(names)}. "
                    f"To use what each row has, name the columns of both {both}."
                )
        return notices
