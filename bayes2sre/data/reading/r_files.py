"""Finding the table among the objects of an .rds or .RData file."""

from __future__ import annotations

import pandas as pd

from bayes2sre.data.columns import Request, matching
from bayes2sre.data.limits import MAX_TABLE_CELLS, MAX_TABLE_COLUMNS, check_limit
from bayes2sre.data.reading.decoding import TextDecoder
from bayes2sre.data.reading.r_columns import convert_frame, is_data_frame
from bayes2sre.data.reading.r_serialization import LOGICAL, NULL, RFile
from bayes2sre.data.reading.r_vectors import RVector
from bayes2sre.errors import DataError
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import quoted, suggest


def read_r(
    content: bytes, source: str, request: Request, chosen: str | None, encoding: str | None
) -> tuple[pd.DataFrame, str, list[str]]:
    """Read one data frame, and return it with a description of its source and the notices about it."""
    file = RFile(content)
    decoder = TextDecoder(source, encoding, file.native_encoding)

    def convert() -> tuple[str, pd.DataFrame, list[str]]:
        root = RVector(file, file.root, decoder)
        frames = _data_frames(root, source, chosen)
        name = _choose(frames, source, request, chosen)
        cells, notices = convert_frame(frames[name])
        return name, _fitted_rows(cells, root, name, notices), notices

    name, cells, notices = decoder.run(convert)
    return cells, f"{source}, data frame {name!r}" if name else source, decoder.notices + notices


def _fitted_rows(cells: pd.DataFrame, root: RVector, name: str, notices: list[str]) -> pd.DataFrame:
    """The rows that a model was fitted to. Those of metafor and meta keep the whole table, beside their `subset`."""
    model = root if name == "data" else dict(root.members()).get(name[:-5]) if name.endswith("$data") else None
    subset = dict(model.members()).get("subset") if model and model.classes() else None
    if subset is None or subset.type == NULL:
        return cells
    if subset.type != LOGICAL or subset.length != len(cells):
        notices.append(
            f"The model was fitted to a subset, but its whole table was read. Choose with {option('where')}."
        )
        return cells
    if not (fitted := subset.values() == 1).all():
        notices.append(
            f"Read only the {fitted.sum():,} of {len(cells):,} rows in the subset that the model was fitted to."
        )
    return cells[fitted]


def _data_frames(root: RVector, source: str, chosen: str | None) -> dict[str, RVector]:
    """The data frames by name. Those in a workspace's lists count only if needed, since a model holds its data too."""
    if is_data_frame(root):
        return {"": root}
    frames, lists = {}, {}
    longest = root.length
    for name, member in root.members():
        longest = max(longest, member.length)
        if is_data_frame(member):
            frames[name] = member
        elif member.is_list and member.length <= MAX_TABLE_COLUMNS:
            lists[name] = member
    if not frames or (chosen is not None and not matching(chosen, list(frames))):
        for outer, member in lists.items():
            frames |= {f"{outer}${name}": inner for name, inner in member.members() if is_data_frame(inner)}
    if not frames:
        check_limit(longest, MAX_TABLE_CELLS, "cells", "Save the table alone, as a data frame.")
        raise DataError(f"{source} holds no data frame. In R, make one with as.data.frame, and save that.")
    return frames


def _choose(frames: dict[str, RVector], source: str, request: Request, chosen: str | None) -> str:
    """The name of the data frame to read: the chosen one, or the only one whose columns meet the request."""
    names = list(frames) if chosen is None else matching(chosen, list(frames))
    usable = [name for name in names if request.resolution_error(frames[name].text_attribute("names")) is None]
    names = usable or names
    if not names:
        raise DataError(f"{source} has no data frame {chosen!r}. {suggest(str(chosen), frames)}")
    if len(names) > 1:
        raise DataError(f"{source} holds the data frames {quoted(names)}. Choose one with {option('sheet')}.")
    return names[0]
