"""Both commands' readers, on bytes."""

import io

from jaxcp.data.files.arrivals import Arrivals
from jaxcp.data.files.lines import points
from jaxcp.data.files.reading import read_file
from jaxcp.data.files.request import Request


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


def read(content, **request):
    return read_file(io.BytesIO(as_bytes(content)), Request(**request))


class Pipe:
    """Gives the pieces one by one, as if each came after a wait."""

    def __init__(self, pieces):
        self.pieces = [as_bytes(piece) for piece in pieces]

    def read1(self, size):
        return self.pieces.pop(0) if self.pieces else b""

    read = readline = read1

    def fileno(self):
        raise io.UnsupportedOperation

    def seekable(self):
        return False


def arrive(pieces, said=None, **request):
    """A stream's points and errors, each when its line has come."""
    pipe = Pipe(pieces) if isinstance(pieces, list) else pieces
    return points(
        Arrivals(pipe, request.get("encoding")), Request(**request), ([] if said is None else said).append
    )


def stream(content, **request):
    """The x and the y of a stream whose input is all there at the start."""
    found = []
    for point in arrive(io.BytesIO(as_bytes(content)), **request):
        if isinstance(point, Exception):
            raise point
        found.append(point)
    return [point.x for point in found], [point.y for point in found]
