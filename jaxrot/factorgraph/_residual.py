"""A factor's function, traced for one item."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot._calling.arrays import as_array, float_dtype
from jaxrot._compiler.programs import Program
from jaxrot._compiler.sharding import varying
from jaxrot._solver.machine import Floats
from jaxrot._solver.robust import Loss, LossName, Prioritised
from jaxrot.factorgraph._graph import Factor
from jaxrot.factorgraph._offset import Offset

_Programs: TypeAlias = tuple[Program, Program | None]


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


def given_loss(factor: Factor) -> LossName:
    return factor.loss.loss if isinstance(factor.loss, Prioritised) else factor.loss


def _one_item(x: Floats, working: np.dtype[Any]) -> Any:
    """What a residual is traced with, for an array of items."""
    dtype = working if jnp.issubdtype(x.dtype, jnp.floating) else x.dtype
    like = jax.ShapeDtypeStruct(x.shape[1:], jax.dtypes.canonicalize_dtype(dtype))
    if (mesh := jax.sharding.get_abstract_mesh()).empty:
        return like
    if mesh.manual_axes:
        return varying(jnp.zeros(like.shape, like.dtype), everywhere=True)
    return like.update(sharding=jax.NamedSharding(mesh, jax.P()))


def _programs(label: str, function: Any, shared: Any, example: Any) -> _Programs:
    def value(variables: list[Array], args: Any) -> Array:
        parts = jax.tree.leaves(function(*variables, *args, *shared))
        dtype = variables[0].dtype
        return jnp.concatenate([as_array(label, r)[0].astype(dtype).ravel() for r in parts])

    def jacobians(r: Array, args: Any) -> Any:
        return function.jacobians(r, *args)[-len(example[0]) :]

    try:
        program = Program.of(value, *example, order=2, reads=shared)
    except (TypeError, ValueError) as error:
        error.add_note(f"This is from the residual of `{label}`, called on one item.")
        raise
    if not (isinstance(function, Offset) and function.has_closed_form):
        return program, None
    r = _one_item(np.zeros((0, program.shapes.size)), program.shapes.dtype)
    return program, Program.of(jacobians, r, example[1])


@lru_cache(64)
def _offset_programs(
    label: str, offset: Offset, default_dtype: object, structure: Any, *leaves: Any
) -> _Programs:
    """Unlike a user's function, this one reads nothing that could change between calls."""
    return _programs(label, offset, (), jax.tree.unflatten(structure, leaves))


def traced_programs(
    label: str, factor: Factor, variables: list[Floats], args: Any, working: np.dtype[Any]
) -> _Programs:
    """`Residual.value` and `Residual.jacobians`, which compute in the `working` dtype."""

    def own_copy(x: Any) -> Any:
        """JAX may remember the user's NumPy array in float32."""
        return x.astype(working) if isinstance(x, np.ndarray) and x.dtype == float else x

    example = jax.tree.map(lambda x: _one_item(x, working), (variables, args))
    if isinstance(factor.residual, Offset) and jax.sharding.get_abstract_mesh().empty:
        leaves, structure = jax.tree.flatten(example)
        return _offset_programs(label, factor.residual, float_dtype(None), structure, *leaves)
    return _programs(label, factor.residual, jax.tree.map(own_copy, factor.shared), example)
