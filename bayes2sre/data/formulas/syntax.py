"""Parsing a formula, and refusing the mistakes that formulaic would read as some other model.

formulaic does the algebra of terms. It never sees what is inside a call: each is parsed here, and looked up by name.
"""

from __future__ import annotations

import ast
import keyword
import math
import re
import warnings
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.parser.types import Factor, Term

from bayes2sre.data.columns import matching
from bayes2sre.data.expression_parser import STRING, Name, Node, parse_expression, quote_names
from bayes2sre.data.formulas.factors import is_offset
from bayes2sre.data.limits import MAX_MODEL_COLUMNS, check_limit
from bayes2sre.errors import DataError
from bayes2sre.text.advice import option

_MAX_CROSSINGS = 12
_NUMBER = r"(?<![\w.])\d[\d.]*(?![\w.])"
# Adding or removing 0 or 1 sets the intercept, and so is not taken for arithmetic.
_WITH_A_NUMBER = rf"{_NUMBER}\s*[*/:]\s*\w+|\w+\s*[*/:]\s*{_NUMBER}|\w+\s*[-+]\s*(?![01](?![\w.])){_NUMBER}"
_PIECE = re.compile(rf"`[^`]*`|{STRING}|[\w.]+\(|[\w.]+|.", re.DOTALL)
_STAND_IN = r"stand_in_\d+_"


def parse_formula(typed: str, columns: list[str], estimate: str) -> tuple[Any, dict[str, Node]]:
    """Parse a formula into formulaic's terms, and the expression of each factor in them by its name."""
    text = quote_names(typed, columns)
    outside, pieces = _set_aside(text)

    def restored(part: str) -> str:
        return re.sub(_STAND_IN, lambda match: pieces.get(match[0], match[0]), part)

    left, tilde, right = outside.partition("~")
    if tilde and left.strip() and not matching(restored(left).strip(" `"), [estimate]):
        raise DataError(f"The left side of a formula is always the estimate. Write '~{restored(right)}'.")
    right = right if tilde else left
    if mistake := _mistake_in(right, columns):
        raise DataError(restored(mistake))
    factors = {key: _factor(piece) for key, piece in pieces.items() if key in right}
    # Two spellings of one factor must be one name to formulaic.
    first = {name: key for key, (name, _) in reversed(factors.items())}
    first |= {name: name for name in first if re.fullmatch(r"[^\W\d]\w*", name)}
    right = re.sub(_STAND_IN, lambda match: first[factors[match[0]][0]] if match[0] in factors else match[0], right)
    try:
        formula = Formula(right)
    except Exception as error:
        reason = restored(str(error).splitlines()[0])
        raise DataError(f"Cannot understand the formula {text!r}: {reason}") from error
    if not right.strip() or not isinstance(formula, SimpleFormula):
        raise DataError(f"The formula {text!r} must be one sum of moderators, such as '~ year + method'.")
    check_limit(len(formula), MAX_MODEL_COLUMNS, "model columns", "Use fewer terms.")
    kept = {factor.expr for term in formula for factor in term.factors}
    if removed := [name for name in re.findall(r"-\s*([^\W\d][\w.]*)", right) if name not in kept]:
        raise DataError(
            f"In a formula, '- {restored(removed[0])}' removes a term, and does not subtract. "
            "For a difference, write I(a - b)."
        )
    nodes: dict[str, Node] = {}

    def looked_up(factor: Any) -> Any:
        if factor.eval_method.value == "literal":
            return factor
        name, node = factors.get(factor.expr, (factor.expr, Name(factor.expr)))
        nodes.setdefault(name, node)
        return Factor(name, eval_method="lookup")

    terms = list(SimpleFormula([Term(list(map(looked_up, term.factors))) for term in formula]))
    offsets = [term for term in terms if any(is_offset(nodes.get(factor.expr)) for factor in term.factors)]
    if len(offsets) == len(terms) > 0 or any(len(term.factors) > 1 for term in offsets):
        raise DataError("offset(...) cannot be in an interaction, and needs a coefficient beside it to estimate.")
    return SimpleFormula(sorted(terms, key=offsets.__contains__), _ordering="none"), nodes


def _set_aside(text: str) -> tuple[str, dict[str, str]]:
    """The formula with a stand-in for each call and each quoted name, and what they stand for."""
    outside, inside = "", ""
    depth = 0
    keys: dict[str, str] = {}
    for piece in _PIECE.findall(text):
        if not (depth or piece[0] in "`{" or (len(piece) > 1 and piece[-1] == "(")):
            outside += piece
            continue
        inside += piece
        if piece[-1] in "({":
            depth += 1
        elif piece in ")}":
            depth -= 1
        if not depth:
            outside += f" {keys.setdefault(inside, f'stand_in_{len(keys)}_')} "
            inside = ""
    if depth or "`" in keys:
        raise DataError(f"Cannot understand the formula {text!r}: a bracket or a backtick is never closed.")
    return re.sub(rf" ({_STAND_IN}) (?![\w.])", r"\1", outside), {key: piece for piece, key in keys.items()}


def _factor(piece: str) -> tuple[str, Node]:
    """A factor's name and its expression. Names are spaced as Python spaces them, where that keeps the meaning."""
    if piece[0] == "`":
        return piece[1:-1], Name(piece[1:-1])
    # A column named like a Python keyword gets a trailing "_", which the matching of columns ignores.
    typed = re.sub(rf"`({'|'.join(keyword.kwlist)})`", r"\1_", piece[1:-1].strip() if piece[0] == "{" else piece)
    node = parse_expression(typed)
    quotes = []

    def hidden(match: re.Match[str]) -> str:
        quotes.append(match[0])
        return match[0] if match[1] is None else f"quoted_{len(quotes)}_"

    try:
        with warnings.catch_warnings(action="ignore"):
            tidy = ast.unparse(ast.parse(re.sub(rf"`([^`]*)`|{STRING}", hidden, typed), mode="eval"))
        tidy = re.sub(r"quoted_(\d+)_", lambda match: quotes[int(match[1]) - 1], tidy)
        return (tidy if parse_expression(tidy) == node else typed), node
    except (SyntaxError, ValueError, IndexError, RecursionError, MemoryError):
        return typed, node


def as_typed(name: str, node: Node) -> str:
    """A factor as it must be typed in a formula. This is the inverse of `_factor`."""
    if isinstance(node, Name):
        return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
    return name if re.fullmatch(_STAND_IN, _set_aside(name)[0]) else f"{{{name}}}"


def _mistake_in(outside: str, columns: list[str]) -> str | None:
    """The message for anything that formulaic would silently misread or expand without end, or None."""
    for name in columns:
        if re.search(r"\w\s*[-+*/:]\s*\w", name) and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", outside):
            return f"Put backticks around the column's name in the formula: `{name}`."
    if re.search(r"(?<![\w.])\.(?![\w.])", outside):
        return "A formula cannot use '.' for all columns. List the moderators, as in '~ year + method'."
    if "#" in outside or re.search(r"(?<![\w.])[ic]\.[A-Za-z]", outside):
        return "In a formula, write C(x) for Stata's i.x, x for c.x, a:b for a#b, and a * b for a##b."
    if package := re.search(r"[\w.]+:::?", outside):
        return f"A formula cannot use R's packages. Leave out {package[0]!r}."
    if "|" in outside:
        return (
            "Leave random effects out of the formula: the study column provides them. "
            f"A random slope goes in {option('random', '1 + dose | study')}."
        )
    if re.search(r"[<>=&!\[]", outside):
        return "In a formula, a comparison goes inside I(...), as in I(year > 2000)."
    if power := re.search(r"([\w.]+)\s*(?:\*\*|\^)\s*(\d+)", outside):
        return f"In a formula, {power[0]!r} is not a power. Write I({power[1]} ** {power[2]})."
    if square := re.search(r"(?<![\w.])([\w.]+)\s*[*:]\s*\1(?![\w.])", outside):
        return f"In a formula, {square[0]!r} is not a square. Write I({square[1]} ** 2)."
    if arithmetic := re.search(_WITH_A_NUMBER, outside):
        return f"In a formula, {arithmetic[0]!r} is not arithmetic. Write I({arithmetic[0]})."
    n_names = len(set(re.findall(r"[A-Za-z_]\w*", outside)))
    crossings = max(len(re.findall(r"(?<!\*)[*:/](?!\*)", part)) for part in re.split(r"\+(?![^(]*\))", outside))
    degrees = [int(degree) for degree in re.findall(r"(?:\*\*|\^)\s*\(*\s*(\d+)", outside)]
    if crossings > _MAX_CROSSINGS or (degrees and math.prod(degrees) * math.log(max(n_names, 2)) > math.log(1e5)):
        return f"Too many model columns: the limit is {MAX_MODEL_COLUMNS}. Use fewer interactions."
    return None
