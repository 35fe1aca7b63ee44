"""The optimum of a graph. A solve passes through each stage once, and in this order.

| stage | gives | where |
|---|---|---|
| check | a `CheckedGraph` | `_checked` |
| place | a `GraphProblem` | `_problem` |
| start | a `_Start` | here |
| iterate | a `Solution` | `_least_squares/levenberg` |
| differentiate | | `_least_squares/derivative` |

A sliding window differs in the last two. A marginal is blind to the gauge as it was at its origins,
and the other factors as it is where they are linearised. If the two differ, together they seem to
measure it. So all take their Jacobians J̃ at those first estimates, and the estimate is where J̃ᵀWr
vanishes. That is not quite the cost's gradient, and its slope is not symmetric, so its derivative
is found by iterative refinement with J̃ᵀWJ̃.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxrot._backend import DEVICE, HOST, NO, YES, ZERO, Flags, Floats, Integers, Linear
from jaxrot._calling.arrays import ArrayLike, Tree
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._compiler.context import is_concrete, is_traced, values_of
from jaxrot._compiler.derivatives.implicit import implicit
from jaxrot._compiler.derivatives.partials import partial_jvp
from jaxrot._compiler.programs.float64 import working_in
from jaxrot._least_squares.derivative import differentiable
from jaxrot._least_squares.gnc import optimum
from jaxrot._least_squares.levenberg import Driver, State
from jaxrot._least_squares.problem import (
    Solution,
    checked_max_steps,
    checked_tolerance,
    is_positive,
    nan_unless_valid,
    with_all_digits,
)
from jaxrot._least_squares.residuals import in_dtype, widened
from jaxrot._least_squares.start import projected
from jaxrot._sparse.analysis import analysis_of, check_method
from jaxrot._sparse.linear import ACCURACY
from jaxrot._sparse.plan import Plan
from jaxrot.factorgraph._checked import CheckedGraph, Options, Params, checked
from jaxrot.factorgraph._cost import refuse_non_finite, warn_if_spoiled
from jaxrot.factorgraph._graph import FactorGraph
from jaxrot.factorgraph._problem import GraphProblem, placed, run

_MOST_REFINEMENTS = 100  # As many as the steps of a solve, which converge at the same rate.

Report: TypeAlias = Callable[[Solution], object]
Prepare: TypeAlias = Callable[[GraphProblem], GraphProblem]
"""A pytree that gives the free variables a start on their groups. It may hold more of them, and
give items priorities.
"""


def _window_estimate(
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


def _with_window_derivative(graph: CheckedGraph, exact: Solution, rounded: Solution) -> Solution:
    """As `differentiable`, for a gradient whose slope is not symmetric."""
    if not is_traced(graph):
        return rounded
    params, cost = run(graph, _attached, exact)
    return rounded._replace(params=params, cost=cost)


def _attached(problem: GraphProblem, found: Solution) -> Tree:
    inputs = widened(problem, problem.working), found.converged
    both = implicit(jax.tree.map(jnp.asarray, found[:2]), inputs, _window_tangent, skip_zeros=True)
    return in_dtype(both, problem.dtype)


def _window_tangent(solution: Tree, inputs: Tree, changes: Tree) -> Tree:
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

    def solve(product: Linear, rhs: Floats) -> Floats:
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


class _Start(NamedTuple):
    params: Params
    free: dict[str, Flags]
    priorities: list[Floats | None]


class _Found(NamedTuple):
    exact: Solution
    """In the working dtype."""
    rounded: Solution
    keeps_first: Flags


@reporting
def solve(
    graph: FactorGraph,
    *,
    linear_solver: str | Plan = "auto",
    max_steps: int = 100,
    tolerance: ArrayLike | None = None,
    mesh: Mesh | None = None,
    on_progress: Report | None = None,
    working_dtype: DTypeLike | None = None,
) -> Solution:
    """The `params` of least `cost`, by sparse Levenberg–Marquardt from `graph.params`.

    The result is a `Solution`, whose `params` have the shapes of `graph.params`. It works under
    `jit` and `vmap`, and is differentiable in `args`, `shared`, `information`, loss scales and
    fixed values. If the whole solution could move at no cost, it converges to one of the optima.

    Called eagerly, a graph of a new size compiles nothing. Traced, it is one program on the
    device, whose length does not depend on the graph. Both give the same answer, but eagerly
    the variables that start in NumPy's float64 come back in it, whatever JAX's mode.

    Args:
        graph: The variables and the factors. Free variables are first projected onto their groups.
        linear_solver: `"direct"` is a sparse Cholesky factorisation. `"cg"` is preconditioned
            conjugate gradients, which need less memory. `"auto"` is direct up to ten million
            items. Traced indices get `"cg"`, unless this is their `Plan` from `analyse`.
        max_steps: The most steps to try, in each stage if a loss is `"truncated"`.
        tolerance: Stop when an undamped step gains, and the model promises, less than this share
            of the cost. By default that is 1e-9, or up to 100 unknowns as in `least_squares`.
        mesh: Devices to share the factors between, in one process or several.
        on_progress: Called with the `Solution` so far after each step. Not under `jit`. With a
            truncated loss its cost is that of the current stage.
        working_dtype: As in `optim.least_squares`: by default float64, whatever JAX's mode.
    """
    check_method(linear_solver)
    problem = checked(graph, Options(linear_solver, working_dtype, mesh))
    return solve_checked(problem, dict(graph.params), max_steps, tolerance, on_progress)


@reporting
def analyse(graph: FactorGraph) -> Plan:
    """The analysis of a graph's concrete indices, to pass to `solve` as `linear_solver`.

    With it the graph and its plan may both be arguments of `jit`, and the solve is still direct.
    It holds for any graph with the same shapes and indices, whatever its values and `fixed`.
    """
    return plan_of(checked(graph))


def plan_of(problem: CheckedGraph) -> Plan:
    if is_traced(problem.blocks):
        raise BadArgument("graph", "have concrete indices", "traced ones. Analyse it outside jit")
    # For the factors as given, because which of them merge can differ under `jit`.
    given = problem.by_position(problem.blocks)
    indices = [given[k] for k in sorted(given) if len(given[k])]
    analysis = analysis_of(problem.layout.blocks, problem.layout.block, indices)
    return jax.device_put(analysis.coarse_plan())


def solve_checked(
    graph: CheckedGraph,
    given: dict[str, Any],
    max_steps: int,
    tolerance: ArrayLike | None,
    report: Report | None = None,
    prepare: Prepare | None = None,
    aliases: Mapping[str, str] | None = None,
) -> Solution:
    """`solve` after the check. `given` are the caller's own arrays, and `aliases` their names."""
    stop_at = checked_tolerance(tolerance, graph.layout.unknowns, graph.working, graph.dtype)
    limits, is_eager = (stop_at, checked_max_steps(max_steps)), is_concrete(graph, stop_at, prepare)
    if report is not None and not is_eager:
        raise BadArgument("on_progress", "be None under jit and vmap", repr(report))
    # Without a preparation no system is solved yet, and the choices stay as concrete as they are.
    unsolved = values_of(replace(graph, method=None, plan=None) if prepare is None else graph)
    start = values_of(run(unsolved, _begun, prepare))
    if prepare is not None:
        pairs = zip(graph.factors, start.priorities, strict=True)
        graph = replace(graph, free=start.free, factors=[replace(x, priority=y) for x, y in pairs])
    if is_eager:
        found = _solve_eagerly(
            values_of(graph), given, start.params, *limits, report, aliases or {}
        )
    else:
        found = run(values_of(graph), _solve_traced, start.params, *limits)
    if is_eager and not is_traced(graph):
        return with_all_digits(found.rounded, found.exact, given)
    if graph.keeps_first is not None:
        return _with_window_derivative(replace(graph, keeps_first=found.keeps_first), *found[:2])
    return differentiable(run, graph, found.exact, found.rounded)


def on_groups(problem: GraphProblem) -> GraphProblem:
    """With the free variables projected onto their groups, or NaN where they cannot be."""
    start = {k: projected(problem.backend, space, problem.params[k]) for k, space in problem.spaces}
    return replace(problem, given=problem.hold(start))


def _begun(problem: GraphProblem, prepare: Prepare | None) -> _Start:
    problem = on_groups(problem) if prepare is None else prepare(problem)
    priorities = [x.priority for x in problem.factors]
    return problem.agreed(_Start(problem.params, problem.free, priorities))


def _optimum(
    problem: GraphProblem, start: Params, tolerance: Floats, max_steps: Integers, driver: Driver
) -> tuple[Solution, Flags]:
    if not problem.factors:
        nothing: Any = np.zeros((), problem.working), ZERO, YES
        return Solution(start, *nothing), NO
    tolerance = tolerance.astype(problem.working)
    if problem.keeps_first is None:
        return optimum(problem, start, tolerance, max_steps, driver), NO
    return _window_estimate(problem, start, tolerance, max_steps, driver)


def _solve_traced(
    problem: GraphProblem, start: Params, tolerance: Floats, max_steps: Integers
) -> _Found:
    """As one program."""
    problem = replace(problem, is_valid=problem.is_valid & is_positive(tolerance))
    found, keeps_first = _optimum(problem, start, tolerance, max_steps, Driver())
    found = nan_unless_valid(problem.backend, found, problem.is_valid)
    return _Found(found, in_dtype(found, problem.dtype), keeps_first)


def _solve_eagerly(
    graph: CheckedGraph,
    given: dict[str, Any],
    start: Params,
    tolerance: Floats,
    max_steps: Integers,
    report: Report | None,
    aliases: Mapping[str, str],
) -> _Found:
    """The same stages from a Python loop, which can refuse, report and be interrupted."""
    problem, steps = placed(graph), itertools.count(1)
    if problem.backend is not HOST:
        with working_in(problem.working):
            problem = jax.device_put(problem)  # Once, for all the steps.

    def watch(state: State) -> None:
        if not np.isfinite(state.at.cost):
            refuse_non_finite(graph, start, aliases)
            raise BadArgument("graph", "have a finite cost at the start", "one that overflows")
        if report is not None and int(state.steps):
            so_far = values_of(state.solution)._replace(steps=ZERO + next(steps))  # type: ignore[arg-type]
            report(with_all_digits(jax.device_put(in_dtype(so_far, graph.dtype)), so_far, given))

    driver = Driver(HOST, lambda stage, problem, *x: run(problem, stage, *x), watch)
    found, keeps_first = values_of(_optimum(problem, start, tolerance, max_steps, driver))
    rounded = in_dtype(found, graph.dtype)
    kept = with_all_digits(rounded, found, given).params
    if any(x.dtype.itemsize < graph.working.itemsize for x in kept.values()):
        warn_if_spoiled(graph, kept, float(found.cost))
    return _Found(found, jax.device_put(rounded), keeps_first)
