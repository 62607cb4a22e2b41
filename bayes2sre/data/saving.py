"""`MetaData` as arrays and plain values, which is how a saved fit holds its data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.data.cells.column_types import as_labels
from bayes2sre.data.cells.dates import DateStyle
from bayes2sre.data.metadata import MetaData


def saved_facts(data: MetaData) -> dict[str, Any]:
    """Everything about the data but its table, as plain values."""
    return {
        "source": data.source,
        "columns": data.columns,
        "notices": data.notices,
        "doubts": data._unusable,
        "filters": data._filters,
        "ci_level": data._ci_level,
        "ratio": data.ratio,
        "transform": data.transform,
        "link": data.link,
        "errors_follow": data._errors_follow,
        "preparation": data.preparation,
        "dates": asdict(data._dates),
        "dropped_rows": [row if isinstance(row, int) else str(row) for row in data.dropped_rows],
    }


def saved_table(data: MetaData) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
    """The arrays of the table, and a description of each column. Text is stored as codes, with its levels described."""
    arrays, columns, table = {}, [], data._table
    for position, (name, column) in enumerate([("row", table.index.to_series()), *table.items()]):
        entry: dict[str, Any] = {"name": name}
        if column.dtype.kind in "iuf":
            arrays[f"column_{position}"] = column.to_numpy()
        else:
            entry["categorical"] = isinstance(column.dtype, pd.CategoricalDtype)
            levels = pd.Categorical(column if entry["categorical"] else as_labels(column))
            arrays[f"column_{position}"] = levels.codes.astype(np.int32)
            entry["levels"] = [str(level) for level in levels.categories]
        columns.append(entry)
    if data._recorded_sizes is not None:
        arrays["recorded_sizes"] = data._recorded_sizes
    if data._reported is not None:
        arrays["reported"] = data._reported
    if data._imputed is not None:
        arrays["imputed"] = data._imputed.astype(np.int8)
    if data._correlations is not None:
        entries = data._correlations.tocoo()
        arrays |= {"correlations": entries.data, "correlated_rows": np.array([entries.row, entries.col])}
    return arrays | {"estimates": data.estimates, "standard_errors": data.standard_errors}, columns


def restored_data(facts: Mapping[str, Any], entries: list[dict[str, Any]], arrays: dict[str, np.ndarray]) -> MetaData:
    """Rebuild the data from `saved_facts` and `saved_table`. A fact that an older format lacks takes its default."""
    columns = []
    for position, entry in enumerate(entries):
        values: Any = arrays[f"column_{position}"]
        if "levels" in entry:
            values = pd.Series(pd.Categorical.from_codes(values, entry["levels"]))
            values = values if entry["categorical"] else as_labels(values)
        columns.append(pd.Series(values, name=entry["name"]))
    table = pd.concat(columns[1:], axis=1).set_axis(pd.Index(columns[0]).rename(None))
    dates = DateStyle(**facts["dates"]) if "dates" in facts else DateStyle.of(table)
    unusable = dict(facts["doubts"])
    if "dates" not in facts:  # A file from before dates were read marks its date columns as unusable.
        unusable = {name: reason for name, reason in unusable.items() if name not in dates.orders}
    correlations = None
    if "correlations" in arrays:
        from scipy.sparse import csr_array

        correlations = csr_array((arrays["correlations"], tuple(arrays["correlated_rows"])), (len(table),) * 2)
    return MetaData(
        arrays["estimates"], arrays["standard_errors"], table,
        facts["columns"], facts["source"], tuple(facts["notices"]), unusable, tuple(facts["filters"]),
        facts["ci_level"], tuple(facts["dropped_rows"]), dates, facts.get("ratio", False),
        tuple(facts.get("preparation", ())), facts.get("transform"), arrays.get("recorded_sizes"),
        facts.get("link"), arrays.get("reported"), facts.get("errors_follow", False), _imputed=arrays.get("imputed"),
        _correlations=correlations,
    )  # fmt: skip
