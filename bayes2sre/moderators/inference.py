"""The average over subsets, as a posterior of the model that has every candidate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.bayes.engines.convergence import convergence_table
from bayes2sre.bayes.engines.inference import Inference, Need, Obstacle
from bayes2sre.bayes.engines.nuts.engine import NUTS
from bayes2sre.bayes.engines.posterior import Engine, SampledPosterior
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
_MAX_INCLUSION_ERROR = 0.02
_MAX_R_HAT = 1.05
_MIN_ESS = 100


def _describe_enumeration(facts: Mapping[str, float], settings: Settings) -> str:
    draws = settings.chains * settings.draws
    return f"Every subset was fitted; intervals are from {draws:,} draws, seed {settings.random_seed}"


ENUMERATION = Engine("enumeration", "by enumeration", _describe_enumeration)
GIBBS = Engine("gibbs", "by Gibbs sampling", NUTS.describe_run)


def without_sampling_error(problem: Problem) -> Problem:
    """Make the standard errors negligible, since with independent errors one sd covers the whole residual."""
    return replace(
        problem, sample=replace(problem.sample, se=np.full_like(problem.sample.se, 1e-9 * problem.sample.scale))
    )


def _enumeration_limits(description: Description, independent: bool) -> tuple[int, int]:
    """The numbers of candidates up to which enumeration is about as fast as sampling, and is feasible at all."""
    if independent:
        return 15, 20
    if description.estimates_rho:
        return 5, 12
    return 7, 12


@dataclass(eq=False)
class ModeratorInference(Inference):
    """The posterior over the subsets and their parameters, in which a coefficient that is left out is 0."""

    space: Space
    search: Search
    independent: bool
    """Whether the errors are independent, as in BMS, instead of having three components."""
    complete_sets: Sequence[Sequence[str]] = ()
    """The sets of dummy columns that add up to 1 in every row, which a scenario must respect."""

    @property
    def lacks(self) -> dict[Need, Obstacle]:
        advice = "The functions build_model and sample_prior take the formula of one subset."
        lacking = {Need.ONE_MODEL: Obstacle("an average has no single PyMC model, and no single prior", advice)}
        if self.independent:
            reason = f"{option('errors', 'independent')} does not separate true effects from sampling error"
            lacking[Need.COMPONENTS] = Obstacle(reason, f"Refit with {option('errors', 'three-component')}.")
        return lacking

    def describe_run(self) -> str:
        line = super().describe_run()
        if self.engine == GIBBS:
            line += f"; the Monte Carlo error of an inclusion probability is at most {self.search.error.max():.3f}"
        return line

    @classmethod
    def of_space(
        cls, problem: Problem, space: Space, independent: bool, settings: Settings, engine: str
    ) -> ModeratorInference:
        """Search the subsets with `engine`, which is "exact", "sample" or "auto".

        "auto" enumerates them if they are few, and samples if they are many or the enumeration does not converge.
        """
        obstacle = None if independent else problem.description.exact_obstacle
        max_automatic, max_possible = _enumeration_limits(problem.description, independent)
        if not obstacle and len(space) > max_possible:
            obstacle = f"more than {max_possible} candidates"
        if engine == "exact" and obstacle:
            raise DataError(f"The subsets cannot be enumerated with {obstacle}. Use {option('engine', 'sample')}.")
        arguments = problem.canonical(), space, independent, settings
        used, search = GIBBS, None
        if engine == "exact" or (engine == "auto" and not obstacle and len(space) <= max_automatic):
            try:
                used, search = ENUMERATION, enumerate_subsets(*arguments)
            except ConvergenceError:
                if engine == "exact":
                    raise
        search = search or sample_subsets(*arguments)
        return cls(problem, settings, SampledPosterior(used, search.draws), space, search, independent)

    @property
    def refits_exactly(self) -> bool:
        return False

    def refit(self, description: Description | None = None, without: int | None = None) -> ModeratorInference:
        """Search the same subsets again, under other priors or `without` one study."""
        if description is not None and self.independent:
            raise DataError(f"With {option('errors', 'independent')} the priors are fixed, and cannot be varied.")
        problem = replace(self.problem, description=description or self.description)
        problem = problem if without is None else problem.without(without)
        return self.of_space(problem, self.space, self.independent, replace(self.settings, progressbar=False), "auto")

    def importance_held_out_density(self, group: int) -> None:
        """Return None: a posterior over subsets has no single mode on which to centre importance sampling."""

    def contrast(self, row: np.ndarray, level: float) -> Summary:
        """Summarise a combination of the coefficients. After enumeration, its mean and sd are exact."""
        summary = super().contrast(row, level)
        if self.search.moments is None:
            return summary
        mean, covariance = self.search.moments
        weights = row @ self.description.mean.to_reported
        return float(weights @ mean), float(np.sqrt(weights @ covariance @ weights)), *summary[2:]

    def summaries(self, level: float) -> dict[str, Summary]:
        """Summarise each parameter. After sampling, the candidates' means and sds are the Rao-Blackwellised ones."""
        rows = super().summaries(level)
        slopes = self.search.slopes
        if slopes is None:
            return rows
        return rows | {name: (*slopes[:, at], *rows[name][2:]) for name, at in self.space.optional.items()}  # type: ignore[return-value]

    @cached_property
    def convergence(self) -> pd.DataFrame:
        """The convergence diagnostics of the parameters that are in every model.

        The candidates are judged instead by the Monte Carlo errors of their inclusion probabilities.
        """
        draws = self.parameter_draws(self.space.design.average)
        return convergence_table({name: values for name, values in draws.items() if name not in self.space.optional})

    def convergence_notices(self, table: pd.DataFrame | None = None) -> list[Warning]:
        """Warn if the chains disagree about an inclusion probability, or have not converged for a parameter."""
        if self.engine == ENUMERATION:
            return []
        advice = f"Raise {option_name('draws')} (now {self.settings.draws})."
        error = self.search.error
        table = self.convergence
        notes = []
        if (unsettled := error > _MAX_INCLUSION_ERROR).any():
            names = quoted(np.array(self.space.names)[unsettled], 5)
            notes.append(
                f"The chains disagree on whether to include {names}: the Monte Carlo error of an inclusion "
                f"probability is up to {error.max():.2f}."
            )
        if len(unmixed := table.index[~(table["r_hat"] < _MAX_R_HAT) | ~(table["ess_bulk"] > _MIN_ESS)]):
            worst = (
                f"R-hat up to {table['r_hat'].max():.3f}, and effective sample size down to "
                f"{table['ess_bulk'].min():.0f}"
            )
            notes.append(f"The chains have not converged for {quoted(unmixed, 5)} ({worst}).")
        return [ConvergenceWarning(f"{note} {advice}") for note in notes]

    def saved(self) -> dict[str, Any]:
        """What a saved fit needs beyond the draws, for `restored`."""
        search = {name: value for name, value in vars(self.search).items() if name != "draws" and value is not None}
        about = {"space": self.space.saved(), "independent": self.independent, "complete_sets": self.complete_sets}
        return {"subsets": about | {"search": search}}

    @classmethod
    def restored(cls, saved: SavedFit) -> tuple[Design, ModeratorInference]:
        """Rebuild the design and the posterior of a saved average."""
        about = saved.description["subsets"]
        design = saved.design()
        plain = saved.inference(design, ENUMERATION if saved.description["engine"] == ENUMERATION.name else GIBBS)
        arrays: dict[str, Any] = {name: np.array(x) for name, x in about["search"].items() if name != "moments"}
        moments: Any = tuple(map(np.array, about["search"].get("moments", ()))) or None
        search = Search(plain.posterior.draws, **arrays, moments=moments)
        space = Space(design, **about["space"])
        problem = without_sampling_error(plain.problem) if about["independent"] else plain.problem
        inference = cls(
            problem, plain.settings, plain.posterior, space, search, about["independent"], about["complete_sets"]
        )
        inference.log_likelihood = saved.log_likelihood
        return design, inference
