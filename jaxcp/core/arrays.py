"""Names for the types of arrays.

Shapes are written with jaxtyping. `n` counts points, `slots` particles, and `lanes` whatever is
worked on side by side: particles in the filter, and draws in the smoother.
"""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PRNGKeyArray

Scalar: TypeAlias = Float[Array, ""]
Index: TypeAlias = Int[Array, ""]
Flag: TypeAlias = Bool[Array, ""]

#: A JAX random key, typed or raw.
Key: TypeAlias = PRNGKeyArray

#: One number for each lane, or one that all the lanes share.
Lanes: TypeAlias = Float[Array, "*#lanes"]

#: A number for each point, on the host.
PerPoint: TypeAlias = Float[np.ndarray, "n"]

#: An array in code that runs both on the host and under a trace.
AnyArray: TypeAlias = Array | np.ndarray
ArrayT = TypeVar("ArrayT", Array, np.ndarray)

#: What a caller of the functional core gives for each point of one series.
GivenFloats: TypeAlias = Float[ArrayLike, "n"]
GivenMask: TypeAlias = Bool[ArrayLike, "n"] | None

#: The same where a pool of series may be given, with a row for each.
PooledFloats: TypeAlias = Float[ArrayLike, "*#series n"]
PooledMask: TypeAlias = Bool[ArrayLike, "*#series n"] | None

#: The array type of a model's field. It is given as numbers or lists, is kept as a float or a NumPy
#: array, and is a tracer inside the engine. No checker can follow that, so only its shape is stated.
Field: TypeAlias = Any
