"""First-estimate Jacobians, which keep a sliding window from inventing information.

A marginal is blind to the gauge as it was at the marginal's origins. The other factors are blind to
it as it is where they are linearised. If the two differ, together they seem to measure it. So all
take their Jacobians J̃ at the origins, and the window's
estimate is where J̃ᵀWr vanishes. That is the gradient of no cost, so Levenberg–Marquardt first
finds the cost's own optimum, and Gauss–Newton steps go on from there.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot._backend import DEVICE, NO, YES, ZERO, Flags, Floats, Integers
from jaxrot._calling.context import is_traced, values_of
from jaxrot._compiler.implicit import implicit
from jaxrot._compiler.partials import partial_jvp
from jaxrot._least_squares.manifold import Ordinary
from jaxrot._least_squares.problem import Linearisation, Solution
from jaxrot._least_squares.residuals import cast, widened
from jaxrot._least_squares.stopping import cost_rounding
from jaxrot._sparse.linear import ACCURACY
from jaxrot.factorgraph._checked import CheckedGraph, Params
from jaxrot.factorgraph._gaussian import Gaussian
from jaxrot.factorgraph._problem import GraphProblem, run

_MOST_STEPS = 50  # Enough for steps that only halve the error.
_MOST_GROWTH = 100  # Of the promise. The second step undoes the first one's straight line.


def has_marginals(graph: CheckedGraph) -> bool:
    return any(isinstance(x.residual.builtin, Gaussian) for x in graph.factors)


def first_estimates(graph: CheckedGraph, params: Params) -> Params:
    """`params`, with the origins for the variables that a marginal reads."""
    first = dict(params)
    for factor in (x for x in graph.factors if isinstance(x.residual.builtin, Gaussian)):
        for name, origins in zip(dict.fromkeys(factor.names), factor.args[0], strict=True):
            own = [x for k, x in zip(factor.names, factor.indices, strict=True) if k == name]
            xp = jnp if is_traced(first[name], origins, own) else np
            index, x = xp.stack(own, axis=1).ravel(), xp.array(first[name])
            origins = origins.reshape(-1, *x.shape[1:]).astype(x.dtype)
            # One that is not finite was padding.
            is_finite = xp.isfinite(origins).all(axis=(*range(1, x.ndim),), keepdims=True)
            origins = xp.where(is_finite, origins, x[index])
            if xp is np:
                x[index] = origins
            first[name] = x if xp is np else x.at[index].set(origins)
    return first


def linearised(
    problem: GraphProblem, params: Params, padding: list[Flags] | None = None, wanted: Flags = YES
) -> Linearisation:
    """With first-estimate Jacobians, if they are `wanted`."""
    if not has_marginals(problem):
        return problem.linearise(params, padding)
    first = problem.backend.select(wanted, first_estimates(problem, params), params)
    items = [problem.items(x, params, first) for x in problem.factors]
    return problem.linearise(params, padding, items)


def _minus(pair: tuple[Array, Array], space: Any) -> Any:
    return space.minus(*pair)


def offsets(problem: GraphProblem, origins: Params) -> Floats:
    """The flat step from the origins to `params`."""
    xp, params = problem.backend.xp, problem.params
    each = {k: params[k] - origins[k] for k, space in problem.spaces if space is Ordinary}
    empty = {k: np.zeros((0, *place.shape), problem.working) for k, place in problem.layout.places}
    each = empty | each | problem.each_variable(_minus, params, origins)
    flat = problem.layout.pack(problem.backend, each)
    finite: Floats = xp.where(xp.isfinite(flat), flat, 0)  # Padding may be NaN.
    return finite


class _State(NamedTuple):
    found: Solution
    least_promised: Floats
    turns: Integers
    goes_on: Flags


def consistent(problem: GraphProblem, found: Solution, tolerance: Floats) -> tuple[Solution, Flags]:
    """The estimate, and whether it has first-estimate Jacobians.

    The steps diverge once new data have moved the window far from its first estimates. Those data
    then hold the gauge, and the cost's own optimum stands.
    """
    backend, xp = problem.backend, problem.backend.xp

    def advance(state: _State) -> _State:
        params, _, steps, _ = state.found
        at = linearised(problem, params)
        rounding = cost_rounding(at.capped_cost, at.diagonal, at.magnitudes, problem.eps)
        negligible = tolerance * at.capped_cost + rounding
        matrix = problem.damped(at.hessian, at.diagonal)
        step = matrix.step(-at.gradient[:, None], matrix.no_factor(), NO, negligible / 100)
        s = problem.agreed(step.vector[:, 0])
        promised = -0.5 * (s * at.gradient).sum()
        has_arrived = step.is_solved & (promised <= negligible)
        is_sound = step.is_definite & (promised <= _MOST_GROWTH * state.least_promised)
        goes_on = is_sound & ~has_arrived & (state.turns < _MOST_STEPS)
        moved = backend.select(has_arrived, params, problem.plus(params, s))
        now = Solution(moved, at.cost, steps + goes_on, has_arrived)
        least = xp.minimum(promised, state.least_promised)
        return problem.agreed(_State(now, least, state.turns + 1, goes_on))

    start = _State(found._replace(converged=NO), np.inf + 0 * found.cost, ZERO, found.converged)
    last = backend.loop(lambda state: state.goes_on, advance, start).found
    return backend.select(last.converged, last, found), last.converged


def with_derivative(
    graph: CheckedGraph, exact: Solution, rounded: Solution, wanted: Flags
) -> Solution:
    """As `differentiable`, for a gradient whose slope is not symmetric."""
    if not is_traced(graph):
        return rounded
    params, cost = run(graph, _attached, exact, wanted)
    return rounded._replace(params=params, cost=cost)


def _attached(problem: GraphProblem, found: Solution, wanted: Flags) -> tuple[Params, Floats]:
    inputs = widened(problem, problem.working), found.converged, wanted
    both = implicit(jax.tree.map(jnp.asarray, found[:2]), inputs, _tangent, skip_zeros=True)
    rounded: tuple[Params, Floats] = cast(both, problem.dtype)
    return rounded


def _tangent(solution: Any, inputs: Any, changes: Any) -> Any:
    (params, _), (problem, converged, wanted) = solution, inputs
    constant = values_of(problem)
    at = linearised(constant, values_of(params), None, wanted)
    matrix, padding, zero = (
        constant.damped(at.hessian, at.diagonal),
        at.notes.is_padding,
        0 * at.gradient,
    )

    def gradient(problem: GraphProblem, step: Floats) -> Floats:
        return linearised(problem, problem.plus(params, step), padding, wanted).gradient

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

        start = zero, jnp.ones((), rhs.dtype), ZERO
        x, error, _ = DEVICE.loop(
            lambda x: (x[1] > accuracy**4) & (x[2] < _MOST_STEPS), refine, start
        )
        is_good = converged & (error <= accuracy**2)
        return jnp.where((rhs == 0).all(), 0, DEVICE.nan_unless(is_good, x))

    push = partial_jvp(partial(gradient, step=zero), problem, changes[0])[1]
    product = jax.linearize(partial(gradient, problem), zero)[1]
    step = lax.custom_linear_solve(product, -push, solve, solve)
    return partial_jvp(outcome, (problem, zero), (changes[0], step))[1]
