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
_MIN_MAGNITUDE, _MAX_MAGNITUDE = 1e-50, 1e50
_FORM_WORDS = {
    "se": "a standard error",
    "variance": "a variance",
    "t": "a t-statistic",
    "lower": "an interval",
    "p": "a p-value",
}
_BOUND = r"(?i)\s*(?:p\s*)?(?:[<>≤≥]=?\s*[\d.,]+(?:e-?\d+)?\s*\**|n\.?\s?s\.?|(?:not |non-?)?sig\w*\.?|\*+)\s*"
_WHY_NO_ERROR = {
    "t": "A t-statistic gives no standard error for an estimate of {null}, as in {{}}.",
    "p": "A p-value gives no standard error if it is 0, 1 or a bound such as 'p < 0.05', or if the estimate is {null}, "
    "as in {{}}. Losing the most or the least significant results can bias the mean: find their errors if you can.",
}


def without_bounds(column: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """A column of p-values with any "p =" removed and bounds such as "< 0.05" emptied, and the rows of the bounds."""
    if pd.api.types.is_numeric_dtype(column):
        return column, np.zeros(len(column), dtype=bool)
    column = column.astype(object)
    is_text = np.array([isinstance(cell, str) for cell in column])
    text = column.where(is_text, "").astype(str)
    bounds = text.str.match(f"{_BOUND}$").to_numpy(bool)
    return column.mask(is_text, text.str.replace(r"(?i)^\s*p\s*=", "", regex=True)).mask(bounds), bounds


@dataclass
class Precision:
    """The conversion of a table's numbers, by role, to estimates and standard errors.

    A form is a way to give the precision: a standard error, a variance, a t-statistic, an interval or a p-value.
    """

    numbers: dict[str, np.ndarray]
    roles: dict[str, str]
    checks: RowChecks
    ci_level: float
    ratio: bool
    bounds: np.ndarray | bool = False
    """The rows whose p-value is only a bound."""
    drops_missing: bool = True
    """Whether a row without a standard error is dropped. Otherwise its error is NaN."""

    def __post_init__(self) -> None:
        self.forms = [form for form in PRECISION_FORMS if form[0] in self.roles]
        self.form_used = np.full(len(self.checks.rows), -1)
        """For each row, the position in `forms` of the one that gave its standard error, or -1."""
        self._current_rows: np.ndarray | bool = True
        """The rows that take the form being read. A bad value in any other row is never used, and so is no error."""

    def _reject(self, mask: np.ndarray, role: str, complaint: str) -> None:
        """Record these rows as invalid, with a `complaint` that follows the name of the role's column."""
        problem = f"The {ROLE_WORDS[role]} (column {self.roles[role]!r}) {complaint}"
        self.checks.invalid.append((mask & self._current_rows, problem, "Correct the values"))

    def _on_analysis_scale(self, role: str) -> np.ndarray:
        """A role's numbers, in logs if they are ratios."""
        if not self.ratio:
            return self.numbers[role]
        self._reject(self.numbers[role] <= 0, role, "must be positive for a ratio, but is zero or negative")
        return np.log(self.numbers[role])

    def solve(self, keeps_blank_estimates: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Each row's estimate and standard error. A row takes the first form that gives it a standard error."""
        numbers, checks = self.numbers, self.checks
        with np.errstate(all="ignore"):
            y = self._on_analysis_scale("estimate")
            self._reject(np.abs(y) > _MAX_MAGNITUDE, "estimate", "is infinite or too large to compute with")
            if keeps_blank_estimates:
                return y, np.ones(len(y))
            for role in sorted({"df", "n"} & set(numbers)):
                self._reject(~((numbers[role] > 0) | np.isnan(numbers[role])), role, "must be positive, but is not")
            checks.missing[self.roles["estimate"]] = np.isnan(numbers["estimate"])
            errors = np.full(len(y), np.nan)
            blank = np.ones(len(y), dtype=bool)
            uninformative = {}
            for position, form in enumerate(self.forms):
                given = ~np.isnan([numbers[role] for role in form]).any(axis=0)
                if form == ("p",):
                    given = given | self.bounds
                self._current_rows = given & (self.form_used < 0)
                found, gives_none = self._errors(form[0], y)
                uninformative[form[0]] = self._current_rows & gives_none
                self._current_rows = self._current_rows & ~gives_none
                extreme = ~((found > _MIN_MAGNITUDE) & (found < _MAX_MAGNITUDE))
                self._reject(extreme, form[-1], "is infinite or too extreme to compute with")
                errors[self._current_rows] = found[self._current_rows]
                self.form_used[self._current_rows] = position
                blank = blank & ~given
        if not self.drops_missing:
            return y, errors
        checks.imputable = blank & ~np.isnan(numbers["estimate"])
        for role in (role for form in self.forms for role in form):
            checks.missing[self.roles[role]] = blank & np.isnan(numbers[role])
        for role, reason in _WHY_NO_ERROR.items():
            if role in uninformative:
                null = 1 if self.ratio else 0
                checks.uninformative.append((uninformative[role] & (self.form_used < 0), reason.format(null=null)))
        return y, errors

    def _errors(self, form: str, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standard errors that one form implies, and the rows whose valid values imply none, as p = 1 does."""
        values = self.numbers[form]
        none = np.zeros(len(y), dtype=bool)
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
        """The critical value with probability `outside` in the two tails: of t if a row has its df, else normal."""
        if isinstance(outside, float) and "df" not in self.numbers:
            return NormalDist().inv_cdf(1 - outside / 2)
        from scipy.special import ndtri, stdtrit

        df = self.numbers.get("df", np.nan)
        return -np.where(np.isfinite(df), stdtrit(df, outside / 2), ndtri(outside / 2))

    def _from_interval(self, y: np.ndarray) -> np.ndarray:
        """The standard errors that confidence intervals imply, with a notice for any that is asymmetric."""
        lower = self._on_analysis_scale("lower")
        width = self._on_analysis_scale("upper") - lower
        off_centre = np.abs(y - lower - width / 2) / width
        self._reject(width <= 0, "upper", "is not above the lower limit")
        self._reject(off_centre > 0.5, "estimate", "lies outside its interval")
        if (asymmetric := (off_centre > 0.1) & (off_centre <= 0.5) & self._current_rows).any():
            where = name_rows(self.checks.rows[asymmetric])
            if self.ratio:
                notice = f"The interval is not centred on the estimate, in logs, in {where}. Check its limits."
            else:
                notice = (
                    f"The interval is not centred on the estimate in {where}. If these are ratios, give "
                    f"{option('ratio', True)} to take logs."
                )
            self.checks.notices.append(notice)
        return width / (2 * self._quantile(1.0 - self.ci_level))

    def preparation(self, keep: np.ndarray) -> list[str]:
        """The lines that say how the standard errors were obtained, for the heading of every result."""
        counts = np.bincount(self.form_used[keep & (self.form_used >= 0)], minlength=len(self.forms))
        lines = ["Ratios: analysed in logs, with 0 for no effect"] if self.ratio else []
        if len(self.forms) > 1 or "p" in self.roles:
            parts = [f"{count:,} from {_FORM_WORDS[form[0]]}" for count, form in zip(counts, self.forms, strict=True)]
            line = f"Precision: {', '.join(parts)}"
            if "p" in self.roles:
                distribution = "of t where the degrees of freedom are given" if "df" in self.roles else "of the normal"
                line += f" (two-sided, {distribution})"
            lines.append(line)
        return lines

    def notices(self, cells: pd.DataFrame, wanted: np.ndarray) -> list[str]:
        """Notices of what was assumed about the precision, and of unused columns that could supply it."""
        notices = []
        unused = [name for name in cells if name not in self.roles.values()]
        if self.ratio and (direct := [role for role in ("se", "variance") if role in self.roles]):
            name, ratio = self.roles[direct[0]], self.roles["estimate"]
            divisor = f"{ratio}^2" if direct[0] == "variance" else ratio
            divided = option(direct[0], f"{name} / {divisor}")
            notices.append(
                f"Column {name!r} is taken to be for the log of the ratio. If it is for the ratio itself, as Stata "
                f"prints it, give {divided}."
            )
        if "p" in self.roles and "df" not in self.roles and (found := conventional("df", unused)):
            notices.append(
                "The p-values are taken to come from z-tests. If they come from t-tests, give "
                f"{option('df', found[0])}."
            )
        return notices + self._notices_of_unused_forms(cells, wanted, unused)

    def _notices_of_unused_forms(self, cells: pd.DataFrame, wanted: np.ndarray, unused: list[str]) -> list[str]:
        """A notice for each form in the `unused` columns that would give a standard error to rows that have none."""
        lost = wanted & (self.form_used < 0) & ~np.isnan(self.numbers["estimate"])
        if not self.forms or not lost.any():
            return []
        notices = []
        for form in PRECISION_FORMS:
            names = [name for role in form for name in conventional(role, unused)]
            if form in self.forms or len(names) != len(form):
                continue
            recoverable = lost & ~np.any([blank_cells(cells[name]) for name in names], axis=0)
            if recoverable.any():
                both = either(" and ", " with ").join(map(option_name, map(form_option, (self.forms[0], form))))
                notices.append(
                    f"{counted(recoverable.sum(), 'row')} without a usable precision can get one from {quoted(names)}. "
                    f"To use what each row has, name the columns of both {both}."
                )
        return notices
