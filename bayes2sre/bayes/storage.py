"""Saved fits: NetCDF in ArviZ's layout, with the model described in JSON. Nothing in one is ever executed."""

from __future__ import annotations

import json
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes2sre import errors
from bayes2sre._files import PathLike, atomic_path
from bayes2sre._version import __version__
from bayes2sre.bayes.average.design import with_funnel
from bayes2sre.bayes.average.inference import AverageInference
from bayes2sre.bayes.description.whole import Description
from bayes2sre.bayes.idata import Labeller
from bayes2sre.bayes.inference import Inference
from bayes2sre.bayes.moderators.inference import ModeratorInference
from bayes2sre.bayes.posterior import GridPosterior, Posterior, SampledPosterior, Settings
from bayes2sre.bayes.problem import Problem
from bayes2sre.bayes.pymc.compat import as_tree
from bayes2sre.core.steps import has_headline
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.formulas.levels import with_levels
from bayes2sre.data.formulas.saved import restore_design
from bayes2sre.data.metadata import MetaData
from bayes2sre.data.reading.cells import as_labels
from bayes2sre.data.reading.dates import DateStyle
from bayes2sre.errors import DataError
from bayes2sre.results import jsonable, sample_of

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 3
"""The newest format. A fit is written in the oldest one that can hold it, so that earlier releases can open it."""
_FIRST_ROLES = {"estimate", "se", "variance", "t", "lower", "upper", "group"}
_MOST_BYTES = 1_500_000_000
_WARNINGS = {kind.__name__: kind for kind in errors.Bayes2SREWarning.__subclasses__()}


def write(path: PathLike, design: Design, inference: Inference, notices: list[Warning]) -> None:
    data, posterior = design.data, inference.posterior
    with atomic_path(path) as unfinished:
        arrays, table = _table_arrays(data._table)
        arrays |= {"estimates": data.estimates, "standard_errors": data.standard_errors, "x": design.matrix}
        arrays |= {"rho": inference.problem.sample.rho, "centre": inference.description.mean.centre}
        arrays |= {} if design.scale is None else {"scale_columns": design.scale.matrix}
        if isinstance(posterior, GridPosterior):
            arrays |= {f"node_{name}": values for name, values in posterior.nodes.items()}
            arrays |= {f"curve_{name}": values for name, values in posterior.curves.items()}
        stored = {
            f"saved_{name}": ([f"saved_{name}_{axis}" for axis in range(values.ndim)], values)
            for name, values in arrays.items()
        }
        groups = Labeller(inference.problem, design).posterior(inference)
        tree = as_tree(groups | {"constant_data": groups["constant_data"].assign(stored)})
        description = json.dumps(jsonable(_describe(design, inference, notices)) | {"table": table}, allow_nan=False)
        version = _oldest_format(design, inference)
        tree.attrs.update(bayes2sre_format=version, bayes2sre_version=__version__, bayes2sre_model=description)
        tree.to_netcdf(unfinished, engine="h5netcdf")


def _oldest_format(design: Design, inference: Inference) -> int:
    data, nested = design.data, any(len(level.columns) > 1 for level in design.levels)
    if nested or _has_inexact_errors(design) or (data.transform and not data.ratio):
        return 3
    model = design.scale, design.levels, inference.description.has_heavy_tails, has_headline(inference.problem.steps)
    reading = data.preparation, set(data.columns) - _FIRST_ROLES
    return 2 if any([*model, *reading, inference.saved(), inference.engine == "importance"]) else 1


def _has_inexact_errors(design: Design) -> bool:
    """Whether a formula takes a rounded or winsorised column for the error. Formats 1 and 2 took it for a moderator."""
    return any(getattr(each.terms, "has_inexact_errors", False) for each in (design, design.scale) if each)


def _describe(design: Design, inference: Inference, notices: list[Warning]) -> dict[str, Any]:
    data, settings = design.data, asdict(inference.settings)
    misfits = [str(notice) for notice in notices if isinstance(notice, errors.MisfitWarning)]
    return {
        "formula": design.formula,
        **({} if design.scale is None else {"scale": design.scale.formula, "scale_terms": design.scale.names}),
        "inexact_errors": _has_inexact_errors(design),
        "engine": inference.engine,
        "settings": {key: value for key, value in settings.items() if key not in ("cores", "progressbar")},
        **inference.description.saved(),
        **inference.saved(),
        "facts": inference.posterior.facts,
        "warnings": [[type(notice).__name__, str(notice)] for notice in notices if str(notice) not in misfits],
        "misfits": misfits,  # apart, since earlier releases know no such warning
        "data": {
            "source": data.source,
            "columns": data.columns,
            "notices": data.notices,
            "doubts": data._doubts,
            "filters": data._filters,
            "ci_level": data._ci_level,
            "ratio": data.ratio,
            "transform": data.transform,
            "preparation": data.preparation,
            "dates": asdict(data._dates),
            "dropped_rows": [row if isinstance(row, int) else str(row) for row in data.dropped_rows],
        },
    }


def _table_arrays(table: pd.DataFrame) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
    """The row labels and then each column. Text is stored as codes, with its levels in the description."""
    arrays, columns = {}, []
    for position, (name, column) in enumerate([("row", table.index.to_series()), *table.items()]):
        entry: dict[str, Any] = {"name": name}
        if column.dtype.kind in "iuf":
            arrays[f"column_{position}"] = column.to_numpy()
        else:
            entry["categorical"] = isinstance(column.dtype, pd.CategoricalDtype)
            levels = pd.Categorical(column if entry["categorical"] else as_labels(column))
            arrays[f"column_{position}"] = levels.codes.astype(np.int32)
            entry["levels"] = [str(level) for level in levels.categories]
        columns.append(entry)
    return arrays, columns


def read(path: PathLike) -> tuple[Design, Inference, list[Warning]]:
    import xarray as xr

    if not Path(path).expanduser().is_file():
        raise DataError(f"Cannot open '{path}': there is no such file.")
    try:
        with xr.open_datatree(Path(path).expanduser(), engine="h5netcdf", create_default_indexes=False) as tree:
            found = tree.attrs.get("bayes2sre_format")
            if found is None:
                raise DataError(f"'{path}' is NetCDF, but not a fit saved by bayes2sre.")
            if found not in range(1, FORMAT_VERSION + 1):
                raise DataError(
                    f"'{path}' has format version {found}, which needs a newer bayes2sre than {__version__}."
                )
            if tree.nbytes > _MOST_BYTES:
                raise DataError(f"'{path}' unpacks to more than the limit of {_MOST_BYTES:,} bytes.")
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
            description = json.loads(tree.attrs["bayes2sre_model"])
        return _rebuild(description, groups)
    except DataError:
        raise
    except Exception as error:  # A damaged file can fail anywhere in HDF5, JSON or the shapes of its arrays.
        raise DataError(f"'{path}' cannot be read as a saved fit: it may be truncated or damaged ({error}).") from error


def _rebuild(description: dict[str, Any], groups: dict[str, xr.Dataset]) -> tuple[Design, Inference, list[Warning]]:
    def stored(prefix: str) -> dict[str, np.ndarray]:
        arrays = ((str(name), array.to_numpy()) for name, array in groups["constant_data"].items())
        return {name.removeprefix(prefix): values for name, values in arrays if name.startswith(prefix)}

    arrays = stored("saved_")
    own = slice(-2 if "members" in description else None)  # An average's last columns are not the formula's.
    data = _rebuild_data(description, arrays)
    restore = partial(restore_design, exact_errors_only=not description.get("inexact_errors"))
    design = restore(data, description["formula"], description["terms"][own], arrays["x"][:, own])
    if "scale" in description:
        scale = restore(design.data, description["scale"], description["scale_terms"], arrays["scale_columns"])
        design = replace(design, data=scale.data, scale=scale)
    design = with_levels(design, list(description.get("levels", ())))
    if "members" in description:
        design = with_funnel(design, description["selection"]["direction"])
    sample = sample_of(design)
    sample = replace(sample, x=sample.x - arrays["centre"][:, None], rho=arrays["rho"])
    problem = Problem(sample, Description.restored(description | arrays))
    draws = problem.gather({str(name): array.to_numpy() for name, array in groups["posterior"].items()})
    posterior: Posterior
    if description["engine"] == "exact":
        posterior = GridPosterior(
            stored("saved_node_"), stored("saved_curve_"), description["facts"], partial(dict, draws)
        )
    else:
        statistics = {str(name): array.to_numpy() for name, array in groups["sample_stats"].items()}
        posterior = SampledPosterior(draws, statistics, description["facts"])
    inference = Inference(problem, Settings(**description["settings"]), posterior)
    inference = AverageInference.restored(inference, description) if "members" in description else inference
    inference = ModeratorInference.restored(inference, description, design) if "subsets" in description else inference
    inference.log_likelihood = groups["log_likelihood"]["y"].to_numpy()
    notices: list[Warning] = [_WARNINGS[kind](text) for kind, text in description["warnings"]]
    return design, inference, notices + list(map(errors.MisfitWarning, description.get("misfits", ())))


def _rebuild_data(description: dict[str, Any], arrays: dict[str, np.ndarray]) -> MetaData:
    columns = []
    for position, entry in enumerate(description["table"]):
        values: Any = arrays[f"column_{position}"]
        if "levels" in entry:
            values = pd.Series(pd.Categorical.from_codes(values, entry["levels"]))
            values = values if entry["categorical"] else as_labels(values)
        columns.append(pd.Series(values, name=entry["name"]))
    table = pd.concat(columns[1:], axis=1).set_axis(pd.Index(columns[0]).rename(None))
    about = description["data"]
    group = about["columns"].get("group")
    dates = DateStyle(**about["dates"]) if "dates" in about else DateStyle.of(table)
    doubts = {name: doubt for name, doubt in about["doubts"].items() if "dates" in about or name not in dates.orders}
    return MetaData(
        arrays["estimates"], arrays["standard_errors"], None if group is None else pd.Index(table[group]), table,
        about["columns"], about["source"], tuple(about["notices"]), doubts, tuple(about["filters"]),
        about["ci_level"], tuple(about["dropped_rows"]), dates, about.get("ratio", False),
        tuple(about.get("preparation", ())), about.get("transform"),
    )  # fmt: skip
