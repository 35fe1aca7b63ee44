"""A user's function as a program in the working dtype."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot._backend import Floats, Tree
from jaxrot._calling.arrays import as_array
from jaxrot._compiler.float64 import working_in
from jaxrot._compiler.programs import Program, is_narrower
from jaxrot._compiler.sharding import replicated

T = TypeVar("T")


def cast(tree: Tree, dtype: np.dtype[Any]) -> Tree:
    """The arrays of floats. NumPy's are copied, for JAX may remember one in another precision."""

    def one(x: Any) -> Any:
        is_array = isinstance(x, np.ndarray | np.generic | jax.Array)
        return x.astype(dtype) if is_array and jnp.issubdtype(x.dtype, jnp.floating) else x

    return jax.tree.map(one, tree)


def widened(tree: T, dtype: np.dtype[Any]) -> T:
    """With each traced array converted once, so that its cotangents are summed in `dtype`.

    Converted at each use, they would be rounded apart, and in a second derivative they cancel.
    """

    def one(x: Any) -> Any:
        if isinstance(x, Program):
            return x.widened(dtype)
        return x.astype(dtype) if is_narrower(x, dtype) else x

    wide: T = jax.tree.map(one, tree, is_leaf=lambda x: isinstance(x, Program))
    return wide


def traced(
    label: str,
    function: Callable[..., Tree],
    example: Callable[[np.dtype[Any]], tuple[Tree, ...]],
    shared: tuple[Tree, ...],
    working: np.dtype[Any],
    given: np.dtype[Any],
) -> Program:
    """`function(*example, *shared)` as one flat vector, where `example` makes inputs of a dtype.

    A function that cannot take the `working` dtype, or would then mean something else, is evaluated
    in the dtype that the caller has `given`, and its values are widened.
    """

    def program(dtype: np.dtype[Any], wide: bool) -> Program:
        def flat(*inputs: Tree) -> Array:
            parts = jax.tree.leaves(function(*inputs, *(cast(shared, dtype) if wide else shared)))
            return jnp.concatenate(
                [replicated(as_array(label, r)[0]).astype(dtype).ravel() for r in parts]
            )

        return Program.of(flat, *example(dtype), order=2, reads=shared)

    with contextlib.suppress(TypeError) if working != given else contextlib.nullcontext():
        with working_in(working):
            found = program(working, wide=True)
        if working == given or not found.code.depends_on_dtype:
            return found
    as_given = program(given, wide=False)

    def converted(*inputs: Tree) -> Array:
        types = iter(as_given.code.jaxpr.in_avals[len(as_given.arrays) :])
        r: Array = as_given(*jax.tree.map(lambda x: x.astype(next(types).dtype), inputs))
        return r.astype(working)

    with working_in(working):
        return Program.of(converted, *example(working), order=2, reads=shared)


def with_value(r: Array, value: Floats | None) -> Array:
    """`value` if there is one, with the derivatives of r."""
    return r if value is None else r + jax.lax.stop_gradient(value - r)


def jacobian(function: Callable[[Tree], Tree], x: Tree, forward: bool = True) -> tuple[Tree, Array]:
    """The Jacobian and the value, in `forward` mode unless a `custom_vjp` rules that out."""

    def twice(x: Tree) -> tuple[Array, ...]:
        return (function(x),) * 2

    with contextlib.suppress(TypeError):
        if forward:
            return tuple(jax.jacfwd(twice, has_aux=True)(x))
    return tuple(jax.jacrev(twice, has_aux=True)(x))
