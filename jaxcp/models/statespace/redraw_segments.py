"""Curves that are a polynomial in each segment: redrawn exactly, or as the backward pass drew them."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcp.backend.batching import batch_max
from jaxcp.core import algebra
from jaxcp.core.algebra import symmetric
from jaxcp.core.arrays import Index, Key, Lanes
from jaxcp.models.laws.normal import Normal
from jaxcp.models.records import NO_CHANGE, Curves, Point, Segments
from jaxcp.models.statespace.information import Message, draw_shocks
from jaxcp.models.statespace.system import HasStateSpace, Renewal, StateSpace

#: For each node of a binary heap: its first x, and then its moments.
MomentTree = Float[Array, "moments+1 nodes"]

#: Σ w dᵏ up to twice the degree, and then Σ w y dᵏ up to the degree.
Moments = Float[Array, "moments lanes"]

#: The nodes of the heap that are built side by side. The number of points must be a multiple.
_NODES = 64

#: Each point's probability of being an outlier is averaged over this many draws, each exact given its curve.
_OUTLIER_DRAWS = 16


def as_drawn(key: Key, model: HasStateSpace, segments: Segments, points: Point) -> Curves:
    """The backward pass's own polynomials, and the outliers that they imply."""
    space = model.state_space()
    outliers = space.law.outliers
    values = segments.values
    trends, sds = jnp.stack(values.z, axis=-1), jnp.sqrt(values.variance)
    if outliers is None:
        return Curves(trends, sds)
    design = jax.vmap(lambda point: space.row(point).coefficients)(points)
    prior = jnp.log(outliers.probability) - jnp.log1p(-outliers.probability)
    wanted = jnp.maximum((segments.count > 0).sum(), 1)

    def add(turn: Index, total: Float[Array, "n"]) -> Float[Array, "n"]:
        draw = turn % wanted
        starts = segments.starts[draw]
        segment = jnp.cumsum(jnp.zeros(points.x.shape, jnp.int32).at[starts].add(1, mode="drop")) - 1
        predictor = algebra.shift(list(trends[draw][segment].T), points.x - points.x[starts[segment]])[0]
        if design is not None:
            predictor = predictor + (values.coefficients[draw][segment] * design).sum(axis=1)
        return total + jax.nn.sigmoid(
            prior + space.law.outlier_log_odds(points, predictor, sds[draw][segment])
        )

    total = lax.fori_loop(0, _OUTLIER_DRAWS, add, jnp.zeros_like(points.y))
    return Curves(trends, sds, outliers=jnp.where(points.observed, total / _OUTLIER_DRAWS, 0))


def redraw(key: Key, model: HasStateSpace, segments: Segments, points: Point) -> Curves:
    """Draw every segment's coefficients jointly, at a cost of log n for each segment."""
    n = points.x.size
    space = model.state_space()
    terms = space.terms
    tree = _moment_tree(space, points)
    starts = segments.starts.T
    ends = jnp.concatenate([starts[1:], jnp.full_like(starts[:1], n)])
    sds = jnp.sqrt(segments.values.variance.T)
    used = jnp.minimum(batch_max(segments.count.max()), starts.shape[0])

    def span(segment: Index) -> Lanes:
        return points.x[jnp.minimum(ends[segment], n - 1)] - points.x[jnp.minimum(starts[segment], n - 1)]

    def renewal_at(segment: Index) -> Renewal:
        kind = jnp.where(segment < segments.count, segments.kinds[:, segment], NO_CHANGE)
        return space.renewal(kind, sds[segment])

    def backwards(turn: Index, carry: tuple[Message, Message]) -> tuple[Message, Message]:
        later, messages = carry
        segment = used - 1 - turn
        moments = _moments(tree, terms, starts[segment], ends[segment]) / sds[segment][None] ** 2
        own = Message(symmetric(terms, lambda i, j: moments[i + j]), tuple(moments[-terms:]))
        message = own.plus(later.before_transition(space, span(segment)))
        messages = jax.tree.map(lambda table, row: table.at[segment].set(row), messages, message)
        return message.before_renewal(renewal_at(segment)), messages

    zero = jnp.zeros_like(sds[0])
    nothing = Message.empty(terms, zero), Message.empty(terms, jnp.zeros_like(sds))
    _, messages = lax.fori_loop(0, used, backwards, nothing)

    def forwards(segment: Index, carry: tuple[list[Lanes], Array]) -> tuple[list[Lanes], Array]:
        z, table = carry
        renewal = renewal_at(segment)
        message = jax.tree.map(lambda rows: rows[segment], messages)
        # With a key for each term, a draw's numbers do not depend on how many draws there are.
        keys = jax.random.split(jax.random.fold_in(key, segment), terms)
        normals = jax.vmap(lambda key: jax.random.normal(key, zero.shape, sds.dtype))(keys)
        z = draw_shocks(renewal.expected(z), message, renewal.scaled_shocks, normals)
        table = table.at[segment].set(jnp.stack([z[0] + space.level, *z[1:]], axis=-1))
        return space.transition(z, span(segment)), table

    _, table = lax.fori_loop(0, used, forwards, ([zero] * terms, jnp.zeros((*sds.shape, terms), sds.dtype)))
    return Curves(table.swapaxes(0, 1), sds.T)


def _recentred(nodes: MomentTree, terms: int, x: Lanes) -> Moments:
    """The moments of tree nodes about an earlier x."""
    distance = nodes[0] - x
    parts = nodes[1:-terms], nodes[-terms:]
    return jnp.stack([row for part in parts for row in algebra.shift_transposed(list(part), distance)])


def _moment_tree(space: StateSpace, points: Point) -> MomentTree:
    """A binary heap of Σ w dᵏ and Σ w y dᵏ, with d measured from each node's own first x.

    Running sums would be simpler, but a short segment's moments cancel out of them entirely in a
    long series.
    """
    assert isinstance(space.law, Normal)
    terms = space.terms
    y, noise = space.law.observation(points)
    weight = jnp.where(points.observed, 1 / noise, 0)
    zero = jnp.zeros_like(weight)
    rows = [weight, *[zero] * (2 * terms - 2), weight * (y - space.level), *[zero] * (terms - 1)]
    leaves = jnp.stack([points.x, *rows])
    batches = points.x.size // _NODES

    def merge(turn: Index, heap: MomentTree) -> MomentTree:
        first = jnp.maximum(batches - 1 - turn, 0) * _NODES
        children = lax.dynamic_slice_in_dim(heap, 2 * first, 2 * _NODES, axis=1)
        left = children[:, 0::2]
        parents = jnp.concatenate([left[:1], left[1:] + _recentred(children[:, 1::2], terms, left[0])])
        return lax.dynamic_update_slice_in_dim(heap, parents, first, axis=1)

    # The first batch holds several levels of the heap, and so takes a turn for each.
    return lax.fori_loop(0, batches + _NODES.bit_length(), merge, jnp.concatenate([leaves, leaves], axis=1))


def _moments(tree: MomentTree, terms: int, start: Int[Array, "lanes"], end: Int[Array, "lanes"]) -> Moments:
    """The moments of the points from start to just before end, about x[start]."""
    leaves = tree.shape[1] // 2
    x = tree[0, jnp.minimum(start, leaves - 1) + leaves]

    def to_parents(carry: tuple[Array, Array, Moments]) -> tuple[Array, Array, Moments]:
        low, high, total = carry
        for edge, node in ((low, low), (high, high - 1)):
            take = (edge & 1 == 1) & (low < high)
            total = total + jnp.where(take[None], _recentred(tree[:, jnp.where(take, node, 1)], terms, x), 0)
        return (low + 1) >> 1, high >> 1, total

    nothing = jnp.zeros((len(tree) - 1, start.size), tree.dtype)
    first = start + leaves, end + leaves, nothing
    return lax.while_loop(lambda carry: batch_max((carry[0] < carry[1]).any()), to_parents, first)[2]
