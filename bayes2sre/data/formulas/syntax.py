"""Parsing a formula, and refusing the slips that formulaic would read as some other model."""

from __future__ import annotations

import keyword
import math
import re
from typing import Any

from formulaic import Formula

from bayes2sre.data.columns import matching
from bayes2sre.data.formulas.expressions import quote_names
from bayes2sre.data.limits import MAX_MODEL_COLUMNS, check_limit
from bayes2sre.errors import DataError

_MOST_CROSSINGS = 12
_NUMBER = r"(?<![\w.])\d[\d.]*(?![\w.])"
# Adding or removing 0 or 1 is the intercept's business.
_WITH_A_NUMBER = rf"{_NUMBER}\s*[*/:]\s*\w+|\w+\s*[*/:]\s*{_NUMBER}|\w+\s*[-+]\s*(?![01](?![\w.])){_NUMBER}"


def parse_formula(typed: str, columns: list[str], estimate: str) -> Any:
    text = quote_names(typed, columns)
    left, tilde, right = text.partition("~")
    if tilde and left.strip() and not matching(left.strip(" `"), [estimate]):
        raise DataError(f"The left side of a formula is always the estimate. Write '~{right}'.")
    right = right if tilde else left
    _check_operators(right, columns)
    # Inside a call, formulaic drops the backticks that protect a name such as lambda. Columns match without the "_".
    right = re.sub(rf"(\([^()]*?)`({'|'.join(keyword.kwlist)})`", r"\1\2_", right)
    try:
        formula = Formula(right)
    except Exception as error:
        raise DataError(f"Cannot understand the formula {text!r}: {str(error).splitlines()[0]}") from error
    if not right.strip() or not hasattr(formula, "differentiate") or hasattr(formula, "_structure"):
        raise DataError(f"The formula {text!r} must be one sum of moderators, such as '~ year + method'.")
    check_limit(len(formula), MAX_MODEL_COLUMNS, "model columns", "Use fewer terms.")
    _check_subtractions(right, formula)
    return formula


def _check_subtractions(text: str, formula: Any) -> None:
    kept = " ".join(factor.expr for term in formula for factor in term.factors)
    for quoted_name, name in re.findall(r"-\s*(?:`([^`]*)`|([^\W\d]\w*))", text):
        if not re.search(rf"(?<!\w){re.escape(quoted_name or name)}(?!\w)", kept):
            raise DataError(
                f"In a formula, '- {quoted_name or name}' removes a term, and does not subtract. "
                "For a difference, write I(a - b)."
            )


def _check_operators(text: str, columns: list[str]) -> None:
    """Refuse what formulaic would silently read otherwise than meant, or expand without end."""
    aliases: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        return aliases.setdefault(match[0], f"quoted_or_call_{len(aliases)}")

    def typed(part: str) -> str:
        for original, key in reversed(aliases.items()):
            part = part.replace(key, original)
        return part

    outside = re.sub(r"`[^`]*`", alias, text)
    while (shorter := re.sub(r"[\w.]+\([^()]*\)|\{[^{}]*\}", alias, outside)) != outside:
        outside = shorter
    for name in columns:
        if re.search(r"\w\s*[-+*/:]\s*\w", name) and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", outside):
            raise DataError(f"Put backticks around the column's name in the formula: `{name}`.")
    if re.search(r"(?<![\w.])\.(?![\w.])", outside):
        raise DataError("A formula cannot use '.' for all columns. List the moderators, as in '~ year + method'.")
    if "#" in outside or re.search(r"(?<![\w.])[ic]\.[A-Za-z]", outside):
        raise DataError("In a formula, write C(x) for Stata's i.x, x for c.x, a:b for a#b, and a * b for a##b.")
    if "|" in outside:
        raise DataError("Leave random effects out of the formula: the study column provides them.")
    if power := re.search(r"([\w.]+)\s*(?:\*\*|\^)\s*(\d+)", outside):
        raise DataError(f"In a formula, {typed(power[0])!r} is not a power. Write I({typed(power[1])} ** {power[2]}).")
    if square := re.search(r"(?<![\w.])([\w.]+)\s*[*:]\s*\1(?![\w.])", outside):
        raise DataError(f"In a formula, {typed(square[0])!r} is not a square. Write I({typed(square[1])} ** 2).")
    if arithmetic := re.search(_WITH_A_NUMBER, outside):
        raise DataError(f"In a formula, {typed(arithmetic[0])!r} is not arithmetic. Write I({typed(arithmetic[0])}).")
    n_names = len(set(re.findall(r"[A-Za-z_]\w*", text)))
    crossings = max(len(re.findall(r"(?<!\*)[*:/](?!\*)", part)) for part in re.split(r"\+(?![^(]*\))", outside))
    degrees = [int(degree) for degree in re.findall(r"(?:\*\*|\^)\s*\(*\s*(\d+)", outside)]
    if crossings > _MOST_CROSSINGS or (degrees and math.prod(degrees) * math.log(max(n_names, 2)) > math.log(1e5)):
        raise DataError(f"Too many model columns: the limit is {MAX_MODEL_COLUMNS}. Use fewer interactions.")
