"""The names of terms and studies, as a plot or a paper's table shows them."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping

from bayes2sre.text.tables import printable

_FACTOR = re.compile(r"(?:`[^`]*`|'[^']*'|\([^()]*(?:\([^()]*\)[^()]*)*\)|\[[^\[\]]*\]|[^:])+")
"""A part of an interaction, within which a colon may stand in quotes or brackets."""


def readable(term: str, labels: Mapping[str, str] = {}) -> str:
    """A term or a coefficient without the syntax of formulas, and with `labels` in place of the names in it.

    `I(kind == 'best')` becomes "kind = best", and `C(method)[T.iv]:year` becomes "method: iv × year".
    """
    if term in labels:
        return labels[term]
    if len(factors := _FACTOR.findall(term)) > 1:
        return " × ".join(readable(factor, labels) for factor in factors)
    if category := re.fullmatch(r"(.+?)\[(?:T\.)?([^\[\]]*)\]", term):
        name = readable(category[1], labels)
        return name if category[2] == "True" else f"{name}: {labels.get(category[2], category[2])}"
    if column := re.fullmatch(r"C\((`[^`]*`|[^,()]+)(?:,.*)?\)", term):
        return readable(column[1], labels)
    if condition := re.fullmatch(r"I\((.*)\)", term):
        text = re.sub(r"""(['"])(.*?)\1""", r"\2", condition[1])
        return text.replace("==", "=").replace("!=", "≠").replace(" ** 2", "²").replace("`", "")
    return labels.get(term.replace("`", ""), term.replace("`", ""))


def short(label: object, max_length: int = 40) -> str:
    """A label cut to a length by leaving out its middle."""
    text = printable(str(label))
    ending = text[-9:].partition(" ")[2] or text[-8:]
    return text if len(text) <= max_length else f"{text[: max_length - len(ending) - 1].rstrip()}…{ending}"


def distinct_labels(labels: Iterable[object], max_length: int = 40) -> list[str]:
    """Labels cut to about a length. Those that differ still do, since the place where they differ is kept."""
    texts = [printable(str(label)) for label in labels]
    alike: dict[str, set[str]] = {}
    for text in texts:
        alike.setdefault(short(text, max_length), set()).add(text)
    shown: dict[str, str] = {}
    for cut, group in alike.items():
        shown |= dict.fromkeys(group, cut) if len(group) == 1 else _around_difference(sorted(group), max_length)
    return [shown[text] for text in texts]


def _around_difference(texts: list[str], max_length: int) -> dict[str, str]:
    """For texts with the same two ends: their start, and the words from where they part. Failing that, a number too."""
    first, head = len(os.path.commonprefix(texts)), max_length // 3  # noqa: RUF071
    start = max(head, texts[0].rfind(" ", 0, first) + 1, first - head)
    cut = {}
    for text in texts:
        rest = text[start:]
        cut[text] = f"{text[:head]}{'…' if start > head else ''}{short(rest, max_length - head - 1)}"
    if len(set(cut.values())) == len(cut):
        return cut
    return {text: f"{label} ({number})" for number, (text, label) in enumerate(cut.items(), 1)}
