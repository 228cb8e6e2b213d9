"""One number as people write it: with a currency, a unit, a multiplier, brackets or a bound."""

import re
import unicodedata
from typing import NamedTuple

#: Longer text is no quantity. The limit also bounds the time that the pattern can take.
_LONGEST = 64

_CURRENCY_WORDS = re.compile(
    "USD|EUR|GBP|CHF|JPY|CNY|RMB|INR|BRL|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|RUB|TRY|ZAR|MXN|KRW|HKD|SGD"
    r"|(?:[Kk]r|Rs|Rp|RM|S?Fr|K[Ss]h|Tk|Ft|S/|zł|Kč|lei|руб|грн|円|元|원)\.?"
)

#: The power of ten of each multiplier.
_MULTIPLIERS = {
    **dict.fromkeys(("k", "K", "thousand", "Tsd", "千"), 3),
    **dict.fromkeys(("万", "萬"), 4),
    **dict.fromkeys(("m", "M", "MM", "mn", "mln", "million", "Mio"), 6),
    **dict.fromkeys(("亿", "億"), 8),
    **dict.fromkeys(("b", "B", "bn", "billion", "Mrd"), 9),
    **dict.fromkeys(("T", "tn", "trillion"), 12),
}
_MULTIPLIED = re.compile(
    rf"({'|'.join(sorted(_MULTIPLIERS, key=len, reverse=True))})(?![A-Za-z/^\d])\.? ?(.*)"
)

_SI_PREFIXES = {
    "n": -9,
    "u": -6,
    "µ": -6,
    "μ": -6,
    "m": -3,
    "c": -2,
    "h": 2,
    "k": 3,
    "K": 3,
    "M": 6,
    "G": 9,
    "T": 12,
}
_SI_UNIT = re.compile(rf"([{''.join(_SI_PREFIXES)}]?)((?:s|g|m|[lL]|Wh?|V|Ah?|Hz|Pa|J|N|B|bps|bar)(?:/.+)?)")

_QUANTITY = re.compile(
    r"""
    '?(?P<bound>[<>≤≥~≈]=?)?\ ?
    (?P<lead>[(+-]{0,2})\ ?
    (?P<before>[^\d\s()+\-.,;|:"'\#]{1,8}(?:(?<=[a-z/])\.)?)?(?P<gap_before>\ *)
    (?P<sign>[(+-]?)
    (?P<digits>(?:\d(?:[\d.,]|[\ '](?=\d{3}(?!\d)))*+|[.,]\d++)(?:[eEdD][+-]?\d++)?+)
    (?P<close>\)?)(?P<gap_after>\ ?)
    (?P<after>
        [(\[][a-z]{1,3}[)\]] | \[\d{1,3}\]
        | (?:[^\d\s()+\-.,;|:"=_/]|/(?=[a-z]))(?:[^\d\t(),;|:"]|(?<=[a-zA-Z^-])[123](?!\d)){0,19}?
    )?
    (?P<tail>\)?-?)
    """,
    re.VERBOSE,
)
#: The dash of "120,-" and "500/-" is no minus sign.
_NO_CENTS = re.compile(r"(?<=\d)[.,/]--?(?= |$)")
_TWO_NUMBERS = re.compile(r"\d{4,} ")
_ALIKE = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u202f\u2009", " ")
    | {"\u2019": "'"}
)


def _digits_pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}}|\d+)"
    return re.compile(rf"(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:e[+-]?\d+)?")


_DIGITS = {".": _digits_pattern(".", ","), ",": _digits_pattern(",", ".")}


class Quantity(NamedTuple):
    """The parts of a written number.

    Attributes:
        digits: With their decimal mark, the marks between thousands and any exponent.
        marks: The decimal marks under which those are a number.
        bound: Such as the "<" of "<1".
        before: A currency, or some other word.
        after: A multiplier, a unit, a currency or a footnote's mark.
    """

    digits: str
    marks: frozenset[str]
    is_negative: bool
    bound: str
    before: str
    after: str
    is_spaced_before: bool
    is_spaced_after: bool

    def magnitude(self, mark: str, power: int = 0) -> float:
        """The digits times a power of ten, rounded only once."""
        mantissa, _, exponent = self.digits.replace("," if mark == "." else ".", "").partition("e")
        return float(f"{mantissa.replace(',', '.')}e{int(exponent or 0) + power}")

    def value(self, mark: str, power: int = 0) -> float:
        """The same with its sign."""
        magnitude = self.magnitude(mark, power)
        return -magnitude if self.is_negative else magnitude


def split(text: str) -> Quantity | None:
    """The parts of a cell, if it is one number with or without words around it."""
    if len(text) > _LONGEST:
        return None
    if not text.isascii():
        is_full_width = re.search("[\uff01-\uff5e]", text)
        text = (unicodedata.normalize("NFKC", text) if is_full_width else text).translate(_ALIKE)
    found = _QUANTITY.fullmatch(_NO_CENTS.sub("", text) if "-" in text else text)
    if not found or _TWO_NUMBERS.match(found["digits"]):
        return None
    if found["digits"].endswith(",") and found["after"]:
        return None  # The comma of "4,ERR" is a separator.
    digits = re.sub("[ ']", "", found["digits"]).lower().replace("d", "e")
    marks = frozenset(mark for mark, pattern in _DIGITS.items() if pattern.fullmatch(digits))
    signs = found["lead"] + found["sign"] + found["close"] + found["tail"]
    if not marks or signs not in ("", "+", "-", "()"):
        return None
    return Quantity(
        digits,
        marks,
        is_negative=signs in ("-", "()"),
        bound=found["bound"] or "",
        before=found["before"] or "",
        after=(found["after"] or "").strip(),
        is_spaced_before=bool(found["gap_before"]),
        is_spaced_after=bool(found["gap_after"]),
    )


def is_currency(word: str) -> bool:
    """Such as "$", "R$", "EUR" or "kr"."""
    has_sign = len(word) <= 4 and any(unicodedata.category(letter) == "Sc" for letter in word)
    return has_sign or bool(_CURRENCY_WORDS.fullmatch(word))


def is_accounting_zero(text: str) -> bool:
    """A spreadsheet's accounting format writes 0 as a currency and a dash."""
    if len(text) > _LONGEST:
        return False
    before, dash, after = text.translate(_ALIKE).partition("-")
    return bool(dash) and is_currency((before + after).strip())


def without_multiplier(after: str) -> tuple[int, str]:
    """The power of ten that the words after a number begin with, and the rest of them."""
    found = _MULTIPLIED.fullmatch(after)
    return (_MULTIPLIERS[found[1]], found[2]) if found else (0, after)


def power_between(unit: str, wanted: str) -> int | None:
    """The power of ten that turns one unit into another, if they differ by an SI prefix at most."""
    if unit.replace(" ", "") == wanted.replace(" ", ""):
        return 0
    own, other = _SI_UNIT.fullmatch(unit), _SI_UNIT.fullmatch(wanted)
    if not (own and other and own[2] == other[2]):
        return None
    return _SI_PREFIXES.get(own[1], 0) - _SI_PREFIXES.get(other[1], 0)
