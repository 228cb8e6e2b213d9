"""The machine code of a jaxpr, from the cache if its text has been compiled before."""

from typing import NamedTuple

from jax.extend.core import ClosedJaxpr

from jaxcp.backend import cache
from jaxcp.backend.native import llvm
from jaxcp.backend.native.emit import Layout, emit


class Code(NamedTuple):
    """An object file, with a name that no other has, its workspace's layout, and the lines of its text."""

    name: str
    content: bytes
    layout: Layout
    lines: int

    def address(self, symbol: str) -> int:
        return llvm.load(self.name, self.content, symbol)


_compiled: dict[str, bytes] = {}


def code_of(jaxpr: ClosedJaxpr, extra: str = "", keep: bool = True, optimise: bool = True) -> Code:
    """Compile a jaxpr.

    Args:
        jaxpr: The program. Its shapes may be symbolic.
        extra: More of LLVM's text, for the same module.
        keep: Whether to write the code to the cache. It is looked up by its text, so that an entry
            is good even for a user's own model.
        optimise: Whether quick code matters more than a quick compilation.

    Raises:
        UnsupportedError: If only XLA can compile it.
    """
    text, layout = emit(jaxpr, llvm.vector_bytes())
    return code_of_text(text + extra, layout, keep, optimise)


def code_of_text(text: str, layout: Layout, keep: bool, optimise: bool = True) -> Code:
    """The second half of `code_of`, which is LLVM's and so lets other threads run."""
    name = cache.entry_name("code", repr((llvm.target(), optimise)) + text)
    if (content := _compiled.get(name) or cache.read(name)) is None:
        content = llvm.compile_text(text, optimise)
        if keep:
            cache.write(name, content)
    return Code(name, _compiled.setdefault(name, content), layout, text.count("\n"))
