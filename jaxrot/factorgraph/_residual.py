"""A factor's function, traced for one item."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot._backend import Tree
from jaxrot._calling.pytrees import HoldsGroups
from jaxrot._compiler.float64 import working_in
from jaxrot._compiler.programs import Program
from jaxrot._compiler.sharding import varying
from jaxrot._least_squares.losses import Loss
from jaxrot._least_squares.residuals import cast, traced

_Programs: TypeAlias = tuple[Program, Program | None]
_Dtypes: TypeAlias = tuple[np.dtype[Any], np.dtype[Any]]
"""The solver's, and the caller's."""


class Builtin(HoldsGroups):
    """One of the library's residuals. It reads nothing but its arguments, so it is traced once."""

    @property
    def has_closed_form(self) -> bool:
        """Whether it has `jacobians`."""
        return True

    @property
    def is_regular(self) -> bool:
        """Whether its Jacobian never loses rank, so that steps can do without its curvature."""
        return False

    def jacobians(self, r: Array, *arguments: Any) -> list[Array]:
        """In the tangent of each variable, where the residual of these arguments is r."""
        raise NotImplementedError


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Residual:
    """All that the items of a factor have in common."""

    value: Program
    """Of one item's variables and its own arguments."""
    jacobians: Program | None
    """Of the value, the variables and the arguments, where they have a closed form."""
    loss: Loss
    spaces: tuple[Any, ...] = field(metadata={"static": True})
    is_regular: bool = field(metadata={"static": True})
    """As in `Builtin`."""
    is_between: bool = field(metadata={"static": True})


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

    def jacobians(r: Array, variables: list[Array], args: Tree) -> Tree:
        return function.jacobians(r, *variables, *args, *cast(shared, r.dtype))

    def example(dtype: np.dtype[Any]) -> Tree:
        return jax.tree.map(lambda x: _example(x, dtype), item)

    program = traced(label, value, example, tuple(shared), *dtypes)
    if not (isinstance(function, Builtin) and function.has_closed_form):
        return program, None
    with working_in(dtypes[0]):
        r = _example(jax.ShapeDtypeStruct(program.shapes.shape, np.float32), dtypes[0])
        return program, Program.of(jacobians, r, *example(dtypes[0]))


@lru_cache(64)
def _builtin_programs(
    function: Builtin, dtypes: _Dtypes, shared: tuple[Any, ...], structure: Any, *leaves: Any
) -> _Programs:
    arrays = [np.frombuffer(data, dtype).reshape(shape) for data, dtype, shape in shared]
    item = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*x) for x in leaves])
    return _programs("residual", function, arrays, item, dtypes)


def traced_programs(
    label: str, function: Any, shared: Tree, items: Tree, dtypes: _Dtypes
) -> _Programs:
    """`Residual.value` and `Residual.jacobians`, for `items` = (variables, arguments)."""
    leaves, structure = jax.tree.flatten(items)
    types = [(x.shape[1:], x.dtype) for x in leaves]
    is_constant = all(isinstance(x, np.ndarray) for x in shared)
    try:
        if isinstance(function, Builtin) and is_constant and jax.sharding.get_abstract_mesh().empty:
            values = tuple((x.tobytes(), x.dtype, x.shape) for x in shared)
            return _builtin_programs(function, dtypes, values, structure, *types)
        item = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*x) for x in types])
        return _programs(label, function, shared, item, dtypes)
    except (TypeError, ValueError) as error:
        error.add_note(f"This is from the residual of `{label}`, called on one item.")
        raise
