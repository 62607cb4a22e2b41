"""What the rest of the package knows about a way of computing a posterior."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from bayes2sre.bayes.engines.settings import Settings


@dataclass(frozen=True)
class Engine:
    """An engine's name, its words, and the traits of its draws. Every posterior holds the engine that made it."""

    name: str
    """The value of `fit.engine`, which is also saved with the fit and can be passed as `engine=`."""
    title: str
    """The words for the first line of a summary, such as "by NUTS"."""
    describe_run: Callable[[Mapping[str, float], Settings], str]
    """Describes one run and its accuracy, from the posterior's `facts`."""
    describe_method: Callable[[Settings], str] | None = None
    """Gives the sentence for a report's section on methods."""
    refit_with: str = "auto"
    """The choice of engine for refits, such as those without one study."""
    is_exact: bool = False
    """Whether summaries come from a grid, so that they have no Monte Carlo error and no sampler's settings apply."""
    is_hamiltonian: bool = False
    """Whether the draws are those of Hamiltonian chains, with divergences and R-hat to check. Under selection, such
    chains also sample each study's latent variables, which the other engines integrate out."""
    is_resampled: bool = False
    """Whether the draws were resampled from weighted ones, and so repeat. Their effective number is `facts["ess"]`."""
