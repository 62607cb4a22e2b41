"""How much the imputed standard errors matter to the pooled mean."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes2sre.core.covariance import ModelCovariance
from bayes2sre.core.log_link import TrueValues
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.links import with_other_errors
from bayes2sre.data.metadata import DEFAULT_RHO, as_reported
from bayes2sre.errors import caught_notices
from bayes2sre.frequentist.likelihood import Likelihood
from bayes2sre.results.samples import sample_of, without_offsets


def imputation_effects(design: Design) -> pd.Series | None:
    """The pooled mean with the errors as imputed, halved and doubled, and without their rows. None if none is imputed.

    Whatever the fit, these come from REML at rho = 0.5, since that takes milliseconds.
    """
    imputed, errors = design.data.imputed, as_reported(design.data)[1]
    if not imputed.any():
        return None
    every = np.ones(len(errors), dtype=bool)
    cases = {"imputed": (1.0, every), "halved": (0.5, every), "doubled": (2.0, every), "dropped": (1.0, ~imputed)}
    return pd.Series(
        {
            name: _pooled(design, np.where(imputed, factor * errors, errors), kept)
            for name, (factor, kept) in cases.items()
        }
    )


def _pooled(design: Design, errors: np.ndarray, kept: np.ndarray) -> float:
    """The mean at the whole table's average moderators, from the kept rows; or NaN if they cannot give it."""
    matrix, count = design.matrix[kept], len(design.estimated)
    if (
        len(set(design.data.groups[kept])) < 3
        or len(matrix) <= count
        or np.linalg.matrix_rank(matrix[:, :count]) < count
    ):
        return np.nan
    with caught_notices(), np.errstate(all="ignore"):
        data = with_other_errors(design.data.subset(kept), errors[kept])
        part = replace(design, data=data, matrix=matrix, scale=None, levels=(), slopes=None)
        sample = without_offsets(part, sample_of(part, DEFAULT_RHO))
        solution = Likelihood()(sample)
    mean = design.average[:count] @ solution.beta + design.average[count:].sum()
    if not data.link:
        return float(mean)
    assert isinstance(solution.working, ModelCovariance)
    values = TrueValues(solution.working, sample.y, sample.fitted(solution.beta))
    return float(np.exp(mean + values.smearing().log_factor))
