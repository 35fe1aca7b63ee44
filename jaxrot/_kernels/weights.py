"""Weights, and the items that they switch off."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxrot._calling.arrays import ArrayLike, Unbatched, as_array, batch_axis, concrete
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._calling.padding import Arrays, Padded, extended, padded_size, with_zeros
from jaxrot._calling.unrounded import Digits, Unrounded, scaled_weights
from jaxrot._compiler.derivatives.elementwise import broadcast_all
from jaxrot._compiler.fusion.components import Mat, Vec, total
from jaxrot._compiler.fusion.layout import matrix
from jaxrot._compiler.fusion.loops import reduce_together
from jaxrot._compiler.programs.local_x64 import argmax
from jaxrot._formulas.nans import nan_where, unless_reflection
from jaxrot._formulas.scaling import divisor, eps, flushed, inverse_scale, tiny
from jaxrot._kernels import rigid

P = ParamSpec("P")
Parts = TypeVar("Parts")


def refuse_negative(name: str, weights: ArrayLike | None) -> None:
    values = None if weights is None else concrete(name, weights)
    if values is not None and (values < 0).any():
        index = np.argwhere(values < 0)[0].tolist()
        raise BadArgument(name, "not be negative", f"{values[*index]} at index {index}")


def weighted(fit: Callable[P, Parts]) -> Callable[P, Parts]:
    """Refuse concrete `weights` that are negative, or that leave a single set with nothing to fit.

    In a batch such a set is padding. The fit's first result is a matrix for each set.
    """
    position = list(inspect.signature(fit).parameters).index("weights")

    @reporting
    @functools.wraps(fit)
    def checked(*args: P.args, **kwargs: P.kwargs) -> Parts:
        given: Any = args[position] if len(args) > position else kwargs.get("weights")
        refuse_negative("weights", given)
        result = fit(*args, **kwargs)
        if given is not None and jax.tree.leaves(result)[0].ndim == 2:
            values = concrete("weights", given)
            if values is not None and not values.any():
                raise BadArgument("weights", "not all be zero", "nothing to fit")
        return result

    return checked


def _scaled(weights: Array) -> tuple[Array, Array, Array]:
    """The finite weights at a moderate size, the largest of them, and whether any is infinite."""
    infinite = weights == jnp.inf
    finite = jnp.where(infinite, 0, nan_where(weights < 0, weights))
    parts = broadcast_all(lax.stop_gradient(finite), infinite.astype(finite.dtype))
    largest, any_infinite = reduce_together(parts, [weights.ndim - 1], maximum=True)
    factor, _ = inverse_scale(largest)
    return finite * factor, largest * factor, any_infinite > 0


def shares(weights: Array) -> Array:
    """Weights that sum to 1 along the last axis, or are all zero. Infinite ones take it all."""
    finite, _, any_infinite = _scaled(weights)
    weights = jnp.where(
        any_infinite, (weights == jnp.inf).astype(finite.dtype) + 0 * finite, finite
    )
    return weights * (1 / divisor(weights.sum(axis=-1, keepdims=True)))


def capped(weights: Array, sizes: Array) -> Array:
    """Moderate weights for which a sum of terms of these sizes has the same best fit.

    An infinite weight, or one that stands alone, need outweigh the others by no more than 4/eps.
    Beyond that it would only drown them in its rounding.
    """
    finite, largest, any_infinite = _scaled(weights)
    top = jnp.where(any_infinite, weights == jnp.inf, finite == largest)
    one, light = top.astype(finite.dtype), jnp.where(top, 0, lax.stop_gradient(finite))
    count, own, rest = reduce_together(
        broadcast_all(one, one * sizes, light * sizes), [weights.ndim - 1]
    )
    known = (own >= tiny(own)) & (rest >= tiny(rest))
    enough = jnp.where(known, 4 / eps(own) * rest / jnp.where(known, own, 1), 1)
    lowered = any_infinite | (known & (count == 1) & (enough < largest))
    return jnp.where(top & lowered, enough, flushed(finite))


def without_padding(items: Parts, weights: Array) -> Parts:
    """Zeros for items of weight zero that could spoil a sum: NaN, infinite, or huge.

    Ordinary ones stay, so that the derivative in their weight is true.
    """
    ordinary = total(map(abs, jax.tree.leaves(items))) < jnp.finfo(weights.dtype).max.item() ** 0.25
    return jax.tree.map(lambda x: jnp.where(ordinary | (weights != 0), x, 0), items)


def with_shares(items: Parts, weights: ArrayLike | None) -> tuple[Parts, Array]:
    """Items (..., count) without their padding, and their `shares`, which by default are equal."""
    if weights is None:
        like = jax.tree.leaves(items)[0]
        count = like.shape[-1]
        return items, jnp.ones((1,) * (like.ndim - 1) + (count,), like.dtype) / count
    w = flushed(jnp.asarray(weights))
    return without_padding(items, w), shares(w)


def heaviest(points: Array, w: Array) -> Digits:
    """Of points (..., count, n), as an origin (..., 1, n). It is zero if none has any weight."""
    origin = jnp.take_along_axis(points, argmax(w, keepdims=True)[..., None], axis=-2)
    return Digits((jnp.where((w >= tiny(w)).any(axis=-1)[..., None, None], origin, 0),))


def centred(points: Vec, w: Array) -> tuple[Vec, Vec]:
    """The weighted centre, and the offsets from it."""
    # Far from the origin, the first estimate is off by a fair part of the cloud's size.
    (rough,) = Vec(w).outer(points, summed=-1)
    (rest,) = Vec(w).outer(points - rough, summed=-1)
    return rough + rest, (points - rough) - rest


def _scaled_along_axis(w: NDArray[Any], given: Mapping[str, Any]) -> NDArray[Any]:
    shape = np.shape(as_array("R", given["R" if "R" in given else "T"])[0])
    axis = batch_axis(given.get("axis", 0), shape, item_rank=2) - (len(shape) - 2)
    return scaled_weights(w, 0 if w.ndim == 1 else axis if axis >= -w.ndim else ())


WEIGHTS_OF_ITEMS = Unrounded(Unbatched(), _scaled_along_axis)
"""For `numerical`: the `weights` that go to `items_and_shares`."""


def padded_items(arrays: Arrays, given: Mapping[str, Any]) -> Padded | None:
    """For `numerical`: the matrices and the `weights` that go to `items_and_shares`."""
    (name, R), w = next(iter(arrays.items())), arrays.get("weights")
    try:
        axis, batch = batch_axis(given.get("axis", 0), R.shape, item_rank=2), R.shape[:-2]
        if not R.size:
            return None
        size = padded_size(batch[axis], R.size // batch[axis])
        along = (batch[axis : axis + 1], 0) if w is None or w.ndim <= 1 else (batch, axis)
        return {name: extended(R, axis, size), "weights": with_zeros(w, *along, size)}, None
    except (BadArgument, ValueError):
        return None


def items_and_shares(
    R: ArrayLike, weights: ArrayLike | None, axis: int, name: str = "R"
) -> tuple[Mat, Array]:
    """The components (..., count) of the rotations, and their shares."""
    R = jnp.asarray(R)
    axis, batch = batch_axis(axis, R.shape, item_rank=2), R.shape[:-2]
    if batch[axis] == 0:
        raise BadArgument(name, f"hold at least one rotation along axis {axis}", f"shape {R.shape}")
    given = jnp.ones((), R.dtype) if weights is None else flushed(jnp.asarray(weights))
    w = given.reshape(-1, *[1] * (len(batch) - 1 - axis)) if given.ndim == 1 else given
    try:
        w = jnp.broadcast_to(w, batch)
    except ValueError:
        expected = f"have shape ({batch[axis]},), or one that broadcasts to {batch}"
        raise BadArgument("weights", expected, given.shape) from None
    items, w = matrix(jnp.moveaxis(R, axis, -3)), jnp.moveaxis(w, axis, -1)
    (first, *rest), *rows = items
    first = unless_reflection(rigid.split(items)[0] if name == "T" else items, first)
    items = Mat(Vec(first, *rest), *rows)
    return (items, w / w.shape[-1]) if weights is None else (without_padding(items, w), shares(w))
