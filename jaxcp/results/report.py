"""A fit in words: plain text and HTML from one description."""

import collections
import html
from typing import Any, NamedTuple

import numpy as np

from jaxcp.data.axis import to_text
from jaxcp.data.series import Series
from jaxcp.posterior.changes import Changepoint
from jaxcp.posterior.diagnostics import doubts

_SHAPES = {1: "constant", 2: "straight", 3: "quadratic", 4: "cubic"}
_COLUMNS = ("index", "x", "kind", "probability", "90% interval", "size (90% interval)")


class Text(str):
    """A string that shows as itself, not in quotes, at a prompt or in a notebook."""

    def __repr__(self) -> str:
        return str(self)


class Report(NamedTuple):
    heading: str
    facts: list[str]
    rows: list[tuple[str, ...]]
    warnings: list[str]

    def text(self) -> str:
        lines = [self.heading, *self.facts]
        if self.rows:
            table = [_COLUMNS, *self.rows]
            widths = [max(len(row[i]) for row in table) for i in range(len(_COLUMNS))]
            aligned = (zip(row, "><<><<", widths, strict=True) for row in table)
            lines += [
                "",
                *(
                    "  ".join(f"{cell:{side}{width}}" for cell, side, width in row).rstrip()
                    for row in aligned
                ),
            ]
        return "\n".join(
            lines + ([""] if self.warnings else []) + [f"Warning: {text}." for text in self.warnings]
        )

    def html(self) -> str:
        def tags(name: str, texts: Any) -> str:
            return "".join(f"<{name}>{html.escape(text)}</{name}>" for text in texts)

        rows = "".join(f"<tr>{tags('td', row)}</tr>" for row in self.rows)
        table = (
            f"<table><thead><tr>{tags('th', _COLUMNS)}</tr></thead><tbody>{rows}</tbody></table>"
            if rows
            else ""
        )
        warnings = tags("p", (f"Warning: {text}." for text in self.warnings))
        content = tags("strong", [self.heading]) + tags("p", self.facts) + table + warnings
        return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def headline(series: Series, changes: list[Changepoint]) -> str:
    counts = collections.Counter(change.kind for change in changes)
    found = [plural(count, "noise change" if kind == "noise" else kind) for kind, count in counts.items()]
    name = "" if series.name is None else f"{series.name}, "
    return f"{name}{plural(len(series.x), 'point')}, {', '.join(found) or 'no change'}"


def describe(fit: Any, series: Series, threshold: float = 0.5, prominence: float | None = None) -> Report:
    unit = "unit of x" if series.axis.kind == "number" else "day"
    first, last = (to_text(series.axis.label(x)) for x in series.x[[0, -1]])
    missing = int((~series.observed).sum())
    noise = (
        f"Noise sd {_signed(fit.noise_sd.mean())[1:]}{' times the error bars' * ('yerr' in series.extras)}"
    )
    facts = [
        f"x from {first} to {last}" + (f"; {plural(missing, 'value')} missing." if missing else "."),
        f"Model: {'; '.join(_parts(fit, series))}.",
        (f"{noise}; log" if hasattr(fit.model, "noise") else "Log")
        + f" evidence {fit.log_evidence:.1f}; effective share of the draws {fit.diagnostics.ess:.2g}.",
    ]
    changes = fit.changepoints(None, threshold, prominence=prominence)
    if slight := len(fit.changepoints(None, threshold, prominence=0)) - len(changes):
        facts.append(
            f"Left out: {plural(slight, 'slight or crowded change')}, which a prominence of 0 lists."
        )
    warnings = [*doubts(fit.diagnostics, len(series.x)), *fit.diagnostics.misfit]
    return Report(headline(series, changes), facts, [_row(change, unit) for change in changes], warnings)


def _row(change: Changepoint, unit: str) -> tuple[str, ...]:
    what = {-1: "noise sd", 0: "level", 1: "slope", 2: "curvature"}.get(
        change.order, f"derivative {change.order}"
    )
    per = "" if change.order < 1 else f" per {unit}" + (f"^{change.order}" if change.order > 1 else "")
    size, low, high = (_signed(value) for value in (change.size, *change.size_interval))
    interval = " to ".join(dict.fromkeys(to_text(edge) for edge in change.interval))
    return (
        str(change.index),
        to_text(change.x),
        change.kind,
        f"{change.probability:.2f}",
        interval,
        f"{what} {size}{per} ({low} to {high})",
    )


def _signed(value: float) -> str:
    return f"{float(f'{value:.3g}'):+,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:+.3g}"


def _parts(fit: Any, series: Series) -> list[str]:
    model = fit.model
    kinds = ", ".join(dict.fromkeys(kind.name for kind in model.kinds))
    if not hasattr(model, "terms"):
        return [f"{type(model).__name__} ({kinds})"]
    parts = [f"{_SHAPES.get(model.terms, f'degree-{model.terms - 1}')} segments ({kinds})"]
    if model.drift is not None:
        parts.append("wander between changes")
    if model.autoregression is None:
        parts.append("independent noise")
    else:
        parts.append(
            f"noise correlated by {model.autoregression.correlation * model.autoregression.share:.2f} at "
            "lag 1"
        )
    if model.outliers is not None:
        parts.append(f"outliers ({np.count_nonzero(fit.outliers > 0.5):,} found)")
    days = "" if series.axis.kind == "number" else " days"
    parts += [f"a season of period {season.period:.5g}{days}" for season in model.seasons]
    if model.effects is not None:
        parts.append("covariate effects " + ", ".join(map(_signed, model.effects)))
    return parts
