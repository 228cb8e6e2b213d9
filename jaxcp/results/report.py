"""A fit in words: plain text and HTML from one description."""

import collections
import html
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcp.core.tuned import SLIGHT
from jaxcp.core.words import plural, printable, signed
from jaxcp.data.axis import to_text
from jaxcp.data.series import Series
from jaxcp.models.description import law_of
from jaxcp.models.kinds import EFFECT, SEASON
from jaxcp.posterior.changes import Changepoint, Move
from jaxcp.posterior.diagnostics import doubts
from jaxcp.posterior.draws import tails

if TYPE_CHECKING:
    from jaxcp.results.fit import Fit

_COLUMNS = ("index", "x", "kind", "probability", "90% interval", "size (90% interval)")
_ALIGNMENTS = "><<><<"

#: The changes that a summary shows unless it is asked for more: what fits on a screen.
_MOST_ROWS = 20

#: The most channels that a row names besides its own, and the most whose coefficients are given.
_MOST_NAMED = 4

#: What a change of each order changes.
_QUANTITIES = {-1: "noise sd", 1: "slope", 2: "curvature"}


class Text(str):
    """A string that shows as itself, not in quotes, at a prompt or in a notebook."""

    def __repr__(self) -> str:
        return str(self)


class Report(NamedTuple):
    """A heading, a line for each fact, a row of `_COLUMNS` for each change, and the warnings."""

    heading: str
    facts: list[str]
    rows: list[tuple[str, ...]]
    warnings: list[str]

    def text(self) -> str:
        lines = [self.heading, *self.facts]
        if self.rows:
            table = [_COLUMNS, *(tuple(map(printable, row)) for row in self.rows)]
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            lines.append("")
            for row in table:
                cells = zip(row, _ALIGNMENTS, widths, strict=True)
                lines.append("  ".join(f"{cell:{side}{width}}" for cell, side, width in cells).rstrip())
        if self.warnings:
            lines += ["", *(f"Warning: {text}." for text in self.warnings)]
        return "\n".join(map(printable, lines))

    def html(self) -> str:
        content = _tags("strong", [self.heading]) + _tags("p", self.facts)
        if self.rows:
            head = f"<thead><tr>{_tags('th', _COLUMNS)}</tr></thead>"
            rows = "".join(f"<tr>{_tags('td', row)}</tr>" for row in self.rows)
            content += f"<table>{head}<tbody>{rows}</tbody></table>"
        content += _tags("p", (f"Warning: {text}." for text in self.warnings))
        return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


def _tags(name: str, texts: Iterable[str]) -> str:
    return "".join(f"<{name}>{html.escape(printable(text))}</{name}>" for text in texts)


def headline(name: str | None, shape: tuple[int, ...], changes: Sequence[Changepoint]) -> str:
    """Such as "demand, 365 points, 2 jumps, 1 kink"."""
    counts = collections.Counter(change.kind for change in changes)
    found = [
        plural(count, f"{kind} change" if kind in ("noise", EFFECT, SEASON) else kind)
        for kind, count in counts.items()
    ]
    name = "" if name is None else f"{printable(name)}, "
    channels = "".join(f" in {count:,} channels" for count in shape[1:])
    return f"{name}{plural(shape[0], 'point')}{channels}, {', '.join(found) or 'no change'}"


def describe(
    fit: "Fit", threshold: float = 0.5, prominence: float | None = None, top: int | None = None
) -> Report:
    """What there is to say of a fit. The other arguments are those of `Fit.changepoints`."""
    series = fit._series
    in_days = series.axis.kind != "number"
    parts = fit.model.in_words("days" if in_days else "", int(np.count_nonzero(fit.outliers > 0.5)))
    facts = [_extent(series), f"Model: {'; '.join(parts)}.", *_shares(fit), _figures(fit), *_effects(fit)]
    changes = fit.changepoints(None, threshold, prominence=prominence)
    shown = fit.changepoints(None, threshold, prominence=prominence, top=_MOST_ROWS if top is None else top)
    if more := len(changes) - len(shown):
        facts.append(f"Shown: the most prominent {len(shown):,}. Not shown: {more:,} more.")
    if slight := left_out(fit, threshold, len(changes)):
        facts.append(
            f"Left out: {plural(slight, 'slight change')}, which a plot would lose beside the others. "
            "A prominence of 0 lists all."
        )
    elif not changes and (chance := 1 - fit.count_probabilities(slight=False)[0]) > 0.5:
        facts.append(f"No one change is probable enough to list, but the probability of any is {chance:.2f}.")
    facts += [f"The {name} model was dropped: {reason}." for name, reason in fit.diagnostics.dropped.items()]
    rows = [_row(change, series, law_of(fit.model).quantity) for change in shown]
    if fit.channels:
        rows = [
            (*row[:-1], _in_channels(row[-1], change, fit.channels))
            for row, change in zip(rows, shown, strict=True)
        ]
    return Report(headline(series.name, series.y.shape, changes), facts, rows, warnings_of(fit))


def left_out(fit: "Fit", threshold: float, listed: int) -> int:
    """The number of probable changes beyond those that are listed."""
    return len(fit.changepoints(None, threshold, prominence=0)) - listed


def warnings_of(fit: "Fit") -> list[str]:
    """Every reason not to trust a fit as it stands."""
    return [*doubts(fit.diagnostics, len(fit._series.x)), *fit.diagnostics.misfit]


def _extent(series: Series) -> str:
    first, last = (to_text(series.axis.label(x)) for x in series.x[[0, -1]])
    missing = int(np.isnan(series.y).sum())
    return f"x from {first} to {last}" + (f"; {plural(missing, 'value')} missing." if missing else ".")


def _shares(fit: "Fit") -> list[str]:
    """The model in words is only the best, so any others that have draws are named."""
    shares = [f"{name} {share:.0%}" for name, share in fit.diagnostics.candidates.items() if share]
    return [f"Averaged over these models: {', '.join(shares)}."] if len(shares) > 1 else []


def _figures(fit: "Fit") -> str:
    evidence = (
        f"evidence {fit.log_evidence:.1f}; effective sample size {fit.diagnostics.ess:.1%} of the draws."
    )
    if not fit.model.model_traits().has_noise_scale or fit.channels:
        return f"Log {evidence}"
    factor = " times the error bars" if "yerr" in fit._series.extras else ""
    noise = fit.noise
    ends = [noise.min(), noise.max()] if noise.max() > np.exp(SLIGHT) * noise.min() else [noise.mean()]
    return f"Noise sd {' to '.join(signed(end).removeprefix('+') for end in ends)}{factor}; log {evidence}"


def _effects(fit: "Fit") -> list[str]:
    """Each coefficient with its interval; one that a listed change moves, at both ends of the series."""
    labels = fit._series.covariates
    if not labels:
        return []
    changes = fit.changepoints()
    tables = np.array([fit.coefficients, *fit.coefficient_band()])
    if fit.channels:
        lines = []
        for number, channel in enumerate(fit.channels[:_MOST_NAMED]):
            own = [change for change in changes if change.channels[number] > 0.5]
            parts = _each_effect(tables[..., number], labels, own)
            lines.append(f"Coefficients in channel {channel!r}, with 90% intervals: {'; '.join(parts)}.")
        return lines + ["Those of the other channels are in segments()."] * (len(fit.channels) > _MOST_NAMED)
    parts = _each_effect(tables, labels, changes)
    if any(change.covariate is not None for change in changes) and not law_of(fit.model).has_link:
        ends = np.array([0, len(fit.y) - 1])
        band = fit._readout.quantiles(fit._readout.trends, tails(0.9), ends)
        parts.append("the intercept from {} to {}".format(*map(_with_interval, fit.trend[ends], *band)))
    return [f"Coefficients by covariate, with 90% intervals: {'; '.join(parts)}."]


def _each_effect(
    tables: Float[np.ndarray, "3 n covariates"], labels: Sequence[str | int], changes: Sequence[Changepoint]
) -> list[str]:
    """`tables` holds the estimates and the two edges of their band."""
    moved = {label for change in changes for label in moved_covariates(change, labels)}
    return [
        f"{label} from {_with_interval(*table[0])} to {_with_interval(*table[-1])}"
        if label in moved
        else f"{label} {_with_interval(*table[len(table) // 2])}"
        for label, table in zip(labels, tables.T, strict=True)
    ]


def _with_interval(estimate: float, low: float, high: float) -> str:
    return f"{signed(estimate)} ({signed(low)} to {signed(high)})"


def moved_covariates(change: Changepoint, labels: Sequence[str | int]) -> list[str | int]:
    """The covariates whose coefficients a change probably moved, the plainest first."""
    if change.covariate is None:
        return []
    others = [label for label, chance in zip(labels, change.covariates, strict=True) if chance > 0.5]
    return [*dict.fromkeys([change.covariate, *others])]


def _in_channels(size: str, change: Changepoint, labels: Sequence[str | int]) -> str:
    """The size in the plainest channel, and in the others that probably took part."""
    others = [
        f"{label!r} ({kind} {signed(own)})"
        for label, chance, kind, own in zip(
            labels, change.channels, change.channel_kinds, change.channel_sizes, strict=True
        )
        if chance > 0.5 and label != change.channel
    ]
    if len(others) > _MOST_NAMED:
        others = [plural(len(others), "other")]
    return f"{size} in channel {change.channel!r}" + (f"; also {', '.join(others)}" if others else "")


def _row(change: Changepoint, series: Series, level: str) -> tuple[str, ...]:
    unit = "unit of x" if series.axis.kind == "number" else "day"
    quantity = (_QUANTITIES | {0: level}).get(change.order, f"derivative {change.order}")
    if change.kind == SEASON or change.covariate is not None:
        quantity = _moved(
            SEASON if change.covariate is None else change.covariate, level, change.covariate is not None
        )
    per = f" per {unit}" * (change.order > 0) + f"^{change.order}" * (change.order > 1)
    parts = [_sized(quantity, Move(change.size, change.size_interval), per)]
    if change.end > change.index:
        parts[0] += f", complete at {to_text(series.axis.label(series.x[change.end]))}"
    for name, move in list(change.moves.items())[1:]:
        is_covariate = name in series.covariates
        parts.append(
            _sized(
                _moved(name, level, is_covariate),
                move,
                f" per {unit}" * (name == "slope" and not is_covariate),
            )
        )
    return (
        str(change.index),
        to_text(change.x),
        change.kind,
        f"{change.probability:.2f}",
        " to ".join(dict.fromkeys(map(to_text, change.interval))),
        "; ".join(parts),
    )


def _moved(name: str | int, level: str, is_covariate: bool) -> str:
    """What one of `Changepoint.moves` is called."""
    words: dict[str | int, str] = {
        "level": level,
        "noise": "noise sd",
        SEASON: "amplitude of the added pattern",
    }
    return f"coefficient of {name!r}" if is_covariate else words.get(name, str(name))


def _sized(quantity: str, move: Move, per: str) -> str:
    low, high = map(signed, move.interval)
    return f"{quantity} {signed(move.size)}{per} ({low} to {high})"
