"""The pooled estimate under ever stronger assumptions about publication bias, at any level of the interval."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from bayes2sre.bayes.engines.summaries import Summary, summarise_about_median, summarise_draws, summarise_mixture

AS_REPORTED = "As reported"
JUMPS = "Corrected for the jumps in the z-statistics"
JOURNALS = "If journals also favour whole studies 3 to 1"
AVERAGE = "If true effects are symmetric (model average)"
FUNNEL = "If all funnel asymmetry is bias (PET-PEESE)"
_SHOWN_RATIO = 3.0


@dataclass(frozen=True)
class Assumptions:
    """What the rows of the table are computed from. The fields are arrays, and are saved under their names."""

    as_reported: np.ndarray
    """The posterior without correction, as the weights, means and variances of a mixture of normals."""
    ratios: np.ndarray
    """The rising ratios, from 1, by which journals may favour a study whose headline estimate is significant."""
    reweighted: np.ndarray
    """The draws that are corrected for the jumps and for each of those ratios, with shape (ratios, draws)."""
    pet_peese: np.ndarray
    """PET-PEESE's estimate, standard error and degrees of freedom. They are NaN if it could not be fitted."""
    smearings: np.ndarray | None = None
    """Under a link, where the rest are log medians: the `Smearing` of the model that is reweighted, and PET-PEESE's."""
    factor_shifts: np.ndarray | None = None
    """Under a link, how much further than the log median each of the `reweighted` draws moves the log mean."""

    def rows(self, level: float, average: Summary | None = None) -> dict[str, Summary]:
        """Summarise the estimate under each assumption. The average over bias models has a row if it is given."""
        weights, means, variances = self.as_reported
        estimate, se, df = self.pet_peese
        margin = stdtrit(df, (1 + level) / 2) * se
        return {
            AS_REPORTED: (
                summarise_mixture(weights, means, variances, level)
                if variances.any()
                else summarise_draws(means, level)
            ),
            JUMPS: summarise_about_median(self.reweighted[0], level),
            JOURNALS: summarise_about_median(self.reweighted[list(self.ratios).index(_SHOWN_RATIO)], level),
            **({} if average is None else {AVERAGE: average}),
            FUNNEL: (estimate, se, estimate - margin, estimate + margin),
        }

    def ratio_at_zero(self, level: float) -> float:
        """The ratio at which the reweighted interval reaches zero: 1 if it does already, and infinity if at none."""
        side = np.sign(np.median(self.reweighted[0]))
        limits = np.quantile(side * self.reweighted, (1 - level) / 2, axis=1)
        if limits[0] <= 0:
            return 1.0
        if limits.min() > 0:
            return np.inf
        first = int(np.argmax(limits <= 0))
        around = [first, first - 1]
        return float(np.exp(np.interp(0, limits[around], np.log(self.ratios[around]))))

    def saved(self) -> dict[str, np.ndarray]:
        return {f"assumptions_{name}": values for name, values in vars(self).items() if values is not None}

    @classmethod
    def restored(cls, arrays: Mapping[str, np.ndarray]) -> Assumptions:
        return cls(
            **{name.removeprefix("assumptions_"): arrays[name] for name in arrays if name.startswith("assumptions_")}
        )
