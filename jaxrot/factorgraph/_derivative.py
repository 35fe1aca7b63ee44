"""The derivative of a graph's optimum: as a program, or for an eager `grad` on the host."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot._calling.context import is_traced, values_of
from jaxrot._compiler.implicit import implicit
from jaxrot._compiler.programs import run_compiled
from jaxrot._compiler.shortcut import with_concrete_transpose
from jaxrot._solver.derivative import optimum_tangent, polish
from jaxrot._solver.levenberg import Solution
from jaxrot._solver.machine import DEVICE, HOST, Flags, Floats, working_in
from jaxrot._solver.manifold import Ordinary, tangent_shape
from jaxrot._solver.plan import Plan
from jaxrot.factorgraph._items import Item, item_gradient, matrix_entries, without_padding
from jaxrot.factorgraph._mapping import chunks, over_items
from jaxrot.factorgraph._problem import CheckedFactor, GraphProblem, Params
from jaxrot.factorgraph._residual import Residual

Optimum: TypeAlias = tuple[Params, Floats]
"""The parameters and the cost."""


def _tangent(optimum: Optimum, inputs: tuple[GraphProblem, Flags], changes: Any) -> Optimum:
    problem, converged = inputs
    params = {name: x.astype(problem.working) for name, x in optimum[0].items()}
    polished = polish(*lax.stop_gradient((problem, params)), converged)
    # At the polished values, but still a function of the inputs, for the next derivative's sake.
    exact = jax.tree.map(lambda x, y: x + lax.stop_gradient(y - x), params, polished.params)
    tangent = optimum_tangent(
        problem,
        changes[0],
        params,
        exact,
        partial(GraphProblem.cost_and_gradient, padding=polished.at.padding),
        lambda _, rhs: polished.solve(rhs),
    )
    rounded: Optimum = jax.tree.map(lambda dx, x: dx.astype(x.dtype), tangent, optimum)
    return rounded


def differentiable(problem: GraphProblem, found: Solution) -> Solution:
    """The solution of `problem`, which was found without its derivative."""
    inputs: tuple[GraphProblem, Flags] = problem, found.converged
    optimum: Optimum = found[:2]
    params, cost = implicit(optimum, inputs, _tangent, skip_zeros=True)
    return found._replace(params=params, cost=cast(Array, cost))


def _to_tangent(pair: tuple[Array, Array], space: Any) -> Any:
    """A cotangent of an element's entries, as one of its step."""
    g, cotangent = pair
    zero = jnp.zeros(tangent_shape(space, g.shape), g.dtype)
    return jax.vjp(partial(space.plus, g), zero)[1](cotangent)[0].reshape(-1)


def _pull_back_chunk(
    residual: Residual, chunk: Any, wanted: tuple[int, ...], block: int
) -> list[Array]:
    """The cotangents of the `wanted` leaves of the residual and the items."""
    items, is_padding, cotangents = chunk
    leaves, structure = jax.tree.flatten((residual, items))

    def mapped(residual: Residual, items: Item) -> tuple[Floats, Floats]:
        return over_items(DEVICE, item_gradient, (residual,), items, block)

    def gradients(*moving: Array) -> tuple[Floats, Floats]:
        inputs = dict(enumerate(leaves)) | dict(zip(wanted, moving, strict=True))
        residual, items = jax.tree.unflatten(structure, inputs.values())
        return without_padding(mapped, residual, items, is_padding)

    return list(jax.vjp(gradients, *(leaves[k] for k in wanted))[1](cotangents))


def _pull_back_factor(
    problem: GraphProblem,
    factor: CheckedFactor,
    inputs: tuple[Item, Flags, tuple[Floats, Floats]],
    wanted: tuple[int, ...],
) -> list[Floats]:
    count, entries, parts = len(inputs[1]), matrix_entries(factor.residual, inputs[0]), []
    for (items, is_padding, cotangents), rows in chunks((inputs, np.arange(count)), entries):
        is_new = np.diff(rows, prepend=-1) > 0  # The copies that fill a chunk must not count.
        chunk = items, is_padding, (cotangents[0] * is_new, cotangents[1] * is_new[:, None])
        options: dict[str, Any] = {"wanted": wanted, "block": problem.layout.block}
        parts.append(run_compiled(_pull_back_chunk, factor.residual, chunk, **options))
    shared = len(jax.tree.leaves(factor.residual))
    return [
        np.sum(pieces, axis=0) if k < shared else np.concatenate(pieces)[:count]
        for k, pieces in zip(wanted, zip(*values_of(parts), strict=True), strict=True)
    ]


def _pull_back(
    problem: GraphProblem,
    sources: GraphProblem,
    params: Params,
    converged: Flags,
    cotangent: Optimum,
) -> dict[int, Floats]:
    """The transpose of `_tangent`, in NumPy.

    `sources` has in place of each array the number of the input that it is, or −1.
    """
    polished = polish(problem, params, converged)
    of_params, of_cost = jax.tree.map(lambda x: x.astype(problem.working), cotangent)
    of_steps = {
        name: of_params[name]
        if space is Ordinary or not len(of_params[name])
        else over_items(HOST, _to_tangent, (), (params[name], of_params[name]), space)
        for name, space in problem.spaces
    }
    of_gradient = -polished.solve(problem.layout.pack(HOST, of_steps))[:, None]
    totals: dict[Any, Any] = {}

    def add(source: Any, value: Floats) -> None:
        if source >= 0:
            totals[source] = totals.get(source, 0) + value

    def add_if_fixed(name: str, value: Floats) -> None:
        add(sources.given[name], np.where(problem.free[name], 0, value.T).T)

    for name in problem.given:
        add_if_fixed(name, of_params[name])
    parts = zip(problem.factors, sources.factors, problem.blocks, polished.at.padding, strict=True)
    for factor, source, blocks, is_padding in parts:
        variables, free = (
            [x[name] for name in factor.names] for x in (sources.given, sources.free)
        )
        own_arrays = source.args, source.information, source.priority
        item = Item(variables, free, *own_arrays)  # type: ignore[arg-type]
        numbers = jax.tree.leaves((source.residual, item))
        if not (wanted := tuple(k for k, number in enumerate(numbers) if number >= 0)):
            continue
        own = np.full(len(blocks), of_cost), polished.at.system.gather(of_gradient, blocks)[..., 0]
        inputs = problem.items(factor, polished.params), is_padding, own
        first = len(jax.tree.leaves(factor.residual))
        for k, value in zip(
            wanted, _pull_back_factor(problem, factor, inputs, wanted), strict=True
        ):
            if first <= k < first + len(variables):
                name, index = factor.names[k - first], factor.indices[k - first]
                add_if_fixed(name, HOST.segment_sum(value, index, len(problem.free[name])))
            else:
                add(numbers[k], value)
    return totals


def differentiable_eagerly(
    problem: GraphProblem, wide: GraphProblem, method: str | Plan, found: Solution, exact: Params
) -> Solution:
    """`differentiable` under an eager transformation, for the solution of `wide` on the host.

    `exact` are its parameters before they were rounded. The backward pass of `grad` stays on the
    host. Whatever else is asked for goes to the device, as `problem`.
    """
    # An array that the graph holds twice is one input, whose cotangents add up.
    tracers = {id(x): x for x in jax.tree.leaves(problem) if is_traced(x)}
    numbers = {key: k for k, key in enumerate(tracers)}
    sources, wide_sources = (
        jax.tree.map(lambda x: numbers.get(id(x), -1), tree) for tree in (problem, wide)
    )
    problem, wide, converged = values_of((problem, wide, found.converged))

    def rule(optimum: Optimum, inputs: list[Array], tangents: list[Any]) -> Any:
        moving = [k for k, dx in enumerate(tangents) if dx is not None]
        outputs, structure = jax.tree.flatten(optimum)

        def on_device(*changes: Array) -> list[Array]:
            known = jax.tree.map(lambda k, x: x if k < 0 else inputs[k], sources, problem)
            known = known.analysed(method)
            change = jax.tree.map(dict(zip(moving, changes, strict=True)).get, sources)
            change = replace(change, solver=jax.tree.map(lambda _: None, known.solver))
            return jax.tree.leaves(
                run_compiled(_tangent, optimum, (known, converged), (change, None))
            )

        def on_host(*cotangents: Floats) -> Sequence[Floats]:
            with working_in(wide.working):
                cotangent = jax.tree.unflatten(structure, cotangents)
                totals = _pull_back(
                    wide.analysed(method), wide_sources, exact, converged, cotangent
                )
            zeros = (np.zeros_like(inputs[k], jax.typeof(inputs[k]).dtype) for k in moving)
            return [
                x + np.asarray(totals.get(k, 0), x.dtype)
                for k, x in zip(moving, zeros, strict=True)
            ]

        changes = [tangents[k] for k in moving]
        if is_traced(optimum, inputs):  # It is being differentiated again.
            return jax.tree.unflatten(structure, on_device(*changes))
        linear = with_concrete_transpose(on_device, on_host, changes, like=outputs)
        return jax.tree.unflatten(structure, linear)

    params, cost = implicit(found[:2], list(tracers.values()), rule, skip_zeros=True)
    return found._replace(params=params, cost=cost)
