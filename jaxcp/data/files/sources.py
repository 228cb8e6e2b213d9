"""A file's bytes, unpacked, and its text. The type is told from the content."""

import codecs
import contextlib
import io
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

from jaxcp.data.files import limits
from jaxcp.errors import InputError

#: A path, "-" for standard input, or an open file.
Source: TypeAlias = str | os.PathLike[str] | IO[bytes] | IO[str]

NUMPY, PARQUET, ZIP, OLD_WORKBOOK = TYPED = b"\x93NUMPY", b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

#: A table has too few words to tell code pages apart, so only the commonest is considered.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")

#: Another script, read as cp1252, is words with no plain letter, or accents between quotes and daggers.
_GARBLED = re.compile(
    r"(?<![A-Za-z\x80-\uffff])(?!(.)\1\1)[^\x00-\x7f\xa0]{3,}+(?![A-Za-z])|[^\x00-\xff][\xa1-\xff][^\x00-\xff]"
)

#: With the marks of byte order.
_BLANKS = b" \t\r\n\0\xef\xbb\xbf\xfe\xff"

NAME_IT = "name its encoding with --encoding, such as cp1251, cp1252, gbk or shift_jis"


def name_of(source: Source) -> str:
    name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    if not isinstance(name, str | os.PathLike):
        return "the file"
    return "standard input" if name == "-" else Path(name).name


def opened(source: Source) -> contextlib.AbstractContextManager[Any]:
    if source == "-" or not isinstance(source, str | os.PathLike):
        return contextlib.nullcontext(sys.stdin.buffer if source == "-" else source)
    try:
        return Path(source).expanduser().open("rb")
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror}") from None


@contextlib.contextmanager
def failing_as(problem: str, remedy: str = "save or fetch it again") -> Iterator[None]:
    """The libraries raise whatever a file's damage leads to, from an XML error to an IndexError."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, ImportError):
        raise
    except Exception as error:
        raise InputError(f"{problem} ({error!s:.200}): {remedy}") from None


def pieces_of(file: Any) -> Iterator[bytes]:
    """The rest of a file. Any line of over a megabyte is the last of its piece."""
    while piece := file.read(2**20) + file.readline(limits.MOST["bytes in a line"] + 1):
        yield piece.encode(errors="replace") if isinstance(piece, str) else piece


def gathered(pieces: Iterable[bytes]) -> bytes:
    """The pieces as one. They are measured as they come, since splitting them would take far more memory."""
    content, start, lines, cells = io.BytesIO(), b"", 0, 0
    for piece in pieces:
        limits.check("bytes once unpacked", content.tell() + len(piece))
        content.write(piece)
        if (start := start or piece[:100].lstrip(_BLANKS)).startswith(TYPED):
            continue
        last = piece[max(piece.rfind(b"\n", 0, -1), piece.rfind(b"\r", 0, -2)) + 1 :]
        limits.check("bytes in a line", len(last))
        limits.check("rows", lines := lines + max(piece.count(b"\n"), piece.count(b"\r")))
        if start.startswith((b"[", b"{")):
            limits.check("values of JSON", cells := cells + piece.count(b","))
        else:
            limits.check("columns", _cells_in(last))
            limits.check("cells", cells := cells + _cells_in(piece))
    return content.getvalue()


def _cells_in(text: bytes) -> int:
    """Under whichever separator gives the most."""
    return max(len(text.split(None, 2 * limits.MOST["columns"])), *map(text.count, b",;\t|"))


def unpacking(content: bytes) -> IO[bytes] | None:
    """What is inside compressed bytes, if that is what they are or begin as."""
    import xopen

    file = xopen.xopen(packed := io.BytesIO(content), "rb", threads=0)
    return None if file is packed else file


def unpacked(content: bytes) -> bytes:
    """What is inside a compressed file or a zip of one file. All else, a workbook too, is left as it is."""
    with failing_as("the file is not text, and cannot be unpacked"):
        if not content.startswith(ZIP):
            return gathered(pieces_of(file)) if (file := unpacking(content)) else content
        archive = zipfile.ZipFile(io.BytesIO(content))
        limits.check("bytes once unpacked", sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if "[Content_Types].xml" in names:
            return content
        if len(names) != 1:
            listed = ", ".join(names[:10])
            raise InputError(f"the file is a zip of {len(names)} files ({listed}): unpack the one to read")
        return gathered(pieces_of(archive.open(names[0])))


def encoding_of(content: bytes, given: str | None) -> str:
    """The one that the user gave, or else the likeliest."""
    import chardet

    if given:
        with failing_as(f"--encoding {given!r} is not known", "give a name such as cp1251 or shift_jis"):
            "a".encode(given)  # Some codecs are not for text.
            return codecs.lookup(given).name
    found = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)["encoding"]
    return codecs.lookup(found).name if found and found != "ascii" else "utf-8"


def encoding_notes(encoding: str, given: str | None) -> list[str]:
    guess = "" if given or encoding != "cp1252" else " (a guess, which --encoding overrules)"
    return [] if encoding.startswith("utf-8") else [f"encoding {encoding}{guess}"]


def lines_of(text: str, encoding: str, given: str | None) -> list[str]:
    """Without any marks that have no width. The last is what follows the last line's end."""
    if encoding == "cp1252" and not given and (garbled := _GARBLED.search(text)):
        raise InputError(f"the file is not in UTF-8, and in cp1252 it holds {garbled[0]!r:.40}: {NAME_IT}")
    return re.split(r"\r\r?\n|\r|\n", re.sub("[\ufeff\u200b\u200e\u200f]", "", text))
