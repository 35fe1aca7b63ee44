"""What an eager call says when a graph is not finite, or its optimum does not fit the dtype."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from jaxrot._backend import HOST, Floats
from jaxrot._calling.context import values_of
from jaxrot._calling.errors import BadArgument, warn
from jaxrot._least_squares.start import first_not_finite, refuse_unprojected
from jaxrot.factorgraph._items import linearise_item
from jaxrot.factorgraph._problem import GraphProblem, Params

_ROUNDING_WARNING = 0.01  # Of the cost, and beyond that in χ²/2.


def _at(problem: GraphProblem, params: Params) -> GraphProblem:
    return replace(values_of(problem), given=params, backend=HOST)


def _data(problem: GraphProblem) -> Iterator[tuple[str, Floats]]:
    """The arrays of items that have to be finite, with their labels."""
    for factor in problem.factors:
        label, information = f"graph.factors[{factor.position}]", factor.any_information
        if information is not None:
            yield f"{label}.information", information
        if factor.is_between:
            is_used = information is None or (information != 0).any(axis=(1, 2))
            yield f"{label}.args[0]", np.where(is_used, factor.args[0].T, 0).T


def _item_sums(problem: GraphProblem) -> list[Floats]:
    each = problem.mapped(linearise_item, problem.params, problem.layout.block)
    return [x.cost + x.diagonal.sum(axis=1) for x in each]


def refuse_non_finite(problem: GraphProblem, start: Params, aliases: Mapping[str, str]) -> None:
    """Name the first cause, if there is one. Bad data come first, for they may spoil the start."""

    def refuse(label: str, items: Floats, expected: str) -> None:
        if (item := first_not_finite(items)) is not None:
            raise BadArgument(
                aliases.get(label, label), expected, f"NaN or infinity at item {item}"
            )

    problem = _at(problem, start)
    for label, items in _data(problem):
        refuse(label, items, "be finite")
    for name, x in start.items():
        label = f"graph.params[{name!r}]"
        refuse_unprojected(aliases.get(label, label), np.where(problem.free[name], 0, x.T).T)
        refuse_unprojected(aliases.get("start", label), x)
    for factor, sums in zip(problem.factors, problem.run(_item_sums), strict=True):
        expected = "have a finite residual and derivative at the start"
        refuse(f"graph.factors[{factor.position}]", sums, expected)


def warn_if_spoiled(problem: GraphProblem, rounded: Params, cost: float) -> None:
    stored = _at(problem, rounded).run(GraphProblem.errors)[1]
    if stored - cost > _ROUNDING_WARNING * (cost + 1):
        warn(
            f"Rounding the optimum to {problem.dtype} raises its cost from {cost:.6g} to "
            f"{stored:.6g}. Turn on jax_enable_x64 and pass float64, or move the origin close to "
            "the data."
        )
