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
_MAX_LENGTH = 4000
_MAX_DEPTH = 300
_MAX_RANGE = 10_000
_TOKEN = re.compile(
    rf"""\s*(?:(?P<quoted>`[^`]*`)|(?P<text>{STRING})|(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"""
    r"|(?P<symbol>%in%|%/%|%%|\*\*|//|&&|\|\||[=!~<>]=|[-+*/%^&|!~<>()\[\],=:]|(?:not\s+in|and|or|not|in)(?![\w.]))"
    r"|(?P<name>(?:[\w.]|[^\x00-\x7f\s])+))"
)
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SPECIAL, _RANGE, _SIGN, _POWER = range(1, 11)
# Each infix symbol's precedence, and the operation that it spells.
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
# The comparisons that may be chained, as in a < x <= b.
_CHAINS = ({"<", "<="}, {">", ">="})
_TRUTHS = {"True": True, "TRUE": True, "False": False, "FALSE": False}


@dataclass(frozen=True)
class Literal:
    """A number, a truth value or quoted text."""

    value: bool | int | float | str


@dataclass(frozen=True)
class Name:
    """The name of a column."""

    name: str


@dataclass(frozen=True)
class Call:
    """A function, an operator, or a list (`[]`)."""

    function: str
    arguments: tuple[Node, ...]
    options: tuple[tuple[str, Node], ...] = ()


Node = Literal | Name | Call


def names_in(node: Node) -> set[str]:
    """The names of the columns that an expression uses."""
    if isinstance(node, Call):
        return set().union(*map(names_in, node.arguments))
    return {node.name} if isinstance(node, Name) else set()


def in_backticks(name: str) -> str:
    """A column's name as a formula needs it, with backticks if it is not an identifier."""
    return name if name.isidentifier() else f"`{name}`"


def quote_names(text: str, columns: Iterable[str]) -> str:
    """Put backticks around column names that contain spaces, so that users need not."""
    if len(text) > _MAX_LENGTH:
        raise DataError(f"A formula or filter may have at most {_MAX_LENGTH:,} characters.")
    spaced = sorted((name for name in columns if re.fullmatch(r"\w+( \w+)+", name)), key=len, reverse=True)
    if not spaced:
        return text
    names = "|".join(re.escape(name).replace(r"\ ", r"\s+") for name in spaced)
    pattern = re.compile(rf"`[^`]*`|{STRING}|(?<!\w)({names})(?!\w)", re.IGNORECASE)
    return pattern.sub(lambda match: f"`{match[1]}`" if match[1] else match[0], text)


def parse_expression(text: str) -> Node:
    """Parse a filter, or one factor of a formula, into a tree."""
    parser = _Parser(text)
    try:
        node = parser.expression()
        too_deep = _depth(node) > _MAX_DEPTH
    except RecursionError:
        too_deep = True
    if too_deep:
        raise DataError("The expression has too many parts. For many values of one column, write x in [1, 2, 3].")
    parser.expect("")
    return node


def _depth(node: Node) -> int:
    return 1 + max(map(_depth, node.arguments), default=0) if isinstance(node, Call) else 0


def _tokens(text: str) -> Iterator[tuple[str, str]]:
    """Each token's kind and text."""
    position, end = 0, len(text.rstrip())
    while position < end:
        match = _TOKEN.match(text, position)
        if match is None or (match["text"] and "\\" in match["text"]):
            character = "\\" if match else text[position:].lstrip()[0]
            problem = "is never closed" if character in "'\"`" else "is not allowed in a formula or filter"
            raise DataError(f"Cannot understand {text!r}: {character!r} {problem}. {FILTER_FORMS}")
        kind = str(match.lastgroup)
        yield kind, " ".join(match[kind].split()) if kind == "symbol" else match[kind]
        position = match.end()
    # Two end markers, since the parser looks one token ahead.
    yield from [("symbol", "")] * 2


class _Parser:
    """A precedence-climbing parser of one expression."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = list(_tokens(text))
        self.position = 0

    @property
    def symbol(self) -> str | None:
        """The next token, if it is an operator or punctuation."""
        kind, text = self.tokens[self.position]
        return text if kind == "symbol" else None

    @property
    def precedence(self) -> int:
        """How tightly the next token binds, or 0 if it is not an infix operator."""
        return _INFIX.get(self.symbol or "", (0,))[0]

    def take(self) -> tuple[str, str]:
        self.position += 1
        return self.tokens[self.position - 1]

    def refuse(self, advice: str = FILTER_FORMS) -> DataError:
        """The error for an expression that cannot be parsed."""
        return DataError(f"Cannot understand {self.text!r}. {advice}")

    def expect(self, symbol: str) -> None:
        if self.symbol != symbol:
            raise self.refuse("To test for equality, write ==." if self.symbol == "=" else FILTER_FORMS)
        self.take()

    def expression(self, above: int = 0) -> Node:
        """Parse as much as is joined by operators of higher precedence than `above`."""
        node = self.operand()
        while (precedence := self.precedence) > above:
            if precedence == _COMPARISON:
                node = self.comparisons(node)
            elif precedence == _POWER:
                node = self.power(node)
            else:
                operation = _INFIX[self.take()[1]][1]
                right = self.expression(precedence)
                node = self.integer_range(node, right) if operation == ":" else Call(operation, (node, right))
        return node

    def comparisons(self, left: Node) -> Node:
        """Parse a comparison, or a chain such as `a < x < b`."""
        links: list[Call] = []
        while self.precedence == _COMPARISON:
            operation = _INFIX[self.take()[1]][1]
            right = self.expression(_COMPARISON)
            links.append(Call(operation, (left, right)))
            left = right
        if len(links) > 1 and not any({link.function for link in links} <= chain for chain in _CHAINS):
            raise self.refuse("Put brackets around the comparison that comes first, as in (a > 0) == 1.")
        node = links[0]
        for link in links[1:]:
            node = Call("&", (node, link))
        return node

    def power(self, base: Node) -> Node:
        """Parse the exponent of `base`. `**` groups from the right, and a chain of `^` is refused."""
        symbol = self.take()[1]
        sign = self.symbol
        if symbol == "**":
            return Call("**", (base, self.expression(_SIGN)))
        if sign in ("-", "+"):
            self.take()
        exponent = self.expression(_POWER)
        if self.precedence == _POWER:
            raise self.refuse("R and Stata read a^b^c differently. Write (a^b)^c or a^(b^c).")
        return Call("**", (base, _negated(exponent) if sign == "-" else exponent))

    def integer_range(self, first: Node, last: Node) -> Node:
        """Expand R's `first:last` into a list."""
        match first, last:
            case Literal(int(low)), Literal(int(high)) if 0 <= high - low < _MAX_RANGE:
                return Call("c", tuple(map(Literal, range(low, high + 1))))
        raise self.refuse("Here a:b must be an increasing range of whole numbers, as in year %in% 2000:2005.")

    def operand(self) -> Node:
        """Parse a constant, a name, a call, or whatever a symbol begins."""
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
        """Parse what follows a negation, a sign or an opening bracket."""
        if symbol == "not":
            return Call("!", (self.expression(_NOT),))
        if symbol in ("!", "~"):
            node = self.expression(_SIGN)
            if self.symbol in ("%in%", "in"):
                self.take()
                node = Call("in", (node, self.expression(_SPECIAL)))
            if self.precedence > _NOT:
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
        """Parse arguments and named options up to the `closing` bracket."""
        arguments, options = [], []
        while self.symbol != closing:
            if function != "[]" and self.tokens[self.position + 1] == ("symbol", "="):
                key = self.take()[1]
                self.expect("=")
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
