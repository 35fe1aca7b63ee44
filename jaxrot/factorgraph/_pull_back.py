"""A graph's own part in the derivative of its optimum: the chain rule through its items."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot._backend import DEVICE, Backend, Flags, Floats, over_items
from jaxrot._compiler.partials import Wanted, partial_vjp
from jaxrot._compiler.programs import run_compiled
from jaxrot._compiler.sharding import varying
from jaxrot._least_squares.algebra import expanded_plus
from jaxrot._least_squares.derivative import Weights
from jaxrot._least_squares.manifold import tangent_shape
from jaxrot._least_squares.problem import Linearisation
from jaxrot.factorgraph._items import Item, linearise_item, matrix_entries, without_padding
from jaxrot.factorgraph._residual import Residual

if TYPE_CHECKING:
    from jaxrot.factorgraph._problem import GraphProblem, Params

_Inputs = tuple[Residual, Item]


def _of_step(pair: tuple[Array, Array], space: Any) -> Array:
    g, cotangent = pair
    zero = varying(jnp.zeros(tangent_shape(space, g.shape), g.dtype), g)
    return jnp.ravel(jax.vjp(partial(expanded_plus, space, g, order=1), zero)[1](cotangent)[0])


def to_tangent(problem: "GraphProblem", params: "Params", cotangent: "Params") -> Floats:
    free = {name: problem.where_free(name, x, 0) for name, x in cotangent.items()}
    params = jax.tree.map(problem.backend.xp.nan_to_num, params)  # Padding may be NaN.
    steps = free | problem.each_variable(_of_step, params, free)
    return problem.layout.pack(problem.backend, steps)


def to_inputs(
    problem: "GraphProblem",
    wanted: "GraphProblem",
    params: "Params",
    at: Linearisation,
    weights: Weights,
) -> "GraphProblem":
    backend, factors = problem.backend, []
    given = {name: mark and weights.params[name] for name, mark in wanted.given.items()}
    adjoint = weights.gradient.reshape(problem.layout.blocks, -1)
    known = problem.knowing(at).factors
    parts = zip(known, wanted.factors, problem.blocks, at.notes.is_padding, strict=True)
    for factor, marks, blocks, is_padding in parts:
        variables, free = ([x[name] for name in factor.names] for x in (wanted.given, wanted.free))
        item = Item(variables, free, marks.args, marks.information, None)  # type: ignore[arg-type]
        own = backend.xp.take(adjoint, blocks, axis=0, mode="clip").reshape(len(blocks), -1)
        inputs = (
            problem.items(factor, params),
            is_padding,
            problem.layout.unpadded(factor.names, own),
        )
        residual, item = _of_factor(
            backend, factor.residual, inputs, weights.cost, (marks.residual, item)
        )
        information: Any = item.information
        if information is not None and len(cast(Floats, factor.information)) == 1:
            information = information.sum(axis=0, keepdims=True)
        factors.append(replace(marks, residual=residual, args=item.args, information=information))
        for name, index, x in zip(factor.names, factor.indices, item.variables, strict=True):
            if x is not None:
                given[name] = given[name] + backend.segment_sum(x, index, len(params[name]))
    # The start of a free variable has no say in the optimum.
    held = {name: problem.where_free(name, 0, x) for name, x in given.items() if x is not None}
    return replace(wanted, given=given | held, factors=factors)


def _of_factor(
    backend: Backend,
    residual: Residual,
    inputs: tuple[Item, Flags, Floats],
    of_cost: Floats,
    wanted: _Inputs,
) -> _Inputs:
    if not jax.tree.leaves(wanted, is_leaf=lambda x: isinstance(x, Wanted)):
        return wanted
    count, entries, results = len(inputs[1]), matrix_entries(residual, inputs[0]), []
    for chunk, rows in backend.chunks((inputs, np.arange(count)), entries):
        is_new = np.diff(rows, prepend=-1) > 0  # The copies that fill up a chunk must not count.
        results.append(run_compiled(_of_chunk, residual, *chunk, of_cost, is_new, wanted))
    shared, own = zip(*results, strict=True)
    total = jax.tree.map(lambda *x: backend.xp.stack(x).sum(axis=0), *shared)
    return total, backend.joined(list(own), count)


def _of_chunk(
    residual: Residual,
    items: Item,
    is_padding: Flags,
    adjoint: Floats,
    of_cost: Floats,
    is_new: Flags,
    wanted: _Inputs,
) -> _Inputs:
    def mapped(residual: Residual, items: Item) -> tuple[Floats, Floats]:
        found = over_items(DEVICE, linearise_item, (residual,), items)
        return found.cost, found.gradient

    weights = of_cost * is_new, adjoint * is_new[:, None]
    return partial_vjp(
        lambda x: without_padding(DEVICE, mapped, *x, is_padding),
        (residual, items),
        wanted,
        weights,
    )
