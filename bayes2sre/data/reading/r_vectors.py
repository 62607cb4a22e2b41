"""The values and attributes of R's vectors, whether they are stored in full or in a compact form (ALTREP)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayes2sre.data.limits import MAX_TABLE_CELLS, check_limit
from bayes2sre.data.reading import r_serialization as r
from bayes2sre.data.reading.decoding import TextDecoder

_COMPACT_TYPES = {b"compact_intseq": r.INTEGER, b"compact_realseq": r.DOUBLE, b"deferred_string": r.CHARACTER}


class RVector:
    """An object of an R file, seen as a vector. Its type and length are known before any value is read."""

    def __init__(self, file: r.RFile, stored: r.RObject, decoder: TextDecoder) -> None:
        while stored.type == r.ALTREP and stored.name[0].startswith(b"wrap_"):
            state = stored.parts[0][1]
            wrapped = state.parts[0][1] if state.parts else next(file.elements(state))
            stored = replace(wrapped, attributes=stored.attributes)
        if stored.type == r.ALTREP and stored.name[0].startswith(b"arrow::"):  # Its state is the plain vector.
            plain = stored.parts[0][1]
            stored = replace(plain, attributes=plain.attributes | stored.attributes)
        self._file, self._stored, self._decoder = file, stored, decoder
        self.type, self.length = stored.type, stored.length
        if stored.type == r.ALTREP and stored.name[0] in _COMPACT_TYPES:
            self.type, self._state = _COMPACT_TYPES[stored.name[0]], stored.parts[0][1]
            if self.type == r.CHARACTER:
                self.length = self._vector(self._state.parts[0][1]).length
            else:
                self.length = int(file.numbers(self._state)[0])

    @property
    def is_list(self) -> bool:
        return self.type == r.LIST

    def _vector(self, stored: r.RObject) -> RVector:
        return RVector(self._file, stored, self._decoder)

    def attribute(self, name: str) -> RVector | None:
        stored = self._stored.attributes.get(name.encode())
        return None if stored is None else self._vector(stored)

    def text_attribute(self, name: str) -> list[str]:
        """The strings of an attribute, with NA as a blank."""
        found = self.attribute(name)
        return [text or "" for text in found.values()] if found and found.type == r.CHARACTER else []

    def classes(self) -> set[str]:
        """The object's S3 classes, including those that an S4 object extends."""
        return {*self.text_attribute("class"), *self.text_attribute(".S3Class")}

    def elements(self) -> Iterator[RVector]:
        return map(self._vector, self._file.elements(self._stored))

    def members(self) -> Iterator[tuple[str, RVector]]:
        """The names and values in a workspace or a list. An element with no name is called by its position."""
        if self.type == r.PAIRLIST:
            yield from ((self._decoder.decode(*name), self._vector(value)) for name, value in self._stored.parts)
        elif self.is_list:
            names = iter(self.text_attribute("names"))
            yield from ((next(names, "") or str(place), value) for place, value in enumerate(self.elements(), 1))

    def stored_numbers(self) -> np.ndarray:
        """The numbers as they are stored, with R's own bit patterns for NA."""
        if self._stored.type != r.ALTREP:
            return self._file.numbers(self._stored)
        # R stores 1:1e9 in a few bytes.
        check_limit(self.length, MAX_TABLE_CELLS, "cells", "Save the table alone, with saveRDS.")
        _, start, step = self._file.numbers(self._state)
        return (start + step * np.arange(self.length)).astype("i4" if self.type == r.INTEGER else "f8")

    def values(self) -> np.ndarray:
        """Numbers as floats with NaN for every kind of NA, or text with None."""
        if self.type == r.CHARACTER:
            return self._numbers_as_text() if self._stored.type == r.ALTREP else self._texts()
        numbers = self.stored_numbers()
        return np.where(numbers == r.INTEGER_NA if numbers.dtype.kind == "i" else np.isnan(numbers), np.nan, numbers)

    def _texts(self) -> np.ndarray:
        strings = self._file.strings(self._stored)
        texts = {string: string and self._decoder.decode(*string) for string in dict.fromkeys(strings)}
        return np.array([texts[string] for string in strings], dtype=object)

    def _numbers_as_text(self) -> np.ndarray:
        """The result of `as.character`, which R stores as the numbers that it was given."""
        numbers, scipen = (self._vector(part) for _, part in self._state.parts)
        distinct, positions = np.unique(numbers.values(), return_inverse=True)
        penalty = np.inf if numbers.type == r.INTEGER else scipen.values()[0]
        return np.array([_as_character(number, penalty) for number in distinct], dtype=object)[positions]


def _as_character(number: float, scientific_penalty: float) -> str | None:
    """A number as R writes it: to 15 digits, in the shorter of fixed and scientific notation."""
    if np.isnan(number):
        return None
    if np.isinf(number):
        return "Inf" if number > 0 else "-Inf"
    rounded = float(f"{number:.15g}") or 0.0
    fixed = f"{number:.0f}" if abs(number) >= 1e15 else np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return scientific if len(fixed) > len(scientific) + scientific_penalty else fixed
