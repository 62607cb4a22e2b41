"""The result of REML or ML."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.formulas.levels import find_level
from bayes2sre.errors import check_fraction
from bayes2sre.frequentist.levels import LevelSolution, solve_with_levels
from bayes2sre.frequentist.result import FrequentistFit
from bayes2sre.frequentist.uncertainty import Uncertainty
from bayes2sre.results.heterogeneity import SHARES, level_table, typical_sampling_variance
from bayes2sre.results.questions import PREDICTION_COLUMNS


class RemlFit(FrequentistFit):
    """A fit by REML or ML, with its shares of variance and the effects of any further levels."""

    _levels: LevelSolution

    @classmethod
    def with_levels(cls, design: Design, sample: Sample, method: str, title: str, assumptions: str) -> RemlFit:
        found = solve_with_levels(sample, [len(level.labels) for level in design.levels], method == "REML")
        names = ["sigma_total"] if sample.groups.all_single else ["sigma_eta", "sigma_mu"]
        sds = dict(zip([*names, *(level.parameter for level in design.levels)], found.sds, strict=True))
        fit = cls(
            design,
            title,
            found.beta,
            Uncertainty.with_df(found.root, np.inf, "model-based"),
            sds=sds,
            assumptions=assumptions,
        )
        fit._levels, fit._shares = found, design.in_data_order(design.average @ found.influence)
        fit.statistics |= {"log_likelihood": found.log_likelihood} if method == "ML" else {}
        return fit

    def variance_shares(self, level: float = 0.95) -> pd.DataFrame:
        """The share of an estimate's variance at each level, with Higgins and Thompson's typical sampling variance.

        Unlike a Bayesian fit's, they have no intervals at any `level`.
        """
        names = SHARES | {level.parameter: level.share for level in self._design.levels}
        parts = {names[name]: sd**2 for name, sd in self._positive.items()}
        shares = pd.Series(parts | {"sampling error": typical_sampling_variance(self.data.standard_errors)})
        return (shares / shares.sum()).rename_axis("share of variance").to_frame("estimate")

    def level_effects(self, column: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """The shrunken mean for each value of a further level, at the average moderators, with its `deviation`.

        The prediction interval is for a new study that has this value.
        """
        check_fraction("level", level)
        chosen, own = find_level(self._design, column)
        found = self._levels
        deviation, variance, absorbed = found.effects[own], found.effect_variances[own], found.absorbed[own]
        estimate = self._design.average @ self._beta + deviation
        se = np.sqrt(variance + self._uncertainty.errors(self._design.average - absorbed) ** 2)
        others = self._heterogeneity_variance() - self._positive[chosen.parameter] ** 2
        half, wide = ndtri((1 + level) / 2) * np.sqrt([se**2, se**2 + others])
        values = estimate, se, estimate - half, estimate + half, estimate - wide, estimate + wide
        deviation_se = np.sqrt(variance + self._uncertainty.errors(absorbed) ** 2)
        return level_table(
            self._design, chosen, dict(zip(PREDICTION_COLUMNS, values, strict=True)), deviation, deviation_se
        )
