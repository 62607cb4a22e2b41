"""What the report may read from an average over bias models, beyond its public attributes."""

from __future__ import annotations

import pandas as pd

from bayes2sre.bayes.fit.view import BayesView
from bayes2sre.bias.average.inference import AverageInference
from bayes2sre.bias.average.result import BiasAverage


class AverageView(BayesView):
    """The inner workings of an average over models of publication bias."""

    _fit: BiasAverage

    @property
    def inference(self) -> AverageInference:
        return self._fit._inference

    def model_table(self) -> pd.DataFrame:
        """The members as they are printed."""
        return self._fit._model_table()

    def rivals(self, level: float) -> pd.DataFrame | None:
        """The means under the selection models and under the funnel models, with intervals, if they disagree."""
        return self._fit._rivals(level)

    def supposes_hidden_sign(self) -> bool:
        """Whether the correction supposes hidden estimates of a sign that hardly any reported one has."""
        return self._fit._supposes_hidden_sign()
