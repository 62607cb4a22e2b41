"""Phrases that many messages share: lists, counts, rows and suggestions."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any


def listing(items: Iterable[Any], limit: int = 12) -> str:
    """Join items with commas. Beyond `limit`, the rest are counted."""
    values = list(items)
    shown = ", ".join(str(value) for value in values[:limit])
    return shown if len(values) <= limit else f"{shown} and {len(values) - limit:,} more"


def joined(words: list[str], between: str = ", ", before_last: str = " and ") -> str:
    """Words as a list in a sentence, such as "a, b and c"."""
    return before_last.join(filter(None, [between.join(words[:-1]), *words[-1:]]))


def quoted(items: Iterable[Any], limit: int = 12) -> str:
    """Like `listing`, with each item in quotes."""
    return listing((repr(str(item)[:80]) for item in items), limit)


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """A number with its noun, such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def name_rows(rows: Iterable[Any]) -> str:
    """Name rows for a message, as in "rows 3, 4, 9"."""
    values = list(rows)
    return f"{'row' if len(values) == 1 else 'rows'} {listing(values, 20)}"


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence with the known names nearest to a mistyped one."""
    by_folded = {str(option).casefold(): option for option in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=3, cutoff=0.5)
    if nearest:
        return f"Did you mean {quoted(by_folded[match] for match in nearest)}?"
    return f"The choices are {quoted(by_folded.values(), 30)}."
