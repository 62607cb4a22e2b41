"""The warnings that a report shows, each in one place, and its note on a transformed scale."""

from __future__ import annotations

from collections.abc import Iterator

from bayes2sre.bias.cautions import cautions_among
from bayes2sre.core.steps import direction_caution
from bayes2sre.data.metadata import as_reported, transform_of
from bayes2sre.errors import (
    ConvergenceWarning,
    DataWarning,
    WarningKind,
    kind_of,
    not_among,
    prefixed,
    split_misfits,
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
        of_fit = split_misfits(run.fit._internals.notices)[1]
        return blocks.warning_box([*of_fit, *filter(calls_for_action, correction_notices(run))])

    yield "The warnings", gathered


def calls_for_action(notice: Warning) -> bool:
    """Whether a warning of the correction asks for another run or another input."""
    return isinstance(notice, ConvergenceWarning | DataWarning) or kind_of(notice) == WarningKind.NEEDS_OPTION


def correction_notices(run: Analyses) -> list[Warning]:
    """The warnings of the corrected estimate that the main fit and the opening have not given."""
    notices = new_notices(run, run.correction.found)
    said = cautions_among(notices)
    if not run.choices.direction_was_given:
        said += direction_caution(run.choices.bias.direction, as_reported(run.data)[0])
    return prefixed("In the correction for publication bias", not_among(notices, said))


def new_notices(run: Analyses, *results: Printable | None) -> list[Warning]:
    """The warnings of these results that the main fit does not have. Misfit is reported for the main fit alone."""
    notices = [notice for result in results if result is not None for notice in result._internals.notices]
    return not_among(split_misfits(notices)[1], run.fit.warnings)
