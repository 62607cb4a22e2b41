"""Moderators that follow from others, such as a square, a log or a product that was made in the table."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from bayes2sre.data.expression_parser import in_backticks
from bayes2sre.data.formulas.variables import RankedFactor, Variable, log_p_of_arrangement, log_p_of_nesting

_ALPHA = 0.01
"""The probability of any false alarm, over all the comparisons of one kind."""
_MAX_RESIDUAL = 0.02
"""The share of a column's curvature that rounding may leave, as a ratio of sds."""
_MAX_ROWS = 5000
_MAX_LOOKUP_VALUES = 4
_MIN_VALUES_WITH_TIES = 8
"""The distinct values that a monotone relation needs if equal values of the source have unequal targets."""
_CURVES: dict[str, Callable[[np.ndarray], list[np.ndarray]]] = {
    "I({}^2)": lambda x: [x**2],
    "log({})": lambda x: [np.log(x)],
    "log1p({})": lambda x: [np.log1p(x)],
    "sqrt({})": lambda x: [np.sqrt(x)],
    "I(1 / {})": lambda x: [1 / x],
    "I({}^3)": lambda x: [x**2, x**3],
    "I(log({})^2)": lambda x: [np.log(x), np.log(x) ** 2],
}
"""For each term that a made column might be, the columns that it adds to a straight line."""


@dataclass(frozen=True, eq=False)
class Derived:
    """A column whose value in every row is fixed by those of its `sources`."""

    target: Variable
    sources: tuple[Variable, ...]
    term: str = ""
    """How a formula would make it, if that is known."""
    function: Callable[..., np.ndarray] | None = None
    tolerance: float = 0.0

    @property
    def members(self) -> tuple[Variable, ...]:
        return self.target, *self.sources

    def is_broken_by(self, values: Mapping[str, Any]) -> bool:
        """Whether no rows could have these values, with the other members at their averages."""
        if not any(member.is_moved(values) for member in self.members):
            return False
        wanted = self.target.setting(values)
        given = [source.setting(values) for source in self.sources]
        if self.function is None:
            return self._differs_from_nearest_rows(wanted, given[0])
        if wanted is not None and any(not source.in_formula for source in self.sources):
            return self._is_outside_product_range(wanted, values)
        columns = (
            source.values if value is None else np.full(len(source.values), value)
            for source, value in zip(self.sources, given, strict=True)
        )
        with np.errstate(all="ignore"):
            implied = self.function(*columns).mean()
        return not abs(implied - (self.target.values.mean() if wanted is None else wanted)) <= self.tolerance

    def _is_outside_product_range(self, wanted: float, values: Mapping[str, Any]) -> bool:
        """Whether a product cannot reach `wanted`, whatever the value of its factor outside the formula."""
        assert self.function is not None
        inside, outside = self.sources
        value = inside.setting(values)
        low, high = np.full(2, value) if value is not None else (inside.values.min(), inside.values.max())
        ends = outside.values.min(), outside.values.max()
        corners = self.function(np.repeat([low, high], 2), np.tile(ends, 2))
        return not corners.min() - self.tolerance <= wanted <= corners.max() + self.tolerance

    def _differs_from_nearest_rows(self, wanted: float | None, given: float | None) -> bool:
        """Whether the target is unlike that of the rows nearest to `given`, for a relation with no known function."""
        x, y = self.sources[0].values, self.target.values
        if wanted is None:
            return True
        if given is None:
            alike = x[y == wanted]
            return not (len(alike) and alike.min() <= x.mean() <= alike.max())
        below, above = x[x <= given], x[x >= given]
        if not len(below) or not len(above):
            return False  # Nothing is known beyond the data, which draws a warning of its column.
        nearest = y[(x == below.max()) | (x == above.min())]
        return not nearest.min() <= wanted <= nearest.max()

    def explanation(self) -> str:
        """Say what the relation is, and how to ask a question that respects it."""
        name = self.target.column
        sources = " and ".join(repr(source.column) for source in self.sources)
        advice = (
            f"In the formula, write {self.term} in place of {name!r}"
            if self.term
            else "Keep one of them in the formula"
        )
        which = "them all" if len(self.members) > 2 else "both"
        return (
            f"{name!r} follows from {sources} in every row. "
            f"{advice}, or ask for a scenario that sets {which} to values that agree."
        )


def find_derived(variables: list[Variable], studies: np.ndarray) -> list[Derived]:
    """Find the curves, products and monotone relations among these variables that are not a coincidence, each once."""
    if len(studies) > _MAX_ROWS:
        rows = np.random.default_rng(0).choice(len(studies), _MAX_ROWS, replace=False)
        whole = {replace(variable, values=variable.values[rows]): variable for variable in variables}
        found = find_derived([variable for variable in whole if variable.n_values > 1], studies[rows])
        return [
            replace(each, target=whole[each.target], sources=tuple(map(whole.__getitem__, each.sources)))
            for each in found
        ]
    targets = [variable for variable in variables if variable.in_formula and variable.is_whole_column]
    pairs = list(combinations(targets, 2))
    log_p = {target: log_p_of_arrangement(target, studies) for target in targets}
    found = [curve for pair in pairs if (curve := _curve_between(*pair))]

    def is_new(members: tuple[Variable, ...]) -> bool:
        return not any(set(members) <= set(other.members) for other in found)

    log_threshold = math.log(_ALPHA / max(len(pairs) * len(variables) / 2, 1))
    for product in _products(variables):
        # A product of rare dummies may match a third by chance, and so may a number that few studies have.
        is_dummy = product.target.n_values == 2
        unlikely = log_p[product.target] < (log_threshold if is_dummy else math.log(_ALPHA))
        if unlikely and is_new(product.members) and all(other.target is not product.target for other in found):
            found.append(product)
    log_threshold = math.log(_ALPHA / max(len(pairs), 1))
    for target, source in (order for pair in pairs for order in _directions(*pair)):
        monotone = log_p[target] + math.log(2) < log_threshold and _is_monotone(target, source)
        if (monotone or _log_p_of_lookup(target, source, studies) < log_threshold) and is_new((target, source)):
            found.append(Derived(target, (source,)))
    return found


def find_bins(factors: list[RankedFactor], variables: list[Variable], studies: np.ndarray) -> list[Derived]:
    """Factors whose categories are ranges of a numeric moderator, as R's `cut` makes them.

    A factor of two categories, or one coded in numbers, is among `variables`, and so is left to `find_derived`.
    """
    whole = [variable for variable in variables if variable.in_formula and variable.is_whole_column]
    factors = [factor for factor in factors if all(factor.column != variable.column for variable in whole)]
    sources = [variable for variable in whole if variable.n_values > 2]
    log_threshold = math.log(_ALPHA / max(len(factors) * len(sources), 1))
    found = []
    for factor in factors:
        # The ranges could lie in any order.
        if log_p_of_arrangement(factor, studies) + math.lgamma(factor.n_values + 1) < log_threshold:
            ranked = ((factor.ranked_by(source.values), source) for source in sources)
            found += [Derived(target, (source,)) for target, source in ranked if _is_monotone(target, source)]
    return found


def _directions(first: Variable, second: Variable) -> list[tuple[Variable, Variable]]:
    """The two (target, source) orders of a pair, without any in which `se` is the target.

    The later column comes first, since a made column stands to the right of its source.
    """
    return [(target, source) for target, source in ((second, first), (first, second)) if target.column != "se"]


def _curve_between(first: Variable, second: Variable) -> Derived | None:
    """The curve that gives one variable from the other, if any does.

    A curve that comes later in `_CURVES` must fit far better to be chosen.
    """
    best = None
    best_error = np.inf
    for target, source in _directions(first, second):
        for error, curve in _curves(target, source):
            if max(error, 1e-6) < best_error / 3:
                best, best_error = curve, max(error, 1e-6)
    return best


def _fit_relation(
    target: Variable, sources: tuple[Variable, ...], extra: Callable[..., list[np.ndarray]], term: str
) -> tuple[float, Derived] | None:
    """Regress the target on its sources and their `extra` columns, and return the relation if it is all but exact.

    It comes with its error: the mean absolute residual, as a share of what a straight line leaves.
    """
    with np.errstate(all="ignore"):
        raw = np.column_stack([*(source.values for source in sources), *extra(*(source.values for source in sources))])
    if not (np.abs(raw) < 1e150).all() or (np.ptp(raw, axis=0) == 0).any():
        return None
    centre, spread = raw.mean(axis=0), raw.std(axis=0)
    y = target.values - target.values.mean()
    x = (raw - centre) / spread
    lines = x[:, : len(sources)]
    curvature = (y - lines @ np.linalg.lstsq(lines, y)[0]).std()
    slopes = np.linalg.lstsq(x, y)[0]
    residuals = np.abs(y - x @ slopes)
    if not (curvature > 1e-9 * y.std() and np.sqrt(np.mean(residuals**2)) < _MAX_RESIDUAL * curvature):
        return None
    # One extreme row could account for nearly all of the curvature, so the bulk must be fitted closely too.
    if np.quantile(residuals, 0.75) > _MAX_RESIDUAL * np.ptp(np.quantile(np.unique(y), [0.25, 0.75])):
        return None

    def function(*columns: np.ndarray) -> np.ndarray:
        return target.values.mean() + (np.column_stack([*columns, *extra(*columns)]) - centre) / spread @ slopes

    tolerance = max(2 * residuals.max(), _MAX_RESIDUAL * curvature)
    return float(residuals.mean() / curvature), Derived(target, sources, term, function, float(tolerance))


def _curves(target: Variable, source: Variable) -> Iterator[tuple[float, Derived]]:
    """The curves that give the target from the source, each with its error as `_fit_relation` measures it."""
    if target.n_values < 3 or source.n_values < 5:
        return
    for form, extra in _CURVES.items():
        spare = source.n_values - 2 - len(extra(np.ones(1)))
        fit = _fit_relation(target, (source,), extra, form.format(in_backticks(source.column))) if spare >= 2 else None
        # With few points to spare, only an exact fit is beyond chance.
        if fit is not None and fit[0] ** spare < 1e-8:
            yield fit


def _is_monotone(target: Variable, source: Variable) -> bool:
    """Whether the target never falls, or never rises, as the source rises: so for a rank, a bin or a threshold."""
    if source.n_values < 3:
        return False
    for sign in (1, -1):
        order = np.lexsort((sign * target.values, source.values))
        rises, steps = np.diff(sign * target.values[order]), np.diff(source.values[order])
        # A source that was rounded afterwards has ties where the target has none.
        if (rises >= 0).all():
            return not rises[steps == 0].any() or min(target.n_values, source.n_values) >= _MIN_VALUES_WITH_TIES
    return False


def _log_p_of_lookup(target: Variable, source: Variable, studies: np.ndarray) -> float:
    """The log p-value of each of a source's three or four values fixing the target; 0 if that is not so."""
    if not 3 <= source.n_values <= _MAX_LOOKUP_VALUES or target.n_values > source.n_values:
        return 0.0
    units = np.unique(np.column_stack([source.values, target.values, studies]), axis=0)
    return log_p_of_nesting(units[:, 0], units[:, 1])


def _products(variables: list[Variable]) -> Iterator[Derived]:
    """Moderators that are the product of another and any column, whether or not those were centred first."""
    if len(variables) < 3:
        return
    x = np.column_stack([variable.values for variable in variables])
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    found = []
    for first, factor in enumerate(variables):
        if not factor.in_formula:
            continue
        for row, second in np.argwhere(_partial_correlations(x, first) ** 2 > 1 - 2 * _MAX_RESIDUAL**2):
            target, partner = variables[row], variables[second]
            distinct = len({target.column, factor.column, partner.column}) == 3
            if not (distinct and target.in_formula and target.is_whole_column) or target.column == "se":
                continue
            if partner.in_formula and second < first:
                continue
            if target.n_values == 2 and not partner.in_formula:
                continue  # That says only that one dummy implies another, which is an empty cell.
            term = f"{in_backticks(factor.column)}:{in_backticks(partner.column)}"
            if fit := _fit_relation(target, (factor, partner), lambda a, b: [a * b], term):
                plain = np.allclose(target.values, factor.values * partner.values, 0.01, fit[1].tolerance)
                found.append((not partner.in_formula, not plain, -row, fit[1]))
    # Among dummies, each of three may be a function of the other two: the plain product, or the last, is the made one.
    yield from (each[-1] for each in sorted(found, key=lambda each: each[:-1]))


def _partial_correlations(x: np.ndarray, first: int) -> np.ndarray:
    """The matrix of partial correlations between the standardised columns of `x` and products with column `first`.

    Entry (t, s) is that of column t with the product of columns `first` and s, given those two.
    """
    column = x[:, [first]]
    plain, products = (part - part.mean(axis=0) for part in (x, column * x))
    plain, products = (part - column @ (column.T @ part) / len(x) for part in (plain, products))
    gram, mixed = plain.T @ plain / len(x), plain.T @ products / len(x)
    squares, along = np.diag(gram), np.diag(mixed)
    with np.errstate(all="ignore"):
        target_residual = squares[:, None] - gram**2 / squares
        product_residual = np.mean(products**2, axis=0) - along**2 / squares
        correlations = (mixed - gram * along / squares) / np.sqrt(target_residual * product_residual)
    return np.where((target_residual > 1e-12) & (product_residual > 1e-12), correlations, 0)
