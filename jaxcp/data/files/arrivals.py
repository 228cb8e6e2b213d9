"""The lines of an input that may never end, in the batches in which they arrive."""

import codecs
import contextlib
import io
from collections.abc import Callable, Iterator
from typing import TypeAlias

from jaxcp.data.files import sources
from jaxcp.errors import InputError

#: What is done while the input may keep us waiting.
Waiting: TypeAlias = Callable[[], contextlib.AbstractContextManager[object]]

#: The most that is taken at once. A file's layout is decided from this much of it.
_BATCH_BYTES = 2**18

_LONGEST_LINE = 2**26


def _may_be_a_signature(head: bytes) -> bool:
    """Whether so few bytes have come that they do not yet show the type of the input, or its encoding."""
    marks = (
        *sources.SIGNATURES,
        codecs.BOM_UTF8,
        codecs.BOM_UTF32_LE,
        codecs.BOM_UTF32_BE,
        codecs.BOM_UTF16_BE,
    )
    return any(mark.startswith(head) and mark != head for mark in marks)


class Arrivals:
    """Reads what has come, and waits only when there is no whole line.

    Attributes:
        whole: All of an input that is not text, and so cannot be read in pieces.
        has_ended: Whether the end has been seen.
    """

    def __init__(self, file: io.BufferedIOBase, waiting: Waiting = contextlib.nullcontext) -> None:
        self._file = file
        self._waiting = waiting
        self.has_ended = False
        self.whole: bytes | None = None
        head = self._read()
        while not self.has_ended and _may_be_a_signature(head):
            head += self._read()
        if head.startswith(sources.SIGNATURES):
            content = sources.unpacked(head + sources.read_rest(file))
            self.whole = content if content.startswith(sources.SIGNATURES) else None
            self._file = io.BytesIO(content)
            head = self._read()
        encoding = sources.encoding_of(head, is_whole=False)
        self._decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
        self._batches = self._split(head)

    def _read(self) -> bytes:
        try:
            with self._waiting():
                piece = self._file.read1(_BATCH_BYTES)
        except OSError as error:
            raise InputError(f"cannot read the input: {error.strerror or error}") from None
        self.has_ended = not piece or self._is_at_its_end()
        return piece

    def _is_at_its_end(self) -> bool:
        """A file on a disk shows that without a wait, so its last line needs no line end to be seen."""
        if not self._file.seekable():
            return False
        place = self._file.tell()
        end = self._file.seek(0, io.SEEK_END)
        return self._file.seek(place) >= end

    def __iter__(self) -> Iterator[list[str]]:
        return self._batches

    def _split(self, piece: bytes) -> Iterator[list[str]]:
        partial = ""
        follows_return = False
        while True:
            text = sources.without_invisibles(self._decoder.decode(piece, final=self.has_ended))
            # A line that ends in a return is given at once, and the line feed may come later.
            if text:
                text, follows_return = text.removeprefix("\n" * follows_return), text.endswith("\r")
            lines = sources.LINE_END.split(text)
            lines[0] = partial + lines[0]
            partial = lines.pop()
            if self.has_ended:
                yield [*lines, last] if (last := partial.rstrip("\x1a\0")) else lines
                return
            if len(partial) > _LONGEST_LINE:
                raise InputError(f"a line is longer than the limit of {_LONGEST_LINE >> 20} MB")
            if lines:
                yield lines
            piece = self._read()
