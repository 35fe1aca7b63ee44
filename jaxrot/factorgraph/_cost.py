"""The cost of a graph, and the share of each item."""

import jax
import numpy as np
from jax import Array

from jaxrot._backend import Floats
from jaxrot._calling.errors import reporting
from jaxrot._least_squares.residuals import cast
from jaxrot.factorgraph._checked import CheckedGraph, checked
from jaxrot.factorgraph._graph import FactorGraph
from jaxrot.factorgraph._problem import GraphProblem, run


def _rounded_errors(problem: GraphProblem) -> tuple[list[Floats], Floats]:
    rounded: tuple[list[Floats], Floats] = cast(problem.errors(), problem.dtype)
    return rounded


def errors_and_cost(graph: CheckedGraph, factors: int) -> tuple[list[Array], Array]:
    """The checked graph leaves out those of the `factors` that have no items."""
    squares, total = run(graph, _rounded_errors)
    found = graph.by_position(squares)
    every = [found.get(k, np.zeros(0, graph.dtype)) for k in range(factors)]
    result: tuple[list[Array], Array] = jax.device_put((every, total))
    return result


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
