"""Numbers and names as people read them."""

import re
from typing import SupportsFloat

#: Control codes, marks that reorder a line, and what XML cannot hold.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: object) -> str:
    """A user's text for a terminal or a figure, with anything that either would act on as its escape."""
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), str(text))


def printable_lines(text: str) -> str:
    """The same for a title, which may have several lines."""
    return "\n".join(map(printable, text.split("\n")))


def plural(count: int, noun: str) -> str:
    """Such as "1 jump" or "1,200 points"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def signed(value: SupportsFloat) -> str:
    """Three significant digits and a sign, with no exponent in the thousands and millions."""
    number = float(value)
    if 1e3 <= abs(number) < 1e9:
        return f"{float(f'{number:.3g}'):+,.0f}"
    return f"{number:+.3g}"
