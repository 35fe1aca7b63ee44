"""The estimate of a sliding window, and its derivative.

The estimate is where J̃ᵀWr vanishes, with the Jacobians J̃ taken at the marginals' first estimates.
That is not quite the cost's gradient, and its slope is not symmetric. `docs/solver.md` says why.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxrot._backend import DEVICE, NO, ZERO, Flags, Floats, Integers
from jaxrot._calling.context import is_traced, values_of
from jaxrot._compiler.implicit import implicit
from jaxrot._compiler.partials import partial_jvp
from jaxrot._least_squares.gnc import optimum
from jaxrot._least_squares.levenberg import Driver
from jaxrot._least_squares.problem import Solution
from jaxrot._least_squares.residuals import cast, widened
from jaxrot._sparse.linear import ACCURACY
from jaxrot.factorgraph._checked import CheckedGraph, Params
from jaxrot.factorgraph._problem import GraphProblem, run

_MOST_REFINEMENTS = 100  # As many as the steps of a solve, which converge at the same rate.


def estimate(
    problem: GraphProblem, start: Params, tolerance: Floats, max_steps: Integers, driver: Driver
) -> tuple[Solution, Flags]:
    """With whether it has first-estimate Jacobians.

    They lead nowhere once new data have moved the window far from its first estimates. Those data
    then hold the gauge, and a second attempt finds the cost's own optimum.
    """

    def attempt(state: tuple[Solution, Integers]) -> tuple[Solution, Integers]:
        last, attempts = state
        own = replace(problem, keeps_first=attempts == 0)
        found = optimum(own, start, tolerance, max_steps, driver)
        return found._replace(steps=last.steps + found.steps), attempts + 1

    def unfinished(state: tuple[Solution, Integers]) -> Flags:
        return ~state[0].converged & (state[1] < 2)

    none: Any = start, 0 * tolerance, ZERO, NO
    found, attempts = driver.backend.loop(unfinished, attempt, (Solution(*none), ZERO))
    return found, attempts == 1


def with_derivative(graph: CheckedGraph, exact: Solution, rounded: Solution) -> Solution:
    """As `differentiable`, for a gradient whose slope is not symmetric."""
    if not is_traced(graph):
        return rounded
    params, cost = run(graph, _attached, exact)
    return rounded._replace(params=params, cost=cost)


def _attached(problem: GraphProblem, found: Solution) -> Any:
    inputs = widened(problem, problem.working), found.converged
    both = implicit(jax.tree.map(jnp.asarray, found[:2]), inputs, _tangent, skip_zeros=True)
    return cast(both, problem.dtype)


def _tangent(solution: Any, inputs: Any, changes: Any) -> Any:
    (params, _), (problem, converged) = solution, inputs
    constant = values_of(problem)
    at = constant.linearise(values_of(params))
    matrix, zero = constant.damped(at.hessian, at.diagonal), 0 * at.gradient
    padding = at.notes.is_padding

    def gradient(problem: GraphProblem, step: Floats) -> Floats:
        return problem.linearise(problem.plus(params, step), padding).gradient

    def outcome(inputs: tuple[GraphProblem, Floats]) -> tuple[Params, Floats]:
        moved = inputs[0].plus(params, inputs[1])
        return moved, replace(inputs[0], given=moved).errors()[1]

    def solve(product: Any, rhs: Floats) -> Floats:
        """By the same steps as found the estimate, and NaN unless they converge."""
        accuracy = ACCURACY[rhs.dtype.itemsize]

        def refine(state: tuple[Floats, Floats, Integers]) -> tuple[Floats, Floats, Integers]:
            x, _, turns = state
            miss = rhs - product(x)
            change = matrix.rough_step(miss[:, None])[0][:, 0]
            gain = abs(((x + change) * rhs).sum())
            return x + change, abs((change * miss).sum()) / jnp.where(gain > 0, gain, 1), turns + 1

        start: Any = zero, jnp.ones((), rhs.dtype), ZERO
        x, error, _ = DEVICE.loop(
            lambda x: (x[1] > accuracy**4) & (x[2] < _MOST_REFINEMENTS), refine, start
        )
        is_good = converged & (error <= accuracy**2)
        return jnp.where((rhs == 0).all(), 0, DEVICE.nan_unless(is_good, x))

    push = partial_jvp(partial(gradient, step=zero), problem, changes[0])[1]
    product = jax.linearize(partial(gradient, problem), zero)[1]
    step = lax.custom_linear_solve(product, -push, solve, solve)
    return partial_jvp(outcome, (problem, zero), (changes[0], step))[1]
