"""A stream, cut into pieces that each lie in one sample and in one interval.

Pieces are laid out in short blocks, which never straddle a cut. However ragged the intervals are,
all blocks can then be worked through side by side.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrot._calling.clock import Clock
from jaxrot._compiler.sharding import varying

_LONGEST_BLOCK = 16  # A block's pieces are taken one after another, so this bounds the depth.


class Pieces(NamedTuple):
    """Blocks are in the order of time. Pieces of span zero fill them up."""

    sample: Array
    """(pieces in a block, blocks): the sample that each piece lies in."""
    span: Array
    """The same shape: how long each piece lasts."""
    interval: Array
    """(blocks,): the interval that each block lies in."""
    is_first: Array
    """(blocks,): whether it starts its interval."""
    last: Array
    """For each interval, its last block."""


def _samples_at(times: Clock, cuts: Clock) -> Array:
    """For each cut the last sample that does not start after it, by bisection on all the digits."""
    samples = times.shape[0] - 1

    def halve(k: Array, low: Array) -> Array:
        middle = jnp.minimum(low + (reach >> k.astype(low.dtype)), samples - 1)
        return jnp.where(cuts - times[middle] >= 0, middle, low)

    depth = samples.bit_length()
    reach = jnp.int32(2 ** (depth - 1))
    first = varying(jnp.zeros(cuts.shape, jnp.int32), times, cuts)
    found: Array = lax.fori_loop(0, depth, halve, first)
    return found


def cut(times: Clock, cuts: Clock) -> Pieces:
    """The pieces of a stream. The cuts must lie within the times, and neither may decrease."""
    spans, at = times.spans(), _samples_at(times, cuts)
    count = len(at) - 1
    # Each interval pads its last block. At half a mean interval, that adds at most half the work.
    length = max(1, min(_LONGEST_BLOCK, len(spans) // (2 * count)))
    sizes = (at[1:] - at[:-1]) // length + 1
    ends, block = jnp.cumsum(sizes), jnp.arange(len(spans) // length + count, dtype=at.dtype)
    interval = jnp.repeat(jnp.arange(count, dtype=at.dtype), sizes, total_repeat_length=len(block))
    first, final, place = at[interval], at[interval + 1], block - (ends - sizes)[interval]
    sample = (first + length * place)[None] + jnp.arange(length, dtype=at.dtype)[:, None]

    # Measured from the start of the sample, so that a long stream loses no digits.
    offsets = (cuts - times[at]).astype(spans.dtype)
    begin = jnp.where(sample == first[None], offsets[interval][None], 0)
    end = jnp.where(
        sample == final[None], offsets[interval + 1][None], spans.take(sample, mode="clip")
    )
    span = jnp.where(sample <= final[None], end - begin, 0)
    return Pieces(jnp.minimum(sample, len(spans) - 1), span, interval, place == 0, ends - 1)
