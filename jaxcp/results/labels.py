"""What is written above a figure: the dates of the changes, none covering another, and the legend."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcp.core.extras import optional
from jaxcp.core.words import printable_lines
from jaxcp.data.axis import Label, to_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Lengths are in typographic points.
_FONT_SIZE = 8.0
_LETTER = 0.62 * _FONT_SIZE
_LINE = 1.2 * _FONT_SIZE
_GAP = 5.0

#: The height of the line from a change up to its label.
_LEADER = 11.0

#: More labels than this are a wall of text, even where they would fit.
_MOST_LABELS = 30

#: The inches across that an entry of the legend usually takes, and the points that a row is high.
_LEGEND_ENTRY = 0.95
_LEGEND_ROW = 13


class Tag(NamedTuple):
    """One change's label. `place` is in the coordinates of the axes' data."""

    place: float
    text: str
    colour: str
    prominence: float


class Headroom(NamedTuple):
    """The points that the labels take above the axes, and what to say if some changes have none."""

    height: float
    caption: str = ""


def short_text(label: Label) -> str:
    """An x as the summary gives it, less the time zone and any seconds of 0."""
    if isinstance(label, pd.Timestamp):
        text = to_text(label.tz_localize(None)).replace("T", " ")
        return text.removesuffix(":00") if " " in text else text
    return to_text(label)


def write(tags: Sequence[Tag], ax: "Axes", may_turn: bool = True) -> Headroom:
    """Label every change, or the most prominent that fit. Zooming in labels those that are then in view.

    Args:
        tags: The changes, in order of x.
        ax: The axes above which they are written.
        may_turn: Whether the labels may run upwards, if they do not fit side by side.

    Returns:
        What the legend above them needs to know.
    """
    if not tags:
        return Headroom(0.0)
    length = _LETTER * max(len(tag.text) for tag in tags)
    room = ax.bbox.width * 72 / ax.figure.dpi
    turned = may_turn and len(tags) * (length + _GAP) > room
    width = (_LINE if turned else length) + _GAP
    most = int(np.clip(room // width, 1, _MOST_LABELS))
    notes = [
        ax.annotate(
            tag.text,
            (tag.place, 1),
            (0, 0),
            xycoords=ax.get_xaxis_transform(),
            textcoords=("axes fraction", "offset points"),
            arrowprops={"arrowstyle": "-", "color": tag.colour, "linewidth": 0.6, "relpos": (0.5, 0)},
            annotation_clip=False,
            bbox={"visible": False, "pad": 0},
            color=tag.colour,
            fontsize=_FONT_SIZE,
            rotation=90 * turned,
            horizontalalignment="center",
            verticalalignment="bottom",
            parse_math=False,
        )
        for tag in tags
    ]

    def arrange(ax: "Axes") -> None:
        ax.get_xlim()  # This settles any autoscaling that is due.
        to_shares = ax.get_xaxis_transform() - ax.transAxes
        shares = to_shares.transform([(tag.place, 0) for tag in tags])[:, 0]
        in_view = np.flatnonzero(abs(shares - 0.5) <= 0.5).tolist()
        chosen = sorted(in_view, key=lambda k: -tags[k].prominence)[:most]
        chosen.sort(key=lambda k: shares[k])
        for note in notes:
            note.set_visible(False)
        for k, share in zip(chosen, spread(shares[chosen], width / room), strict=True):
            notes[k].set(position=(share, _LEADER), visible=True)

    arrange(ax)
    ax.callbacks.connect("xlim_changed", arrange)
    caption = f"labelled: the {most} most prominent of {len(tags):,}" if most < len(tags) else ""
    return Headroom(_LEADER + (length if turned else _LINE), caption)


def spread(wanted: Float[np.ndarray, "labels"], width: float) -> Float[np.ndarray, "labels"]:
    """The centres nearest to some sorted places from 0 to 1, at which labels of a width do not overlap.

    With the room of the earlier labels taken out, that is an isotonic regression.
    """
    taken = width * np.arange(len(wanted))
    pools: list[list[float]] = []
    for value in wanted - taken:
        pools.append([value])
        while len(pools) > 1 and np.mean(pools[-2]) > np.mean(pools[-1]):
            pools[-2:] = [pools[-2] + pools[-1]]
    fitted = np.array([np.mean(pool) for pool in pools for _ in pool])
    return taken + np.clip(fitted, width / 2, 1 - width * (len(wanted) - 0.5))


def head(panels: Sequence["Axes"], headroom: Headroom, title: str | None) -> None:
    """Above the labels of the first panel, put the legend of all the panels and any title."""
    top = panels[0]
    height = headroom.height
    entries = {
        label: handle for ax in panels for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if headroom.caption:
        (blank,) = top.plot([], [], linestyle="none")
        entries[headroom.caption] = blank
    columns = max(int(top.bbox.width / top.figure.dpi / _LEGEND_ENTRY), 1)
    rows = -(-len(entries) // columns)
    _make_room(top, height + _LEGEND_ROW * (rows - 1))
    raised = optional("matplotlib.transforms", "plot").offset_copy(
        top.transAxes, top.figure, y=height + 3, units="points"
    )
    top.legend(
        entries.values(),
        entries,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        bbox_transform=raised,
        ncols=-(-len(entries) // rows),
        frameon=False,
        fontsize="small",
        borderaxespad=0,
    )
    if title is not None:
        top.set_title(
            printable_lines(title), loc="left", pad=height + _LEGEND_ROW * (rows + 1), parse_math=False
        )


def _make_room(ax: "Axes", points: float) -> None:
    """Lower the top of the user's own axes, if their figure has no layout that would do so."""
    if ax.figure.get_layout_engine() is None:
        left, bottom, width, height = ax.get_position().bounds
        taken = points / 72 * ax.figure.dpi / ax.bbox.height
        ax.set_position((left, bottom, width, height * max(1 - taken, 0.5)))
        ax.set_in_layout(True)  # So that `tight_layout` still works.
