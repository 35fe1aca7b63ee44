"""Two operations that JAX cannot lower in 64 bits once a `jax.enable_x64` block has ended."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive

from jaxrot._compiler.context import has_fixed_layout
from jaxrot._compiler.primitives import register_batching, register_lowering


def argmax(x: Array, axis: int = -1, keepdims: bool = False) -> Array:
    """`jnp.argmax` of floats or booleans, by way of 32 bits."""
    x = lax.stop_gradient(x)
    if x.dtype == jnp.float64:  # Gaps from the largest keep their order when they are rounded.
        x = (x - x.max(axis, keepdims=True)).astype(jnp.float32)
    index = lax.argmax(x, axis % x.ndim, jnp.int32).astype(int)
    return jnp.expand_dims(index, axis) if keepdims else index


def draw(sampler: Callable[..., Array], key: Array, shape: tuple[Any, ...], dtype: Any) -> Array:
    """`sampler(key, shape, dtype)`, for a sampler of `jax.random`."""
    if (
        dtype != jnp.float64
        or not has_fixed_layout(key)
        or any(map(jax.export.is_symbolic_dim, shape))
    ):
        return sampler(key, shape, dtype)
    return _draw.bind(key, sampler=sampler, shape=shape, mapped=0)


def _evaluate(keys: Array, *, mapped: int, **params: Any) -> Array:
    """With a key for each place along the first `mapped` axes."""
    if mapped:
        return jax.vmap(lambda key: _evaluate(key, mapped=mapped - 1, **params))(keys)
    return params["sampler"](keys, params["shape"], jnp.float64)


def _batch(keys: Sequence[Array], axes: Sequence[int], *, mapped: int, **params: Any) -> Any:
    first = jnp.moveaxis(keys[0], axes[0], 0)
    bind = _draw.bind if has_fixed_layout(first) else _evaluate
    return bind(first, mapped=mapped + 1, **params), 0


_draw = Primitive("draw_float64")
_draw.def_impl(_evaluate)
_draw.def_abstract_eval(
    lambda keys, *, shape, mapped, **_: jax.core.ShapedArray(
        keys.shape[:mapped] + shape, jnp.float64
    )
)
register_batching(_draw, _batch)
register_lowering(_draw, _evaluate)
