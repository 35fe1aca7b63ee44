"""Cubic tables, for a costly function of one number that many samples share."""

import jax.numpy as jnp
from jax import Array

from jaxrot._compiler.layout import vector


def interpolate(table: Array, place: Array) -> Array:
    """The cubic through the four nearest of the evenly spaced values `table` (..., nodes).

    `place` counts from the second node. It has the rank of the table's batch, and broadcasts it.
    """
    *batch, nodes = table.shape
    flat, first = table.ravel(), jnp.clip(jnp.floor(place), 0, nodes - 4)
    row = jnp.arange(flat.size // nodes, dtype=jnp.int32).reshape(batch)
    index = first.astype(jnp.int32) + nodes * row
    windows = jnp.stack([flat[k : len(flat) - 3 + k] for k in range(4)], axis=-1)
    (a, b, c, d), t = vector(windows.at[index].get(mode="promise_in_bounds")), place - first
    bend = (2 - t) * (a - 2 * b + c) + (1 + t) * (b - 2 * c + d)
    return b + t * (c - b) + t * (t - 1) / 6 * bend
