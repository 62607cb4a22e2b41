"""Parsing the expressions in filters and formulas. They are never handed to Python, so they cannot run code.

Operators bind as in R and Stata, and what those two would read differently is refused. Python's `and`, `or`, `not`,
`in`, `//`, `%` and `a < x < b` keep Python's meaning.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from bayes2sre.errors import DataError

FILTER_FORMS = "Conditions look like: year == 2000, method != 'iv', year in [1994, 2000], not (a < 1 or b < 1)."
STRING = r"""'[^']*'|"[^"]*\""""
_LONGEST, _DEEPEST, _LONGEST_RANGE = 4000, 300, 10_000
_TOKEN = re.compile(
    rf"""\s*(?:(?P<quoted>`[^`]*`)|(?P<text>{STRING})|(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"""
    r"|(?P<symbol>%in%|%/%|%%|\*\*|//|&&|\|\||[=!~<>]=|[-+*/%^&|!~<>()\[\],=:]|(?:not\s+in|and|or|not|in)(?![\w.]))"
    r"|(?P<name>(?:[\w.]|[^\x00-\x7f\s])+))"
)
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SPECIAL, _RANGE, _SIGN, _POWER = range(1, 11)
# Each infix symbol's strength, and the operation that it spells.
_INFIX = {
    **dict.fromkeys(("or", "|", "||"), (_OR, "|")),
    **dict.fromkeys(("and", "&", "&&"), (_AND, "&")),
    **{symbol: (_COMPARISON, symbol) for symbol in ("==", "!=", "<", "<=", ">", ">=", "in", "not in")},
    "~=": (_COMPARISON, "!="),
    **{symbol: (_SUM, symbol) for symbol in "+-"},
    **{symbol: (_PRODUCT, symbol) for symbol in ("*", "/", "//", "%")},
    "%%": (_SPECIAL, "%"), "%/%": (_SPECIAL, "//"), "%in%": (_SPECIAL, "in"),
    ":": (_RANGE, ":"), "**": (_POWER, "**"), "^": (_POWER, "**"),
}  # fmt: skip
_CHAINS = ({"<", "<="}, {">", ">="})
_TRUTHS = {"True": True, "TRUE": True, "False": False, "FALSE": False}


@dataclass(frozen=True)
class Literal:
    value: bool | int | float | str


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Call:
    """A function, an operator, or a list (`[]`)."""

    function: str
    arguments: tuple[Node, ...]
    options: tuple[tuple[str, Node], ...] = ()


Node = Literal | Name | Call


def names_in(node: Node) -> set[str]:
    if isinstance(node, Call):
        return set().union(*map(names_in, node.arguments))
    return {node.name} if isinstance(node, Name) else set()


def quote_names(text: str, columns: Iterable[str]) -> str:
    """Put backticks around column names that contain spaces, so that users need not."""
    if len(text) > _LONGEST:
        raise DataError(f"A formula or filter may have at most {_LONGEST:,} characters.")
    spaced = sorted((name for name in columns if re.fullmatch(r"\w+( \w+)+", name)), key=len, reverse=True)
    if not spaced:
        return text
    names = "|".join(re.escape(name).replace(r"\ ", r"\s+") for name in spaced)
    pattern = re.compile(rf"`[^`]*`|{STRING}|(?<!\w)({names})(?!\w)", re.IGNORECASE)
    return pattern.sub(lambda match: f"`{match[1]}`" if match[1] else match[0], text)


def parse_expression(text: str) -> Node:
    parser = _Parser(text)
    try:
        node = parser.expression()
        too_deep = _depth(node) > _DEEPEST
    except RecursionError:
        too_deep = True
    if too_deep:
        raise DataError("The expression has too many parts. For many values of one column, write x in [1, 2, 3].")
    parser.expect("")
    return node


def _depth(node: Node) -> int:
    return 1 + max(map(_depth, node.arguments), default=0) if isinstance(node, Call) else 0


def _tokens(text: str) -> Iterator[tuple[str, str]]:
    position, end = 0, len(text.rstrip())
    while position < end:
        match = _TOKEN.match(text, position)
        if match is None or (match["text"] and "\\" in match["text"]):
            odd = "\\" if match else text[position:].lstrip()[0]
            problem = "is never closed" if odd in "'\"`" else "is not allowed in a formula or filter"
            raise DataError(f"Cannot understand {text!r}: {odd!r} {problem}. {FILTER_FORMS}")
        kind = str(match.lastgroup)
        yield kind, " ".join(match[kind].split()) if kind == "symbol" else match[kind]
        position = match.end()
    yield from [("symbol", "")] * 2


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.tokens, self.position = text, list(_tokens(text)), 0

    @property
    def symbol(self) -> str | None:
        kind, text = self.tokens[self.position]
        return text if kind == "symbol" else None

    @property
    def strength(self) -> int:
        return _INFIX.get(self.symbol or "", (0,))[0]

    def take(self) -> tuple[str, str]:
        self.position += 1
        return self.tokens[self.position - 1]

    def refuse(self, advice: str = FILTER_FORMS) -> DataError:
        return DataError(f"Cannot understand {self.text!r}. {advice}")

    def expect(self, symbol: str) -> None:
        if self.symbol != symbol:
            raise self.refuse("To test for equality, write ==." if self.symbol == "=" else FILTER_FORMS)
        self.take()

    def expression(self, above: int = 0) -> Node:
        """As much as is joined by operators stronger than `above`."""
        node = self.operand()
        while (strength := self.strength) > above:
            if strength == _COMPARISON:
                node = self.comparisons(node)
            elif strength == _POWER:
                node = self.power(node)
            else:
                operation, right = _INFIX[self.take()[1]][1], self.expression(strength)
                node = self.run(node, right) if operation == ":" else Call(operation, (node, right))
        return node

    def comparisons(self, left: Node) -> Node:
        links: list[Call] = []
        while self.strength == _COMPARISON:
            operation, right = _INFIX[self.take()[1]][1], self.expression(_COMPARISON)
            links.append(Call(operation, (left, right)))
            left = right
        if len(links) > 1 and not any({link.function for link in links} <= chain for chain in _CHAINS):
            raise self.refuse("Put brackets around the comparison that comes first, as in (a > 0) == 1.")
        node = links[0]
        for link in links[1:]:
            node = Call("&", (node, link))
        return node

    def power(self, base: Node) -> Node:
        symbol, sign = self.take()[1], self.symbol
        if symbol == "**":
            return Call("**", (base, self.expression(_SIGN)))
        if sign in ("-", "+"):
            self.take()
        exponent = self.expression(_POWER)
        if self.strength == _POWER:
            raise self.refuse("R and Stata read a^b^c differently. Write (a^b)^c or a^(b^c).")
        return Call("**", (base, _negated(exponent) if sign == "-" else exponent))

    def run(self, first: Node, last: Node) -> Node:
        match first, last:
            case Literal(int(low)), Literal(int(high)) if 0 <= high - low < _LONGEST_RANGE:
                return Call("c", tuple(map(Literal, range(low, high + 1))))
        raise self.refuse("Here a:b is a rising run of whole numbers, as in year %in% 2000:2005.")

    def operand(self) -> Node:
        kind, text = self.take()
        if kind == "symbol":
            return self.prefixed(text)
        if kind == "number":
            try:
                number = ast.literal_eval(text.lstrip("0") if text.isdigit() and text.strip("0") else text)
            except SyntaxError:
                raise self.refuse() from None
            return Literal(number if number < 2**53 else float(text))
        if kind != "name":
            return Name(text[1:-1]) if kind == "quoted" else Literal(text[1:-1])
        if text == ".":
            raise self.refuse("To test for a missing value, write missing(x) or is.na(x).")
        if self.symbol == "(":
            self.take()
            return self.call(text.removeprefix("np."), ")")
        return Literal(_TRUTHS[text]) if text in _TRUTHS else Name(text)

    def prefixed(self, symbol: str) -> Node:
        if symbol == "not":
            return Call("!", (self.expression(_NOT),))
        if symbol in ("!", "~"):
            node = self.expression(_SIGN)
            if self.symbol in ("%in%", "in"):
                self.take()
                node = Call("in", (node, self.expression(_SPECIAL)))
            if self.strength > _NOT:
                raise self.refuse(f"R and Stata read {symbol}a == b differently. Write !(a == b) or (!a) == b.")
            return Call("!", (node,))
        if symbol in ("-", "+"):
            node = self.expression(_SIGN)
            return _negated(node) if symbol == "-" else Call("*", (Literal(1), node))
        if symbol == "[":
            return self.call("[]", "]")
        if symbol != "(":
            raise self.refuse()
        inside = self.call("[]", ")")
        is_list = len(inside.arguments) != 1 or self.tokens[self.position - 2] == ("symbol", ",")
        return inside if is_list else inside.arguments[0]

    def call(self, function: str, closing: str) -> Call:
        arguments, options = [], []
        while self.symbol != closing:
            if function != "[]" and self.tokens[self.position + 1] == ("symbol", "="):
                key, _ = self.take()[1], self.take()
                options.append((key, self.expression()))
            else:
                arguments.append(self.expression())
            if self.symbol != closing:
                self.expect(",")
        self.take()
        return Call(function, tuple(arguments), tuple(options))


def _negated(node: Node) -> Node:
    if isinstance(node, Literal) and not isinstance(node.value, str):
        return Literal(-node.value)
    return Call("*", (Literal(-1), node))
