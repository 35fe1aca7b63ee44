"""The primitive against the same sums in plain JAX, for random terms and broadcasts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.jet import jet

from jaxrot._compiler.fusion.bilinear import bilinear
from tests.helpers import close, tiers

pytestmark = pytest.mark.versions

SHAPES = [(1, 1), (3, 1), (1, 300), (3, 300)]


def problem(seed):
    """Operands 0 and 1 only ever multiply 2 and 3, unless the seed is odd."""
    rng = np.random.default_rng(seed)
    operands = [rng.normal(size=SHAPES[k]) for k in rng.integers(4, size=4)]
    reach = 2 + 2 * (seed % 2)
    terms = tuple(
        tuple(
            (
                float(rng.choice([1, -1, 0.5])),
                int(rng.integers(reach)),
                int(3 - rng.integers(reach)),
            )
            for _ in range(count)
        )
        for count in ((1, 1, 1) if seed >= 6 else (1, 2, 4))
    )
    summed = [None, None, 0, -1][seed // 2 % 4]

    def plain(*x):
        results = [sum(c * x[i] * x[j] for c, i, j in each) for each in terms]
        return results if summed is None else [y.sum(summed, keepdims=True) for y in results]

    return lambda *x: bilinear(list(map(jnp.asarray, x)), terms, summed), plain, operands


def scalar(f):
    return lambda *x: sum(jnp.sin(y + k).sum() for k, y in enumerate(f(*x)))


TRANSFORMS = {
    "value": lambda f: f,
    "gradient": lambda f: jax.grad(scalar(f), range(4)),
    "one operand's tangent": lambda f: lambda a, *x: jax.jvp(lambda a: f(a, *x), (a,), (a * a,)),
    "second order": lambda f: lambda *x: jax.jvp(jax.grad(scalar(f), range(4)), x, x),
    "vmap": lambda f: lambda a, *x: jax.vmap(lambda a: f(a, *x), 1)(jnp.stack([a, -2 * a], 1)),
    "gradient of vmap": lambda f: jax.grad(scalar(TRANSFORMS["vmap"](f)), range(4)),
    "jet": lambda f: lambda *x: jet(f, x, [(a * a, a) for a in x]),
}


@pytest.mark.parametrize("seed", tiers(range(8), [0, 3]))
@pytest.mark.x64
def test_under_every_transformation(seed):
    *both, operands = problem(seed)
    ours, plain = (
        jax.jit(lambda *x, f=f: [each(f)(*x) for each in TRANSFORMS.values()])(*operands)
        for f in both
    )
    assert jax.tree.map(np.shape, ours) == jax.tree.map(np.shape, plain)
    close(ours, plain, 1e-9, 1e-9)


@pytest.mark.parametrize("seed", range(0, 8, 2))
@pytest.mark.x64
def test_it_transposes_in_either_side(seed):
    *both, (a, b, c, d) = problem(seed)
    cotangents = both[1](a, b, c, d)
    ours, plain = (jax.linear_transpose(lambda *x, f=f: f(*x, c, d), a, b) for f in both)
    close(ours(cotangents), plain(cotangents), 1e-10, 1e-12)


def test_a_literal_zero_drops_its_term():
    terms = (((1, 0, 1), (1, 2, 3)), ((1, 0, 1),))
    assert bilinear([0.0, jnp.array(np.inf), 2.0, jnp.array(3.0)], terms) == [6, 0]
