import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jaxrot import optim, so2, so3
from tests.helpers import close, finite_differences, float32_only, with_jacobian
from tests.least_squares.problems import KINDS
from tests.least_squares.test_convergence import both_solvers, by_least_squares


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "dtype"), [("ranges", np.float64), ("out of reach", np.float32)])
@pytest.mark.x64
def test_scipy_finds_no_descent_within_the_bounds(kind, dtype, rng):
    residual, draw = KINDS[kind]
    start, *arrays = (np.array(x, dtype) for x in zip(*(draw(rng) for _ in range(30)), strict=True))
    lower = (start + rng.uniform(-1, 0.2, start.shape)).astype(dtype)
    upper = (lower + rng.choice([0.3, 2, np.inf], start.shape)).astype(dtype)

    def solve(start, lower, upper, *arrays):
        def inside(x):
            return residual(x, *arrays) * jnp.where(((x < lower) | (x > upper)).any(), np.nan, 1)

        return optim.least_squares(inside, start, None, bounds=(lower, upper), working_dtype=dtype)

    with jax.enable_x64(dtype == np.float64):
        found = jax.device_get(jax.jit(jax.vmap(solve))(start, lower, upper, *arrays))
    assert found.converged.mean() >= 0.9
    assert ((found.params == lower) | (found.params == upper)).any(axis=1).mean() > 0.5
    value, jacobian = jax.jit(residual), jax.jit(jax.jacfwd(residual))
    for k in np.flatnonzero(found.converged):
        x, a, b, *args = (y[k].astype(float) for y in (found.params, lower, upper, *arrays))
        best = optimize.least_squares(value, x, jacobian, (a, b), "dogbox", 1e-14, args=args)
        cost = np.sum(np.square(value(x, *args))) / 2
        close(best.cost, cost, *((1e-20, 1e-9) if dtype == np.float64 else (1e-9, 1e-3)))


@pytest.mark.slow
@pytest.mark.x64
def test_the_derivative_at_active_bounds(rng):
    A, y = rng.normal(size=(8, 3)), rng.normal(size=8)

    def solve(given):
        def residual(p):
            return jnp.tanh(A @ (p["x"] + p["R"][0, 1])) - given[2] * y, 3 * so2.log(p["R"])

        lower = {"R": None, "x": [-9, given[1], -9]}
        upper = {"R": None, "x": [given[0], 9, np.inf]}
        start, groups = {"R": np.eye(2), "x": np.zeros(3)}, {"R": so2, "x": None}
        found = optim.least_squares(residual, start, groups, bounds=(lower, upper))
        return jnp.r_[found.params["x"], found.params["R"][0], found.cost]

    given, both = np.array([-0.2, 0.1, 0.7]), with_jacobian(solve)
    value, jacobian = both(given)
    close(value[:2], given[:2], 0)
    close(jacobian, finite_differences(lambda x: both(x)[0], given, 1e-5), 1e-6)


@pytest.mark.slow
def test_bad_bounds():
    def solve(bounds, start=(0.0, 0.0), group=None):
        return optim.least_squares(lambda x: x - 1, np.array(start), group, bounds=bounds)

    with pytest.raises(ValueError, match=r"`bounds` must not cross, got 2.0 to 1.0 for init\[1\]"):
        solve(([0, 2], 1))
    with pytest.raises(ValueError, match=r"`bounds\[1\]` must broadcast to the shape \(2,\)"):
        solve((0, np.ones(3)))
    with pytest.raises(ValueError, match=r"`bounds\[0\]` must be None or infinite"):
        solve((0, None), np.eye(3), so3)
    traced = jax.jit(solve)
    close(traced((2.0, 2.0)).params, 2, 0)
    assert np.isnan(traced((2.0, 1.0)).cost)


def line(x, t, y):
    return x[0] * t + x[1] - y


@pytest.mark.slow
@both_solvers
@pytest.mark.x64
def test_a_function_as_the_loss_sees_new_values_and_has_a_derivative(solve):
    t, y = np.arange(6.0), np.array([0.1, 1, 2.2, 2.9, 9, 5])

    def fitted(power):
        """Above 1 it bends upwards."""
        loss = (lambda s: ((1 + s) ** power - 1) / power, 2.0)
        return solve(line, np.zeros(2), t, y, loss=loss).params

    for power in np.array(0.5), np.array(2.0):
        squares = np.square if solve is by_least_squares else lambda r: r @ r

        def cost(x, power=power, squares=squares):
            return np.sum((1 + squares(line(x, t, y)) / 4) ** power)

        close(fitted(power), optimize.minimize(cost, np.zeros(2), tol=1e-10).x, 1e-5)
    if solve is by_least_squares:
        close(jax.jacrev(fitted)(power), finite_differences(fitted, power), 1e-7)


@pytest.mark.slow
@float32_only
def test_the_truncated_loss_finds_the_inliers_from_far_off(dtype, eps, rng):
    t, y = np.linspace(0, 1, 40), rng.uniform(-20, 20, 40)
    inliers = np.arange(40) % 5 < 3
    y[inliers] = (3 * t - 1 + rng.normal(0, 0.01, 40))[inliers]
    found = by_least_squares(line, dtype([50, 50]), t, y, loss=("truncated", 0.05))
    assert found.converged
    close(found.params, np.polyfit(t[inliers], y[inliers], 1), eps**0.5)
