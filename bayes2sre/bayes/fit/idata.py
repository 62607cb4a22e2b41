"""Draws with their labels, in ArviZ's layout."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes2sre._version import __version__
from bayes2sre.bayes.engines.inference import Inference, Need
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.model import pointwise
from bayes2sre.bayes.model.parts.part import Derived, Draws
from bayes2sre.bayes.model.problem import Problem, coordinates
from bayes2sre.bayes.pymc.compat import as_predictions
from bayes2sre.data.formulas.design import INTERCEPT, Design

if TYPE_CHECKING:
    import xarray as xr

_SAMPLE = ("chain", "draw")


class Labeller:
    """Makes xarray data sets from a problem's draws, labelled by study, row and term."""

    def __init__(self, problem: Problem, design: Design) -> None:
        self.problem, self.coords = problem, coordinates(problem, design)

    def dataset(
        self, variables: Mapping[str, tuple[Any, str | None]], leading: tuple[str, ...] = _SAMPLE
    ) -> xr.Dataset:
        """Make a data set from arrays, each with the name of its last dimension or None."""
        import xarray as xr

        arrays = {name: ((*leading, dim) if dim else leading, np.array(x)) for name, (x, dim) in variables.items()}
        dataset = xr.Dataset(arrays, attrs={"inference_library": "bayes2sre", "inference_library_version": __version__})
        return dataset.assign_coords(
            {dim: self.coords.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
        )

    def parameters(self, draws: Draws) -> xr.Dataset:
        """The PyMC model's variables and what is derived from them, the coefficients first."""
        values = self.problem.scatter(draws)
        variables: Derived = {v.name: (values[v.name], v.dim) for v in self.problem.variables}
        for part in reversed(self.problem.description.parts):
            variables |= part.derived(values, np)
        return self.dataset({name: variables[name] for name in (INTERCEPT, "beta") if name in variables} | variables)

    def data(self) -> dict[str, xr.Dataset]:
        """The groups of observed and constant data."""
        sample = self.problem.sample
        constant: Derived = {
            "se": (sample.se, "row"),
            "group_of_row": (self.coords["group"][sample.groups.codes], "row"),
        }
        return {
            "observed_data": self.dataset({"y": (sample.y, "row")}, ()),
            "constant_data": self.dataset(constant, ()),
        }

    def posterior(self, inference: Inference, with_likelihood: bool = True) -> dict[str, xr.Dataset]:
        """All the groups of a fit's `idata`."""
        draws = inference.draws
        values, chosen = self.problem.scatter(draws), [v for v in self.problem.variables if not v.latent]
        statistics = inference.posterior.statistics or {"diverging": np.zeros(draws["coefficients"].shape[:2], bool)}
        groups = {
            "posterior": self.parameters(draws),
            "sample_stats": self.dataset({name: (x, None) for name, x in statistics.items()}),
        }
        if with_likelihood and Need.LIKELIHOOD not in inference.lacks:
            groups["log_likelihood"] = self.dataset({"y": (inference.log_likelihood, "group")})
        if Need.ONE_MODEL not in inference.lacks:
            groups["log_prior"] = self.dataset({v.name: (v.prior.log_density(values[v.name]), v.dim) for v in chosen})
        return groups | self.data()

    def predictive(self, draws: Draws, group: str, settings: Settings) -> Any:
        """Simulate data sets from draws, as ArviZ data. `group` is "prior" or "posterior"."""
        replicated = self.dataset({"y": (pointwise.replicate(self.problem, draws, settings.rng(group)), "row")})
        return as_predictions({group: self.parameters(draws), f"{group}_predictive": replicated, **self.data()})

    def prior_predictive(self, settings: Settings) -> Any:
        return self.predictive(self.problem.draw_prior(settings.rng("priors"), (1, settings.draws)), "prior", settings)
