"""`se2` and `se3`."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy.linalg import expm

from jaxrot import se2, se3, so3
from tests import reference
from tests.helpers import close, float32_only, matrices
from tests.reference import assert_accurate, errors, exact_derivatives, jax_derivatives, sweep

PLANE = [0, 1, 5]  # The entries of an SE(3) tangent that SE(2) has.
both = pytest.mark.parametrize("group", [se2, se3], ids=["se2", "se3"])


def closed_forms(v):
    """exp, its adjoint and the left Jacobian, in their textbook forms."""
    with mp.workdps(3 * reference.DIGITS):
        a = mp.norm(v[3:]) or mp.mpf("1e-75")
        sin, cos, P, W = mp.sin(a), mp.cos(a), reference.hat(v[:3]), reference.hat(v[3:])
        J = mp.eye(3) + (1 - cos) / a**2 * W + (a - sin) / a**3 * W * W
        WP, PW = W * P, P * W
        WPW = WP * W
        Q = (
            P / 2
            + (a - sin) / a**3 * (WP + PW + WPW)
            + (a * a + 2 * cos - 2) / (2 * a**4) * (W * WP + PW * W - 3 * WPW)
            + (2 * a - 3 * sin + a * cos) / (2 * a**5) * (WPW * W + W * WPW)
        )
    R, t = reference.exp(v[3:]), J * mp.matrix(v[:3])
    inverse = J**-1

    def blocks(diagonal, corner):
        diagonal, corner = np.array(diagonal.tolist()), np.array(corner.tolist())
        return np.block([[diagonal, corner], [0 * corner, diagonal]])

    T = np.block([[np.array(R.tolist()), np.array(t.tolist())], [np.array([[0, 0, 0, 1]])]])
    return T, blocks(R, reference.hat(t) * R), blocks(J, Q), blocks(inverse, -inverse * Q * inverse)


def planar_closed_forms(v):
    T, *others = closed_forms([v[0], v[1], 0, 0, 0, v[2]])
    return T[np.ix_([0, 1, 3], [0, 1, 3])], *(M[np.ix_(PLANE, PLANE)] for M in others)


def tangents(group, dtype, stride):
    """The sweep of rotations, with translations of length 1 and 1,000 by turns."""
    omega = sweep(dtype)[::stride].astype(float)
    size = np.resize([1.0, 1000.0], len(omega))
    if group is se2:
        return np.c_[np.outer(size, [0.6, -0.8]), np.linalg.norm(omega, axis=1)].astype(dtype), size
    return np.c_[np.outer(size, [2 / 7, 3 / 7, -6 / 7]), omega].astype(dtype), size


@both
@pytest.mark.slow
def test_exp_adjoint_and_jacobians_against_mpmath(group, dtype):
    points, size = tangents(group, dtype, stride=7)
    forms = closed_forms if group is se3 else planar_closed_forms

    def ours(v):
        T = group.exp(v)
        results = T, group.adjoint(T), group.left_jacobian(v), group.left_jacobian_inverse(v)
        return jax.numpy.concatenate([M.ravel() for M in results])

    exact = exact_derivatives(lambda v: np.concatenate([M.ravel() for M in forms(v)]), points)
    assert (errors(jax_derivatives(ours, points), exact, size) <= (4, 8, 32)).all()
    right = np.c_[
        *(
            f(-points).reshape(len(size), -1)
            for f in (group.right_jacobian, group.right_jacobian_inverse)
        )
    ]
    assert errors([right], [exact[0][:, -right.shape[1] :]], size) <= 4


@pytest.mark.slow
@float32_only
@both
def test_log_of_exp_against_mpmath(group, dtype):
    points, size = tangents(group, dtype, stride=2)
    assert_accurate(lambda v: group.log(group.exp(v)), list, points, (8, 16, 64), size)


@both
@pytest.mark.x64
def test_hat_is_what_exp_exponentiates(group, rng):
    v = 3 * rng.normal(size=(20, 3 if group is se2 else 6))
    close(group.exp(v), expm(np.array(group.hat(v))), 1e-12)
    close(group.vee(group.hat(v)), v, 0)


def test_series_coefficients(dtype, eps):
    T = se3.exp(np.array([1, 0, 0, 0, 0, 9e-6], dtype))
    close(
        se3.translation(T),
        [np.sinc(9e-6 / np.pi), 4.5e-6 * np.sinc(4.5e-6 / np.pi) ** 2, 0],
        0,
        4 * eps,
    )
    close(jax.grad(lambda v: se3.exp(v)[1, 3])(np.eye(6, dtype=dtype)[0])[5], 0.5, 0)
    v = np.array([1, 0, 1e-8], dtype)
    close(se2.translation(se2.exp(v)), [1, 5e-9], 0, 4 * eps)
    close(se2.log(se2.exp(v)), v, 1e-8 * eps, 4 * eps)


@pytest.mark.slow
@pytest.mark.x64
def test_parts_and_projection(rng):
    R, t = matrices([0.3, -1, 2]), rng.normal(size=(5, 3))
    T = se3.from_parts(R, t)
    close((se3.rotation(T), se3.translation(T), T[:, 3]), (R, t, np.eye(4)[3]), 0)
    close(se3.apply(T, t[0]), R @ t[0] + t, 1e-15)
    noisy = T + 0.01 * rng.normal(size=T.shape)
    close(se3.project(noisy), se3.from_parts(so3.project(noisy[:, :3, :3]), noisy[:, :3, 3]), 1e-15)


@both
def test_one_product_reads_its_last_row_as_a_batch_does(group, rng, dtype, eps):
    size = group.log(group.identity()).size
    a, b = np.array(group.exp(rng.normal(size=(2, size)).astype(dtype)))
    expected = a.astype(float) @ b
    a[-1], b[-1] = rng.normal(size=(2, len(a)))
    close(group.compose(a, b), expected, 8 * eps)
    close(group.compose(a, b)[-1], expected[-1], 0)
    b[-1, 0] = np.nan
    assert not np.isfinite(group.compose(a, b)).all()
    assert not np.isfinite(group.compose(b, a)).all()


def test_dual_quaternions_blend_once_their_signs_are_aligned():
    d = np.asarray(se3.to_dual_quat(se3.exp(np.outer([3.1, -3.1], np.eye(6)[5]))))
    close(se3.from_dual_quat(d.mean(axis=0)), np.eye(4), 1e-6)
    aligned = d * np.sign(d[:, :4] @ d[0, :4])[:, None]
    close(se3.from_dual_quat(aligned.mean(axis=0)), np.diag([-1, -1, 1, 1]), 1e-6)
