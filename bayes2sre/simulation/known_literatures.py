"""Literatures with a known answer, which are built from a real one and so share its sizes, errors and shape."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bayes2sre.core.sample import Sample
from bayes2sre.core.steps import StepSelection, interval_of
from bayes2sre.simulation.cells import reported_studies

EFFECTS = ("real", "skewed", "normal")
"""The true effects: the published estimates themselves, log-normal ones, or normal ones."""
SELECTION_WEIGHTS = {
    "none": (1.0, 1.0, 1.0),
    "search": (1.0, 0.5, 0.15),
    "censor": (1.0, 0.5, 0.15),
    "headline": (1.0, 0.3, 0.1),
}
"""For each mechanism, the probability of keeping a significant positive, another positive, and a negative estimate."""
RHO = 0.5
_STEPS = StepSelection([0.025, 0.5])
_MIN_RELATIVE_ERROR = 1e-4
_MAX_ROWS, _MAX_STUDIES = 30, 120
_STUDIES_FOR_TRUTH = 100_000


def thinned(sample: Sample, max_rows: int) -> Sample:
    """Keep evenly spaced rows of each study that has more than `max_rows`."""
    groups = sample.groups
    position, size = np.arange(groups.n_rows) - groups.bounds[groups.codes], groups.sizes[groups.codes]
    step = np.minimum(max_rows / size, 1.0)
    return sample.take_rows(np.floor((position + 1) * step + 0.5) > np.floor(position * step + 0.5))


@dataclass(frozen=True, eq=False)
class Template:
    """A real literature, from which others are generated. Its favoured direction is positive."""

    sample: Sample

    @classmethod
    def of(cls, sample: Sample) -> Template:
        """Leave out errors so small that they must be mistakes, and thin each large study."""
        sample = sample.canonical()[0]
        sample = sample.take_rows(sample.se >= _MIN_RELATIVE_ERROR * np.median(sample.se))
        return cls(thinned(sample, _MAX_ROWS))

    @cached_property
    def _medians(self) -> Sample:
        return self.sample.medians()

    @cached_property
    def _centre(self) -> float:
        return float(np.median(self._medians.y))

    @cached_property
    def _spread(self) -> float:
        """A robust sd of the studies' median estimates."""
        return float(1.48 * np.median(np.abs(self._medians.y - self._centre)))

    @property
    def unit(self) -> float:
        """The unit in which errors are comparable across literatures: the spread, or a typical se if that is larger."""
        return max(self._spread, float(np.median(self._medians.se)))

    def _true_effects(self, effects: str, published: np.ndarray, between: np.ndarray, within: np.ndarray) -> np.ndarray:
        """Each row's true effect, from the standard normal scores of its study and of itself."""
        if effects == "skewed":
            return np.median(np.abs(self._medians.y)) * np.exp(0.8 * between + 0.4 * within)
        if effects == "normal":
            return self._centre + self._spread * (between + 0.6 * within)
        return published

    def _estimates(self, effects: str, studies: Sample, shared: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw each row's estimate. `shared` holds the scores of each row's study: for its effect, and its errors."""
        between, shared_error = shared
        within, own_error = rng.standard_normal((2, studies.groups.n_rows))
        error = np.sqrt(RHO) * shared_error + np.sqrt(1 - RHO) * own_error
        return self._true_effects(effects, studies.y, between, within) + studies.se * error

    def truth(self, effects: str) -> float:
        """The median of the studies' median estimates, in a very large literature without selection."""
        rng, count = np.random.default_rng(0), len(self.sample.groups)
        studies = self.sample.take_groups(np.tile(np.arange(count), -(-_STUDIES_FOR_TRUTH // count)))
        shared = rng.standard_normal((2, len(studies.groups)))[:, studies.groups.codes]
        estimates = self._estimates(effects, studies, shared, rng)
        return float(np.median(Sample.of_mean(estimates, studies.se, studies.groups).medians().y))

    def _attempt(self, effects: str, mechanism: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Simulate one study, and return the estimates and standard errors that it reports, which may be none."""
        study = self.sample.take_groups(rng.integers(len(self.sample.groups), size=1))
        draw = partial(self._estimates, effects, study, rng.standard_normal(2), rng)

        def is_kept(y: np.ndarray) -> np.ndarray:
            return rng.random(len(y)) < np.array(SELECTION_WEIGHTS[mechanism])[interval_of(_STEPS, y, study.se)]

        y = draw()
        kept = is_kept(y)
        while mechanism == "search" and not kept.all():
            y = np.where(kept, y, draw())
            kept |= is_kept(y)
        if mechanism == "headline":
            kept[:] = kept[rng.integers(len(y))]
        return y[kept], study.se[kept]

    def generate(self, effects: str, mechanism: str, rng: np.random.Generator) -> Sample:
        """Simulate a literature with one of the `EFFECTS`, under one of the mechanisms of `SELECTION_WEIGHTS`."""
        count = min(len(self.sample.groups), _MAX_STUDIES)
        y, se, groups = reported_studies(partial(self._attempt, effects, mechanism, rng), count)
        return Sample.of_mean(y, se, groups, RHO)
