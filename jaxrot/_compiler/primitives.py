"""Registering a primitive's rules for lowering, `vmap` and `jax.experimental.jet`."""

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import jet
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# What JAX passes to the rules of a primitive with several results, and expects back from them.
Tangent: TypeAlias = Array | ad.Zero
"""A tangent or a cotangent. JAX passes `Zero` for one that is known to vanish."""
Jvp: TypeAlias = tuple[Sequence[Array], Sequence[Tangent]]
"""The results, and their tangents."""
Transposed: TypeAlias = Sequence[Array | None]
"""The cotangent of each operand, or None for one in which the primitive is not linear."""
Axes: TypeAlias = Sequence[int | None]
"""The axis that `vmap` maps in each array, or None for an array that the batch shares."""
Batched: TypeAlias = tuple[Sequence[Array], Axes]


def register_lowering(
    primitive: Primitive, function: Callable[..., Any], platform: str | None = None
) -> None:
    """Lower the primitive by tracing `function`.

    That happens after a caller's `jax.enable_x64` block has ended, so it is entered again here.
    """
    rule = mlir.lower_fun(function, primitive.multiple_results)

    def lower(context: Any, *operands: Any, **params: Any) -> Any:
        types = *context.avals_in, *context.avals_out
        is_wide = any(x.dtype in (jnp.float64, jnp.complex128) for x in types)
        with jax.enable_x64(True) if is_wide else contextlib.nullcontext():
            return rule(context, *operands, **params)

    mlir.register_lowering(primitive, lower, platform)


def register_batching(primitive: Primitive, rule: Callable[..., Any]) -> None:
    """Give it a rule for `vmap`. `rule(operands, axes, **params)` sees some mapped operand."""

    def batch(_: object, operands: Sequence[Any], axes: Axes, **params: Any) -> Any:
        if any(axis is not None for axis in axes):
            return rule(operands, axes, **params)
        results = primitive.bind(*operands, **params)
        return results, [None] * len(results) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = batch


def taylor_by_jvp(
    primitive: Primitive, primals: Sequence[Array], series: Sequence[Sequence[Array]], **params: Any
) -> tuple[Any, Any]:
    """Taylor coefficients by nested forward derivatives along the inputs' own polynomials."""

    def along(t: Array) -> Any:
        def moved(x: Array, terms: Sequence[Array]) -> Array:
            if not jnp.issubdtype(x.dtype, jnp.inexact):
                return x
            s = t.astype(x.dtype)
            return x + s * reduce(lambda higher, term: term + s * higher, reversed(terms))

        return primitive.bind(*map(moved, primals, series), **params)

    def slope(f: Callable[[Array], Any]) -> Callable[[Array], Any]:
        return lambda t: jax.jvp(f, (t,), (jnp.ones_like(t),))[1]

    derivative: Callable[[Array], Any] = along
    terms, zero = [], jnp.zeros(())
    for order in range(1, len(series[0]) + 1):
        derivative = slope(derivative)
        terms.append([y / math.factorial(order) for y in derivative(zero)])
    return along(zero), [list(each) for each in zip(*terms, strict=True)]


def register_jet(primitive: Primitive) -> None:
    """Derive a rule for `jet` from the primitive's jvp. It must have `multiple_results`."""
    jet.jet_rules[primitive] = partial(taylor_by_jvp, primitive)
