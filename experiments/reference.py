"""Write docs/api.md from the public names' signatures and docstrings: python -m experiments.reference."""

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe

import jaxcp
from jaxcp.models import records

PAGE = Path(__file__).parents[1] / "docs" / "api.md"

#: The public names that are neither functions nor classes. Their docstrings exist only in the source.
ALIASES = {"Belief", "Value", "NO_CHANGE"}

#: Classes whose fields are public, and whose methods are either those of a protocol or private.
PARTS = {
    *("PiecewisePolynomial", "PiecewiseRate", "NoisePrior", "Season", "Outliers", "Autoregression"),
    *("Geometric", "NegativeBinomial", "Tabulated", "PerUnit", "Constrained", "Resolution", "SOR", "SRC"),
    *("PiecewiseRegression", "PiecewiseCounts", "PiecewiseProportions", "Cycle", "Channels"),
}

BUILT_BY_USERS = {
    *PARTS,
    *("Kind", "Point", "Segments", "Curves", "Simulated", "Summary", "Units", "Traits", "Stream", "Detector"),
}

SECTIONS = {
    "Fitting": "fit fit_many fit_cube Detector plot_many",
    "Results": "Fit Changepoint Move Prediction Diagnostics Fits FitSummary FailedFit",
    "Files": "read read_many save load enable_cache",
    "Streams": "Stream Readings Alarm init step OnlineState",
    "Models": "PiecewisePolynomial PiecewiseRegression PiecewiseCounts PiecewiseProportions PiecewiseRate "
    "Channels Kind NoisePrior Autoregression Outliers Resolution Season Cycle",
    "Priors on the length of a segment": "Geometric NegativeBinomial Tabulated PerUnit Constrained",
    "The functional core": "analyse Analysis Changes simulate Simulated log_evidence filter Filtered smooth "
    "Draws SOR SRC learn Learnt uncertainty Uncertainty empirical_bayes sharded",
    "Writing a family": "Family LengthLaw Point Segments Curves Summary Units Traits Belief Value NO_CHANGE "
    "pytree hyperparameter static",
    "Errors and warnings": "InputError NumericalError FitWarning",
}

_INTRODUCTION = """<!-- Written from the docstrings by `python -m experiments.reference`. Edit those. -->
# API reference

These names are public, and later releases will keep them working. Everything else in the package is private.

Throughout, n is the number of points and σ is the standard deviation of the noise. A model's scales are in
units of σ, per unit of x to the power of the coefficient's order. Dates count in days from 1970. Dates that
are a few microseconds apart count from the first of them, which keeps nanoseconds distinct for seven weeks.

The [glossary](method.md#glossary) explains the terms."""


def signature(function: Any) -> str:
    """The parameters and their defaults."""
    found = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in found.parameters.values()]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def members(name: str) -> list[str]:
    """A public class's fields, properties and methods, in the order of their definitions."""
    cls = getattr(jaxcp, name)
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    names = [field.name for field in fields if field.repr]
    if name not in PARTS:
        names += [key for base in cls.__mro__ if base.__module__.startswith("jaxcp") for key in vars(base)]
    return [member for member in dict.fromkeys(names) if not member.startswith("_")]


def is_method(value: Any) -> bool:
    return inspect.isroutine(value) and callable(value)


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _call(name: str, function: Any) -> str:
    parameters = re.sub(r"^\(self(, )?", "(", signature(function))
    return "```text\n" + textwrap.fill(name + parameters, 100, subsequent_indent="    ") + "\n```"


def _table(heading: str, rows: list[tuple[str, str]]) -> str:
    cells = [(f"`{name}`", _one_line(text).replace("|", r"\|")) for name, text in rows]
    return "\n".join(
        f"| {left} | {right} |" for left, right in [(heading, "Meaning"), ("---", "---"), *cells]
    )


def _described(thing: Any) -> Iterator[str]:
    """The paragraphs and tables of a docstring."""
    docstring = griffe.Docstring(inspect.getdoc(thing) or "")
    for section in docstring.parse("google", warnings=False, returns_multiple_items=False):
        match section.kind.value:
            case "text":
                yield section.value
            case "parameters" | "attributes" as kind:
                heading = "Argument" if kind == "parameters" else "Attribute"
                yield _table(heading, [(item.name, item.description) for item in section.value])
            case "returns":
                # The parser takes the words before a colon for a name.
                text = inspect.getdoc(thing).partition("Returns:\n")[2].partition("\n\n")[0]
                yield f"**Returns.** {_one_line(text)}"
            case "raises":
                for item in section.value:
                    yield f"**Raises `{item.annotation}`.** {_one_line(item.description)}"
            case "examples":
                yield from (f"```pycon\n{text}\n```" for _, text in section.value)
            case other:
                raise ValueError(f"the docstring of {thing} has a section of the unknown kind {other!r}")


def _entry(name: str) -> Iterator[str]:
    thing = getattr(jaxcp, name)
    yield f'<a id="jaxcp.{name}"></a>\n\n### `{name}`'
    if name in ALIASES:
        source = Path(records.__file__)
        yield griffe.visit("records", source, source.read_text(encoding="utf-8"))[name].docstring.value
        return
    if not inspect.isclass(thing) or name in BUILT_BY_USERS:
        yield _call(f"jaxcp.{name}", thing)
    yield from _described(thing)
    values = (
        {member: getattr(thing, member, None) for member in members(name)} if inspect.isclass(thing) else {}
    )
    properties = [
        (key, inspect.getdoc(value)) for key, value in values.items() if isinstance(value, property)
    ]
    if properties:
        yield _table("Property", properties)
    for member, value in values.items():
        if is_method(value):
            yield f"#### `{name}.{member}`"
            yield _call(member, value)
            yield from _described(value)


def page() -> str:
    sections = {title: names.split() for title, names in SECTIONS.items()}
    contents = [
        f"- **{title}:** " + ", ".join(f"[`{name}`](#jaxcp.{name})" for name in names)
        for title, names in sections.items()
    ]
    blocks = [_INTRODUCTION, "\n".join(contents)]
    for title, names in sections.items():
        blocks += [f"## {title}", *(block for name in names for block in _entry(name))]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
