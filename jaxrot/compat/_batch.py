"""What the classes share: checking values as SciPy does, and being an array of items."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.lib.array_utils import normalize_axis_tuple

from jaxrot._calling.arrays import AnyArray, as_array, common_dtype
from jaxrot._calling.errors import BadArgument
from jaxrot._calling.exports import exportable
from jaxrot._calling.unrounded import scaled_weights, would_be_rounded
from jaxrot._compiler.context import is_traced
from jaxrot._formulas.nans import nan_where


def floats(
    x: Any, item: tuple[int, ...], name: str, rescale: Callable[..., Any] | None = None
) -> Array:
    """`rescale` is applied to a concrete array before it is rounded, if it is."""
    try:
        array, typed = as_array(name, x)
    except BadArgument as refusal:
        raise refusal.kind(str(refusal)) from None
    if array.ndim < len(item) or array.shape[array.ndim - len(item) :] != item:
        raise ValueError(
            f"Expected `{name}` to have a shape that ends in {item}, got {array.shape}."
        )
    dtype = common_dtype([array.dtype] * typed)
    if rescale is not None and would_be_rounded(array, dtype):
        array = rescale(array)
    # JAX might share a NumPy array's memory, which its owner is free to change.
    convert = jnp.array if isinstance(array, np.ndarray) else jnp.asarray
    return convert(array, dtype)


def unless(bad: AnyArray, message: str, x: Array) -> Array:
    """Return x. Where `bad`, which has x's leading axes, raise, or if it is traced give NaN."""
    if is_traced(bad):
        return nan_where(jnp.expand_dims(bad, range(bad.ndim, x.ndim)), x)
    if np.any(bad):
        raise ValueError(message)
    return x


def warn_if(condition: Any, message: str) -> None:
    if not is_traced(condition) and np.any(condition):
        warnings.warn(message, stacklevel=3)


def _integers(name: str, given: Any) -> tuple[Any, ...]:
    values = tuple(given) if isinstance(given, tuple | list) else (given,)
    if any(isinstance(x, str | float) for x in values):
        raise ValueError(f"`{name}` must be an integer or a tuple of integers, got {given!r}.")
    return values


def batch_shape(num: int | None, shape: int | tuple[int, ...] | None) -> tuple[int, ...]:
    if num is not None and shape is not None:
        raise ValueError("Only one of `num` or `shape` can be specified.")
    given = num if shape is None else shape
    return () if given is None else _integers("shape", given)


def _as_index(x: Any) -> Any:
    """JAX takes no list, and NumPy would make floats of an empty one."""
    return np.array(x, None if x else int) if isinstance(x, list) else x


class Batch:
    """Items of one kind, held in one array, which is the only leaf."""

    _array: Array
    _rank: ClassVar[int]

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls, lambda x: ((x._array,), None), lambda _, x: cls._of(*x)
        )
        exportable(cls)

    @classmethod
    def _of(cls, array: Array) -> Self:
        new = object.__new__(cls)
        new._array = array
        return new

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes."""
        return self._array.shape[: self._array.ndim - self._rank]

    @property
    def single(self) -> bool:
        """Whether it is one item with no leading axis."""
        return not self.shape

    @classmethod
    def concatenate(cls, items: Self | Iterable[Self]) -> Self:
        """Join items and batches along the first axis."""
        if isinstance(items, cls):
            return cls._of(items._array)
        given = list(cast(Iterable[Self], items))
        if not all(isinstance(x, cls) for x in given):
            raise TypeError(f"input must contain {cls.__name__} objects only")
        return cls._of(jnp.concatenate([x._array[None] if x.single else x._array for x in given]))

    def _place(self, index: Any) -> tuple[Any, ...]:
        if self.single:
            raise TypeError(f"Single {type(self).__name__} is not subscriptable.")
        parts = tuple(map(_as_index, index if isinstance(index, tuple) else (index,)))
        if not is_traced(parts):  # JAX would clamp an index that is out of range.
            np.broadcast_to(0, self.shape)[parts]
        return *parts, *[slice(None)] * self._rank

    def __getitem__(self, index: Any) -> Self:
        return self._of(self._array[self._place(index)])

    def __setitem__(self, index: Any, value: Self) -> None:
        place = self._place(index)
        if not isinstance(value, type(self)):
            raise TypeError(f"value must be a {type(self).__name__} object")
        self._array = jnp.asarray(self._array).at[place].set(value._array)

    def __len__(self) -> int:
        if self.single:
            raise TypeError(f"Single {type(self).__name__} has no len().")
        return self.shape[0]

    def __iter__(self) -> Iterator[Self]:
        if self.single:
            raise TypeError(f"Single {type(self).__name__} is not iterable.")
        return map(self._of, self._array)

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        return f"{type(self).__name__}.from_matrix({cast(Any, self).as_matrix()!r})"

    def _mean(self, average: Callable[..., Array], weights: Any, axis: Any) -> Array:
        """`average(matrices, weights, axis)`, over the leading axes that SciPy's `axis` names."""
        M, rank = cast(Any, self).as_matrix(), len(self.shape)
        if 0 in self.shape:
            raise ValueError("Mean of an empty set is undefined.")
        given = range(rank) if axis is None else _integers("axis", axis)
        axes = sorted(set(normalize_axis_tuple(given, rank, allow_duplicate=True)))
        kept = [n for k, n in enumerate(self.shape) if k not in axes]

        def gathered(x: Array) -> Array:
            count = math.prod(self.shape[k] for k in axes)
            return jnp.moveaxis(x, axes, range(len(axes))).reshape(count, *kept, *x.shape[rank:])

        def rescale(w: Any) -> AnyArray:
            return scaled_weights(w, tuple(k - rank for k in axes if k - rank >= -w.ndim))

        if weights is not None:
            weights = floats(weights, (), "weights", rescale)
            sizes = zip(weights.shape[::-1], self.shape[::-1], strict=False)
            if weights.ndim > rank or any(n not in (1, m) for n, m in sizes):
                raise ValueError(
                    f"Expected `weights` to be broadcastable to {self.shape}, got {weights.shape}."
                )
            weights = gathered(jnp.broadcast_to(weights, self.shape))
        return average(gathered(M), weights, 0).astype(M.dtype)
