"""Numbers as people read them."""

from typing import SupportsFloat


def plural(count: int, noun: str) -> str:
    """Such as "1 jump" or "1,200 points"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def signed(value: SupportsFloat) -> str:
    """Three significant digits and a sign, with no exponent in the thousands and millions."""
    number = float(value)
    if 1e3 <= abs(number) < 1e9:
        return f"{float(f'{number:.3g}'):+,.0f}"
    return f"{number:+.3g}"
