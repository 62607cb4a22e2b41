"""Predictive draws for ArviZ 1, which can be added to a fit's draws without harm. Only `compat` imports this."""

from __future__ import annotations

from typing import Any

import xarray as xr


class Predictions(xr.DataTree):
    """A tree whose `posterior` has just the draws behind its predictions, and is left out by another's `update`."""

    def items(self) -> Any:
        return [(name, node) for name, node in super().items() if name != "posterior"]
