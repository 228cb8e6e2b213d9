"""What a block says of itself. The filter, the redraw and the simulator read nothing else."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcp.core.algebra import Sparse, Vector
from jaxcp.core.arrays import Lanes, Scalar
from jaxcp.models.kinds import Kind
from jaxcp.models.records import Point, Traits, Units


class Shock(NamedTuple):
    """A random step in the state: the `selection` vector times one draw from N(0, σ² `variance`)."""

    variance: Lanes
    selection: Sparse


class Block(Protocol):
    """One term of the predictor.

    A block adds `observation · z` to it, where z is its own part of the state. Every index is counted within
    the block, and every variance is in units of σ². The defaults are those of a block with no state.
    """

    @property
    def size(self) -> int:
        """The number of entries in its state."""
        return 0

    @property
    def wanders(self) -> bool:
        """Whether it is stochastic, with `shocks`. If not, `transition` must also take a negative gap."""
        return False

    @property
    def is_signal(self) -> bool:
        """Whether what its state adds is part of the curve, and not of the noise. The trend always is."""
        return False

    def transition(self, z: Vector, gap: Lanes) -> list[Lanes]:
        """The expected state a gap further on. It is linear in z, and z at a gap of 0."""
        return list(z)

    def shocks(self, gap: Scalar) -> list[Shock]:
        """The independent random steps that are added over a gap. Their variances are 0 at a gap of 0."""
        return []

    def observation(self, point: Point) -> Sparse:
        """The observation row: the weight of each entry in this point's value."""
        return {}

    def carried(self, kind: Kind) -> list[bool]:
        """For each entry, whether a change of this kind keeps it. The others are drawn afresh."""
        return [True] * self.size

    def fresh_variances(self, kinds: Sequence[Kind | None]) -> Float[Array, "kinds size"]:
        """The prior variance of each entry as each kind draws it. None is the start of the series."""
        if self.size:
            raise NotImplementedError(f"{type(self).__name__} has a state, and so must give its variances")
        return jnp.zeros((len(kinds), 0))

    def noise_share(self) -> Scalar | None:
        """For a block that is noise, its variance. Under a law with a σ, the white noise gives that up."""
        return None

    def in_units(self, units: Units) -> Self:
        """The block that says the same after a change of units."""
        return self

    def added_to(self, traits: Traits) -> Traits:
        """The traits of a model once it has this block."""
        return traits

    def in_words(self, x_unit: str, has_noise_scale: bool) -> list[str]:
        """Its phrases in a summary. `x_unit` is as for `Family.in_words`, and the flag as in `Traits`."""
        return []
