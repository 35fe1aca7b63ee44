"""A graph as the solver wants it, or an error that names the factor and the item."""

import operator
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxrot import son
from jaxrot._backend import YES, Flags, Floats, Integers
from jaxrot._calling import arrays
from jaxrot._calling.arrays import as_array, as_numbers, common_dtype
from jaxrot._calling.context import check_mesh, is_traced, values_of
from jaxrot._calling.errors import BadArgument
from jaxrot._calling.shapes import element_shape, refuse_symbolic
from jaxrot._compiler.sharding import replicated
from jaxrot._least_squares.losses import Loss
from jaxrot._least_squares.manifold import POSE_GROUPS, space_of, tangent_shape
from jaxrot._least_squares.options import checked_working_dtype, is_positive
from jaxrot._least_squares.start import are_poses
from jaxrot._sparse.analysis import fits
from jaxrot._sparse.plan import Plan
from jaxrot.factorgraph._between import Between
from jaxrot.factorgraph._blocks import BlockStructure
from jaxrot.factorgraph._graph import Factor, FactorGraph
from jaxrot.factorgraph._information import semidefinite
from jaxrot.factorgraph._placement import on_every_shard
from jaxrot.factorgraph._problem import CheckedFactor, GraphProblem, Params
from jaxrot.factorgraph._residual import Residual, traced_programs


def _array(name: str, x: Any) -> Any:
    array = as_numbers(name, x)[0]
    return replicated(array) if is_traced(array) else np.asarray(array)


def _is_list(x: object) -> bool:
    return isinstance(x, list)


def checked_name(argument: str, name: object, names: Collection[str]) -> None:
    if not isinstance(name, str) or name not in names:
        raise BadArgument(argument, f"name one of {', '.join(map(repr, names))}", repr(name))


def checked_index(argument: str, indices: Any, count: int) -> tuple[Integers, Flags]:
    """The indices within range, and whether all that are traced were."""
    index = _array(argument, indices)
    if index.size and not jnp.issubdtype(index.dtype, jnp.integer):
        raise BadArgument(argument, "hold integers", f"dtype {index.dtype}", TypeError)
    if index.ndim > 1:
        raise BadArgument(argument, "have shape (m,) or ()", index.shape)
    outside = (index < 0) | (index >= count)
    if is_traced(index):  # It cannot be refused, so it is made harmless and the result NaN.
        return jnp.clip(index, 0, count - 1).astype(jnp.int32), ~outside.any()
    if outside.any():
        got = f"{index.ravel()[outside.argmax()]} at item {outside.argmax()}"
        raise BadArgument(argument, f"index the {count} variables", got)
    return index.astype(np.int32), YES


def _item_shape(group: Any, x: Floats) -> tuple[int, ...]:
    if group is None or group is son:
        return tuple(x.shape[1:] if group is None else x.shape[-1:] * 2)
    return element_shape(group)


def _params(graph: FactorGraph) -> tuple[Params, dict[str, Any], np.dtype[Any]]:
    if not isinstance(graph.params, Mapping) or not graph.params:
        raise BadArgument("graph.params", "be a dict of arrays", repr(graph.params)[:80], TypeError)
    if not isinstance(graph.groups, Mapping) or graph.groups.keys() != graph.params.keys():
        raise BadArgument(
            "graph.groups", f"be a dict with the names {list(graph.params)}", graph.groups
        )
    refuse_symbolic("graph", graph)
    params, spaces, dtypes = {}, {}, []
    for name in sorted(graph.params):  # As `jit` orders a dict, so that a plan fits either way.
        argument, group = f"graph.params[{name!r}]", graph.groups[name]
        x, typed = as_array(argument, graph.params[name])
        params[name], spaces[name] = _array(argument, x), space_of(group)
        dtypes += [x.dtype] * typed
        item = _item_shape(group, x)
        if x.ndim == 0 or x.shape[1:] != item:
            raise BadArgument(argument, f"have shape {('count', *item)}".replace("'", ""), x.shape)
    return params, spaces, common_dtype(dtypes)


def _free(graph: FactorGraph, params: Params) -> dict[str, Flags]:
    free: dict[str, Flags] = {name: np.ones(len(x), bool) for name, x in params.items()}
    for name, mask in (graph.fixed or {}).items():
        checked_name("graph.fixed", name, params)
        mask = _array("graph.fixed", mask)
        if mask.dtype != bool or mask.shape != free[name].shape:
            got = f"{mask.dtype} of shape {mask.shape}"
            raise BadArgument(
                f"graph.fixed[{name!r}]", f"be a mask of shape {free[name].shape}", got
            )
        free[name] = ~mask
    return free


def _indices(label: str, factor: Factor, args: Any, params: Params) -> tuple[list[Integers], Flags]:
    pairs = factor.variables
    if not (
        isinstance(pairs, list | tuple)
        and pairs
        and all(isinstance(x, list | tuple) and len(x) == 2 for x in pairs)
    ):
        raise BadArgument(
            f"{label}.variables", "list pairs (name, indices)", repr(pairs)[:80], TypeError
        )
    checked = []
    for k, (name, index) in enumerate(pairs):
        checked_name(f"{label}.variables[{k}]", name, params)
        checked.append(checked_index(f"{label}.variables[{k}]", index, len(params[name])))
    lengths = [x.shape for x, _ in checked if x.ndim] + [x.shape[:1] for x in jax.tree.leaves(args)]
    if len(set(lengths)) > 1 or () in lengths:
        raise BadArgument(label, "have indices and `args` with one leading axis m", lengths)
    shape = lengths[0] if lengths else (1,)
    indices = [x if x.ndim else x.reshape(1).repeat(shape[0]) for x, _ in checked]
    return indices, reduce(operator.and_, (in_range for _, in_range in checked))


def _information(label: str, factor: Factor, m: int, d: int) -> Floats | None:
    if factor.information is None:
        return None
    information = _array(label, factor.information)
    if information.shape not in ((d, d), (m, d, d)):
        raise BadArgument(label, f"have shape {(m, d, d)} or {(d, d)}", information.shape)
    if information.dtype not in (np.float32, np.float64):
        information = information.astype(np.float32 if information.itemsize < 4 else float)
    return semidefinite(label, information) if information.size else information


def _factor(
    position: int,
    factor: Factor,
    params: Params,
    spaces: dict[str, Any],
    dtypes: tuple[np.dtype[Any], np.dtype[Any]],
    aliases: Mapping[str, str],
) -> tuple[CheckedFactor, Flags]:
    """With whether its traced parts are valid."""
    label = f"graph.factors[{position}]"

    def of(part: str) -> str:
        return aliases.get(f"{label}.{part}", f"{label}.{part}")

    if not isinstance(factor, Factor):
        raise BadArgument(label, "be a Factor", type(factor).__name__, TypeError)
    for part, given in ("args", factor.args), ("shared", factor.shared):
        if not isinstance(given, list | tuple):
            raise BadArgument(of(part), "be a tuple", type(given).__name__, TypeError)
    args = [jax.tree.map(partial(_array, of("args")), x, is_leaf=_is_list) for x in factor.args]
    indices, is_valid = _indices(label, factor, args, params)
    names, function = tuple(name for name, _ in factor.variables), factor.residual
    if isinstance(function, Between) and space_of(function.group) is not spaces[names[0]]:
        raise BadArgument(label, f"have the group of {names[0]!r}", function.group)
    items = [params[name] for name in names], args
    programs = traced_programs(label, function, factor.shared, items, dtypes)
    d = programs[0].shapes.size
    information = _information(of("information"), factor, len(indices[0]), d)
    if isinstance(function, Between) and spaces[names[0]] in POSE_GROUPS:
        is_valid &= are_poses(of("args[0]"), args[0], information)
    loss = Loss.of(factor.loss, d, dtypes[0], of("loss"))
    is_common = information is not None and information.ndim == 2
    common, own = (information, None) if is_common else (None, information)
    residual = Residual(*programs, loss, common, tuple(spaces[name] for name in names))
    checked = CheckedFactor(
        residual, indices, args, own, names, position, isinstance(function, Between)
    )
    return checked, is_valid & is_positive(values_of(loss.scale))


def checked(
    graph: FactorGraph,
    linear_solver: str | Plan | None = None,
    working_dtype: DTypeLike | None = None,
    mesh: Mesh | None = None,
    aliases: Mapping[str, str] | None = None,
) -> GraphProblem:
    """`aliases` has the names by which the caller knows parts of the graph, for the errors."""
    if not isinstance(graph, FactorGraph):
        raise BadArgument("graph", "be a FactorGraph", type(graph).__name__, TypeError)
    check_mesh(mesh)
    params, spaces, dtype = _params(graph)
    working = checked_working_dtype(working_dtype)
    dtypes = working, arrays.working_dtype(dtype)
    pairs = [
        _factor(k, x, params, spaces, dtypes, aliases or {}) for k, x in enumerate(graph.factors)
    ]
    factors = [x for x, _ in pairs if len(x.indices[0])]
    layout = BlockStructure.of(
        {name: (len(x), *tangent_shape(spaces[name], x.shape[1:])) for name, x in params.items()},
        [(len(x.indices[0]), x.names) for x in factors],
    )
    is_valid = reduce(operator.and_, (x for _, x in pairs), YES)
    method, plan = (
        ("direct", linear_solver) if isinstance(linear_solver, Plan) else (linear_solver, None)
    )
    problem = GraphProblem(
        params, _free(graph, params), factors, is_valid, tuple(spaces.items()), layout,
        dtype, working, method, mesh, plan,
    )  # fmt: skip
    if plan is not None:
        problem = replace(problem, is_valid=is_valid & fits(plan, layout.blocks, problem.blocks))
    return on_every_shard(problem)
