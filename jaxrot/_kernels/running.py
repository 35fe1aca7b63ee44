"""Running products that stay on the group.

A rotation is carried as a unit quaternion, or in the plane as (cos, sin). Unlike a matrix, these
can drift only in length, which a few operations undo.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot._compiler.context import by_platform, has_fixed_layout, scan
from jaxrot._compiler.fusion.components import Mat, Vec
from jaxrot._compiler.fusion.layout import join, vector
from jaxrot._compiler.programs.sharding import varying
from jaxrot._formulas import planar, quaternion
from jaxrot._formulas.nans import taint
from jaxrot._formulas.scaling import length_correction, normalise, polished
from jaxrot._kernels import rigid, rotations

_BLOCK = 12  # Items that are multiplied one after another. Each level of blocks divides by this.
_FEWEST_BLOCKS = 32  # Blocks double the products, which only vectorising over many can repay.
_MOST_BY_DOUBLING = 2**22  # Numbers. A GPU passes over so many in the time of a few launches.
Multiply: TypeAlias = Callable[[Vec, Vec], Vec]


class Motions(NamedTuple):
    """Elements of one group as vectors: the rotation, and then the translation if there is one."""

    n: int
    """The dimension of space. The rotation has 2n − 2 components."""
    moves: bool
    """Whether there is a translation."""

    def encode(self, M: Mat) -> Vec:
        R, t = rigid.split(M) if self.moves else (M, Vec())
        turn = planar.proper_heading(R) if self.n == 2 else quaternion.from_matrix(R)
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


def _by_doubling(multiply: Multiply, x: Array) -> Array:
    """Each round doubles the stretch of items that every product has taken in."""
    ones = jnp.broadcast_to(_identity(x), x.shape)

    # Redoing a round for the gradient is quicker than saving each of its components.
    @partial(jax.checkpoint, prevent_cse=False)
    def double(x: Array, start: Array) -> tuple[Array, None]:
        earlier = lax.dynamic_slice_in_dim(jnp.concatenate([ones, x]), start, len(x))
        return join(multiply(vector(earlier), vector(x))), None

    stretches = 2 ** np.arange((len(x) - 1).bit_length(), dtype=np.int32)
    return scan(double, x, jnp.asarray(len(x) - stretches))[0]


def _in_blocks(multiply: Multiply, most_by_doubling: int, x: Array) -> Array:
    """All blocks are multiplied out side by side. Their totals, in turn, give each its start."""
    if most_by_doubling and 0 < x.size <= most_by_doubling:
        return _by_doubling(multiply, x)
    if len(x) <= _FEWEST_BLOCKS * _BLOCK:
        return _scanned(multiply, _identity(x)[0], x)[1]
    one = _identity(x)
    padded = jnp.concatenate([x, jnp.repeat(one, -len(x) % _BLOCK, axis=0)])
    items = padded.reshape(-1, _BLOCK, *x.shape[1:]).swapaxes(0, 1)
    totals, _ = _scanned(multiply, jnp.broadcast_to(one, items.shape[1:]), items)
    starts = _in_blocks(multiply, most_by_doubling, jnp.concatenate([one, totals[:-1]]))
    return _scanned(multiply, starts, items)[1].swapaxes(0, 1).reshape(padded.shape)[: len(x)]


def running_products(multiply: Multiply, x: Array) -> Array:
    """x₀, x₀x₁, x₀x₁x₂, … along the first axis of (count, ..., k), in logarithmic depth."""
    if not isinstance(x.shape[0], int):
        return _scanned(multiply, _identity(x)[0], x)[1]
    on_cpu = partial(_in_blocks, multiply, 0)
    on_gpu = partial(_in_blocks, multiply, _MOST_BY_DOUBLING) if has_fixed_layout(x) else on_cpu
    return by_platform(x, cpu=on_cpu, default=on_gpu)
