"""Recognising single proportions, whose significance is seldom what gets them published."""

from __future__ import annotations

import numpy as np

from bayes2sre.data.metadata import MetaData, as_reported
from bayes2sre.data.sample_sizes import known_sample_sizes

_NEARLY_ALL = 0.9


def proportion_at_zero(data: MetaData) -> str | None:
    """The proportion that an estimate of 0 stands for, if the estimates are proportions or their logits.

    Plain proportions are known by their variance p (1 - p) / n, which lasts when the table is written to a file.
    """
    if data.transform:
        return "0.5" if data.transform == "logit" else None
    y, se = as_reported(data)
    if y.min() < 0 or y.max() > 1:
        return None
    sizes, known = y * (1 - y) / se**2, known_sample_sizes(data)
    halves = 2 * np.array([y * sizes, sizes])  # A continuity correction adds half an event.
    are_counts = (np.abs(halves - halves.round()) < 0.02).all(axis=0) & (sizes > 1)
    match_sizes = np.abs(sizes - known) <= 1 + 0.02 * known
    return "0" if max(are_counts.mean(), match_sizes.mean()) >= _NEARLY_ALL else None
