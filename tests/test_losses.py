import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxrot import losses, se3, so3
from tests.helpers import assert_finite, close, finite_differences, float32_only, matrices, unit

AXIS = unit([2, -6, 3])


def test_accurate_from_tiny_angles_to_a_half_turn(dtype, eps):
    angles = np.r_[10.0 ** np.arange(-7, 1), 3, np.pi - 1e-6, np.pi]
    R, identity = matrices(angles[:, None] * AXIS).astype(dtype), np.eye(3, dtype=dtype)
    close(losses.geodesic(R, identity), angles, 0, 4 * eps)
    close(losses.squared_geodesic(identity, R), angles**2, 0, 8 * eps)
    close(losses.chordal(R, identity), 8 * np.sin(angles / 2) ** 2, eps**2, 8 * eps)


def test_at_the_ends(dtype, eps):
    identity = np.eye(3, dtype=dtype)
    for pred, expected in (identity, 0), (np.diag([1, -1, -1]).astype(dtype), np.pi):
        value, gradient = jax.value_and_grad(losses.geodesic)(pred, identity)
        close(value, expected, 0, 2 * eps)
        assert_finite(gradient)


@pytest.mark.slow
@float32_only
def test_hessian_at_zero_and_gradients_near_a_half_turn(dtype, eps):
    target = matrices([1, 0.5, -2]).astype(dtype)

    def along(loss):
        return lambda v: loss(so3.plus(target, v), target)

    close(
        jax.jit(jax.hessian(along(losses.squared_geodesic)))(np.zeros(3, dtype)),
        2 * np.eye(3),
        16 * eps,
    )
    v = ((np.pi - 1e-5) * AXIS).astype(dtype)
    close(jax.jit(jax.grad(along(losses.geodesic)))(v), AXIS, 16 * eps)
    close(jax.jit(jax.grad(along(losses.squared_geodesic)))(v), 2 * v, 64 * eps)


@pytest.mark.parametrize("loss", [losses.geodesic, losses.squared_geodesic, losses.chordal])
def test_symmetries_give_the_least_loss(loss, rng, dtype, eps):
    pred, target = (Rotation.random(100, rng=rng).as_matrix() for _ in range(2))
    group = losses.symmetry_group("I")
    found = loss(pred.astype(dtype), target.astype(dtype), group)
    assert found.dtype == dtype
    with jax.enable_x64(True):
        every = np.asarray(loss(pred[:, None], target[:, None] @ np.asarray(group)))
    close(found, every.min(axis=1), 16 * eps)


@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("C1", 1),
        ("C4", 4),
        ("C7", 7),
        ("D1", 2),
        ("D3", 6),
        ("D6", 12),
        ("T", 12),
        ("O", 24),
        ("I", 60),
    ],
)
@pytest.mark.x64
def test_symmetry_groups(name, order):
    group = np.asarray(losses.symmetry_group(name))

    def each_matches_once(matrices):
        distances = abs(matrices.reshape(-1, 1, 3, 3) - group).max(axis=(2, 3))
        return ((distances < 1e-14).sum(axis=1) == 1).all()

    assert len(group) == order
    close(group[0], np.eye(3), 0)
    assert each_matches_once(group[:, None] @ group)
    assert each_matches_once(Rotation.create_group(name).as_matrix())


@pytest.mark.parametrize("name", ["C0", "c4", "D", "T2", "", 4])
def test_unknown_groups(name):
    with pytest.raises(ValueError, match=r"losses.symmetry_group: `name` must be"):
        losses.symmetry_group(name)


def frame_error(T, x, true_T, true_x, clamp=np.inf):
    seen, true = (
        np.einsum("fji,fpj->fpi", A[:, :3, :3], y - A[:, None, :3, 3])
        for A, y in ((T, x), (true_T, true_x))
    )
    return np.minimum(np.linalg.norm(seen - true, axis=-1), clamp)


@pytest.mark.slow
@float32_only
@pytest.mark.parametrize(("frames", "points"), [(3, 4), (301, 1000)], ids=["whole", "in chunks"])
def test_frame_aligned_far_from_the_origin_with_padding(frames, points, dtype, eps, rng):
    (T, true_T), (x, true_x) = (
        np.array(se3.exp(rng.normal(size=(2, frames, 6)))),
        rng.normal(size=(2, points, 3)),
    )
    T[:, :3, 3] += 1000
    given = [y.astype(dtype) for y in (T, x + 1000, true_T, true_x)]
    u, w = np.r_[0, rng.uniform(size=frames - 1)], np.r_[0, rng.uniform(size=points - 1)]
    exact = [y.astype(float) for y in given]
    given[0][0], given[3][0] = np.nan, np.inf

    def expected(scale):
        return u @ frame_error(*exact[:3], scale * exact[3], 3) @ w / (u.sum() * w.sum())

    def loss(scale):
        true_x = jnp.where(w[:, None] > 0, scale * np.nan_to_num(given[3], posinf=0), np.inf)
        return losses.frame_aligned(*given[:3], true_x, clamp=3, frame_weights=u, point_weights=w)

    value, slope = jax.jit(jax.value_and_grad(loss))(dtype(1))
    close(value, expected(1), 16 * eps)
    close(slope, finite_differences(expected, 1.0, 1e-7), 1e-5)


@pytest.mark.slow
def test_frame_aligned_at_the_truth_and_in_little_memory(rng):
    T, x = se3.exp(rng.normal(size=(3, 6))), rng.normal(size=(4, 3))
    gradient = jax.jit(jax.value_and_grad(losses.frame_aligned, (0, 1)))
    assert not any(y.any() for y in jax.tree.leaves(gradient(T, x, T, x)))
    large = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((8000, 4, 4), (14000, 3))]
    assert gradient.lower(*large, *large).compile().memory_analysis().temp_size_in_bytes < 5e7
    with pytest.raises(ValueError, match="frame_aligned: `clamp` must be positive"):
        losses.frame_aligned(T, x, T, x, clamp=0)


@pytest.mark.slow
@pytest.mark.x64
def test_a_frame_from_three_points(rng):
    points = rng.normal(size=(3, 9, 3))
    origin, on_x, in_plane = np.asarray(se3.apply(se3.inverse(se3.from_points(*points)), points))
    close(np.c_[origin, on_x[:, 1:], in_plane[:, 2]], 0, 1e-14)
    assert (np.minimum(on_x[:, 0], in_plane[:, 1]) > 0).all()
    flat = np.array([[1, 1, 1], [1, 2, 3], [1, 2, 2], [1, 1, 2]]).T[..., None] * points[0, 0]
    assert se3.is_valid(se3.from_points(*flat)).all()
    assert np.isfinite(jax.grad(lambda x: se3.from_points(*x).sum())(flat)).all()


@pytest.mark.slow
def test_the_gradient_of_frame_aligned_is_the_same_in_any_units(rng):
    T, (x, true_x) = np.array(se3.exp(rng.normal(size=(30, 6)))), rng.normal(size=(2, 3000, 3))

    @jax.jit
    def slope(unit):
        frames = jnp.asarray(T).at[:, :3, 3].multiply(unit)
        return jax.grad(losses.frame_aligned, 1)(
            frames, unit * x, frames, unit * true_x, clamp=2 * unit
        )

    for factor in 2.0**-100, 2.0**100:
        close(3000 * slope(factor), 3000 * slope(1.0), 1e-5)
