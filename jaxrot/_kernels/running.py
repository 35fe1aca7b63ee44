"""Running products that stay on the group.

A rotation is carried as a unit quaternion, or in the plane as (cos, sin). Unlike a matrix, these
can drift only in length, which a few operations undo.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxrot._compiler.components import Mat, Vec
from jaxrot._compiler.layout import join, vector
from jaxrot._compiler.sharding import varying
from jaxrot._compiler.typed import scan
from jaxrot._formulas import planar, quaternion
from jaxrot._formulas.nans import taint
from jaxrot._formulas.scaling import length_correction, normalise, polished
from jaxrot._kernels import rigid, rotations

_BLOCK = 12  # Items that are multiplied one after another. Each level of blocks divides by this.
_FEWEST_BLOCKS = 32  # Blocks double the products, which only vectorising over many can repay.
Multiply: TypeAlias = Callable[[Vec, Vec], Vec]


class Motions(NamedTuple):
    """Elements of one group as vectors: the rotation, and then the translation if there is one."""

    n: int
    """The dimension of space. The rotation has 2n − 2 components."""
    moves: bool
    """Whether there is a translation."""

    def encode(self, M: Mat) -> Vec:
        R, t = rigid.split(M) if self.moves else (M, Vec())
        turn = planar.heading(R) if self.n == 2 else quaternion.from_matrix(R)
        return Vec(*normalise(turn) * (1 + taint(M)), *t)

    def decode(self, x: Vec) -> Array:
        turn, t = x.split(2 * self.n - 2)
        if self.n == 2:
            turn = polished(normalise(turn))
            return rigid.write_planar(turn, t) if self.moves else join(planar.to_matrix(*turn))
        return rigid.write_spatial(turn, t) if self.moves else rotations.write_matrix(turn)

    def multiply(self, a: Vec, b: Vec) -> Vec:
        (p, s), (q, t) = (x.split(2 * self.n - 2) for x in (a, b))
        turn = planar.to_matrix(*p) @ q if self.n == 2 else quaternion.multiply(p, q)
        if self.moves:
            t = s + (planar.to_matrix(*p) @ t if self.n == 2 else quaternion.rotate(p, t))
        # The length is corrected one step late, so that the product need not wait for it.
        return Vec(*turn * length_correction(p), *t)


def _identity(x: Array) -> Array:
    return varying(jnp.zeros((1, *x.shape[1:]), x.dtype).at[..., 0].set(1), x)


def _scanned(multiply: Multiply, start: Array, items: Array) -> tuple[Array, Array]:
    return scan(lambda g, h: (join(multiply(vector(g), vector(h))),) * 2, start, items)


def running_products(multiply: Multiply, x: Array) -> Array:
    """x₀, x₀x₁, x₀x₁x₂, … along the first axis of (count, ..., k), in logarithmic depth.

    All blocks are multiplied out side by side. Their totals, in turn, give each its start.
    """
    if not isinstance(x.shape[0], int) or len(x) <= _FEWEST_BLOCKS * _BLOCK:
        return _scanned(multiply, _identity(x)[0], x)[1]
    one = _identity(x)
    padded = jnp.concatenate([x, jnp.repeat(one, -len(x) % _BLOCK, axis=0)])
    items = padded.reshape(-1, _BLOCK, *x.shape[1:]).swapaxes(0, 1)
    totals, _ = _scanned(multiply, jnp.broadcast_to(one, items.shape[1:]), items)
    starts = running_products(multiply, jnp.concatenate([one, totals[:-1]]))
    return _scanned(multiply, starts, items)[1].swapaxes(0, 1).reshape(padded.shape)[: len(x)]
