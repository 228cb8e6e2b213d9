"""Finding where the new points start, in an input that may repeat some that a stream has seen."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple, TypeAlias

from jaxcp.cli.fingerprint import RUN, Fingerprint, Run
from jaxcp.cli.matching import Item, Matcher, Track, is_distinctive, number_of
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
    leading: list[Item] = []  # Bad lines may be part of the overlap too.
    for item in items if history.points else ():
        leading.append(item)
        if isinstance(item, Point):
            if item.x is None and not seen.last:
                say("the state knows only its last point, so an overlap is found only by that one's value")
            if (order := _order_of(item, history)) != "after":
                search = _Search(item, order, seen, history, is_replay)
                leading = search.run(itertools.chain(leading, items), would_wait)
            break
        if would_wait() or len(leading) > seen.rows:
            yield from leading
            leading = []
    yield from itertools.chain(leading, items)


#: Where its x puts an input's first point. At the last x of a stream with no ties, a match is no chance.
_Order: TypeAlias = Literal["before", "at the last", "after", "either"]


def _order_of(first: Point, history: History) -> _Order:
    if first.x is None:
        return "either"
    try:
        (place,) = history.axis.numbers(first.x)
    except InputError:
        return "after"  # It is refused in its turn, as an x of another kind.
    has_ties = history.steps < history.points - 1
    if zones.is_second_pass(history.last_label, first.x) or (place == history.last and has_ties):
        return "either"
    return "after" if place > history.last else "before" if place < history.last else "at the last"


class _Search:
    """Reads an input for as long as it may be a replay, and then decides.

    Attributes:
        _inner: The alignments in which the input starts among the stream's last rows.
        _outer: Those in which it starts earlier, and holds all of those rows.
        _tail: Those in which it holds the very last, which shows a replay even if earlier rows differ.
        _opening: The one in which it starts where the stream did.
        _sure_until: The last row by which the input was surely a replay, and not yet at the last point.
        _landmark_row: The last row that ended one of the stream's landmarks.
        _departure: Where the input last left the alignments that it had followed.
    """

    def __init__(
        self, first: Point, order: _Order, seen: Fingerprint, history: History, is_replay: bool
    ) -> None:
        self._first, self._is_replay = first, is_replay
        self._is_before, self._trusts_x = order == "before", order != "either"
        self._seen, self._history = seen, history
        self._last_x = number_of(history.last_label)
        # A stream that Python or format 5 saved knows only its last point.
        entries = list(seen.last) or [(self._last_x, float(history.last_value))]
        xs = [x for x, y in entries if not math.isinf(y)]
        by_x = first.x is not None and not any(map(math.isnan, xs))
        # Points are passed over up to this x in search of the last rows, unless the first already differs.
        at_first_x = [repr(y) for x, y in seen.first if x == number_of(first.x)]
        may_be_older = self._is_before and (not at_first_x or repr(first.y) in at_first_x)
        self._older_until = (min(xs) if by_x else self._last_x) if may_be_older else -math.inf

        self._recent = recent = Matcher(entries, by_x, is_vague=not seen.last)
        self._inner, self._outer = Track(recent, start=recent.anywhere), Track(recent, anew=1)
        self._tail, self._opening = Track(recent, anew=recent.tail), Track(Matcher(seen.first, by_x), start=1)
        self._row = self._points = self._certain_ends = self._sure_until = self._landmark_row = 0
        self._run, self._landmarks = Run(), set(seen.landmarks if first.x is None else ())
        self._ends: list[_End] = []
        self._departure, self._has_ended = "", False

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
            self._has_ended = True
            if self._is_all_seen():
                skipped, held = self._points, []
            else:
                skipped = self._overlap()
        if skipped:
            say(f"skipped {plural(skipped, 'point')} that the state holds already")
            self._seen.refused = 0  # Any such rows come again.
        return held

    def _as_it_was_read(self, point: Point) -> Point:
        """The last point's line may have been half written then."""
        is_next = (self._inner.alignments | self._outer.alignments) >> (self._recent.size - 1)
        is_placed = is_next and (self._points or point.x is not None)
        if not (self._seen.is_cut and is_placed and self._seen.completes_last(point)):
            return point
        was = self._seen.last[-1][1]
        say(f"{point.where} was only half written when it was taken as {was:g}, which the stream keeps")
        self._seen.amend_last(point.y)
        return point._replace(y=was)

    def _advance(self, item: Item) -> None:
        if isinstance(item, Point):
            item = self._as_it_was_read(item)
            self._run.values.append(item.y)
            is_landmark = self._landmarks and self._run.landmark in self._landmarks
            if is_landmark and (self._landmark_row or is_distinctive(self._run.values)):
                self._landmark_row = self._row + 1
        was_followed = self._inner.alignments or self._is_well_into_the_last_rows()
        for track in (self._inner, self._outer, self._tail, self._opening):
            track.advance(item)
        is_point = isinstance(item, Point)
        self._row += 1
        self._points += is_point
        is_followed = self._inner.alignments or self._is_well_into_the_last_rows()
        if isinstance(item, Point) and was_followed and not is_followed:
            self._departure = item.where
        if not self._points:
            return

        log_chance = (self._inner if self._inner.is_at_end else self._recent).log_chance
        is_blind = not self._seen.last and isinstance(item, Point) and math.isnan(item.y)
        is_certain = self._trusts_x or (log_chance < _LOG_CHANCE and not is_blind)
        is_first_sign = is_point and not self._certain_ends
        could_be_seen = is_point and (self._row <= self._seen.rows or self._points <= self._history.points)
        if self._inner.is_at_end or (
            self._outer.is_at_end and (could_be_seen or (is_certain and is_first_sign))
        ):
            self._ends.append(_End(self._row, self._points, is_certain))
            self._certain_ends += is_certain and is_point  # A bad line may only stand in for the last point.
        elif self._is_surely_under_way() or (self._tail.is_at_end and is_first_sign):
            self._sure_until = self._row

    def _is_surely_under_way(self) -> bool:
        """Whether x, or a match too good for chance, shows a replay that has not reached the last point."""
        if self._is_before and not self._ends:
            return True
        # It could have matched from any of the last rows.
        if self._inner.alignments and self._inner.log_chance + math.log(self._recent.size) < _LOG_CHANCE:
            return True
        if not self._certain_ends and self._is_among_landmarks():
            return True
        return self._opening.log_chance < _LOG_CHANCE and self._may_be_from_start()

    def _is_well_into_the_last_rows(self) -> bool:
        return bool(self._outer.alignments >> RUN)

    def _is_among_landmarks(self) -> bool:
        """A line that has been corrected hides a few of them."""
        is_recent = self._row - self._landmark_row < 4 * (self._seen.spacing + RUN)
        return bool(self._landmark_row) and (is_recent or self._is_well_into_the_last_rows())

    def _may_be_from_start(self) -> bool:
        """Whether the input may be the stream from its start, and has yet to reach its last point."""
        if self._opening.alignments:
            return True
        if self._certain_ends or (self._seen.first and not self._opening.has_ended):
            return False
        is_early = self._row < self._seen.rows or self._points < self._history.points
        return is_early and bool(
            self._outer.alignments or self._points <= self._seen.rows - self._recent.size
        )

    def _goes_on(self, item: Item, would_wait: Callable[[], bool]) -> bool:
        """Whether more rows may change the answer. A live input is waited for only while it still matches."""
        if self._ends and not self._is_replay and would_wait():
            return False
        if self._inner.alignments:
            return True
        if self._first.x is not None:
            if not isinstance(item, Point):
                return not (self._ends and would_wait())
            if self._ends:
                return number_of(item.x) <= self._last_x and not would_wait()
            return bool(self._outer.alignments) or number_of(item.x) <= self._older_until
        if self._ends and self._ends[-1].is_certain:
            return bool(self._outer.alignments >> self._recent.size // 2)  # One past halfway may be a rival.
        if self._sure_until == self._row or (self._is_replay and self._may_be_from_start()):
            return True
        return self._row < min(self._seen.rows + _SPARE_ROWS, _MOST_ROWS_AHEAD) and not would_wait()

    def _is_all_seen(self) -> bool:
        """Whether an input that has ended stopped short of the last point, and matched all the way."""
        if self._ends and self._ends[-1].row == self._row:
            return False
        from_start = self._opening.alignments and self._seen.first
        if self._sure_until == self._row:
            return bool(self._inner.alignments or from_start or self._is_well_into_the_last_rows())
        if from_start and self._is_replay:
            return True
        # A state that knows only its last point cannot check the start of its own input.
        is_unchecked = self._is_replay and not (self._seen.last or self._ends) and self._first.x is None
        if from_start or (is_unchecked and self._points < self._history.points):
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
        is_clear = end.is_certain and (self._trusts_x or self._certain_ends < 2)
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
        flaw = f"differs from the state's last points at {self._departure or self._first.where}"
        if self._has_ended and not self._tail.has_ended and self._departure in ("", self._first.where):
            flaw = "ends without matching the state's last points"
        if not self._is_before:
            return InputError(
                f"the input repeats points that the state holds, but {flaw}. {_START_AGAIN}; or pass "
                "--all-new if every point is new"
            )
        return InputError(
            f"x starts again at {to_text(self._first.x)}, and the state has reached "
            f"{to_text(self._history.last_label)}, but the input {flaw}. {_START_AGAIN}. To take only the "
            "lines whose x does not go backwards, pass --all-new --keep-going"
        )
