"""The 3×3 SVD, through `so3.project`."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxrot import quat, so3
from tests import reference
from tests.contract.common import assert_two_derivatives
from tests.helpers import AWKWARD, assert_finite, assert_rotation, close, float32_only, matrices

pytestmark = pytest.mark.optimised

COUNT = 5000
SPECTRA = {
    "random": lambda rng: rng.uniform(0, 1, (COUNT, 3)),
    "graded": lambda rng: 10 ** rng.uniform(-5, 0, (COUNT, 3)),
    "nearly orthogonal": lambda rng: 1 + 10 ** rng.uniform(-9, -1, (COUNT, 3)),
    "equal": lambda rng: np.ones((COUNT, 3)),
    "close pair": lambda rng: np.c_[
        1 + 10 ** rng.uniform(-9, -1, (COUNT, 2)), rng.uniform(0, 3, COUNT)
    ],
    # Neither end of these stands further apart than the other.
    "evenly spaced squares": lambda rng: np.sqrt(
        1 + 10 ** rng.uniform(-8, 0, (COUNT, 1)) * [1, 0, -1]
    ),
    "rank 2": lambda rng: rng.uniform(0, 1, (COUNT, 3)) * [1, 1, 0],
    "rank 1": lambda rng: rng.uniform(0, 1, (COUNT, 3)) * [1, 0, 0],
}


def exact_projection(M):
    """Newton's iteration for a symmetric RᵀM, in extended precision, from LAPACK's answer."""
    U, s, Vt = np.linalg.svd(M.astype(float))
    flip = np.linalg.det(U @ Vt)
    U[..., 2] *= flip[:, None]
    R, M = (U @ Vt).astype(np.longdouble), M.astype(np.longdouble) / s[:, :1, None]
    R = R @ (3 * np.eye(3) - R.mT @ R) / 2
    S = R.mT @ M
    stiffness = np.trace(S, axis1=1, axis2=2)[:, None, None] * np.eye(3) - S
    torque = (S - S.mT)[:, [2, 0, 1], [1, 2, 0], None]
    step = np.linalg.pinv(stiffness.astype(float)) @ torque
    condition = s[:, 0] / np.maximum(s[:, 1] + flip * s[:, 2], 1e-30 * s[:, 0])
    return R + R @ np.cross(np.eye(3), step.mT), condition


@pytest.mark.versions
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("mirror", [1, -1], ids=["proper", "mirrored"])
def test_accuracy_per_unit_of_condition(spectrum, mirror, rng, dtype, eps):
    U, V = (Rotation.random(COUNT, rng=rng).as_matrix() for _ in range(2))
    scale = rng.choice([1e-30, 1e-10, 1, 1e10, 1e30], (COUNT, 1, 1))
    M = (mirror * scale * (U * SPECTRA[spectrum](rng)[:, None]) @ V.mT).astype(dtype)
    R = np.asarray(so3.project(M))
    assert_rotation(R, 8 * eps)
    exact, condition = exact_projection(M)
    unique = condition < 0.01 / eps
    close(np.where(unique[:, None, None], (R - exact) / condition[:, None, None], 0), 0, 8 * eps)
    # Where the answer is not unique, it is still one of the best.
    M = M / abs(M.astype(float)).max(axis=(1, 2), keepdims=True)
    best = np.linalg.svd(M)[1] * np.c_[np.ones((COUNT, 2)), np.sign(np.linalg.det(M))]
    close(np.sum(R * M, axis=(1, 2)), best.sum(axis=1), 32 * eps)


@pytest.mark.slow
@float32_only
def test_every_matrix_of_signs_and_zeros(dtype, eps):
    M = np.stack(np.meshgrid(*[[-1.0, 0, 1]] * 9), axis=-1).reshape(-1, 3, 3)
    R, pull = jax.vjp(so3.project, M.astype(dtype))
    assert_rotation(R, 8 * eps)
    best = np.linalg.svd(M)[1] * np.c_[np.ones((len(M), 2)), np.sign(np.linalg.det(M))]
    close(np.sum(R * M, axis=(1, 2)), best.sum(axis=1), 32 * eps)
    assert_finite(pull(R[::-1]))


def test_rows_and_columns_of_very_different_size(rng, dtype, eps):
    M = rng.normal(size=(COUNT, 3, 3)) * 10 ** rng.uniform(-18, 18, (COUNT, 3, 1))
    assert_rotation(
        so3.project((M * 10 ** rng.uniform(-18, 18, (COUNT, 1, 3))).astype(dtype)), 8 * eps
    )
    close(so3.project(np.diag([1e-12, -1, -1e-15]).astype(dtype)), np.diag([1, -1, -1]), 4 * eps)


@pytest.mark.slow
@pytest.mark.versions
def test_zero_gives_the_identity_and_the_derivative_there(rng, dtype, eps):
    E = rng.normal(size=(3, 3)).astype(dtype)
    for M in np.eye(3, dtype=dtype), np.zeros((3, 3), dtype):
        close(jax.jvp(so3.project, (M,), (E,)), (np.eye(3), (E - E.T) / 2), 4 * eps)


@pytest.mark.slow
def test_derivatives_at_exact_rotations_against_mpmath(dtype):
    def polar(entries):
        R = mp.matrix(np.reshape(entries, (3, 3)).tolist())
        for _ in range(6):
            R = R * (3 * mp.eye(3) - R.T * R) / 2
        return R

    points = matrices(AWKWARD[[0, 3, 6, 18, 27]]).reshape(-1, 9).astype(dtype)
    reference.assert_accurate(lambda x: so3.project(x.reshape(3, 3)), polar, points, (4, 8, 32))


@pytest.mark.slow
@pytest.mark.x64
def test_two_derivatives_where_singular_values_repeat_or_vanish(rng):
    spectra = np.array([[1, 1, 1], [2, 1, 0], [2, 2, -1]])[:, None]
    M = matrices([0.3, 1, -2]) * np.resize(spectra, (len(AWKWARD), 1, 3)) @ matrices([1, 0.5, 0.2])
    assert_two_derivatives(so3.project, M, rng.normal(size=M.shape), 1e-7)


def test_an_infinite_entry_spoils_only_its_item():
    M = np.stack([np.eye(3), [[np.inf, 1, 1], [1, 1, 1], [1, 1, 1]]])
    R = so3.project(M)
    close(R[0], np.eye(3), 0)
    assert np.isnan(R[1]).all()


def test_nearest_quaternion(rng, dtype, eps):
    M = rng.normal(size=(200, 3, 3)).astype(dtype)
    exact, condition = exact_projection(M)
    expected = Rotation.from_matrix(exact.astype(float)).as_quat(canonical=True, scalar_first=True)
    close((quat.nearest(M) - expected) / condition[:, None], 0, 8 * eps)
