"""Rank correlation, without the slow import of `scipy.stats`."""

from __future__ import annotations

import numpy as np
import pandas as pd


def rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Spearman's correlation, which is NaN if either is constant."""
    return float(pd.DataFrame({"first": first, "second": second}).corr("spearman").iloc[0, 1])
