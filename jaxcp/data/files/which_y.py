"""Which column is y, when the user has not said."""

import itertools
import re
from collections.abc import Callable, Sequence

from jaxcp.data.files import names
from jaxcp.data.files.cells import Column, are_most, as_text, classify, listed, shown
from jaxcp.data.files.numbers import NumberFormat
from jaxcp.data.files.table import FEW_ROWS
from jaxcp.data.files.which_x import only_numbers_rows
from jaxcp.errors import InputError

#: One or two numbers with a little around them, such as "12-15", "1h30" or "3 ± 1"; but no list of numbers.
_LIKE_A_NUMBER = re.compile(r"[^\w\s]{0,3} ?\d[\d.,]*+(?:[^\d;|]{1,12}(?:\d[\d.,]*+[^\d;|]{0,12})?)?")


def find(
    columns: Sequence[Column],
    free: Sequence[Column],
    has_x: bool,
    numbers: Callable[[Column], NumberFormat],
    is_stream: bool,
) -> Column:
    """The one column that can be y, of those that are `free` of any other part."""
    numeric = [column for column in free if column.is_numeric and not column.is_index]
    if is_stream and len(columns) > 2:
        numeric = [column for column in free if column.is_numeric or _may_yet_be_numeric(column)]
    options = [column for column in numeric if is_stream or column.varies] or numeric
    options = [column for column in options if not only_numbers_rows(column)] or options
    # Beside a column that can only be x, any digits are more likely what was measured.
    has_only_x = has_x if not options else not has_x and all(names.is_position(each.name) for each in options)
    for column in free:
        if column.kind == "text" and (is_stream or column.varies) and _seems_numeric(column, has_only_x):
            cell = next((cell for cell in column.sample if classify(cell) == "text"), column.sample[0])
            others = f", or choose among {listed(options)} with --y" if options else ""
            raise InputError(
                f"column {column.name!r} seems to hold numbers, but {shown(cell)} cannot be read as one: "
                f"correct it, name a code for no value with --missing{others}"
            )
    if not options:
        raise InputError(f"no column of numbers is left for y; the columns are {listed(columns)}")
    first, *rest = options
    blank = [column for column in free if column.kind == "missing" and column.place > options[-1].place]
    if blank and not has_x and names.is_position(first.name):
        raise InputError(f"column {blank[0].name!r} has no values; to analyse {first.name!r}, pass --y")
    # The first column, with a currency or a unit that no other has, is what the table is about.
    if rest and (not numbers(first).has_unit or any(numbers(column).has_unit for column in rest)):
        across = "; or pass --across if time runs across them" * (len(rest) > 2)
        raise InputError(
            f"several columns could be y: {listed(options)}. Choose with --y, and with --x or --by "
            f"if one of them is x or names the series{across}"
        )
    return first


def _may_yet_be_numeric(column: Column) -> bool:
    return column.kind == "missing" or (column.kind == "text" and len(column.lines) <= FEW_ROWS)


def _ascends(column: Column) -> bool:
    """As the numbers of lots or of versions do, which label the rows."""
    keys = [list(map(int, re.findall(r"\d{1,9}", as_text(cell)))) for cell in column.sample]
    return len(keys) > 2 and all(earlier < later for earlier, later in itertools.pairwise(keys))


def _seems_numeric(column: Column, any_digits: bool) -> bool:
    if names.unit_of(column.name) or (column.place == 0 and not any_digits and _ascends(column)):
        return False
    texts = [as_text(cell)[:100] for cell in column.sample]
    if any_digits:
        return are_most(re.search(r"\d", text) for text in texts)
    # Such as age groups: a few values, each many times.
    is_label = len(texts) >= 8 and 4 * len(set(texts)) <= len(texts)
    return not is_label and are_most(map(_LIKE_A_NUMBER.fullmatch, texts))
