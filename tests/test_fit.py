from functools import partial

import jax
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from jaxrot import fit, so3
from tests.helpers import assert_finite, assert_rotation, close, float32_only, matrices, unit

AVERAGES = [fit.mean, fit.geodesic_mean, fit.geodesic_median]
TRUTH = matrices((np.pi - 1e-4) * unit([1, -2, 0.5]))
COUNT = 50


def cluster(rng, spread):
    return TRUTH @ matrices(spread * rng.normal(size=(COUNT, 3)))


def angles(centre, R):
    return (
        Rotation.from_matrix(np.array(centre, float)).inv() * Rotation.from_matrix(R)
    ).magnitude()


@pytest.mark.versions
def test_mean_agrees_with_scipy(rng, dtype, eps):
    R, w = np.stack([cluster(rng, 0.5) for _ in range(3)]), rng.uniform(size=(3, COUNT))
    expected = [Rotation.from_matrix(a).mean(b).as_matrix() for a, b in zip(R, w, strict=True)]
    R, w = R.astype(dtype), w.astype(dtype)
    close(fit.mean(R, w, axis=1), expected, 16 * eps)
    close(fit.mean(R.swapaxes(0, 1), w[0])[0], expected[0], 16 * eps)
    close(fit.mean(R, axis=-3)[0], Rotation.from_matrix(R[0]).mean().as_matrix(), 16 * eps)


@pytest.mark.slow
@pytest.mark.parametrize(("average", "power"), [(fit.geodesic_mean, 2), (fit.geodesic_median, 1)])
@pytest.mark.parametrize("spread", [1e-3, 0.7])
def test_geodesic_averages_minimise_their_cost(average, power, spread, rng, dtype, eps):
    R, w = cluster(rng, spread), rng.uniform(size=COUNT)
    found = np.asarray(average(R.astype(dtype), w.astype(dtype)), float)
    best = minimize(
        lambda v: w @ (angles(TRUTH @ matrices(spread * v), R) / spread) ** power,
        np.zeros(3),
        tol=1e-9,
    )
    close(found, TRUTH @ matrices(spread * best.x), 1e-5 * spread + 8 * eps)
    offsets = Rotation.from_matrix(found.T @ R).as_rotvec()
    pull = w @ (offsets if power == 2 else spread * unit(offsets)) / w.sum()
    close(pull, 0, 16 * eps)


@pytest.mark.slow
@float32_only
def test_median_resists_forty_percent_outliers(rng, dtype):
    R, w = cluster(rng, 0.01), np.ones(COUNT, dtype)
    for outliers in Rotation.random(20, rng=rng).as_matrix(), TRUTH @ matrices([0, 2, 0]):
        R[:20] = outliers
        assert angles(fit.geodesic_median(R.astype(dtype), w), TRUTH) < 0.025
    assert angles(fit.geodesic_mean(R.astype(dtype), w), TRUTH) > 0.5


@float32_only
@pytest.mark.slow
def test_a_median_on_an_item_is_exact_and_moves_with_it(rng, dtype, eps):
    R, w = cluster(rng, 0.3).astype(dtype), np.ones(COUNT, dtype)
    w[7] = 45
    dR = R @ so3.hat(rng.normal(size=(COUNT, 3)).astype(dtype))
    close(jax.jvp(lambda R: fit.geodesic_median(R, w), (R,), (dR,)), (R[7], dR[7]), 16 * eps)
    on_a_line = so3.about_z(np.linspace(0, 1.5, COUNT, dtype=dtype) ** 2)
    w[7] = 0
    close(fit.geodesic_median(on_a_line, w), on_a_line[25], 8 * eps)


@pytest.mark.parametrize("average", AVERAGES)
def test_averages_ignore_padding(average, rng, dtype, eps):
    R, w = cluster(rng, 0.3).astype(dtype), (np.arange(COUNT) < 30).astype(dtype)
    expected = np.asarray(average(R, w))  # Wait, for JAX may still be reading R.
    R[30:] = np.resize([0, np.nan, np.inf, 1e30], 20)[:, None, None]
    close(average(R, w), expected, 8 * eps)
    close(average(R[:, None], 0 * w), np.eye(3), eps)  # In a batch it is padding.
    with pytest.raises(ValueError, match="`weights` must not all be zero"):
        average(R, 0 * w)


def test_align_vectors_agrees_with_scipy(rng, dtype, eps):
    a, w = rng.normal(size=(COUNT, 3)), rng.uniform(size=COUNT)
    b = a @ TRUTH.T + 0.1 * rng.normal(size=a.shape)
    expected = Rotation.align_vectors(b, a, w)[0].as_matrix()
    for scale in 1, 1e-25, 1e25:
        close(
            fit.align_vectors(*((scale * x).astype(dtype) for x in (a, b, w))), expected, 16 * eps
        )


@float32_only
@pytest.mark.slow
def test_one_pair_gets_the_shortest_rotation_and_its_derivative(rng, dtype, eps):
    a, b = rng.normal(size=(2, 500, 1, 3)).astype(dtype)
    b[0] = -a[0]
    R = fit.align_vectors(a, b)
    close(so3.apply(R, unit(a[:, 0]).astype(dtype)), unit(b[:, 0]), 16 * eps)
    close(so3.angle(R), so3.angle(so3.between(a[:, 0], b[:, 0])), 16 * eps)
    ours, shortest = (
        jax.jit(jax.jacfwd(f))(a[1, 0], b[1, 0]) for f in (fit.align_vectors, so3.between)
    )
    close(ours, shortest, 64 * eps, 64 * eps)


@pytest.mark.versions
@pytest.mark.parametrize("extent", [(1, 1, 1), (1, 1, 0), (1, 0, 0)], ids=["solid", "flat", "line"])
def test_align_points_recovers_a_similarity(extent, rng, dtype, eps):
    a = (rng.normal(size=(COUNT, 3)) * extent) @ matrices([1, 2, 0.3]) + 2
    b = 1.7 * a @ TRUTH.T + np.array([1, -2, 3])
    R, t, s = fit.align_points(a.astype(dtype), b.astype(dtype), np.ones(COUNT, dtype), scale=True)
    assert_rotation(R, 8 * eps)
    close(s, 1.7, 16 * eps)
    close(s * a @ np.asarray(R, float).T + t, b, 128 * eps)


@pytest.mark.x64
def test_a_mirror_image_still_gets_a_rotation(rng):
    a = rng.normal(size=(COUNT, 3)) * [3, 2, 0.5]
    b = a * [1, 1, -1] @ TRUTH.T
    expected = Rotation.align_vectors(b - b.mean(axis=0), a - a.mean(axis=0))[0].as_matrix()
    result = fit.align_points(a, b)
    close((result.rotation, result.scale), (expected, 1), 1e-14)


@pytest.mark.slow
def test_float32_points_far_from_the_origin(rng):
    cloud = rng.normal(size=(5000, 3))
    a, b = (cloud + 1e4).astype(np.float32), (cloud @ TRUTH.T - 1e4).astype(np.float32)
    centred = [x - x.mean(axis=0, dtype=float) for x in (b, a)]
    close(fit.align_points(a, b).rotation, Rotation.align_vectors(*centred)[0].as_matrix(), 1e-6)


@float32_only
@pytest.mark.slow
def test_padded_point_sets(rng, dtype, eps):
    a, b = rng.normal(size=(2, COUNT, 3)).astype(dtype)
    w = (np.arange(COUNT) < 30).astype(dtype)
    a[30:], b[30:] = np.nan, np.resize([1e30, 1e6, np.inf], 20)[:, None]
    expected = fit.align_points(a[:30], b[:30], scale=True)
    close(fit.align_points(a, b, w, scale=True), expected, 64 * eps)
    assert_finite(
        jax.jit(jax.grad(lambda *x: fit.align_points(*x).rotation[0, 1], (0, 1, 2)))(a, b, w)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit.mean(np.eye(3)), "fit.mean: `axis` must be a batch axis"),
        (lambda: fit.mean(np.zeros((0, 3, 3))), "`R` must hold at least one rotation"),
        (lambda: fit.mean(np.zeros((4, 3, 3)), [1, 2]), r"`weights` must have shape \(4,\)"),
        (lambda: fit.align_points(np.ones((4, 3)), np.ones((1, 3))), "fit.align_points: `target`"),
        (lambda: fit.align_points(np.eye(3), 1e-60 * np.eye(3)), "`target` must be in units that"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def scipy_fit(a, b, w=None):
    """In float64 and in the principal frames, on exactly the numbers given."""
    a, b = np.float64(a), np.float64(b)
    w = np.ones(len(a)) if w is None else np.float64(w)
    U, _, Vt = np.linalg.svd((w[:, None] * b).T @ a)
    U, V = U * np.linalg.det(U), Vt.T * np.linalg.det(Vt)
    return U @ Rotation.align_vectors(b @ U, a @ V, w)[0].as_matrix() @ V.T


@pytest.mark.slow
def test_a_thin_track_keeps_its_roll_however_it_lies(rng):
    track, quarter = (
        np.array([[500, 0, 0], [-500, 0, 0], [0, 0.1, 0], [0, -0.1, 0]]),
        [np.pi / 2, 0, 0],
    )
    P = np.r_[np.eye(3)[None], Rotation.random(199, rng=rng).as_matrix()]
    a, b = np.float32(track @ P.mT), np.float32(track @ matrices(quarter).T @ P.mT)
    # The ends are rounded by 3e-5, which tilts the track and hardly rolls it.
    close(fit.align_points(a, b).rotation, P @ matrices(quarter) @ P.mT, 2e-6)


@pytest.mark.slow
def test_a_long_noisy_track_is_as_good_as_its_rounding_allows(rng):
    a = (rng.uniform(-1, 1, (2000, 3)) * [500, 0.1, 0.1]) @ matrices([1, 2, 0.3])
    a, b = np.float32(a), np.float32(a @ TRUTH.T + rng.normal(0, 0.01, a.shape))
    expected = scipy_fit(*(x - x.mean(axis=0, dtype=float) for x in (a, b)))
    close(fit.align_points(a, b).rotation, expected, 2e-5)


@pytest.mark.slow
@float32_only
@pytest.mark.parametrize("heavy", [1e4, 1e7, 1e30, np.inf])
def test_one_heavy_pair_and_its_derivatives(heavy, rng, dtype, eps):
    w = np.array([heavy, 1], dtype)
    R = fit.align_vectors([[0, 0, 1], [1, 0, 0]], [[0, 0, 1], [0, 1, 0]], w)
    close(R, matrices([0, 0, np.pi / 2]), 4 * eps)

    def exact(a, b):
        if heavy > 1e10:
            return Rotation.align_vectors(b, a, [np.inf, 1])[0].as_matrix()
        return scipy_fit(a, b, w)

    P, Q = Rotation.random(60, rng=rng).as_matrix().reshape(2, 30, 3, 3)
    a, b = (np.array(x, dtype) for x in ([[1, 0, 0], [1, 2, 0]] @ P, [[2, 0, 0], [-1, 1, 0]] @ Q))
    da = rng.normal(size=a.shape).astype(dtype)
    R, dR = jax.jvp(lambda a: fit.align_vectors(a, b, w), (a,), (da,))
    at = [
        np.array(list(map(exact, a + h * np.float64(da), np.float64(b)))) for h in (0, 1e-5, -1e-5)
    ]
    close(R, at[0], 32 * eps + 1e-12)
    close(dR, (at[1] - at[2]) / 2e-5, 256 * eps + 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("heavy", [[0, -1], [30, 0]])
def test_the_light_pairs_of_a_sharp_softmax_decide_the_roll(heavy, rng):
    R = Rotation.random(500, rng=rng).as_matrix()
    a = np.float32(rng.normal(size=(len(R), 8, 3)))
    b, turn = np.float32(a @ R.mT), np.array([[0, -3, 2], [3, 0, -1], [-2, 1, 0]]) / 4
    for gap in 16, 25, 40, 65 - heavy[0]:
        w = jax.nn.softmax(np.r_[heavy, -gap - np.arange(6) / 3])
        found, slope = jax.jvp(
            lambda b, w=w: fit.align_points(a, b, w).rotation, (b,), (np.float32(b @ turn.T),)
        )
        close(found, R, 2e-6)
        close(slope, turn @ R, 1e-5)


@pytest.mark.slow
def test_short_vectors_decide_the_roll_about_a_far_longer_one(rng):
    R = Rotation.random(500, rng=rng).as_matrix()
    a = rng.normal(size=(len(R), 8, 3)) * np.r_[1e10, np.ones(7)][:, None]
    close(fit.align_vectors(np.float32(a), np.float32(a @ R.mT)), R, 2e-6)


@pytest.mark.slow
@float32_only
def test_infinite_weights_pin_points_and_means(rng, dtype, eps):
    a, b = rng.normal(size=(2, 6, 3)).astype(dtype)
    w = np.array([np.inf, 1, 2, 1, 0, 3], dtype)
    R, t, _ = fit.align_points(a, b, w)
    close(R @ a[0] + t, b[0], 16 * eps)
    close(R, scipy_fit(a[1:] - a[0], b[1:] - b[0], w[1:]), 32 * eps)
    rotations = cluster(rng, 0.5)[:6].astype(dtype)
    close(fit.mean(rotations, w), rotations[0], 8 * eps)


@pytest.mark.slow
def test_negative_weights_are_refused_or_give_nan():
    R, w = so3.about_z(np.arange(2.0)), np.array([-1.0, -2])
    for call in partial(fit.mean, R), lambda w: fit.align_points(R[0, :2], R[1, :2], w).rotation:
        with pytest.raises(
            ValueError, match=r"`weights` must not be negative, got -1.0 at index \[0"
        ):
            call(w)
        assert np.isnan(jax.jit(call)(w)).all()


def test_points_in_the_plane(rng, dtype, eps):
    a, w = rng.normal(size=(COUNT, 2)), rng.uniform(size=COUNT)
    z = (a @ [1, 1j]) * 1.5 * np.exp(2.5j) + 3 - 1j + 0.1 * rng.normal(size=COUNT)
    design = np.sqrt(w)[:, None] * np.c_[a @ [1, 1j], np.ones(COUNT)]
    factor, shift = np.linalg.lstsq(design, np.sqrt(w) * z)[0]
    a, b, w = (x.astype(dtype) for x in (a, np.c_[z.real, z.imag], w))
    R, t, s = fit.align_points(a, b, w, scale=True)
    close(s * (R[0, 0] + 1j * R[1, 0]), factor, 16 * eps)
    close(t, [shift.real, shift.imag], 16 * eps)
    close(fit.align_vectors(np.array([1, 0], dtype), [0, 2]), [[0, -1], [1, 0]], eps)


UTM = np.array([5e5, 5.4e6, 0])


@pytest.mark.slow
@pytest.mark.parametrize("average", AVERAGES[:2])
def test_float64_weights_of_any_size(average):
    R = matrices([[1, 0, 0], [1.2, 0, 0]])
    close(so3.log(average(R, np.full(2, 1e-60))), [1.1, 0, 0], 1e-6)
    # Each set has a scale of its own, whichever axis it lies along.
    sets, w = np.stack([R] * 3), np.array([[1e-60, 1e-60], [1e300, 1e300], [1e-300, 0]])
    expected = np.outer([1.1, 1.1, 1], [1, 0, 0])
    close(so3.log(average(sets, w, axis=1)), expected, 1e-6)
    close(so3.log(jax.jit(lambda R: average(R, w.T))(sets.swapaxes(0, 1))), expected, 1e-6)
    with pytest.raises(ValueError, match="`weights` must not be negative, got -1e-60"):
        average(R, [1, -1e-60])


def test_a_float64_weight_that_dwarfs_the_others_leaves_them_the_roll():
    a, b = np.array([[0, 0, 1], [1, 0, 0], [1, 0, 0]]), np.array([[0, 0, 1], [1, 0, 0], [0, 1, 0]])
    for w in [1e60, 1, 2], [1, 1e-200, 2e-200], [np.inf, 1e-60, 2e-60]:
        close(fit.align_vectors(a, b, w), matrices([0, 0, np.arctan(2)]), 1e-6)


@pytest.mark.slow
def test_float64_points_far_from_the_origin(rng):
    cloud, R = rng.uniform(-2, 2, (COUNT, 3)), matrices([0, 0, 1])
    a, w = cloud + UTM, np.float32(np.arange(COUNT) >= 40)
    b = 1.5 * a @ R.T
    a[:20], a[20:40] = 0, np.nan  # Padding, which says nothing of where the cloud is.

    def align(w):
        return fit.align_points(a, b, w, scale=True)

    for found in align(w), jax.jit(align)(w), jax.jit(lambda: align(w))():
        close((found.rotation, found.scale), (R, 1.5), 1e-6)
        close(found.translation, 0, 4e-7 * UTM.max())
    close(jax.jit(align)(0 * w), (np.eye(3), np.zeros(3), 1), 0)


def test_padding_of_ordinary_size_among_tiny_points(rng):
    a = np.float32(1e-30 * rng.normal(size=(COUNT, 3)))
    b, w = np.float32(a @ TRUTH.T), np.float32(np.arange(COUNT) < 30)
    a[30:] = b[30:] = -1
    close(fit.align_points(a, b, w, scale=True).rotation, TRUTH, 1e-6)
