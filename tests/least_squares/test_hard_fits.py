"""Fits from poor starts, in odd units, with wild data and with bounds, against SciPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jaxrot import optim, so3
from jaxrot.factorgraph import Factor, FactorGraph, solve
from tests.helpers import close, float32_only
from tests.least_squares.test_convergence import both_solvers, by_least_squares

TIMES = np.linspace(0, 4, 50)


def decay(p, y, xp=jnp):
    return p[0] * xp.exp(-p[1] * TIMES) + p[2] - y


def decay_by_scipy(start, y):
    with np.errstate(all="ignore"):
        return optimize.least_squares(partial(decay, xp=np), start, args=(y,))


@pytest.mark.slow
@both_solvers
@pytest.mark.parametrize("amplitude", [1e-30, 1e-12, 1e3, 1e6])
def test_a_decay_from_a_start_of_ones(solve, amplitude):
    y = 2 * np.exp(-1.3 * TIMES) + 0.5 + 0.01 * np.sin(7 * TIMES)
    found = solve(decay, np.ones(3), amplitude * y)
    assert found.converged
    close(found.params / np.array([amplitude, 1, amplitude]), decay_by_scipy(np.ones(3), y).x, 1e-5)


@pytest.mark.slow
def test_decays_of_any_amplitude_are_fitted_as_often_as_by_scipy(rng):
    fit = jax.jit(jax.vmap(partial(by_least_squares, decay, np.ones(3))))
    for amplitude in 1e-12, 1e-6, 1, 10, 1e2, 1e3, 1e6, 1e12:
        truth = np.c_[
            rng.uniform(0.5, 5, 30), 10 ** rng.uniform(-0.7, 0.8, 30), rng.uniform(-1, 2, 30)
        ]
        Y = np.float32([decay(p, rng.normal(0, 0.01, 50), np) for p in truth])
        best = np.array([decay_by_scipy(p, y).cost for p, y in zip(truth, Y, strict=True)])
        theirs = np.array([decay_by_scipy(np.ones(3), amplitude * y).cost for y in Y])
        found = fit(amplitude * Y)
        ours, theirs = (np.float64(x) < 1.001 * amplitude**2 * best for x in (found.cost, theirs))
        assert ours.sum() >= theirs.sum() - 3
        assert amplitude > 1 or (ours & found.converged).all()


@pytest.mark.slow
@pytest.mark.parametrize("span", [(0, 2), (-3, 3)])
def test_bells_on_a_high_floor_are_fitted_from_a_start_of_ones(span, rng):
    t = np.linspace(*span, 50)

    def bell(p, y, xp=jnp):
        return p[0] * xp.exp(-p[1] * t**2) + p[2] - y

    truth = rng.uniform([1500, 0.2, 900], [6000, 2, 3000], (40, 3))
    Y = np.float32([bell(p, rng.normal(0, 30, 50), np) for p in truth])
    found = jax.jit(jax.vmap(partial(by_least_squares, bell, np.ones(3))))(Y)
    best = [
        optimize.least_squares(bell, p, args=(y, np)).cost for p, y in zip(truth, Y, strict=True)
    ]
    assert (found.converged & (found.cost < 1.001 * np.array(best))).sum() >= 39


@pytest.mark.slow
@pytest.mark.parametrize("way", ["least_squares", "factorgraph"])
def test_one_wild_datum_does_not_end_a_huber_fit(way, rng):
    t = np.linspace(0, 1, 40)
    y = np.exp(2 * t) + rng.normal(0, 0.1, 40)

    def residual(p, t, y):
        return p[0] * jnp.exp(p[1] * t) - y

    # Huber's optimum is the same however far off an outlier is.
    y[5] = 100
    expected = optimize.least_squares(
        lambda p: p[0] * np.exp(p[1] * t) - y, [1, 2], loss="huber", f_scale=0.1, ftol=1e-15
    )
    for y[5] in 4294967295, 1e18, 3e38:
        if way == "least_squares":
            found = by_least_squares(residual, np.ones(2), t, y, loss=("huber", 0.1))
        else:  # With the tolerance of a large graph.
            factor = Factor(residual, [("p", 0)], (t, y), loss=("huber", 0.1))
            found = solve(
                FactorGraph({"p": np.ones((1, 2))}, {"p": None}, [factor]), tolerance=1e-9
            )
        assert found.converged
        close(jax.tree.leaves(found.params)[0], expected.x, 1e-4)


@pytest.mark.slow
@float32_only
@both_solvers
def test_powells_singular_function(solve, dtype):
    def residual(x):
        a, b, c, d = x
        return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]

    found = solve(residual, dtype([3, -1, 0, 1]))
    assert found.converged
    close(found.params, 0, 1e-7)


@pytest.mark.slow
def test_a_root_that_starts_on_its_bound():
    h = np.arange(1.0, 41)

    def residual(p):
        return jnp.sqrt(p[0] * h) + p[1] - (np.sqrt(0.01 * h) + 1)

    found = by_least_squares(residual, np.zeros(2), bounds=([0, -np.inf], None))
    assert found.converged
    close(found.params, [0.01, 1], 0, 1e-6)


def slew(torques, target):
    inertia = np.array([1.0, 2, 3])

    def step(state, torque):
        R, rate = state
        rate += 0.2 * (torque - jnp.cross(rate, inertia * rate)) / inertia
        return (so3.plus(R, 0.2 * rate), rate), None

    (R, rate), _ = jax.lax.scan(step, (jnp.eye(3), jnp.zeros(3)), torques.reshape(20, 3))
    return jnp.r_[30 * so3.minus(R, so3.exp(target)), 30 * rate, 0.3 * torques]


@pytest.mark.slow
@pytest.mark.x64
def test_with_most_bounds_active_it_needs_under_twice_scipys_steps(rng):
    value, jacobian = jax.jit(slew), jax.jit(jax.jacfwd(slew))
    others = [(rng.normal(size=3) + 1, rng.uniform(0.1, 0.4)) for _ in range(5)]
    for k, (target, most) in enumerate([(np.array([0.3, 2, -1]), 0.9), *others]):
        found = by_least_squares(slew, np.zeros(60), target, bounds=(-most, most))
        theirs = optimize.least_squares(
            value, np.zeros(60), jacobian, (-most, most), args=(target,)
        )
        assert found.converged
        assert (abs(found.params) == most).mean() > 0.5
        assert found.steps <= 2 * theirs.nfev
        assert found.cost <= theirs.cost * (1 + 1e-9)
        assert k or abs(found.cost - 2.577546) < 1e-6


def insists_on_float32(x):
    return jax.lax.sub(jnp.exp(x), np.float32([2, 3]))


def rounds_to_float32(x):
    return jnp.exp(x.astype(np.float32)) - np.float32([2, 3])


def calls_out(x):
    like, x0 = np.zeros(2, np.float32), jax.lax.stop_gradient(x)
    target = jax.pure_callback(
        lambda x: 0 * x + np.float32([2, 3]), like, x0, vmap_method="sequential"
    )
    return jnp.exp(x) - target


@both_solvers
@pytest.mark.slow
@pytest.mark.parametrize("residual", [insists_on_float32, rounds_to_float32, calls_out])
def test_a_residual_that_stays_in_float32(solve, residual):
    def twice(x):
        return residual(x) + 0.1, residual(x) - 0.1

    found = solve(twice, np.zeros(2))
    assert found.converged
    close(found.params, np.log([2, 3]), 3e-7)


@pytest.mark.slow
@pytest.mark.versions
def test_a_residual_that_only_has_a_reverse_derivative(compilations):
    sine = jax.custom_vjp(jnp.sin)
    sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, cotangent: (cotangent * jnp.cos(x),))

    def arcsin(a):
        return optim.least_squares(lambda x: sine(x) - a, 0.0, None).params

    for _ in range(2):
        compilations.clear()
        close(jax.value_and_grad(arcsin)(0.6), (np.arcsin(0.6), 1.25), 2e-7)
    assert compilations == []


@pytest.mark.slow
def test_an_eager_gradient_compiles_only_the_residuals_derivatives_for_a_new_size(compilations):
    def mean_angle(angles):
        return so3.log(optim.least_squares(so3.minus, np.eye(3), so3, (angles,)).params)[2]

    slopes = jax.grad(mean_angle)
    slopes(so3.about_z(np.array([0.1, 0.2, 0.6])))
    rotations = so3.about_z(np.array([0.1, 0.2, 0.3, 0.6]))
    compilations.clear()
    found = np.asarray(slopes(rotations))
    assert len(compilations) == 3  # The Jacobian, the curvature and the pull-back.
    close((found * (rotations @ so3.hat([0, 0, 1.0]))).sum(axis=(1, 2)), 0.25, 1e-6)
