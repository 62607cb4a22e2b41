"""Draws from a model that the user sampled, read so that they can stand beside this package's fits."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.bayes.engines.convergence import convergence_table
from bayes2sre.bayes.engines.summaries import summarise_draws
from bayes2sre.bayes.fit.result import COMPOSITE
from bayes2sre.bayes.model.parts.part import Draws
from bayes2sre.bayes.model.parts.tails import TAIL_WEIGHT
from bayes2sre.bayes.model.parts.variances import LOG_SD_SCORE
from bayes2sre.bayes.pymc.compat import groups_of
from bayes2sre.data.formulas.design import INTERCEPT, Design
from bayes2sre.errors import DataError, check_fraction
from bayes2sre.results.fit import Fit
from bayes2sre.results.internals import LOG_MEDIAN, POOLED
from bayes2sre.results.link import with_medians
from bayes2sre.results.printable import with_version
from bayes2sre.results.questions import PREDICTION_COLUMNS, SUMMARY_COLUMNS
from bayes2sre.text.phrases import counted, suggest

_OWN_POOLED = "pooled_mean"
_MAX_ELEMENTS = 50
_LATENT_DIMS = {"row", "study", "group", "level_value"}
_AUXILIARY = re.compile(r"centred_mean|corr_partial|(beta|sigma|sigma_eta|scale)_\d+|omega\w*_(ratio|free)|.*__")
"""The variables of `build_model` that only serve to define others, and PyMC's transformed ones."""


def has_posterior(value: Any) -> bool:
    """Whether this is one of ArviZ's containers, with a posterior."""
    return "posterior" in groups_of(value)


def is_linked(fit: Fit | SampledModel) -> bool:
    """Whether the parameters of a fit, or of a user's model, are in logs."""
    return bool(fit.data and fit.data.link) or (isinstance(fit, SampledModel) and LOG_MEDIAN in fit.parameters)


class SampledModel:
    """The draws of a user's own model. Its studies and its units are those of any of `fits` that has its estimates."""

    method = "A model that you sampled"

    def __init__(self, idata: Any, fits: Iterable[Fit] = ()) -> None:
        groups: dict[str, Any] = groups_of(idata)
        if not {"chain", "draw"} <= set(groups["posterior"].dims):
            raise DataError("The posterior needs the dimensions chain and draw, as pm.sample gives them.")
        self.parameters = _parameters(groups["posterior"])
        observed, designs = groups.get("observed_data", {}), [fit._internals.design for fit in fits]
        name = _name_of_estimates(observed, groups.get("log_likelihood", {}), designs)
        self._is_ambiguous = name is None and len(observed) > 1
        # This package's own trees have them too, beside eta, but integrate them out of the log-likelihood.
        latents = [] if "eta" in groups["posterior"] else [LOG_SD_SCORE, TAIL_WEIGHT]
        self.sampled_latents = [latent for latent in latents if latent in groups["posterior"]]
        self.estimates = np.zeros(0) if name is None else observed[name].to_numpy().ravel() + 0.0
        self.log_likelihood: Any = groups.get("log_likelihood", {}).get(name)
        if self.log_likelihood is not None:
            self.log_likelihood = self.log_likelihood.transpose("chain", "draw", ...)
        self.divergences = int(np.sum(groups.get("sample_stats", {}).get("diverging", 0)))
        alike = [each for each in designs if np.array_equal(np.sort(each.data.estimates), np.sort(self.estimates))]
        self.design = max(alike, key=lambda each: self._positions_in(each) is not None, default=None)
        self.data = self.design.data if self.design else None
        self.warnings: list[str] = []
        self._source = next(filter(self.parameters.__contains__, (_OWN_POOLED, POOLED, LOG_MEDIAN, INTERCEPT)), None)
        self.pooled_draws = self.parameters.get(self._source or "")
        """The draws of the pooled mean, or of the median where `gives_median`, in the data's units."""
        self.gives_median = is_linked(self) and self._source in (LOG_MEDIAN, INTERCEPT)
        self._log_medians = self.pooled_draws if self.gives_median else self.parameters.get(LOG_MEDIAN)
        if self.gives_median and self.pooled_draws is not None:
            self.pooled_draws = np.exp(self.pooled_draws)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Summarise each parameter that is not by study or by row."""
        check_fraction("level", level)
        rows = {
            name: summarise_draws(x, level) for name, x in self.parameters.items() if name not in (POOLED, LOG_MEDIAN)
        }
        return pd.DataFrame.from_dict(rows, "index", columns=SUMMARY_COLUMNS).rename_axis("parameter")

    def pooled(self, level: float = 0.95) -> pd.Series:
        """The pooled mean as in `Fit.pooled`, with NaN for what the draws do not tell."""
        check_fraction("level", level)
        table = pd.DataFrame(np.nan, [POOLED], PREDICTION_COLUMNS)
        if self.pooled_draws is not None and not self.gives_median:
            table[SUMMARY_COLUMNS] = summarise_draws(self.pooled_draws, level)
        if is_linked(self):
            logs = np.nan if self._log_medians is None else [summarise_draws(self._log_medians, level)]
            table = with_medians(table, pd.DataFrame(logs, [POOLED], SUMMARY_COLUMNS))
        return table.iloc[0]

    def draws_of(self, parameter: str) -> tuple[np.ndarray, str]:
        """The draws of a parameter or of the pooled mean, for a plot; and what to call them."""
        if parameter != POOLED and parameter not in self.parameters:
            raise DataError(f"There is no parameter {parameter!r} to plot. {suggest(parameter, self.parameters)}")
        if parameter != POOLED:
            return self.parameters[parameter], parameter
        if self.pooled_draws is None:
            raise DataError(f"These draws cannot be plotted. {self.pooled_note}")
        return self.pooled_draws, "median" if self.gives_median else INTERCEPT if self.pooled_note else POOLED

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """Give the summary and the pooled mean as plain values."""
        return with_version({"method": self.method, "parameters": self.summary(level), "pooled": self.pooled(level)})

    def computation(self) -> str:
        """The number of draws and their worst diagnostics, in words."""
        table, (chains, draws) = convergence_table(self.parameters), next(iter(self.parameters.values())).shape
        return (
            f"{counted(chains, 'chain')} of {draws:,} draws; R-hat at most {table['r_hat'].max():.3f}, bulk ESS at "
            f"least {table['ess_bulk'].min():,.0f}, {self.divergences} divergences"
        )

    @property
    def pooled_note(self) -> str:
        """Where the pooled mean comes from, unless the model names it."""
        advice = f"To give the pooled mean, define pm.Deterministic({_OWN_POOLED!r}, ...) in the model"
        has_terms = set(self.parameters) - {INTERCEPT, "sigma_eta", "sigma_mu", "sigma_total"}
        is_guessed = self._source == INTERCEPT and has_terms
        guess = f"taken to be its {INTERCEPT}, whatever other terms it has" if is_guessed else ""
        if self.gives_median:
            source = f" Its log is {guess}." if guess else ""
            return f"Under the link, its draws give the median and not the mean.{source} {advice}, in the data's units."
        if guess:
            return f"Its pooled mean is {guess}. {advice}."
        return "" if self._source else f"It has no pooled mean. {advice}."

    @property
    def loo_obstacle(self) -> str | None:
        """The clause that says why these draws cannot be cross-validated by study, or None if they can."""
        if self._is_ambiguous:
            return "it has several observed variables; name that of the estimates 'y'"
        if self.log_likelihood is None:
            return "it has no log-likelihood of the estimates, which pm.compute_log_likelihood adds"
        count = self.log_likelihood[0, 0].size
        if self.log_likelihood.ndim != 3 or (self.data and count != self.data.n_groups):
            return "its log-likelihood does not have one value per study, as that of ThreeComponent does"
        if "sigma_total" in self.parameters and count < len(self.estimates):
            return COMPOSITE
        if self.design and self._positions_in(self.design) is None:
            return "its studies cannot be matched with those of the other fits; give ThreeComponent dims, to label them"
        return None

    @property
    def study_labels(self) -> pd.Index | None:
        """The labels of the log-likelihood's values, as text; or None if they are merely numbered from 0."""
        labels = self.log_likelihood[self.log_likelihood.dims[-1]].to_numpy()
        return None if np.array_equal(labels, np.arange(len(labels))) else pd.Index(labels).astype(str)

    @property
    def study_positions(self) -> np.ndarray | None:
        """Where each study of `design` is in the log-likelihood."""
        return None if self.design is None else self._positions_in(self.design)

    def _positions_in(self, design: Design) -> np.ndarray | None:
        if self.log_likelihood is None or self.log_likelihood[0, 0].size != len(design.labels):
            return None
        y = design.data.estimates
        if np.array_equal(self.estimates, y) or np.array_equal(self.estimates, y[design.order]):
            return np.arange(len(design.labels))
        if len(y) == len(design.labels):
            return np.argsort(self.estimates, kind="stable")[np.argsort(np.argsort(y[design.order], kind="stable"))]
        if (labels := self.study_labels) is None:
            return None
        positions = labels.get_indexer(design.labels.astype(str))
        return positions if (positions >= 0).all() else None


def _name_of_estimates(observed: Any, log_likelihood: Any, designs: list[Design]) -> str | None:
    """Which of a model's observed variables holds the estimates, or None if nothing singles one out."""
    known = [np.sort(design.data.estimates) for design in designs]
    clues = (
        [name for name in observed if any(np.array_equal(np.sort(observed[name], axis=None), y) for y in known)],
        [name for name in observed if name == "y"],
        [name for name in observed if name in log_likelihood and log_likelihood[name][0, 0].size < observed[name].size],
        list(observed),
    )
    return next((names[0] for names in clues if len(names) == 1), None)


def _parameters(posterior: Any) -> Draws:
    """The draws of each scalar, and of each element of a short vector, under the names that a fit's summary has."""
    found = {}
    for name, array in posterior.items():
        dims = [dim for dim in array.dims if dim not in ("chain", "draw")]
        if array.ndim - len(dims) < 2 or len(dims) > 1 or _LATENT_DIMS & set(dims) or _AUXILIARY.fullmatch(name):
            continue
        values = array.transpose("chain", "draw", ...).to_numpy().astype(float)
        if not dims:
            found[name] = values
        elif values.shape[-1] <= _MAX_ELEMENTS or dims == ["term"]:
            for label, element in zip(array[dims[0]].to_numpy(), np.moveaxis(values, -1, 0), strict=True):
                found[str(label) if (name, *dims) == ("beta", "term") else f"{name}[{label}]"] = element
    if not (found := {name: values for name, values in found.items() if np.ptp(values) > 0}):
        raise DataError("The posterior has no parameter to summarise, other than those by study or by row.")
    return found
