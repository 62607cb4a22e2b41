"""Finding the table among the objects of an .rds or .RData file."""

from __future__ import annotations

import pandas as pd

from bayes2sre.data.columns import Request, matching
from bayes2sre.data.limits import MAX_TABLE_CELLS, MAX_TABLE_COLUMNS, check_limit
from bayes2sre.data.reading.decoding import TextDecoder
from bayes2sre.data.reading.r_columns import convert_frame, is_data_frame
from bayes2sre.data.reading.r_serialization import RFile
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
        frames = _data_frames(RVector(file, file.root, decoder), source, chosen)
        name = _choose(frames, source, request, chosen)
        return name, *convert_frame(frames[name])

    name, cells, notices = decoder.run(convert)
    return cells, f"{source}, data frame {name!r}" if name else source, decoder.notices + notices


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
