"""Concrete input, padded to a few sizes, so that an eager call with a new count need not compile.

A function's `Padding` adds items that the function ignores. If the shapes are wrong it gives None
instead, so that the error message shows the shapes that the caller passed.
"""

import math
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxrot._calling.arrays import AnyArray, Tree
from jaxrot._compiler.context import is_eager, platform

Arrays: TypeAlias = dict[str, Any]
Padded: TypeAlias = tuple[Arrays, Callable[[Any], Any] | None]
"""The arguments, and what takes the padding off the result, if that has any."""
Padding: TypeAlias = Callable[[Arrays, Mapping[str, Any]], Padded | None]
"""For `numerical`. It is given the array arguments, and all the arguments by name."""

_FREE_ENTRIES = 2048  # So many numbers take less time than the call around them.
_MOST_COPIED = 2**20  # Numbers. So many take about a millisecond to leave a GPU and return.


def _library(x: object, size: int) -> ModuleType:
    """NumPy, which compiles nothing for a new count, unless a large array would leave a GPU."""
    is_on_device = x is None or isinstance(x, jax.Array)
    return jnp if is_on_device and size > _MOST_COPIED and platform() != "cpu" else np


def padded_size(count: int, entries: int = _FREE_ENTRIES) -> int:
    """The power of two to pad `count` items to, each of which has `entries` numbers."""
    return 1 << (max(count, _FREE_ENTRIES // max(entries, 1)) - 1).bit_length()


def extended(tree: Tree, axis: int, size: int) -> Tree:
    """Padded to `size` with copies of the last item, which can cause no new NaN."""

    def one(x: AnyArray) -> AnyArray:
        if x.shape[axis] == size:
            return x
        xp = _library(x, x.size)
        return xp.take(xp.asarray(x), xp.arange(size), axis, mode="clip")

    return jax.tree.map(one, tree)


def shortened(tree: Tree, axis: int, count: int) -> Tree:
    """The first `count` items."""
    if jax.tree.leaves(tree)[0].shape[axis] == count:
        return tree
    return jax.device_put(extended(tree, axis, count))


def can_be_padded(arrays: Arrays) -> bool:
    """Whether they are concrete. Those that the caller has put on a device have to stay there."""
    if not is_eager(arrays) or not jax.sharding.get_abstract_mesh().empty:
        return False
    placed = (
        x.devices() for x in jax.tree.leaves(arrays) if isinstance(x, jax.Array) and x.committed
    )
    return all(x == jax.device_put(0).devices() for x in placed)


def with_zeros(w: AnyArray | None, shape: tuple[int, ...], axis: int, size: int) -> AnyArray:
    """Weights, broadcast to `shape` and padded along the axis. By default they are ones."""
    xp = _library(w, math.prod(shape))
    w = xp.asarray(np.float32(1) if w is None else w)
    zeros = xp.zeros((*shape[:axis], size - shape[axis], *shape[axis:][1:]), w.dtype)
    return xp.concatenate([xp.broadcast_to(w, shape), zeros], axis)
