import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxrot import losses, optim, se3, so3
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


def between_images(pred, target, axis):
    u, v = (np.float64(R) @ unit(axis) for R in (pred, target))
    return np.arctan2(np.linalg.norm(np.cross(u, v), axis=-1), np.sum(u * v, axis=-1))


OF_ANGLE = {
    losses.geodesic: lambda angle: angle,
    losses.squared_geodesic: np.square,
    losses.chordal: lambda angle: 8 * np.sin(angle / 2) ** 2,
}


@pytest.mark.slow
@pytest.mark.parametrize("loss", OF_ANGLE)
def test_with_an_axis_the_angle_is_that_between_its_images(loss, rng, dtype, eps):
    pred, target = (Rotation.random(200, rng=rng).as_matrix().astype(dtype) for _ in range(2))
    expected = OF_ANGLE[loss](between_images(pred, target, AXIS))
    close(loss(pred, target, axis=1e-30 * AXIS), expected, 8 * eps, 8 * eps)
    group = np.asarray(losses.symmetry_group("T"))
    every = between_images(pred[:, None], target[:, None] @ group, AXIS)
    close(loss(pred, target, group, AXIS), OF_ANGLE[loss](every.min(axis=1)), 16 * eps)


@pytest.mark.slow
@pytest.mark.optimised
def test_with_an_axis_the_derivatives_are_right_at_0_and_at_a_half_turn(rng):
    target, twists = Rotation.random(300, rng=rng).as_matrix(), rng.normal(0, 2, (300, 1)) * AXIS
    target[0], twists[0], across = np.eye(3), 0, unit(np.cross(AXIS, [1, 0, 0]))

    def derivative(order, loss, tilt, axis=AXIS):
        def along(v, pred, target):
            return loss(so3.plus(pred, v), target, axis=axis)

        pred = target @ matrices(twists) @ matrices(tilt)
        return jax.jit(jax.vmap(order(along), (None, 0, 0)))(jnp.zeros(3), pred, target)

    flat = np.eye(3) - np.outer(AXIS, AXIS)
    close(derivative(jax.hessian, losses.squared_geodesic, np.zeros(3)), 2 * flat, 1e-5)
    close(derivative(jax.hessian, losses.chordal, np.pi * across), -4 * flat, 1e-5)
    close(derivative(jax.grad, losses.geodesic, 3.14 * across), across, 1e-3)
    for loss, size in (losses.geodesic, 1), (losses.squared_geodesic, 2 * np.pi):
        slope = derivative(jax.grad, loss, np.pi * across)  # Any way back will do, at full slope.
        close((np.linalg.norm(slope, axis=1), slope @ AXIS), (size, 0), 1e-5 * size)
    for pred, size in (np.eye(3), 0), (np.diag([1.0, -1, -1]), 1):
        slope = optim.grad(lambda R: losses.geodesic(R, np.eye(3), axis=[0, 0, 1]), so3)(pred)
        close(np.linalg.norm(slope), size, 1e-6)


def test_an_axis_needs_a_direction():
    R = so3.identity()
    with pytest.raises(ValueError, match=r"losses.chordal: `axis` must have shape \(..., 3\)"):
        losses.chordal(R, R, axis=2)
    with pytest.raises(ValueError, match=r"losses.geodesic: `axis` must have a direction"):
        losses.geodesic(R, R, axis=[0, 0, 0])
    assert np.isnan(jax.jit(losses.chordal)(R, R, axis=jnp.zeros(3)))
