"""Saving and opening Bayesian fits of any kind."""

from __future__ import annotations

from bayes2sre._files import PathLike
from bayes2sre.bayes import storage
from bayes2sre.bayes.average.inference import AverageInference
from bayes2sre.bayes.average.result import BiasAverage
from bayes2sre.bayes.moderators.inference import ModeratorInference
from bayes2sre.bayes.moderators.result import ModeratorAverage
from bayes2sre.bayes.result import BayesFit
from bayes2sre.errors import DataError


def save(fit: BayesFit, path: PathLike) -> None:
    """Write a Bayesian fit and its data as NetCDF. An existing file is replaced only once the new one is whole."""
    if not isinstance(fit, BayesFit):
        raise DataError(f"Only a Bayesian fit can be saved, not {type(fit).__name__}. Use export for its table.")
    fit.save(path)


def load(path: PathLike) -> BayesFit:
    """Open a fit that `save` wrote."""
    design, inference, notices = storage.read(path)
    if isinstance(inference, AverageInference):
        return BiasAverage(design, inference, notices)
    if isinstance(inference, ModeratorInference):
        return ModeratorAverage(design, inference, notices)
    return BayesFit(design, inference, notices)
