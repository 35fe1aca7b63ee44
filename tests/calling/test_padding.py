"""Eager calls pad their input. Under `jit` nothing is padded, so that is the reference."""

from functools import partial

import jax
import numpy as np
import pytest

from jaxrot import fit, imu
from jaxrot.distributions import IsotropicGaussian, MatrixFisher
from tests.helpers import close, matrices


def rotations(rng, count):
    return matrices(rng.normal(0, 0.3, (count, 3))), rng.uniform(size=count)


def batches_of_rotations(rng, count):
    return matrices(rng.normal(0, 0.3, (2 * count, 3))).reshape(2, count, 3, 3), rng.uniform(
        size=(2, 1)
    )


def poses(rng, count):
    T = np.tile(np.eye(4), (count, 1, 1))
    T[:, :3, :3], T[:, :3, 3] = rotations(rng, count)[0], rng.normal(size=(count, 3))
    return (T,)


def pairs(rng, count):
    source = rng.normal(size=(count, 3))
    return source, source @ matrices([1, 2, 0]).T + rng.normal(0, 0.01, source.shape)


def matches(rng, count):
    source, target = pairs(rng, count)
    return source, np.where(rng.uniform(size=(count, 1)) < 0.7, target[::-1], target), 0.05


def stream(rng, count):
    """The intervals grow with the samples, and each has its own bias."""
    times, intervals = np.arange(count + 1, dtype=np.float32) / 128, count // 100
    readings, bias = rng.normal(size=(2, count, 3)), rng.normal(size=(intervals, 6))
    return times, *readings, np.linspace(0, times[-1], intervals + 1, dtype=np.float32), bias


def preintegrate(*arguments):
    return imu.preintegrate(*arguments[:-1], bias=arguments[-1], gyro_noise=0.1, accel_noise=1)


CASES = {
    "mean": (partial(fit.mean, axis=1), batches_of_rotations),
    "mean_pose": (fit.mean_pose, poses),
    "geodesic_mean": (fit.geodesic_mean, rotations),
    "geodesic_median": (fit.geodesic_median, rotations),
    "align_vectors": (fit.align_vectors, pairs),
    "align_points": (partial(fit.align_points, scale=True), pairs),
    "align_vectors_robust": (fit.align_vectors_robust, matches),
    "align_points_robust": (fit.align_points_robust, matches),
    "IsotropicGaussian": (lambda *x: IsotropicGaussian.fit(*x).first_moment(), rotations),
    "MatrixFisher": (lambda *x: MatrixFisher.fit(*x).first_moment(), rotations),
    "preintegrate": (preintegrate, stream),
}


@pytest.mark.exhaustive(unless="^(mean|align_points|preintegrate)$")
@pytest.mark.slow(unless="^mean$")
@pytest.mark.parametrize("name", CASES)
def test_a_count_compiles_twice_as_it_doubles(name, rng, compilations):
    function, inputs = CASES[name]
    arguments = inputs(rng, 700)
    found = function(*arguments)
    compilations.clear()
    for count in 701, 1023, 1024, 1025, 1400:
        function(*inputs(rng, count))
    assert len(compilations) <= 1
    expected = jax.jit(function)(*arguments)
    assert jax.tree.map(jax.typeof, found) == jax.tree.map(jax.typeof, expected)
    close(found, expected, 2e-6, 2e-5)


def test_arrays_stay_on_their_device(rng):
    R = jax.device_put(rotations(rng, 5)[0], device := jax.devices("cpu")[-1])
    assert fit.mean(R).devices() == {device}
