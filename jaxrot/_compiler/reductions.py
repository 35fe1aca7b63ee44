"""Several reductions in one pass over memory."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot._calling.context import has_fixed_layout
from jaxrot._compiler.loops import unstack

_MOST_UNROLLED = 5  # So few are added elementwise, which vectorises over the batch.
_BLOCK = 256  # A pass adds one item after another, so it is kept short for the sake of rounding.


def reduce_together(
    parts: Sequence[Array], axes: Sequence[int], maximum: bool = False
) -> list[Array]:
    """The sums, or maxima of values ≥ 0, of arrays of one shape. The axes stay, with length 1.

    XLA would give each array a loop of its own, and work out what they share again in each.
    """
    reduce_one: Any = partial(jnp.max, initial=0) if maximum else jnp.sum
    combine, lengths = lax.max if maximum else lax.add, [parts[0].shape[k] for k in axes]
    if len(axes) == 1 and isinstance(lengths[0], int) and 0 < lengths[0] <= _MOST_UNROLLED:
        sums = [reduce(combine, jnp.split(x, lengths[0], axes[0])) for x in parts]
        return [jnp.maximum(x, 0) for x in sums] if maximum else sums
    if not has_fixed_layout(*parts) or parts[0].size == 0:
        return [reduce_one(x, tuple(axes), keepdims=True) for x in parts]
    # Cut the longest axis into blocks. One pass reduces each block, and a second their results.
    shape = parts[0].shape
    axis = max(axes, key=shape.__getitem__)
    inner = [k + (k >= axis) for k in axes]

    def in_blocks(start: int, count: int, length: int) -> Array:
        blocked = (*shape[:axis], count, length, *shape[axis + 1 :])
        pieces = [
            lax.slice_in_dim(x, start, start + count * length, axis=axis).reshape(blocked)
            for x in parts
        ]
        zeros = [np.zeros((), x.dtype) for x in parts]
        results = lax.reduce(pieces, zeros, lambda a, b: list(map(combine, a, b)), inner)
        by_block = jnp.expand_dims(jnp.stack(results, -1), [k for k in axes if k != axis])
        result: Array = reduce_one(by_block, axis, keepdims=True)
        return result

    blocks, rest = divmod(shape[axis], _BLOCK)
    runs = [(0, blocks, _BLOCK), (blocks * _BLOCK, 1, rest)]
    whole = reduce(combine, (in_blocks(*run) for run in runs if run[1] * run[2]))
    # Without the barrier a GPU would finish each array's sum in a kernel of its own.
    return list(unstack(lax.optimization_barrier(whole) if blocks > 1 else whole))
