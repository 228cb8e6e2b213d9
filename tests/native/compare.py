"""One function as our machine code and as XLA's."""

import jax
import numpy as np

from jaxcp.backend.native.executable import Executable


def native(function, *arguments):
    return Executable.of(function, arguments, {}, keep=False)(arguments, {})


def assert_equal_results(found, expected, tolerance=1e-12):
    for (path, leaf), other in zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True):
        name = jax.tree_util.keystr(path)
        assert (name, leaf.shape, leaf.dtype) == (name, other.shape, other.dtype)
        if leaf.dtype.kind == "f":
            np.testing.assert_allclose(leaf, other, tolerance, tolerance, err_msg=name)
        else:
            np.testing.assert_array_equal(leaf, other, err_msg=name)
