"""The arrays and the indices that a caller passes, each checked by itself."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrot._backend import YES, Flags, Floats, Integers
from jaxrot._calling.arrays import as_numbers
from jaxrot._calling.context import is_traced
from jaxrot._calling.errors import BadArgument, Label, located
from jaxrot._compiler.sharding import replicated
from jaxrot._least_squares.residuals import as_data
from jaxrot.factorgraph._graph import Factor


def as_given(name: str, x: Any) -> Any:
    """An array in its own dtype, which is NumPy's unless it is traced."""
    if type(x) is np.ndarray and x.dtype.kind in "fiu":  # A graph may have thousands of factors.
        return as_data(x)
    array = as_numbers(name, x)[0]
    return replicated(array) if is_traced(array) else as_data(np.asarray(array))


def _is_list(x: object) -> bool:
    return isinstance(x, list)


def checked_name(argument: str, name: object, names: Collection[str]) -> None:
    if not isinstance(name, str) or name not in names:
        raise BadArgument(argument, f"name one of {', '.join(map(repr, names))}", repr(name))


def _index(argument: str, indices: Any) -> Any:
    index = indices if type(indices) is np.ndarray else as_numbers(argument, indices)[0]
    index = replicated(index) if is_traced(index) else np.asarray(index)
    if index.size and index.dtype.kind not in "iu":
        raise BadArgument(argument, "hold integers", f"dtype {index.dtype}", TypeError)
    if index.ndim > 1:
        raise BadArgument(argument, "have shape (m,) or ()", index.shape)
    return index


def in_range(label: Label, index: Any, count: int) -> tuple[Integers, Flags]:
    outside = (index < 0) | (index >= count)
    if is_traced(index):  # It cannot be refused, so it is made harmless and the result NaN.
        return jnp.clip(index, 0, count - 1).astype(jnp.int32), ~outside.any()
    if outside.any():
        argument, item = located(label, outside.argmax())
        got = f"{index.ravel()[outside.argmax()]} at item {item}"
        raise BadArgument(argument, f"index the {count} variables", got)
    return index.astype(np.int32), YES


def checked_index(argument: str, indices: Any, count: int) -> tuple[Integers, Flags]:
    """The indices within range, and whether all that are traced were."""
    return in_range(argument, _index(argument, indices), count)


def checked_variables(
    variables: object, params: Mapping[str, Floats]
) -> tuple[dict[str, Integers], Flags]:
    """The indices (k,) of each name, and whether all that are traced are in range and differ."""
    if not isinstance(variables, Mapping):
        raise BadArgument("variables", "map names to indices", repr(variables)[:80], TypeError)
    chosen, is_valid = {}, YES
    for name, given in variables.items():
        checked_name("variables", name, params)
        index, fits = checked_index(argument := f"variables[{name!r}]", given, len(params[name]))
        chosen[name] = index = index.ravel()
        ordered = (jnp if is_traced(index) else np).sort(index)
        repeats = ordered[1:] == ordered[:-1]
        if not is_traced(repeats) and repeats.any():
            raise BadArgument(argument, "not repeat an index", f"{ordered[repeats.argmax()]} twice")
        is_valid = is_valid & fits & ~repeats.any()
    return chosen, is_valid


def with_arrays(position: int, factor: Factor, names: Collection[str]) -> Factor:
    """The factor with arrays that are NumPy's or traced, and with indices of shape (m,)."""
    label = f"graph.factors[{position}]"
    if not isinstance(factor, Factor):
        raise BadArgument(label, "be a Factor", type(factor).__name__, TypeError)
    for part, given in ("args", factor.args), ("shared", factor.shared):
        if not isinstance(given, list | tuple):
            raise BadArgument(f"{label}.{part}", "be a tuple", type(given).__name__, TypeError)
    args = jax.tree.map(partial(as_given, f"{label}.args"), tuple(factor.args), is_leaf=_is_list)
    pairs = factor.variables
    if not (
        isinstance(pairs, list | tuple)
        and pairs
        and all(isinstance(x, list | tuple) and len(x) == 2 for x in pairs)
    ):
        raise BadArgument(
            f"{label}.variables", "list pairs (name, indices)", repr(pairs)[:80], TypeError
        )
    variables = []
    for k, (name, index) in enumerate(pairs):
        checked_name(argument := f"{label}.variables[{k}]", name, names)
        variables.append((name, _index(argument, index)))
    lengths = [x.shape for _, x in variables if x.ndim]
    lengths += [x.shape[:1] for x in jax.tree.leaves(args)]
    if len(set(lengths)) > 1 or () in lengths:
        raise BadArgument(label, "have indices and `args` with one leading axis m", lengths)
    (m,) = lengths[0] if lengths else (1,)
    variables = [(name, x if x.ndim else x.reshape(1).repeat(m)) for name, x in variables]
    information = factor.information
    if information is not None:
        information = as_given(f"{label}.information", information)
    return Factor(factor.residual, variables, args, factor.shared, information, factor.loss)
