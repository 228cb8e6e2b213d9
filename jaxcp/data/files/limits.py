"""How much a file may hold. Text takes some twenty times its size in memory while it is read."""

from jaxcp.errors import InputError

MOST = {
    "bytes once unpacked": 2**29,
    "bytes in a line": 2**26,
    "rows": 20_000_000,
    "columns": 1_000_000,
    "cells": 2**26,
    "values of JSON": 20_000_000,
}


def check(what: str, count: int) -> None:
    if count > MOST[what]:
        raise InputError(
            f"the file is larger than the limit of {MOST[what]:,} {what}: cut it down, or load it with pandas"
        )


def check_table(rows: int, columns: int) -> None:
    check("rows", rows)
    check("columns", columns)
    check("cells", rows * columns)
