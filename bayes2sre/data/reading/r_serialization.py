"""R's serialization format, as `saveRDS` and `save` write it. A file is parsed and never run.

Parsing notes where each vector lies and how long it is, and reads its values only on request. So the size of a table is
known before memory is spent on it, and the functions and models beside it are only stepped over. The rdata library can
do neither.
"""

from __future__ import annotations

import codecs
import re
import struct
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from bayes2sre.data.limits import MAX_R_DEPTH, MAX_R_OBJECTS, check_limit

# The type codes of R's C interface, followed by those that occur only in files.
SYMBOL, PAIRLIST, CLOSURE, ENVIRONMENT, PROMISE, CALL, SPECIAL, BUILTIN, STRING, LOGICAL = range(1, 11)
INTEGER, DOUBLE, COMPLEX, CHARACTER, DOTS = range(13, 18)
LIST, EXPRESSION, BYTECODE, POINTER, WEAK_REFERENCE, RAW, S4 = range(19, 26)
ALTREP, _PAIRLIST_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES = 238, 239, 240
_REPEATED_CALL, _FIRST_OF_REPEATED_CALLS, NULL, _REFERENCE = 243, 244, 254, 255
_NAMED_ENVIRONMENTS = (247, 248, 249)
_CONSTANTS = (241, 242, 250, 251, 252, 253, NULL)
_PAIRS = (PAIRLIST, CLOSURE, PROMISE, CALL, DOTS)
_BYTECODE_CALLS = (
    PAIRLIST, CALL, _PAIRLIST_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES, _REPEATED_CALL, _FIRST_OF_REPEATED_CALLS,
)  # fmt: skip
_DTYPES = {LOGICAL: "i4", INTEGER: "i4", DOUBLE: "f8", COMPLEX: "c16", RAW: "u1"}
_HAS_ATTRIBUTES, _HAS_TAG, _IS_LATIN1, _IS_UTF8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15
INTEGER_NA = -(2**31)

_HEADER = re.compile(rb"(RD[ABX][23]\r?\n)?(X\n(?=\0\0)|B\n(?=[\2\3]\0\0\0)|A\r?\n(?=[23]\r?\n\d{5,7}\r?\n))")
_REMEDY = "Save the table alone with saveRDS, and without columns of lists."

RString: TypeAlias = tuple[bytes, str | None]
"""A string's bytes, and the encoding that R marked it with."""
_Steps: TypeAlias = Generator[Any, Any, Any]
"""A parser that yields the parser of each nested object and is sent its result, since R nests deeper than Python."""


@dataclass(slots=True)
class RObject:
    """One object in an R file: its type, its attributes, and where its values lie."""

    type: int
    length: int = 0
    offset: int = 0
    """Where the elements of a vector start."""
    attributes: dict[bytes, RObject] = field(default_factory=dict)
    name: RString = (b"", None)
    """The name of a symbol, or of the class of an ALTREP object."""
    parts: list[tuple[RString, RObject]] = field(default_factory=list)
    """The tags and values of a pairlist, or the state of an ALTREP object."""


def is_r_file(content: bytes) -> bool:
    return _HEADER.match(content) is not None


class _BinaryStream:
    """A cursor over the binary form of the format, in either byte order."""

    def __init__(self, content: bytes, position: int, byte_order: str) -> None:
        self.content, self.position, self._byte_order = content, position, byte_order
        self._unpack = struct.Struct(f"{byte_order}i").unpack_from

    def _advance(self, size: int) -> int:
        """Move forward by `size` bytes, and return the position before the move."""
        start, self.position = self.position, self.position + size
        if size < 0 or self.position > len(self.content):
            raise EOFError("it ends within an object")
        return start

    def integer(self) -> int:
        return self._unpack(self.content, self._advance(4))[0]

    def string(self, length: int) -> bytes:
        return self.content[self._advance(length) : self.position]

    def numbers(self, dtype: str, count: int) -> np.ndarray:
        return np.frombuffer(self.content, self._byte_order + dtype, count, self.position).astype(dtype)

    def skip_numbers(self, dtype: str, count: int) -> None:
        self._advance(count * int(dtype[1:]))

    def skip_strings(self, count: int) -> None:
        content, position, unpack = self.content, self.position, self._unpack
        for _ in range(count):
            (length,) = unpack(content, position + 4)
            position += 8 + length if length > 0 else 8
        self._advance(position - self.position)


class _AsciiStream:
    """A cursor over the form that `ascii = TRUE` writes, with one value on each line."""

    _THOUSAND_LINES = re.compile(rb"(?:[^\n]*+\n){1000}")

    def __init__(self, content: bytes, position: int) -> None:
        self.content, self.position = content, position

    def _line(self) -> bytes:
        start, self.position = self.position, self.content.find(b"\n", self.position) + 1
        if not self.position:
            raise EOFError("it ends within an object")
        return self.content[start : self.position].strip()

    def integer(self) -> int:
        line = self._line()
        return INTEGER_NA if line == b"NA" else int(line)

    def _double(self) -> float:
        line = self._line().decode()
        if line == "NA":
            return np.nan
        return float.fromhex(line) if "x" in line else float(line)

    def string(self, length: int) -> bytes:
        line = self._line()
        if b"\\" in line:
            # R escapes as C does, and of C's escapes Python lacks only that of the question mark.
            line = re.sub(rb"(\\\\)|\\(\?)", rb"\1\2", line)
            line = codecs.decode(line, "unicode_escape").encode("latin-1")
        if len(line) != length:
            raise ValueError("a string is not of its stated length")
        return line

    def numbers(self, dtype: str, count: int) -> np.ndarray:
        if dtype == "c16":
            return self.numbers("f8", 2 * count).view(dtype)
        read = self._double if dtype == "f8" else self.integer
        return np.fromiter((read() for _ in range(count)), dtype, count)

    def skip_numbers(self, dtype: str, count: int) -> None:
        lines = 2 * count if dtype == "c16" else count
        while lines >= 1000 and (block := self._THOUSAND_LINES.match(self.content, self.position)):
            self.position, lines = block.end(), lines - 1000
        for _ in range(lines):
            self._line()

    def skip_strings(self, count: int) -> None:
        for _ in range(count):
            self._line()
            if self._line() != b"-1":
                self._line()


class RFile:
    """The objects in an uncompressed .rds or .RData file."""

    def __init__(self, content: bytes) -> None:
        if (header := _HEADER.match(content)) is None:
            raise ValueError("it does not start as R's files do")
        self._stream: _AsciiStream | _BinaryStream
        if header[2].startswith(b"A"):
            self._stream = _AsciiStream(content, header.end())
        else:
            self._stream = _BinaryStream(content, header.end(), ">" if header[2] == b"X\n" else "<")
        version, _, _ = (self._stream.integer() for _ in range(3))
        if version not in (2, 3):
            raise ValueError(f"R has no format {version}")
        self.native_encoding = self._stream.string(self._stream.integer()).decode() if version == 3 else None
        self._references: list[RObject] = []
        self._objects_seen = 0
        self._first_pass = True
        self.root = self._parse()
        self._first_pass = False

    def numbers(self, vector: RObject) -> np.ndarray:
        """Read the values of a numeric, logical or raw vector."""
        self._stream.position = vector.offset
        return self._stream.numbers(_DTYPES[vector.type], vector.length)

    def strings(self, vector: RObject) -> list[RString | None]:
        """Read the strings of a character vector, with None for NA. Equal strings share their memory."""
        self._stream.position = vector.offset
        distinct: dict[RString | None, RString | None] = {}
        strings = (self._string(self._stream.integer()) for _ in range(vector.length))
        return [distinct.setdefault(string, string) for string in strings]

    def elements(self, vector: RObject) -> Iterator[RObject]:
        """Parse the elements of a list, one at a time."""
        position = vector.offset
        for _ in range(vector.length):
            self._stream.position = position
            element = self._parse()
            position = self._stream.position
            yield element

    def _parse(self) -> RObject:
        """Parse the next object, running the parsers of nested objects on an explicit stack."""
        stack, result = [self._object()], None
        while True:
            try:
                stack.append(stack[-1].send(result))
                result = None
            except StopIteration as finished:
                stack.pop()
                result = finished.value
                if not stack:
                    return finished.value
            if len(stack) > MAX_R_DEPTH:
                check_limit(len(stack), MAX_R_DEPTH, "levels of nested R objects", _REMEDY)

    def _count_objects(self, count: int) -> None:
        """Count objects towards the limit, on the first pass only, since list elements are parsed again later."""
        if self._first_pass:
            self._objects_seen += count
            check_limit(self._objects_seen, MAX_R_OBJECTS, "R objects", _REMEDY)

    def _remember(self, target: RObject) -> None:
        """Note an object that later ones may refer to by its number."""
        if self._first_pass:
            self._references.append(target)

    def _string(self, flags: int) -> RString | None:
        if flags & 0xFF != STRING:
            raise ValueError("a string is missing")
        if (length := self._stream.integer()) == -1:
            return None
        mark = None
        if flags & _IS_UTF8:
            mark = "utf-8"
        elif flags & _IS_LATIN1:
            mark = "cp1252"  # What R calls latin1 is this code page of Windows.
        return self._stream.string(length), mark

    def _length(self) -> int:
        """Read a vector's length, where -1 announces one of 64 bits."""
        length = self._stream.integer()
        if length == -1:
            length = (self._stream.integer() << 32) + self._stream.integer() % 2**32
        if not 0 <= length <= len(self._stream.content):
            raise EOFError("it is shorter than one of its vectors")
        return length

    def _object(self, flags: int | None = None) -> _Steps:
        """Parse one object, whose flags may have been read already. The values of a vector are stepped over."""
        stream = self._stream
        flags = stream.integer() if flags is None else flags
        kind = flags & 0xFF
        if kind == _REFERENCE:
            return self._references[(flags >> 8 or stream.integer()) - 1]
        if kind in _PAIRS:
            return (yield from self._pairlist(flags))
        found = RObject(kind)
        if kind in _DTYPES or kind in (CHARACTER, LIST, EXPRESSION):
            found.length = self._length()
            found.offset = stream.position
            if kind in _DTYPES:
                stream.skip_numbers(_DTYPES[kind], found.length)
            elif kind == CHARACTER:
                stream.skip_strings(found.length)
            else:
                yield from self._skip_objects(found.length)
        elif kind == SYMBOL:
            found.name = self._string(stream.integer()) or found.name
            self._remember(found)
        elif kind == ALTREP:
            description = yield self._object()
            found.name = description.parts[0][1].name
            found.parts = [(found.name, (yield self._object()))]
        else:
            yield from self._skip_body(found, flags)
        if flags & _HAS_ATTRIBUTES or kind in (ALTREP, ENVIRONMENT):
            attributes = yield self._object()
            found.attributes = {name: value for (name, _), value in attributes.parts}
        return found

    def _pairlist(self, flags: int) -> _Steps:
        """Parse a chain of pairs into one object, with a part for each tag and value."""
        found = RObject(flags & 0xFF)
        while flags & 0xFF in _PAIRS:
            self._count_objects(1)
            if flags & _HAS_ATTRIBUTES:
                yield self._object()
            tag = (yield self._object()).name if flags & _HAS_TAG else found.name
            found.parts.append((tag, (yield self._object())))
            flags = self._stream.integer()
        if (tail := (yield self._object(flags))).type != NULL:
            found.parts.append((found.name, tail))
        return found

    def _skip_objects(self, count: int) -> _Steps:
        self._count_objects(count)
        for _ in range(count):
            yield self._object()

    def _skip_body(self, found: RObject, flags: int) -> _Steps:
        """Step over an object that cannot be part of a table."""
        stream = self._stream
        if found.type in (ENVIRONMENT, POINTER, WEAK_REFERENCE, *_NAMED_ENVIRONMENTS):
            self._remember(found)
        if found.type == ENVIRONMENT:
            stream.integer()  # Whether it is locked. Its enclosure, frame and hash table follow.
            yield from self._skip_objects(3)
        elif found.type in _NAMED_ENVIRONMENTS:
            stream.integer()
            stream.skip_strings(self._length())
        elif found.type == POINTER:
            yield from self._skip_objects(2)
        elif found.type in (SPECIAL, BUILTIN):
            stream.string(stream.integer())
        elif found.type == STRING:
            self._string(flags)
        elif found.type == BYTECODE:
            stream.integer()  # The number of repeated calls.
            yield self._skip_bytecode()
        elif found.type not in (S4, WEAK_REFERENCE, *_CONSTANTS):
            raise ValueError(f"R has no objects of type {found.type}")

    def _skip_bytecode(self) -> _Steps:
        """Step over compiled code and its constants."""
        yield self._object()
        self._count_objects(n_constants := self._length())
        for _ in range(n_constants):
            kind = self._stream.integer()
            yield self._skip_bytecode() if kind == BYTECODE else self._skip_constant(kind)

    def _skip_constant(self, kind: int) -> _Steps:
        """Step over one constant of compiled code, where calls have a format of their own."""
        if kind not in _BYTECODE_CALLS:
            yield self._object()
        elif kind == _REPEATED_CALL:
            self._stream.integer()
        else:
            if kind == _FIRST_OF_REPEATED_CALLS:
                _, kind = self._stream.integer(), self._stream.integer()
            has_attributes = kind in (_PAIRLIST_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES)
            yield from self._skip_objects(2 if has_attributes else 1)
            for _ in ("first element", "other elements"):
                yield self._skip_constant(self._stream.integer())
