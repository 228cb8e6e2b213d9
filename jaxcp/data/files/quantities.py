"""One number as people write it: with a currency, a unit, a multiplier, brackets or a bound."""

import functools
import re
import string
import unicodedata
from typing import NamedTuple

#: Longer text is no quantity. The limit also bounds the time that the pattern can take.
_LONGEST = 64

_CURRENCY_WORDS = re.compile(
    "USD|EUR|GBP|CHF|JPY|CNY|RMB|INR|BRL|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|RUB|TRY|ZAR|MXN|KRW|HKD|SGD"
    r"|(?:[Kk]r|Rs|Rp|RM|S?Fr|K[Ss]h|Tk|Ft|S/|zł|Kč|lei|руб|грн|円|元|원)\.?"
)


def _by_word(powers: dict[int, str]) -> dict[str, int]:
    return {word: power for power, words in powers.items() for word in words.split()}


_MULTIPLIERS = _by_word({3: "k K thousand Tsd 千", 4: "万 萬", 6: "m M MM mn mln million Mio", 8: "亿 億"})
_MULTIPLIERS |= _by_word({9: "b B bn billion Mrd", 12: "T tn trillion"})
_MULTIPLIED = re.compile(rf"({'|'.join(sorted(_MULTIPLIERS, key=len)[::-1])})(?![A-Za-z/^\d])\.? ?(.*)")

_SI_PREFIXES = _by_word({-9: "n", -6: "u µ μ", -3: "m", -2: "c", 2: "h", 3: "k K", 6: "M", 9: "G", 12: "T"})
_SI_UNIT = re.compile(rf"([{''.join(_SI_PREFIXES)}]?)((?:s|g|m|[lL]|Wh?|V|Ah?|Hz|Pa|J|N|B|bps|bar)(?:/.+)?)")

_QUANTITY = re.compile(
    r"""
    '?(?P<bound>[<>≤≥~≈]=?)?\ ?
    (?P<lead>[(+-]{0,2})\ ?
    (?P<before>[^\d\s()+\-.,;|:"'\#]{1,8}(?:(?<=[a-z/])\.)?)?(?P<gap_before>\ *)
    (?P<sign>[(+-]?)
    (?!\d{4,}\ \d{3}(?!\d))  # That would be two numbers.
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
_ALIKE = str.maketrans("\u2212\u2013\u2010\u2011\u00a0\u202f\u2009\u2019", "----   '")

#: What a number is like under each decimal mark.
_DIGITS = {
    point: re.compile(
        rf"(?:(?:[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}}|\d+)(?:[{point}]\d*)?|[{point}]\d+)"
        r"(?:e[+-]?\d+)?"
    )
    for point, group in (".,", ",.")
}


class Quantity(NamedTuple):
    """The parts of a written number."""

    digits: str  # With their decimal mark, the marks between thousands and any exponent.
    marks: frozenset[str]  # The decimal marks under which those are a number.
    is_negative: bool
    bound: str  # Such as the "<" of "<1".
    before: str  # A currency, or some other word.
    after: str  # A multiplier, a unit, a currency or a footnote's mark.
    is_spaced_before: bool
    is_spaced_after: bool

    def value(self, mark: str, power: int = 0) -> float:
        """The number times a power of ten, rounded only once."""
        mantissa, _, exponent = self.digits.replace("," if mark == "." else ".", "").partition("e")
        return float(f"{'-' * self.is_negative}{mantissa.replace(',', '.')}e{int(exponent or 0) + power}")

    @property
    def is_zero(self) -> bool:
        return not self.digits.strip("0.,")


def split(text: str) -> Quantity | None:
    """The parts of a cell, if it is one number with or without words around it."""
    if len(text) > _LONGEST:
        return None
    if not text.isascii():
        is_full_width = re.search("[\uff01-\uff5e]", text)
        text = (unicodedata.normalize("NFKC", text) if is_full_width else text).translate(_ALIKE)
    found = _QUANTITY.fullmatch(_NO_CENTS.sub("", text) if "-" in text else text)
    if not found or (found["digits"].endswith(",") and found["after"]):
        return None  # The comma of "4,ERR" is a separator.
    digits = re.sub("[ ']", "", found["digits"]).lower().replace("d", "e")
    marks = frozenset(mark for mark, pattern in _DIGITS.items() if pattern.fullmatch(digits))
    signs = found["lead"] + found["sign"] + found["close"] + found["tail"]
    if not marks or signs not in ("", "+", "-", "()"):
        return None
    bound, before, after = ((word or "").strip() for word in found.group("bound", "before", "after"))
    gaps = bool(found["gap_before"]), bool(found["gap_after"])
    return Quantity(digits, marks, signs in ("-", "()"), bound, before, after, *gaps)


@functools.lru_cache(maxsize=64)
def is_currency(word: str) -> bool:
    """Such as "$", "R$", "EUR" or "kr"."""
    sign = word.strip(string.ascii_letters + ".") if len(word) <= 4 else ""
    return (len(sign) == 1 and unicodedata.category(sign) == "Sc") or bool(_CURRENCY_WORDS.fullmatch(word))


def is_accounting_zero(text: str) -> bool:
    """A spreadsheet's accounting format writes 0 as a currency and a dash."""
    before, dash, after = text[:_LONGEST].translate(_ALIKE).partition("-")
    return bool(dash) and is_currency((before + after).strip())


def without_multiplier(after: str) -> tuple[int, str]:
    """The power of ten that the words after a number begin with, and the rest of them."""
    return (_MULTIPLIERS[found[1]], found[2]) if (found := _MULTIPLIED.fullmatch(after)) else (0, after)


def power_between(unit: str, wanted: str) -> int | None:
    """The power of ten that turns one unit into another, if they differ by an SI prefix at most."""
    if unit.replace(" ", "") == wanted.replace(" ", ""):
        return 0
    own, other = _SI_UNIT.fullmatch(unit), _SI_UNIT.fullmatch(wanted)
    if not (own and other and own[2] == other[2]):
        return None
    return _SI_PREFIXES.get(own[1], 0) - _SI_PREFIXES.get(other[1], 0)
