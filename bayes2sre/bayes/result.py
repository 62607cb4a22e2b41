"""The result of a Bayesian fit, from either engine."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes2sre._files import PathLike
from bayes2sre.bayes import pointwise
from bayes2sre.bayes.compat import as_idata
from bayes2sre.bayes.diagnostics import convergence_notices, convergence_table, separate_modes_notice, support_notices
from bayes2sre.bayes.idata import Labeller
from bayes2sre.bayes.posterior import GridPosterior, Posterior, Settings, summarise_draws, summarise_mixture
from bayes2sre.bayes.problem import Draws, Problem
from bayes2sre.core import steps
from bayes2sre.data.formulas.design import INTERCEPT, Design
from bayes2sre.errors import DataError, check_count, check_fraction
from bayes2sre.frequentist.fits import WITHIN_WORDS
from bayes2sre.results import SUMMARY_COLUMNS, Fit, describe_rho, jsonable, number

if TYPE_CHECKING:
    import xarray as xr


class BayesFit(Fit):
    """A posterior. Whatever needs a pass over the draws, `idata` included, is computed when first asked for."""

    def __init__(
        self,
        design: Design,
        problem: Problem,
        settings: Settings,
        posterior: Posterior,
        notices: Iterable[Warning] | None = None,
    ) -> None:
        self._problem = replace(problem, effort=posterior.facts.get("effort", 1.0))
        self._settings, self._posterior = settings, posterior
        kind = "Bayesian three-component model" if "sigma_eta" in problem.priors else "Bayesian random-effects model"
        method = kind if problem.selection is None else f"Bayesian selection model ({problem.selection.mechanism})"
        details = [f"Assumes: {describe_assumptions(problem)}"]
        super().__init__(
            design, f"{method}, {'exact' if self.engine == 'exact' else 'by NUTS'}", details, problem.notices
        )
        self._notices = list(notices) if notices is not None else [*self._notices, *self._checks()]
        if self.engine == "exact":
            self.statistics["log_marginal_likelihood"] = self.log_marginal_likelihood

    def __getstate__(self) -> dict[str, Any]:
        """What other libraries' objects cache is made again on demand."""
        return {name: value for name, value in vars(self).items() if name not in ("idata", "model", "_groups")}

    @property
    def engine(self) -> str:
        return "exact" if isinstance(self._posterior, GridPosterior) else "nuts"

    @property
    def random_seed(self) -> int:
        """The seed that repeats this fit, also if none was given."""
        return self._settings.random_seed

    @property
    def selection(self) -> steps.StepSelection | None:
        return self._problem.selection

    @property
    def priors(self) -> dict[str, str]:
        """Each prior, in words."""
        return describe_priors(self._problem)

    @property
    def log_marginal_likelihood(self) -> float | None:
        """From the exact engine; None from NUTS."""
        return self._posterior.facts.get("log_marginal_likelihood")

    @property
    def diagnostics(self) -> pd.DataFrame:
        """R-hat and effective sample sizes."""
        return self._convergence.copy()

    @property
    def divergences(self) -> int:
        return int(np.sum(self._posterior.statistics.get("diverging", 0)))

    @cached_property
    def idata(self) -> Any:
        """Draws for ArviZ. The log-likelihood has one value a study, so LOO leaves out a study."""
        return as_idata({name: dataset.copy(deep=True) for name, dataset in self._groups.items()})

    @cached_property
    def model(self) -> Any:
        """The `pm.Model` of this fit."""
        from bayes2sre.bayes.model import labelled_model

        return labelled_model(self._problem, self._design)

    def save(self, path: PathLike) -> None:
        """Write the fit and its data as NetCDF, which `bayes2sre.load` and ArviZ can open."""
        from bayes2sre.bayes.storage import save

        save(self, path)

    def study_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each study's shrunken effect, at its own average moderators, and its `deviation` from the regression."""
        check_fraction("level", level)
        if self._problem.composite:
            raise DataError("mechanism='censor' has no study effects: it models each estimate alone.")
        sample, draws = self._problem.sample, pointwise.flatten(self._posterior.draws)
        deviations, variances = pointwise.study_effects(self._problem, draws)
        means = draws["coefficients"] @ sample.groups.mean(sample.x) + deviations
        weights = np.full(len(means), 1 / len(means))
        rows = [summarise_mixture(weights, *pair, level) for pair in zip(means.T, variances.T, strict=True)]
        table = pd.DataFrame(rows, index=self._design.labels, columns=SUMMARY_COLUMNS)
        return table.assign(deviation=deviations.mean(axis=0), n=sample.groups.sizes)

    def row_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The shrunken true effect behind each estimate."""
        check_fraction("level", level)
        if self.selection is not None:
            raise DataError("row_effects is for models without selection. study_effects allows for it.")
        draws = pointwise.flatten(self._posterior.draws)
        effects = self._design.in_data_order(pointwise.true_effects(self._problem, draws, self._settings.rng("rows")))
        rows = [summarise_draws(column, level) for column in effects.T]
        return pd.DataFrame(rows, index=self.data.rows, columns=SUMMARY_COLUMNS).assign(group=self.data.groups)

    def variance_shares(self, level: float = 0.95) -> pd.DataFrame:
        """The share of an estimate's variance at each level, with Higgins and Thompson's typical sampling variance."""
        check_fraction("level", level)
        draws, weights = self._posterior.draws, np.sort(self._problem.sample.se**-2.0)
        typical = (len(weights) - 1) * weights.sum() / (2 * weights[1:] @ np.cumsum(weights)[:-1])
        levels = {"sigma_eta": "between studies", "sigma_mu": "within studies", "sigma_total": "heterogeneity"}
        parts = {words: draws[name] ** 2 for name, words in levels.items() if name in draws}
        if self._problem.free:
            parts["within studies"] = np.mean(self._problem.spread(draws)[1] ** 2, axis=-1)
        parts["sampling error"] = np.array(typical)
        rows = [summarise_draws(part / sum(parts.values()), level) for part in parts.values()]
        return pd.DataFrame(rows, index=pd.Index(list(parts), name="share of variance"), columns=SUMMARY_COLUMNS)

    def sample_posterior_predictive(self, draws: int = 500) -> Any:
        """Replicated data sets beside the observed one, for ArviZ's predictive checks."""
        check_count("draws", draws, 1)
        chosen = {name: values[None] for name, values in pointwise.thin(self._posterior.draws, draws).items()}
        return predictive_idata(self._problem, self._design, chosen, "posterior", self._settings)

    def sample_prior(self, draws: int = 1000) -> Any:
        """Draws from this model's priors alone, with the data sets that they imply."""
        return prior_idata(self._problem, self._design, replace(self._settings, draws=draws))

    def to_dict(self, level: float | None = None) -> dict[str, Any]:
        extras: dict[str, Any] = {"engine": self.engine, "random_seed": self.random_seed, "priors": self.priors}
        if self.engine == "nuts":
            extras["diagnostics"] = self._worst_diagnostics()
        if (selection := self.selection) is not None:
            extras["selection"] = {
                "direction": selection.direction,
                "mechanism": selection.mechanism,
                "steps": selection.steps,
                "counts": self._interval_counts(selection),
            }
        return super().to_dict(level) | jsonable(extras)

    def _interval_counts(self, selection: steps.StepSelection) -> np.ndarray:
        return steps.interval_counts(selection, self.data.estimates, self.data.standard_errors)

    def _summary(self, level: float) -> pd.DataFrame:
        problem, posterior = self._problem, self._posterior
        rows = {
            name: posterior.contrast(row, level) for name, row in zip(problem.names, problem.to_reported, strict=True)
        }
        rows |= {name: posterior.scalar(name, level) for name in problem.priors}
        if problem.selection is not None:
            for index, name in enumerate(steps.weight_names(problem.selection)):
                rows[name] = summarise_draws(posterior.draws["omega"][..., index], level)
        return pd.DataFrame(list(rows.values()), index=list(rows), columns=SUMMARY_COLUMNS)

    def _predict(self, rows: np.ndarray, level: float) -> np.ndarray:
        posterior = self._posterior
        return np.array(
            [
                (*posterior.contrast(row, level), *summarise_mixture(*posterior.new_study(row), level)[2:])
                for row in rows @ self._problem.to_reported
            ]
        )

    def _parameter_draws(self, draws: Draws) -> Draws:
        """The summary's parameters that vary, on axes (chain, draw)."""
        problem = self._problem
        named = dict(zip(problem.names, np.moveaxis(draws["coefficients"] @ problem.to_reported.T, -1, 0), strict=True))
        named |= {name: draws[name] for name in problem.priors}
        return named | {f"omega[{k + 2}]": draws["omega"][..., k + 1] for k in range(len(problem.weight_priors))}

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        parameters = self._parameter_draws(self._posterior.draws)
        if self._problem.free:
            sds = self._problem.spread(self._posterior.draws)[1]
            largest = np.argsort(-self._design.sizes, kind="stable")[:200]
            parameters |= {f"sigma_mu_group[{self._design.labels[index]}]": sds[..., index] for index in largest}
        return convergence_table(parameters)

    def _worst_diagnostics(self) -> dict[str, float]:
        table = self._convergence
        least = {f"min_{name}": table[name].min() for name in ("ess_bulk", "ess_tail")}
        return {"max_r_hat": table["r_hat"].max(), **least, "divergences": self.divergences}

    def _checks(self) -> list[Warning]:
        notices = support_notices(self._problem, self._design, self._posterior)
        if "separate_modes" in self._posterior.facts:
            notices.insert(0, separate_modes_notice())
        if self.engine == "nuts":
            return convergence_notices(self._convergence, self._posterior.statistics, self._settings) + notices
        return notices

    @cached_property
    def _log_likelihood(self) -> np.ndarray:
        return pointwise.log_likelihood(self._problem, self._posterior.draws)

    @cached_property
    def _groups(self) -> dict[str, xr.Dataset]:
        labeller, draws = Labeller(self._problem, self._design), self._posterior.draws
        shape = draws["coefficients"].shape[:2]
        return {
            "posterior": labeller.parameters(draws),
            "sample_stats": labeller.by_draw(self._posterior.statistics or {"diverging": np.zeros(shape, dtype=bool)}),
            "log_likelihood": labeller.by_draw({"y": self._log_likelihood}, "group"),
            "log_prior": labeller.log_prior(draws),
            **labeller.data(),
        }

    def _meaning(self, name: str) -> str:
        if name == "sigma_mu" and self._problem.free:
            return "median within-study sd"
        fixed = name.startswith("omega[") and not self._problem.weight_priors
        return "fixed weight" if fixed else super()._meaning(name)

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        heading, *rest = super()._blocks()
        problem = self._problem
        heading = list(heading)
        if problem.selection is not None:
            grouped = not problem.sample.groups.all_single
            heading += steps.describe(problem.selection, self._interval_counts(problem.selection), grouped)
        priors = ["Priors:", *(f"  {name} ~ {words}" for name, words in self.priors.items())]
        return [heading, priors, *rest, self._computation()]

    def _computation(self) -> list[str]:
        facts, settings = self._posterior.facts, self._settings
        if self.engine == "exact":
            return [
                f"Quadrature on {int(facts['grid_nodes']):,} nodes; a grid half as fine differs by "
                f"{facts['grid_error']:.0e} posterior sd"
            ]
        worst = self._worst_diagnostics()
        lines = [
            f"{settings.chains} chains of {settings.draws:,} draws, seed {self.random_seed}; R-hat at most "
            f"{worst['max_r_hat']:.3f}, bulk ESS at least {worst['min_ess_bulk']:,.0f}, {self.divergences} divergences"
        ]
        if "widening" in facts:
            lines.append(
                "This is a composite likelihood: the posterior was widened to the cluster-sandwich covariance, "
                f"by a factor of up to {number(facts['widening'])}"
            )
        return lines


def describe_assumptions(problem: Problem) -> str:
    if problem.composite:
        return "normal errors; dependence within studies is allowed for afterwards, so rho plays no part"
    if "sigma_total" in problem.priors:
        return f"normal errors; {describe_rho(problem.sample)}"
    rho = "the correlation of a study's sampling errors is estimated" if "rho" in problem.priors else None
    return f"normal errors; {rho or describe_rho(problem.sample)}; {WITHIN_WORDS['free' if problem.free else 'equal']}"


def describe_priors(problem: Problem) -> dict[str, str]:
    priors = dict(zip(problem.names, problem.coefficient_priors, strict=True)) | problem.priors
    places = {INTERCEPT: ", at the average moderators"} if problem.centre.any() else {}
    for index, prior in enumerate(problem.weight_priors, 2):
        priors[f"omega[{index}]"] = prior
        if problem.selection is not None and problem.selection.monotone and index > 2:
            places[f"omega[{index}]"] = f", as a fraction of omega[{index - 1}]"
    return {
        name: f"{prior}{places.get(name, '')}{'' if prior.stated else ' (default)'}" for name, prior in priors.items()
    }


def predictive_idata(problem: Problem, design: Design, draws: Draws, group: str, settings: Settings) -> Any:
    labeller = Labeller(problem, design)
    replicated = labeller.by_draw({"y": pointwise.replicate(problem, draws, settings.rng(group))}, "row")
    return as_idata({group: labeller.parameters(draws), f"{group}_predictive": replicated, **labeller.data()})


def draw_prior(problem: Problem, rng: np.random.Generator, shape: tuple[int, ...], with_z: bool = True) -> Draws:
    variables = [variable for variable in problem.variables() if with_z or variable.name != "z"]
    values = {v.name: v.prior.quantile(rng.random((*shape, v.size) if v.size else shape)) for v in variables}
    return problem.gather({"z": np.zeros((*shape, 1))} | values)


def prior_idata(problem: Problem, design: Design, settings: Settings) -> Any:
    return predictive_idata(
        problem, design, draw_prior(problem, settings.rng("priors"), (1, settings.draws)), "prior", settings
    )
