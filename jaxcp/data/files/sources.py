"""A file's bytes, unpacked, and its text. The type is told from the content."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, TypeAlias

from jaxcp.errors import InputError

#: A path, "-" for standard input, or an open file.
Source: TypeAlias = str | os.PathLike[str] | IO[bytes] | IO[str]

#: Text takes some twenty times its size in memory while it is read.
MOST_BYTES = 2**29

NUMPY, PARQUET, ZIP = b"\x93NUMPY", b"PAR1", b"PK\x03\x04"
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_PACKERS: dict[bytes, Callable[..., io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
SIGNATURES = (NUMPY, PARQUET, ZIP, _OLD_WORKBOOK, *_PACKERS)

#: What the libraries raise for an archive that is cut short, encrypted or corrupt.
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)

LINE_END = re.compile(r"\r\r?\n|\r|\n")


def name_of(source: Source) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else Path(source).name
    return Path(name).name if isinstance(name := getattr(source, "name", None), str) else "the file"


def read_bytes(source: Source) -> bytes:
    try:
        if isinstance(source, str | os.PathLike) and source != "-":
            path = Path(source).expanduser()
            check_size(path.stat().st_size)
            with path.open("rb") as file:
                return read_rest(file)
        return read_rest(sys.stdin.buffer if isinstance(source, str | os.PathLike) else source)
    except UnicodeDecodeError as error:
        raise InputError(
            f'the file is not in {error.encoding}: pass its path, or open it with "rb"'
        ) from None
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror or error}") from None


def read_rest(file: IO[bytes] | IO[str] | io.BufferedIOBase) -> bytes:
    """All that is left of a file, within the limit."""
    pieces = []
    size = 0
    while piece := file.read(2**24):
        pieces.append(piece.encode(errors="replace") if isinstance(piece, str) else piece)
        check_size(size := size + len(pieces[-1]))
    return b"".join(pieces)


def check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"the file is larger than the limit of {MOST_BYTES >> 20} MB: load it with pandas instead"
        )


def unpacked(content: bytes) -> bytes:
    """What is inside gzip, bzip2, xz or a zip of one file. All else, a workbook too, is left as it is."""
    if content.startswith(_OLD_WORKBOOK):
        raise InputError("the file is an .xls workbook, or has a password: save it as .xlsx or CSV")
    try:
        for signature, opened in _PACKERS.items():
            if content.startswith(signature):
                with opened(io.BytesIO(content)) as file:
                    return read_rest(file)
        return _only_member(content) if content.startswith(ZIP) else content
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"the file is not text, and cannot be unpacked ({error}): fetch it again") from None


def _only_member(content: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [
            each for each in archive.infolist() if not each.is_dir() and "__MACOSX" not in each.filename
        ]
        check_size(sum(member.file_size for member in members))
        if "[Content_Types].xml" in archive.namelist():
            return content
        if len(members) != 1:
            names = ", ".join(member.filename for member in members[:10])
            raise InputError(
                f"the file is a zip archive of {len(members)} files ({names}): unpack the one to read"
            )
        with archive.open(members[0]) as file:
            return read_rest(file)


def encoding_of(content: bytes, is_whole: bool = True) -> str:
    """That of a file, or of one whose beginning this is."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if content[:200].count(0) > len(content[:200]) / 3:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(content, final=is_whole)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def without_invisibles(text: str) -> str:
    return text if text.isascii() else re.sub("[\ufeff\u200b\u200e\u200f]", "", text)


def decode(content: bytes) -> tuple[str, list[str]]:
    """A whole file's text, and a note of any unusual encoding."""
    encoding = encoding_of(content)
    try:
        text = content.decode(encoding).rstrip("\x1a\0")
    except UnicodeDecodeError:
        text = "\0"
    if re.search(r"[\x00-\x08]", text):
        raise InputError("the file is not text, .xlsx, .parquet or .npy: save it as CSV in UTF-8")
    return without_invisibles(text), [] if encoding == "utf-8" else [f"encoding {encoding}"]
