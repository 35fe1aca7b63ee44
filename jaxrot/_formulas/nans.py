"""NaN that appears where it should, and nowhere else."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrot._calling.arrays import Tree
from jaxrot._compiler.fusion.components import Mat, total

F = TypeVar("F", bound=Callable[..., Any])


def nan_where(bad: Array, x: Array) -> Array:
    """Return x, with NaN where `bad`."""
    # ∞·0, because a NaN constant would trip jax_debug_nans on valid input.
    return x + jnp.where(bad, jnp.inf, jnp.zeros((), x.dtype)) * 0


def unless_reflection(R: Mat, x: Array) -> Array:
    """Return x, with NaN where R is a reflection. Zero is none, so it can pad a batch."""
    return nan_where(lax.stop_gradient(R).determinant() < 0, x)


def taint(*inputs: object) -> Array:
    """Zero where every component of the inputs is finite, and NaN elsewhere."""
    leaves: list[Array] = jax.tree.leaves(inputs)
    return total(lax.stop_gradient(a) * 0 for a in leaves)


def taint_item(x: Array, rank: int) -> Array:
    """`taint` of the last `rank` axes of an array, which stay as axes of length 1."""
    return taint(x).sum(axis=range(-rank, 0), keepdims=True)


def bridge_gaps(x: Array) -> Array:
    """Vectors (count, ..., k), with the last finite one, or else the first, in place of others."""
    finite = jnp.isfinite(x).all(axis=-1, keepdims=True)
    steps = lax.broadcasted_iota(jnp.int32, finite.shape, 0)
    first = jnp.where(finite, steps, steps.max(0, keepdims=True, initial=0))
    first = first.min(axis=0, keepdims=True, initial=2**31 - 1)
    return jnp.take_along_axis(x, lax.cummax(jnp.where(finite, steps, first)), 0)


def keeps_nan(formula: F) -> F:
    """Make the components that a formula returns NaN if it ignores an input that is not finite."""

    @functools.wraps(formula)
    def spoiled(*inputs: Tree, **options: Any) -> Any:
        return formula(*inputs, **options) * (1 + taint(inputs))

    return cast(F, spoiled)


def linear_keeps_nan(formula: F) -> F:
    """`keeps_nan` for a linear formula, which stays linear and so can be transposed."""

    @functools.wraps(formula)
    def spoiled(*inputs: Tree, **options: Any) -> Any:
        zero = total(a * 0 for a in jax.tree.leaves(inputs))
        return jax.tree.map(lambda y: y + zero, formula(*inputs, **options))

    return cast(F, spoiled)
