"""A factor's function, traced for one item."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot._backend import Floats, Tree
from jaxrot._compiler.float64 import working_in
from jaxrot._compiler.programs import Program
from jaxrot._compiler.sharding import varying
from jaxrot._least_squares.losses import Loss
from jaxrot._least_squares.residuals import traced
from jaxrot.factorgraph._between import Between

_Programs: TypeAlias = tuple[Program, Program | None]
_Dtypes: TypeAlias = tuple[np.dtype[Any], np.dtype[Any]]
"""The solver's, and the caller's."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Residual:
    """All that the items of a factor have in common."""

    value: Program
    """Of one item's variables and its own arguments."""
    jacobians: Program | None
    """Of the value and the arguments, where they have a closed form that needs no more."""
    loss: Loss
    information: Floats | None
    """(d, d), if one serves all."""
    spaces: tuple[Any, ...] = field(metadata={"static": True})


def _example(like: jax.ShapeDtypeStruct, floats: np.dtype[Any]) -> Any:
    """What a residual is traced with."""
    dtype = floats if jnp.issubdtype(like.dtype, jnp.floating) else like.dtype
    like = like.update(dtype=jax.dtypes.canonicalize_dtype(dtype))
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.manual_axes:
        return varying(jnp.zeros(like.shape, like.dtype), everywhere=True)
    return like if mesh.empty else like.update(sharding=jax.NamedSharding(mesh, jax.P()))


def _programs(label: str, function: Any, shared: Tree, item: Tree, dtypes: _Dtypes) -> _Programs:
    def value(variables: list[Array], args: Tree, *shared: Tree) -> Tree:
        return function(*variables, *args, *shared)

    def jacobians(r: Array, args: Tree) -> Tree:
        return function.jacobians(r, *args)[-len(item[0]) :]

    def example(dtype: np.dtype[Any]) -> Tree:
        return jax.tree.map(lambda x: _example(x, dtype), item)

    try:
        program = traced(label, value, example, tuple(shared), *dtypes)
    except (TypeError, ValueError) as error:
        error.add_note(f"This is from the residual of `{label}`, called on one item.")
        raise
    if not (isinstance(function, Between) and function.has_closed_form):
        return program, None
    with working_in(dtypes[0]):
        r = _example(jax.ShapeDtypeStruct(program.shapes.shape, np.float32), dtypes[0])
        return program, Program.of(jacobians, r, example(dtypes[0])[1])


@lru_cache(64)
def _between_programs(
    label: str, function: Between, dtypes: _Dtypes, structure: Any, *leaves: Any
) -> _Programs:
    """Unlike a user's function, this one reads nothing that could change between calls."""
    return _programs(label, function, (), jax.tree.unflatten(structure, leaves), dtypes)


def traced_programs(
    label: str, function: Any, shared: Tree, items: Tree, dtypes: _Dtypes
) -> _Programs:
    """`Residual.value` and `Residual.jacobians`, for `items` = (variables, arguments)."""
    item = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), items)
    if isinstance(function, Between) and jax.sharding.get_abstract_mesh().empty:
        leaves, structure = jax.tree.flatten(item)
        return _between_programs(label, function, dtypes, structure, *leaves)
    return _programs(label, function, shared, item, dtypes)
