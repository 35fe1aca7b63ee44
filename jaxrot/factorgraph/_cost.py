"""The cost of a graph, and the share of each item."""

from dataclasses import replace

import jax
import numpy as np
from jax import Array

from jaxrot._calling.context import is_staging, is_traced
from jaxrot._calling.errors import reporting
from jaxrot._compiler.programs import run_compiled
from jaxrot._solver.machine import HOST, working_in
from jaxrot.factorgraph._checked import checked
from jaxrot.factorgraph._eager import placed
from jaxrot.factorgraph._graph import FactorGraph
from jaxrot.factorgraph._problem import GraphProblem


def _errors_and_cost(graph: FactorGraph) -> tuple[list[Array], Array]:
    problem = checked(graph)
    if is_staging() or is_traced(problem):
        squares, total = run_compiled(GraphProblem.errors, problem.on_every_shard())
    else:
        wide = replace(placed(graph, problem, "direct"), machine=HOST)
        with working_in(wide.working):
            squares, total = wide.errors()
    found = {x.position: y for x, y in zip(problem.factors, squares, strict=True)}
    every = [found.get(k, np.zeros(0)) for k in range(len(graph.factors))]
    result: tuple[list[Array], Array] = jax.device_put(
        jax.tree.map(lambda x: x.astype(problem.dtype), (every, total))
    )
    return result


@reporting
def cost(graph: FactorGraph) -> Array:
    """The sum of the factors' costs at `graph.params`. It is NaN if a residual is."""
    return _errors_and_cost(graph)[1]


@reporting
def errors(graph: FactorGraph) -> list[Array]:
    """For each factor, rᵀΛr of its items (m,) at `graph.params`, before any loss.

    If Λ is right they follow χ² with as many degrees as r is long, so large ones mark outliers.
    """
    return _errors_and_cost(graph)[0]
