import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import stats
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from jaxrot import euler, quat, sample
from jaxrot._formulas import haar
from tests.helpers import assert_rotation, close, float32_only, matrices, tiers, unit

COUNT, LEVEL = 100_000, 1e-4
KEY = jax.random.key(0)
FIXED = matrices([0.9, -1.3, 0.4])


def uniformity(R):
    """The p-values of the angle and of the axis, as drawn and after a fixed turn on either side."""
    R, found = np.array(R, float), {}
    for name, turned in ("drawn", R), ("left", FIXED @ R), ("right", R @ FIXED):
        v = Rotation.from_matrix(turned).as_rotvec()
        angle, (x, y, z) = np.linalg.norm(v, axis=1), unit(v).T
        found[name, "angle"] = stats.kstest(angle, lambda a: (a - np.sin(a)) / np.pi).pvalue
        cells = np.histogram2d(z, np.arctan2(y, x), 8, [(-1, 1), (-np.pi, np.pi)])[0]
        found[name, "axis"] = stats.chisquare(cells.ravel()).pvalue
    return found


SAMPLERS = {
    **{
        method: lambda dtype, method=method: sample.uniform(KEY, (COUNT,), dtype, method)
        for method in ("quaternion", "arvo", "axis_angle", "euler")
    },
    "subgroup": lambda dtype: sample.uniform_son(KEY, 3, (COUNT,), dtype),
}


@float32_only
@pytest.mark.parametrize("method", tiers(SAMPLERS, ["quaternion"]))
def test_is_uniform(method, dtype, eps):
    R = SAMPLERS[method](dtype)
    assert_rotation(R, 8 * eps)
    assert min(uniformity(R).values()) > LEVEL
    angles = Rotation.from_matrix(np.array(R, float)).magnitude()
    close(np.degrees(angles.mean()), 126.476, 4 * 37 / COUNT**0.5)


@pytest.mark.slow
def test_the_same_tests_reject_uniform_euler_angles(rng):
    angles = rng.uniform([-np.pi, 0, -np.pi], np.pi, (COUNT, 3))
    assert max(uniformity(euler.to_matrix(angles, "ZYZ")).values()) < LEVEL


@pytest.mark.versions
def test_quaternions_cover_the_whole_sphere(dtype, eps):
    q = sample.uniform_quat(KEY, (COUNT,), dtype)
    close(np.linalg.norm(np.asarray(q, float), axis=1), 1, 4 * eps)
    assert all(stats.kstest(part, stats.semicircular.cdf).pvalue > LEVEL for part in np.array(q).T)
    close(quat.to_matrix(q), sample.uniform(KEY, (COUNT,), dtype), 8 * eps)


@pytest.mark.slow
@float32_only
@pytest.mark.parametrize(
    ("n", "moments"), [(2, [0, 2, 0, 6]), (4, [0, 1, 0, 4]), (5, [0, 1, 0, 3]), (12, [0, 1, 0, 3])]
)
def test_moments_of_the_trace_in_any_dimension(n, moments, rng, dtype, eps):
    R = np.asarray(sample.uniform_son(KEY, n, (30_000,), dtype), float)
    assert_rotation(R, 4 * n * eps)
    for turned in R, stats.special_ortho_group.rvs(n, random_state=rng) @ R:
        powers = np.trace(turned, axis1=1, axis2=2)[:, None] ** np.arange(1, 5)
        close((powers.mean(axis=0) - moments) / stats.sem(powers), 0, 4)


def test_angle_cdf_and_its_inverse(dtype, eps):
    angles = np.array([1e-8, 1e-3, 0.5, 2, 3.1], dtype)
    with mp.workdps(50):
        exact = [float((a - mp.sin(a)) / mp.pi) for a in map(mp.mpf, angles.tolist())]
    close(sample.angle_cdf(angles), exact, 0, 4 * eps)
    close(sample.angle_cdf(np.array([-1, 4], dtype)), [0, 1], 0)
    close(jax.jit(haar.angle_quantile)(np.array(exact, dtype)), angles, 0, 4 * eps)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "dtype"), [(10**7, np.float32), (10**6, np.float64)])
def test_spiral_keeps_its_digits(n, dtype):
    index = np.r_[0, 1, n // 3, n // 2 + 1, n - 2, n - 1]
    exact = []
    with mp.workdps(40):
        for s in index + mp.mpf(0.5):
            alpha, beta = (
                2 * mp.pi * s / mp.sqrt(2),
                2 * mp.pi * s / mp.mpf("1.533751168755204288118041"),
            )
            r, R = mp.sqrt(s / n), mp.sqrt(1 - s / n)
            exact.append([r * mp.sin(alpha), r * mp.cos(alpha), R * mp.sin(beta), R * mp.cos(beta)])
    expected = Rotation.from_quat(np.array(exact, float), scalar_first=True).as_matrix()
    close(sample.spiral(n, dtype)[index], expected, 16 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "published"), [(4096, 0.1227), (32768, 0.0629)])
def test_spiral_covering_radius(n, published, rng):
    """Against the data of marcalexa/superfibonacci, in radians on the quaternion sphere."""
    q = np.asarray(quat.from_matrix(sample.spiral(n)))
    chords, _ = KDTree(np.r_[q, -q]).query(unit(rng.normal(size=(500_000, 4))))
    assert 0.9 * published < 2 * np.arcsin(chords.max() / 2) <= published


@pytest.mark.slow
@pytest.mark.x64
def test_under_transforms():
    keys = jax.random.split(KEY, 3)
    close(jax.vmap(sample.uniform)(keys)[1], sample.uniform(keys[1]), 1e-15)


def test_errors():
    with pytest.raises(ValueError, match=r"sample.uniform: `method` must be one of .*got 'x'"):
        sample.uniform(KEY, method="x")
    with pytest.raises(TypeError, match=r"sample.uniform: `key` must be a single key"):
        sample.uniform(0)
    with pytest.raises(TypeError, match=r"sample.spiral: `n` must be a static integer"):
        sample.spiral(2.5)
