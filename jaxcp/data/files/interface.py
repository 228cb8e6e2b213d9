"""The command line's reader, for Python."""

import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict, Unpack

import pandas as pd

from jaxcp.core.words import printable
from jaxcp.data.files import sources
from jaxcp.data.files.calendars import ORDERS
from jaxcp.data.files.reading import read_file
from jaxcp.data.files.request import Request
from jaxcp.errors import InputError

#: A column's name, or its number from 1 as on the command line.
Name: TypeAlias = str | int

_VALUE = r"""'[^']*'|"[^"]*"|none|dmy|mdy|ymd|space|%s|[.,]|(?<=missing )\S+?"""
_FLAG = re.compile(
    r"(?<!\S)--(?:(across|header)|(x|y|by|encoding|sep|decimal|dates|date-format|sheet|missing))(?![\w-])"
    rf"(?: ({_VALUE})(?=[,;:]? |$))?"
)


class ReadOptions(TypedDict, total=False):
    """The keywords of `read` that say how a file is written."""

    encoding: str | None
    sep: str | None
    decimal: Literal[".", ","] | None
    dates: Literal["dmy", "mdy", "ymd"] | None
    date_format: str | None
    missing: str | float | Sequence[str | float]
    sheet: Name | None
    header: bool
    across: bool
    quiet: bool


def read(
    source: sources.Source,
    *,
    x: Name | None = None,
    y: Name | Sequence[Name] = (),
    encoding: str | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    dates: Literal["dmy", "mdy", "ymd"] | None = None,
    date_format: str | None = None,
    missing: str | float | Sequence[str | float] = (),
    sheet: Name | None = None,
    header: bool = False,
    across: bool = False,
    quiet: bool = False,
) -> pd.Series | pd.DataFrame:
    """Read a series from a file, as `jaxcp fit` does. Whatever is not given is worked out, or asked for.

    Args:
        source: A path or an open file: delimited text, JSON, JSON lines, `.xlsx`, `.parquet` or `.npy`,
            which may be compressed.
        x: The column of positions or dates, by its name or its number from 1; `"none"` counts the rows.
            The parts of one date are listed as in `"year,month"`.
        y: The column of values, or a list of columns.
        encoding: That of a text file, such as `"cp1251"` or `"shift_jis"`.
        sep: The separator, or `"tab"`, `"space"` or `"none"`.
        decimal: The decimal mark.
        dates: The order of the day, the month and the year.
        date_format: A `strftime` format for x, in which `%q` is a quarter. `"%s"` is Unix time, and `"none"`
            takes x as a number.
        missing: A code for a missing value, or several. `"none"` says that a far-out value is no such code.
        sheet: The sheet of a workbook, by its name or its number from 1; or the key of a table in JSON.
        header: Whether the first row names the columns, even if with numbers.
        across: Whether time runs across the columns, where that cannot be seen.
        quiet: Whether to keep the line on how the file was read from standard error.

    Returns:
        A Series indexed by x, in its order; or for several `y`, a DataFrame. `attrs["account"]` says how the
        file was read: what was skipped, and what was taken for granted.

    Raises:
        InputError: If a cell cannot be read, or the file can be read in more than one way. The message names
            the keyword that settles it.

    Examples:
        >>> import io, jaxcp
        >>> file = io.StringIO("month;price\\n12.2023;R$ 12,13\\n01.2024;R$ 11,87")
        >>> jaxcp.read(file, quiet=True).to_dict()
        {Timestamp('2023-12-01 00:00:00'): 12.13, Timestamp('2024-01-01 00:00:00'): 11.87}
    """
    options = {name: value for name, value in locals().items() if name in ReadOptions.__annotations__}
    try:
        found = _read(source, x, y, None, len(_texts(y)) > 1, options)
    except InputError as error:
        raise InputError(f"{error}{' (by= is for read_many)' * (' by=' in str(error))}") from None
    if len(found) > 1:
        names = ", ".join(repr(each.name) for each in found[:5]) + ", ..." * (len(found) > 5)
        raise InputError(f"the file holds {len(found):,} series ({names}): choose with y=, or use read_many")
    return found[0]


def read_many(
    source: sources.Source,
    *,
    x: Name | None = None,
    y: Name | Sequence[Name] = (),
    by: Name | None = None,
    **options: Unpack[ReadOptions],
) -> dict[str, pd.Series]:
    """Read several series from a file, for `fit_many`.

    Args:
        source: As for `read`.
        x: As for `read`.
        y: The column of values, or a list of them with a series in each. Where time runs across the
            columns, they name rows, and by default every row is read.
        by: The column that names each row's series.
        **options: The other keywords of `read`.

    Returns:
        Each series by its name, as `read` gives it.

    Raises:
        InputError: As for `read`.
    """
    if unknown := options.keys() - ReadOptions.__annotations__.keys():
        raise TypeError(f"read_many() got an unexpected keyword argument {min(unknown)!r}")
    found = _read(source, x, y, by, False, options)
    by_name = {"y" if each.name is None else each.name: each for each in found}
    if len(by_name) < len(found):
        raise InputError("two of the series have one name: read them apart")
    return by_name


def _texts(given: str | float | Sequence[str | float]) -> list[str]:
    return [str(each) for each in (given if pd.api.types.is_list_like(given) else [given])]  # type: ignore[union-attr]


def _read(
    source: sources.Source,
    x: Name | None,
    y: Name | Sequence[Name],
    by: Name | None,
    joint: bool,
    options: Mapping[str, Any],
) -> list[pd.Series | pd.DataFrame]:
    for name, allowed in (("decimal", (".", ",")), ("dates", ORDERS)):
        if options.get(name) not in (None, *allowed):
            raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {options[name]!r}")
    if not isinstance(options.get("header", False), bool):
        raise InputError("header must be True or False: the header's row is found by itself")
    if not (isinstance(source, str) or hasattr(source, "__fspath__") or hasattr(source, "read")):
        raise InputError(f"source must be a path or an open file, not a {type(source).__name__}")
    named = {"x": x, "by": by, "sheet": options.get("sheet")}
    flags = {**options, "y": _texts(() if y is None else y), "missing": _texts(options.get("missing", ()))}
    flags |= {name: None if value is None else ",".join(_texts(value)) for name, value in named.items()}
    is_quiet = flags.pop("quiet", False)
    try:
        found, account, _ = read_file(source, Request(joint=joint, **flags))
    except InputError as error:
        raise InputError(printable(_with_keywords(str(error)))) from None
    account = printable(_with_keywords(account))
    if not is_quiet:
        print(f"jaxcp: read {printable(sources.name_of(source))}: {account}", file=sys.stderr)
    found = [each.sort_index(kind="stable") for each in found]
    for each in found:
        each.attrs["account"] = account
    return found


def _with_keywords(message: str) -> str:
    """A message for the command line, with keywords in place of its flags."""

    def keyword(found: re.Match[str]) -> str:
        if found[1]:
            return f"{found[1]}=True"
        value = found[3] or ""
        value = value if value.startswith(("'", '"')) or not value else repr(value)
        return f"{found[2].replace('-', '_')}={value}"

    return _FLAG.sub(keyword, message)
