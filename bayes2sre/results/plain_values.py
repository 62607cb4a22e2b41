"""Results as the plain values that JSON can hold."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre._version import __version__


def with_version(values: dict[str, Any]) -> dict[str, Any]:
    """Convert a whole result to plain values, and record which version of the package computed it."""
    return jsonable(values | {"bayes2sre_version": __version__})


def jsonable(value: Any) -> Any:
    """Convert tables, arrays and NumPy numbers to plain JSON values, with None for a number that does not exist."""
    if isinstance(value, pd.DataFrame):
        return {str(name): jsonable(row) for name, row in zip(value.index, value.to_dict("records"), strict=True)}
    if isinstance(value, dict | pd.Series):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [jsonable(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if value is pd.NA or (isinstance(value, float) and not math.isfinite(value)) else value
