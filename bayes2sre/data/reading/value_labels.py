"""Turning the codes of Stata, SPSS, SAS and haven into their labels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayes2sre.data.cells.layout import blank_cells, label_text
from bayes2sre.text.phrases import listing


def with_labels(column: pd.Series, labels: Mapping[Any, str], notices: list[str]) -> pd.Series:
    """A column as categories if every value has a label. If only some have, it is unchanged and a notice is added."""
    is_text = not pd.api.types.is_numeric_dtype(column)
    # The label of a tagged missing value has NaN or a letter for its code.
    labels = dict(
        sorted((code, text) for code, text in labels.items() if pd.notna(code) and isinstance(code, str) == is_text)
    )
    if not labels:
        return column
    labelled = column.isin(list(labels)).to_numpy(bool)
    if (labelled | blank_cells(column)).all():
        uses = Counter(labels.values())
        names = {code: text if uses[text] == 1 else f"{text} ({label_text(code)})" for code, text in labels.items()}
        categories = pd.Categorical(column.astype(object).map(names), categories=list(names.values()))
        return pd.Series(categories, column.index, name=column.name)
    if labelled.any():
        present = set(column[labelled])
        used = listing((f"{label_text(code)} = {text!r}" for code, text in labels.items() if code in present), 4)
        if is_text:
            outcome = "so its codes were kept. If you use it, filter out any code for a missing value."
        else:
            outcome = (
                "and was read as numbers. If you use it, filter out any code for a missing value, or write "
                f"C({column.name}) for categories."
            )
        notices.append(f"Column {column.name!r} has labels for only some values ({used}), {outcome}")
    return column
