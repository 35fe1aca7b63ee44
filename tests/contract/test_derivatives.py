"""Every row in float64, through its second derivatives."""

import re

import jax
import numpy as np
import pytest

from tests.contract.common import (
    along,
    assert_close_in_eps,
    off_the_manifold,
    real_outputs,
    value_and_gradient,
)
from tests.contract.rows import cases
from tests.contract.test_transforms import LINEAR
from tests.helpers import assert_finite, close, strict


@pytest.mark.parametrize("row", cases())
@pytest.mark.x64
def test_derivatives(row):
    """One test for each row, so that its points share one compiled program."""
    program, (arrays, steps) = along(row), off_the_manifold(row)

    def run(*arrays):
        return jax.device_get(program(list(arrays), steps))

    def value(*arrays):
        return run(*arrays)[0][0]

    with strict():
        is_as_good_in_float32(row, value)
        hides_no_nan(row)
        if real_outputs(value(*arrays)) is not None:
            has_true_derivatives(run, arrays, steps)
            assert_finite(run(*row.inputs(np.float64, awkward=True)))
            is_linear_only_where_it_is_transposed(row, value)


def is_as_good_in_float32(row, value):
    single = row.inputs(np.float32)
    double = [x.astype(np.promote_types(x.dtype, float)) for x in single]
    with jax.enable_x64(False):
        found = row(*single)
    assert_close_in_eps(found, value(*double), row.float32_eps)


def has_true_derivatives(run, arrays, steps):
    """Forward, reverse and second order against finite differences."""
    (_, gradient), slopes = run(*arrays)
    h = 1e-6
    ahead, behind = (
        run(*(x + sign * h * s for x, s in zip(arrays, steps, strict=True)))[0] for sign in (1, -1)
    )
    for slope, a, b in zip(*map(jax.tree.leaves, (slopes, ahead, behind)), strict=True):
        if slope.dtype != jax.dtypes.float0:  # An index has none.
            close(slope, (a - b) / (2 * h), atol=1e-6, rtol=1e-6)
    forward = real_outputs(slopes[0]).ravel()
    reverse = sum(np.sum(g * s).real for g, s in zip(gradient, steps, strict=True))
    close(reverse, forward @ np.cos(np.arange(forward.size)), atol=1e-9, rtol=1e-10)


def hides_no_nan(row):
    with jax.debug_nans(True), jax.disable_jit(), jax.enable_x64(False):
        assert_finite(value_and_gradient(row, *row.inputs(np.float32, awkward=True)))


def is_linear_only_where_it_is_transposed(row, value):
    arrays = row.inputs(np.float64)
    for k, (name, x) in enumerate(zip(row.arrays, arrays, strict=True)):
        if name in ("weights", "times", "scale"):
            continue
        inputs = x, x[::-1], x - 3 * x[::-1], 0 * x
        a, b, c, zero = (real_outputs(value(*arrays[:k], y, *arrays[k + 1 :])) for y in inputs)
        if a.any() and not zero.any() and np.allclose(a - 3 * b, c):
            assert re.match(LINEAR, f"{row.name}:{name}")
