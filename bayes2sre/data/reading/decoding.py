"""Decoding the strings of R, SPSS and SAS files, which may not be in the encoding that the file declares."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from bayes2sre.data.reading.text_files import guess_code_page
from bayes2sre.errors import DataError
from bayes2sre.text.advice import option

Result = TypeVar("Result")


class TextDecoder:
    """A decoder that takes the first encoding to fit: the string's mark, the user's, the file's, UTF-8, or a guess."""

    def __init__(self, source: str, stated: str | None, declared: str | None = None) -> None:
        if stated is not None:
            try:
                "a".encode(stated)
            except LookupError as error:
                raise DataError(f"{stated!r} is not a known text encoding. Try 'utf-8' or 'cp1252'.") from error
        self._source, self._stated = source, stated
        self._encodings = [stated, declared, "utf-8"]
        self._undecoded: dict[bytes, None] = {}
        self.notices: list[str] = []

    def decode(self, raw: bytes, mark: str | None = None) -> str:
        """Decode one string. If no encoding fits, it is noted for `run` and returned as Latin-1 for now."""
        if raw.isascii():
            return raw.decode()
        for encoding in filter(None, [mark, *self._encodings]):
            with suppress(UnicodeError, LookupError):
                return raw.decode(encoding)
        self._undecoded[raw] = None
        return raw.decode("latin-1")

    def run(self, convert: Callable[[], Result]) -> Result:
        """Run a conversion, and repeat it with a code page guessed from all the strings that no encoding fitted."""
        result = convert()
        if not self._undecoded:
            return result
        if self._stated is not None:
            raise DataError(f"The text in {self._source} is not {self._stated}. Give another {option('encoding')}.")
        guess = guess_code_page(b"\n".join(self._undecoded))
        self._encodings.append(guess)
        self.notices.append(
            f"Some text in the file is not UTF-8, and was read as {guess}. If names look wrong, set "
            f"{option('encoding')}."
        )
        del result  # The table is not to be held twice.
        return convert()
