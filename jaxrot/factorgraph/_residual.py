"""A factor's function, for one item."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot._calling.arrays import Tree
from jaxrot._calling.exports import HoldsGroups
from jaxrot._compiler.programs.float64 import working_in
from jaxrot._compiler.programs.retyping import Retyping
from jaxrot._compiler.programs.sharding import varying
from jaxrot._least_squares.losses import Loss
from jaxrot._least_squares.manifold import Space
from jaxrot._least_squares.residuals import Function, as_data, in_dtype

_STATIC = {"static": True}


class Builtin(HoldsGroups):
    """One of the library's residuals. It reads nothing but its arguments."""

    @property
    def is_ours(self) -> bool:
        """Whether it calls none of the user's code, and so may be traced in any precision."""
        return True

    @property
    def has_closed_form(self) -> bool:
        """Whether it has `jacobians`."""
        return self.is_ours

    @property
    def is_regular(self) -> bool:
        """Whether its Jacobian never loses rank, so that steps can do without its curvature."""
        return False

    def jacobians(self, r: Array, *arguments: Tree) -> list[Array]:
        """In the tangent of each variable, where the residual of these arguments is r."""
        raise NotImplementedError


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Direct:
    """A `Function` for a builtin, which the solver calls as it is."""

    shared: Tree
    builtin: Any = field(metadata=_STATIC)
    size: int = field(metadata=_STATIC)
    eps = 0.0

    def arguments(self, variables: list[Array], args: Tree) -> tuple[Any, ...]:
        return *variables, *args, *in_dtype(self.shared, variables[0].dtype)

    def __call__(self, variables: list[Any], args: Tree) -> Array:
        return jnp.ravel(self.builtin(*self.arguments(variables, args)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Residual:
    """All that the items of a factor have in common."""

    value: Function | _Direct
    """Of one item's variables and its own arguments."""
    loss: Loss
    spaces: tuple[Space, ...] = field(metadata=_STATIC)
    builtin: Builtin | None = field(metadata=_STATIC)

    @property
    def has_closed_form(self) -> bool:
        return self.builtin is not None and self.builtin.has_closed_form

    @property
    def is_regular(self) -> bool:
        return self.builtin is not None and self.builtin.is_regular

    def jacobians(self, r: Array, variables: list[Any], args: Tree) -> list[Array]:
        """Of one that `has_closed_form`."""
        assert self.builtin is not None
        assert isinstance(self.value, _Direct)
        return self.builtin.jacobians(r, *self.value.arguments(variables, args))


def _example(floats: np.dtype[Any], shape: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
    """What a residual is traced with."""
    dtype = jax.dtypes.canonicalize_dtype(floats if jnp.issubdtype(dtype, jnp.floating) else dtype)
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.manual_axes:
        return varying(jnp.zeros(shape, dtype), everywhere=True)
    sharding = None if mesh.empty else jax.NamedSharding(mesh, jax.P())
    return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)


@lru_cache(64)
def _size(builtin: Any, working: np.dtype[Any], structure: Any, *types: Any) -> int:
    with working_in(working):
        variables, *others = jax.tree.unflatten(structure, [_example(working, *x) for x in types])
        return int(jax.eval_shape(builtin, *variables, *others[0], *others[1]).size)


def function_of(
    label: str, function: Any, shared: Tree, items: Tree, retyping: Retyping
) -> Function | _Direct:
    """`Residual.value`, for `items` = (variables, arguments)."""

    def value(variables: list[Array], args: Tree, *shared: Tree) -> Tree:
        return function(*variables, *args, *shared)

    types = [(x.shape[1:], x.dtype) for x in jax.tree.leaves(items)]
    try:
        if isinstance(function, Builtin) and function.is_ours:
            shared = [x if isinstance(x, jax.Array) else as_data(np.asarray(x)) for x in shared]
            types += [(x.shape, x.dtype) for x in shared]
            size = _size(function, retyping.target, jax.tree.structure((*items, shared)), *types)
            return _Direct(shared, function, size)
        example = jax.tree.unflatten(
            jax.tree.structure(items), [_example(retyping.source, *x) for x in types]
        )
        return Function.of(label, value, example, tuple(shared), retyping)
    except (TypeError, ValueError) as error:
        error.add_note(f"This is from the residual of `{label}`, called on one item.")
        raise
