"""What the user said about a file."""

import dataclasses
from collections.abc import Sequence


@dataclasses.dataclass(frozen=True)
class Request:
    """The flags of the commands. Everything left as None is worked out or asked for."""

    x: str | None = None
    y: Sequence[str] = ()
    by: str | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    dates: str | None = None
    sheet: str | None = None
    header: bool = False
    exposure: Sequence[str] = ()
    trials: Sequence[str] = ()
    covariates: Sequence[str] = ()
    joint: bool = False
    missing: Sequence[str] = ()
    date_format: str | None = None
    across: bool = False
    #: Whether more rows are to come. What is constant or in order so far may not stay so.
    is_stream: bool = False
