"""A posterior on its design, with the tests, diagnostics and labelled draws that follow from the two."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd

from bayes2sre.bayes.engines.convergence import convergence_table
from bayes2sre.bayes.engines.inference import Inference, Need
from bayes2sre.bayes.engines.summaries import Mixture
from bayes2sre.bayes.fit.idata import Labeller
from bayes2sre.bayes.fit.misfit import Misfit, find_misfit
from bayes2sre.bayes.fit.studies import ObservedStudies
from bayes2sre.bayes.model.parts.part import take
from bayes2sre.core.covariance import Values
from bayes2sre.core.log_link import TrueValues
from bayes2sre.data.formulas.scale import columns_like
from bayes2sre.frequentist.imputation import imputation_effects
from bayes2sre.results.internals import FitInternals, Predicted
from bayes2sre.text.rounding import number

if TYPE_CHECKING:
    import xarray as xr

_Inference = TypeVar("_Inference", bound=Inference, covariant=True)


@dataclass(eq=False, kw_only=True)
class BayesInternals(FitInternals, Generic[_Inference]):
    """The state behind a `BayesFit`."""

    inference: _Inference
    factor_shifts: Values = 0.0
    """Under a link, how far any reweighting moves the log of the mean over the median, in each draw."""

    def __post_init__(self) -> None:
        self.description, self.engine = self.inference.description, self.inference.engine
        self.assumptions = self.description.assumptions(self.inference.problem.sample)
        if self.gives_centre:
            self.pooled_name = "centre"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "arviz_groups"}

    @property
    def gives_centre(self) -> bool:
        """Whether the pooled figure is the centre of t tails. Under a link it is a mean, whatever the tails."""
        return self.description.has_heavy_tails and not self.design.data.link

    @cached_property
    def misfit(self) -> Misfit:
        """The tests of whether the model suits the data. For an average, that is its model without bias."""
        self.inference.require(Need.LIKELIHOOD)
        return find_misfit(*self.inference.without_bias(self.design))

    @cached_property
    def observed_studies(self) -> ObservedStudies | None:
        """The studies to set the fit against; or None under a link or a correction, where it should differ."""
        is_corrected = self.inference.problem.steps is not None or Need.LIKELIHOOD in self.inference.lacks
        is_other = is_corrected or self.design.has_error_terms or self.design.data.link
        return None if is_other else ObservedStudies(self.inference, self.design)

    def true_values(self) -> TrueValues:
        """Under a link, what the model says of each row's true value, at the posterior means of its parameters."""
        problem, means = self.inference.problem, self.inference.posterior.means()
        if problem.study_latents:
            means |= self.inference.study_latent_means
        regression = problem.sample.fitted(means["coefficients"])
        return TrueValues(problem.covariance(means), problem.sample.y, regression, problem.fitted(means) - regression)

    def log_mean_draws(self, log_medians: np.ndarray) -> np.ndarray:
        """Under a link, draws of the log mean, one for each of the posterior's draws of a log median."""
        factor, variance = self.smearing
        return self.inference.settings.rng("mean").normal(log_medians + self.factor_shifts + factor, np.sqrt(variance))

    def draws_at(self, rows: np.ndarray, newdata: Any, size: int, rng: np.random.Generator) -> Predicted:
        draws = self.inference.posterior.resampled(size, rng)
        means = draws["coefficients"] @ (rows @ self.description.mean.to_reported).T
        columns = columns_like(self.design.scale, newdata) or repeat(self.inference.problem.sample.w, len(rows))
        effects = rng.standard_normal(means.shape)
        for position, each in enumerate(columns):
            # A fresh order for each row, or the rows would share their tail weights.
            order = rng.permutation(size)
            shares, variances = self.inference.heterogeneity(take(draws, order), rows[position], each)
            chosen = rng.choice(len(shares), size, p=shares / shares.sum())
            effects[order, position] *= np.sqrt(variances[chosen, np.arange(size)])
        shifts = np.asarray(self.factor_shifts)
        return Predicted(means, means + effects, shifts[draws["position"], None] if shifts.ndim else 0.0)

    @cached_property
    def imputation(self) -> pd.Series | None:
        return imputation_effects(self.design)

    def new_studies(self, rows: np.ndarray, newdata: Any) -> Iterator[Mixture]:
        """The distribution of a new study's true effect at each of these design rows, which came from `newdata`."""
        return map(self.inference.new_study, rows, columns_like(self.design.scale, newdata) or repeat(None))

    @property
    def labeller(self) -> Labeller:
        return Labeller(self.inference.problem, self.design)

    @cached_property
    def arviz_groups(self) -> dict[str, xr.Dataset]:
        return self.labeller.posterior(self.inference)

    @cached_property
    def convergence(self) -> pd.DataFrame:
        """R-hat and ESS for the summary's parameters, and for the sds of the largest studies."""
        largest, labels = np.argsort(-self.design.sizes, kind="stable")[:200], self.design.labels
        by_study = {
            f"{name}[{labels[index]}]": values[..., index]
            for name, (values, _) in self.description.within.derived(self.inference.draws, np).items()
            for index in largest
        }
        return pd.concat([self.inference.convergence, *([convergence_table(by_study)] if by_study else [])])

    @property
    def sampled_convergence(self) -> pd.DataFrame:
        """The same for only what a sampler drew.

        A study's latent variables need no check where they are drawn exactly. Older saved fits sampled them.
        """
        return self.convergence if self.inference.posterior.has_chained_latents else self.inference.convergence

    def worst_diagnostics(self) -> dict[str, float]:
        table = self.sampled_convergence
        minima = {f"min_{name}": table[name].min() for name in ("ess_bulk", "ess_tail")}
        return {"max_r_hat": table["r_hat"].max(), **minima, "divergences": self.inference.divergences}

    def computation(self) -> list[str]:
        """How the posterior was computed and how accurately, in words."""
        facts, lines = self.inference.posterior.facts, [self.inference.describe_run()]
        if self.engine.is_hamiltonian:
            worst = self.worst_diagnostics()
            lines[0] += (
                f"; R-hat at most {worst['max_r_hat']:.3f}, bulk ESS at least {worst['min_ess_bulk']:,.0f}, "
                f"{worst['divergences']} divergences"
            )
        if "widening" in facts:
            lines.append(
                "This composite likelihood ignores dependence within studies, so the posterior was widened to the "
                f"cluster-robust covariance, by a factor of up to {number(facts['widening'])}"
            )
        return lines
