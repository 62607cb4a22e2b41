"""A progress bar for work outside the sampler."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sized
from typing import Any

from bayes2sre.bayes.engines.settings import Settings


def tracked(items: Iterable[Any], words: str, settings: Settings, total: int | None = None) -> Iterable[Any]:
    """Iterate over `items`, with a progress bar labelled `words` if the settings ask for one."""
    if not settings.progressbar:
        return items
    from rich.console import Console
    from rich.progress import track

    total = len(items) if isinstance(items, Sized) else total
    return track(items, words, total, console=Console(file=sys.stderr), transient=True)
