"""Draws with their labels, in ArviZ's layout."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bayes2sre._version import __version__
from bayes2sre.bayes.problem import Draws, Problem
from bayes2sre.data.formulas.design import INTERCEPT, Design

if TYPE_CHECKING:
    import xarray as xr

_SAMPLE = ("chain", "draw")
_Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]


def coordinates(problem: Problem, design: Design) -> dict[str, np.ndarray]:
    """Rows are listed study by study, under their own labels."""
    coords: dict[str, Any] = {"row": design.data.rows[design.order], "group": design.labels}
    names = np.array(problem.names, dtype=object)
    if design.has_moderators:
        coords["term"] = names[int(design.has_intercept) :]
    for variable in problem.variables():
        if variable.dim and variable.positions is not None:
            coords[variable.dim] = names[variable.positions]
    if problem.selection is not None:
        coords["interval"] = np.arange(1, len(problem.selection.steps) + 2)
        if problem.weight_priors:
            coords["step"] = np.arange(2, len(problem.selection.steps) + 2)
    return {name: _plain(np.asarray(values)) for name, values in coords.items()}


def _plain(labels: np.ndarray) -> np.ndarray:
    return labels if labels.dtype.kind in "iuf" else np.array([str(label) for label in labels], dtype=object)


class Labeller:
    def __init__(self, problem: Problem, design: Design) -> None:
        self.problem, self.design, self.coords = problem, design, coordinates(problem, design)

    def dataset(self, variables: _Variables) -> xr.Dataset:
        import xarray as xr

        dataset = xr.Dataset(
            variables, attrs={"inference_library": "bayes2sre", "inference_library_version": __version__}
        )
        return dataset.assign_coords(
            {dim: self.coords.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
        )

    def by_draw(self, values: Draws, *dims: str) -> xr.Dataset:
        return self.dataset({name: ((*_SAMPLE, *dims), array) for name, array in values.items()})

    def parameters(self, draws: Draws) -> xr.Dataset:
        """The reported parameters and the PyMC model's free variables, so that either can be asked for."""
        problem = self.problem
        variables: _Variables = {}
        reported = draws["coefficients"] @ problem.to_reported.T
        if self.design.has_intercept:
            variables[INTERCEPT] = (_SAMPLE, reported[..., 0])
        if self.design.has_moderators:
            variables["beta"] = ((*_SAMPLE, "term"), reported[..., int(self.design.has_intercept) :])
        free = problem.scatter(draws)
        for variable in problem.variables():
            variables.setdefault(variable.name, (_dims(variable.dim), free[variable.name]))
        if problem.weight_priors:
            variables["omega"] = ((*_SAMPLE, "interval"), draws["omega"])
        if problem.free:
            variables["sigma_mu_group"] = ((*_SAMPLE, "group"), problem.spread(draws)[1])
        return self.dataset({name: (dims, np.array(values)) for name, (dims, values) in variables.items()})

    def log_prior(self, draws: Draws) -> xr.Dataset:
        free = self.problem.scatter(draws)
        # z is part of the model's structure, not a prior that the analyst chose.
        variables = [variable for variable in self.problem.variables() if variable.name != "z"]
        return self.dataset({v.name: (_dims(v.dim), v.prior.log_density(free[v.name])) for v in variables})

    def data(self) -> dict[str, xr.Dataset]:
        sample = self.problem.sample
        constant: _Variables = {
            "se": (("row",), sample.se.copy()),
            "group_of_row": (("row",), self.coords["group"][sample.groups.codes]),
        }
        return {
            "observed_data": self.dataset({"y": (("row",), sample.y.copy())}),
            "constant_data": self.dataset(constant),
        }


def _dims(dim: str | None) -> tuple[str, ...]:
    return _SAMPLE if dim is None else (*_SAMPLE, dim)
