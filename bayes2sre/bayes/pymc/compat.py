"""The differences between PyMC 5 with ArviZ 0.23 (Python 3.11) and PyMC 6 with ArviZ 1."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def quiet_import(name: str) -> Any:
    """Import something that loads ArviZ, without the daily announcement that version 0.23 makes."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        return importlib.import_module(name)


def _is_new(package: str, major: int) -> bool:
    """Tell whether the installed package has at least this major version."""
    return int(version(package).split(".")[0]) >= major


def as_idata(groups: Mapping[str, xr.Dataset]) -> Any:
    """Collect named data sets in the container that the installed ArviZ takes."""
    import xarray as xr

    return xr.DataTree.from_dict(dict(groups)) if _is_new("arviz", 1) else quiet_import("arviz").InferenceData(**groups)


def as_predictions(groups: Mapping[str, xr.Dataset]) -> Any:
    """Like `as_idata`, for draws that are added to a fit's. Before ArviZ 1, `extend` keeps the fit's own posterior."""
    if "posterior" not in groups or not _is_new("arviz", 1):
        return as_idata(groups)
    return quiet_import("bayes2sre.bayes.pymc.predictions").Predictions.from_dict(dict(groups))


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """The data sets in either of ArviZ's containers, by name. Anything else has none."""
    if hasattr(idata, "children") and hasattr(idata, "to_dataset"):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return dict(idata.items()) if type(idata).__name__ == "InferenceData" else {}


def as_elpd(result: Any) -> Any:
    """Convert a leave-one-out (LOO) result of `arviz_stats` to one that the installed ArviZ takes too."""
    return result if _is_new("arviz", 1) else quiet_import("bayes2sre.bayes.pymc.old_elpd").ELPDData.of(result)


def as_ranking(table: pd.DataFrame) -> pd.DataFrame:
    """Add to a LOO table the columns that the installed `plot_compare` reads."""
    if _is_new("arviz", 1):
        return table
    return table.assign(rank=range(len(table)), elpd_loo=table["elpd"], p_loo=table["p"], scale="log")


def define_gradient(op_type: Any) -> Any:
    """Class decorator that gives an operation's `pullback`, which PyTensor 3 looks for, PyTensor 2's name `L_op`."""
    if not _is_new("pytensor", 3):
        op_type.L_op = op_type.pullback
    return op_type


@contextmanager
def graph_settings() -> Iterator[None]:
    """Build graphs in double precision, and without PyTensor's C backend, which is slow to start and may be broken."""
    import pytensor

    with pytensor.config.change_flags(cxx="", floatX="float64"):
        yield


def arviz_plot(kind: str, idata: Any, var_names: list[str]) -> Any:
    """ArviZ's trace, rank, predictive or LOO-PIT plot, as a matplotlib figure."""
    import numpy as np

    arviz = quiet_import("arviz")
    function = arviz.plot_trace if kind == "trace" else arviz.plot_rank
    if _is_new("arviz", 1):
        if kind == "predictive":
            collection = arviz.plot_ppc_dist(idata, kind="ecdf", backend="matplotlib")
        elif kind == "loo_pit":
            collection = arviz.plot_loo_pit(idata, backend="matplotlib")
        else:
            collection = function(idata, var_names=var_names, col_wrap=2, backend="matplotlib")
        figure = collection.viz["figure"].item()
    elif kind == "predictive":
        shown = min(50, idata.posterior_predictive.sizes["draw"])
        figure = arviz.plot_ppc(idata, kind="cumulative", num_pp_samples=shown, mean=False, random_seed=0).figure
    elif kind == "loo_pit":
        figure = arviz.plot_loo_pit(idata, y="y", ecdf=True).figure
    else:
        figure = np.ravel(function(idata, var_names=var_names))[0].figure
    figure.set_layout_engine("constrained")
    return figure
