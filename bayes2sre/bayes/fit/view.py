"""What the report and the analyses may read from a Bayesian fit, beyond its public attributes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes2sre.bayes.engines.engine import Engine
from bayes2sre.bayes.engines.inference import Inference
from bayes2sre.bayes.engines.summaries import Mixture
from bayes2sre.bayes.fit.idata import Labeller
from bayes2sre.bayes.fit.misfit import Misfit
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bayes.fit.studies import ObservedStudies
from bayes2sre.bayes.model.description import Description
from bayes2sre.results.view import FitView

if TYPE_CHECKING:
    import xarray as xr


class BayesView(FitView):
    """The inner workings of a Bayesian fit. `description` says what kind of model it is."""

    _fit: BayesFit

    @property
    def description(self) -> Description:
        """The model's parts and priors."""
        return self._fit._description

    @property
    def engine(self) -> Engine:
        """The engine that computed the posterior."""
        return self._fit._inference.engine

    @property
    def inference(self) -> Inference:
        """The posterior with its problem and settings, which can be questioned and refitted."""
        return self._fit._inference

    @property
    def gives_centre(self) -> bool:
        """Whether the pooled figure is the centre of t tails, and not a mean."""
        return self._fit._gives_centre

    @property
    def misfit(self) -> Misfit:
        """The tests of whether the model suits the data."""
        return self._fit._misfit

    @property
    def observed_studies(self) -> ObservedStudies | None:
        """The studies, to set the centre and the prediction interval against. None if corrected, or under a link."""
        return self._fit._observed_studies

    @property
    def labeller(self) -> Labeller:
        """What gives draws the labels of this fit's studies, rows and terms."""
        return self._fit._labeller

    @property
    def arviz_groups(self) -> dict[str, xr.Dataset]:
        """The groups of `idata`, without the copy that it makes."""
        return self._fit._groups

    def log_mean_draws(self, log_medians: np.ndarray) -> np.ndarray:
        """Under a link, draws of the log mean, one for each of the posterior's draws of a log median."""
        return self._fit._log_mean_draws(log_medians)

    def computation(self) -> list[str]:
        """How the posterior was computed and how accurately, in words."""
        return self._fit._computation()

    def new_studies(self, rows: np.ndarray, newdata: Any) -> Iterator[Mixture]:
        """The distribution of a new study's true effect at each of these design rows, which came from `newdata`."""
        return self._fit._new_studies(rows, newdata)

    def with_fewer_draws(self, per_chain: int) -> BayesFit:
        """The same fit with only its first draws, if they are independent ones from importance sampling."""
        if not self.engine.is_resampled or self.inference.settings.draws <= per_chain:
            return self._fit
        return self._fit._with_inference(self.inference.with_fewer_draws(per_chain))

    def with_priors_widened(self, factor: float) -> BayesFit:
        """The same kind of fit under wider or narrower priors. Its convergence is checked, and its misfit is not."""
        return self._fit._with_inference(self.inference.with_priors_widened(factor))._checked(misfit=False)
