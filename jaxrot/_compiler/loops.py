"""Ways to restate an array so that XLA's CPU backend writes it in fast loops.

That backend writes one array per loop. It emits a stack as one loop per component, each of which
recomputes all that the components share, and stops vectorising once that shared part is too long
to inline. Two of the rewrites are for a GPU instead, and say so. None changes a value.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")
Rewrite = Callable[[Array], Array]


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
    result: Array = lax.optimization_barrier(x / jnp.where(jnp.isnan(x), x, 1))
    return result


def vector_out(x: Array, in_scan: bool = False) -> Array:
    """Write all the components of a vector in one loop.

    Set `in_scan` if it may run inside a `scan`. Elsewhere that can make XLA share a small loop
    between threads.
    """
    result: Array = lax.optimization_barrier(_one_pass(unstack(x), in_scan))
    return result


def stored_vector(x: Array) -> Array:
    """`vector_out`, for a vector that later loops read from memory."""
    return stored(_one_pass(unstack(x)))


def stored_everywhere(x: Array) -> Array:
    """`stored_vector`, and the one rewrite that a GPU also heeds, as `end_of_kernel`."""
    return stored_vector(x)


def end_of_kernel(x: Array) -> Array:
    """A GPU writes each component as an array, all from one kernel, and later ones read them."""
    return stack(lax.optimization_barrier(unstack(x)))


def _by_rows(rows: Iterable[Sequence[Array]]) -> Array:
    """A loop per row, because LLVM interleaves at most eight components in a vectorised loop."""
    result: Array = lax.optimization_barrier(jnp.stack(list(map(_one_pass, rows)), axis=-2))
    return result


def matrix_out(x: Array) -> Array:
    """Write a matrix with one loop for each row."""
    return _by_rows(entries(x))


def stored_matrix_out(x: Array) -> Array:
    """Store each row first, so that no row's loop has to call code shared with another's."""
    return _by_rows(unstack(stored(_one_pass(row))) for row in entries(x))


def _multi_output(parts: Sequence[Array]) -> Sequence[Array]:
    """On a CPU only a reduction's loop has several results. So add −0 to each, as a reduction."""
    if len(parts) == 1:
        return [stored(parts[0])]
    zero, rank = np.array(-0.0, parts[0].dtype), parts[0].ndim
    pairs = [lax.pad(x[..., None], zero, [(0, 0, 0)] * rank + [(0, 1, 0)]) for x in parts]
    sums: Sequence[Array] = lax.reduce(
        pairs, [zero] * len(parts), lambda a, b: list(map(lax.add, a, b)), [rank]
    )
    return sums


def in_one_loop(tree: T) -> T:
    """Have the arrays of each shape worked out in one loop, and each written to memory once."""
    leaves, structure = jax.tree.flatten(tree)
    by_shape = {
        shape: iter(_multi_output([x for x in leaves if x.shape == shape]))
        for shape in dict.fromkeys(x.shape for x in leaves)
    }
    result: T = jax.tree.unflatten(structure, [next(by_shape[x.shape]) for x in leaves])
    return result
