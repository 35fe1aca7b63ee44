"""Marginal covariances, as parts of the inverse of Gauss and Newton's Hessian."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxrot._backend import Flags, Floats, Integers
from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._compiler.context import is_concrete, values_of
from jaxrot._formulas.scaling import eps
from jaxrot._kernels.linalg import symmetric_part
from jaxrot._least_squares.residuals import widened
from jaxrot._least_squares.start import first_not_finite
from jaxrot._sparse.analysis import check_method
from jaxrot._sparse.host_cholesky import HostSolver, Numbers
from jaxrot._sparse.linear import ACCURACY, Damped
from jaxrot._sparse.plan import Plan
from jaxrot.factorgraph._checked import (
    CheckedGraph,
    Options,
    SpecialGraph,
    checked,
    checked_index,
    checked_name,
    checked_variables,
)
from jaxrot.factorgraph._cost import refuse_non_finite
from jaxrot.factorgraph._graph import FactorGraph
from jaxrot.factorgraph._problem import GraphProblem, run

_MOST_COLUMNS = 32  # So few columns of the inverse are as quick, and need no second look.

_MOST_ENTRIES = 2**23  # Of the right-hand sides that are solved at a time.
_DETERMINED = (
    "determine the variables that are asked for, with no free gauge (fix a variable or add a prior "
    "in each connected part) and a condition number that the working dtype can hold"
)


def _selected_inverse(matrix: Damped, blocks: Any) -> Numbers | None:
    """H⁻¹ on each row of `blocks` (k, n), as (k, n·b, n·b). That of a held unknown is zero.

    It is None if columns of the inverse would be quicker, or if only they can be trusted.
    """
    system, diagonal, shift, solver = matrix
    b, every = system.block, np.arange(system.count)
    if not isinstance(solver, HostSolver) or b * blocks.size <= _MOST_COLUMNS:
        return None
    if (entries := solver.inverted(system, shift)) is None:
        return None
    # Forming H rounds it by eps of its diagonal. At a unit diagonal, the inverse then errs by that
    # times its largest eigenvalue, which is under its trace.
    trace = entries(every, every).diagonal(0, 1, 2).ravel() @ diagonal
    if not eps(diagonal) * trace <= ACCURACY[diagonal.dtype.itemsize]:
        return None
    size = b * blocks.shape[1]
    C = entries(blocks[:, :, None], blocks[:, None]).swapaxes(2, 3).reshape(-1, size, size)
    is_free = (diagonal > 0).reshape(-1, b)[blocks].reshape(-1, size)
    return np.where(is_free[:, :, None] & is_free[:, None], C, 0)


class _Inverse:
    """Of a problem's Hessian at its `params`."""

    def __init__(self, problem: GraphProblem) -> None:
        self.problem = problem = widened(problem, problem.working)
        self.at = problem.linearise(problem.polished(problem.params), problem.padding())
        constant = values_of(self.at)
        self.matrix = matrix = values_of(problem).damped(constant.hessian, constant.diagonal)
        self.unknowns = problem.backend.xp.arange(len(constant.diagonal), dtype=np.int32)
        self._factor = cache(lambda: matrix.factorise(matrix.no_factor()).factor)

    def rows(self, name: str, index: Integers) -> Integers:
        """The unknowns (k, d) of these variables."""
        rows: Any = self.problem.layout.unpack(self.unknowns)[name][index]
        return rows.reshape(len(index), math.prod(rows.shape[1:]))

    def in_parts(self, function: Callable[[Any], Floats], rows: Integers) -> Floats:
        """`function` of a few `rows` at a time, so that their columns fit in memory."""
        most = max(1, _MOST_ENTRIES // (len(self.unknowns) * math.prod(rows.shape[1:])))
        if (parts := -(-len(rows) // most)) == 1:
            return function(rows)
        self._factor()  # Before the loop, so that all its turns share it.
        filled = np.minimum(np.arange(len(rows) + -len(rows) % parts), len(rows) - 1)
        results = self.problem.backend.map(function, rows[filled.reshape(parts, -1)])
        return results.reshape(-1, *results.shape[2:])[: len(rows)]

    def columns(self, rows: Integers) -> Floats:
        """Those of these unknowns, with NaN for one that is not determined."""
        factor, matrix = self._factor(), self.matrix
        units = (self.unknowns[:, None] == rows.reshape(1, -1)) & (matrix.diagonal[:, None] > 0)
        return self.problem.backend.linear_solve(
            self.at.hessian.product,
            units.astype(self.problem.working),
            lambda rhs: matrix.solve_exactly(factor, rhs),
        )

    def is_measured(self, name: str, index: Integers) -> Flags:
        """For each unknown (k, d) of these variables, whether it is fixed or has any curvature."""
        is_fixed = ~self.problem.backend.xp.asarray(self.problem.free[name])[index]
        return (self.matrix.diagonal[self.rows(name, index)] > 0) | is_fixed[:, None]

    def rounded(self, C: Any, is_known: Flags) -> Floats:
        backend = self.problem.backend
        # As a factor, so that the derivative is NaN too.
        one = backend.xp.ones(is_known.shape, self.problem.working)
        one = backend.nan_unless(is_known & backend.xp.isfinite(self.at.cost), one)
        return (one * symmetric_part(C)).astype(self.problem.dtype)


def _each(problem: GraphProblem, index: Integers, name: str) -> Floats:
    """(k, d, d), with NaN for a variable that is not determined."""
    inverse, xp = _Inverse(problem), problem.backend.xp
    rows = inverse.rows(name, index)
    size = rows.shape[1]
    if not rows.size:
        return xp.zeros((len(rows), size, size), problem.dtype)

    def by_columns(rows: Integers) -> Floats:
        own = np.arange(rows.size).reshape(rows.shape)
        return inverse.columns(rows)[rows[:, :, None], own[:, None]]

    whole = _selected_inverse(inverse.matrix, problem.layout.blocks_of(name, index))
    C = inverse.in_parts(by_columns, rows) if whole is None else whole[:, :size, :size]
    is_known = inverse.is_measured(name, index).all(axis=1) & xp.isfinite(C).all(axis=(1, 2))
    return inverse.rounded(C, is_known[:, None, None])


def _joint(problem: GraphProblem, indices: list[Integers], names: tuple[str, ...]) -> Floats:
    """With NaN in the row and the column of each unknown that is not determined."""
    inverse, xp = _Inverse(problem), problem.backend.xp
    rows, is_measured = (
        xp.concatenate([x.ravel() for x in map(of, names, indices)])
        for of in (inverse.rows, inverse.is_measured)
    )
    if not rows.size:
        return xp.zeros((0, 0), problem.dtype)
    C = inverse.in_parts(lambda own: inverse.columns(own)[rows].T, rows)
    return inverse.rounded(C, is_measured[:, None] & is_measured[None])


def _checked(graph: FactorGraph | SpecialGraph, options: Options) -> CheckedGraph:
    check_method(options.linear_solver)
    return graph._as_solved(options) if isinstance(graph, SpecialGraph) else checked(graph, options)


def _with_factors(problem: CheckedGraph, is_valid: Flags) -> CheckedGraph:
    if not problem.factors:
        raise BadArgument("graph", _DETERMINED, "no factor")
    return replace(problem, is_valid=problem.is_valid & is_valid)


def _refuse_undetermined(problem: CheckedGraph, name: str, index: Integers, parts: Floats) -> None:
    """`parts` has a row for each of these variables."""
    if (item := first_not_finite(parts)) is not None:
        refuse_non_finite(problem, values_of(problem.given), {})
        got = f"a direction of {name!r}[{index[item]}] whose curvature is lost in rounding"
        raise BadArgument("graph", _DETERMINED, got)


@reporting
def covariance(
    graph: FactorGraph | SpecialGraph,
    name: str,
    indices: ArrayLike,
    *,
    linear_solver: str | Plan = "auto",
    working_dtype: DTypeLike | None = None,
) -> Array:
    """The marginal covariances (k, d, d) of some variables, in their tangents at `graph.params`.

    They are blocks of the inverse of Σ ρ′JᵀΛJ, which is never formed. A fixed variable's is zero,
    and one index gives (d, d). Only these variables have to be determined. One that is not raises
    a `ValueError`, or gives NaN if it is traced.

    Called eagerly, all the variables of a graph take as long as a few steps of `solve`.

    Args:
        graph: A `FactorGraph` or a `PoseGraph`, usually at its optimum. A pose graph's variables
            are named `"pose"`, and those that `posegraph.solve` holds count as fixed.
        name: The name of the variables.
        indices: (k,), or one index.
        linear_solver: As in `solve`.
        working_dtype: As in `solve`.
    """
    problem = _checked(graph, Options(linear_solver, working_dtype))
    checked_name("name", name, problem.given)
    index, in_range = checked_index("indices", indices, len(problem.given[name]))
    problem = _with_factors(problem, in_range)
    C = run(problem, _each, index.ravel(), name=name)
    if is_concrete(C):
        _refuse_undetermined(problem, name, index.ravel(), values_of(C))
    return jax.device_put(C.reshape(*index.shape, *C.shape[1:]))


@reporting
def joint_covariance(
    graph: FactorGraph | SpecialGraph,
    variables: Mapping[str, ArrayLike],
    *,
    linear_solver: str | Plan = "auto",
    working_dtype: DTypeLike | None = None,
) -> Array:
    """The covariance (n, n) of several variables together, with their correlations.

    `variables` maps names to indices of shape (k,) or (). The rows are their tangents, in that
    order. JAX sorts a dict that is an argument of a jitted function, so write it inside. All else,
    with `linear_solver` and `working_dtype`, is as in `covariance`.

    >>> import numpy as np
    >>> from jaxrot.factorgraph import between, prior
    >>> factors = [prior(None, "x", 0, 0.0), between(None, "x", [[0, 1]], [1.0])]
    >>> graph = FactorGraph({"x": np.array([0.0, 1])}, {"x": None}, factors)
    >>> joint_covariance(graph, {"x": [1, 0]}).round(4).tolist()
    [[2.0, 1.0], [1.0, 1.0]]
    """
    problem = _checked(graph, Options(linear_solver, working_dtype))
    chosen, is_valid = checked_variables(variables, problem.given)
    if not chosen:
        raise BadArgument("variables", "name at least one variable", "none")
    problem = _with_factors(problem, is_valid)
    C = run(problem, _joint, list(chosen.values()), names=tuple(chosen))
    if is_concrete(C):
        variances, places = values_of(C).diagonal(), dict(problem.layout.places)
        for name, index in chosen.items():
            size = math.prod(places[name].shape)
            own, variances = np.split(variances, [len(index) * size])
            _refuse_undetermined(problem, name, index, own.reshape(len(index), size))
    return jax.device_put(C)
