from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from jaxrot import grids, losses, sample, so3
from tests.helpers import AWKWARD, close, matrices, rotation_vectors, strict, tiers


def covering_radius(R):
    q = Rotation.from_matrix(np.array(R, float).reshape(-1, 3, 3)).as_quat()
    return 2 * np.arccos(-ConvexHull(np.r_[q, -q], qhull_options="QJ").equations[:, 4].max())


@pytest.mark.parametrize("degrees", tiers([150, 45, 19.9, 7], [150, 45]))
def test_a_covering_keeps_its_radius_and_is_thin(degrees):
    R = grids.covering(radius := np.radians(degrees))
    assert covering_radius(R) <= radius
    assert degrees > 20 or len(R) * (radius - np.sin(radius)) / np.pi <= 2.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["D6", "O", "I"])
def test_symmetries_divide_a_covering(name):
    S, radius = losses.symmetry_group(name), np.radians(12.5)
    R = grids.covering(radius, S)
    assert covering_radius(np.asarray(R)[:, None] @ np.asarray(S)) <= radius
    assert len(R) * len(S) < 1.5 * len(grids.covering(radius))


@pytest.mark.slow
@pytest.mark.x64
def test_cells_have_equal_volumes_nest_and_shrink():
    R = sample.uniform(jax.random.key(0), (200_000,))
    fine, coarse = (np.asarray(grids.locate(R, level)) for level in (6, 1))
    assert stats.chisquare(np.bincount(coarse, minlength=576)).pvalue > 0.01
    np.testing.assert_array_equal(fine >> 15, coarse)
    assert so3.distance(grids.healpix(6, fine), R).max() < 1.5 / 2**6
    # HEALPix's first ring of twelve, and its belt.
    close(grids.healpix(0)[::6, 2, 2], np.repeat([2 / 3, 0, -2 / 3], 4), 1e-15)


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "level"), [(False, 8), (True, 18)])
def test_the_deepest_level(x64, level, rng):
    cells = np.r_[0, 72 * 8**level - 1, rng.integers(0, 72 * 8**level, 998)]
    with jax.enable_x64(x64), strict():
        np.testing.assert_array_equal(grids.locate(grids.healpix(level, cells), level), cells)
        awkward = np.resize(matrices(AWKWARD), (1000, 3, 3))
        assert (
            so3.distance(grids.healpix(level, grids.locate(awkward, level)), awkward).max()
            < 1.5 / 2**level
        )
        with pytest.raises(
            ValueError, match=f"grids.healpix: `level` must be at most the limit of {level}"
        ):
            grids.healpix(level + 1, [0])


def test_what_is_no_cell():
    with pytest.raises(ValueError, match="`indices` must be from 0 to 71, got 72"):
        grids.healpix(0, [72])
    assert np.isnan(jax.jit(partial(grids.healpix, 0))(-1)).all()
    assert grids.locate(np.full((3, 3), np.nan), 2) == -1


@pytest.mark.x64
def test_quadrature_is_exact_up_to_its_degree_alone():
    R, w = jax.device_get(grids.quadrature(6))
    traces = np.trace(R @ matrices([1, 2, 3]), axis1=1, axis2=2)
    assert (w > 0).all()
    close(w @ traces[:, None] ** np.arange(7), [1, 0, 1, 1, 3, 6, 15], 1e-13)  # Riordan's numbers.
    assert abs(w @ traces**8 - 91) > 1e-3


@pytest.mark.slow
def test_search_finds_a_peak_anywhere_and_differentiates(rng):
    def best(target, height):
        def score(R):
            return height * jnp.sum(R * target)

        return grids.search(lambda R: jnp.where(score(R) < 0, jnp.nan, score(R)))

    targets = matrices(rotation_vectors(rng, 50))
    (R, value), (_, slope) = jax.jit(
        lambda h: jax.jvp(partial(jax.vmap(best, (0, None)), targets), (h,), (h,))
    )(1.0)
    assert so3.distance(R, targets).max() < 1.3 / 2**6
    close((value, slope), (3, 3), 1e-3)


@pytest.mark.parametrize(
    ("score", "got"), [(lambda R: (R[0, 0], R[1, 1]), "a tuple"), (lambda R: R[0], r"shape \(3,\)")]
)
def test_a_score_is_one_number(score, got):
    with pytest.raises(
        ValueError, match=f"grids.search: `score` must return one number, got {got}"
    ):
        grids.search(score)
