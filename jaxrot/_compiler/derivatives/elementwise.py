"""Elementwise functions with a derivative of their own, as primitives.

Their polynomials are then traced once, when a program is lowered, and no transformation ever
differentiates them. `custom_jvp` loses its rule under `jet`, and in a `scan` on JAX 0.10.
"""

import functools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad

from jaxrot._compiler.context import in_pallas_kernel
from jaxrot._compiler.fusion.components import total
from jaxrot._compiler.primitives import (
    Axes,
    Batched,
    Jvp,
    register_batching,
    register_jet,
    register_lowering,
)

F = TypeVar("F", bound=Callable[..., Any])


def broadcast_all(*arrays: Array) -> list[Array]:
    """The arrays with one shape and one sharding."""
    kinds = {jax.typeof(a): a for a in arrays}
    if len(kinds) == 1:
        return list(arrays)
    # Adding zeros broadcasts like any arithmetic, so it also carries an explicit sharding over.
    zeros = jnp.zeros_like(total(kinds.values()))
    return [a if jax.typeof(a) == jax.typeof(zeros) else a + zeros for a in arrays]


def elementwise(derivative: Callable[..., Any], results: int = 1) -> Callable[[F], F]:
    """Give a function the tangent `derivative(value, *arrays, *tangents, **options)`.

    Its arrays are passed by position, and its static options by name.
    """

    def pack(values: Sequence[Array]) -> Any:
        return values[0] if results == 1 else tuple(values)

    def decorate(function: F) -> F:
        def evaluate(*xs: Array, **options: Any) -> list[Array]:
            return jax.tree.leaves(function(*xs, **options))

        def jvp(bind: Any, xs: Sequence[Array], dxs: Sequence[Array], **options: Any) -> Jvp:
            ys, dxs = bind(*xs), list(map(ad.instantiate_zeros, dxs))
            return ys, jax.tree.leaves(derivative(pack(ys), *xs, *dxs, **options))

        def batch(xs: Sequence[Array], axes: Axes, **options: Any) -> Batched:
            pairs = zip(xs, axes, strict=True)
            moved = (x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs)
            return primitive.bind(*broadcast_all(*moved), **options), [0] * results

        primitive = Primitive(function.__name__.strip("_") + "_by_polynomial")
        primitive.multiple_results = True
        primitive.def_impl(evaluate)
        primitive.def_abstract_eval(lambda x, *_, **__: [x] * results)
        ad.primitive_jvps[primitive] = lambda *x, **k: jvp(partial(primitive.bind, **k), *x, **k)
        register_batching(primitive, batch)
        register_lowering(primitive, evaluate)
        register_jet(primitive)

        @functools.wraps(function)
        def call(*xs: Array, **options: Any) -> Any:
            if in_pallas_kernel():
                native: Any = jax.custom_jvp(lambda *xs: evaluate(*xs, **options))
                native.defjvp(lambda xs, dxs: jvp(native, xs, dxs, **options))
                return pack(native(*xs))
            return pack(primitive.bind(*broadcast_all(*map(jnp.asarray, xs)), **options))

        return cast(F, call)

    return decorate
