"""The part of the standard errors that the sample sizes predict."""

from __future__ import annotations

import numpy as np

from bayes2sre.data.metadata import MetaData


def has_sample_sizes(data: MetaData) -> bool:
    """Whether the data were read with sample sizes, or came from `effect_sizes`. Some or all may still be unknown."""
    return "n" in data.columns or data._recorded_sizes is not None


def known_sample_sizes(data: MetaData) -> np.ndarray:
    """Each row's sample size, from the column `n` or else as `effect_sizes` recorded it. It is NaN where unknown."""
    return data.sample_sizes if "n" in data.columns or data._recorded_sizes is None else data._recorded_sizes


def predicted_errors(data: MetaData) -> np.ndarray | None:
    """Each row's standard error as c / sqrt(n), or None unless every row has a sample size n.

    The constant c is the median of se * sqrt(n). Unlike its reported error, this does not depend on a row's estimate.
    """
    roots = np.sqrt(known_sample_sizes(data))
    return np.median(data.standard_errors * roots) / roots if np.isfinite(roots).all() else None
