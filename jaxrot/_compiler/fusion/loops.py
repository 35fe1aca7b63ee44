"""Ways to restate an array or a sum so that XLA's CPU backend runs it in fast loops.

That backend writes one array per loop. It emits a stack as one loop per component, each of which
recomputes all that the components share, and stops vectorising once that shared part is too long
to inline. Two of the rewrites are for a GPU instead, and say so.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot._compiler.context import has_fixed_layout

T = TypeVar("T")
Rewrite = Callable[[Array], Array]

_MOST_UNROLLED = 5  # So few are added elementwise, which vectorises over the batch.
_BLOCK = 256  # A pass adds one item after another, so it is kept short for the sake of rounding.


def plain(x: Array) -> Array:
    """Leave the compiler to it."""
    return x


def stack(parts: Sequence[Array]) -> Array:
    """Stack along a new last axis."""
    # Under vmap, JAX 0.10's own stack moves the batch axis, and then no split cancels it.
    return lax.concatenate([part[..., None] for part in parts], parts[0].ndim)


def sum_of_pads(parts: Sequence[Array]) -> Array:
    """`stack`, as a sum of the parts, each padded with −0. A GPU fuses it as elementwise work."""
    zero, batch = np.array(-0.0, parts[0].dtype), [(0, 0, 0)] * parts[0].ndim
    places = ([*batch, (k, len(parts) - 1 - k, 0)] for k in range(len(parts)))
    return reduce(
        lax.add, (lax.pad(x[..., None], zero, k) for x, k in zip(parts, places, strict=True))
    )


def unstack(x: Array) -> tuple[Array, ...]:
    """Split the last axis. This transposes to `stack`, and indexing to a sum of padded arrays."""
    return tuple(part.squeeze(-1) for part in lax.split(x, [1] * x.shape[-1], x.ndim - 1))


def entries(x: Array) -> list[tuple[Array, ...]]:
    """The entries of (..., m, n), row by row."""
    # One flat split: XLA would copy out whole rows, and cancels this against a flat stack.
    *batch, m, n = x.shape
    flat = unstack(x.reshape(*batch, m * n))
    return [flat[i * n : (i + 1) * n] for i in range(m)]


def _one_pass(parts: Sequence[Array], in_scan: bool = False) -> Array:
    """A stack written as selects on the index, which becomes one vectorised loop."""
    *others, result = (part[..., None] for part in parts)
    index = lax.broadcasted_iota(jnp.int32, (*parts[0].shape, len(parts)), parts[0].ndim)
    if in_scan or parts[0].size == 1:
        # LLVM sees that this adds zero, but XLA does not. It would otherwise take the comparisons
        # out of a `scan`, and leave the loop to choose between the parts at run time.
        index += jnp.isnan(result).astype(jnp.int32) >> 1
    for k, part in enumerate(others):
        result = jnp.where(index == k, part, result)
    return result


def stored(x: Array) -> Array:
    """Have x written to memory once, not recomputed by every loop that reads it."""
    # JAX 0.10 drops barriers before it fuses. But XLA never duplicates a division, and it
    # cannot tell that this divisor is 1.
    return lax.optimization_barrier(x / jnp.where(jnp.isnan(x), x, 1))


def vector_out(x: Array, in_scan: bool = False) -> Array:
    """Write all the components of a vector in one loop.

    Set `in_scan` if it may run inside a `scan`. Elsewhere that can make XLA share a small loop
    between threads.
    """
    return lax.optimization_barrier(_one_pass(unstack(x), in_scan))


def stored_vector(x: Array) -> Array:
    """`vector_out`, for a vector that later loops read from memory."""
    return stored(_one_pass(unstack(x)))


def stored_everywhere(x: Array) -> Array:
    """`stored_vector`, and the one rewrite that a GPU also heeds, as `end_of_kernel`."""
    return stored_vector(x)


def end_of_kernel(x: Array) -> Array:
    """A GPU writes each component as an array, all from one kernel, and later ones read them."""
    return stack(lax.optimization_barrier(unstack(x)))


def matrix_out(x: Array) -> Array:
    """A loop per row, because LLVM interleaves at most eight components in a vectorised loop."""
    return lax.optimization_barrier(jnp.stack(list(map(_one_pass, entries(x))), axis=-2))


def _multi_output(parts: Sequence[Array]) -> Sequence[Array]:
    """On a CPU only a reduction's loop has several results. So add −0 to each, as a reduction."""
    if len(parts) == 1:
        return [stored(parts[0])]
    zero, rank = np.array(-0.0, parts[0].dtype), parts[0].ndim
    pairs = [lax.pad(x[..., None], zero, [(0, 0, 0)] * rank + [(0, 1, 0)]) for x in parts]
    return lax.reduce(pairs, [zero] * len(parts), lambda a, b: list(map(lax.add, a, b)), [rank])


def in_one_loop(tree: T) -> T:
    """Have the arrays of each shape worked out in one loop, and each written to memory once."""
    leaves, structure = jax.tree.flatten(tree)
    by_shape = {
        shape: iter(_multi_output([x for x in leaves if x.shape == shape]))
        for shape in dict.fromkeys(x.shape for x in leaves)
    }
    return jax.tree.unflatten(structure, [next(by_shape[x.shape]) for x in leaves])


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
        return reduce_one(by_block, axis, keepdims=True)

    blocks, rest = divmod(shape[axis], _BLOCK)
    runs = [(0, blocks, _BLOCK), (blocks * _BLOCK, 1, rest)]
    whole = reduce(combine, (in_blocks(*run) for run in runs if run[1] * run[2]))
    # Without the barrier a GPU would finish each array's sum in a kernel of its own.
    return list(unstack(lax.optimization_barrier(whole) if blocks > 1 else whole))
