"""The between-study term, the within-study term, and the correlation of sampling errors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from bayes2sre.bayes.model.parts.part import Derived, Draws, Moments, Parameter, Part, Values, Variable
from bayes2sre.bayes.model.priors import Prior
from bayes2sre.core.groups import Groups
from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.slopes import NO_WITHIN
from bayes2sre.results.heterogeneity import SHARES, WITHIN_WORDS
from bayes2sre.results.samples import describe_rho
from bayes2sre.text.advice import option

LOG_SD_SCORE = "z"
"""Under `within="free"`, each study's latent variable: the standard normal score of its log sd."""


def _sd(name: str, level: str, even: bool = True) -> Parameter:
    """A standard deviation with a half-normal default prior, which starts at the moment estimate for `level`."""
    return Parameter(
        name, lambda scale: Prior("HalfNormal", (scale,)), lambda moments: getattr(moments, level), even, is_sd=True
    )


class Term(Part):
    """A variance term."""

    share: ClassVar[str] = ""
    """Its name among the shares of variance."""

    @property
    def sd_names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters if parameter.is_sd]

    def new_study(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        """What it adds to a new study's true effect, as a mixture of normals: weights, and (components, draws)."""
        return np.ones(1), self.value(draws, np).T ** 2


class NoBetween(Term):
    """No between-study term. Where the two components cannot be told apart, the within-study term carries both."""


class NormalBetween(Term):
    """A random effect for each study, with the sd `sigma_eta`."""

    parameters, share = (_sd("sigma_eta", "between"),), SHARES["sigma_eta"]


class Within(Term):
    """The within-study term."""

    def by_row(self, values: Values, xp: Any) -> Any:
        """Its value, in a form that can multiply one for each row."""
        return self.value(values, xp)


class NoWithin(Within):
    """No within-study term, where each row has an effect of its own among those that vary by study."""

    def words(self, sample: Sample) -> str:
        return NO_WITHIN


class TotalWithin(Within):
    """All heterogeneity as one sd, for ungrouped data and for a composite likelihood."""

    parameters, share = (_sd("sigma_total", "within"),), SHARES["sigma_total"]


class EqualWithin(Within):
    """One within-study sd for all studies."""

    parameters, share = (_sd("sigma_mu", "within"),), SHARES["sigma_mu"]

    def words(self, sample: Sample) -> str:
        return WITHIN_WORDS["equal"]


class FreeWithin(Within):
    """A separate within-study sd for each study: sigma_mu exp(kappa z), with z standard normal."""

    parameters = _sd("sigma_mu", "within", even=False), Parameter("kappa", lambda _: Prior("HalfNormal", (1.0,)))
    meanings: ClassVar = {"sigma_mu": "median within-study sd", "kappa": "spread of log within-study sds"}
    share = SHARES["sigma_mu"]

    def exact_obstacle(self) -> str | None:
        return option("within", "free")

    def variables(self, groups: Groups) -> list[Variable]:
        return [*super().variables(groups), Variable(LOG_SD_SCORE, Prior("Normal", (0.0, 1.0)), len(groups), "group")]

    def derived(self, values: Values, xp: Any) -> Derived:
        return {"sigma_mu_group": (self.value(values, xp), "group")} if LOG_SD_SCORE in values else {}

    def value(self, values: Values, xp: Any) -> Any:
        if "sigma_mu_group" in values:
            return values["sigma_mu_group"]
        median = values["sigma_mu"][..., None]
        return median * xp.exp(values["kappa"][..., None] * values[LOG_SD_SCORE]) if LOG_SD_SCORE in values else median

    def by_row(self, values: Values, xp: Any) -> Any:
        return self.value(values, xp)[..., values["study_of_row"]] if LOG_SD_SCORE in values else self.value(values, xp)

    def mixing(self, values: Values) -> dict[str, Any]:
        return {} if LOG_SD_SCORE in values else {"kappa": values["kappa"][..., None]}

    def start(self, moments: Moments, groups: Groups) -> Draws:
        return super().start(moments, groups) | {LOG_SD_SCORE: np.zeros(len(groups))}

    def words(self, sample: Sample) -> str:
        return WITHIN_WORDS["free"]

    def new_study(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        nodes, weights = np.polynomial.hermite_e.hermegauss(15)
        return weights / weights.sum(), self.value(draws | {LOG_SD_SCORE: nodes}, np).T ** 2


class NoRho(Part):
    """No correlation, since it plays no part beside one total sd."""

    def words(self, sample: Sample) -> str:
        grouped = "dependence within studies is allowed for afterwards, so rho plays no part"
        return describe_rho(sample) if sample.groups.all_single else grouped

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> Self | None:
        return cls({}) if TotalWithin.restored(saved) else None


class FixedRho(Part):
    """A correlation that the user assumes, which may differ by study. It is 0 beside a known covariance."""

    def inputs(self, sample: Sample) -> dict[str, Any]:
        return {"rho": sample.rho}

    def value(self, values: Values, xp: Any) -> Any:
        return values["rho"]

    def words(self, sample: Sample) -> str:
        return describe_rho(sample)


class EstimatedRho(Part):
    """One correlation for all studies, estimated from the data."""

    parameters = (Parameter("rho", lambda _: Prior("Uniform", (0.0, 1.0)), upper=1.0),)

    def widened(self, factor: float) -> Self:
        return self

    def words(self, sample: Sample) -> str:
        return "the correlation of a study's sampling errors is estimated"


KINDS: tuple[tuple[type[Part], ...], ...] = (
    (NormalBetween, NoBetween),
    (FreeWithin, EqualWithin, TotalWithin, NoWithin),
    (EstimatedRho, NoRho, FixedRho),
)
"""The classes that can fill each of the three places, in the order in which they are tried on a saved fit."""
