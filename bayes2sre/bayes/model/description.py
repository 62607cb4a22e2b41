"""A model's description: its eight parts together, without the data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from bayes2sre.bayes.model.parts.hacking import SelectionOrHacking
from bayes2sre.bayes.model.parts.levels import Levels
from bayes2sre.bayes.model.parts.mean import Mean
from bayes2sre.bayes.model.parts.part import Draws, Part, Values
from bayes2sre.bayes.model.parts.scale import Scale
from bayes2sre.bayes.model.parts.selection import Selection
from bayes2sre.bayes.model.parts.slopes import SlopesBetween
from bayes2sre.bayes.model.parts.tails import NormalTails, RowStudentTails, StudentTails
from bayes2sre.bayes.model.parts.variances import KINDS, EstimatedRho, FreeWithin, NoBetween, Term, Within
from bayes2sre.bayes.model.priors import Prior
from bayes2sre.core.sample import Point, Sample

TAILS = (RowStudentTails, StudentTails, NormalTails)
_MIN_COMPONENTS = 8
_IRRATIONAL_STEPS = (0.7548776662466927, 0.5698402909980532)
"""The steps of the R2 sequence, whose points fill the unit square evenly."""


@dataclass(frozen=True, eq=False)
class Description:
    """A model's structure and priors, without its data."""

    mean: Mean
    between: Term
    within: Within
    correlation: Part
    tails: NormalTails = field(default_factory=lambda: NormalTails({}))
    scale: Scale = field(default_factory=lambda: Scale({}))
    selection: Selection = field(default_factory=lambda: Selection({}))
    levels: Levels = field(default_factory=lambda: Levels({}))

    @property
    def parts(self) -> tuple[Part, ...]:
        return tuple(getattr(self, place.name) for place in fields(self))

    @property
    def scalars(self) -> dict[str, Prior]:
        """The priors of the covariance's scalar parameters, which leaves out slopes, `scale` and `levels`."""
        between = {} if self.has_slopes else self.between.priors
        return {**between, **self.within.priors, **self.correlation.priors, **self.tails.priors}

    @property
    def has_slopes(self) -> bool:
        """Whether coefficients other than the intercept vary by study."""
        return isinstance(self.between, SlopesBetween)

    @property
    def has_two_levels(self) -> bool:
        """Whether variation between studies is told apart from that within them."""
        return not isinstance(self.between, NoBetween)

    @property
    def estimates_rho(self) -> bool:
        return isinstance(self.correlation, EstimatedRho)

    @property
    def has_heavy_tails(self) -> bool:
        return isinstance(self.tails, StudentTails)

    @property
    def has_free_within(self) -> bool:
        """Whether each study has a separate within-study variance."""
        return isinstance(self.within, FreeWithin)

    @property
    def has_scale_moderators(self) -> bool:
        """Whether the within-study sd depends on moderators."""
        return bool(self.scale.priors)

    @property
    def sds(self) -> list[str]:
        """The names of the between- and within-study standard deviations."""
        return self.between.sd_names + self.within.sd_names

    @property
    def study_sd(self) -> str:
        """The name of the sd of the study effects, which is the total sd in a model that has only that."""
        return "sigma_eta" if self.has_two_levels else "sigma_total"

    @property
    def all_stated(self) -> bool:
        """Whether the user gave every prior, so that none is a default."""
        return all(prior.stated for part in self.parts for prior in part.priors.values())

    @property
    def exact_obstacle(self) -> str | None:
        """What keeps the exact engine from fitting this model, in words; or None."""
        return next(filter(None, (part.exact_obstacle() for part in reversed(self.parts))), None)

    def point(self, values: Values, xp: Any, mean: Any = 0.0) -> Point:
        """Gather what the likelihood takes from each part. `xp` is NumPy for draws, or PyTensor for the PyMC model.

        The likelihood integrates out a study's latent variables, unless they are among `values`.
        """
        between, within = self.between.value(values, xp), self.within.value(values, xp)
        if self.has_scale_moderators:
            within = self.within.by_row(values, xp) * self.scale.value(values, xp)
        mixing = {name: value for part in self.parts for name, value in part.mixing(values).items()}
        if self.has_two_levels:
            between = self.tails.applied(between, values)
        elif mixing:  # Each row is then a study, whose effect is all of its heterogeneity.
            between, within = within, between
        else:
            within = self.tails.applied(within, values)
        rho, omega = self.correlation.value(values, xp), self.selection.value(values, xp)
        return Point(mean, between, within, rho, omega, **mixing)

    def reported(self, draws: Draws) -> Draws:
        """The draws of each parameter that the summary reports and that is not fixed."""
        return {name: values for part in self.parts for name, values in part.reported(draws).items()}

    def new_study(self, draws: Draws, columns: np.ndarray | None, z: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The distribution of a new study's true effect around the mean, as a mixture of normals.

        It is given as weights, and as variances on axes (component, draw). The new study's moderators of scale are
        those of any of the rows of `columns`. They and its tail weight differ from draw to draw, along a
        low-discrepancy sequence. With random slopes, `z` is from `Sample.z_at`.
        """
        if isinstance(self.between, SlopesBetween):
            weights, within = self.within.new_study(draws)
            return weights, np.atleast_2d(within + self.between.variances_at(draws, z))
        (outer, between), (inner, within) = self.between.new_study(draws), self.within.new_study(draws)
        weights = np.outer(outer, inner).ravel()
        pairs = np.broadcast_arrays(np.atleast_2d(between.T).T[:, None], within)
        between, within = (variances.reshape(len(weights), -1) for variances in pairs)
        if not (self.has_heavy_tails or self.has_scale_moderators):
            return weights, between + within + self.levels.variances(draws)
        copies = -(-_MIN_COMPONENTS // len(weights))
        weights, between, within = (np.repeat(part, copies, axis=0) for part in (weights / copies, between, within))
        for_tails, for_scale = (
            (0.5 + step * np.arange(within.size).reshape(within.shape)) % 1 for step in _IRRATIONAL_STEPS
        )
        within = within * self.scale.new_study(draws, columns, for_scale)
        tail_factor = self.tails.new_study(draws, for_tails)
        variances = between * tail_factor + within if self.has_two_levels else within * tail_factor
        return weights, variances + self.levels.variances(draws)

    def widened(self, factor: float) -> Description:
        """The same model with its priors on coefficients and sds `factor` times as wide."""
        parts: list[Any] = [part.widened(factor) for part in self.parts]
        return Description(*parts)

    def assumptions(self, sample: Sample) -> str:
        """What the model assumes, in words."""
        parts = self.tails, self.correlation, self.between, self.within, self.scale, self.levels
        return "; ".join(filter(None, (part.words(sample) for part in parts)))

    def meaning(self, name: str) -> str | None:
        return next(filter(None, (part.meaning(name) for part in reversed(self.parts))), None)

    def priors_in_words(self) -> dict[str, str]:
        words = {name: text for part in self.parts for name, text in part.priors_in_words().items()}
        return {name: text for name, text in words.items() if name not in self.mean.offsets}

    def saved(self) -> dict[str, Any]:
        """The model as plain values for a saved fit. `restored` is the inverse."""
        entries: dict[str, Any] = {}
        for key, value in (item for part in self.parts for item in part.saved().items()):
            entries[key] = entries[key] | value if key in entries else value
        return entries

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> Description:
        between, *others = KINDS
        places: Any = (
            (Mean,),
            (SlopesBetween, *between),
            *others,
            TAILS,
            (Scale,),
            (SelectionOrHacking, Selection),
            (Levels,),
        )
        parts: list[Any] = [next(filter(None, (kind.restored(saved) for kind in kinds))) for kinds in places]
        return cls(*parts)
