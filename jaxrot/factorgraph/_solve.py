"""The optimum of a graph. `solve` passes it through the stages, each once and in this order.

| stage | where |
|---|---|
| check | `_checked`, and `_start` here |
| analyse | `_solver/analysis` |
| linearise | `_problem`, with `_items` |
| linear solve | `_solver/linear` |
| iterate | `_solver/levenberg`, and around it `_solver/graduation` for a truncated loss |
| differentiate | `_derivative` |
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, TypeVar, cast

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.context import check_mesh, is_concrete, is_traced, values_of
from jaxrot._calling.errors import BadArgument, NotFinite, reporting, warn, whole
from jaxrot._compiler.programs import run_compiled
from jaxrot._solver.analysis import analysis_of, check_method, fits
from jaxrot._solver.graduation import graduated
from jaxrot._solver.levenberg import Solution, State, advance, begin, minimise, unfinished
from jaxrot._solver.machine import (
    DEVICE,
    HOST,
    YES,
    ZERO,
    Floats,
    Integers,
    Machine,
    working_in,
)
from jaxrot._solver.manifold import group_of
from jaxrot._solver.plan import Plan
from jaxrot._solver.start import projected, refuse_unprojected
from jaxrot._solver.stopping import checked_tolerance, is_positive
from jaxrot.factorgraph._checked import checked
from jaxrot.factorgraph._derivative import differentiable, differentiable_eagerly
from jaxrot.factorgraph._eager import placed, refuse_non_finite
from jaxrot.factorgraph._graph import FactorGraph
from jaxrot.factorgraph._problem import GraphProblem, Params

T = TypeVar("T")
Report: TypeAlias = Callable[[Solution], object]
_ROUNDING_WARNING = 0.01  # Of the cost, and beyond that in χ²/2.


@reporting
def solve(
    graph: FactorGraph,
    *,
    linear_solver: str | Plan = "auto",
    max_steps: int = 100,
    tolerance: ArrayLike | None = None,
    mesh: Mesh | None = None,
    on_progress: Report | None = None,
) -> Solution:
    """The `params` of least `cost`, by sparse Levenberg–Marquardt from `graph.params`.

    It holds no gauge by itself, and converges where one is free. It works under `jit` and `vmap`,
    and is differentiable in `args`, `shared`, `information`, loss scales and fixed values.

    Called eagerly it works in float64, and on a CPU a graph of a new size compiles nothing. Traced,
    it is one program on the device, whose length does not depend on the graph.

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

    >>> import jax.numpy as jnp
    >>> from jaxrot import so3
    >>> from jaxrot.factorgraph import between
    >>> edge = between(so3, "R", [[0, 1]], so3.about_z(jnp.array([0.5])))
    >>> graph = FactorGraph({"R": so3.identity(2)}, {"R": so3}, [edge], {"R": [True, False]})
    >>> round(float(so3.angle(solve(graph).params["R"][1])), 5)
    0.5
    """
    check_method(linear_solver)
    check_mesh(mesh)
    max_steps = whole("max_steps", max_steps, minimum=0)
    problem = checked(graph)
    is_valid = problem.is_valid & fits(linear_solver, problem.layout.blocks, problem.blocks)
    problem = replace(problem, is_valid=is_valid, mesh=mesh)
    stop_at = partial(checked_tolerance, tolerance, problem.layout.unknowns)

    if is_concrete(problem, stop_at(problem.working)):
        wide = placed(graph, problem, linear_solver)
        if wide.machine is HOST or not is_traced(problem):
            found, exact = _solve_eagerly(
                values_of(wide), linear_solver, stop_at(wide.working), max_steps, on_progress
            )
            if is_traced(problem) and problem.factors:
                return differentiable_eagerly(problem, wide, linear_solver, found, exact)
            return found
    if on_progress is not None:
        raise BadArgument("on_progress", "be None under jit and vmap", repr(on_progress))
    problem = problem.analysed(linear_solver) if problem.factors else problem
    return run_compiled(_solve_traced, problem, stop_at(problem.working), max_steps)


@reporting
def analyse(graph: FactorGraph) -> Plan:
    """The analysis of a graph's concrete indices, to pass to `solve` as `linear_solver`.

    With it the graph and its plan may both be arguments of `jit`, and the solve is still direct.
    It holds for any graph with the same shapes and indices, whatever its values and `fixed`.
    """
    problem = checked(graph)
    if is_traced(problem.blocks):
        raise BadArgument("graph", "have concrete indices", "traced ones. Analyse it outside jit")
    analysis = analysis_of(problem.layout.blocks, problem.layout.block, problem.blocks)
    plan: Plan = jax.device_put(analysis.coarse_plan())
    return plan


def _start(problem: GraphProblem, machine: Machine) -> Params:
    """Free variables on their groups, or NaN where they cannot be."""
    groups = {name: group_of(space) for name, space in problem.spaces}
    start = {name: projected(machine, groups[name], x) for name, x in problem.params.items()}
    return replace(problem, machine=machine).hold(start)


def _rounded(solution: Solution, dtype: np.dtype[Any]) -> Solution:
    params, cost = jax.tree.map(lambda x: x.astype(dtype), solution[:2])
    return solution._replace(params=params, cost=cost)


def _already_solved(problem: GraphProblem, start: Params) -> Solution:
    nothing: Any = np.zeros((), problem.working), ZERO, YES
    return _rounded(Solution(start, *nothing), problem.dtype)


def _solve_traced(problem: GraphProblem, tolerance: Floats, max_steps: Integers) -> Solution:
    problem = replace(problem.on_every_shard(), is_valid=problem.is_valid & is_positive(tolerance))
    constant = lax.stop_gradient(problem)
    start = _start(constant, DEVICE)
    if not problem.factors:
        return _already_solved(problem, problem.hold(start))

    def solve_stage(start: Params, softness: Floats | None, tolerance: Floats) -> Solution:
        softened = constant if softness is None else constant.softened(softness)
        return minimise(softened, start, problem.first_damping, tolerance, max_steps)

    if problem.is_graduated:
        found = graduated(DEVICE, solve_stage, constant.cost_and_worst, start, tolerance)
    else:
        found = solve_stage(start, None, tolerance)
    params = jax.tree.map(partial(DEVICE.nan_unless, problem.is_valid), found.params)
    return _rounded(differentiable(problem, found._replace(params=params)), problem.dtype)


def _run(problem: GraphProblem, stage: Callable[..., T], *arguments: Any, **options: Any) -> T:
    with working_in(problem.working):
        if problem.machine is HOST:
            return stage(problem, *arguments, **options)
        return run_compiled(stage, problem, *arguments, **options)


def _solve_eagerly(
    problem: GraphProblem,
    method: str | Plan,
    tolerance: Floats,
    max_steps: int,
    report: Report | None,
) -> tuple[Solution, Params]:
    """A Python loop, which can report and be interrupted. It also gives the unrounded optimum."""
    with working_in(problem.working):
        start = _start(problem, HOST)
        if not problem.factors:
            return jax.device_put(_already_solved(problem, start)), start
        problem = problem.analysed(method)
        problem = problem if problem.machine is HOST else jax.device_put(problem)
    steps = itertools.count(1)

    def goes_on(state: State) -> bool:
        with working_in(problem.working):
            return bool(unfinished(state, max_steps))

    def solve_stage(start: Params, softness: Floats | None, tolerance: Floats) -> Solution:
        softened = problem if softness is None else problem.softened(softness)
        state = _run(softened, begin, start, damping=problem.first_damping)
        if not all(np.isfinite(x).all() for x in values_of((state.at.cost, state.at.diagonal))):
            with working_in(problem.working):
                for name, x in values_of(start).items():
                    refuse_unprojected(f"graph.params[{name!r}]", x, NotFinite)
                refuse_non_finite(values_of(softened), values_of(start))
        while goes_on(state):
            state = _run(softened, advance, state, tolerance)
            if report is not None:
                so_far = values_of(state.solution)._replace(steps=cast(Any, ZERO + next(steps)))
                report(jax.device_put(_rounded(so_far, problem.dtype)))
        return values_of(state.solution)

    def measure(params: Params) -> tuple[Floats, Floats]:
        return values_of(_run(problem, GraphProblem.cost_and_worst, params))

    if problem.is_graduated:
        found = graduated(HOST, solve_stage, measure, start, tolerance)
    else:
        found = solve_stage(start, None, tolerance)
    with working_in(problem.working):
        stored = _as_stored(problem, found)
    return jax.device_put(stored), found.params


def _as_stored(problem: GraphProblem, found: Solution) -> Solution:
    """Rounded to the caller's dtype, with the cost that it then has."""
    if problem.dtype == problem.working:
        return found
    rounded = values_of(_rounded(found, problem.dtype))
    stored = replace(values_of(problem), given=rounded.params, machine=HOST).errors()[1]
    if stored - found.cost > _ROUNDING_WARNING * (found.cost + 1):
        warn(
            f"Rounding the optimum to {problem.dtype} raises its cost from {found.cost:.6g} to "
            f"{stored:.6g}. Turn on jax_enable_x64 and pass float64, or move the origin close to "
            "the data."
        )
    return _rounded(rounded._replace(cost=cast(Any, stored)), problem.dtype)
