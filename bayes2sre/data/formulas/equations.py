"""Hypotheses about the coefficients that are written as equations, such as "log(income) = 1" or "a - 2 * b = 0"."""

from __future__ import annotations

import re

import numpy as np

from bayes2sre.data.columns import matching
from bayes2sre.data.formulas.design import Design
from bayes2sre.errors import DataError
from bayes2sre.text.phrases import quoted

_NUMBER = r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"


def is_equation(design: Design, text: object) -> bool:
    """Whether text has an equals sign that is no part of the name of a term or a coefficient."""
    if not isinstance(text, str) or matching(text, [*design.names, *(term.name for term in design.term_list)]):
        return False
    while (shorter := re.sub(r"`[^`]*`|\([^()]*\)|\[[^\[\]]*\]", "", text)) != text:
        text = shorter
    return "=" in text


def parse_equation(design: Design, text: str) -> tuple[np.ndarray, float]:
    """The combination of the coefficients that an equation is about, and the value that it states."""
    from formulaic.utils.constraints import LinearConstraints

    # formulaic reads only plain names and numbers. The longest names are replaced first, since they may hold others.
    names = sorted(design.estimated, key=len, reverse=True)
    patterns = ["(" + r"\s*".join(map(re.escape, re.sub(r"[\s`]", "", name))) + ")" for name in names]
    plain = re.sub(
        rf"(?<![\w.])(?:{'|'.join(patterns)})(?![\w.\[])",
        lambda found: f" b_{design.names.index(names[(found.lastindex or 1) - 1])}_ ",
        text.replace("`", ""),
    )
    plain = re.sub(_NUMBER, lambda found: np.format_float_positional(float(found[0]), trim="0"), plain).replace(
        "==", "="
    )
    left, _, right = plain.partition("=")
    try:
        parsed = LinearConstraints.from_spec(f"({left}) = ({right})", [f"b_{at}_" for at in range(len(design.names))])
        (row,), (value,) = parsed.constraint_matrix, parsed.constraint_values
        if plain.count("=") == 1 and row.any() and np.isfinite([*row, value]).all():
            return np.array(row, dtype=float), float(value)
    except Exception:  # formulaic raises many kinds of error for what it cannot read.
        pass
    raise DataError(
        f"Cannot read {text!r} as one linear equation, such as 'x = 1' or 'x - 2 * z = 0'. "
        f"It may name the coefficients {quoted(design.estimated, 30)}."
        + (f" That of {quoted(design.offsets)} is fixed at 1." if design.offsets else "")
    )
