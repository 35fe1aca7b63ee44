import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxrot import axis_angle, losses, quat, so3
from tests import reference
from tests.contract.common import assert_two_derivatives
from tests.helpers import (
    AWKWARD,
    assert_finite,
    assert_rotation,
    close,
    close_up_to_sign,
    float32_only,
    matrices,
    rotation_vectors,
    tiers,
    unit,
)
from tests.reference import assert_accurate, sweep

pytestmark = pytest.mark.optimised

GENERATORS = np.stack([np.cross(np.eye(3), axis) for axis in np.eye(3)], axis=-1)


def round_trip(v):
    return so3.log(so3.exp(v))


@pytest.mark.versions
def test_exp_against_mpmath(dtype):
    assert_accurate(so3.exp, reference.exp, sweep(dtype), (4, 8, 32))


@pytest.mark.slow
def test_exp_past_a_half_turn_against_mpmath(dtype):
    points = sweep(dtype, largest=9.0)
    conditioning = np.maximum(1, np.linalg.norm(points, axis=1) / np.pi)
    assert_accurate(so3.exp, reference.exp, points, (4, 8, 32), conditioning)


@pytest.mark.versions
def test_log_of_exp_against_mpmath(dtype):
    assert_accurate(round_trip, lambda v: v, sweep(dtype), (8, 16, 64))


@pytest.mark.slow
def test_jacobians_against_mpmath(dtype):
    def left(v):
        angle, V = mp.norm(v) or mp.mpf("1e-70"), reference.hat(v)
        with mp.workdps(2 * reference.DIGITS):
            second, third = (1 - mp.cos(angle)) / angle**2, (angle - mp.sin(angle)) / angle**3
        return mp.eye(3) + second * V + third * V * V

    points = sweep(dtype)[::2]
    assert_accurate(so3.left_jacobian, left, points, (4, 8, 32))
    assert_accurate(so3.left_jacobian_inverse, lambda v: left(v) ** -1, points, (4, 8, 32))


@pytest.mark.versions
def test_agrees_with_scipy(rng, dtype, eps):
    v = rotation_vectors(rng, 2000).astype(dtype)
    close(so3.exp(v), matrices(v), 6 * eps)
    R = matrices(v).astype(dtype)
    close_up_to_sign(so3.log(R)[4::7], v[4::7], 12 * eps)
    close(so3.exp(so3.log(R)), R, 8 * eps)
    close(so3.angle(R), np.linalg.norm(v.astype(float), axis=1), 8 * eps)


@pytest.mark.parametrize("size", [1e-30, 1e-20, 1e-10, 1e-4])
def test_small_rotations_keep_their_relative_accuracy(size, dtype, eps):
    v = (size * np.array([0.6, 0, -0.8])).astype(dtype)
    close(so3.vee(so3.exp(v)), np.sinc(size / np.pi) * v.astype(float), 0, 2 * eps)
    close(round_trip(v), v, 0, 4 * eps)
    close(so3.angle(so3.exp(v)), size, 0, 4 * eps)


def test_large_angles_lose_only_what_the_input_has_lost(rng, dtype, eps):
    angles = 10 ** rng.uniform(1, 6, 200)
    v = (angles[:, None] * unit(rng.normal(size=(200, 3)))).astype(dtype)
    with mp.workdps(40):
        exact = np.array([reference.exp([mp.mpf(float(a)) for a in x]).tolist() for x in v], float)
    close((so3.exp(v) - exact) / angles[:, None, None], 0, 2 * eps)
    assert_rotation(so3.exp(v), 8 * eps)


def test_huge_angles_give_a_rotation_or_nan(rng, dtype, eps):
    angles = (10 ** rng.uniform(5, 37, 50_000)).astype(dtype)
    axes = unit(rng.normal(size=(len(angles), 3))).astype(dtype)
    for R in so3.exp(angles[:, None] * axes), so3.about_y(angles):
        finite = np.isfinite(R).all(axis=(1, 2))
        assert finite[angles <= 1e6].all()
        assert_rotation(R[finite], 8 * eps)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, np.float32, np.float64])
def test_derivative_at_zero_is_the_generators(dtype):
    for jacobian in jax.jacfwd, jax.jacrev:
        close(jacobian(so3.exp)(jnp.zeros(3, dtype)), GENERATORS, 0)


@pytest.mark.slow
@float32_only
def test_third_derivative_at_zero(dtype, eps):
    axis = unit([1, 2, -2]).astype(dtype)
    V = np.cross(np.eye(3), axis.astype(float))

    def along(t):
        return so3.exp(t * axis)

    third = jax.jacfwd(jax.jacrev(jax.jacfwd(along)))
    close(jax.jit(third)(dtype(0)), V @ V @ V, 8 * eps)


@pytest.mark.slow
@pytest.mark.x64
def test_two_derivatives_of_log_in_the_raw_entries_of_the_identity(rng):
    R = np.tile(np.eye(3), (len(AWKWARD), 1, 1))
    assert_two_derivatives(so3.log, R, rng.normal(size=R.shape), 1e-8)


@pytest.mark.versions
def test_derivative_at_a_half_turn_is_that_of_the_side_the_value_is_on(dtype, eps):
    for axis in np.eye(3)[0], unit([1, -2, 2]):
        v = (np.pi * axis).astype(dtype)
        value, jacobian = jax.jit(lambda v: (round_trip(v), jax.jacrev(round_trip)(v)))(v)
        # Past π the value is v·(1 − 2π/|v|).
        wrapped = 2 * np.outer(axis, axis) - np.eye(3)
        close(jacobian, np.eye(3) if value @ v > 0 else wrapped, 16 * eps)


@pytest.mark.versions
@pytest.mark.parametrize("group", [so3, quat], ids=["so3", "quat"])
def test_fused_code_takes_one_branch_at_ties(group, rng, dtype, eps):
    """XLA may round a recomputed value differently. That must never mix two branches."""
    axes = unit(rng.integers(-1, 2, (40_000, 3)) + np.array([0, 0, 1e-30]))
    v = (axes * rng.choice([np.pi / 2, 2 * np.pi / 3, np.pi], (40_000, 1))).astype(dtype)
    v *= 1 + (eps * rng.integers(-2, 3, (40_000, 3))).astype(dtype)

    def doubled(u):
        return group.log(group.compose(group.exp(jax.lax.stop_gradient(u)), group.exp(u)))

    @jax.jit
    def fused(u):
        w, pull = jax.vjp(doubled, u)
        return w, pull(w)[0]

    w, gradient = fused(v / 2)
    close(gradient, w, 128 * eps)
    for value in w, jax.jit(doubled)(v / 2):
        close(matrices(value), matrices(v), 16 * eps)


def test_textbook_examples(dtype, eps):
    R = np.array([[0.36, 0.48, -0.8], [-0.8, 0.6, 0], [0.48, 0.64, 0.6]], dtype)
    axis, angle = axis_angle.from_matrix(R)
    close(axis, np.array([1, -2, -2]) / 3, 4 * eps)
    close(np.degrees(angle), 73.7398, 1e-4)
    cycle = np.array([[0, 0, 1], [1, 0, 0], [0, 1, 0]], dtype)
    close(so3.log(cycle), 2 * np.pi / 3 * unit([1, 1, 1]), 4 * eps)
    c = np.sqrt(3) / 2
    close(so3.about_x(dtype(-np.pi / 6)), [[1, 0, 0], [0, c, 0.5], [0, -0.5, c]], 2 * eps)


def test_log_at_and_near_a_half_turn(dtype):
    half = np.array([[-1, 0, 0], [0, 0, 1], [0, 1, 0]], dtype)
    close_up_to_sign(so3.log(half), np.array([0, 2.22144147, 2.22144147]), 1e-6)
    near = [
        [-0.99970424, 0.000973952, 0.024300903],
        [0.000737710, -0.99752367, 0.070327967],
        [0.024309222, 0.070325091, 0.99722791],
    ]
    close(so3.log(np.array(near, dtype)), [-0.03820335, -0.11054113, -3.13929656], 1e-6)


def test_coordinate_axes(dtype, eps):
    angles = np.linspace(-7, 7, 57).astype(dtype)
    for axis, about in zip("xyz", (so3.about_x, so3.about_y, so3.about_z), strict=True):
        expected = Rotation.from_euler(axis, angles[:, None].astype(float)).as_matrix()
        close(about(angles), expected, 4 * eps)


def test_distance_keeps_its_digits_between_close_rotations(rng):
    b = matrices(rotation_vectors(rng, 100)).astype(np.float32)
    a = (b @ matrices(1e-5 * unit(rng.normal(size=(len(b), 3))))).astype(np.float32)
    relative = b.astype(float).mT @ a
    close(so3.distance(a, b), np.linalg.norm(relative - relative.mT, axis=(1, 2)) / 8**0.5, 0, 1e-6)
    close(so3.distance(b, b), 0, 0)
    close(jax.grad(so3.angle)(np.eye(3)), 0, 0)


@pytest.mark.parametrize("side", [1, -1], ids=["parallel", "opposite"])
@pytest.mark.parametrize("gap", [0, 1e-15, 1e-9, 1e-7, 1e-6, 1e-3, 1])
def test_between(side, gap, rng, dtype, eps):
    u = np.concatenate([[[1, 1, 1]], np.eye(3), rng.normal(size=(2000, 3))])
    v = (side * u + gap * rng.normal(size=u.shape)) * rng.choice([1, 3, 1e-25, 1e25], (len(u), 1))
    u, v = u.astype(dtype), v.astype(dtype)
    R = so3.between(u, v)
    assert_rotation(R, 8 * eps)
    close(np.einsum("nij,nj->ni", R, unit(u)), unit(v), 16 * eps)
    sine, cosine = np.linalg.norm(np.cross(unit(u), unit(v)), axis=1), np.vecdot(unit(u), unit(v))
    close(so3.angle(R), np.arctan2(sine, cosine), 16 * eps)


@pytest.mark.slow
def test_between_without_a_direction_is_the_identity():
    u, v = np.array([[0, 0, 0], [1.0, 2, 3]]), np.array([[1.0, 2, 3], [0, 0, 0]])
    close(so3.between(u, v), np.eye(3), 0)
    assert_finite(jax.jacrev(so3.between, (0, 1))(u, v))


def test_bch(rng, dtype, eps):
    u, v = (rng.permutation(rotation_vectors(rng, 100)).astype(dtype) for _ in range(2))
    close(matrices(so3.bch(u, v)), matrices(u) @ matrices(v), 12 * eps)
    small = np.array([[1e-20, 0, 0], [0, 2e-20, 0]], dtype)
    close(so3.bch(*small), small.sum(axis=0), 1e-20 * 4 * eps)


def test_change_basis_treats_the_axis_as_a_pseudovector(dtype, eps):
    P = matrices([0.2, -1, 0.4]) @ np.diag([1, 1, -1])
    changed = so3.change_basis(matrices(AWKWARD).astype(dtype), P.astype(dtype))
    close(changed, matrices(-AWKWARD @ P.T), 8 * eps)


@pytest.mark.x64
def test_hat_and_vee(rng):
    u, v = rng.normal(size=(2, 3))
    close(so3.hat(u) @ v, np.cross(u, v), 1e-15)
    close(so3.vee(so3.hat(u) + np.outer(v, v)), u, 1e-15)


def test_swing_and_twist(rng, dtype, eps):
    R = matrices(rotation_vectors(rng, 50))
    axis = np.r_[np.tile([0, 0, 2.0], (len(AWKWARD), 1)), rng.normal(size=(50, 3))]
    swing, twist = map(np.float64, so3.swing_twist(R.astype(dtype), axis.astype(dtype)))
    n = unit(axis)[..., None]
    close((swing @ twist, twist @ n), (R, n), 16 * eps)
    close(np.trace(swing, axis1=1, axis2=2), 1 + 2 * (n.mT @ R @ n)[:, 0, 0], 32 * eps)


def test_reduce_against_all_products(rng, dtype, eps):
    R, left, right = (
        Rotation.random(50, rng=rng).as_matrix(),
        *(Rotation.create_group(x).as_matrix() for x in ("D3", "O")),
    )
    products = left[:, None] @ R[:, None, None] @ right
    rotation, i, j = so3.reduce(R.astype(dtype), left, right)
    close(rotation, products[np.arange(50), i, j], 8 * eps)
    close(
        np.trace(rotation, axis1=1, axis2=2),
        np.trace(products, axis1=-2, axis2=-1).max(axis=(1, 2)),
        16 * eps,
    )
    assert not so3.reduce(R.astype(dtype), right=right).left_index.any()


def test_reduce_needs_no_memory_for_both_groups_at_once():
    R, group = np.zeros((1000, 3, 3), np.float32), np.zeros((60, 3, 3), np.float32)
    compiled = jax.jit(so3.reduce).lower(R, group, group).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * 1000 * 60 * 8


@pytest.mark.parametrize("axes", tiers(["xy", "xz", "yx", "yz", "zx", "zy"], ["zy"]))
def test_from_two_axes(axes, rng):
    own, given = np.eye(3)[list(map("xyz".index, axes))], rng.normal(size=(12, 2, 3))
    expected = [Rotation.align_vectors(x, own, [np.inf, 1])[0].as_matrix() for x in given]
    given[:3] = [np.zeros((2, 3)), [[1, 2, 3], [-2, -4, -6]], [[1, 2, 3], [0, 0, 0]]]
    R = np.asarray(so3.from_two_axes(1e30 * given[:, 0], 1e-30 * given[:, 1], axes))
    assert_rotation(R, 1e-6)
    close(R[3:], np.array(expected)[3:], 2e-6)
    close(R[0], np.eye(3), 0)
    close(R[1:3] @ own[0], unit([1, 2, 3]), 3e-7)


@pytest.mark.parametrize("axes", ["xx", "XY", "xyz", 0])
def test_unknown_axes(axes):
    with pytest.raises(ValueError, match=r"so3.from_two_axes: `axes` must be one of 'xy', "):
        so3.from_two_axes([1, 0, 0], [0, 1, 0], axes)


def true_distances(a, b):
    """In float64, of the matrices as they were rounded."""
    M = np.float64(b).mT @ a
    sine = np.linalg.norm(M - M.mT, axis=(-2, -1)) / 8**0.5
    return np.arctan2(sine, (np.trace(M, axis1=-2, axis2=-1) - 1) / 2)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.versions
def test_all_pairs_keep_their_digits(rng):
    gaps = 10 ** rng.uniform(-6, 0, (100, 1))
    turns = unit(rng.normal(size=(200, 3))) * np.r_[gaps, np.pi - gaps]
    a, b = np.tile(Rotation.random(200, rng=rng).as_matrix(), (2, 1, 1, 1))
    a, b = np.float32(a @ matrices(turns)), np.float32(b)
    a[:2], b[:2] = matrices([[0, 0, 0], [0, 1e-30, 0]]), np.eye(3)
    expected = true_distances(a[:, None], b)
    mapped = jax.jit(jax.vmap(jax.vmap(so3.distance, (None, 0)), (0, None)))
    for found in so3.distance(a[:, None], b), mapped(a, b):
        close(found, expected, 0, 6 * np.finfo(np.float32).eps)
    close(losses.squared_geodesic(a[2:, None], b), expected[2:] ** 2, 0, 2e-6)
    close(so3.distance(b[:, None], b).diagonal(), 0, 0)
    a[3], a[4, 0, 0], b[5, 1, 1] = -a[3], np.nan, np.inf
    is_bad = np.isin(range(200), [3, 4])[:, None] | (np.arange(200) == 5)
    np.testing.assert_array_equal(~np.isfinite(so3.distance(a[:, None], b)), is_bad)


@pytest.mark.slow
def test_all_pairs_have_the_derivatives_of_each_pair():
    R = np.float32(matrices(AWKWARD))
    whole = np.broadcast_to(R, (len(R), *R.shape))
    for f in so3.distance, losses.squared_geodesic:
        pairs = jax.grad(lambda a, f=f: f(a[:, None], R).sum())(R)
        each = jax.grad(lambda a, f=f: f(a, whole).sum())(whole.swapaxes(0, 1))
        close(pairs, each.sum(axis=1), 1e-4)
