"""The cost of a graph, and what an eager call says when that or its optimum is not finite."""

from collections.abc import Iterator, Mapping
from dataclasses import fields

import jax
import numpy as np
from jax import Array

from jaxrot._backend import HOST, Floats
from jaxrot._calling.errors import BadArgument, reporting, warn
from jaxrot._compiler.context import values_of
from jaxrot._least_squares.manifold import group_of
from jaxrot._least_squares.residuals import in_dtype
from jaxrot._least_squares.start import first_not_finite, refuse_reflections, refuse_unprojected
from jaxrot.factorgraph._checked import CheckedGraph, Params, checked
from jaxrot.factorgraph._factors import Between
from jaxrot.factorgraph._graph import FactorGraph
from jaxrot.factorgraph._items import linearise_item
from jaxrot.factorgraph._merging import Sources
from jaxrot.factorgraph._problem import GraphProblem, run

_ROUNDING_WARNING = 0.01  # Of the cost, and beyond that in χ²/2.


def _rounded_errors(problem: GraphProblem) -> tuple[list[Floats], Floats]:
    return in_dtype(problem.errors(), problem.dtype)


def errors_and_cost(graph: CheckedGraph, factors: int) -> tuple[list[Array], Array]:
    """The checked graph leaves out those of the `factors` that have no items."""
    squares, total = run(graph, _rounded_errors)
    found = graph.by_position(squares)
    every = [found.get(k, np.zeros(0, graph.dtype)) for k in range(factors)]
    return jax.device_put((every, total))


@reporting
def cost(graph: FactorGraph) -> Array:
    """The sum of the factors' costs at `graph.params`, as a scalar. It is NaN if a residual is."""
    return errors_and_cost(checked(graph), len(graph.factors))[1]


@reporting
def errors(graph: FactorGraph) -> list[Array]:
    """For each factor, rᵀΛr of its items (m,) at `graph.params`, before any loss.

    If Λ is right they follow χ² with as many degrees as r is long, so large ones mark outliers.
    """
    return errors_and_cost(checked(graph), len(graph.factors))[0]


def _at(graph: CheckedGraph, params: Params) -> GraphProblem:
    """On the host, with no linear solver."""
    data = {x.name: getattr(graph, x.name) for x in fields(CheckedGraph)}
    problem = GraphProblem(**data | {"given": params}, backend=HOST, solver=None)  # type: ignore[arg-type]
    return values_of(problem)


def _data(problem: GraphProblem) -> Iterator[tuple[Sources, str, Floats]]:
    """The arrays of items that have to be finite, each with its part of a factor."""
    for factor in problem.factors:
        if (information := factor.information) is not None:
            yield factor.sources, ".information", information
        if isinstance(factor.residual.builtin, Between):
            is_used = information is None or (information != 0).any(axis=(1, 2))
            yield factor.sources, ".args[0]", np.where(is_used, factor.args[0].T, 0).T


def _item_sums(problem: GraphProblem) -> list[Floats]:
    each = problem.mapped(linearise_item, problem.all_items(problem.params))
    return [x.cost + x.diagonal.sum(axis=1) for x in each]


def refuse_non_finite(graph: CheckedGraph, start: Params, aliases: Mapping[str, str]) -> None:
    """Name the first cause, if there is one. Bad data come first, for they may spoil the start."""

    def refuse(sources: Sources, part: str, items: Floats, expected: str) -> None:
        if (first := first_not_finite(items)) is not None:
            argument, item = sources.label(part, aliases, first)
            raise BadArgument(argument, expected, f"NaN or infinity at item {item}")

    problem = _at(graph, start)
    for data in _data(problem):
        refuse(*data, "be finite")
    for name, x in start.items():
        label = f"graph.params[{name!r}]"
        held, group = np.where(problem.free[name], 0, x.T).T, group_of(dict(graph.spaces)[name])
        refuse_unprojected(aliases.get(label, label), held)
        refuse_reflections(aliases.get(label, label), group, held)
        refuse_unprojected(aliases.get("start", label), x)
    for factor, sums in zip(problem.factors, run(problem, _item_sums), strict=True):
        expected = "have a finite residual and derivative at the start"
        refuse(factor.sources, "", sums, expected)


def warn_if_spoiled(graph: CheckedGraph, rounded: Params, cost: float) -> None:
    stored = run(_at(graph, rounded), GraphProblem.errors)[1]
    if stored - cost > _ROUNDING_WARNING * (cost + 1):
        warn(
            f"Rounding the optimum to {graph.dtype} raises its cost from {cost:.6g} to "
            f"{stored:.6g}. Pass the start as NumPy float64, or move the origin close to the data."
        )
