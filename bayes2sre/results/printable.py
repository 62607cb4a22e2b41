"""A result that lays itself out once for both the terminal and the notebook, and gives itself as plain values."""

from __future__ import annotations

import copy
import html
import math
import textwrap
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bayes2sre._version import __version__
from bayes2sre.data.metadata import MetaData, describe_data
from bayes2sre.errors import InferenceWarning, check_fraction
from bayes2sre.results.internals import Internals
from bayes2sre.text.tables import displayed, printable, text_table

_WIDTH = 110


def with_version(values: dict[str, Any]) -> dict[str, Any]:
    """Convert a whole result to plain values, and record which version of the package computed it."""
    return jsonable(values | {"bayes2sre_version": __version__})


def jsonable(value: Any) -> Any:
    """Convert tables, arrays and NumPy numbers to plain JSON values, with None for a number that does not exist."""
    if isinstance(value, pd.DataFrame):
        return {str(name): jsonable(row) for name, row in zip(value.index, value.to_dict("records"), strict=True)}
    if isinstance(value, dict | pd.Series):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [jsonable(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if value is pd.NA or (isinstance(value, float) and not math.isfinite(value)) else value


class Printable(ABC):
    """A result that lays itself out once, as lines and tables, for both the terminal and the notebook."""

    @cached_property
    def _internals(self) -> Internals:
        return Internals()

    @property
    def _level(self) -> float:
        return self._internals.level

    @abstractmethod
    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        """The parts of the printed form in order: paragraphs, as lists of lines, and tables."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain values, which is what `--json` prints.

        Returns
        -------
        dict
            Its tables and sentences, with the version of bayes2sre.
        """

    def _warning_lines(self) -> list[str]:
        """The warnings, as lines to print after the result."""
        return [f"Warning: {text}" for text in getattr(self, "warnings", ())]

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        parts = (
            displayed(block, self._level)[0].to_html(escape=True)
            if isinstance(block, pd.DataFrame)
            else "<p>" + "<br>".join(map(html.escape, block)) + "</p>"
            for block in [*self._blocks(), self._warning_lines()]
        )
        return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"


@dataclass(repr=False)
class AnalysisResult(Printable):
    """A result whose field `warnings` may be given as warning objects. It keeps those, and then holds their texts."""

    _internals: Internals = field(default_factory=Internals, kw_only=True)

    def __post_init__(self) -> None:
        given = vars(self)["warnings"]
        self._internals.own_notices = [each if isinstance(each, Warning) else InferenceWarning(each) for each in given]
        self.warnings = [str(notice) for notice in given]


def as_text(result: Printable, with_warnings: bool = True) -> str:
    """The printed form of a result. Its warnings can be left out where they have been shown already."""
    parts = (
        text_table(block, result._level)
        if isinstance(block, pd.DataFrame)
        else "\n".join(textwrap.fill(printable(line), _WIDTH, subsequent_indent="    ") for line in block)
        for block in [*result._blocks(), result._warning_lines() if with_warnings else []]
    )
    return "\n\n".join(part for part in parts if part)


_Result = TypeVar("_Result", bound=Printable)


def at_level(result: _Result, level: float) -> _Result:
    """A copy of a result that prints, plots and exports its intervals at this level."""
    check_fraction("level", level)
    result = copy.copy(result)
    result._internals = copy.copy(result._internals)
    result._internals.level = level
    return result


@dataclass(repr=False)
class Figures(Printable):
    """A printable form of a test that Python returns as a Series. The command line uses it."""

    figures: pd.Series
    data: MetaData

    @property
    def table(self) -> pd.DataFrame:
        return self.figures.to_frame().T.rename_axis("test")

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        return [describe_data(self.data), self.table]

    def to_dict(self) -> dict[str, Any]:
        return with_version({"method": self.figures.name, **self.figures, "columns": self.data.columns})
