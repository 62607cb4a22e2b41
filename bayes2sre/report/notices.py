"""The warnings that a report shows, each in one place, and its note on a transformed scale."""

from __future__ import annotations

from collections.abc import Iterator

from bayes2sre.bias.cautions import cautions_among
from bayes2sre.core.steps import direction_caution
from bayes2sre.data.metadata import as_reported, transform_of
from bayes2sre.errors import (
    ConvergenceWarning,
    DataWarning,
    MisfitWarning,
    WarningKind,
    kind_of,
    reworded,
)
from bayes2sre.report import blocks
from bayes2sre.report.analyses import Analyses
from bayes2sre.report.blocks import Block, Part
from bayes2sre.results.printable import Printable


def scale_note(run: Analyses) -> str:
    """A sentence that names the transformed scale, for figures that are on it when the opening's are not."""
    transform = transform_of(run.data)
    return f" The estimates here are {transform.analysed_as}." if transform else ""


def cautions(run: Analyses) -> Iterator[Part]:
    """The box under the opening, with the warnings that call for action. The rest are in their sections."""

    def gathered() -> Block:
        of_fit = [notice for notice in run.fit._internals.notices if not isinstance(notice, MisfitWarning)]
        return blocks.warning_box([*of_fit, *filter(calls_for_action, correction_notices(run))])

    yield "The warnings", gathered


def calls_for_action(notice: Warning) -> bool:
    """Whether a warning of the correction asks for another run or another input."""
    return isinstance(notice, ConvergenceWarning | DataWarning) or kind_of(notice) == WarningKind.NEEDS_OPTION


def correction_notices(run: Analyses) -> list[Warning]:
    """The warnings of the corrected estimate that the main fit and the opening have not given."""
    said = (
        []
        if run.choices.direction_was_given
        else direction_caution(run.choices.bias.direction, as_reported(run.data)[0])
    )
    notices = new_notices(run, run.correction.found)
    notices = [notice for notice in notices if str(notice) not in (*said, *cautions_among(notices))]
    return [reworded(notice, f"In the correction for publication bias: {notice}") for notice in notices]


def new_notices(run: Analyses, *results: Printable | None) -> list[Warning]:
    """The warnings of these results that the main fit does not have. Misfit is reported for the main fit alone."""
    known = set(run.fit.warnings)
    notices = [notice for result in results if result is not None for notice in result._internals.notices]
    return [notice for notice in notices if str(notice) not in known and not isinstance(notice, MisfitWarning)]
