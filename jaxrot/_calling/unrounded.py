"""Arguments and results, centred or scaled before they are rounded to a narrower dtype.

Rounding first would lose a map coordinate's last half metre, or the whole of a weight of 1e-60.
A function declares what it ignores, with `positions`, `any_scale` or `ratios`.
"""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, Self, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxrot._calling.arrays import AnyArray, ArrayLike, ItemShape
from jaxrot._compiler.context import is_traced

Axes: TypeAlias = int | tuple[int, ...]

# Float32 ends at 2^±126, and a number needs 24 bits of room for the digits of those beside it.
_RANGE = 2.0**100
# By this many bits a weight outweighs any other to every digit, and both still fit that range.
_WIDEST_GAP = 64
_HALF_EXPONENT = 12  # Float16's normal numbers are within 2^±14.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Digits:
    """A floating-point expansion: a number as an unevaluated sum of floats.

    Each of the arrays in `parts` holds what the ones before it rounded away.
    """

    parts: tuple[Any, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.parts[0].shape)

    @property
    def rounded(self) -> Array:
        return self.parts[0]

    def map(self, function: Callable[[Any], Any]) -> Self:
        return type(self)(tuple(map(function, self.parts)))

    def __getitem__(self, index: Any) -> Self:
        return self.map(lambda part: part[index])

    def __sub__(self, other: Digits) -> Array:
        """The difference, rounded only once the large parts have cancelled."""
        dtype = max(self.parts[0].dtype, other.parts[0].dtype)
        mine, theirs = (x.map(lambda part: part.astype(dtype)).parts for x in (self, other))
        pairs: Iterable[Any] = itertools.zip_longest(mine, theirs, fillvalue=0)
        return reduce(operator.add, (a - b for a, b in pairs))


def as_digits(x: Digits | ArrayLike) -> Digits:
    """An argument that `numerical` knows as `positions`, or any array."""
    return x if isinstance(x, Digits) else Digits((x,))


def would_be_rounded(x: AnyArray, dtype: np.dtype[Any]) -> bool:
    """Whether an array is concrete float64, and is to be used in a narrower `dtype`."""
    return bool(x.dtype == np.float64 and dtype != np.float64) and not is_traced(x)


def scaled(x: NDArray[Any], axes: Axes) -> NDArray[Any]:
    """x, where each item along `axes` that float32 cannot hold is scaled by a power of two."""
    if not _is_out_of_range(x):
        return x
    exponent = _exponent_of_largest(x, axes)
    return np.asarray(np.ldexp(x, np.where(abs(exponent) > np.log2(_RANGE), -exponent, 0)))


def scaled_weights(w: NDArray[Any], axes: Axes) -> NDArray[Any]:
    """`scaled`, but the heaviest do not push all the others to zero, for those may break ties."""
    if not _is_out_of_range(w):
        return w
    is_top = w >= np.where(np.isfinite(w), w, 0).max(axes, keepdims=True, initial=0)
    top, second = (_exponent_of_largest(x, axes) for x in (w, np.where(is_top, 0, w)))
    return np.asarray(np.ldexp(w, -np.where(is_top, top, np.minimum(top, second + _WIDEST_GAP))))


def _is_out_of_range(x: NDArray[Any]) -> bool:
    size = abs(x)
    return bool(((size > _RANGE) | ((size < 1 / _RANGE) & (size > 0))).any())


def _exponent_of_largest(x: NDArray[Any], axes: Axes) -> NDArray[np.intc]:
    largest = np.where(np.isfinite(x), abs(x), 0).max(axes, keepdims=True, initial=0)
    return np.asarray(np.frexp(largest)[1])


Prepare: TypeAlias = Callable[[NDArray[Any], Mapping[str, Any]], NDArray[Any] | Digits]
"""From a float64 array and all the arguments by name, to something that float32 can hold."""


class Unrounded(NamedTuple):
    """An item shape, with what `numerical` does first to a concrete array that it has to round."""

    item: ItemShape
    prepare: Prepare


def positions(item: ItemShape) -> Unrounded:
    """Points or poses whose differences matter. The function reads them with `as_digits`."""

    def split(x: NDArray[Any], _: object) -> Digits:
        with np.errstate(all="ignore"):
            rounded = x.astype(np.float32)
            rest = (x - rounded).astype(np.float32)
        return Digits((rounded, np.where(np.isfinite(rounded), rest, 0)))

    return Unrounded(item, split)


def any_scale(item: ItemShape, axes: tuple[int, ...] | None = None) -> Unrounded:
    """An argument whose scale does not matter: by default that of each item."""
    common = tuple(range(-len(item), 0)) if axes is None else axes
    return Unrounded(item, lambda x, _: scaled(x, tuple(k for k in common if k >= -x.ndim)))


def with_quaternion(declared: ItemShape | Unrounded) -> Unrounded:
    """Poses whose last four entries are a quaternion of any scale."""
    item, then = declared if isinstance(declared, Unrounded) else (declared, lambda x, _: x)

    def prepare(x: NDArray[Any], given: Mapping[str, Any]) -> NDArray[Any] | Digits:
        if x.shape[-1:] == item:  # Any other shape is about to be refused.
            x = np.concatenate([x[..., :-4], scaled(x[..., -4:], -1)], axis=-1)
        return then(x, given)

    return Unrounded(item, prepare)


def ratios(item: ItemShape) -> Unrounded:
    """Weights along the last axis, of which only the ratios matter."""
    return Unrounded(item, lambda w, _: scaled_weights(w, -1 if w.ndim else ()))


@dataclass(frozen=True)
class AnyLength:
    """A result whose items end in a quaternion, which `numerical` may rescale as it rounds."""

    array: Array

    def within(self, dtype: np.dtype[Any]) -> Array:
        if dtype != np.float16:  # The others have the range of the dtype that it was found in.
            return self.array
        rest, q = jnp.split(self.array, [self.array.shape[-1] - 4], axis=-1)
        _, exponent = jnp.frexp(abs(jax.lax.stop_gradient(q)).max(axis=-1, keepdims=True))
        shift = jnp.where(abs(exponent) > _HALF_EXPONENT, -exponent, 0).astype(q.dtype)
        return jnp.concatenate([rest, q * jnp.exp2(shift)], axis=-1)


def any_length(products: Array) -> Array:
    """For a `numerical` function to return, if it multiplies the lengths of quaternions."""
    return cast(Array, AnyLength(products))
