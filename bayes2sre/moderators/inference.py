"""The average over subsets, as a posterior of the model that has every candidate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayes2sre.bayes.engines.convergence import convergence_table
from bayes2sre.bayes.engines.engine import Engine
from bayes2sre.bayes.engines.inference import Inference
from bayes2sre.bayes.engines.posterior import SampledPosterior
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.engines.summaries import Summary
from bayes2sre.bayes.fit.restoring import SavedFit
from bayes2sre.bayes.model.description import Description
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.data.formulas.design import Design
from bayes2sre.errors import ConvergenceError, ConvergenceWarning, DataError
from bayes2sre.moderators.search import enumerate_subsets, sample_subsets
from bayes2sre.moderators.space import Search, Space
from bayes2sre.text.advice import option, option_name
from bayes2sre.text.phrases import quoted

ENGINE_CHOICES = {"auto": "auto", "exact": "exact", "enumeration": "exact", "sample": "sample", "gibbs": "sample"}
"""The values of `engine`. The names that a fit reports are among them."""
_LARGEST_ERROR, _LARGEST_R_HAT, _LEAST_ESS = 0.02, 1.05, 100


def _describe_enumeration(facts: Mapping[str, float], settings: Settings) -> str:
    draws = settings.chains * settings.draws
    return f"Every subset was fitted; intervals are from {draws:,} draws, seed {settings.random_seed}"


def _describe_gibbs(facts: Mapping[str, float], settings: Settings) -> str:
    return f"{settings.chains} chains of {settings.draws:,} draws, seed {settings.random_seed}"


ENUMERATION = Engine("enumeration", "by enumeration", _describe_enumeration)
GIBBS = Engine("gibbs", "by Gibbs sampling", _describe_gibbs)


def without_sampling_error(problem: Problem) -> Problem:
    """With independent errors, one sd covers all that the moderators leave."""
    return replace(
        problem, sample=replace(problem.sample, se=np.full_like(problem.sample.se, 1e-9 * problem.sample.scale))
    )


@dataclass(eq=False)
class ModeratorInference(Inference):
    space: Space
    search: Search
    independent: bool
    complete_sets: Sequence[Sequence[str]] = ()

    has_one_prior: ClassVar = False

    @classmethod
    def of_space(
        cls, problem: Problem, space: Space, independent: bool, settings: Settings, engine: str
    ) -> ModeratorInference:
        obstacle = None if independent else problem.description.exact_obstacle
        # In candidates: as many as take about as long as sampling, and as many as can be had at all.
        usual, most = (15, 20) if independent else (5 if problem.description.estimates_rho else 7, 12)
        obstacle = obstacle or (f"more than {most} candidates" if len(space) > most else None)
        if engine == "exact" and obstacle:
            raise DataError(f"The subsets cannot be enumerated with {obstacle}. Use {option('engine', 'sample')}.")
        arguments = replace(problem, sample=problem.sample.canonical()[0]), space, independent, settings
        search = None
        if engine == "exact" or (engine == "auto" and not obstacle and len(space) <= usual):
            try:
                search = enumerate_subsets(*arguments)
            except ConvergenceError:
                if engine == "exact":
                    raise
        used, search = (ENUMERATION, search) if search else (GIBBS, sample_subsets(*arguments))
        return cls(problem, settings, SampledPosterior(used, search.draws), space, search, independent)

    @property
    def refits_exactly(self) -> bool:
        return False

    def refit(self, description: Description | None = None, without: int | None = None) -> ModeratorInference:
        if description is not None and self.independent:
            raise DataError(f"With {option('errors', 'independent')} the priors are fixed, and cannot be varied.")
        problem = replace(self.problem, description=description or self.description)
        problem = problem if without is None else problem.without(without)
        return self.of_space(problem, self.space, self.independent, replace(self.settings, progressbar=False), "auto")

    def weighed_held_out_density(self, group: int) -> None:
        """Its posterior has no mode to weigh around."""

    def contrast(self, row: np.ndarray, level: float) -> Summary:
        summary, own = super().contrast(row, level), row @ self.description.mean.to_reported
        if self.search.moments is None:
            return summary
        mean, covariance = self.search.moments
        return float(own @ mean), float(np.sqrt(own @ covariance @ own)), *summary[2:]

    def summaries(self, level: float) -> dict[str, Summary]:
        rows, slopes = super().summaries(level), self.search.slopes
        if slopes is None:
            return rows
        return rows | {name: (*slopes[:, at], *rows[name][2:]) for name, at in self.space.optional.items()}  # type: ignore[return-value]

    @cached_property
    def convergence(self) -> pd.DataFrame:
        """Of what is in every model. The candidates have the errors of their inclusion probabilities."""
        draws = self.parameter_draws(self.space.design.average)
        return convergence_table({name: values for name, values in draws.items() if name not in self.space.optional})

    def convergence_notices(self, table: pd.DataFrame | None = None) -> list[Warning]:
        if self.engine == ENUMERATION:
            return []
        longer, error = f"Raise {option_name('draws')} (now {self.settings.draws}).", self.search.error
        table, notes = self.convergence, []
        if (unsettled := error > _LARGEST_ERROR).any():
            names = quoted(np.array(self.space.names)[unsettled], 5)
            notes.append(f"The chains disagree on whether to include {names}: the error is up to {error.max():.2f}.")
        if len(unmixed := table.index[~(table["r_hat"] < _LARGEST_R_HAT) | ~(table["ess_bulk"] > _LEAST_ESS)]):
            worst = f"R-hat up to {table['r_hat'].max():.3f}, and ESS down to {table['ess_bulk'].min():.0f}"
            notes.append(f"The chains have not settled on {quoted(unmixed, 5)} ({worst}).")
        return [ConvergenceWarning(f"{note} {longer}") for note in notes]

    def saved(self) -> dict[str, Any]:
        search = {name: value for name, value in vars(self.search).items() if name != "draws" and value is not None}
        about = {"space": self.space.saved(), "independent": self.independent, "complete_sets": self.complete_sets}
        return {"subsets": about | {"search": search}}

    @classmethod
    def restored(cls, saved: SavedFit) -> tuple[Design, ModeratorInference]:
        """The design and the posterior of a saved average."""
        about, design = saved.description["subsets"], saved.design()
        plain = saved.inference(design, ENUMERATION if saved.description["engine"] == ENUMERATION.name else GIBBS)
        arrays: dict[str, Any] = {name: np.array(x) for name, x in about["search"].items() if name != "moments"}
        moments: Any = tuple(map(np.array, about["search"].get("moments", ()))) or None
        search, space = Search(plain.posterior.draws, **arrays, moments=moments), Space(design, **about["space"])
        problem = without_sampling_error(plain.problem) if about["independent"] else plain.problem
        inference = cls(
            problem, plain.settings, plain.posterior, space, search, about["independent"], about["complete_sets"]
        )
        inference.log_likelihood = saved.log_likelihood
        return design, inference
