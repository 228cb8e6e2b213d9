"""One function on the fused path and on the portable one."""

import os
from unittest import mock

import jax
import numpy as np

from jaxcp.backend.xla import kernel_of


def run(function, *arguments):
    """The results, and how the filters ran. A new outer function is lowered anew."""
    lowered = jax.jit(lambda *values: function(*values)).lower(*arguments)
    return jax.device_get(lowered.compile()(*arguments)), kernel_of(lowered.as_text())


def assert_paths_agree(function, *arguments, tolerance=1e-9):
    """Every leaf, element by element. Returns the portable results."""
    traced_once = jax.jit(function)
    found, kernel = run(traced_once, *arguments)
    with mock.patch.dict(os.environ, JAXCP_FUSED="0"), jax.default_device("cpu"):
        expected, reference = run(traced_once, *arguments)
    assert (kernel, reference) == ("fused", "portable")
    for (path, leaf), other in zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True):
        name = jax.tree_util.keystr(path)
        if leaf.dtype.kind == "f":
            np.testing.assert_allclose(leaf, other, tolerance, tolerance, equal_nan=False, err_msg=name)
        else:
            np.testing.assert_array_equal(leaf, other, err_msg=name)
    return expected
