"""`axis_angle`, `gibbs`, `mrp` and `sine_vector`."""

import mpmath as mp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxrot import axis_angle, gibbs, mrp, sine_vector, so3
from tests import reference
from tests.helpers import (
    assert_rotation,
    close,
    float32_only,
    matrices,
    quaternions,
    rotation_vectors,
    unit,
)
from tests.reference import assert_accurate, rescaled, sweep

pytestmark = pytest.mark.optimised

CHARTS = {  # Length from angle, angle from length, and the last well-conditioned angle.
    gibbs: (lambda a: mp.tan(a / 2), lambda r: 2 * mp.atan(r), 1.6),
    mrp: (lambda a: mp.tan(a / 4), lambda r: 4 * mp.atan(r), np.pi - 1e-6),
    sine_vector: (mp.sin, mp.asin, 0.8),
}


@float32_only
@pytest.mark.parametrize("chart", CHARTS, ids=lambda chart: chart.__name__)
@pytest.mark.slow
def test_against_mpmath(chart, dtype):
    length, angle, largest = CHARTS[chart]
    v = sweep(dtype, largest)[::2]
    coordinates = np.array([rescaled(x.tolist(), length) for x in v], dtype)
    for function, exact, points in [
        (chart.to_matrix, lambda x: reference.exp(rescaled(x, angle)), coordinates),
        (chart.to_quat, lambda x: reference.quat_exp(rescaled(x, angle)), coordinates),
        (chart.from_quat, lambda q: rescaled(reference.quat_log(q), length), quaternions(v)),
        (lambda x: chart.from_matrix(so3.exp(x)), lambda x: rescaled(x, length), v),
    ]:
        assert_accurate(function, exact, points.astype(dtype), (4, 8, 32))


@float32_only
@pytest.mark.slow
def test_axis_angle_against_mpmath(dtype):
    v = sweep(dtype)[::2].astype(float)
    angles = np.linalg.norm(v, axis=1, keepdims=True)
    points = np.c_[unit(v + (angles == 0)), angles].astype(dtype)

    def exact(x):
        return reference.exp(mp.matrix(x[:3]) * x[3] / mp.norm(x[:3]))

    assert_accurate(lambda x: axis_angle.to_matrix(x[:3], x[3]), exact, points, (4, 8, 32))


def test_axis_angle_round_trip(rng, dtype, eps):
    v = rotation_vectors(rng, 200)
    R = matrices(v).astype(dtype)
    axis, angle = axis_angle.from_matrix(R)
    close(angle, np.linalg.norm(v, axis=1), 0, 4 * eps)
    close(np.linalg.norm(axis, axis=1), 1, 3 * eps)
    close(axis[0], [1, 0, 0], 0)
    for length in 1, 1e-30, 1e30:
        close(axis_angle.to_matrix(axis * length, angle), R, 8 * eps)
    close(axis_angle.to_quat(axis, angle)[28:], quaternions(v)[28:], 4 * eps)
    close(axis_angle.to_matrix([0, 0, 0], 1.0), np.eye(3), 0)


def test_gibbs_is_the_cayley_transform(rng, dtype, eps):
    g = rng.normal(size=3).astype(dtype)
    G = np.cross(np.eye(3), g.astype(float))
    close(gibbs.to_matrix(g), (np.eye(3) + G) @ np.linalg.inv(np.eye(3) - G), 6 * eps)
    close(gibbs.to_matrix(np.array([1, 0, 0], dtype)), matrices([np.pi / 2, 0, 0]), 2 * eps)
    close(gibbs.to_matrix(np.array([1e30, 0, 0], dtype)), np.diag([1, -1, -1]), 2 * eps)
    assert not np.isfinite(gibbs.from_matrix(np.diag([1, -1, -1]).astype(dtype))).any()


def test_mrp_agrees_with_scipy_and_reads_the_shadow_set(rng, dtype, eps):
    rotation = Rotation.random(200, rng=rng)
    close(mrp.from_matrix(rotation.as_matrix().astype(dtype)), rotation.as_mrp(), 4 * eps)
    p = rotation.as_mrp()
    shadow = (-p / np.sum(p * p, axis=1, keepdims=True)).astype(dtype)
    close(mrp.to_matrix(shadow), rotation.as_matrix(), 8 * eps)
    close(mrp.to_matrix(np.array([1e30, 0, 0], dtype)), np.eye(3), eps)


def test_sine_vector_ends_at_a_quarter_turn(rng, dtype, eps):
    axes = unit(rng.normal(size=(200, 3)))
    edge = sine_vector.from_matrix(matrices(axes * np.pi / 2).astype(dtype))
    close(edge, axes, 4 * eps)
    assert_rotation(sine_vector.to_matrix(edge), 8 * eps)
    for angle in np.pi / 2 + 32 * eps, 2, np.pi:
        assert np.isnan(sine_vector.from_matrix(matrices(axes * angle).astype(dtype))).all()
    assert np.isnan(sine_vector.to_matrix((axes * (1 + 32 * eps)).astype(dtype))).all()
