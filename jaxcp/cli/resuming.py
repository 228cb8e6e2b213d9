"""Finding where the new points start, in an input that may repeat some that a stream has seen."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

from jaxcp.cli.fingerprint import Fingerprint, Item, Matcher, number_of
from jaxcp.cli.output import say
from jaxcp.core.words import plural
from jaxcp.data import zones
from jaxcp.data.axis import to_text
from jaxcp.data.files.lines import Point
from jaxcp.errors import InputError
from jaxcp.online.history import History

#: Values are known to be a replay if new ones would match so well by chance less than once in 10,000 runs.
_LOG_CHANCE = math.log(1e-4)

#: With no x, the last points are looked for in this many more rows than the stream has, up to a limit.
_SPARE_ROWS, _MOST_ROWS_AHEAD = 100_000, 1_000_000

_START_AGAIN = "Give only the lines that follow, or start a new --state"


class _End(NamedTuple):
    """A row of the input that may be the stream's last point, and how many points lead up to it."""

    row: int
    points: int
    is_certain: bool


def unseen(
    items: Iterator[Item],
    seen: Fingerprint,
    history: History,
    is_replay: bool,
    would_wait: Callable[[], bool],
) -> Iterator[Item]:
    """The rows that follow any overlap with what a stream has seen.

    Args:
        items: The input.
        seen: The stream's rows.
        history: Its points.
        is_replay: Whether the user says that values which match were seen, however likely a match is.
        would_wait: Whether all of the input that has come so far has been read.

    Raises:
        InputError: If the overlap differs from what was seen, or may be new points.
    """
    leading: list[Item] = []
    for item in items if history.points else ():
        leading.append(item)
        if isinstance(item, Point):
            if (order := _order_of(item, history)) == "after":
                break
            search = _Search(item, order == "before", seen, history, is_replay)
            return itertools.chain(search.run(itertools.chain(leading, items), would_wait), items)
    return itertools.chain(leading, items)


def _order_of(first: Point, history: History) -> Literal["before", "after", "either"]:
    """Where its x puts the input's first point: among those that were seen, or after them."""
    if first.x is None:
        return "either"
    try:
        (place,) = history.axis.numbers(first.x)
    except InputError:
        return "after"  # It is refused in its turn, as an x of another kind.
    has_ties = history.steps < history.points - 1
    if zones.is_second_pass(history.last_label, first.x) or (place == history.last and has_ties):
        return "either"
    return "after" if place > history.last else "before"


class _Search:
    """Reads an input for as long as it may be a replay, and then decides.

    Three sets of alignments are followed: `_inner`, in which the input starts among the last rows; `_outer`,
    in which it starts earlier and holds them all; and `_opening`, in which it starts where the stream did.
    """

    def __init__(
        self, first: Point, is_before: bool, seen: Fingerprint, history: History, is_replay: bool
    ) -> None:
        self._first, self._is_before, self._is_replay = first, is_before, is_replay
        self._seen, self._history = seen, history
        self._last_x = number_of(history.last_label)
        # A stream that Python or format 5 saved knows only its last point.
        entries = list(seen.last) or [(self._last_x, float(history.last_value))]
        by_x = first.x is not None and not any(math.isnan(x) for x, y in entries if not math.isinf(y))
        self._oldest_x = min(x for x, y in entries if not math.isinf(y)) if by_x else self._last_x
        self._recent = Matcher(entries, by_x, is_vague=not seen.last)
        self._earliest = Matcher(seen.first, by_x)
        self._inner, self._outer, self._tail, self._opening = self._recent.anywhere, 0, 0, 1
        self._is_from_start = not seen.first
        self._row = self._points = self._certain_ends = 0
        self._before: Point | None = None
        self._inner_chance = self._opening_chance = 0.0  # The logs of those of matching so far.
        self._ends: list[_End] = []
        self._sure_until = 0  # The last row by which the input was surely a replay.
        self._departure = ""  # Where it first left every alignment in `_inner`.

    def run(self, items: Iterator[Item], would_wait: Callable[[], bool]) -> list[Item]:
        """The rows that were read, and are new."""
        held: list[Item] = []
        has_said = False
        for item in items:
            held.append(item)
            self._advance(item)
            if self._row in (self._sure_until, self._ends and self._ends[-1].row):
                held.clear()
            if self._points and not self._goes_on(item, would_wait):
                skipped = self._overlap()
                break
            if held and not has_said and would_wait():
                has_said = True
                say("the input starts as earlier points did: waiting for more, to tell whether it is new")
        else:
            if self._is_all_seen():
                skipped, held = self._points, []
            else:
                skipped = self._overlap()
        if skipped:
            say(f"skipped {plural(skipped, 'point')} that the state holds already")
            self._seen.refused = 0  # Any such rows come again.
        return held

    def _advance(self, item: Item) -> None:
        recent, earliest = self._recent, self._earliest
        self._row += 1
        self._inner, ends_inner = recent.step(self._inner, item)
        self._outer, ends_outer = recent.step(self._outer | 1, item)
        self._tail, ends_tail = recent.step(self._tail | recent.tail, item)
        self._opening, has_opened = earliest.step(self._opening, item)
        self._is_from_start |= has_opened
        if is_point := isinstance(item, Point):
            self._points += 1
            self._inner_chance += recent.log_chance_of(item, self._before) if self._inner or ends_inner else 0
            self._opening_chance += (
                earliest.log_chance_of(item, self._before) if self._opening or has_opened else 0
            )
            self._before = item
            self._departure = self._departure or ("" if self._inner else item.where)
        elif not self._points:
            return

        log_chance = self._inner_chance if ends_inner else recent.log_chance
        is_blind = not self._seen.last and isinstance(item, Point) and math.isnan(item.y)
        is_certain = self._is_before or (log_chance < _LOG_CHANCE and not is_blind)
        could_be_seen = self._row <= self._seen.rows or self._points <= self._history.points
        is_first_sign = is_point and not self._certain_ends
        if ends_inner or (ends_outer and ((is_point and could_be_seen) or (is_certain and is_first_sign))):
            self._ends.append(_End(self._row, self._points, is_certain))
            self._certain_ends += is_certain and is_point  # A bad line may only stand in for the last point.
        elif (
            (self._is_before and not self._ends)
            or (ends_tail and is_first_sign)
            or self._is_surely_under_way()
        ):
            self._sure_until = self._row

    def _is_surely_under_way(self) -> bool:
        """Whether the input so far matches too well for chance, though it has not reached the last point."""
        # It could have matched from any of the last rows.
        if self._inner and self._inner_chance + math.log(self._recent.size) < _LOG_CHANCE:
            return True
        return self._may_be_from_start() and self._opening_chance < _LOG_CHANCE

    def _may_be_from_start(self) -> bool:
        """Whether the input may be the stream from its start, and has yet to reach its last point."""
        if self._opening or not self._is_from_start or (self._ends and self._ends[-1].is_certain):
            return bool(self._opening)
        is_early = self._row < self._seen.rows or self._points < self._history.points
        return is_early and bool(self._outer or self._points <= self._seen.rows - self._recent.size)

    def _goes_on(self, item: Item, would_wait: Callable[[], bool]) -> bool:
        """Whether more rows may change the answer. A live input is waited for only while it still matches."""
        if self._ends and not self._is_replay and would_wait():
            return False
        if self._inner:
            return True
        if self._first.x is not None:
            x = number_of(item.x) if isinstance(item, Point) else -math.inf
            if self._ends:
                return x <= self._last_x and not would_wait()
            return bool(self._outer) or (self._is_before and x <= self._oldest_x and not self._is_at_odds())
        if self._ends and self._ends[-1].is_certain:
            return bool(self._outer >> self._recent.size // 2)  # One that is past halfway may be a rival.
        is_expected = self._is_replay or self._sure_until == self._row
        if is_expected and self._may_be_from_start():
            return True
        return self._row < min(self._seen.rows + _SPARE_ROWS, _MOST_ROWS_AHEAD) and not would_wait()

    def _is_at_odds(self) -> bool:
        """Whether the input starts at one of the stream's first x, with another value."""
        values = [y for x, y in self._seen.first if x == number_of(self._first.x)]
        return bool(values) and repr(self._first.y) not in map(repr, values)

    def _is_all_seen(self) -> bool:
        """Whether an input that has ended stopped short of the last point, and matched all the way."""
        if not (self._inner or self._opening) or (self._ends and self._ends[-1].row == self._row):
            return False
        if self._sure_until == self._row or (self._opening and self._is_replay):
            return True
        if self._opening:
            raise self._doubt(self._points)
        return False

    def _overlap(self) -> int:
        """How many points were seen."""
        end = self._ends[-1] if self._ends else _End(0, 0, True)
        if self._sure_until > end.row:
            raise self._mismatch()
        if end.points > self._seen.rows and not self._is_replay:
            raise InputError(
                f"the input has {plural(end.points, 'point')} up to the state's last, and the state only "
                f"{self._history.points:,}: pass --skip-seen to skip them all, or start a new --state"
            )
        is_clear = end.is_certain and (self._is_before or self._certain_ends < 2)
        is_counted = end.row == self._seen.rows or end.points == self._history.points
        if not (is_clear or (self._is_replay and (self._seen.last or is_counted))):
            raise self._doubt(end.points)
        return end.points

    def _doubt(self, points: int) -> InputError:
        if_seen = "remove them" if self._is_replay else "pass --skip-seen"
        return InputError(
            f"the input starts with {plural(points, 'point')} that the state may hold already, but such "
            f"values also repeat by chance: {if_seen} if they are the same points, or pass --all-new if not"
        )

    def _mismatch(self) -> InputError:
        where = self._departure or self._first.where
        if not self._is_before:
            return InputError(
                f"the input repeats points that the state holds, but differs from them at {where}. "
                f"{_START_AGAIN}; or pass --all-new if every point is new"
            )
        last = to_text(self._history.last_label)
        return InputError(
            f"x starts again at {to_text(self._first.x)}, and the state has reached {last}, but from "
            f"{where} the input does not match the state's last points. {_START_AGAIN}. To take only the "
            "lines whose x does not go backwards, pass --all-new --keep-going"
        )
