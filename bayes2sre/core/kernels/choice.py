"""The one place that chooses which compiled likelihood serves a model.

`core.likelihood` asks it for arrays, and `bayes.pymc` while it builds a graph, so compiled code never has to choose.
"""

from __future__ import annotations

from enum import Enum, auto

from bayes2sre.core.steps import StepSelection, TwoStages, has_headline, is_p_hacking


class Kernel(Enum):
    """The compiled likelihoods, each named after its module in this folder."""

    PLAIN = auto()
    """No selection."""
    SELECTED = auto()
    """Selection by `search`, `censor` or `study`."""
    HEADLINE = auto()
    """Selection by a headline, alone or after a search."""
    P_HACKING = auto()
    """Independent rows, some of whose sampling errors were redrawn."""
    MIXED = auto()
    """No selection, with the study-level latent variables integrated out."""
    MIXED_SELECTED = auto()
    """Any selection, with the study-level latent variables integrated out. It has no gradient."""
    SEPARATE = auto()
    """Independent rows under at most one stage of selection, at many points in one call. It has no gradient."""


def choose_kernel(selection: StepSelection | None, *, integrate_latents: bool = False) -> Kernel:
    """Choose the kernel for a model. `integrate_latents` integrates out each study's z and tail weight."""
    if is_p_hacking(selection):
        assert not integrate_latents, "No kernel has both p-hacking and study-level latent variables."
        return Kernel.P_HACKING
    if integrate_latents:
        return Kernel.MIXED if selection is None else Kernel.MIXED_SELECTED
    if selection is None:
        return Kernel.PLAIN
    return Kernel.HEADLINE if has_headline(selection) else Kernel.SELECTED


def choose_value_kernel(selection: StepSelection | None, *, integrate_latents: bool, independent_rows: bool) -> Kernel:
    """Choose the kernel for values at many points, where no gradient is needed.

    `independent_rows` says that each group is one row, with no between-study variance. The choice is never PLAIN,
    which always computes its gradient: MIXED has the same model as a special case.
    """
    if (
        independent_rows
        and not integrate_latents
        and not isinstance(selection, TwoStages)
        and not is_p_hacking(selection)
    ):
        return Kernel.SEPARATE
    return choose_kernel(selection, integrate_latents=integrate_latents or selection is None)
