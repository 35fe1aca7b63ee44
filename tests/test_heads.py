import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.stats import special_ortho_group

from jaxrot import heads
from tests.helpers import assert_finite, assert_rotation, close, matrices, unit

UPPER = np.triu_indices(4)
BIASES = {
    heads.from_4d: [1, 0, 0, 0],
    heads.from_6d: [1, 0, 0, 0, 1, 0],
    heads.from_9d: [1, 0, 0, 0, 1, 0, 0, 0, 1],
    heads.from_10d: [0, 0, 0, 0, 1, 0, 0, 1, 0, 1],
}
each = pytest.mark.parametrize("head", BIASES, ids=lambda head: head.__name__)


def symmetric(rng, spectra):
    Q = special_ortho_group.rvs(4, len(spectra), random_state=rng)
    return Q * spectra[:, None] @ Q.mT


def degenerate(rng, size, count=2000):
    """Inputs at, and at every distance from, the points where a head has no unique answer."""
    a, b = rng.normal(size=(2, count, 3))
    levels = rng.integers(-1, 2, (count, 4)).astype(float)
    U, V = (Rotation.random(count, rng=rng).as_matrix() for _ in range(2))
    x = {
        4: levels,
        6: np.c_[a * levels[:, :1], a * levels[:, 1:2] + b * levels[:, 2:3] * levels[:, 3:]],
        9: (U * levels[:, None, :3] @ V).reshape(count, 9),
        10: symmetric(rng, levels)[:, *UPPER],
    }[size]
    noise = 10 ** rng.uniform(-18, -2, (count, 1)) * rng.normal(size=x.shape)
    x = np.r_[x, x + noise, rng.integers(-1, 2, x.shape)]
    peak = abs(x).max(axis=1, keepdims=True)
    return x / np.where(peak == 0, 1, peak) * rng.choice([1e-20, 1e-5, 1, 1e20], (len(x), 1))


@pytest.mark.slow
@each
@pytest.mark.parametrize("dtype", [jnp.bfloat16, np.float32, np.float64])
def test_anything_gives_a_rotation_and_finite_gradients(head, dtype, rng):
    x = degenerate(rng, len(BIASES[head])).astype(dtype)

    @jax.jit
    def both(x, cotangent):
        R, pull = jax.vjp(head, x)
        return R, pull(cotangent)

    R, gradient = both(x, rng.normal(size=(len(x), 3, 3)).astype(dtype))
    assert_rotation(R, 8 * float(jnp.finfo(dtype).eps))
    assert_finite(gradient)


@pytest.mark.slow
@each
def test_zero_and_the_bias_give_the_identity_and_can_learn(head):
    x = np.array([BIASES[head], np.zeros(len(BIASES[head]))])
    close(head(x), np.eye(3), 0)
    for jacobian in jax.jit(jax.vmap(jax.jacfwd(head)))(x):
        assert np.linalg.matrix_rank(np.reshape(jacobian, (9, -1))) == 3


def test_6d_layouts(rng, dtype, eps):
    R = matrices([0.3, -1, 2]).astype(dtype)
    close(heads.to_6d(R), np.r_[R[:, 0], R[:, 1]], 0)
    close(heads.to_6d(R, "rows"), np.r_[R[0], R[1]], 0)
    x = rng.normal(size=6).astype(dtype)
    first = unit(x[:3])
    second = unit(x[3:] - first * (first @ x[3:]))
    rows = np.stack([first, second, np.cross(first, second)])
    close((heads.from_6d(x), heads.from_6d(x, layout="rows")), (rows.T, rows), 4 * eps)
    with pytest.raises(ValueError, match=r"heads.from_6d: `layout` must be one of"):
        heads.from_6d(x, "cols")


def test_10d_is_the_smallest_eigenvector(rng, dtype, eps):
    spectra = np.cumsum(10 ** rng.uniform(-3, 0, (3000, 4)), axis=1) - 0.5
    x = symmetric(rng, spectra)[:, *UPPER].astype(dtype)
    A = np.zeros((len(x), 4, 4))
    A[:, *UPPER] = x
    values, vectors = np.linalg.eigh(A, "U")
    expected = Rotation.from_quat(vectors[..., 0], scalar_first=True).as_matrix()
    condition = abs(values).max(axis=1) / (values[:, 1] - values[:, 0])
    close((heads.from_10d(x) - expected) / condition[:, None, None], 0, 16 * eps)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["columns", "rows"])
@pytest.mark.x64
def test_the_6d_derivative_is_that_of_gram_schmidt_at_any_scale(layout, dtype, eps, rng):
    def plain(x):
        a = x[:3] / jnp.linalg.norm(x[:3])
        b = x[3:] - (a @ x[3:]) * a
        b /= jnp.linalg.norm(b)
        return jnp.stack([a, b, jnp.cross(a, b)], axis=int(layout == "columns"))

    x = rng.normal(size=(20, 6)).astype(dtype)
    scales = np.repeat(2.0 ** rng.integers(-100, 100, (20, 2)), 3, axis=1)
    expected = jax.jit(jax.vmap(jax.jacfwd(plain)))(np.float64(x))
    with jax.enable_x64(dtype == np.float64):
        slope = jax.jit(jax.vmap(jax.jacrev(lambda x: heads.from_6d(x, layout))))
        found = np.asarray(slope((x * scales).astype(dtype)))
    close(found * scales[:, None, None], expected, 64 * eps * float(abs(expected).max()))
