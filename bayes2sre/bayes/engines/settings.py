"""The user's settings for a sampler, with the random numbers and the progress bars that follow from them."""

from __future__ import annotations

import secrets
import sys
from collections.abc import Iterable, Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes2sre.errors import DataWarning, WarningKind, check_count, check_fraction, unused_options
from bayes2sre.text.advice import stderr_is_terminal


@dataclass(frozen=True)
class Settings:
    """Sampler arguments, under PyMC's names."""

    draws: int = 1000
    tune: int = 400
    chains: int = 4
    cores: int | None = None
    target_accept: float = 0.9
    random_seed: Any = None
    progressbar: bool | None = None

    def __post_init__(self) -> None:
        seed = self.random_seed
        if isinstance(seed, np.random.Generator):
            seed = seed.integers(2**31)
        seed = secrets.randbelow(2**31) if seed is None else seed
        check_count("random_seed", seed, 0)
        object.__setattr__(self, "random_seed", int(seed) % 2**63)
        for name, minimum in (("draws", 4), ("tune", 1), ("chains", 1), ("cores", 1)):
            if name != "cores" or self.cores is not None:
                check_count(name, getattr(self, name), minimum)
                object.__setattr__(self, name, int(getattr(self, name)))
        check_fraction("target_accept", self.target_accept)
        object.__setattr__(
            self, "progressbar", stderr_is_terminal() if self.progressbar is None else bool(self.progressbar)
        )

    def with_fewer_draws(self, count: int) -> Settings:
        """These settings with at most `count` draws, where they are independent. NUTS still takes all of them."""
        return replace(_FewerDraws(**vars(self)), draws=min(self.draws, count), all_draws=self.for_nuts().draws)

    def for_nuts(self) -> Settings:
        """The settings with which NUTS runs, so that its advice to raise `draws` is about the user's own number."""
        return self

    def unused_by_exact_engine(self, draws_too: bool = False) -> list[Warning]:
        """A warning for each setting that was given, and that the exact engine has no use for."""
        return self.unused("the exact engine runs no sampler", draws_too)

    def unused(self, reason: str, draws_too: bool = False) -> list[Warning]:
        """A warning for each setting that was given, and that only a sampler would use."""
        names = ["tune", "cores", "target_accept"]
        if draws_too:
            names += ["draws", "chains"]
        notices = unused_options(Settings, reason, **{name: getattr(self, name) for name in names})
        return [DataWarning(str(notice), kind=WarningKind.UNUSED_SAMPLER_OPTION) for notice in notices]

    def rng(self, purpose: str) -> np.random.Generator:
        """Make a separate random stream for each purpose, so that no result depends on what was asked for before it."""
        return np.random.default_rng([self.random_seed, *purpose.encode()])


@dataclass(frozen=True)
class _FewerDraws(Settings):
    """The settings of a side analysis, which remember the number of draws that the user asked for."""

    all_draws: int = 1000

    def for_nuts(self) -> Settings:
        return replace(self, draws=self.all_draws)


def tracked(items: Iterable[Any], words: str, settings: Settings, total: int | None = None) -> Iterable[Any]:
    """Iterate over `items`, with a progress bar labelled `words` if the settings ask for one."""
    if not settings.progressbar:
        return items
    from rich.console import Console
    from rich.progress import track

    total = len(items) if isinstance(items, Sized) else total
    return track(items, words, total, console=Console(file=sys.stderr), transient=True)
