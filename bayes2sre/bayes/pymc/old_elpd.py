"""A LOO result for ArviZ before version 1, whose own is a Series with other names. Only `compat` imports this."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import fields
from typing import Any

import arviz
import arviz_stats.utils

_OLD_NAMES = {"elpd_loo": "elpd", "se": "se", "p_loo": "p", "loo_i": "elpd_i"}


class ELPDData(arviz.stats.ELPDData, arviz_stats.utils.ELPDData):
    """A LOO result with the entries of both `arviz` and `arviz_stats`, so that each accepts it."""

    @classmethod
    def of(cls, result: Any) -> ELPDData:
        """Convert a result of `arviz_stats`."""
        entries = {old: result[new] for old, new in _OLD_NAMES.items()} | vars(result)
        return cls(list(entries.values()), index=list(entries), dtype=object)

    def copy(self, deep: bool = True) -> ELPDData:
        return type(self)(deepcopy(list(self)) if deep else list(self), index=self.index, dtype=object)


def _entry(name: str) -> property:
    """Make a property that reads and writes the Series entry of this name."""
    return property(lambda self: self.get(name), lambda self, value: self.__setitem__(name, value))


for _field in fields(arviz_stats.utils.ELPDData):  # Their defaults would hide the entries.
    setattr(ELPDData, _field.name, _entry(_field.name))
