"""Choosing among the rotations that symmetries make equivalent."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrot._calling.errors import BadArgument
from jaxrot._calling.exports import exportable_tuple
from jaxrot._compiler.fusion.components import select
from jaxrot._compiler.fusion.products import small_product
from jaxrot._compiler.programs.local_x64 import argmax
from jaxrot._formulas.nans import taint_item


@exportable_tuple
class Reduced(NamedTuple):
    """The result of `so3.reduce`: rotation = left[left_index]·R·right[right_index].

    Attributes:
        rotation: (..., 3, 3), the equivalent of R with the least angle.
        left_index: (...), into `left`.
        right_index: (...), into `right`.
    """

    rotation: Array
    left_index: Array
    right_index: Array


def nearest_index(R: Array, candidates: Array) -> tuple[Array, Array]:
    """The S among (..., count, 3, 3) with the greatest tr RᵀS, and that trace."""
    scores = jnp.einsum("...ij,...kij->...k", R, candidates, precision=lax.Precision.HIGHEST)
    return argmax(scores), scores.max(axis=-1)


def chosen(candidates: Array, index: Array) -> Array:
    """One of (..., count, 3, 3), which shows NaN in any of them."""
    picked = jnp.take_along_axis(candidates, index[..., None, None, None], -3)
    return (picked + taint_item(candidates, 3))[..., 0, :, :]


def least_product(left: Array, R: Array, right: Array) -> Reduced:
    for name, side in ("left", left), ("right", right):
        if side.shape[-3] == 0:
            raise BadArgument(name, "hold at least one rotation", f"shape {side.shape}")
    lefts, fixed, rights = lax.stop_gradient((jnp.moveaxis(left, -3, 0), R, right))

    def attempt(k: Array | int) -> tuple[Array, Array, Array]:
        j, trace = nearest_index(small_product(lefts[k], fixed).mT, rights)
        return trace, jnp.zeros_like(j) + k, j

    def improve(k: Array, best: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        new = attempt(k)
        return select(new[0] > best[0], new, best)

    _, i, j = lax.fori_loop(1, len(lefts), improve, attempt(0))
    return Reduced(small_product(small_product(chosen(left, i), R), chosen(right, j)), i, j)
