"""The result of a Bayesian fit, from any engine."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes2sre.bayes.engines.inference import Inference, Need
from bayes2sre.bayes.engines.summaries import summarise_mixture
from bayes2sre.bayes.fit import effects, storage
from bayes2sre.bayes.fit.internals import BayesInternals
from bayes2sre.bayes.fit.support import support_notices
from bayes2sre.bayes.fit.tree import arviz_tree
from bayes2sre.bayes.model import pointwise
from bayes2sre.bayes.model.parts.tails import TAIL_WEIGHT
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.bayes.pymc.compat import as_idata, groups_of
from bayes2sre.core import steps
from bayes2sre.data.formulas.design import INTERCEPT, Design
from bayes2sre.errors import DataError, InferenceWarning, MisfitWarning, check_count, check_fraction, emit
from bayes2sre.files import PathLike
from bayes2sre.results.fit import Fit
from bayes2sre.results.link import link_notices
from bayes2sre.results.printable import jsonable
from bayes2sre.results.questions import SUMMARY_COLUMNS
from bayes2sre.text.advice import option
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import quoted

CENTRE = (
    "With t tails, the pooled figure is the centre of the study effects. Where effects are skewed, that is not their "
    "mean, which a policy question may need."
)
COMPOSITE = "its composite likelihood (the 'censor' mechanism) is not a density of a study's estimates"
_OUTLYING_WEIGHT = 1 / 3


class BayesFit(Fit):
    """A Bayesian fit. Made by `fit_bayes`.

    Whatever needs a pass over the draws, `idata` included, is computed on first use.
    """

    _internals: BayesInternals[Inference]
    _saved_extras: storage.Extras | None = None

    def __init__(self, design: Design, inference: Inference, notices: Iterable[Warning] = ()) -> None:
        self._inference, self._description = inference, inference.description
        self._problem, self._settings, self._posterior = inference.problem, inference.settings, inference.posterior
        self._known_predictions: dict[tuple[bytes, float], np.ndarray] = {}
        kind = "three-component model" if self._description.has_two_levels else "random-effects model"
        kind = "model with random slopes" if self._description.has_slopes else kind
        kind = kind if self._problem.steps is None else f"selection model ({steps.mechanism_of(self._problem.steps)})"
        method = f"Bayesian {kind}, {inference.engine.title}"
        super().__init__(BayesInternals(design=design, inference=inference, own_notices=list(notices)), method)
        if self._inference.engine.is_exact:
            self.statistics["log_marginal_likelihood"] = self.log_marginal_likelihood

    def _checked(self, misfit: bool = True) -> Self:
        """Check the sampler, the data's support and the model's fit, and issue every notice."""
        if self._inference.engine.is_hamiltonian:
            self._internals.own_notices += self._inference.convergence_notices(self._internals.sampled_convergence)
        self._check_model(self._problem, misfit)
        emit(self._internals.own_notices)
        return self

    def _check_model(self, problem: Problem, misfit: bool) -> None:
        """Add the notices about the data's support for `problem`, about any link and, if asked, about misfit."""
        self._internals.own_notices += support_notices(problem, self._design, self._posterior)
        self._internals.own_notices += link_notices(self._design, self._internals.true_values)
        if misfit:
            self._internals.own_notices += self._internals.misfit.notices(self._description)

    def _with_inference(self, inference: Inference) -> BayesFit:
        """The same kind of fit, with another posterior on the same design."""
        return type(self)(self._design, inference)

    def __getstate__(self) -> dict[str, Any]:
        """Leave other libraries' objects out of a pickle. They are made again on demand."""
        return {name: value for name, value in vars(self).items() if name not in ("idata", "model")}

    @property
    def engine(self) -> str:
        """The engine that computed the posterior. Passing it as `engine` repeats the fit."""
        return self._inference.engine.name

    @property
    def random_seed(self) -> int:
        """The seed that repeats this fit, also if none was given."""
        return self._settings.random_seed

    @property
    def selection(self) -> Any:
        """A `StepSelection`, a list of two for two stages, or None."""
        return steps.as_given(self._problem.steps)

    @property
    def priors(self) -> dict[str, str]:
        """Each prior, in words."""
        return self._description.priors_in_words()

    @property
    def log_marginal_likelihood(self) -> float | None:
        """The log marginal likelihood, from the exact engine or for an average over bias models; otherwise None."""
        return self._inference.log_evidence

    @property
    def diagnostics(self) -> pd.DataFrame:
        """R-hat and effective sample sizes."""
        return self._internals.convergence.copy()

    @property
    def divergences(self) -> int:
        """The number of divergent transitions of NUTS."""
        return self._inference.divergences

    @cached_property
    def idata(self) -> Any:
        """The draws as they are saved, with the studies along `group`. For ArviZ, `to_arviz` is the better choice."""
        if self._problem.composite:
            text = f"Do not pass this to ArviZ's loo or compare: {COMPOSITE}. to_arviz() has no such log-likelihood."
            emit([InferenceWarning(text)])
        return as_idata({name: dataset.copy(deep=True) for name, dataset in self._internals.arviz_groups.items()})

    @documented
    def to_arviz(self, *, draws: int | None = None, by: str = "row") -> Any:
        """Give everything that ArviZ can use: the posterior, log-likelihood, log-prior, prior and predictive draws.

        The posterior and the prior include `eta` and `study_mean` along `study`, and `mu` along `row`. Random slopes
        are in `eta_by_term`. Under a link these are in logs. The log-likelihood has one value per study. What this
        kind of fit lacks is left out.

        Parameters
        ----------
        draws : int
            The number of evenly spaced draws to keep of each chain. By default it is all, unless the tree would then
            take more than about 400 MB.
        by : {"row", "study"}
            Whether the observed and predicted `y` are the estimates, or the mean of each study's. ArviZ's LOO-PIT
            (leave-one-out probability integral transform) needs `"study"`, to match the log-likelihood.

        Returns
        -------
        InferenceData or DataTree
            A new tree, in the container that the installed ArviZ takes.
        """
        return arviz_tree(self._internals, self._study_columns, draws, by)

    @cached_property
    def model(self) -> Any:
        """The `pm.Model` of this fit."""
        from bayes2sre.bayes.pymc.model import labelled_model

        self._inference.require(Need.ONE_MODEL)
        return labelled_model(self._problem, self._design)

    @documented
    def save(self, path: PathLike) -> None:
        """Write the fit and its data as NetCDF, which ArviZ, and `bayes2sre.load` in any later release, can open.

        Use this, and not `pickle`, to keep a fit. A pickle is for passing one between processes of the same release.

        Parameters
        ----------
        path : path
            The file to write, such as `"fit.nc"`.
        """
        storage.write(path, self._design, self._inference, self._internals.own_notices, self._saved_extras)
        if "idata" in vars(self):
            emit(storage.unsaved_notices(groups_of(self.idata), self._internals.arviz_groups))

    @documented
    def study_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Estimate each study's true effect, shrunk towards the rest, at its own average moderators.

        Returns
        -------
        pandas.DataFrame
            A row for each study, with its `deviation` from the regression. Under t tails, a study is `outlying` if its
            `tail_weight`, which is 1 for a usual study, is below a third. Under a link, the estimate is the study's
            median value in the data's units, and `deviation` is in logs. Each coefficient that varies by study
            has a column such as `deviation[dose]`.
        """
        self._inference.require(Need.LIKELIHOOD, Need.COMPONENTS)
        check_fraction("level", level)
        if self._problem.composite:
            raise DataError(
                f"{option('mechanism', 'censor')} has no study effects, since it models each estimate on its own."
            )
        table = effects.study_effects(self._inference, self._design, self._study_columns, level)
        if (tail_weights := self._tail_weights) is None:
            return table
        return table.assign(tail_weight=tail_weights, outlying=tail_weights < _OUTLYING_WEIGHT)

    @documented
    def level_effects(self, column: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """The shrunken mean for each value of an additional random effect, at the average moderators.

        The mean includes the effects that the value is nested in, such as its study's, while `deviation` is its own
        effect alone. The prediction interval is for a new true effect that has this value. Under a link, the estimate
        is a median in the data's units, and `deviation` is in logs.

        Parameters
        ----------
        column : str
            The additional random effect. It can be left out if there is only one.

        Returns
        -------
        pandas.DataFrame
            A row for each of its values.
        """
        check_fraction("level", level)
        return effects.level_effects(self._inference, self._design, column, level)

    @documented
    def row_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Estimate the true effect behind each estimate, shrunk towards the rest, in a model without selection.

        Returns
        -------
        pandas.DataFrame
            A row for each estimate, in the order of the data.
        """
        self._inference.require(Need.LIKELIHOOD, Need.COMPONENTS)
        check_fraction("level", level)
        if self.selection is not None:
            raise DataError(
                "row_effects is for models without selection. Use study_effects, which allows for selection."
            )
        return effects.row_effects(self._inference, self._design, level)

    @documented
    def variance_shares(self, level: float = 0.95) -> pd.DataFrame:
        """Split the variance of an estimate among the levels, with Higgins and Thompson's typical sampling variance.

        Returns
        -------
        pandas.DataFrame
            The share of each level and that of sampling error, with their intervals.
        """
        self._inference.require(Need.COMPONENTS)
        check_fraction("level", level)
        return effects.variance_shares(self._inference, self._design, level)

    @documented
    def sample_posterior_predictive(self, draws: int = 500) -> Any:
        """Simulate data sets from the fit, for ArviZ's predictive checks. `to_arviz` has one for every draw.

        Parameters
        ----------
        draws : int
            The number of data sets.

        Returns
        -------
        InferenceData or DataTree
            The group `posterior_predictive`, beside the observed data and the draws that were used. Adding it to
            `idata`, by `update` or `extend`, leaves the posterior there as it is.
        """
        self._inference.require(Need.LIKELIHOOD)
        check_count("draws", draws, 1)
        chosen = {name: values[None] for name, values in self._inference.some_draws(draws).items()}
        return self._internals.labeller.predictive(chosen, "posterior", self._settings)

    @documented
    def sample_prior(self, draws: int = 1000) -> Any:
        """Draw from this model's priors alone, and simulate the data sets that they imply.

        Parameters
        ----------
        draws : int
            The number of draws.

        Returns
        -------
        InferenceData or DataTree
            The groups `prior` and `prior_predictive`.
        """
        self._inference.require(Need.ONE_MODEL)
        return self._internals.labeller.prior_predictive(replace(self._settings, draws=draws))

    def to_dict(self, level: float | None = None) -> dict[str, Any]:
        extras: dict[str, Any] = {"engine": self.engine, "random_seed": self.random_seed, "priors": self.priors}
        if self._inference.engine.is_hamiltonian:
            extras["diagnostics"] = self._internals.worst_diagnostics()
        if self._design.scale is not None:
            extras["scale"] = self._design.scale.formula
        if self._design.levels or self._design.slopes:
            extras["random"] = [each.name for each in self._design.levels] or [self._design.slopes.entry]
        if self._description.has_heavy_tails:
            extras |= {"tails": "t", "outlying": self._outlying}
        for name, stage in steps.stages(self._problem.steps).items():
            extras[name.replace("omega", "selection")] = {
                "direction": stage.direction,
                "mechanism": stage.mechanism,
                "steps": stage.steps,
                "counts": steps.interval_counts(stage, self.data.estimates, self.data.standard_errors),
            }
        return super().to_dict(level) | jsonable(extras)

    @property
    def _study_columns(self) -> np.ndarray:
        """The moderators at which each study's effect is read."""
        return self._problem.sample.groups.mean(self._problem.sample.x)

    @property
    def _tail_weights(self) -> pd.Series | None:
        """Each study's posterior mean tail weight, under t tails."""
        if not self._description.has_heavy_tails or self._problem.composite or Need.LIKELIHOOD in self._inference.lacks:
            return None
        return pd.Series(self._inference.study_latent_means[TAIL_WEIGHT], self._design.labels)

    @property
    def _outlying(self) -> list[Any]:
        """The studies that t tails treat as outliers, the most extreme first."""
        weights = self._tail_weights
        return [] if weights is None else weights[weights < _OUTLYING_WEIGHT].sort_values().index.tolist()

    def _findings(self) -> list[str]:
        lines = super()._findings()
        studies, level = self._internals.observed_studies, self._level
        if studies and any(isinstance(notice, MisfitWarning) for notice in self._internals.own_notices):
            lines += studies.describe_prediction(self.pooled(level), level)
        if self._internals.gives_centre:
            lines.append(f"{CENTRE} {studies.describe_centre(level)}" if studies else CENTRE)
        if self._tail_weights is not None:
            lines.append(f"Studies treated as outlying: {quoted(self._outlying) or 'none'}")
        return lines

    def _summary(self, level: float) -> pd.DataFrame:
        table = pd.DataFrame.from_dict(self._inference.summaries(level), "index", columns=SUMMARY_COLUMNS)
        return table.drop(list(self._design.offsets))

    def _against_zero(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        mixtures = map(self._inference.mean_effect, rows)
        probabilities = [w @ (ndtr(mean / np.sqrt(var)) if var.all() else mean > 0) for w, mean, var in mixtures]
        return {"probability_positive": np.minimum(probabilities, 1.0)}

    def _joint_test(self, rows: np.ndarray, values: np.ndarray, names: list[str]) -> dict[str, float]:
        draws = pointwise.flatten(self._posterior.draws)["coefficients"] @ (rows @ self._description.mean.to_reported).T
        mean, sd = draws.mean(axis=0), np.where(np.ptp(draws, axis=0) > 0, draws.std(axis=0), 1)
        scores = (np.vstack([values, draws]) - mean) / sd
        precision = np.linalg.pinv(np.atleast_2d(np.cov(scores[1:].T)), hermitian=True)
        distances = np.sum(scores @ precision * scores, axis=1)
        return {"statistic": distances[0], "df": len(rows), "p": np.mean(distances[1:] >= distances[0] * (1 - 1e-9))}

    def _predict(self, rows: np.ndarray, level: float, newdata: Any = None) -> np.ndarray:
        if newdata is not None or len(rows) != 1:
            return self._summarise_predictions(rows, level, newdata)
        # The pooled estimate is asked for again and again, and its prediction interval is slow to find.
        if (key := (rows.tobytes(), level)) not in self._known_predictions:
            self._known_predictions[key] = self._summarise_predictions(rows, level, None)
        return self._known_predictions[key].copy()

    def _summarise_predictions(self, rows: np.ndarray, level: float, newdata: Any) -> np.ndarray:
        pairs = zip(rows, self._internals.new_studies(rows, newdata), strict=True)
        return np.array(
            [(*self._inference.contrast(row, level), *summarise_mixture(*new, level)[2:]) for row, new in pairs]
        )

    def _meaning(self, name: str) -> str:
        if name == INTERCEPT and self._internals.gives_centre:
            return "centre where every moderator is 0" if self._design.has_moderators else "centre of the study effects"
        return self._description.meaning(name) or super()._meaning(name)

    def _heading(self) -> dict[str, list[str]]:
        selection, sample = self._problem.steps, self._problem.sample
        lines = steps.describe(selection, sample.y, sample.se, not sample.groups.all_single) if selection else []
        return super()._heading() | {"selection": lines}

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        heading, *rest = super()._blocks()
        priors = ["Priors:", *(f"  {name} ~ {words}" for name, words in self.priors.items())]
        return [heading, priors, *rest, self._internals.computation()]
