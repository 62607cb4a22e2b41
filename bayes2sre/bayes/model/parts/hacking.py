"""Selection or p-hacking, whichever a draw has: the part that an average over both kinds of model needs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from bayes2sre.bayes.model.parts.part import Draws, Variable, take
from bayes2sre.bayes.model.parts.selection import Selection
from bayes2sre.bayes.model.priors import Prior
from bayes2sre.core.groups import Groups
from bayes2sre.core.steps import StepSelection, interval_names, weight_names

HACKING_WEIGHTS = "omega_hacking"


@dataclass(frozen=True, eq=False)
class SelectionOrHacking(Selection):
    """A selection function, with a second set of weights for p-hacking. In each draw, at least one set is all 1.

    No likelihood has both. So whatever needs one uses `split`, and takes each kind in turn.
    """

    hacking: StepSelection = field(kw_only=True)

    @property
    def _labels(self) -> list[str]:
        return weight_names(self.hacking, HACKING_WEIGHTS)[1:]

    def variables(self, groups: Groups) -> list[Variable]:
        weights = Variable(HACKING_WEIGHTS, Prior("Uniform", (0.0, 1.0)), len(self._labels), "interval_hacking")
        return [*super().variables(groups), weights]

    def coordinates(self) -> dict[str, np.ndarray]:
        return super().coordinates() | {"interval_hacking": np.arange(2, len(self._labels) + 2)}

    def reported(self, draws: Draws) -> Draws:
        weights = np.moveaxis(draws[HACKING_WEIGHTS], -1, 0)
        return super().reported(draws) | dict(zip(self._labels, weights, strict=True))

    def meaning(self, name: str) -> str | None:
        if name not in self._labels:
            return super().meaning(name)
        return f"share of studies that accept {interval_names(self.hacking)[self._labels.index(name) + 1]}"

    def split(self, draws: Draws) -> tuple[np.ndarray, list[tuple[Selection, Draws]]]:
        """Mark the draws with p-hacking. Also return the part and its draws for those without it, and those with it."""
        hacked = draws[HACKING_WEIGHTS][..., -1] < 1
        ratios = np.exp(np.diff(np.log(draws[HACKING_WEIGHTS]), prepend=0.0))
        selected = Selection(self.priors, self.steps), take(draws, ~hacked)
        return hacked, [selected, (Selection.of_steps(self.hacking, {}), take(draws | {"omega_ratio": ratios}, hacked))]

    def saved(self) -> dict[str, Any]:
        return super().saved() | {"hacking": asdict(self.hacking)}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> SelectionOrHacking | None:
        if "hacking" not in saved:
            return None
        selection = Selection.restored(saved)
        assert selection is not None
        return cls(selection.priors, selection.steps, hacking=StepSelection(**saved["hacking"]))
