"""Where and in what precision a call with concrete values runs."""

from dataclasses import replace

import numpy as np

from jaxrot._calling.errors import BadArgument, NotFinite
from jaxrot._solver.analysis import machine_for
from jaxrot._solver.machine import DEVICE, HOST, has_float64, working_in
from jaxrot._solver.plan import Plan
from jaxrot._solver.robust import Loss
from jaxrot.factorgraph._graph import FactorGraph
from jaxrot.factorgraph._items import linearise_item
from jaxrot.factorgraph._problem import CheckedFactor, GraphProblem, Params
from jaxrot.factorgraph._residual import given_loss, traced_programs

_FLOAT64 = np.dtype(np.float64)


def _widened(graph: FactorGraph, problem: GraphProblem) -> GraphProblem:
    """In float64, unless that would change what a residual means."""
    draws = any(x.residual.value.code.draws for x in problem.factors)  # Other dtype, other draws.
    if problem.working == _FLOAT64 or draws or not has_float64():
        return problem

    def widened(x: CheckedFactor) -> CheckedFactor:
        variables, factor = [problem.given[name] for name in x.names], graph.factors[x.position]
        value, jacobians = traced_programs(x.label, factor, variables, x.args, _FLOAT64)
        loss = Loss.of(given_loss(factor), value.shapes.size, _FLOAT64)
        return replace(x, residual=replace(x.residual, value=value, jacobians=jacobians, loss=loss))

    try:
        with working_in(_FLOAT64):
            return replace(problem, factors=list(map(widened, problem.factors)), working=_FLOAT64)
    except TypeError:  # A residual insists on float32.
        return problem


def placed(graph: FactorGraph, problem: GraphProblem, method: str | Plan) -> GraphProblem:
    """A concrete problem in the widest dtype that it allows, on the machine that suits it."""
    wide, items = _widened(graph, problem), sum(len(x.indices[0]) for x in problem.factors)
    return replace(wide, machine=machine_for(method, items) if wide.working == _FLOAT64 else DEVICE)


def refuse_non_finite(problem: GraphProblem, params: Params) -> None:
    """Name the first item whose linearisation is not finite."""
    parts = replace(problem, machine=HOST).each(params, linearise_item, problem.layout.block)
    for factor, x in zip(problem.factors, parts, strict=True):
        for item in np.flatnonzero(~np.isfinite(x.cost + x.diagonal.sum(axis=1)))[:1]:
            expected = "have a finite residual, derivative and information at `graph.params`"
            raise BadArgument(factor.label, expected, f"NaN or infinity at item {item}", NotFinite)
