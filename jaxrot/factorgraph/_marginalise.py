"""A graph without some of its variables, which still knows what they told of the others."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxrot._backend import Floats, Integers
from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._compiler.context import is_concrete, is_traced, values_of
from jaxrot._least_squares.manifold import ORDINARY, Space, group_of
from jaxrot._least_squares.residuals import in_dtype, widened
from jaxrot._sparse.marginal import marginal
from jaxrot.factorgraph._checked import (
    BlockStructure,
    CheckedFactor,
    CheckedGraph,
    Options,
    Params,
    checked,
    checked_variables,
    with_arrays,
)
from jaxrot.factorgraph._cost import refuse_non_finite
from jaxrot.factorgraph._factors import Gaussian, in_parts
from jaxrot.factorgraph._graph import Factor, FactorGraph
from jaxrot.factorgraph._merging import Sources
from jaxrot.factorgraph._problem import GraphProblem, run

_Mask: TypeAlias = NDArray[np.bool_]
_Masks: TypeAlias = dict[str, _Mask]
"""For each name, some of its variables."""


def _touching(names: Sequence[str], indices: Sequence[Integers], chosen: _Masks) -> _Mask:
    """Which items have one of the chosen variables."""
    return np.any([chosen[name][x] for name, x in zip(names, indices, strict=True)], 0)


def _renumbering(kept: _Masks) -> dict[str, Any]:
    return {name: mask.cumsum(dtype=np.int32) - 1 for name, mask in kept.items()}


def _own_items(information: Any, items: _Mask) -> Floats | None:
    """Of an information that may serve all items."""
    is_own = information is not None and information.shape[:-2] == items.shape
    return information[items] if is_own else information


def _blanket(problem: CheckedGraph, removed: _Masks) -> tuple[CheckedGraph, _Masks]:
    """The problem of just the items that touch these variables, and which variables it has.

    Their neighbours are all free in it, so that a fixed one can later be changed or freed.
    """
    touching = [(x, _touching(x.names, x.indices, removed)) for x in problem.factors]
    touching = [(x, items) for x, items in touching if items.any()]
    used = {name: np.zeros_like(mask) for name, mask in removed.items()}
    for factor, items in touching:
        for name, index in zip(factor.names, factor.indices, strict=True):
            used[name][index[items]] = True
    numbers = _renumbering(used)

    def taken(factor: CheckedFactor, items: _Mask) -> CheckedFactor:
        pairs = zip(factor.names, factor.indices, strict=True)
        return replace(
            factor,
            indices=[numbers[name][index[items]] for name, index in pairs],
            args=jax.tree.map(lambda x: x[items], factor.args),
            information=_own_items(factor.information, items),
            sources=Sources((), ()),
        )

    factors = [taken(*x) for x in touching]
    layout = BlockStructure.of(
        {name: (int(used[name].sum()), *place.shape) for name, place in problem.layout.places},
        [(len(x.indices[0]), x.names) for x in factors],
    )
    given = {name: x[used[name]] for name, x in problem.given.items()}
    free = {name: (x | ~removed[name])[used[name]] for name, x in problem.free.items()}
    return replace(problem, given=given, free=free, factors=factors, layout=layout), used


def _minus(pair: tuple[Array, Array], space: Space) -> Floats:
    return space.minus(*pair)


def _offsets(problem: GraphProblem, origins: Params) -> Floats:
    """The flat step from the origins to `params`."""
    xp, params = problem.backend.xp, problem.params
    each = {k: params[k] - origins[k] for k, space in problem.spaces if space is ORDINARY}
    empty = {k: np.zeros((0, *place.shape), problem.working) for k, place in problem.layout.places}
    on_groups = problem.each_variable(_minus, params, origins)
    flat = problem.layout.pack(problem.backend, {**empty, **each, **on_groups})
    return xp.where(xp.isfinite(flat), flat, 0)  # Padding may be NaN.


def _linear_factor(problem: GraphProblem, origins: Params, kept: NDArray[np.int32]) -> Any:
    """A and b, in the working dtype and in the caller's."""
    (problem, origins), backend = widened((problem, origins), problem.working), problem.backend
    params, origins = problem.params, problem.polished(in_dtype(origins, problem.working))
    items = [problem.items(x, params, origins) for x in problem.factors]
    at: Any = problem.linearise(params, problem.padding(), items)
    A, b = marginal(at.hessian, at.notes.force, at.diagonal, problem.solver, kept)
    # So far b belongs to steps from `params`.
    b = b - backend.matmul(A, _offsets(problem, origins)[kept, None])[:, 0]
    one = backend.nan_unless(at.cost < np.inf, backend.xp.ones_like(at.cost))
    A, b = one * A, one * b
    if problem.dtype.itemsize < problem.working.itemsize:
        A = in_parts(backend, A)
    return (exact := (A[None], b[None])), in_dtype(exact, problem.dtype)


def _gaussian(problem: CheckedGraph, removed: _Masks) -> list[Factor]:
    """The factor on their neighbours, if they have any."""
    inner, used = _blanket(problem, removed)
    neighbours = {name: mask & ~removed[name] for name, mask in used.items()}
    chosen = {name: np.flatnonzero(mask) for name, mask in neighbours.items() if mask.any()}
    if not chosen:
        return []
    unknowns: Any = inner.layout.unpack(
        np.arange(inner.layout.blocks * inner.layout.block, dtype=np.int32)
    )
    kept = np.concatenate(
        [unknowns[name][neighbours[name][used[name]]] for name in chosen], axis=None
    )
    first = problem.first_estimates(problem.given)
    exact, rounded = run(inner, _linear_factor, {k: x[used[k]] for k, x in first.items()}, kept)
    if is_concrete(rounded) and np.isnan(values_of(rounded[1])).any():
        refuse_non_finite(problem, values_of(problem.given), {})
        raise BadArgument("graph", "have a finite cost", "one that overflows")
    # NumPy keeps float64 whatever JAX's mode, and the solvers take it as it is.
    A, b = rounded if is_traced(rounded) else values_of(exact)
    numbers, spaces = _renumbering({k: ~x for k, x in removed.items()}), dict(problem.spaces)
    residual = Gaussian(tuple((group_of(spaces[name]), len(x)) for name, x in chosen.items()))
    variables = [(name, k) for name, x in chosen.items() for k in numbers[name][x, None]]
    origins = tuple(first[name][x[None]] for name, x in chosen.items())
    return [Factor(residual, variables, (origins, A, b))]


def _remainder(graph: FactorGraph, removed: _Masks) -> list[Factor]:
    """The items that touch none of these variables."""
    numbers, factors = _renumbering({name: ~x for name, x in removed.items()}), []
    for position, given in enumerate(graph.factors):
        factor: Any = with_arrays(position, given, removed)
        names, indices = zip(*factor.variables, strict=True)
        if not len(indices[0]) or not (items := ~_touching(names, indices, removed)).any():
            continue
        args, information = factor.args, factor.information
        if not items.all():
            args, information = (
                jax.tree.map(lambda x: x[items], args),
                _own_items(information, items),
            )
        variables = [(name, numbers[name][index[items]]) for name, index in factor.variables]
        factors.append(
            Factor(given.residual, variables, args, given.shared, information, given.loss)
        )
    return factors


@reporting
def marginalise(graph: FactorGraph, variables: Mapping[str, ArrayLike]) -> FactorGraph:
    """The graph without these variables, as a sliding window needs it.

    `variables` maps names to indices of shape (k,) or (). The other variables are renumbered in
    their order. The items that touched these become one Gaussian factor on their neighbours, which
    comes last in `factors`. A factor that has no items left is dropped, and the others keep their
    order.

    The Gaussian is linearised at `graph.params`, so solve first. While it is in a graph, every
    factor takes its Jacobian in those neighbours at these first estimates, so that a window invents
    no information. It may be singular, and may itself be marginalised later. A variable that
    nothing determines may be marginalised too. The cost loses a constant, and on a linear problem
    the optimum and the covariances stay as they were.

    A robust loss on a removed item keeps the weight that it has at `graph.params`.

    It works under `jit` and `vmap` and is differentiable, but all indices have to be concrete.

    >>> import numpy as np
    >>> from jaxrot.factorgraph import between, covariance, prior
    >>> factors = [prior(None, "x", 0, 0.0), between(None, "x", [[0, 1], [1, 2]], [1.0, 1.0])]
    >>> graph = FactorGraph({"x": np.array([0.0, 1, 2])}, {"x": None}, factors)
    >>> window = marginalise(graph, {"x": 0})
    >>> window.params["x"].tolist(), covariance(window, "x", [0, 1]).round(4).ravel().tolist()
    ([1.0, 2.0], [2.0, 3.0])
    """
    problem = checked(graph, Options("auto"))
    chosen = checked_variables(variables, problem.given)[0]
    for name, indices in ("variables", chosen), ("graph", [x.indices for x in problem.factors]):
        if is_traced(indices):
            raise BadArgument(name, "have concrete indices", "traced ones. Write them inside jit")
    removed = {name: np.zeros(len(x), bool) for name, x in problem.given.items()}
    for name, index in chosen.items():
        removed[name][index] = True
    params = {name: problem.given[name][~removed[name]] for name in graph.params}
    fixed = graph.fixed and {name: ~problem.free[name][~removed[name]] for name in graph.fixed}
    factors = _remainder(graph, removed) + _gaussian(problem, removed)
    return FactorGraph(params, graph.groups, factors, fixed)
