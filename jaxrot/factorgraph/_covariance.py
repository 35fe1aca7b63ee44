"""Marginal covariances, as a few columns of the inverse."""

import math
from dataclasses import replace
from typing import Any, cast

import jax
import numpy as np
from jax import Array, lax

from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.context import is_staging, is_traced
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._compiler.programs import run_compiled
from jaxrot._formulas.linalg import symmetric_part
from jaxrot._solver.analysis import check_method, fits
from jaxrot._solver.linear import Damped
from jaxrot._solver.machine import DEVICE, HOST, Floats, Integers, working_in
from jaxrot._solver.plan import Plan
from jaxrot.factorgraph._checked import checked, checked_index, checked_name
from jaxrot.factorgraph._eager import placed, refuse_non_finite
from jaxrot.factorgraph._graph import FactorGraph
from jaxrot.factorgraph._problem import GraphProblem

_MOST_ENTRIES = 2**23  # Of the right-hand sides that are solved at a time.
_DETERMINED = (
    "determine the variables that are asked for, with no free gauge (fix a variable or add a prior "
    "in each connected part) and a condition number that float64 can hold"
)


def _covariances(problem: GraphProblem, index: Integers, name: str) -> Floats:
    """(k, d, d), with NaN for a variable that is not determined."""
    machine, xp = problem.machine, problem.machine.xp
    problem = problem.on_every_shard() if machine is DEVICE else problem
    at = problem.linearise(problem.params)
    constant = lax.stop_gradient(at) if machine is DEVICE else at
    hessian = Damped.of(constant.system, constant.diagonal, problem.solver)
    factor = hessian.factorise(hessian.no_factor()).factor
    unknowns = xp.arange(len(at.diagonal), dtype=np.int32)
    rows: Any = problem.layout.unpack(unknowns)[name][index]
    rows = rows.reshape(len(index), size := math.prod(rows.shape[1:]))

    def solve(_: object, rhs: Floats) -> Floats:
        columns, determined = hessian.solve_exactly(factor, rhs)
        return machine.nan_unless(determined[None], columns)

    def blocks(rows: Any) -> Any:
        units = (unknowns[:, None] == rows.reshape(1, -1)) & (constant.diagonal[:, None] > 0)
        rhs = units.astype(problem.working)
        if machine is DEVICE:
            columns = lax.custom_linear_solve(at.system.product, rhs, solve, symmetric=True)
        else:
            columns = solve(None, rhs)
        return columns[rows[:, :, None], np.arange(rows.size).reshape(rows.shape)[:, None]]

    step = max(1, _MOST_ENTRIES // (len(unknowns) * size))
    parts = [blocks(rows[k : k + step]) for k in range(0, len(rows), step)]
    C = xp.concatenate([xp.zeros((0, size, size), problem.working), *parts])
    is_measured = (constant.diagonal[rows] > 0).all(axis=1) | ~xp.asarray(problem.free[name])[index]
    known = is_measured & xp.isfinite(C).all(axis=(1, 2)) & xp.isfinite(at.cost)
    return machine.nan_unless(known[:, None, None], symmetric_part(C))


@reporting
def covariance(
    graph: FactorGraph, name: str, indices: ArrayLike, *, linear_solver: str | Plan = "auto"
) -> Array:
    """The marginal covariances (k, d, d) of some variables, in their tangents at `graph.params`.

    They are blocks of the inverse of Σ ρ′JᵀΛJ, which is never formed. A fixed variable's is zero,
    and one index gives (d, d). Only these variables have to be determined. One that is not raises
    a `ValueError`, or gives NaN if it is traced. `linear_solver` is as in `solve`.
    """
    check_method(linear_solver)
    problem = checked(graph)
    checked_name("name", name, problem.given)
    index, in_range = checked_index("indices", indices, len(problem.given[name]))
    if not problem.factors:
        raise BadArgument("graph", _DETERMINED, "no factor")
    has_plan = fits(linear_solver, problem.layout.blocks, problem.blocks)
    problem, flat = replace(problem, is_valid=problem.is_valid & in_range & has_plan), index.ravel()
    if is_staging() or is_traced(problem, index):
        C = run_compiled(_covariances, problem.analysed(linear_solver), flat, name=name)
    else:
        wide = placed(graph, problem, linear_solver).analysed(linear_solver)
        with working_in(wide.working):
            if wide.machine is HOST:
                C = _covariances(wide, flat, name)
            else:
                C = np.asarray(run_compiled(_covariances, wide, flat, name=name))
            for k in np.flatnonzero(np.isnan(C).any(axis=(1, 2)))[:1]:
                refuse_non_finite(wide, wide.params)
                got = f"a direction of {name!r}[{flat[k]}] whose curvature is lost in rounding"
                raise BadArgument("graph", _DETERMINED, got)
    return cast(Array, jax.device_put(C.reshape(*index.shape, *C.shape[1:]).astype(problem.dtype)))
