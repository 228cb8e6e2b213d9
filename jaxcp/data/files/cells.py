"""A file of any supported type as a grid of text cells, indexed by line number."""

import codecs
import collections
import csv
import io
import re
import sys
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcp.core.extras import optional
from jaxcp.data.files.parsing import classify
from jaxcp.errors import InputError

#: Text takes some twenty times its size in memory while it is read.
MOST_BYTES = 2**29

_SPACES = " "
_NOTHING = "\x1f"


class Grid(NamedTuple):
    """Cells, and how they were found. `separator` is None where the numbers were never text."""

    cells: pd.DataFrame
    separator: str | None
    notes: list[str]
    has_header: bool = False


def read_grid(path: str, separator: str | None, decimal: str | None, sheet: str | None) -> Grid:
    """Read a file, or standard input for "-". The type is told from the content."""
    try:
        if path != "-" and Path(path).stat().st_size > MOST_BYTES:
            content = None
        else:
            content = sys.stdin.buffer.read(MOST_BYTES + 1) if path == "-" else Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if content is None or len(content) > MOST_BYTES:
        raise InputError(
            f"{path} is larger than the limit of {MOST_BYTES >> 20} MB: load it in Python and call jaxcp.fit"
        )
    if not content.startswith((b"\x93NUMPY", b"PAR1", b"PK\x03\x04")):
        return _read_text(content, separator, decimal)
    try:
        return _read_binary(content, sheet)
    except InputError:
        raise
    except (ValueError, KeyError, OSError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read {path} as .npy, .parquet or .xlsx: {error}") from None


def _read_binary(content: bytes, sheet: str | None) -> Grid:
    source = io.BytesIO(content)
    if content.startswith(b"PK"):
        optional("openpyxl", "files")
        book = pd.ExcelFile(source, engine="openpyxl")
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(
                f"there is no sheet {sheet!r}: the sheets are {', '.join(map(str, book.sheet_names))}"
            )
        sheets = {
            n: pd.read_excel(book, n, header=None, dtype=object, keep_default_na=False)
            for n in ([sheet] if sheet else book.sheet_names)
        }
        filled = [
            name
            for name, table in sheets.items()
            if any(_as_text(table).map(classify).eq("number").sum() > 1)
        ]
        if len(filled) > 1:
            raise InputError(
                f"several sheets hold numbers ({', '.join(map(str, filled))}): choose one with --sheet"
            )
        name = filled[0] if filled else next(iter(sheets))
        return Grid(_as_text(sheets[name]), None, [f"sheet {name!r}"])
    if content.startswith(b"PAR1"):
        optional("pyarrow", "files")
        table = pd.read_parquet(source)
        table = table.reset_index(drop=table.index.names == [None] and table.index.dtype.kind == "i")
    else:
        array = np.load(source, allow_pickle=False)
        if array.ndim not in (1, 2):
            raise InputError(f"the array has shape {array.shape}, and must have one or two axes")
        table = pd.DataFrame(array)
        if not array.dtype.names:
            table.columns = [f"column {number + 1}" for number in range(table.shape[1])]
    header = pd.DataFrame([[str(name) for name in table.columns]], index=[0])
    return Grid(pd.concat([header, _as_text(table, missing="NA")]), None, [], has_header=True)


def _as_text(table: pd.DataFrame, missing: str = "") -> pd.DataFrame:
    cells = table.astype(object).where(table.notna(), missing).map(lambda value: str(value).strip())
    return pd.DataFrame(cells.to_numpy(object), index=range(1, len(table) + 1), dtype=object)


def _decode(content: bytes) -> tuple[str, list[str]]:
    encodings = ["utf-8-sig", "cp1252"]
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif content[:200].count(0) > len(content[:200]) / 3:
        encodings = ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    for encoding in encodings:
        try:
            text = content.decode(encoding).rstrip("\x1a\0")
        except UnicodeDecodeError:
            continue
        if not re.search(r"[\x00-\x08]", text):
            return text.replace("\ufeff", "").replace("\u200b", ""), [] if encoding == "utf-8-sig" else [
                f"encoding {encoding}"
            ]
    raise InputError("the file is not text, .xlsx, .parquet or .npy: unpack it, or save it as CSV")


def _read_text(content: bytes, separator: str | None, decimal: str | None) -> Grid:
    text, notes = _decode(content)
    lines = re.split(r"\r+\n|\r|\n", text.rstrip("\r\n"))
    separator = {"tab": "\t", "\\t": "\t", "space": _SPACES, "none": _NOTHING}.get(separator or "", separator)
    if separator is None:
        separator = _find_separator(
            [line for line in lines[:300] if line.strip() and not line.startswith("#")], decimal
        )
    elif len(separator) != 1 or separator in '\r\n"':
        raise InputError(f"--sep must be one character, or tab, space or none, not {separator!r}")
    # A quoted empty cell alone on a line is how a single column says "missing".
    lines = ["NA" if line == '""' else line.strip() if separator == _SPACES else line for line in lines]
    lines = ["#" if line.startswith("# ") else line for line in lines]
    width = 1 + max(len(line.split()) if separator == _SPACES else line.count(separator) for line in lines)
    if width * len(lines) > MOST_BYTES // 8:
        raise InputError(
            f"the table has {len(lines):,} rows of up to {width:,} cells, and the limit is "
            f"{MOST_BYTES // 8:,} cells"
        )
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join(lines) + "\n"),
            sep=r"\s+" if separator == _SPACES else separator,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise InputError(
            f"cannot split the file into cells ({str(error).strip()}): look for an unclosed quote"
        ) from None
    cells.index += 1
    return Grid(cells.map(str.strip), separator, notes)


def _split(lines: list[str], separator: str) -> list[list[str]]:
    spaced = (" ".join(line.split()) if separator == _SPACES else line for line in lines)
    return [
        [
            cell.strip()
            for cell in next(csv.reader([line[:50_000]], delimiter=separator, skipinitialspace=True))
        ]
        for line in spaced
    ]


def _find_separator(lines: list[str], decimal: str | None) -> str:
    """The separator that leaves the most cells readable, and a header as wide as the rest."""
    scores = {}
    tables = {}
    for separator in ("\t", ";", "|", _NOTHING, ",", _SPACES):
        rows = _split(lines, separator)
        kinds = [[classify(cell) for cell in row] for row in rows]
        filled = [row for row in kinds if "number" in row]
        if not filled or separator == decimal:
            continue
        width = collections.Counter(map(len, filled)).most_common(1)[0][0]
        if width == 1 and separator != _NOTHING:
            continue
        if separator in "\t;|" and len(filled) > len(lines) / 4:
            return separator
        first = next(number for number, row in enumerate(kinds) if "number" in row and len(row) == width)
        headed = first > 0 and len(rows[first - 1]) == width and (width > 1 or "," not in lines[first - 1])
        readable = sum(
            np.mean([kind != "text" for kind in row]) for row in filled if len(row) == width
        ) / len(lines)
        scores[separator] = readable + headed * (0.7 if separator == "," else 0.3)
        tables[separator] = rows[first:]
    best = max(scores, key=scores.__getitem__, default=_NOTHING)
    for rival, name in ((",", ","), (_SPACES, "space")):
        if best == _NOTHING and scores.get(rival) == scores.get(_NOTHING, 0):
            # "12,5" and "12 500" are one number or two. They are two if the first ones count:
            # evenly, or for too long to be chance.
            firsts = pd.to_numeric(pd.Series([row[0] for row in tables[rival]]), errors="coerce")
            steps = firsts.diff().dropna()
            in_order = firsts.is_unique and (firsts.is_monotonic_increasing or firsts.is_monotonic_decreasing)
            if in_order and (steps.nunique() < 2 or len(steps) >= 20):
                return rival
            raise InputError(
                f"{lines[-1]!r:.40} may be one number or two: pass --sep {name} for two columns, "
                "or --sep none for one"
            )
    return best
