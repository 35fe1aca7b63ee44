import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrot import so3
from jaxrot._compiler.derivatives.implicit import implicit
from tests.helpers import AWKWARD, close, matrices

pytestmark = pytest.mark.versions


def in_scan(function):
    return lambda x: jax.lax.scan(lambda _, x: (None, function(x)), None, x)[1]


def square_root(x):
    return implicit(jnp.sqrt(jax.lax.stop_gradient(x)), x, lambda y, _, dx: dx / (2 * y))


@pytest.mark.parametrize("over", [in_scan, jax.vmap], ids=["scan", "vmap"])
@pytest.mark.x64
def test_the_rule_holds_to_third_order(over):
    def slope(f):
        return jax.grad(lambda x: f(x).sum())

    x = np.array([0.5, 2.0, 9.0])
    close(slope(slope(slope(over(square_root))))(x), 3 / 8 * x**-2.5, 0, 1e-14)


ROTATIONS = matrices(AWKWARD[np.linalg.norm(AWKWARD, axis=1) < 3])


@pytest.mark.slow
@pytest.mark.parametrize("function", [so3.log, so3.project], ids=["log", "project"])
@pytest.mark.x64
def test_hessians_at_exact_rotations_are_the_same_inside_a_scan(function, rng):
    def curvature(over):
        def score(R):
            y = over(function)(R)
            return jnp.sum(y * jnp.cos(jnp.arange(y.size)).reshape(y.shape))

        return jax.jit(lambda R, step: jax.jvp(jax.grad(score), (R,), (step,))[1])(ROTATIONS, step)

    step = rng.normal(size=ROTATIONS.shape)
    close(curvature(in_scan), curvature(jax.vmap), 1e-12)
