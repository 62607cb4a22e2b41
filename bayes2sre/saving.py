"""Saving and opening Bayesian fits of any kind."""

from __future__ import annotations

from bayes2sre.bayes.fit.restoring import SavedFit, read
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bias.average.inference import AverageInference
from bayes2sre.bias.average.result import BiasAverage
from bayes2sre.bias.correction.result import restored_correction
from bayes2sre.errors import DataError
from bayes2sre.files import PathLike
from bayes2sre.moderators.inference import ModeratorInference
from bayes2sre.moderators.result import ModeratorAverage
from bayes2sre.text.docstrings import documented


@documented
def save(fit: BayesFit, path: PathLike) -> None:
    """Write a Bayesian fit and its data as NetCDF, which every later release can open.

    An existing file is replaced only once the new one is whole. Use this, and not `pickle`, to keep a fit: a pickle is
    for passing a result between processes, and may not open in another release.

    Parameters
    ----------
    fit : BayesFit
        The fit to keep.
    path : path
        The file to write, such as `"fit.nc"`.
    """
    if not isinstance(fit, BayesFit):
        raise DataError(f"Only a Bayesian fit can be saved, not {type(fit).__name__}. Use export for its table.")
    fit.save(path)


@documented
def load(path: PathLike) -> BayesFit:
    """Open a fit that `save` wrote, in this release or an earlier one. Nothing in the file is executed.

    Parameters
    ----------
    path : path
        The NetCDF file.

    Returns
    -------
    BayesFit
        The fit, of the same kind as was saved.
    """
    return read(path, _rebuild)


def _rebuild(saved: SavedFit) -> BayesFit:
    if "correction" in saved.description:
        return restored_correction(saved)
    if "members" in saved.description:
        return BiasAverage(*AverageInference.restored(saved), saved.notices())
    if "subsets" in saved.description:
        return ModeratorAverage(*ModeratorInference.restored(saved), saved.notices())
    design = saved.design()
    return BayesFit(design, saved.inference(design), saved.notices())
