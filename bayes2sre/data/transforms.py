"""The scales on which ratios, correlations and proportions are analysed, and their back-transformations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Transform:
    """A link between the scale of the analysis and the original scale, on which readers think."""

    noun: str
    """What a value is on the original scale. It also names the back-transformed columns of a table."""
    analysed_as: str
    """What the estimates are, to follow "The estimates are"."""
    zero: str
    """The original value that 0 stands for."""
    axis: str
    """The spacing of a plot's axis that is labelled in original values."""
    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    applies_to_differences: bool = False
    """Whether a difference can be back-transformed: one of logs is the log of a ratio, unlike one of logits or z."""

    def back(self, values: Any) -> Any:
        """The values on the original scale."""
        with np.errstate(over="ignore"):
            return self.inverse(values)

    def add_columns(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with its estimates, and any limits, repeated on the original scale."""
        limits = ("lower", "upper", "prediction_lower", "prediction_upper")
        names = {"estimate": self.noun} | {limit: f"{self.noun}_{limit}" for limit in limits}
        return table.assign(**{new: self.back(table[old]) for old, new in names.items() if old in table})

    @property
    def description(self) -> str:
        """A line for the heading of a result."""
        return f"The estimates are {self.analysed_as}, so 0 stands for a {self.noun} of {self.zero}"


def _logit(proportion: Any) -> Any:
    return np.log(proportion) - np.log1p(-proportion)


def _inverse_logit(logit: Any) -> Any:
    return 1 / (1 + np.exp(-logit))


TRANSFORMS = {
    "log": Transform("ratio", "log ratios", "1", "a log scale", np.log, np.exp, applies_to_differences=True),
    "fisher_z": Transform("correlation", "Fisher's z values", "0", "Fisher's z scale", np.arctanh, np.tanh),
    "logit": Transform("proportion", "logits", "0.5", "a logit scale", _logit, _inverse_logit),
}
