"""The caliper test: are there more estimates just past a threshold of significance than just short of it?"""

from __future__ import annotations

from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import bdtr

from bayes2sre.core.heaps import heaps
from bayes2sre.core.steps import SIDES
from bayes2sre.data.metadata import MetaData, as_reported
from bayes2sre.data.missing_errors import with_own_errors
from bayes2sre.errors import DataError, InferenceWarning, check_choice, emit
from bayes2sre.text.advice import option_name
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import counted

_MIN_STUDIES = 6
"""With fewer studies in the caliper, p cannot be below 0.05."""


@documented
def caliper_test(
    data: MetaData, *, threshold: float = 1.96, width: float = 0.2, direction: str = "positive"
) -> pd.Series:
    """Test whether more z-statistics lie just above a threshold of significance than just below it.

    Parameters
    ----------
    threshold : float
        The critical value.
    width : float
        How far from the threshold a z-statistic may lie, on each side.

    Returns
    -------
    pandas.Series
        The `share` above the threshold, and a two-sided `p` against a half.

    Notes
    -----
    This is the test of Gerber and Malhotra 2008. Here it is exact, and allows for dependence: each study's excess above
    the threshold is given either sign. A heap of z-statistics on a critical value, of which `read` warns, is left out.
    """
    data = with_own_errors(data)
    check_choice("direction", direction, list(SIDES))
    for name, value in (("threshold", threshold), ("width", width)):
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
            raise DataError(f"{option_name(name)} must be a number that is not negative, not {value!r}.")
    if direction == "two-sided" and width > threshold:
        raise DataError(f"A two-sided caliper cannot reach below 0: {option_name('width')} is at most the threshold.")
    z = np.divide(*as_reported(data))
    # Rounded, so that a reported t of 1.96 is at the threshold whatever the division made of it.
    gaps = np.round((SIDES[direction] * z if SIDES[direction] else np.abs(z)) - threshold, 9)
    near = np.abs(gaps) <= width
    for rows in heaps(*as_reported(data)).values():
        near &= ~rows
    studies = data._internals.study_codes
    if not near.any():
        raise DataError(f"No estimate has a z within {width:g} of {threshold:g}. Raise {option_name('width')}.")
    excess = np.bincount(studies[near], np.where(gaps[near] >= 0, 1, -1)).astype(int)
    above, count = int(np.sum(gaps[near] >= 0)), len(np.unique(studies[near]))
    if count < _MIN_STUDIES:
        studies_text = counted(count, "study", "studies")
        emit([InferenceWarning(f"The caliper holds estimates from only {studies_text}: too few for p to reach 0.05.")])
    figures = {"share": above / near.sum(), "p": _sign_flip_p(excess), "above": above, "below": near.sum() - above}
    return pd.Series(figures | {"studies": count}, name=f"Caliper test at z = {threshold:g} ± {width:g}")


def _sign_flip_p(excess: np.ndarray) -> float:
    """The exact two-sided p-value of the total excess, if each study's excess is equally likely to have either sign.

    The distribution of the total of the sizes that get a minus sign is found by convolution.
    """
    probabilities = np.ones(1)
    for size, count in zip(*np.unique(np.abs(excess[excess != 0]), return_counts=True), strict=True):
        part = np.zeros(size * count + 1)
        part[::size] = np.diff(bdtr(np.arange(count + 1), count, 0.5), prepend=0)
        probabilities = np.convolve(probabilities, part)
    return min(1.0, 2 * probabilities[: (np.abs(excess).sum() - abs(excess.sum())) // 2 + 1].sum())
