import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxrot import fit, so2
from tests.helpers import (
    assert_finite,
    assert_portable,
    close,
    finite_differences,
    strict,
    with_jacobian,
)

THRESHOLD = 0.03  # Three deviations of the noise, in a cube of side 2.


def made_up(seed: int, count: int, inliers: int, rivals: int = 0):
    """Sources, targets, the true R and t, and the inliers' mask. `rivals` fit another motion."""
    rng = np.random.default_rng(seed)
    source, elsewhere = rng.uniform(-1, 1, (2, count, 3))
    (R, other), t = Rotation.random(2, rng=rng).as_matrix(), rng.normal(size=3)
    place = rng.permutation(count)[:, None]
    false = np.where(place < inliers + rivals, source @ other.T, elsewhere @ R.T)
    target = np.where(place < inliers, source @ R.T, false) + t
    return source, target + rng.normal(0, THRESHOLD / 3, (count, 3)), R, t, place[:, 0] < inliers


def is_near(R, t, true_R, true_t) -> bool:
    """Within 2° and 0.05."""
    angle = Rotation.from_matrix(np.asarray(R, float).T @ true_R).magnitude()
    return bool(angle < np.radians(2) and np.linalg.norm(t - true_t) < 0.05)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("rivals", "offset"), [(0, 0), (6, 100)])
def test_ten_inliers_among_a_thousand(rivals, offset):
    for seed in range(4):
        source, target, R, t, inliers = made_up(seed, 1000, 10, rivals)
        fitted = fit.align_points_robust(source, target + offset, THRESHOLD)
        assert is_near(*fitted[:2], R, t + offset)
        assert (fitted.inliers & inliers).sum() >= 8


def structured(kind, rng):
    """A thousand matches, which are true as far as the target is the source."""

    def points(count):
        return rng.uniform(-1, 1, (count, 3))

    def noise(count):
        return rng.normal(0, THRESHOLD / 6, (count, 3))

    tilt = Rotation.random(rng=rng).as_matrix()
    source, copies = {
        "copies": (points(10), 100),
        "few copies": (points(3), 100),
        "near copies": (points(4), 70),
        "one copied": (points(6), [300, 1, 1, 1, 1, 1]),
        "line": (np.r_[points(300) * [1, 0, 0] @ tilt, points(5)], 1),
        "long line": (np.r_[points(900) * [1, 0, 0] @ tilt, points(2)], 1),
        "plane": (np.r_[points(300) * [1, 1, 0] @ tilt, points(5)], 1),
        "shared targets": (points(30), 1),
        "false copies": (points(150), 1),
    }[kind]
    true = np.stack([source, source + noise(len(source))]).repeat(copies, axis=1)
    false = np.stack([points(rest := 1000 - true.shape[1]), points(rest)])
    if kind == "near copies":
        true += [noise(true.shape[1]) / 3 for _ in true]
    if kind == "shared targets":
        false[1] = true[1, rng.integers(3, size=rest)]
    if kind == "false copies":
        false = false[:, np.arange(rest) // 70]
    return rng.permutation(np.concatenate([true, false], axis=1), axis=1)


def squared_errors(source, target, R, t):
    return ((target - source @ np.asarray(R).T - np.asarray(t)) ** 2).sum(axis=1) / THRESHOLD**2


def refitted(source, target, R, t, moves):
    """The nearest optimum, by SciPy."""
    for _ in range(10):
        a, b = (x[squared_errors(source, target, R, t) <= 1] for x in (source, target))
        here, there = moves * a.mean(axis=0), moves * b.mean(axis=0)
        R = Rotation.align_vectors(b - there, a - here)[0].as_matrix()
        t = there - R @ here
    return R, t


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "kind",
    ["copies", "few copies", "near copies", "one copied", "false copies",
     "line", "long line", "plane", "shared targets"],
)  # fmt: skip
@pytest.mark.parametrize("moves", [True, False], ids=["points", "vectors"])
def test_matches_that_agree_with_each_other_cost_no_more_than_the_truth(moves, kind, rng):
    for _ in range(4):
        R, t = Rotation.random(rng=rng).as_matrix(), moves * rng.normal(size=3)
        source, target = structured(kind, rng)
        target = target @ R.T + t
        if moves:
            ours = fit.align_points_robust(source, target, THRESHOLD)[:2]
        else:
            ours = fit.align_vectors_robust(source, target, THRESHOLD).rotation, t
        cost, least = (
            squared_errors(source, target, *x).clip(0, 1).sum()
            for x in (ours, refitted(source, target, R, t, moves))
        )
        assert cost < least + 0.01  # For float32. One match that is lost costs about 1.


@pytest.mark.slow
@pytest.mark.optimised
def test_real_scans(data):
    matches, T = (np.loadtxt(data / f"3dmatch_{x}.txt") for x in ("matches", "truth"))
    for seed in range(2):
        source, target = np.hsplit(np.random.default_rng(seed).permutation(matches), 2)
        R, t, inliers = fit.align_points_robust(source, target, 0.1)
        assert is_near(R, t, T[:3, :3], T[:3, 3])
        assert inliers.sum() > 210


@pytest.mark.slow
@pytest.mark.optimised
def test_padding_and_too_few_matches():
    source, target, R, t, inliers = made_up(0, 1000, 100)
    weights = np.float32(np.arange(1000) % 2)
    source[::2] = np.nan
    fitted = fit.align_points_robust(source, target, THRESHOLD, weights)
    assert is_near(*fitted[:2], R, t)
    assert not fitted.inliers[::2].any()
    for few in weights * ~inliers, 0 * weights[None]:
        fitted = fit.align_points_robust(source, target, THRESHOLD, few)
        assert_finite(fitted)
        assert fitted.inliers.sum() <= 5
    assert np.isnan(fit.align_points_robust(source, target, THRESHOLD, 1 + weights).rotation).all()


@pytest.mark.slow
def test_the_plane_under_vmap(rng):
    source, target = rng.normal(size=(2, 3, 200, 2))
    R = np.asarray(so2.from_angle(2.5))
    target[:, :20] = source[:, :20] @ R.T + rng.normal(0, 0.003, (3, 20, 2))
    with strict():
        fitted = jax.vmap(lambda a, b: fit.align_points_robust(a, b, 0.02))(source, target + 5)
    close((fitted.rotation, fitted.translation), (R, 5), 0.005)
    assert fitted.inliers[:, :20].all()


@pytest.mark.slow
@pytest.mark.x64
def test_the_derivative_is_that_of_the_fit_to_the_inliers():
    source, target, *_ = made_up(1, 12, 7)

    def moved(target):
        return fit.align_points_robust(source, target, 0.1).translation

    both = with_jacobian(moved)
    close(both(target)[1], finite_differences(lambda x: both(x)[0], target), 1e-8)
    assert_portable(moved, [target])


@pytest.mark.slow
@pytest.mark.x64
def test_memory_is_not_quadratic():
    points = jax.ShapeDtypeStruct((20_000, 3), float)
    compiled = jax.jit(fit.align_points_robust).lower(points, points, 0.1).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1e8


def test_refusals():
    with pytest.raises(ValueError, match="align_points_robust: `threshold` must be positive"):
        fit.align_points_robust(np.eye(3), np.eye(3), 0)
    with pytest.raises(ValueError, match="`source` must be within the limit of 100,000"):
        fit.align_vectors_robust(many := np.ones((100_001, 3)), many, 1)


@pytest.mark.slow
@pytest.mark.optimised
def test_float64_far_from_the_origin_and_in_any_units():
    source, target, R, t, inliers = made_up(0, 1000, 100)
    near = fit.align_points_robust(source, target, THRESHOLD)
    assert is_near(*near[:2], R, t)
    for unit in 1e-30, 1e30:
        found = fit.align_points_robust(unit * source, unit * target, unit * THRESHOLD)
        close((found.rotation, found.translation / unit), near[:2], 1e-5)
    offset = np.array([5e5, 5.4e6, 0])
    source, target = source + offset, target + R @ offset
    source[np.flatnonzero(~inliers)[:300]] = 0  # As a sensor reports a missing point.
    far = fit.align_points_robust(source, target, THRESHOLD)
    close(far.rotation, near.rotation, 1e-5)
    np.testing.assert_array_equal(far.inliers, near.inliers)
