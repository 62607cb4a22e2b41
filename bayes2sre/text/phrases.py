"""Phrases that many messages share: lists, counts, rows and suggestions."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any


def listing(items: Iterable[Any], most: int = 12) -> str:
    values = list(items)
    shown = ", ".join(str(value) for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def quoted(items: Iterable[Any], most: int = 12) -> str:
    return listing((repr(str(item)[:80]) for item in items), most)


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def name_rows(rows: Iterable[Any]) -> str:
    values = list(rows)
    return f"{'row' if len(values) == 1 else 'rows'} {listing(values, 20)}"


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence with the known names nearest to a mistyped one."""
    by_folded = {str(option).casefold(): option for option in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=3, cutoff=0.5)
    if nearest:
        return f"Did you mean {quoted(by_folded[match] for match in nearest)}?"
    return f"The choices are {quoted(by_folded.values(), 30)}."
