"""Recognising single proportions, whose significance is seldom what gets them published."""

from __future__ import annotations

import numpy as np

from bayes2sre.data.metadata import MetaData, as_reported
from bayes2sre.data.sample_sizes import known_sample_sizes
from bayes2sre.text.advice import option

_NEARLY_ALL = 0.9
_MIN_SIZE = 10
"""A smaller total is within 1 of too many other numbers for a match to mean anything."""


def proportion_at_zero(data: MetaData) -> str | None:
    """The proportion that an estimate of 0 stands for, if the estimates are proportions, percentages or logits.

    Plain proportions are known by their variance p (1 - p) / n, which lasts when the table is written to a file. If it
    was rounded there, n is no longer a whole number, but may still match a column.
    """
    if data.transform:
        return "0.5" if data.transform == "logit" else None
    y, se = as_reported(data)
    whole = 1 if y.max() <= 1 else 100
    if y.min() < 0 or y.max() > whole or not se.any():
        return None
    sizes = y * (whole - y) / se**2
    columns = [known_sample_sizes(data), *data._table.select_dtypes("number").to_numpy(float).T]
    matches = (np.mean((np.abs(sizes - known) <= 1 + 0.02 * known) & (known >= _MIN_SIZE)) for known in columns)
    return "0" if _are_counts(y / whole, sizes) or max(matches) >= _NEARLY_ALL else None


def undeclared_logits(data: MetaData) -> list[str]:
    """A notice if the estimates and their errors are those of the logits of counts, and were not read as logits."""
    shares = (1 + np.tanh(data.estimates / 2)) / 2
    with np.errstate(all="ignore"):
        sizes = 1 / (shares * (1 - shares) * data.standard_errors**2)
        if data.transform or np.ptp(shares) == 0 or not _are_counts(shares, sizes):
            return []
    return [
        f"The estimates look like the logits of single proportions. If they are, give {option('transform', 'logit')}: "
        "results are then shown as proportions, and no correction for publication bias is taken for the answer."
    ]


def _are_counts(shares: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether nearly all of these are counts of events out of a total. A continuity correction adds half an event."""
    halves = 2 * np.array([shares * sizes, sizes])
    return bool(
        np.mean((np.abs(halves - halves.round()) < 0.02).all(axis=0) & (sizes > 1) & (sizes < 1e9)) >= _NEARLY_ALL
    )
