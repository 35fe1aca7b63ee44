"""What the points of the contract share."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxrot._compiler.context import is_traced
from tests.contract.inputs import BATCH
from tests.helpers import close


def real_outputs(result):
    """Every inexact output of each item, side by side in one real array."""
    leaves = [y for y in jax.tree.leaves(result) if jnp.issubdtype(y.dtype, jnp.inexact)]
    xp = jnp if is_traced(leaves) else np
    leaves = list(map(xp.asarray, leaves))
    parts = [p for y in leaves for p in ((y.real, y.imag) if jnp.iscomplexobj(y) else (y,))]
    return xp.concatenate([p.reshape(BATCH, -1) for p in parts], axis=1) if parts else None


def rotation_blocks(result):
    """In float64, each output that is a rotation matrix, and the rotation of each pose."""
    squares = [y for y in jax.tree.leaves(result) if y.ndim > 2 and y.shape[-1] == y.shape[-2] > 1]
    blocks = []
    for M in (np.float64(y) for y in squares if not np.iscomplexobj(y)):
        for R in M, M[..., :-1, :-1]:
            if R.shape[-1] > 1 and np.allclose(R.mT @ R, np.eye(R.shape[-1]), atol=1e-4):
                blocks.append(R)
                break
    return blocks


def value_and_gradient(row, *arrays):
    def scalar(*arrays):
        result = row(*arrays)
        y = real_outputs(result)
        if y is None:
            return 0.0, result
        return jnp.sum(y * jnp.cos(jnp.arange(y.size, dtype=y.dtype)).reshape(y.shape)), result

    gradient, result = jax.grad(scalar, range(len(arrays)), has_aux=True)(*arrays)
    return result, gradient


def assert_close_in_eps(actual, expected, limit):
    """Within `limit` eps of the actual dtype, times each item's size."""
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        if not jnp.issubdtype(a.dtype, jnp.inexact):
            np.testing.assert_array_equal(a, b)
            continue
        eps = float(jnp.finfo(a.dtype).eps)
        a, b = (np.asarray(x).astype(complex).reshape(len(x), -1) for x in (a, b))
        size = np.maximum(1, abs(b).max(axis=1, keepdims=True))
        close((a - b) / size / eps, 0, limit)


def is_the_same(row, actual, expected):
    """Two programs may round to either side of the truth."""
    assert_close_in_eps(jax.device_get(actual), expected, 2 * row.float32_eps)


def along(function):
    """The value and a gradient, and how both change along some steps, in one program."""
    return jax.jit(lambda x, steps: jax.jvp(partial(value_and_gradient, function), x, steps))


def assert_two_derivatives(function, x, step, atol):
    """Against differences of the value and of a gradient, at a batch of one's own choosing."""
    program = along(function)
    ahead, behind = (program([x + h * step], [step])[0] for h in (1e-6, -1e-6))
    close(program([x], [step])[1], jax.tree.map(lambda a, b: (a - b) / 2e-6, ahead, behind), atol)


def off_the_manifold(row):
    """Arguments in float64, and a step for each."""
    rng = np.random.default_rng(1)
    arrays = [x + 1e-3 * rng.normal(size=x.shape) for x in row.inputs(np.float64)]
    return arrays, [rng.normal(size=x.shape).astype(x.dtype) for x in arrays]
