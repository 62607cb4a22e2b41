"""The shape of the study effects: normal, or Student's t."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import gammaincinv

from bayes2sre.bayes.model.parts.part import Draws, Moments, Parameter, Part, Values, Variable
from bayes2sre.bayes.model.priors import Prior
from bayes2sre.core.groups import Groups
from bayes2sre.core.sample import Sample
from bayes2sre.text.advice import option

TAIL_WEIGHT = "tail_weight"
_MIN_WEIGHT = 1e-12


def _shape_and_rate(values: Values) -> tuple[Any, Any]:
    return (values["nu"][..., None] / 2,) * 2


class NormalTails(Part):
    """Normal study effects.

    A part in this place multiplies the between-study sd, or the total sd where there is only that.
    """

    def applied(self, sd: Any, values: Values) -> Any:
        """The sd, multiplied by each study's factor."""
        return sd

    def new_study(self, draws: Draws, uniform_draws: np.ndarray) -> Any:
        """The factor on a new study's variance, at these quantiles of its distribution."""
        return 1.0

    def words(self, sample: Sample) -> str:
        return "normal errors"


class StudentTails(NormalTails):
    """Student t study effects, as a scale mixture: each is normal given a `tail_weight` that divides its variance."""

    parameters = (Parameter("nu", lambda _: Prior("Gamma", (2.0, 0.1)), lambda moments: np.array(5.0), soft=True),)
    meanings: ClassVar = {
        "nu": "degrees of freedom; fewer are heavier tails",
        "sigma_eta": "between-study scale",
        "sigma_total": "total heterogeneity scale",
    }
    dim: ClassVar = "group"

    def exact_obstacle(self) -> str | None:
        return option("tails", "t")

    def variables(self, groups: Groups) -> list[Variable]:
        size, prior = len(groups) if self.dim == "group" else groups.n_rows, Prior("Gamma", (1.0, 1.0))
        latent = Variable(TAIL_WEIGHT, prior, size, self.dim, given=_shape_and_rate)
        return [*super().variables(groups), latent]

    def start(self, moments: Moments, groups: Groups) -> Draws:
        return super().start(moments, groups) | {TAIL_WEIGHT: np.ones(self.variables(groups)[-1].size or 1)}

    def mixing(self, values: Values) -> dict[str, Any]:
        return {} if TAIL_WEIGHT in values else {"nu": values["nu"][..., None]}

    def applied(self, sd: Any, values: Values) -> Any:
        return sd * values[TAIL_WEIGHT] ** -0.5 if TAIL_WEIGHT in values else sd

    def new_study(self, draws: Draws, uniform_draws: np.ndarray) -> Any:
        return 1 / np.maximum(gammaincinv(draws["nu"] / 2, uniform_draws) / (draws["nu"] / 2), _MIN_WEIGHT)

    def widened(self, factor: float) -> Self:
        return self

    def words(self, sample: Sample) -> str:
        return "Student t study effects, and other errors normal"


class RowStudentTails(StudentTails):
    """Student t true effects under a composite likelihood, where each estimate has its own tail weight."""

    dim: ClassVar = "row"

    def words(self, sample: Sample) -> str:
        return "Student t true effects, and normal sampling errors"

    def saved(self) -> dict[str, Any]:
        return super().saved() | {"tails_by_row": True}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> Self | None:
        return super().restored(saved) if saved.get("tails_by_row") else None
