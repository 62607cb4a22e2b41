"""How strong selection must be to change the conclusion."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.bias.single.selection_ml import fit_selection_ml
from bayes2sre.core.steps import StepSelection, is_p_hacking
from bayes2sre.data.metadata import DEFAULT_RHO, MetaData, Rho
from bayes2sre.errors import (
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    caught_notices,
    emit,
    no_effect,
)
from bayes2sre.results.printable import Printable, at_level, with_version
from bayes2sre.results.questions import SUMMARY_COLUMNS
from bayes2sre.text.docstrings import documented
from bayes2sre.text.rounding import number

_DEFAULT_WEIGHTS = (1.0, 0.8, 0.6, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01)


@dataclass(repr=False)
class SelectionSweep(Printable):
    """The pooled mean under ever stronger selection. Made by `selection_sweep`.

    Attributes
    ----------
    table : pandas.DataFrame
        The pooled mean at each weight.
    value : float
        The value that the interval was to include.
    threshold : float or None
        The largest weight at which it does so, or None if it never does.
    selection : StepSelection
        The steps, the direction and the mechanism.
    warnings : list of str
        The warnings of the fits.
    """

    table: pd.DataFrame
    value: float
    threshold: float | None
    selection: StepSelection
    warnings: list[str]

    @property
    def conclusion(self) -> str:
        """The strength of selection at which the interval reaches `value`, in a sentence."""
        value = f"{self.value:g}"
        min_weight = self.table["estimate"].dropna().index.min()
        if self.threshold is None:
            return f"The interval excludes {value} at every weight tried, down to {min_weight:g}."
        if self.threshold == 1:
            return f"The interval includes {value} even without selection."
        if is_p_hacking(self.selection):
            return (
                f"The interval first reaches {value} at a weight of {number(self.threshold)}: {1 - self.threshold:.0%} "
                f"of the studies would have to redraw their errors until p <= {self.selection.steps[-1]:g}."
            )
        return (
            f"The interval first reaches {value} at a weight of {number(self.threshold)}: results with p <= "
            f"{self.selection.steps[0]:g} would have to be {1 / self.threshold:.1f} times as likely to be reported as "
            f"those with p > {self.selection.steps[-1]:g}."
        )

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        heading = (
            f"Fixed selection weights: mechanism {self.selection.mechanism!r}, direction {self.selection.direction!r}"
        )
        return [[heading], self.table, [self.conclusion]]

    def to_dict(self) -> dict[str, Any]:
        table = self.table.reset_index().to_dict("records")
        figures = {"table": table, "value": self.value, "threshold": self.threshold, "level": self._level}
        return with_version(figures | {"conclusion": self.conclusion, "warnings": self.warnings})


@documented
def selection_sweep(
    data: MetaData,
    formula: str = "~ 1",
    *,
    selection: StepSelection | None = None,
    value: float = 0.0,
    weights: Sequence[float] = _DEFAULT_WEIGHTS,
    rho: Rho = DEFAULT_RHO,
    level: float = 0.95,
) -> SelectionSweep:
    """Find how strong publication selection must be for the pooled mean's interval to reach a value.

    It refits by maximum likelihood with the last interval's weight fixed. With several steps, the weights between fall
    geometrically.

    Parameters
    ----------
    selection : StepSelection
        The steps, the direction and the mechanism. By default it is `StepSelection()`.
    value : float
        The value that the interval is to include.
    weights : list of float
        The weights to try. The one at which the interval first reaches `value` is then found by bisection.

    Returns
    -------
    SelectionSweep
        The pooled mean at each weight.
    """
    base = StepSelection() if selection is None else selection
    if not isinstance(base, StepSelection):
        raise DataError("A sweep varies the weights of one stage of selection, not of two.")
    if not isinstance(value, Real) or not np.isfinite(value) or not all(0 < weight <= 1 for weight in weights):
        raise DataError("value must be a number, and weights must be above 0 and at most 1.")

    def at(weight: float) -> pd.Series:
        fixed = replace(base, weights=np.geomspace(1, weight, len(base.steps) + 1).tolist())
        try:
            return fit_selection_ml(data, formula, selection=fixed, rho=rho).pooled(level)[SUMMARY_COLUMNS]
        except ConvergenceError:
            if weight == 1:
                raise
            emit([ConvergenceWarning(f"The fit at a weight of {weight:.3g} failed, so the threshold may be missed.")])
            return pd.Series(np.nan, SUMMARY_COLUMNS)

    with caught_notices() as notices:
        if base.weights is not None:
            emit([DataWarning(no_effect("selection.weights", "the sweep sets them itself, from weights="))])
        grid = sorted({1.0, *map(float, weights)}, reverse=True)
        table = pd.DataFrame([at(weight) for weight in grid], index=pd.Index(grid, name="weight"))
        # The limit that is nearer to `value` without selection is the one that can reach it.
        near, sign = ("lower", 1) if table["lower"].iloc[0] > value else ("upper", -1)
        gaps = (sign * (table[near] - value)).dropna()
        threshold = 1.0 if gaps.iloc[0] <= 0 else None
        for high, low in pairwise(gaps.index):
            if threshold is None and gaps[low] <= 0:
                for _ in range(14):
                    threshold = float(np.sqrt(high * low))
                    if sign * (at(threshold)[near] - value) > 0:
                        high = threshold
                    else:
                        low = threshold
    emit(notices)
    warnings = list(dict.fromkeys([*data.notices, *map(str, notices)]))
    return at_level(SelectionSweep(table, float(value), threshold, base, warnings), level)
