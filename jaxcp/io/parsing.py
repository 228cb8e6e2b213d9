"""Columns of text to numbers and dates, as people and spreadsheets write them."""

import re
import unicodedata
import warnings

import numpy as np
import pandas as pd

from jaxcp.errors import InputError

_MISSING = frozenset(
    {
        "",
        "na",
        "n/a",
        "n.a.",
        "nan",
        "-nan",
        "nat",
        "null",
        "none",
        "nil",
        "missing",
        "#n/a",
        "#na",
        "<na>",
        "\\n",
    }
    | {":", ".", "..", "...", "-", "--", "\u2013", "\u2014", "?"}
)
_TRUTH = {"true": "1", "false": "0"}
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?"
_TIME = rf"(?:(?:t|,? +){_CLOCK} ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?"
_DAY_AND_MONTH = rf"(\d{{1,2}})[/.-] ?(\d{{1,2}})[/.-] ?(\d{{4}}|\d\d)({_TIME})"
_DATE = re.compile(
    rf"\d{{4}}[/.-]\d{{1,2}}[/.-]\d{{1,2}}{_TIME}|{_DAY_AND_MONTH}"
    rf"|\d{{4}}[/m-]\d{{1,2}}|\d{{1,2}}[/-]\d{{4}}|\d{{8}}t\d{{4,6}}z?"
    rf"|\d{{4}}[ -]?q[1-4]|q[1-4][ -]?\d{{4}}|\d{{4}}-?w\d\d"
    rf"|(?:[a-z]{{3,9}},? )?(?:\d{{1,4}}(?:st|nd|rd|th)?[ ./-]*)?(?:{_MONTHS})[a-z]{{0,6}}[\d "
    rf",./-]*?(?:(?:st|nd|rd|th),? \d{{4}})?(?<=[\da-z]){_TIME}",
    re.IGNORECASE,
)
_ORNAMENTS = re.compile(
    r"[$€£¥%]|^'|(?<=\d)[ '\u2019\u00a0\u202f\u2009](?=\d{3}(?!\d))|^(?:USD|EUR|GBP|CHF)|(?:USD|EUR|GBP|CHF)$"
)


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}}|\d+)"
    return re.compile(
        rf"[+-]?(?:(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[ed][+-]?\d+)?|inf(?:inity)?)", re.IGNORECASE
    )


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def _bare(cell: str) -> str:
    """A number without its currency, its spaces or an accountant's brackets."""
    cell = unicodedata.normalize("NFKC", cell) if re.search("[\uff01-\uff5e]", cell) else cell
    cell = _ORNAMENTS.sub("", cell.replace("\u2212", "-").replace("\u2013", "-")).strip()
    if cell[:1] == "(" and cell[-1:] == ")":
        cell = "-" + cell[1:-1]
    return _TRUTH.get(cell.lower(), cell)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def classify(cell: str) -> str:
    """What a cell looks like: missing, number, date, time or text."""
    if is_missing(cell):
        return "missing"
    if any(pattern.fullmatch(_bare(cell)) for pattern in _NUMBER.values()):
        return "number"
    if _DATE.fullmatch(cell) and re.search(r"\d", cell):
        return "date"
    return "time" if re.fullmatch(_CLOCK, cell, re.IGNORECASE) else "text"


def decimal_marks(cells: pd.Series) -> set[str]:
    """The decimal marks under which every number in a column can be read."""
    marks = set(_NUMBER)
    for cell in cells:
        if fitting := {mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(_bare(cell))}:
            marks &= fitting
            if len(marks) < 2:
                break
    return marks


def numbers(cells: pd.Series, mark: str, name: str) -> np.ndarray:
    """Read a column whose index is the line number."""
    values = np.full(len(cells), np.nan)
    plain = np.zeros(len(cells), bool)
    if mark == ".":
        plain = pd.to_numeric(cells, errors="coerce").notna().to_numpy()
        values[plain] = cells.to_numpy(object)[plain].astype(float)
    for row, (line, cell) in zip(np.flatnonzero(~plain), cells[~plain].items(), strict=True):
        if not is_missing(cell):
            bare = _bare(cell)
            if not _NUMBER[mark].fullmatch(bare):
                remedy = (
                    "correct it, or set the decimal mark with --decimal"
                    if classify(cell) == "number"
                    else "correct it, or empty the cell"
                )
                raise InputError(f"line {line}: {cell!r:.40} in column {name!r} is not a number: {remedy}")
            values[row] = float(
                bare.replace("," if mark == "." else ".", "").replace(",", ".").lower().replace("d", "e")
            )
    if np.isinf(values).any():
        raise InputError(
            f"line {cells.index[np.isinf(values)][0]}: column {name!r} is infinite: empty the cell to "
            "mark it missing"
        )
    return values


def dates(cells: pd.Series, order: str | None, name: str) -> tuple[pd.DatetimeIndex, str]:
    """Read a column of dates, and say how. `order` is "dmy", "mdy" or None to work it out."""
    text, how = cells.str.upper(), ""
    parts = text.str.extract(f"^{_DAY_AND_MONTH}$", flags=re.IGNORECASE)
    if (numeric := parts[0].notna()).any():
        first, second = (parts.loc[numeric, i].astype(int) for i in (0, 1))
        if order is None:
            if first.max() <= 12 and second.max() <= 12 and (first != second).any():
                line = (first != second).idxmax()
                raise InputError(
                    f"line {line}: in {cells[line]!r} (column {name!r}) the day and the month cannot be "
                    "told apart: "
                    "pass --dates dmy or --dates mdy"
                )
            order = "dmy" if first.max() > 12 else "mdy"
        day, month = (parts[0], parts[1]) if order == "dmy" else (parts[1], parts[0])
        short = parts[2].str.len() == 2
        year = parts[2].mask(short, np.where(parts[2].fillna("") < "69", "20", "19") + parts[2])
        text = text.mask(numeric, year + "-" + month + "-" + day + parts[3])
        how = ("day first" if order == "dmy" else "month first") + (
            ", years from 1969 to 2068" if short.any() else ""
        )
    for pattern, standard in (
        (r"^(\d{4})[M/](\d\d?)$", r"\1-\2"),
        (r"^(\d\d?)[/-](\d{4})$", r"\2-\1"),
        (r"^Q(\d)[ -]?(\d{4})$", r"\2Q\1"),
        (r"^(\d{4})[ -]Q(\d)$", r"\1Q\2"),
        (r"^([A-Z]{3,9})[ -](\d\d)$", r"1 \1 \2"),
    ):
        text = text.str.replace(pattern, standard, regex=True)
    text = text.where(cells.map(classify).isin(["date", "number"]) if not _all_iso(text) else text.notna())
    parsed = _timestamps(text)
    if parsed.hasnans:
        line = cells.index[parsed.isna()][0]
        raise InputError(
            f"line {line}: {cells[line]!r:.40} in column {name!r} is not a date: correct it, or remove "
            "the row"
        )
    return parsed, how


def _all_iso(text: pd.Series) -> bool:
    return bool(text.str.match(r"\d{4}-\d\d").all())


def _timestamps(text: pd.Series) -> pd.DatetimeIndex:
    if text.str.fullmatch(r"\d{4}-?W\d\d").all():
        return pd.DatetimeIndex(
            pd.to_datetime(text.str.replace("-", "") + "1", format="%GW%V%u", errors="coerce")
        )
    for layout in ("ISO8601", "mixed"):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", FutureWarning)
                parsed = pd.to_datetime(text, format=layout, errors="coerce")
        except (ValueError, FutureWarning):  # The offsets differ, as they do across a summer.
            parsed = pd.to_datetime(text, format=layout, errors="coerce", utc=True)
        if parsed.notna().all():
            break
    # Given "March 5" with no year, the mixed parser makes up the year 1.
    return pd.DatetimeIndex(parsed.where(parsed.dt.year > 1))
