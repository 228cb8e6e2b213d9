"""One function on the fused path and on the portable one."""

from unittest import mock

import jax
import numpy as np

from jaxcp.backend.fused import build
from jaxcp.backend.xla import kernel_of


def compiled(function, *arguments):
    """The program, and how its filters run. A new outer function is lowered anew."""
    lowered = jax.jit(lambda *values: function(*values)).lower(*arguments)
    return lowered.compile(), kernel_of(lowered.as_text())


def run(function, *arguments):
    program, kernel = compiled(function, *arguments)
    return jax.device_get(program(*arguments)), kernel


def in_each_arithmetic(program, *arguments):
    """The results with subnormal numbers kept; and on host threads, also with them flushed."""
    results = [jax.device_get(program(*arguments))]
    if "cpu" in build.LAUNCHERS:
        with mock.patch.object(build.LAUNCHERS["cpu"](), "flush", True):
            results.append(jax.device_get(program(*arguments)))
    return results


def assert_paths_agree(function, *arguments, tolerance=1e-9):
    """Every leaf, element by element. Returns the portable results."""
    traced_once = jax.jit(function)
    program, kernel = compiled(traced_once, *arguments)
    with build.turned_off(), jax.default_device("cpu"):
        expected, reference = run(traced_once, *arguments)
    assert (kernel, reference) == ("fused", "portable")
    for found in in_each_arithmetic(program, *arguments):
        for (path, leaf), other in zip(
            jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
        ):
            name = jax.tree_util.keystr(path)
            if leaf.dtype.kind == "f":
                np.testing.assert_allclose(leaf, other, tolerance, tolerance, equal_nan=False, err_msg=name)
            else:
                np.testing.assert_array_equal(leaf, other, err_msg=name)
    return expected
