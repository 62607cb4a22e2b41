"""The members' draws, mixed into one posterior."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayes2sre.bayes.engines.importance.engine import IMPORTANCE_SAMPLING
from bayes2sre.bayes.engines.importance.evidence import BRIDGE, FAILED, Evidence
from bayes2sre.bayes.engines.importance.sampler import resampled
from bayes2sre.bayes.engines.inference import Inference, Need, Obstacle
from bayes2sre.bayes.engines.posterior import SampledPosterior
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.engines.summaries import summarise_mixture
from bayes2sre.bayes.fit.restoring import SavedFit
from bayes2sre.bayes.model import pointwise
from bayes2sre.bayes.model.description import Description
from bayes2sre.bayes.model.parts.part import Draws
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.bias.average.design import funnel_names, with_funnel, without_funnel
from bayes2sre.bias.average.fitting import fit_members, probabilities_of
from bayes2sre.bias.average.members import Member
from bayes2sre.bias.average.table import FAMILIES, NO_BIAS
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.sample_sizes import predicted_errors
from bayes2sre.errors import ConvergenceError, ConvergenceWarning
from bayes2sre.results.questions import SUMMARY_COLUMNS
from bayes2sre.text.advice import option_name

_NOTABLE = 0.05
"""The posterior probability above which the members with a step at the sign are worth a warning."""
_NEARLY_ALL = 0.99
"""The share of the estimates with one sign, from which the other sign may be impossible."""
_INFLUENTIAL_VARIANCE = 0.2
"""A study is influential if the posterior variance of its log-likelihood is above this."""


@dataclass(eq=False)
class AverageInference(Inference):
    """The posterior of the encompassing model: the members' draws, mixed by their posterior probabilities."""

    members: Sequence[Member]
    table: pd.DataFrame
    """The results for each member, in their order. The posterior's statistic `member` is each draw's row in it.

    The column "doubt", whose name is saved with a fit, holds each member's `Evidence.warning`.
    """
    uses_sample_sizes: bool = False
    """Whether its funnel terms are of the standard errors that the sample sizes predict."""

    @property
    def lacks(self) -> dict[Need, Obstacle]:
        advice = "The functions build_model and sample_prior take any one member."
        return {Need.ONE_MODEL: Obstacle("an average has no single PyMC model, and no single prior", advice)}

    def without_bias(self, design: Design) -> tuple[Inference, Design]:
        return self.base, without_funnel(design)

    @classmethod
    def of_members(
        cls,
        whole: Problem,
        members: Sequence[Member],
        row: np.ndarray,
        settings: Settings,
    ) -> AverageInference:
        """Fit every member, and resample their pooled draws in proportion to the members' posterior probabilities.

        `whole` is the encompassing model, and `row` is the row of its design at which the pooled mean is read.
        """
        ordered = whole.canonical()
        problems = [member.problem(ordered) for member in members]
        evidences = fit_members(problems, members, settings)
        if all(evidence.method == FAILED for evidence in evidences):
            raise ConvergenceError(f"No model in the average could be fitted. {evidences[0].warning}")
        probabilities, log_evidence = probabilities_of(members, evidences)
        member_draws = [
            member.embedded(whole, problem.constrain(evidence.vectors)) if len(evidence.weights) else {}
            for member, problem, evidence in zip(members, problems, evidences, strict=True)
        ]
        at = row @ whole.description.mean.to_reported
        rows = [_row(*entry, at) for entry in zip(members, probabilities, evidences, member_draws, strict=True)]
        table = pd.DataFrame(rows, pd.Index([member.name for member in members], name="model"))
        weights = np.concatenate(
            [share * evidence.weights for share, evidence in zip(probabilities, evidences, strict=True)]
        )
        chosen = resampled(weights, settings)
        fitted = [part for part in member_draws if part]
        draws = {name: np.concatenate([part[name] for part in fitted])[chosen] for name in fitted[0]}
        member = np.repeat(np.arange(len(members)), [len(evidence.weights) for evidence in evidences])[chosen]
        ess = 1 / sum(
            share**2 / evidence.ess for share, evidence in zip(probabilities, evidences, strict=True) if share
        )
        statistics = {"member": member, "diverging": np.zeros(member.shape, bool)}
        posterior = SampledPosterior(
            IMPORTANCE_SAMPLING, draws, statistics, {"log_marginal_likelihood": log_evidence, "ess": ess}
        )
        return cls(whole, settings, posterior, members, table)

    @property
    def funnel_names(self) -> list[str]:
        """The funnel terms, which are the last columns of its design."""
        return funnel_names(list(self.description.mean.priors))

    def _without_funnel(self, coefficients: np.ndarray) -> np.ndarray:
        """A copy with 0 in the places of the funnel terms, along the last axis."""
        return np.where(np.isin(list(self.description.mean.priors), self.funnel_names), 0.0, coefficients)

    def refit(self, description: Description | None = None, without: int | None = None) -> AverageInference:
        """Fit the whole average again, with other priors or without one study."""
        problem = replace(self.problem, description=description or self.description)
        problem = problem if without is None else problem.without(without)
        row = self._without_funnel(self.problem.sample.x.mean(axis=1) + self.description.mean.centre)
        return self.of_members(problem, self.members, row, replace(self.settings, progressbar=False))

    def importance_held_out_density(self, group: int) -> None:
        """Return None, so that the caller refits: that is no slower here, and gives a marginal likelihood too."""

    def beyond_reweighting(self) -> np.ndarray:
        """Flag the influential studies, which need a refit.

        Leaving one out can favour a member that has hardly any draws, which Pareto's k cannot detect.
        """
        return self.log_likelihood.var(axis=(0, 1)) > _INFLUENTIAL_VARIANCE

    def saved(self) -> dict[str, Any]:
        return {
            "members": [member.saved() for member in self.members],
            "models": self.table.to_dict("list"),
            "uses_sample_sizes": self.uses_sample_sizes,
        }

    @classmethod
    def restored(cls, saved: SavedFit) -> tuple[Design, AverageInference]:
        """Rebuild the design and the posterior of a saved average."""
        about = saved.description
        members = list(map(Member.restored, about["members"]))
        terms = funnel_names(about["terms"])
        base, uses_sizes = saved.design(added_columns=len(terms)), about.get("uses_sample_sizes", False)
        predicted = predicted_errors(base.data) if uses_sizes else None
        design = with_funnel(base, terms, about["selection"]["direction"], predicted)
        plain = saved.inference(design)
        table = pd.DataFrame(about["models"])
        table = table.astype(dict.fromkeys(table.columns.drop(["method", "doubt"]), float))
        index = pd.Index([member.name for member in members], name="model")
        inference = cls(plain.problem, plain.settings, plain.posterior, members, table.set_axis(index), uses_sizes)
        inference.log_likelihood = saved.log_likelihood
        return design, inference

    @cached_property
    def base(self) -> Inference:
        """The model without bias, fitted on its own, since it may have no draws among the average's."""
        member, settings = self.members[0], replace(self.settings, progressbar=False)
        problem = member.problem(self.problem)
        (evidence,) = fit_members([problem.canonical()], [member], settings)
        if evidence.method == FAILED:
            raise ConvergenceError(f"The model without bias could not be fitted. {evidence.warning}")
        draws = problem.constrain(evidence.vectors[resampled(evidence.weights, settings)])
        return Inference(
            replace(problem, integrated=False),
            settings,
            SampledPosterior(IMPORTANCE_SAMPLING, draws, facts={"ess": evidence.ess}),
        )

    def replicate_without_bias(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Like `replicate`, but with the funnel terms at 0 and no selection: what would be reported without bias."""
        draws = dict(self.repeated_draws(count))
        draws["coefficients"] = self._without_funnel(draws["coefficients"])
        for variable in self.description.selection.variables(self.problem.sample.groups):
            draws[variable.name] = np.ones_like(draws[variable.name])
        return pointwise.replicate(self.problem, draws, self.settings.rng("plot")), self.problem.sample.se

    def convergence_notices(self, table: pd.DataFrame | None = None) -> list[Warning]:
        """Warn of members that failed or may be unreliable, and of too few effective draws."""
        notes = []
        for name, row in self.table[self.table["doubt"] != ""].iterrows():
            if row["method"] == FAILED:
                notes.append(f"The model {name!r} could not be fitted, and is not in the average. {row['doubt']}")
            else:
                notes.append(
                    f"The results for the model {name!r}, which has a posterior probability of "
                    f"{row['probability']:.0%}, may be unreliable. {row['doubt']}"
                )
        if (ess := self.posterior.facts["ess"]) < 200:
            notes.append(f"The average has only about {ess:.0f} effective draws. Raise {option_name('draws')}.")
        return list(map(ConvergenceWarning, notes))

    def probability(self, chosen: Iterable[bool]) -> float:
        """The total posterior probability of the chosen members."""
        return min(1.0, float(self.table["probability"][list(chosen)].sum()))

    def among(self, chosen: Iterable[bool], level: float = 0.95) -> tuple[float, ...]:
        """The probability of these members, and the mean, sd and interval given them, however improbable they are.

        An improbable member has no draws, so the interval takes each member's posterior to be normal.
        """
        table = self.table[list(chosen)].dropna(subset="log_evidence")
        if table.empty:
            return 0.0, *[np.nan] * len(SUMMARY_COLUMNS)
        shares = softmax(np.log(table["prior"].to_numpy()) + table["log_evidence"].to_numpy())
        mixture = shares, table["estimate"].to_numpy(), table["se"].to_numpy() ** 2
        return float(table["probability"].sum()), *summarise_mixture(*mixture, level)

    def by_family(self, level: float) -> pd.DataFrame:
        rows = {name: self.among([each.model.family == name for each in self.members], level) for name in FAMILIES}
        return pd.DataFrame.from_dict(rows, "index", columns=["probability", *SUMMARY_COLUMNS]).rename_axis("family")

    def rivals(self, level: float = 0.95) -> pd.DataFrame | None:
        """The means under the selection and the funnel models, if they differ by over their joint standard error."""
        rivals = self.by_family(level).drop(index=NO_BIAS, columns="probability")
        return rivals if np.ptp(rivals["estimate"].to_numpy()) > np.hypot(*rivals["se"]) else None

    def supposes_hidden_sign(self) -> bool:
        """Whether the correction assumes unreported estimates of a sign that hardly any reported one has."""
        y, signed = self.problem.sample.y, [member.has_sign_step for member in self.members]
        return bool(max(np.mean(y >= 0), np.mean(y <= 0)) >= _NEARLY_ALL) and self.probability(signed) > _NOTABLE

    def model_table(self) -> pd.DataFrame:
        """The table of members as it is printed."""
        table = self.table[["prior", "probability", "estimate", "se"]].rename(columns={"prior": "prior probability"})
        failed = self.table["method"].to_numpy() == FAILED
        # The single corrections have a PET and a PEESE too, with other figures.
        pairs = zip(table.index, self.members, strict=True)
        table = table.rename({name: f"{name} (in the average)" for name, member in pairs if member.model.term})
        return table.assign(**{"": np.where(failed, FAILED, "")}) if failed.any() else table

    def describe_run(self) -> str:
        table = self.table
        line = f"{len(table)} models by importance sampling"
        if bridged := (table["method"] == BRIDGE).sum():
            line += f"; {bridged} by NUTS and bridge sampling"
        line += (
            f", seed {self.settings.random_seed}; log marginal likelihoods with standard errors up to "
            f"{table['evidence_error'].max():.2f}; about {self.posterior.facts['ess']:,.0f} effective draws"
        )
        return line


def _row(member: Member, probability: float, evidence: Evidence, draws: Draws, at: np.ndarray) -> dict[str, Any]:
    """Make one member's row of the table. `at` holds the weights of the coefficients in the pooled mean."""
    mean = sd = np.nan
    if draws:
        mean = evidence.weights @ (pooled := draws["coefficients"] @ at)
        sd = np.sqrt(evidence.weights @ (pooled - mean) ** 2)
    return {
        "prior": member.prior,
        "probability": probability if draws else np.nan,
        "log_evidence": evidence.log_evidence,
        "estimate": mean,
        "se": sd,
        "evidence_error": evidence.error,
        "pareto_k": evidence.pareto_k,
        "method": evidence.method,
        "doubt": evidence.warning,
    }
