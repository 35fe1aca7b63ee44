"""Independent answers: textbook formulas in mpmath, the error against them, and GTSAM's own."""

import itertools

import jax
import mpmath as mp
import numpy as np

DIGITS = 200
_STEP = "1e-55"  # Far below the smallest angle of the sweep, and its square far above 1e-200.


def sweep(dtype, largest=np.pi - 1e-6):
    """Rotation vectors from 0 to `largest`, with both sides of every branch in the kernels."""
    branches = [np.pi / 4, np.pi / 2, 2, 2 * np.pi / 3, 3 * np.pi / 4, np.pi, 4, 6]
    angles = [0, 1e-30, 1e-20, 1e-12, 1e-8, 1e-5, 1e-3, 0.01, 0.1, 0.3, 1, 3, np.pi - 1e-3]
    angles += [branch * (1 + side) for branch in branches for side in (-1e-6, 1e-6)]
    axes = np.array([[1, 0, 0], [0, 0, -1], [1, -1, 0], [2, -6, 3], [-8, 4, 1]], float)
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    angles = [angle for angle in angles if angle < largest] + [largest]
    return np.array([angle * axis for angle in angles for axis in axes], dtype)


def hat(v):
    return mp.matrix([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


def exp(v):
    """Rodrigues' formula."""
    angle, V = mp.norm(v), hat(v)
    return mp.eye(3) + mp.sinc(angle) * V + mp.sinc(angle / 2) ** 2 / 2 * V * V


def quat_exp(v):
    half = mp.norm(v) / 2
    return [mp.cos(half), *(mp.sinc(half) / 2 * x for x in v)]


def quat_log(q):
    length = mp.norm(q[1:])
    return [2 * x * (mp.atan(length / q[0]) / length if length else 1 / q[0]) for x in q[1:]]


def rescaled(v, function):
    """v with its length θ replaced by function(θ), which must be odd."""
    length = mp.norm(v) or mp.mpf("1e-90")
    return [x * function(length) / length for x in v]


def exact_derivatives(function, points):
    """Values, Jacobians and Hessians by differences, with the outputs flattened."""

    def at(point):
        x, h = np.array([mp.mpf(float(a)) for a in point]), mp.mpf(_STEP)
        steps = np.eye(len(x), dtype=int) * h

        def f(offset):
            return np.array(list(function(list(x + offset))), object)

        here, ahead = f(0), [f(step) for step in steps]
        hessian = np.empty((len(here), len(x), len(x)), object)
        for i, j in itertools.combinations_with_replacement(range(len(x)), 2):
            change = f(steps[i] + steps[j]) - ahead[i] - ahead[j] + here
            hessian[:, i, j] = hessian[:, j, i] = change / (h * h)
        return here, np.stack([(y - here) / h for y in ahead], axis=-1), hessian

    with mp.workdps(DIGITS):
        return [np.stack(order) for order in zip(*map(at, points), strict=True)]


def jax_derivatives(function, points):
    def first(x):
        value, pull = jax.vjp(lambda x: function(x).ravel(), x)
        (jacobian,) = jax.vmap(pull)(np.eye(value.size, dtype=value.dtype))
        return jacobian, (value, jacobian)

    hessian, (value, jacobian) = jax.jit(jax.vmap(jax.jacfwd(first, has_aux=True)))(points)
    return value, jacobian, hessian


def errors(computed, exact, scale=1.0):
    """The worst error of each order, in eps × max(1, |exact|) × each point's `scale`."""
    worst = []
    for ours, truth in zip(computed, exact, strict=True):
        ours = np.asarray(ours)
        error = abs(ours.astype(float).astype(object) - truth).astype(float)
        units = np.finfo(ours.dtype).eps * np.maximum(1, abs(truth.astype(float)))
        worst.append(float(((error / units).reshape(len(ours), -1).max(axis=1) / scale).max()))
    return np.array(worst)


def assert_accurate(function, reference, points, limits, scale=1.0):
    found = errors(jax_derivatives(function, points), exact_derivatives(reference, points), scale)
    assert (found <= limits).all(), f"value, Jacobian and Hessian are {found} eps off"


def preintegrated_by_gtsam(times, gyro, accel, cuts, gyro_noise, accel_noise) -> list:
    """The cuts are the numbers of samples."""
    import gtsam

    settings, spans, results = gtsam.PreintegrationParams.MakeSharedU(9.81), np.diff(times), []
    settings.setGyroscopeCovariance(np.eye(3) * gyro_noise**2)
    settings.setAccelerometerCovariance(np.eye(3) * accel_noise**2)
    settings.setIntegrationCovariance(np.zeros((3, 3)))
    for a, b in itertools.pairwise(cuts):
        results.append(interval := gtsam.PreintegratedImuMeasurements(settings))
        for sample in zip(accel[a:b], gyro[a:b], spans[a:b].tolist(), strict=True):
            interval.integrateMeasurement(*sample)
    return results
