"""The exact redraw of polynomial coefficients, given the changes and the noise."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp.backend.batching import batch_max
from jaxcp.core import algebra
from jaxcp.core.algebra import symmetric
from jaxcp.models.gaussian import information
from jaxcp.models.gaussian.information import Message
from jaxcp.models.gaussian.specification import Specification
from jaxcp.models.protocols import NO_CHANGE, Curves, Point, Segments


def redraw(key: Array, model: Specification, segments: Segments, points: Point) -> Curves:
    """Draw every segment's coefficients jointly, at a cost of log n for each segment."""
    n, terms = len(points.x), model.terms
    tree = _moment_tree(model, points)
    starts, sds = segments.starts.T, jnp.sqrt(segments.values.variance.T)
    ends = jnp.concatenate([starts[1:], jnp.full_like(starts[:1], n)])
    used = jnp.minimum(batch_max(segments.count.max()), len(starts))

    def span(slot: Array) -> Array:
        return points.x[jnp.minimum(ends[slot], n - 1)] - points.x[jnp.minimum(starts[slot], n - 1)]

    def renewal(slot: Array) -> tuple[list[Array], list[information.Shock]]:
        kind = jnp.where(slot < segments.count, segments.kinds[:, slot], NO_CHANGE)
        return information.renewal(model.carried_table(), model.fresh_variances(), kind, sds[slot])

    def backwards(step: Array, carry: tuple[Message, Message]) -> tuple[Message, Message]:
        slot, (later, store) = used - 1 - step, carry

        def back(vector: algebra.Vector) -> algebra.Vector:
            return algebra.shift_transposed(vector, span(slot))

        moments = _moments(tree, terms, starts[slot], ends[slot]) / sds[slot][None] ** 2
        own = Message(symmetric(terms, lambda i, j: moments[i + j]), tuple(moments[-terms:]))
        message = own.plus(Message(algebra.sandwich(back, later.precision), tuple(back(later.pull))))
        kept, shocks = renewal(slot)
        store = jax.tree.map(lambda table, row: table.at[slot].set(row), store, message)
        return information.before(message, shocks)[0].only(kept), store

    silent = Message.silent(terms, jnp.zeros_like(sds[0]))
    _, store = lax.fori_loop(0, used, backwards, (silent, Message.silent(terms, jnp.zeros_like(sds))))

    def forwards(slot: Array, carry: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        z, table = carry
        kept, shocks = renewal(slot)
        normals = jax.random.normal(jax.random.fold_in(key, slot), (terms, sds.shape[1]), sds.dtype)
        z = [jnp.where(keeps, value, 0) for keeps, value in zip(kept, z, strict=True)]
        z = information.after(z, jax.tree.map(lambda rows: rows[slot], store), shocks, normals)
        return algebra.shift(z, span(slot)), table.at[slot].set(
            jnp.stack([z[0] + model.level, *z[1:]], axis=-1)
        )

    _, table = lax.fori_loop(
        0, used, forwards, (list(silent.pull), jnp.zeros((*sds.shape, terms), sds.dtype))
    )
    return Curves(table.swapaxes(0, 1), sds.T)


def _recentred(nodes: Array, terms: int, x: Array) -> Array:
    """The moments of tree nodes about an earlier x."""
    distance = nodes[0] - x
    parts = nodes[1:-terms], nodes[-terms:]
    return jnp.stack([row for part in parts for row in algebra.shift_transposed(list(part), distance)])


def _moment_tree(model: Specification, points: Point) -> Array:
    """A binary heap of Σ w dᵏ and Σ w y dᵏ, with d measured from each node's own first x.

    Running sums would be simpler, but a short segment's moments cancel out of them entirely in a
    long series. Row 0 is that first x.
    """
    terms, n = model.terms, len(points.x)
    levels = (n - 1).bit_length()
    weight = jnp.where(points.observed, 1 / model.white_noise(points), 0)
    zero = jnp.zeros_like(weight)
    rows = [weight, *[zero] * (2 * terms - 2), weight * (points.y - model.level), *[zero] * (terms - 1)]
    spare = 2**levels - n
    leaves = jnp.stack(
        [jnp.pad(points.x, (0, spare), mode="edge"), *(jnp.pad(row, (0, spare)) for row in rows)]
    )

    def merge(_: Array, heap: Array) -> Array:
        left, right = heap[:, 0::2], heap[:, 1::2]
        parents = jnp.concatenate([left[:1], left[1:] + _recentred(right, terms, left[0])])
        return jnp.concatenate([parents, leaves], axis=1)

    return lax.fori_loop(0, levels, merge, jnp.concatenate([leaves, leaves], axis=1))


def _moments(tree: Array, terms: int, start: Array, end: Array) -> Array:
    """The moments of the points from start to just before end, about x[start]."""
    leaves = tree.shape[1] // 2
    x = tree[0, jnp.minimum(start, leaves - 1) + leaves]

    def climb(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, total = carry
        for edge, node in ((low, low), (high, high - 1)):
            take = (edge % 2 == 1) & (low < high)
            total = total + jnp.where(take[None], _recentred(tree[:, jnp.where(take, node, 1)], terms, x), 0)
        return (low + 1) // 2, high // 2, total

    nothing = jnp.zeros((len(tree) - 1, len(start)), tree.dtype)
    return lax.fori_loop(0, leaves.bit_length(), climb, (start + leaves, end + leaves, nothing))[2]
