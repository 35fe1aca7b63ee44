"""Samples and points that are repeated, collinear, on one axis or only two."""

import numpy as np
import pytest
from scipy import optimize
from scipy.spatial.transform import Rotation

from jaxrot import fit
from jaxrot.distributions import IsotropicGaussian, MatrixFisher
from tests.helpers import assert_rotation, close, float32_only, matrices, unit

COUNT = 21
ONLY = {n: np.arange(COUNT) < n for n in (1, 2, 3, COUNT)}
YAWS = np.linspace(0.9, 1.1, COUNT)[:, None] * [0, 0, 1]
SCATTERED = np.random.default_rng(0).normal(0, 0.3, (COUNT, 3))
LINE = np.linspace(-1, 2, COUNT)[:, None] * unit([1, 2, -2])
# Each kind is vectors, and weights that leave some out. All kinds are fitted in one batch.
KINDS = {
    "a hinge": (YAWS, ONLY[COUNT]),
    "a wide hinge": (LINE, ONLY[COUNT]),
    "one": (SCATTERED, ONLY[1]),
    "two": (SCATTERED, ONLY[2]),
    "three": (SCATTERED, ONLY[3]),
    "one repeated": (SCATTERED[[0] * COUNT], ONLY[COUNT]),
    "two repeated": (SCATTERED[np.arange(COUNT) % 2], ONLY[COUNT]),
}
VECTORS, WEIGHTS = (np.array(x, float) for x in zip(*KINDS.values(), strict=True))


def samples(rng):
    """(count, batch, 3, 3) and their weights. Each kind stands as it is, and turned at random."""
    left, right = (
        np.r_[np.eye(3)[None], Rotation.random(4, rng=rng).as_matrix()][:, None, None] for _ in "lr"
    )
    R = left @ matrices(VECTORS.reshape(-1, 3)).reshape(-1, COUNT, 3, 3) @ right
    return R.reshape(-1, COUNT, 3, 3).swapaxes(0, 1), np.tile(WEIGHTS, (5, 1)).T


def chordal_means(R, w):
    pairs = zip(R.swapaxes(0, 1), w.T, strict=True)
    return np.array([Rotation.from_matrix(x).mean(u).as_matrix() for x, u in pairs])


@pytest.mark.slow
@float32_only
def test_a_matrix_fisher_has_the_samples_mode_and_mean(rng, dtype, eps):
    R, w = samples(rng)
    tiny = 1e-60 * w  # Which also have to be scaled before they are rounded.
    found = MatrixFisher.fit(R.astype(dtype), tiny)
    close(found.mode(), chordal_means(R, w), 3 * eps**0.5)
    close(found.first_moment(), np.einsum("nb,nbij->bij", w / w.sum(axis=0), R), 3 * eps**0.5)
    close(found.mode()[0], matrices([0, 0, 1]), eps**0.5)
    # About the hinge it is von Mises's distribution, whose variance is 1/κ when it is narrow.
    close(np.linalg.svd(found.F[0])[1][1:].sum(), 1 / YAWS[:, 2].var(), 0, 0.01)


@pytest.mark.slow
def test_an_isotropic_gaussian_is_the_normal_fit_where_it_is_narrow(rng):
    R, w = samples(rng)
    found = IsotropicGaussian.fit(R, 1e60 * w)
    assert np.isfinite(found.sigma).all()
    close(found.mean, fit.geodesic_mean(R, w), 2e-3)
    close(found.sigma[:: len(KINDS)], YAWS[:, 2].std() / 3**0.5, 0, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("average", "cost"),
    [
        (fit.mean, lambda angles: np.sin(angles / 2) ** 2),
        (fit.geodesic_mean, np.square),
        (fit.geodesic_median, np.abs),
    ],
    ids=["chordal", "geodesic", "median"],
)
def test_no_rotation_costs_less_than_an_average(average, cost, rng):
    R, w = samples(rng)
    found = np.float64(average(R, w))
    assert_rotation(found, 1e-6)
    for k in range(len(KINDS), 2 * len(KINDS)):
        items = Rotation.from_matrix(found[k].T @ R[:, k])

        def total(v, items=items, u=w[:, k]):
            return np.average(cost((Rotation.from_rotvec(v).inv() * items).magnitude()), weights=u)

        assert total(np.zeros(3)) < optimize.minimize(total, np.full(3, 0.01)).fun + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["align_points", "align_vectors", "align_points_robust", "align_vectors_robust"]
)
def test_an_alignment_brings_the_points_onto_their_targets(name, rng):
    turns = Rotation.random(len(KINDS), rng=rng).as_matrix()
    shift = np.array([1, -2, 3]) * ("points" in name)
    target = VECTORS @ turns.mT + shift
    found = getattr(fit, name)(VECTORS, target, *[1e-3] * ("robust" in name), WEIGHTS)
    R = np.float64(getattr(found, "rotation", found))
    t = np.float64(getattr(found, "translation", np.zeros((1, 3))))
    assert_rotation(R, 1e-6)
    close((VECTORS @ R.mT + t[:, None] - target) * WEIGHTS[..., None], 0, 2e-6)
    if "robust" in name:
        np.testing.assert_array_equal(found.inliers, WEIGHTS > 0)
