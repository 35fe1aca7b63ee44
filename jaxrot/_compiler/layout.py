"""Components out of arrays and back in, with the hints that make each way fast.

A matrix is written a row at a time, and each row repeats whatever the rows share. So a matrix
should be a few operations away from the inputs or from a `stage`.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrot._calling.arrays import ArrayLike
from jaxrot._compiler.components import Mat, Vec
from jaxrot._compiler.elementwise import broadcast_all
from jaxrot._compiler.hints import hint
from jaxrot._compiler.loops import (
    Rewrite,
    entries,
    matrix_out,
    plain,
    stack,
    stored,
    stored_everywhere,
    stored_vector,
    unstack,
    vector_out,
)


def vector(x: ArrayLike) -> Vec:
    """Split (..., n) into components."""
    return Vec(*unstack(hint(jnp.asarray(x), backward=vector_out)))


def matrix(x: ArrayLike) -> Mat:
    """Split (..., m, n) into components."""
    return Mat.of(*entries(hint(jnp.asarray(x), backward=matrix_out)))


def _stack(x: Vec | Mat) -> Array:
    leaves = jax.tree.leaves(x)
    like = next(a for a in leaves if not isinstance(a, float))
    flat = stack(
        broadcast_all(*(jnp.full_like(like, a) if isinstance(a, float) else a for a in leaves))
    )
    return flat if isinstance(x, Vec) else flat.reshape(*flat.shape[:-1], len(x), len(x[0]))


def join(x: Vec | Mat, rewrite: Rewrite | None = None) -> Array:
    """Stack components into an array, broadcasting them and any constants."""
    return hint(_stack(x), rewrite or (vector_out if isinstance(x, Vec) else matrix_out))


def scalar(x: Array) -> Array:
    """Return x, finished in one loop. Otherwise a CPU's library takes it apart to sum it."""
    return hint(x, stored)


def stage(x: Vec, forward: bool = True, backward: bool = True) -> Vec:
    """Return x. The CPU finishes it (or its cotangent) in one loop before it starts the next.

    This belongs between a long calculation and a matrix, whose rows would each repeat it.
    """
    hints = (stored_vector if on else plain for on in (forward, backward))
    return Vec(*unstack(hint(_stack(x), *hints)))


def reused(x: Vec, factor: Array) -> Vec:
    """factor·x. The CPU stores each component as an array, for a loop that reads it many times."""
    return Vec(*jnp.unstack(hint(jnp.moveaxis(_stack(x), -1, 0) * scalar(factor)[None], stored)))


def long_stage(x: Vec) -> Vec:
    """A `stage` that also ends a GPU's kernel, for a calculation of hundreds of steps.

    A GPU writes each entry of a matrix in a branch of its own, which would repeat all of them.
    """
    return Vec(*unstack(hint(_stack(x), stored_everywhere, stored_everywhere)))
