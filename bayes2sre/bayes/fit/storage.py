"""Writing a fit as NetCDF in ArviZ's layout, with the model described in JSON. `restoring.py` reads it again."""

from __future__ import annotations

import json
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from bayes2sre._version import __version__
from bayes2sre.bayes.engines.inference import Inference
from bayes2sre.bayes.engines.posterior import GridPosterior
from bayes2sre.bayes.fit.idata import Labeller
from bayes2sre.bayes.model.parts.hacking import SelectionOrHacking
from bayes2sre.core.steps import has_headline, is_p_hacking
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.saving import saved_facts, saved_table
from bayes2sre.errors import DataWarning, MisfitWarning, kind_of
from bayes2sre.files import PathLike, atomic_path, warn_of_suffix
from bayes2sre.results.printable import jsonable
from bayes2sre.text.phrases import quoted

FORMAT_VERSION = 4
"""The newest format. A fit is written in the oldest one that can hold it, so that earlier releases can open it."""
CHECKSUMS = "bayes2sre_checksums"
"""An optional attribute in any format. Files from earlier releases lack it."""
_ROLES_IN_FORMAT_1 = {"estimate", "se", "variance", "t", "lower", "upper", "group"}


@dataclass(frozen=True)
class Extras:
    """What a result saves beyond its posterior: entries of the JSON description, and arrays."""

    entries: dict[str, Any]
    arrays: dict[str, np.ndarray]


def write(
    path: PathLike, design: Design, inference: Inference, notices: list[Warning], extras: Extras | None = None
) -> None:
    """Save a fit with its data. An existing file is replaced only once the new one is whole."""
    import h5py
    import xarray as xr

    posterior = inference.posterior
    warn_of_suffix(path, "NetCDF", (".nc", ".nc4", ".netcdf", ".cdf", ".h5", ".hdf5"))
    with atomic_path(path) as unfinished:
        arrays, table = saved_table(design.data)
        arrays |= {"x": design.matrix, "rho": inference.problem.sample.rho, "centre": inference.description.mean.centre}
        described = _describe(design, inference, notices)
        if extras:
            arrays, described = arrays | extras.arrays, described | extras.entries
        if design.scale is not None:
            arrays["scale_columns"] = design.scale.matrix
        if design.slopes:
            arrays["varying_columns"] = design.slopes.columns.matrix
        if isinstance(posterior, GridPosterior):
            arrays |= {f"node_{name}": values for name, values in posterior.nodes.items()}
            arrays |= {f"curve_{name}": values for name, values in posterior.curves.items()}
        stored = {
            f"saved_{name}": ([f"saved_{name}_{axis}" for axis in range(values.ndim)], values)
            for name, values in arrays.items()
        }
        groups = Labeller(inference.problem, design).posterior(inference)
        tree = xr.DataTree.from_dict(groups | {"constant_data": groups["constant_data"].assign(stored)})
        description = json.dumps(jsonable(described) | {"table": table}, allow_nan=False)
        version = max(3 if extras else 1, _oldest_format(design, inference))
        tree.attrs.update(bayes2sre_format=version, bayes2sre_version=__version__, bayes2sre_model=description)
        tree.to_netcdf(unfinished, engine="h5netcdf")
        found = checksums(unfinished, tree)
        with h5py.File(unfinished, "r+") as file:
            file.attrs[CHECKSUMS] = json.dumps(found)


def unsaved_notices(present: Mapping[str, Any], own: Mapping[str, Any]) -> list[Warning]:
    """A warning that names the groups and variables which a user has added to a fit's `own`."""
    added = [name for name in present if name not in own]
    added += [f"{name}.{key}" for name in own for key in present.get(name, ()) if key not in own[name]]
    text = (
        f"The file holds the fit, but not what was added to its idata: {quoted(added)}. To keep that too, write it to "
        "another file with fit.idata.to_netcdf."
    )
    return [DataWarning(text)] if added else []


def checksums(path: PathLike, tree: Any) -> dict[str, int]:
    """The CRC-32 of the description and of each of a tree's arrays, as its file stores them.

    Each has its own, so that a file to which ArviZ has added results still opens. The warnings may be reworded
    too, since no number depends on them.
    """
    import h5py

    model = json.loads(tree.attrs["bayes2sre_model"]) | {"warnings": None, "warning_kinds": None}
    found = {"description": zlib.crc32(json.dumps(model, sort_keys=True).encode())}
    with h5py.File(path) as file:
        for name in (f"{node.path}/{variable}" for node in tree.children.values() for variable in node.variables):
            values = np.asarray(file[name][()])
            found[name] = zlib.crc32(b"\0".join(values.flat) if values.dtype.kind == "O" else values.tobytes())
    return found


def _oldest_format(design: Design, inference: Inference) -> int:
    data, nested = design.data, any(len(level.columns) > 1 for level in design.levels)
    if data.link or design.slopes or data._internals.correlations is not None:
        return 4
    if nested or _has_inexact_errors(design) or (data.transform and not data.ratio):
        return 3
    selection = inference.description.selection
    if is_p_hacking(selection.steps) or isinstance(selection, SelectionOrHacking):
        return 3
    if inference.saved().get("uses_sample_sizes"):
        return 3
    model = design.scale, design.levels, inference.description.has_heavy_tails, has_headline(inference.problem.steps)
    reading = data.preparation, set(data.columns) - _ROLES_IN_FORMAT_1
    return 2 if any([*model, *reading, inference.saved(), inference.engine.is_resampled]) else 1


def _has_inexact_errors(design: Design) -> bool:
    """Whether a formula takes a rounded or winsorised column for the error. Formats 1 and 2 took it for a moderator."""
    return any(getattr(each.terms, "has_inexact_errors", False) for each in (design, design.scale) if each)


def _describe(design: Design, inference: Inference, notices: list[Warning]) -> dict[str, Any]:
    """The JSON description of a fit."""
    # These are listed apart, since the first release knows no such class of warning.
    misfits = [str(notice) for notice in notices if isinstance(notice, MisfitWarning)]
    others = [notice for notice in notices if not isinstance(notice, MisfitWarning)]
    settings = asdict(inference.settings)
    return {
        "formula": design.formula,
        **({} if design.scale is None else {"scale": design.scale.formula, "scale_terms": design.scale.names}),
        **({"varying": design.slopes.columns.formula} if design.slopes else {}),
        "inexact_errors": _has_inexact_errors(design),
        "engine": inference.engine.name,
        "settings": {key: value for key, value in settings.items() if key not in ("cores", "progressbar")},
        **inference.description.saved(),
        **inference.saved(),
        "facts": inference.posterior.facts,
        "warnings": [[type(notice).__name__, str(notice)] for notice in others],
        "warning_kinds": [kind_of(notice) for notice in others],
        "misfits": misfits,
        "data": saved_facts(design.data),
    }
