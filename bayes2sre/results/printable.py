"""A result that lays itself out once, for both the terminal and the notebook."""

from __future__ import annotations

import copy
import html
import textwrap
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, TypeVar

import pandas as pd

from bayes2sre.data.metadata import MetaData, describe_data
from bayes2sre.errors import InferenceWarning, check_fraction
from bayes2sre.results.plain_values import with_version
from bayes2sre.text.tables import displayed, printable, text_table

POOLED = "pooled mean"
_WIDTH = 110


class Printable(ABC):
    """A result that lays itself out once, as lines and tables, for both the terminal and the notebook."""

    _level = 0.95
    """The level of the intervals that it prints, plots and exports."""

    @property
    def _pooled_name(self) -> str:
        """What it calls its one-number answer. Under t tails that is a centre, and not a mean."""
        return POOLED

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

    def _all_notices(self) -> list[Warning]:
        """Its `warnings`, each with its class and kind."""
        return [InferenceWarning(text) for text in getattr(self, "warnings", ())]

    def _cautions(self) -> list[str]:
        """The warnings, as lines to print after the result."""
        return [f"Warning: {text}" for text in getattr(self, "warnings", ())]

    def _text(self, cautions: bool = True) -> str:
        blocks = [*self._blocks(), self._cautions() if cautions else []]
        parts = (
            text_table(block, self._level)
            if isinstance(block, pd.DataFrame)
            else "\n".join(textwrap.fill(printable(line), _WIDTH, subsequent_indent="    ") for line in block)
            for block in blocks
        )
        return "\n\n".join(part for part in parts if part)

    def __repr__(self) -> str:
        return self._text()

    def _repr_html_(self) -> str:
        parts = (
            displayed(block, self._level)[0].to_html(escape=True)
            if isinstance(block, pd.DataFrame)
            else "<p>" + "<br>".join(map(html.escape, block)) + "</p>"
            for block in [*self._blocks(), self._cautions()]
        )
        return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"


_Result = TypeVar("_Result", bound=Printable)


def level_of(result: Printable) -> float:
    """The level of the intervals that a result prints, plots and exports."""
    return result._level


def at_level(result: _Result, level: float) -> _Result:
    """A copy of a result that prints, plots and exports its intervals at this level."""
    check_fraction("level", level)
    result = copy.copy(result)
    result._level = level
    return result


def pooled_name_of(result: Printable) -> str:
    """What a result calls its one-number answer, such as "pooled mean"."""
    return result._pooled_name


def notices_of(result: Printable) -> list[Warning]:
    """A result's `warnings` as warning objects, so that they can be told apart by class and kind."""
    return result._all_notices()


def text_without_warnings(result: Printable) -> str:
    """The printed form of a result whose warnings have been shown already."""
    return result._text(cautions=False)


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
