"""Marginal covariances, as a few columns of the inverse."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxrot._backend import Floats, Integers
from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.context import is_concrete, values_of
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._formulas.linalg import symmetric_part
from jaxrot._least_squares.residuals import widened
from jaxrot._least_squares.start import first_not_finite
from jaxrot._sparse.analysis import check_method
from jaxrot._sparse.plan import Plan
from jaxrot.factorgraph._arguments import checked_index, checked_name
from jaxrot.factorgraph._checked import checked
from jaxrot.factorgraph._diagnosis import refuse_non_finite
from jaxrot.factorgraph._graph import FactorGraph
from jaxrot.factorgraph._problem import GraphProblem

_MOST_ENTRIES = 2**23  # Of the right-hand sides that are solved at a time.
_DETERMINED = (
    "determine the variables that are asked for, with no free gauge (fix a variable or add a prior "
    "in each connected part) and a condition number that the working dtype can hold"
)


def _covariances(problem: GraphProblem, index: Integers, name: str) -> Floats:
    """(k, d, d), with NaN for a variable that is not determined."""
    problem = widened(problem, problem.working)
    backend, xp = problem.backend, problem.backend.xp
    at = problem.linearise(problem.params, problem.padding())
    constant = values_of(at)
    hessian = values_of(problem).damped(constant.hessian, constant.diagonal)
    solve = partial(hessian.solve_exactly, hessian.factorise(hessian.no_factor()).factor)
    unknowns = xp.arange(len(at.diagonal), dtype=np.int32)
    rows: Any = problem.layout.unpack(unknowns)[name][index]
    size = math.prod(rows.shape[1:])
    rows = rows.reshape(len(index), size)

    def blocks(rows: Any) -> Any:
        units = (unknowns[:, None] == rows.reshape(1, -1)) & (constant.diagonal[:, None] > 0)
        columns = backend.linear_solve(at.hessian.product, units.astype(problem.working), solve)
        return columns[rows[:, :, None], np.arange(rows.size).reshape(rows.shape)[:, None]]

    step = max(1, _MOST_ENTRIES // (len(unknowns) * size))
    parts = [blocks(rows[k : k + step]) for k in range(0, len(rows), step)]
    C = xp.concatenate([xp.zeros((0, size, size), problem.working), *parts])
    is_measured = (constant.diagonal[rows] > 0).all(axis=1) | ~xp.asarray(problem.free[name])[index]
    known = is_measured & xp.isfinite(C).all(axis=(1, 2)) & xp.isfinite(at.cost)
    # As a factor, so that the derivative is NaN too.
    one = backend.nan_unless(known, xp.ones(len(C), problem.working))
    return (one[:, None, None] * symmetric_part(C)).astype(problem.dtype)


@reporting
def covariance(
    graph: FactorGraph,
    name: str,
    indices: ArrayLike,
    *,
    linear_solver: str | Plan = "auto",
    working_dtype: DTypeLike | None = None,
) -> Array:
    """The marginal covariances (k, d, d) of some variables, in their tangents at `graph.params`.

    They are blocks of the inverse of Σ ρ′JᵀΛJ, which is never formed. A fixed variable's is zero,
    and one index gives (d, d). Only these variables have to be determined. One that is not raises
    a `ValueError`, or gives NaN if it is traced. The options are as in `solve`.
    """
    check_method(linear_solver)
    problem = checked(graph, linear_solver, working_dtype)
    checked_name("name", name, problem.given)
    index, in_range = checked_index("indices", indices, len(problem.given[name]))
    if not problem.factors:
        raise BadArgument("graph", _DETERMINED, "no factor")
    problem = replace(problem, is_valid=problem.is_valid & in_range)
    C = problem.run(_covariances, index.ravel(), name=name)
    if is_concrete(C) and np.isnan(values_of(C)).any():
        refuse_non_finite(problem, values_of(problem.given), {})
        which = index.ravel()[first_not_finite(values_of(C))]
        got = f"a direction of {name!r}[{which}] whose curvature is lost in rounding"
        raise BadArgument("graph", _DETERMINED, got)
    return cast(Array, jax.device_put(C.reshape(*index.shape, *C.shape[1:])))
