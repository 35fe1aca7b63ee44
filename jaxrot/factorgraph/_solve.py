"""The optimum of a graph. A solve passes through each stage once, and in this order.

| stage | where |
|---|---|
| check | `_checked` |
| decide where to run | `_placement` |
| start | `_begun` here |
| iterate | `_least_squares/levenberg`, on the linearisation in `_problem` |
| differentiate | `_least_squares/derivative` |
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxrot._backend import HOST, YES, ZERO, Flags, Floats, Integers
from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.context import is_concrete, is_traced, values_of
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._least_squares.derivative import differentiable
from jaxrot._least_squares.gnc import optimum
from jaxrot._least_squares.levenberg import Driver, State
from jaxrot._least_squares.manifold import group_of
from jaxrot._least_squares.options import checked_max_steps, checked_tolerance, is_positive
from jaxrot._least_squares.problem import Solution, nan_unless_valid
from jaxrot._least_squares.residuals import cast
from jaxrot._least_squares.start import projected
from jaxrot._sparse.analysis import analysis_of, check_method
from jaxrot._sparse.plan import Plan
from jaxrot.factorgraph._checked import checked
from jaxrot.factorgraph._diagnosis import refuse_non_finite, warn_if_spoiled
from jaxrot.factorgraph._graph import FactorGraph
from jaxrot.factorgraph._placement import placed, resident
from jaxrot.factorgraph._problem import GraphProblem, Params

Report: TypeAlias = Callable[[Solution], object]
Prepare: TypeAlias = Callable[[GraphProblem], GraphProblem]
"""A pytree that gives the free variables a start on their groups. It may hold more of them, and
give items priorities.
"""
_Choices: TypeAlias = tuple[dict[str, Flags], list[Floats | None]]
"""What it chose: the free variables, and each factor's priorities."""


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
    device, whose length does not depend on the graph. Both give the same answer.

    Args:
        graph: The variables and the factors. Free variables are first projected onto their groups.
        linear_solver: `"direct"` is a sparse Cholesky factorisation. `"cg"` is preconditioned
            conjugate gradients, which need less memory. `"auto"` is direct up to ten million
            items. Traced indices get `"cg"`, unless this is their `Plan` from `analyse`.
        max_steps: The most steps to try, in each stage if a loss is `"truncated"`.
        tolerance: Stop when an undamped step gains, and the model promises, less than this share
            of the cost. By default that is eps^1.5 for up to 100 unknowns, and 1e-9 for more.
        mesh: Devices to share the factors between, in one process or several.
        on_progress: Called with the `Solution` so far after each step. Not under `jit`.
        working_dtype: As in `optim.least_squares`: by default float64, whatever JAX's mode.
    """
    check_method(linear_solver)
    problem = checked(graph, linear_solver, working_dtype, mesh)
    return solve_checked(problem, max_steps, tolerance, on_progress)


@reporting
def analyse(graph: FactorGraph) -> Plan:
    """The analysis of a graph's concrete indices, to pass to `solve` as `linear_solver`.

    With it the graph and its plan may both be arguments of `jit`, and the solve is still direct.
    It holds for any graph with the same shapes and indices, whatever its values and `fixed`.
    """
    return plan_of(checked(graph))


def plan_of(problem: GraphProblem) -> Plan:
    if is_traced(problem.blocks):
        raise BadArgument("graph", "have concrete indices", "traced ones. Analyse it outside jit")
    # For the factors as given, because which of them merge can differ under `jit`.
    given = problem.by_position(problem.blocks)
    indices = [given[k] for k in sorted(given) if len(given[k])]
    analysis = analysis_of(problem.layout.blocks, problem.layout.block, indices)
    plan: Plan = jax.device_put(analysis.coarse_plan())
    return plan


def solve_checked(
    problem: GraphProblem,
    max_steps: int,
    tolerance: ArrayLike | None,
    report: Report | None = None,
    prepare: Prepare | None = None,
    aliases: Mapping[str, str] | None = None,
) -> Solution:
    """`solve` after the check. `aliases` are as in `checked`."""
    stop_at = checked_tolerance(tolerance, problem.layout.unknowns, problem.working)
    limits = stop_at, checked_max_steps(max_steps)
    if is_concrete(problem, stop_at, prepare):
        constant = placed(values_of(problem))
        exact, rounded, choices = _solve_eagerly(constant, prepare, *limits, report, aliases or {})
    elif report is None:
        problem = placed(problem, stop_at, prepare)
        exact, rounded, choices = values_of(problem).run(_solve_traced, prepare, *limits)
    else:
        raise BadArgument("on_progress", "be None under jit and vmap", repr(report))
    return differentiable(_with_choices(problem, choices), exact, rounded)


def on_groups(problem: GraphProblem) -> GraphProblem:
    """With the free variables projected onto their groups, or NaN where they cannot be."""
    spaces, backend = dict(problem.spaces), problem.backend
    start = {k: projected(backend, group_of(spaces[k]), x) for k, x in problem.params.items()}
    return replace(problem, given=problem.hold(start))


def _begun(problem: GraphProblem, prepare: Prepare | None) -> tuple[Params, _Choices]:
    problem = on_groups(problem) if prepare is None else prepare(problem)
    choices = problem.free, [x.priority for x in problem.factors]
    return problem.agreed((problem.params, choices))


def _with_choices(problem: GraphProblem, choices: _Choices) -> GraphProblem:
    free, priorities = choices
    factors = [replace(x, priority=y) for x, y in zip(problem.factors, priorities, strict=True)]
    return replace(problem, free=free, factors=factors)


def _optimum(
    problem: GraphProblem, start: Params, tolerance: Floats, max_steps: Integers, driver: Driver
) -> Solution:
    if problem.factors:
        return optimum(problem, start, tolerance.astype(problem.working), max_steps, driver)
    nothing: Any = np.zeros((), problem.working), ZERO, YES
    return Solution(start, *nothing)


def _solve_traced(
    problem: GraphProblem, prepare: Prepare | None, tolerance: Floats, max_steps: Integers
) -> tuple[Solution, Solution, _Choices]:
    """The optimum in the working dtype and in the caller's, as one program."""
    start, choices = _begun(problem, prepare)
    is_valid = problem.is_valid & is_positive(tolerance)
    problem = replace(_with_choices(problem, choices), is_valid=is_valid)
    found = _optimum(problem, start, tolerance, max_steps, Driver())
    found = nan_unless_valid(problem.backend, found, is_valid)
    return found, cast(found, problem.dtype), choices


def _solve_eagerly(
    problem: GraphProblem,
    prepare: Prepare | None,
    tolerance: Floats,
    max_steps: Integers,
    report: Report | None,
    aliases: Mapping[str, str],
) -> tuple[Solution, Solution, _Choices]:
    """The same stages from a Python loop, which can refuse, report and be interrupted."""
    start, choices = values_of(problem.run(_begun, prepare))
    problem, steps = resident(_with_choices(problem, choices)), itertools.count(1)

    def watch(state: State) -> None:
        if not np.isfinite(state.at.cost):
            refuse_non_finite(problem, start, aliases)
            raise BadArgument("graph", "have a finite cost at the start", "one that overflows")
        if report is not None and int(state.steps):
            so_far = values_of(state.solution)._replace(steps=ZERO + next(steps))  # type: ignore[arg-type]
            report(jax.device_put(cast(so_far, problem.dtype)))

    driver = Driver(HOST, lambda stage, problem, *arguments: problem.run(stage, *arguments), watch)
    found = values_of(_optimum(problem, start, tolerance, max_steps, driver))
    rounded = cast(found, problem.dtype)
    if problem.dtype.itemsize < problem.working.itemsize:
        warn_if_spoiled(problem, rounded.params, float(found.cost))
    return found, jax.device_put(rounded), choices
