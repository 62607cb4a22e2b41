"""The part of Python that formulas and row filters may use.

formulaic and pandas evaluate what they are given, so every expression passes through here first.
"""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np

from bayes2sre.errors import DataError

_NUMPY = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sign", "square", "minimum", "maximum", "where")
_FORMULAIC = ("I", "C", "center", "scale", "standardize", "poly", "bs", "cr", "Treatment", "Sum")
_CONTRASTS = ("contr.treatment", "contr.sum")
FUNCTIONS = {name: getattr(np, name) for name in _NUMPY}
NAMESPACE = FUNCTIONS | {"np": SimpleNamespace(**FUNCTIONS)}
_CALLABLE = {*_NUMPY, *(f"np.{name}" for name in _NUMPY), *_FORMULAIC, *_CONTRASTS}
_KEYWORDS = {"degree", "df", "base", "reference", "levels", "raw", "ddof", "contrasts"}
_EXPANDING = ("poly", "bs", "cr")
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr)
_LONGEST = 4000
FILTER_FORMS = "Conditions look like: year == 2000, method != 'iv', year in [1994, 2000], not (a < 1 or b < 1)."
_MOST_BASIS_COLUMNS = 20
_STRING = r"""'[^']*'|"[^"]*\""""


def _refuse(what: str) -> DataError:
    return DataError(
        f"{what} is not allowed in a formula or filter. Use column names, numbers, arithmetic, comparisons and the "
        f"functions {', '.join((*_FORMULAIC, *_NUMPY))}."
    )


def quote_names(text: str, columns: Iterable[str]) -> str:
    """Put backticks around column names that contain spaces, so that users need not."""
    if len(text) > _LONGEST:
        raise DataError(f"A formula or filter may have at most {_LONGEST:,} characters.")
    spaced = sorted((name for name in columns if re.fullmatch(r"\w+( \w+)+", name)), key=len, reverse=True)
    if not spaced:
        return text
    names = "|".join(re.escape(name).replace(r"\ ", r"\s+") for name in spaced)
    pattern = re.compile(rf"`[^`]*`|{_STRING}|(?<!\w)({names})(?!\w)", re.IGNORECASE)
    return pattern.sub(lambda match: f"`{match[1]}`" if match[1] else match[0], text)


@dataclass
class Expression:
    """A checked expression, and the columns in it."""

    tree: ast.Expression
    aliases: dict[str, str]
    variables: list[ast.Name] = field(default_factory=list)
    in_arithmetic: set[str] = field(default_factory=set)
    basis_columns: int = 1

    def name(self, node: ast.Name) -> str:
        return self.aliases.get(node.id, node.id)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(self.name(node) for node in self.variables))

    @property
    def factor(self) -> str | None:
        """The column, if this is C(column, ...)."""
        call = self.tree.body
        is_factor = isinstance(call, ast.Call) and ast.unparse(call.func) == "C" and bool(call.args)
        return self.name(call.args[0]) if is_factor and isinstance(call.args[0], ast.Name) else None  # type: ignore[attr-defined]

    def source(self, rename: Callable[[str], str]) -> str:
        """Python source with each column renamed. The expression is used up."""
        for node in self.variables:
            node.id = rename(self.name(node))
        return ast.unparse(self.tree)


def parse_expression(text: str) -> Expression:
    aliases: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        key = f"quoted_column_{len(aliases)}"
        aliases[key] = match[1]
        return key

    # Strings are kept this simple so that no two parsers can disagree about where one ends.
    strings = [found for found in re.findall(rf"`[^`]*`|({_STRING})", text) if found]
    if "\\" in text or "\n" in text or any("`" in string for string in strings):
        raise _refuse("A backslash, a line break or a backtick inside quotes")
    plain = re.sub(rf"`([^`]*)`|{_STRING}", alias, text).strip()
    try:
        tree = ast.parse(plain, mode="eval")
        expression = Expression(tree, aliases)
        _check(tree.body, expression)
    except (SyntaxError, RecursionError, MemoryError, ValueError) as error:
        if isinstance(error, DataError):
            raise
        hint = " Put `backticks` around the column's name." if keyword.iskeyword(plain.split(" ")[0]) else ""
        raise DataError(f"Cannot understand {text!r}. {FILTER_FORMS}{hint}") from error
    return expression


def _check(node: ast.expr, found: Expression, arithmetic: bool = False) -> None:
    match node:
        case ast.Name():
            found.variables.append(node)
            if arithmetic:
                found.in_arithmetic.add(found.name(node))
        case ast.Constant(value=int() | float()):
            pass
        case ast.Constant(value=str()) if not arithmetic:
            pass
        case ast.List(elts=items) | ast.Tuple(elts=items) if not arithmetic:
            for item in items:
                _check(item, found)
        case ast.BinOp(left=left, op=operator, right=right) if isinstance(operator, _ARITHMETIC):
            if isinstance(operator, ast.Pow) and not _has_column(node) and not _is_small_power(left, right):
                raise _refuse(f"The large number {ast.unparse(node)}")
            _check(left, found, arithmetic=True)
            _check(right, found, arithmetic=True)
        case ast.UnaryOp(operand=operand):
            _check(operand, found, arithmetic=True)
        case ast.BoolOp(values=items):
            for item in items:
                _check(item, found, arithmetic=True)
        case ast.Compare(ops=[ast.In() | ast.NotIn()], comparators=[ast.Constant(value=value)]):
            raise DataError(f"'in' takes a list, such as [{value!r}].")
        case ast.Compare(left=left, comparators=others):
            for item in (left, *others):
                _check(item, found)
        case ast.Call():
            _check_call(node, found, arithmetic)
        case ast.BinOp(op=ast.BitXor()):
            raise DataError(f"{ast.unparse(node)!r} is not allowed: for a power, write ** in place of ^.")
        case _:
            raise _refuse(repr(ast.unparse(node)))


def _check_call(call: ast.Call, found: Expression, arithmetic: bool) -> None:
    name = ast.unparse(call.func)
    if name not in _CALLABLE:
        raise _refuse(f"The function {name!r}")
    if any(option.arg not in _KEYWORDS for option in call.keywords):
        raise _refuse(f"An option in {ast.unparse(call)!r}")
    arguments = [*call.args, *(option.value for option in call.keywords)]
    function = FUNCTIONS.get(name.removeprefix("np."))
    # A further argument to a NumPy function is where to write its result.
    if isinstance(function, np.ufunc) and len(arguments) != function.nin:
        raise DataError(f"{name} takes {function.nin} argument(s), in {ast.unparse(call)!r}.")
    if name in _EXPANDING:
        for size in arguments[1:]:
            if not (isinstance(size, ast.Constant) and isinstance(size.value, int)) or size.value > _MOST_BASIS_COLUMNS:
                raise DataError(f"The degree or df of {name} must be a whole number up to {_MOST_BASIS_COLUMNS}.")
            found.basis_columns = max(found.basis_columns, size.value)
    takes_text = name in ("I", "C", "Treatment", "Sum", "where", "np.where", *_CONTRASTS)
    for argument in arguments:
        _check(argument, found, arithmetic or not takes_text)


def _has_column(node: ast.expr) -> bool:
    functions = {id(part) for call in ast.walk(node) if isinstance(call, ast.Call) for part in ast.walk(call.func)}
    return any(isinstance(part, ast.Name) and id(part) not in functions for part in ast.walk(node))


def _is_small_power(base: ast.expr, exponent: ast.expr) -> bool:
    try:
        return abs(ast.literal_eval(base)) <= 1000 and abs(ast.literal_eval(exponent)) <= 100
    except (ValueError, TypeError):
        return False
