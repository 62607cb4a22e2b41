"""Opening a saved fit, in any format that a release has written. Nothing in the file is ever executed."""

from __future__ import annotations

import json
import mmap
import struct
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from bayes2sre._version import __version__
from bayes2sre.bayes.engines.choice import ENGINES
from bayes2sre.bayes.engines.inference import Inference
from bayes2sre.bayes.engines.posterior import Engine, GridPosterior, Posterior, SampledPosterior
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.fit.storage import CHECKSUMS, FORMAT_VERSION, checksums
from bayes2sre.bayes.model.description import Description
from bayes2sre.bayes.model.priors import Prior
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.formulas.levels import with_levels
from bayes2sre.data.formulas.saved import restore_design
from bayes2sre.data.formulas.slopes import Slopes
from bayes2sre.data.metadata import DEFAULT_RHO
from bayes2sre.data.saving import restored_data
from bayes2sre.errors import Bayes2SREWarning, DataError, InferenceWarning, MisfitWarning, WarningKind
from bayes2sre.files import PathLike
from bayes2sre.results.samples import sample_of
from bayes2sre.text.phrases import joined

if TYPE_CHECKING:
    import xarray as xr

_Result = TypeVar("_Result")
_MAX_BYTES = 1_500_000_000
_WARNING_CLASSES = {subclass.__name__: subclass for subclass in Bayes2SREWarning.__subclasses__()}
_KINDS_IN_OLDER_FILES = {
    "The correction flips the sign of the pooled mean": WarningKind.SIGN_FLIP,
    "The pooled mean lies outside the range of all the estimates": WarningKind.MEAN_OUTSIDE_RANGE,
    "the exact engine runs no sampler": WarningKind.UNUSED_SAMPLER_OPTION,
}
"""Files from before warnings had kinds hold these phrases. They are those files' words, and must not follow today's."""


@dataclass
class SavedFit:
    """The content of a file, from which each kind of fit rebuilds itself."""

    description: dict[str, Any]
    groups: dict[str, xr.Dataset]
    version: str
    """The version of the package that wrote it."""

    def design(self, added_columns: int = 0) -> Design:
        """The design of the user's formula. The fit appended `added_columns` of its own, which are left out."""
        description, arrays = self.description, self.arrays("saved_")
        data = restored_data(description["data"], description["table"], arrays)
        restore = partial(restore_design, exact_errors_only=not description.get("inexact_errors"))
        count = len(description["terms"]) - added_columns
        design = restore(data, description["formula"], description["terms"][:count], arrays["x"][:, :count])
        if "scale" in description:
            scale = restore(design.data, description["scale"], description["scale_terms"], arrays["scale_columns"])
            design = replace(design, data=scale.data, scale=scale)
        if "varying" in description:
            formula, names = description["varying"], description["varying_terms"]
            columns = restore(design.data, formula, names, arrays["varying_columns"])
            design = replace(design, data=columns.data, slopes=Slopes(columns))
        return with_levels(design, list(description.get("levels", ())))

    def problem(self, design: Design) -> Problem:
        """The model on its data, for a design that has all of its columns."""
        sample, arrays = sample_of(design, DEFAULT_RHO), self.arrays("saved_")
        sample = replace(sample, x=sample.x - arrays["centre"][:, None], rho=arrays["rho"])
        return Problem(sample, Description.restored(self.description | arrays))

    def inference(self, design: Design, engine: Engine | None = None) -> Inference:
        """The posterior, on a design that has all of its columns. `engine` is for one that is not among `ENGINES`."""
        description, problem = self.description, self.problem(design)
        engine = engine or ENGINES[description["engine"]]
        draws = problem.gather(self.group("posterior"))
        posterior: Posterior
        if engine.is_exact:
            nodes, curves = self.arrays("saved_node_"), self.arrays("saved_curve_")
            posterior = GridPosterior(engine, nodes, curves, description["facts"], partial(dict, draws))
        else:
            # Older files sampled the latent variables also without selection, and then recorded no quadrature error.
            facts = description["facts"]
            chained = engine.is_hamiltonian and (problem.steps is not None or "quadrature_error" not in facts)
            posterior = SampledPosterior(engine, draws, self.group("sample_stats"), facts, chained)
        inference = Inference(problem, Settings(**description["settings"]), posterior)
        inference.log_likelihood = self.log_likelihood
        return inference

    @property
    def log_likelihood(self) -> np.ndarray:
        return self.groups["log_likelihood"]["y"].to_numpy()

    def notices(self) -> list[Warning]:
        """The fit's warnings, each with its class and its kind."""
        saved = self.description["warnings"]
        kinds = self.description.get("warning_kinds") or [_kind_in_older_file(text) for _, text in saved]
        # A kind that a later release has added is read as none.
        known = {kind.value: kind for kind in WarningKind}
        notices: list[Warning] = [
            _WARNING_CLASSES[name](text, kind=known.get(kind)) for (name, text), kind in zip(saved, kinds, strict=True)
        ]
        return notices + [MisfitWarning(text) for text in self.description.get("misfits", ())] + self._known_faults()

    def _known_faults(self) -> list[Warning]:
        """Warn of a result that the version which saved it computed wrongly."""
        priors = {name: Prior.restored(entry) for name, entry in self.description.get("level_priors", {}).items()}
        if self.version != "0.1.0" or not (names := [name for name in priors if "mu" in priors[name].parameters]):
            return []
        text = f"Version 0.1.0, which saved this fit, could misread the prior of {joined(names)}. Fit the model again."
        return [InferenceWarning(text)]

    def group(self, name: str) -> dict[str, np.ndarray]:
        """The arrays of one of the file's groups."""
        return {str(key): array.to_numpy() for key, array in self.groups[name].items()}

    def arrays(self, prefix: str) -> dict[str, np.ndarray]:
        """The constant arrays whose names have this prefix, which is taken off."""
        arrays = self.group("constant_data").items()
        return {name.removeprefix(prefix): values for name, values in arrays if name.startswith(prefix)}


def _kind_in_older_file(text: str) -> WarningKind | None:
    return next((kind for phrase, kind in _KINDS_IN_OLDER_FILES.items() if phrase in text), None)


def _check_heaps(path: Path) -> None:
    """Refuse a file with zeros in a global heap, where HDF5 keeps text. Its library would read one for ever."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        end = 0
        while (start := content.find(b"GCOL\x01\0\0\0", end)) >= 0:
            position, end = start + 16, start + max(16, *struct.unpack_from("<8xQ", content, start))
            while position + 16 <= end:
                index, size = struct.unpack_from("<H6xQ", content, position)
                if not (index or size):
                    raise ValueError("a part of it is blank")
                # Index 0 is the free space, whose size includes its header. Other entries are padded to 8 bytes.
                position += 16 + size + -size % 8 if index else size


def read(path: PathLike, rebuild: Callable[[SavedFit], _Result]) -> _Result:
    """Open a file and rebuild the fit in it, with a clear error for a file that is foreign, too new or damaged."""
    import h5py
    import xarray as xr

    if not (source := Path(path).expanduser()).is_file():
        raise DataError(f"Cannot open '{path}': there is no such file.")
    try:
        _check_heaps(source)
        with h5py.File(source) as file:  # If h5netcdf met a damaged root first, it would print a traceback.
            expected = json.loads(file.attrs[CHECKSUMS]) if CHECKSUMS in list(file.attrs) else {}
        with xr.open_datatree(source, engine="h5netcdf", create_default_indexes=False) as tree:
            found = tree.attrs.get("bayes2sre_format")
            if found is None:
                raise DataError(f"'{path}' is NetCDF, but not a fit saved by bayes2sre.")
            if found not in range(1, FORMAT_VERSION + 1):
                raise DataError(
                    f"'{path}' has format version {found}, which needs a newer bayes2sre than {__version__}."
                )
            if tree.nbytes > _MAX_BYTES:
                raise DataError(f"'{path}' unpacks to more than the limit of {_MAX_BYTES:,} bytes.")
            if expected and not expected.items() <= checksums(source, tree).items():
                raise ValueError("its checksums show that it has changed since it was saved")
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
            description = json.loads(tree.attrs["bayes2sre_model"])
            version = tree.attrs.get("bayes2sre_version", "")
        return rebuild(SavedFit(description, groups, version))
    except DataError:
        raise
    except Exception as error:  # A damaged file can fail anywhere in HDF5, JSON or the shapes of its arrays.
        raise DataError(f"'{path}' cannot be read as a saved fit: it may be truncated or damaged ({error}).") from error
