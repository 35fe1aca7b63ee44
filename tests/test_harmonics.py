import jax
import mpmath
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import sph_harm_y

from jaxrot import grids, harmonics, so3
from tests.helpers import (
    AWKWARD,
    close,
    finite_differences,
    float32_only,
    matrices,
    quaternions,
    rotation_vectors,
    unit,
)


def real_harmonics(degree, x):
    """SciPy's, from angles that keep their digits at the poles."""
    x, m = np.float64(x)[..., None, :], np.arange(-degree, degree + 1)
    polar, azimuth = (
        np.arctan2(np.hypot(x[..., 0], x[..., 1]), x[..., 2]),
        np.arctan2(x[..., 1], x[..., 0]),
    )
    Y = (-1.0) ** m * sph_harm_y(degree, abs(m), polar, azimuth)
    return np.where(m == 0, 1, 2**0.5) * np.where(m < 0, Y.imag, Y.real)


def exact_entry(degree, q, row, column):
    """Wigner's sum, which is a polynomial in the quaternion."""
    w, x, y, z = (mpmath.mpf(float(part)) for part in q)
    a, b, f = mpmath.mpc(w, -z), mpmath.mpc(y, -x), mpmath.factorial
    terms = (
        a ** (degree + column - s)
        * b**s
        * (-b.conjugate()) ** (row - column + s)
        * a.conjugate() ** (degree - row - s)
        / (f(degree + column - s) * f(s) * f(row - column + s) * f(degree - row - s))
        for s in range(max(0, column - row), min(degree + column, degree - row) + 1)
    )
    scale = mpmath.sqrt(f(degree + row) * f(degree - row) * f(degree + column) * f(degree - column))
    return complex(scale * mpmath.fsum(terms) / (w * w + x * x + y * y + z * z) ** degree)


@pytest.mark.parametrize("degrees", [range(8), (0, 1, 2, 3, 11, 32, 64)], ids=["low", "high"])
def test_spherical_against_scipy(degrees, rng, dtype, eps):
    x = np.r_[np.eye(3), -np.eye(3), rng.normal(size=(30, 3)) * 1e20].astype(dtype)
    found = np.asarray(harmonics.spherical(degrees[-1], x))
    for degree in degrees:
        close(
            found[:, degree**2 : (degree + 1) ** 2],
            real_harmonics(degree, x),
            16 * (degree + 1) * eps,
        )


def test_spherical_next_to_a_pole_against_mpmath(dtype, eps):
    """SciPy's recurrence loses a thousand eps there."""
    x = np.tile(np.array([2.0**-10, 0, 1], dtype), (36, 1))
    with mpmath.workdps(40):
        exact = float(mpmath.spherharm(64, 0, mpmath.atan(2.0**-10), 0).real)
    close(harmonics.spherical(64, x)[0, 64 * 65], exact, 16 * 65 * eps)


@pytest.mark.parametrize("degree", [1, 5, pytest.param(64, marks=pytest.mark.slow)])
def test_wigner_against_mpmath(degree, rng, dtype, eps):
    v = rotation_vectors(rng, 12)
    D = np.asarray(harmonics.wigner_d(degree, matrices(v).astype(dtype), "complex"))
    with mpmath.workdps(80):
        for q, found in zip(quaternions(v), D, strict=True):
            corners = [(degree, degree), (degree, -degree), (0, 0)]
            for row, column in corners + rng.integers(-degree, degree + 1, (4, 2)).tolist():
                exact = exact_entry(degree, q, row, column)
                close(found[degree + row, degree + column], exact, 16 * (degree + 1) * eps)


@pytest.mark.parametrize("degree", [3, pytest.param(64, marks=pytest.mark.slow)])
def test_the_matrices_move_the_harmonics(degree, rng, dtype, eps):
    R, x = matrices(rotation_vectors(rng, 12)), rng.normal(size=3)
    before, after = (
        np.concatenate([real_harmonics(k, y) for k in range(degree + 1)], -1) for y in (x, R @ x)
    )
    limit, R = 16 * (degree + 1) * eps, R.astype(dtype)
    close(harmonics.rotate(R, before.astype(dtype)), after, limit)
    close(
        np.float64(harmonics.wigner_d(degree, R)) @ before[degree**2 :],
        after[:, degree**2 :],
        limit,
    )


@pytest.mark.slow
@float32_only
def test_derivatives_at_the_identity_half_turns_and_poles(rng, dtype, eps):
    R, x, v = matrices(AWKWARD), np.array([0.0, 0, 1]), rng.normal(size=3)
    exact = finite_differences(lambda t: real_harmonics(4, R @ matrices(t * v) @ x), 0.0)

    def three_ways(t):
        turned, pole = (
            so3.plus(R.astype(dtype), t * v.astype(dtype)),
            harmonics.spherical(4, x.astype(dtype)),
        )
        by_matrix = harmonics.wigner_d(4, turned) @ pole[16:]
        return (
            by_matrix,
            harmonics.rotate(turned, pole)[:, 16:],
            harmonics.spherical(4, turned[..., 2])[:, 16:],
        )

    close(jax.jit(jax.jacfwd(three_ways))(dtype(0)), [exact] * 3, 1e-8 + 320 * eps)


@pytest.mark.x64
def test_the_basis_is_orthonormal_by_quadrature():
    R, w = grids.quadrature(6)
    values = np.asarray(harmonics.basis(3, R))
    close(values.T * np.asarray(w) @ values, np.eye(84), 1e-13)


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.needs("e3nn_jax")
def test_the_documented_conversions(rng):
    import e3nn_jax

    R, P = Rotation.random(5, rng=rng).as_matrix(), np.eye(3)[[2, 0, 1]]
    close(
        harmonics.wigner_d(3, so3.change_basis(R, P)), e3nn_jax.Irrep(3, 1).D_from_matrix(R), 1e-12
    )
    x, y, z = u = unit(rng.normal(size=3))
    first, second = (3 / (4 * np.pi)) ** 0.5, (15 / (4 * np.pi)) ** 0.5
    splatting = [-first * y, first * z, -first * x, second * x * y, -second * y * z]
    close((harmonics.spherical(2, u) * (-1.0) ** np.arange(9))[1:6], np.array(splatting), 1e-15)


def test_errors():
    with pytest.raises(ValueError, match=r"harmonics.wigner_d: `degree` must be at most the limit"):
        harmonics.wigner_d(1000, np.eye(3))


@pytest.mark.slow
@pytest.mark.x64
def test_a_mirror_moves_harmonics_as_it_moves_their_directions(rng):
    close(harmonics.rotate(-np.eye(3), [0, 1, 2, 3]), [0, -1, -2, -3], 1e-14)
    M, x = matrices([0.3, -1, 2]) * [1, 1, -1], rng.normal(size=3)
    before, after = (np.asarray(harmonics.spherical(3, y)) for y in (x, M @ x))
    close(harmonics.rotate(M, before), after, 1e-14)
    close(harmonics.wigner_d(3, M) @ before[9:], after[9:], 1e-14)
    close(harmonics.basis(1, M)[1:].reshape(3, 3) @ before[1:4], 3**0.5 * after[1:4], 1e-14)


def test_one_matrix_for_many_sets_of_coefficients(rng):
    R, x = -matrices(rng.normal(size=(2, 3))), rng.normal(size=(20, 3))
    before, after = (
        np.concatenate([real_harmonics(k, y) for k in range(4)], -1) for y in (x, x @ R.mT)
    )
    close(harmonics.rotate(R[:, None], before), after, 2e-6)


@pytest.mark.slow
def test_the_slope_of_a_high_degree_at_a_pole():
    def moved(t):
        return np.array([0, 0, 1]) + t * np.array([0.3, -1, 0.5])

    found = jax.jit(jax.jacfwd(lambda t: harmonics.spherical(8, moved(t))[64:]))(0.0)
    close(found, finite_differences(lambda t: real_harmonics(8, moved(t)), 0.0, 1e-4), 1e-4)
