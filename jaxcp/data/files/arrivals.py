"""The lines of an input that may never end."""

import codecs
import collections
import contextlib
import io
import itertools
import select
from collections.abc import Callable, Iterator

from jaxcp.data.files import limits, sources
from jaxcp.errors import InputError

#: The most that is taken at once. A file's layout is decided from this much of it.
_BATCH_BYTES = 2**18


class Arrivals:
    """Reads what has come, and waits, within `waiting()`, only when there is no whole line.

    Attributes:
        lines: Those that have come, and have not been taken.
        whole: All of an input that is not text, and so cannot be read in pieces.
        has_ended: Whether the end has been seen.
        is_cut: Whether the last line then had no end of its own.
        notes: Of its encoding, for the account.
    """

    def __init__(
        self,
        file: io.BufferedIOBase,
        encoding: str | None = None,
        waiting: Callable[[], contextlib.AbstractContextManager[object]] = contextlib.nullcontext,
    ) -> None:
        self._file, self._given, self._waiting = file, encoding, waiting
        self._partial = ""
        self._follows_return = self.has_ended = self.is_cut = False
        self.lines: collections.deque[str] = collections.deque()
        self.whole: bytes | None = None
        head = self._read()
        while not (self.has_ended or b"\n" in head or b"\r" in head or len(head) >= _BATCH_BYTES):
            head += self._read()
        if head.startswith(sources.TYPED) or sources.unpacking(head):
            content = sources.unpacked(sources.gathered(itertools.chain([head], sources.pieces_of(file))))
            self.whole = content if content.startswith(sources.TYPED) else None
            self._file = io.BytesIO(b"" if self.whole else content)
            head = self._read()
        # A batch may end inside a character.
        self._encoding = sources.encoding_of(
            head if self.has_ended else head.rstrip(bytes(range(128, 256))), encoding
        )
        self._decoder = codecs.getincrementaldecoder(self._encoding)(errors="replace")
        self.notes = sources.encoding_notes(self._encoding, encoding)
        self._add(head)
        if not encoding and self.lines and "\ufffd" in self.lines[0]:
            raise InputError(f"the input is not in {self._encoding}: {sources.NAME_IT}")

    def _is_ready(self) -> bool:
        with contextlib.suppress(OSError):  # Windows cannot tell of a pipe.
            return self._file.seekable() or bool(select.select([self._file], [], [], 0)[0])
        return False

    @property
    def would_wait(self) -> bool:
        """Whether all that has come so far has been taken."""
        return not (self.lines or self.has_ended or self._is_ready())

    def _read(self) -> bytes:
        try:
            with self._waiting():
                batch = piece = self._file.read1(_BATCH_BYTES)
                while piece and len(batch) < _BATCH_BYTES and self._is_ready():
                    batch += (piece := self._file.read1(_BATCH_BYTES - len(batch)))
        except OSError as error:
            raise InputError(f"cannot read the input: {error.strerror or error}") from None
        self.has_ended = not piece
        return batch

    def _add(self, batch: bytes) -> None:
        with sources.failing_as(f"the input is not in {self._encoding}", sources.NAME_IT):
            text = self._decoder.decode(batch, final=self.has_ended)
        # A line that ends in a return is given at once, and the line feed may come later.
        if text:
            text, self._follows_return = text.removeprefix("\n" * self._follows_return), text.endswith("\r")
        lines = sources.lines_of(text, self._encoding, self._given)
        lines[0] = self._partial + lines[0]
        limits.check("bytes in a line", len(lines[0]))
        self._partial = lines.pop()
        self.lines += lines
        if self.has_ended and (last := self._partial.rstrip("\x1a\0")):
            self.lines.append(last)
            self.is_cut = True

    def wait(self) -> bool:
        """Add to the lines, unless the input has ended. Returns whether there are more."""
        count = len(self.lines)
        while len(self.lines) == count and not self.has_ended:
            self._add(self._read())
        return len(self.lines) > count

    def __iter__(self) -> Iterator[str]:
        while self.lines or self.wait():
            yield self.lines.popleft()
