"""A graph as the solver wants it, or an error that names the factor and the item."""

import operator
from collections.abc import Collection, Mapping
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrot import son
from jaxrot._calling.arrays import as_array, as_numbers, common_dtype, working_dtype
from jaxrot._calling.context import is_traced, values_of
from jaxrot._calling.errors import BadArgument
from jaxrot._calling.shapes import element_shape, refuse_symbolic
from jaxrot._compiler.sharding import replicated
from jaxrot._solver.machine import YES, Flags, Floats, Integers
from jaxrot._solver.manifold import POSE_GROUPS, space_of, tangent_shape
from jaxrot._solver.robust import Loss, Prioritised
from jaxrot._solver.start import are_poses
from jaxrot._solver.stopping import is_positive
from jaxrot.factorgraph._graph import Factor, FactorGraph
from jaxrot.factorgraph._information import semidefinite
from jaxrot.factorgraph._layout import Layout
from jaxrot.factorgraph._offset import Offset
from jaxrot.factorgraph._problem import CheckedFactor, GraphProblem, Params
from jaxrot.factorgraph._residual import Residual, given_loss, traced_programs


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
    for item in np.flatnonzero(outside)[:1]:
        raise BadArgument(
            argument, f"index the {count} variables", f"{index.ravel()[item]} at item {item}"
        )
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
    information = _array(f"{label}.information", factor.information)
    if information.shape not in ((d, d), (m, d, d)):
        raise BadArgument(
            f"{label}.information", f"have shape {(m, d, d)} or {(d, d)}", information.shape
        )
    if information.dtype not in (np.float32, np.float64):
        information = information.astype(np.float32 if information.itemsize < 4 else float)
    return semidefinite(f"{label}.information", information) if information.size else information


def _factor(
    position: int, factor: Factor, params: Params, spaces: dict[str, Any], working: np.dtype[Any]
) -> tuple[CheckedFactor, Flags]:
    """With whether its traced parts are valid."""
    label = f"graph.factors[{position}]"
    if not isinstance(factor, Factor):
        raise BadArgument(label, "be a Factor", type(factor).__name__, TypeError)
    for part in "args", "shared":
        if not isinstance(given := getattr(factor, part), list | tuple):
            raise BadArgument(f"{label}.{part}", "be a tuple", type(given).__name__, TypeError)
    args = [
        jax.tree.map(partial(_array, f"{label}.args"), x, is_leaf=_is_list) for x in factor.args
    ]
    indices, is_valid = _indices(label, factor, args, params)
    names = tuple(name for name, _ in factor.variables)
    is_offset = isinstance(function := factor.residual, Offset)
    if isinstance(function, Offset) and space_of(function.group) is not spaces[names[0]]:
        raise BadArgument(label, f"have the group of {names[0]!r}", function.group)
    programs = traced_programs(label, factor, [params[name] for name in names], args, working)
    d = programs[0].shapes.size
    information = _information(label, factor, len(indices[0]), d)
    if is_offset and spaces[names[0]] in POSE_GROUPS:
        is_valid &= are_poses(f"{label}.args[0]", args[0], information)
    loss = Loss.of(given_loss(factor), d, working, f"{label}.loss")
    priority = factor.loss.priority if isinstance(factor.loss, Prioritised) else None
    is_common = information is not None and information.ndim == 2
    common, own = (information, None) if is_common else (None, information)
    residual = Residual(*programs, loss, common, tuple(spaces[name] for name in names))
    checked = CheckedFactor(residual, indices, args, own, priority, names, position)
    return checked, is_valid & is_positive(values_of(loss.scale))


def checked(graph: FactorGraph) -> GraphProblem:
    if not isinstance(graph, FactorGraph):
        raise BadArgument("graph", "be a FactorGraph", type(graph).__name__, TypeError)
    params, spaces, dtype = _params(graph)
    working = working_dtype(dtype)
    pairs = [_factor(k, x, params, spaces, working) for k, x in enumerate(graph.factors)]
    factors = [x for x, _ in pairs if len(x.indices[0])]
    layout = Layout.of(
        {name: (len(x), *tangent_shape(spaces[name], x.shape[1:])) for name, x in params.items()},
        [(len(x.indices[0]), x.names) for x in factors],
    )
    is_valid = reduce(operator.and_, (x for _, x in pairs), YES)
    free, named_spaces = _free(graph, params), tuple(spaces.items())
    return GraphProblem(params, free, factors, is_valid, named_spaces, layout, dtype, working)
