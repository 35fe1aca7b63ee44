"""Against the matrix exponential in mpmath, for every mix of small and large angle and scale."""

import itertools
from functools import cache

import jax
import mpmath as mp
import numpy as np
import optax
import pytest

from jaxrot import curves, fit, optim, sim3
from tests.helpers import close, float32_only, unit

ANGLES, LOG_SCALES = (
    [0, 1e-20, 1e-4, 0.3, 1.99, 2.01, 3.1],
    [0, 1e-9, -1e-3, 0.5, -1.99, 2.01, -5, 5],
)
AXIS, DIRECTION = unit([2, -6, 3]), unit([1, -2, 0.5, 3, 1, -2, 2.5])
TANGENTS = np.float32(
    [
        [0.7, -0.2, 0.4, *angle * AXIS, sigma]
        for angle, sigma in itertools.product(ANGLES, LOG_SCALES)
    ]
)


@cache
def exact():
    """exp and its first two derivatives along `DIRECTION`, by differences in 60 digits."""

    def exponential(v, t):
        a, b, c, x, y, z, s = (mp.mpf(float(p)) + t * d for p, d in zip(v, DIRECTION, strict=True))
        return mp.expm(mp.matrix([[s, -z, y, a], [z, s, -x, b], [-y, x, s, c], [0] * 4]))

    def series(v, h):
        before, here, after = (exponential(v, t) for t in (-h, 0, h))
        terms = here, (after - before) / (2 * h), (after - 2 * here + before) / h**2
        return [np.array(x.tolist(), float) for x in terms]

    with mp.workdps(60):
        return np.array([series(v, mp.mpf("1e-15")) for v in TANGENTS]).swapaxes(0, 1)


def through_second_order(function, v):
    def slope(f):
        return lambda v: jax.jvp(f, (v,), (0 * v + DIRECTION.astype(v.dtype),))[1]

    return jax.jit(lambda v: (function(v), slope(function)(v), slope(slope(function))(v)))(v)


@pytest.mark.slow
def test_exp_through_second_order(dtype, eps):
    found = through_second_order(sim3.exp, TANGENTS.astype(dtype))
    size = np.maximum(1, abs(exact()[0]).max(axis=(1, 2), keepdims=True))
    for ours, theirs, limit in zip(found, exact(), (4, 8, 32), strict=True):
        close((ours - theirs) / size, 0, limit * eps)


@float32_only
@pytest.mark.slow
def test_log_undoes_exp_through_second_order(dtype, eps):
    v, slope, bend = through_second_order(lambda v: sim3.log(sim3.exp(v)), TANGENTS.astype(dtype))
    close(v, TANGENTS, 8 * eps, 8 * eps)
    close(slope, DIRECTION, 16 * eps)
    close(bend, 0, 64 * eps)


@pytest.mark.slow
@pytest.mark.x64
def test_the_parts_are_those_of_a_fit(rng):
    S, source = sim3.exp([1, 2, 3, 0.3, -0.2, 2, 0.7]), rng.normal(size=(9, 3))
    parts = fit.align_points(source, sim3.apply(S, source), scale=True)
    close(sim3.from_parts(*parts), S, 1e-14)
    close((sim3.rotation(S), sim3.translation(S), sim3.scale(S)), tuple(parts), 1e-14)
    close(sim3.scale(S), np.exp(0.7), 1e-15)
    with pytest.raises(ValueError, match=r"sim3\.from_parts: `scale` must be positive"):
        sim3.from_parts(np.eye(3), np.zeros(3), 0)


@pytest.mark.slow
@pytest.mark.x64
def test_it_works_in_curves_and_optim(rng):
    v, source = np.array([1, 2, 3, 0.3, -0.2, 1, 0.7]), rng.normal(size=(9, 3))
    times = np.linspace(0, 1, 4)
    along = sim3.exp(times[:, None] * v)
    close(curves.integrate(sim3, times, np.tile(v, (4, 1))), along, 1e-13)
    close(curves.cubic(sim3, times, along, 0.4), sim3.exp(0.4 * v), 1e-13)

    def residual(S):
        return sim3.apply(S, source) - sim3.apply(along[-1], source)

    found = optim.least_squares(residual, 1.01 * np.eye(4), sim3)
    assert found.converged
    close(found.params, along[-1], 1e-12)
    optimizer, S = optim.on_manifold(optax.sgd(0.01), sim3), sim3.identity()
    update, _ = optimizer.update(
        jax.grad(lambda S: (residual(S) ** 2).sum())(S), optimizer.init(S), S
    )
    assert sim3.is_valid(S + update)
    assert (residual(S + update) ** 2).sum() < (residual(S) ** 2).sum()
