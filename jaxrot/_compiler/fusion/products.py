"""Matrix products, at full precision on every device."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from jaxrot._compiler.context import has_fixed_layout
from jaxrot._compiler.derivatives.implicit import with_derivative_of
from jaxrot._compiler.fusion.components import total
from jaxrot._compiler.fusion.layout import join, matrix
from jaxrot._compiler.fusion.loops import stored
from jaxrot._compiler.primitives import register_batching, register_lowering

_MOST_UNROLLED = 6  # The size of a pose's tangent, and so of most of the solver's blocks.


def matmul(*factors: Array) -> Array:
    """The product of the factors. Accelerators would round `@` to about three digits."""
    return reduce(lambda a, b: jnp.matmul(a, b, precision=lax.Precision.HIGHEST), factors)


def by_broadcasting(a: Array, b: Array) -> Array:
    """a @ b as a sum of outer products, which is elementwise."""
    return total(a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1]))


def _is_short(length: object) -> bool:
    return isinstance(length, int) and 0 < length <= _MOST_UNROLLED


def short_sum(x: Array, axis: int = 0) -> Array:
    """`x.sum(axis)`, written out if it is short. A CPU's library is slow on so few terms."""
    return total(jnp.unstack(x, axis=axis)) if _is_short(x.shape[axis]) else x.sum(axis)


def block_product(a: Array, b: Array) -> Array:
    """a @ b for one of many blocks. A library call for each small one would be all overhead."""
    if not _is_short(a.shape[-1]):
        return matmul(a, b)
    is_regular = has_fixed_layout(a, b) and a.shape[:-2] == b.shape[:-2] and a.dtype == b.dtype
    return _block_product.bind(a, b) if is_regular else by_broadcasting(a, b)


def _unrolled(a: Array, b: Array) -> Array:
    """`by_broadcasting` for equal batches, in half the operations for XLA to work through."""
    shape, ones = (*a.shape[:-1], b.shape[-1]), [1] * a.shape[-1]
    columns, rows = lax.split(a, ones, a.ndim - 1), lax.split(b, ones, a.ndim - 2)
    spread = partial(lax.broadcast_in_dim, shape=shape, broadcast_dimensions=range(a.ndim))
    return total(spread(x) * spread(y) for x, y in zip(columns, rows, strict=True))


def _transpose(cotangent: Any, a: Any, b: Any) -> list[Array | None]:
    if type(cotangent) is ad.Zero:
        return [None, None]
    if ad.is_undefined_primal(a):
        return [block_product(cotangent, b.mT), None]
    return [None, block_product(a.mT, cotangent)]


def _batch(factors: Sequence[Array], axes: Sequence[int | None]) -> Any:
    size = next(x.shape[k] for x, k in zip(factors, axes, strict=True) if k is not None)
    moved = (batching.bdim_at_front(x, k, size) for x, k in zip(factors, axes, strict=True))
    return block_product(*moved), 0


# A primitive, because broadcasts transpose into sums, and XLA compiles a kernel for each of those.
_block_product = Primitive("block_product")
_block_product.def_impl(by_broadcasting)
_block_product.def_abstract_eval(lambda a, b: a.update(shape=(*a.shape[:-1], b.shape[-1])))
ad.defjvp(
    _block_product, lambda da, _, b: block_product(da, b), lambda db, a, _: block_product(a, db)
)
ad.primitive_transposes[_block_product] = _transpose
register_batching(_block_product, _batch)
register_lowering(_block_product, by_broadcasting)
# Fused into one loop, a chain of products would work out each entry again for every use of it.
register_lowering(_block_product, lambda a, b: stored(_unrolled(a, b)), "cpu")


@with_derivative_of(lambda a, b: join(matrix(a) @ matrix(b)))
def small_product(a: Array, b: Array) -> Array:
    """a @ b, elementwise. Broadcasting is faster than components, but it transposes into sums."""
    return by_broadcasting(a, b)
