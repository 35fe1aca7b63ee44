"""The points of the contract that take longest to compile."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

from tests.contract.common import assert_close_in_eps, real_outputs, value_and_gradient
from tests.contract.rows import REPEATS, cases
from tests.contract.test_transforms import LINEAR
from tests.helpers import assert_finite, close, strict


@pytest.mark.exhaustive(unless=f"^(?!{REPEATS})")
@pytest.mark.parametrize("row", cases(quick=r"so3\.(exp|log|compose|apply|project)$|quat.apply"))
@pytest.mark.x64
def test_derivatives(row):
    with strict():
        has_true_derivatives_under_transforms(row)
        hides_no_nan(row)
        is_linear_only_where_it_is_transposed(row)


def transformed(row):
    """The row under shard_map, scan and vmap at once, batched on the axis that kernels split."""

    def scan_of_vmap(*shard):
        chunks = [jnp.moveaxis(x[None], 1, -1) for x in shard]
        _, result = jax.lax.scan(lambda _, x: (None, jax.vmap(row.one, -1)(*x)), None, chunks)
        return jax.tree.map(lambda y: y[0], result)

    mesh = Mesh(np.array(jax.devices("cpu")), "i")
    return jax.shard_map(scan_of_vmap, mesh=mesh, in_specs=P("i"), out_specs=P("i"))


def has_true_derivatives_under_transforms(row):
    """Off the manifold too: forward, reverse and second order against finite differences."""
    rng = np.random.default_rng(1)
    arrays = [x + 1e-3 * rng.normal(size=x.shape) for x in row.inputs(np.float64)]
    steps = [rng.normal(size=x.shape).astype(x.dtype) for x in arrays]

    @jax.jit
    def along(arrays, steps):
        return jax.jvp(lambda *x: value_and_gradient(transformed(row), *x), arrays, steps)

    (value, gradient), slopes = along(arrays, steps)
    assert_close_in_eps(value, row(*arrays), row.float32_eps)
    if real_outputs(value) is None:
        return

    h = 1e-6
    ahead, behind = (
        along([x + sign * h * s for x, s in zip(arrays, steps, strict=True)], steps)[0]
        for sign in (1, -1)
    )
    for slope, a, b in zip(*map(jax.tree.leaves, (slopes, ahead, behind)), strict=True):
        if slope.dtype != jax.dtypes.float0:  # An index has none.
            close(slope, (np.asarray(a) - np.asarray(b)) / (2 * h), atol=1e-6, rtol=1e-6)
    forward = np.asarray(real_outputs(slopes[0])).ravel()
    reverse = sum(np.sum(np.asarray(g) * s).real for g, s in zip(gradient, steps, strict=True))
    close(reverse, forward @ np.cos(np.arange(forward.size)), atol=1e-9, rtol=1e-10)

    awkward = row.inputs(np.float64, awkward=True)
    assert_finite(along(awkward, steps))


def hides_no_nan(row):
    with jax.debug_nans(True), jax.disable_jit(), jax.enable_x64(False):
        assert_finite(value_and_gradient(row, *row.inputs(np.float32, awkward=True)))


def is_linear_only_where_it_is_transposed(row):
    arrays = row.inputs(np.float64)
    for k, (name, x) in enumerate(zip(row.arrays, arrays, strict=True)):
        if name in ("weights", "times", "scale") or real_outputs(row(*arrays)) is None:
            continue
        inputs = x, x[::-1], x - 3 * x[::-1], 0 * x
        a, b, c, zero = (
            np.asarray(real_outputs(row(*arrays[:k], y, *arrays[k + 1 :]))) for y in inputs
        )
        if a.any() and not zero.any() and np.allclose(a - 3 * b, c):
            assert re.match(LINEAR, f"{row.name}:{name}")
