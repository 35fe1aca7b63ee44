"""`deferred` against the same formula in plain JAX, at a size for each way of lowering it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrot import quat
from jaxrot._compiler.fusion.deferred import deferred
from tests.helpers import AWKWARD, close, unit

pytestmark = pytest.mark.versions


def ours(a, b):
    return deferred(lambda a, b: a.cross(b) * jnp.sin(a @ b), 3, a, b)


def plain(a, b):
    return jnp.cross(a, b) * jnp.sin(jnp.sum(a * b, -1, keepdims=True))


@pytest.mark.parametrize("count", [1, 40, 20_000])
@pytest.mark.parametrize("shared", [False, True], ids=["paired", "shared"])
@pytest.mark.x64
def test_values_and_two_derivatives(count, shared, rng):
    a, b = rng.normal(size=(1 if shared else count, 3)), rng.normal(size=(count, 3))

    def derivatives(f):
        slope = jax.value_and_grad(lambda a, b: jnp.mean(f(a, b) ** 3), (0, 1))
        return jax.jit(lambda a, b: jax.jvp(slope, (a, b), (a * a, b)))(a, b)

    close(derivatives(ours), derivatives(plain), 1e-12)


@pytest.mark.x64
def test_mapped_over_any_axis_and_reversed_twice(rng):
    a, b = rng.normal(size=(3, 5)), rng.normal(size=3)
    found, expected = (
        jax.jit(jax.jacrev(jax.jacrev(jax.vmap(f, (1, None)), 1)))(a, b) for f in (ours, plain)
    )
    close(found, expected, 1e-12)


def test_a_loop_saves_only_the_inputs():
    def walk(steps):
        return jax.lax.scan(lambda q, v: (quat.plus(q, v), None), quat.identity(), steps)[0]

    saved = jax.eval_shape(lambda v: jax.vjp(walk, v)[1], np.ones((100, 3), np.float32))
    assert sum(x.size for x in jax.tree.leaves(saved)) <= 100 * (4 + 3)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("count", [1, 500])
def test_a_derivative_worked_out_again_stays_on_its_side_of_a_half_turn(count, rng):
    a = quat.exp(rng.normal(size=(2000 // count, count, 3)))
    axes = unit(rng.normal(size=(*a.shape[:2], 3)))
    b = quat.plus(a, np.pi * axes)

    def total(changes):
        def step(_, x):
            return None, quat.minus(quat.plus(x[0], x[2]), x[1])

        v = jax.lax.scan(step, None, (a, b, changes))[1]
        return jnp.sum(v * v) / 2, v

    # The gradient of half the squared distance is the rotation vector itself.
    slope, v = jax.jit(jax.grad(total, has_aux=True))(jnp.zeros(axes.shape))
    assert 0.2 < np.mean(np.sum(v * axes, -1) > 0) < 0.8
    close(slope, v, 1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_one_item_agrees_with_a_batch_where_the_formulas_branch():
    v = np.float32(np.r_[AWKWARD, 3 * AWKWARD])

    def both_ways(v):
        return (q := quat.exp(v)), quat.to_matrix(quat.exp(quat.log(q)))

    close(jax.jit(lambda v: jax.lax.map(both_ways, v))(v), both_ways(v), 2e-6)
