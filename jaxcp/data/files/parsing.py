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
_CENTURY = "years from 1969 to 2068"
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


def _year_first(cells: pd.Series, order: str | None, name: str) -> tuple[pd.Series, str]:
    """Rewrite dates such as 13/1/24 with the year first, and say how they were taken."""
    text = cells.str.upper()
    parts = text.str.extract(f"^{_DAY_AND_MONTH}$", flags=re.IGNORECASE).dropna()
    if not len(parts):
        return text, ""
    first, second, third = (parts[i].astype(int) for i in range(3))
    if order is None:
        either = max(first.max(), second.max()) <= 12 and (first != second).any()
        year_first = third.max() <= 31 and second.max() <= 12 and third.nunique() > first.nunique()
        if either or year_first:
            line = (first != second).idxmax()
            raise InputError(
                f"line {line}: in {cells[line]!r} (column {name!r}) the day and the month cannot be told "
                "apart: "
                "pass --dates dmy, --dates mdy or --dates ymd"
            )
        order = "dmy" if first.max() > 12 else "mdy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    short = year.str.len() <= 2
    year = year.mask(short, _with_century(year))
    text[parts.index] = year + "-" + month + "-" + day + parts[3]
    how = {"d": "day first", "m": "month first", "y": "year first"}[order[0]]
    return text, how + f", {_CENTURY}" * bool(short.any())


def _with_century(years: pd.Series) -> pd.Series:
    return np.where(years.astype(int) < 69, "20", "19") + years.str.zfill(2)


def are_split_years(cells: pd.Series) -> bool:
    """Whether a column holds years such as 2005-06, 2006-07, which would pass for months."""
    return cells.nunique() > 1 and all(
        re.fullmatch(r"\d{4}[/-]\d\d", cell) and (int(cell[:4]) + 1) % 100 == int(cell[5:]) for cell in cells
    )


def are_compact_months(cells: pd.Series) -> bool:
    """Whether a column holds months such as 202412, 202501, which would pass for uneven numbers."""
    is_month = re.compile(r"(1[89]|20)\d\d(0[1-9]|1[0-2])").fullmatch
    return all(map(is_month, cells)) and cells.str[:4].nunique() > 1


def is_compact_date(cell: str) -> bool:
    """Whether a number is a date written like 20240131."""
    return bool(re.fullmatch(r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", cell))


def clock_times(cells: pd.Series, name: str, groups: pd.Series | None = None) -> pd.TimedeltaIndex:
    """Read times of day as the time since midnight. `groups` names each row's series."""
    times = dates("1970-01-01 " + cells, None, name)[0] - pd.Timestamp(0)
    column = pd.Series(times, cells.index)
    steps = column.diff() if groups is None else column.groupby(groups).diff()
    if (wraps := steps.abs() > pd.Timedelta(hours=12)).any():
        raise InputError(
            f"line {wraps.idxmax()}: column {name!r} seems to pass midnight: add the dates, or pass --x none"
        )
    return times


def dates(cells: pd.Series, order: str | None, name: str) -> tuple[pd.DatetimeIndex, str]:
    """Read a column of dates, and say how. `order` is "dmy", "mdy", "ymd" or None to work it out."""
    text, how = _year_first(cells, order, name)
    short = text.str.extract(r"^([A-Z]{3,9})[ -](\d\d)$").dropna()
    if len(short):
        # "Jan 10" is a month of 2010 in a list of months, but a day if its month comes again at once.
        again = (short[0] == short[0].shift()) & (short[1] != short[1].shift())
        if again.any() and short[1].max() <= "31":
            line = again.idxmax()
            raise InputError(
                f"line {line}: {cells[line]!r} in column {name!r} has no year: add one, or pass --x none"
            )
        how = "as month and year"
    text = text.str.replace(r"^([A-Z]{3,9})[ -](\d\d)$", r"1 \1 \2", regex=True)
    named = text.str.extract(
        rf"^(\d\d?[ ./-]*[A-Z]{{3,9}}[ ./-]*|[A-Z]{{3,9}}\.? \d\d?,? )(\d\d)({_TIME})$", flags=re.IGNORECASE
    ).dropna()
    if len(named):
        text[named.index] = named[0] + _with_century(named[1]) + named[2]
        how = f"{how}, {_CENTURY}" if how else f"with {_CENTURY}"
    for pattern, standard in (
        (r"^(\d{4})[M/](\d\d?)$", r"\1-\2"),
        (r"^(\d\d?)[/-](\d{4})$", r"\2-\1"),
        (r"^Q(\d)[ -]?(\d{4})$", r"\2Q\1"),
        (r"^(\d{4})[ -]Q(\d)$", r"\1Q\2"),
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
    if _CENTURY in how and (leaps := abs(np.diff(parsed.year)) > 80).any():
        line = cells.index[1:][leaps][0]
        raise InputError(
            f"line {line}: the century of {cells[line]!r} in column {name!r} is unclear, since two digits "
            f"stand for {_CENTURY}: write the years in full, or pass --x none"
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
