import jax
import mpmath as mp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxrot import axis_angle, euler, gibbs, mrp, quat, so3
from tests import reference
from tests.helpers import (
    assert_finite,
    close,
    close_up_to_sign,
    matrices,
    quaternions,
    rotation_vectors,
    unit,
)
from tests.reference import assert_accurate, sweep

pytestmark = pytest.mark.optimised

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


@pytest.mark.slow
def test_against_mpmath(dtype):
    v = sweep(dtype)
    q = quaternions(v).astype(dtype)
    assert_accurate(quat.exp, reference.quat_exp, v, (4, 8, 32))
    assert_accurate(quat.log, reference.quat_log, q, (4, 8, 32))
    assert_accurate(lambda v: quat.log(quat.exp(v)), lambda v: v, v, (8, 16, 64))
    assert_accurate(lambda v: quat.from_matrix(so3.exp(v)), reference.quat_exp, v, (4, 8, 32))
    assert_accurate(quat.project, lambda q: mp.matrix(q) / mp.norm(q), q, (4, 8, 32))
    assert_accurate(
        quat.to_matrix, lambda q: reference.exp(reference.quat_log(q)), q[::2], (4, 8, 32)
    )


@pytest.mark.versions
def test_agrees_with_scipy(rng, dtype, eps):
    v = rotation_vectors(rng, 500)
    a, b = Rotation.from_rotvec(v), Rotation.from_rotvec(rng.permutation(v))
    p, q = (x.as_quat(scalar_first=True).astype(dtype) for x in (a, b))
    points = rng.uniform(-1, 1, v.shape).astype(dtype)
    close(quat.compose(p, q), (a * b).as_quat(scalar_first=True), 4 * eps)
    close(quat.apply(p, points), a.apply(points), 8 * eps)
    close(quat.distance(p, q), (b.inv() * a).magnitude(), 8 * eps)
    close(quat.distance(p, -p), 0, 0)
    close(quat.to_xyzw(p), a.as_quat(), eps)
    close(quat.from_xyzw(quat.to_xyzw(p)), p, 0)
    found = quat.from_matrix(a.as_matrix().astype(dtype))
    close_up_to_sign(found, p, 4 * eps)
    assert (found[:, 0] >= 0).all()


READERS = {
    "to_matrix": quat.to_matrix,
    "log": quat.log,
    "angle": quat.angle,
    "apply": lambda q: quat.apply(q, [0.1, 0.2, 0.3]),
    "distance": lambda q: quat.distance(q, [1, 2, 3, 4]),
    "compose": lambda q: quat.to_matrix(quat.compose(q, q)),
    "minus": lambda q: quat.minus(q, [1, 2, 3, 4]),
    "interpolate": lambda q: quat.to_matrix(quat.interpolate(q, [1, 2, 3, 4], 0.3)),
    "euler": lambda q: euler.from_quat(q, "ZYX"),
    "axis_angle": axis_angle.from_quat,
    "gibbs": gibbs.from_quat,
    "mrp": mrp.from_quat,
}


@pytest.mark.versions
@pytest.mark.parametrize("reader", READERS)
def test_every_multiple_is_the_same_rotation_and_zero_is_the_identity(reader, dtype, eps):
    read, q = READERS[reader], quaternions([0.3, -0.9, 0.5])
    for factor in 2, -1, 1e-13, 1e-30, -1e30, 3e38:
        close(read((factor * q).astype(dtype)), read(q.astype(dtype)), 8 * eps)
    close(read(np.zeros(4, dtype)), read(quat.identity(dtype=dtype)), 2 * eps)


def test_project_at_any_length(dtype, eps):
    close(quat.project(np.outer([1e-13, 1e-30, 0], [1, 0, 0, 0]).astype(dtype)), [1, 0, 0, 0], eps)
    assert not quat.is_valid(np.zeros(4, dtype))


def test_log_at_a_zero_scalar_part(dtype, eps):
    q = np.array([0, 1, 0, 0], dtype)
    close(quat.log(q), [np.pi, 0, 0], 4 * eps)
    close(jax.grad(lambda q: quat.log(q)[0])(q), [-2, 0, 0, 0], 4 * eps)
    assert np.isnan(quat.log(np.array([np.nan, 0, 0, 0], dtype))).all()


def test_unused_branches_leave_gradients_finite(dtype):
    for signs in [1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]:
        assert_finite(jax.jacrev(quat.from_matrix)(np.diag(signs).astype(dtype)))


@pytest.mark.x64
def test_interpolation_between_close_endpoints():
    a = np.float32([-0.0112188980, -0.0367633253, -0.00361495349, -0.999254525])
    b = np.float32([-0.0114078531, -0.0367971063, -0.00342923636, -0.999251783])
    expected = [-0.01134952, -0.03678668, -0.00348657, -0.99925261]
    close(quat.interpolate(a, b, 0.691265166), expected, 2e-7)
    close(quat.interpolate(a, -b, 0.691265166), expected, 2e-7)


def test_a_batch_of_three_is_not_taken_for_a_vector():
    _, i, j, k = one_i_j_k = np.eye(4)
    close(quat.compose([i, i, i], [i, j, k]), np.stack([-one_i_j_k[0], k, -j]), 0)


@pytest.mark.slow
def test_signs_change_only_when_asked():
    path = quat.exp(np.linspace(0, 12, 40)[:, None] * np.array([0, 0.6, 0.8]))
    assert (path[:, 0] < 0).any()
    assert (quat.canonical(path)[:, 0] >= 0).all()
    close(quat.unroll(quat.canonical(path)), path, 0)
    close(quat.unroll(-quat.canonical(path)[None], axis=-2), -path[None], 0)
    close(quat.canonical([[0, 0, -1, 2], [0, 0, 1, -2]]), [0, 0, 1, -2], 0)
    with pytest.raises(ValueError, match=r"quat.unroll: `axis` must be a batch axis"):
        quat.unroll(path, axis=1)


def test_su2_acts_on_pauli_vectors(rng, dtype, eps):
    v, p = rng.normal(size=(2, 3))
    q = quaternions(v).astype(dtype)
    U = np.asarray(quat.to_su2(3 * q))
    close(
        U @ np.tensordot(p, PAULI, 1) @ U.conj().T, np.tensordot(matrices(v) @ p, PAULI, 1), 8 * eps
    )
    close(quat.from_su2(U @ U), quat.compose(q, q), 4 * eps)


def test_unroll_goes_on_after_a_gap():
    found = np.asarray(quat.unroll(np.c_[[np.nan, 1, np.nan, -1, 1]] * [1, 0, 0, 0]))
    np.testing.assert_array_equal(found[:, 0], [np.nan, 1, np.nan, 1, 1])


def test_a_float64_length_is_kept_beside_entries_that_float32_cannot_hold():
    q = np.array([[1, 1e-60, 0, 0], [0, 3, 0, 0], [0, 0, 1e-60, 0]])
    product = quat.compose(q, quat.identity())
    close(product[:2], q[:2], 1e-30)
    close(quat.project(product[2]), [0, 0, 1, 0], 1e-7)


@pytest.mark.slow
@pytest.mark.optimised
def test_all_pairs_keep_their_digits(rng):
    gaps, b = 10 ** rng.uniform(-6, 0, (100, 1)), Rotation.random(200, rng=rng)
    a = b * Rotation.from_rotvec(unit(rng.normal(size=(200, 3))) * np.r_[gaps, np.pi - gaps])
    p, q = (np.float32(x.as_quat(scalar_first=True)) for x in (a, b))
    p[::2], p[:2], q[:2] = -p[::2], [[0, 0, 0, 0], [1, 1e-30, 0, 0]], [1, 0, 0, 0]
    a, b = (Rotation.from_quat(np.float64(x[1:]), scalar_first=True) for x in (p, q))
    expected, eps = np.array([(b.inv() * x).magnitude() for x in a]), np.finfo(np.float32).eps
    found = quat.distance(p[:, None], q)
    close(found[1:, 1:], expected, 0, 6 * eps)
    close((found[0], found[0, 0]), (quat.angle(q), 0), 0, 6 * eps)
    lengths = np.float32(10 ** rng.uniform(-30, 30, (200, 1)))
    close(quat.distance((p * lengths)[2:, None], q[1:]), expected[1:], 4 * eps, 4 * eps)
