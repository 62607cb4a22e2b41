"""What a DataFrame from `effect_sizes` remembers about its `yi`, so that `read` need not be told again.

The record lies in `DataFrame.attrs`, which pandas hands on through filters and new columns, drops when it combines two
tables, and writes as JSON in some file formats. The record outlives a change to `yi` too, so it lists the values that
it is about.
"""

from __future__ import annotations

import base64
from typing import Any

import numpy as np
import pandas as pd

_KEY = "bayes2sre"


def _magnitudes(values: Any) -> np.ndarray:
    """The finite absolute values, in single precision. Reversing an outcome's sign leaves its scale as it was."""
    with np.errstate(over="ignore"):
        magnitudes = np.abs(np.asarray(values, dtype=float)).astype("<f4")
    return magnitudes[np.isfinite(magnitudes)]


def record_effect_sizes(frame: pd.DataFrame, transform: str | None) -> pd.DataFrame:
    """Note on the frame that its `yi` and `vi` were computed together, and on which scale."""
    # One string, since pandas copies attrs deeply at every step.
    values = base64.b64encode(np.unique(_magnitudes(frame["yi"])).tobytes()).decode()
    frame.attrs = {**frame.attrs, _KEY: {"transform": transform, "yi": values}}
    return frame


def is_from_effect_sizes(source: Any) -> bool:
    """Whether this is a frame that `effect_sizes` returned, or was made from one."""
    return isinstance(source, pd.DataFrame) and _KEY in source.attrs


def recorded_transform(source: Any) -> str | None:
    """The scale that `effect_sizes` gave to this frame's `yi`, if any."""
    return source.attrs[_KEY]["transform"] if is_from_effect_sizes(source) else None


def holds_recorded_estimates(source: Any, estimates: np.ndarray) -> bool:
    """Whether most of these estimates are values that `effect_sizes` computed for this frame."""
    if not is_from_effect_sizes(source):
        return False
    recorded, found = np.frombuffer(base64.b64decode(source.attrs[_KEY]["yi"]), "<f4"), _magnitudes(estimates)
    return 2 * np.isin(found, recorded).sum() > len(found)
