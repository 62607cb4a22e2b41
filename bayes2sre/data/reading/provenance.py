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

from bayes2sre.data.transforms import TRANSFORMS
from bayes2sre.text.advice import option

_KEY = "bayes2sre"


def _magnitudes(values: Any) -> np.ndarray:
    """The finite absolute values, in single precision. Reversing an outcome's sign leaves its scale as it was."""
    with np.errstate(over="ignore"):
        magnitudes = np.abs(np.asarray(values, dtype=float)).astype("<f4")
    return magnitudes[np.isfinite(magnitudes)]


def _as_text(values: np.ndarray) -> str:
    """Pack an array into one string, since pandas copies attrs deeply at every step."""
    return base64.b64encode(values.tobytes()).decode()


def _row_keys(estimates: Any, errors: Any) -> np.ndarray:
    """One number for each row, by which it is recognised after sorting, filtering or reversing its sign."""
    with np.errstate(over="ignore"):
        return np.abs(np.column_stack([estimates, errors])).astype("<f4").view("<u8").ravel()


def record_effect_sizes(frame: pd.DataFrame, transform: str | None, sizes: np.ndarray, follows: bool) -> pd.DataFrame:
    """Note on the frame that its `yi` and `vi` were computed together, on which scale and from which sample sizes."""
    record = {
        "transform": transform,
        "errors_follow": follows,
        "yi": _as_text(np.unique(_magnitudes(frame["yi"]))),
        "rows": _as_text(_row_keys(frame["yi"], np.sqrt(frame["vi"]))),
        "sizes": _as_text(sizes.astype("<f8")),
    }
    frame.attrs = {**frame.attrs, _KEY: record}
    return frame


def recorded_sizes(source: Any, estimates: np.ndarray, errors: np.ndarray) -> np.ndarray | None:
    """The sample size from which `effect_sizes` computed each of these rows, or NaN if it has changed since."""
    if not is_from_effect_sizes(source):
        return None
    record = source.attrs[_KEY]
    keys, sizes = (
        np.frombuffer(base64.b64decode(record[name]), kind) for name, kind in (("rows", "<u8"), ("sizes", "<f8"))
    )
    return pd.Series(sizes).groupby(keys).mean().reindex(_row_keys(estimates, errors)).to_numpy()


def is_from_effect_sizes(source: Any) -> bool:
    """Whether this is a frame that `effect_sizes` returned, or was made from one."""
    return isinstance(source, pd.DataFrame) and _KEY in source.attrs


def recorded_transform(source: Any) -> str | None:
    """The scale that `effect_sizes` gave to this frame's `yi`, if any."""
    return source.attrs[_KEY]["transform"] if is_from_effect_sizes(source) else None


def recorded_errors_follow(source: Any, estimates: np.ndarray) -> bool:
    """Whether `effect_sizes` computed these estimates, by a measure whose variance depends on the estimate."""
    return bool(holds_recorded_estimates(source, estimates) and source.attrs[_KEY].get("errors_follow"))


def holds_recorded_estimates(source: Any, estimates: np.ndarray) -> bool:
    """Whether most of these estimates are values that `effect_sizes` computed for this frame."""
    if not is_from_effect_sizes(source):
        return False
    recorded, found = np.frombuffer(base64.b64decode(source.attrs[_KEY]["yi"]), "<f4"), _magnitudes(estimates)
    return 2 * np.isin(found, recorded).sum() > len(found)


def carried_transform(source: Any, column: str, estimates: np.ndarray, notices: list[str]) -> str | None:
    """The scale of a frame from `effect_sizes`, if the estimates that are read are still the ones that it computed."""
    transform = recorded_transform(source)
    if transform is None or holds_recorded_estimates(source, estimates):
        return transform
    if column == "yi":
        notices.append(
            "The values of 'yi' have changed since effect_sizes computed them, so results are not shown as "
            f"{TRANSFORMS[transform].noun}s. If they are still {TRANSFORMS[transform].analysed_as}, give "
            f"{option('transform', transform)}; if not, {option('transform', False)} silences this."
        )
    return None
