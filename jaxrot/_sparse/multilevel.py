"""A multilevel preconditioner for conjugate gradients, which needs no concrete indices.

Inverting each diagonal block spreads a correction by one item per iteration, so the iterations
would grow with the length of the graph. Its slow modes bend long stretches, which a smaller graph
captures: the one where each run of consecutive blocks moves as one.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxrot._backend import Flags, Floats
from jaxrot._calling.arrays import Tree
from jaxrot._compiler.fusion.components import total
from jaxrot._compiler.fusion.products import block_product, matmul
from jaxrot._compiler.programs.local_x64 import argmax
from jaxrot._formulas.scaling import eps
from jaxrot._kernels.linalg import identity_like
from jaxrot._sparse.dense import dense_matrix
from jaxrot._sparse.system import Jacobians, System

_RUN = 4  # So many blocks move as one on the next level. Longer runs would miss more of the bends.
_PADDING = 32  # In eps of the diagonal, which outweighs the rounding of a singular matrix.
_MOST_DENSE = 960  # No more unknowns than this are inverted whole.


class _Level(NamedTuple):
    local: Array
    """The inverses of the diagonal blocks."""
    runs: Array
    """(runs, _RUN·b, b): how the blocks of a run follow its first."""


def _inverse(A: Array) -> Array:
    """A rough inverse that is positive definite, as conjugate gradients need, whatever A is."""
    one, diagonal = identity_like(A), abs(jnp.diagonal(A, axis1=-2, axis2=-1))[..., None]
    diagonal = jnp.where(diagonal == 0, 1, diagonal)
    L = lax.linalg.cholesky(A + _PADDING * eps(A) * diagonal * one, symmetrize_input=False)
    root = solve_triangular(L, one, lower=True)
    inverse = matmul(root.mT, root)
    return jnp.where(jnp.isfinite(inverse).all((-2, -1), keepdims=True), inverse, one / diagonal)


def _in_runs(x: Array) -> Array:
    """(N, b, k) as (runs, _RUN·b, k), with zeros to fill the last run."""
    x = jnp.pad(x, [(0, -len(x) % _RUN), (0, 0), (0, 0)])
    return x.reshape(-1, _RUN * x.shape[1], x.shape[2])


def _joint_motions(transports: Array) -> tuple[Array, Array]:
    """How each block follows the first of its run, and the transports between the runs."""
    count, b, _ = transports.shape
    transports = _in_runs(transports).reshape(-1, _RUN, b, b).swapaxes(0, 1)
    *within, across = itertools.accumulate(
        transports, lambda P, link: block_product(link, P), initial=identity_like(transports[0])
    )
    return jnp.stack(within, axis=1).reshape(-1, b, b)[:count], across


def _by_block(part: Jacobians, x: Floats) -> Array:
    """A Jacobian (m, r, k·b) as (m, k, r, b)."""
    return jnp.reshape(x, (*x.shape[:2], part.index.shape[1], -1)).swapaxes(1, 2)


def _coarsened(part: Jacobians, P: Array) -> Jacobians:
    """The same items, in one block for each run."""
    index = jnp.asarray(part.index) // _RUN
    # Blocks within one run cancel, and must do so before they are squared and rounded.
    first = argmax(index[:, :, None] == index[:, None, :], axis=1)
    slot = jnp.arange(index.shape[1], dtype=first.dtype)
    merge = (first[:, None, :] == slot[None, :, None]).astype(P.dtype)

    def coarse(x: Floats) -> Array:
        moved = block_product(_by_block(part, x), P[part.index])
        merged = block_product(merge, moved.reshape(*index.shape, -1)).reshape(moved.shape)
        return merged.swapaxes(1, 2).reshape(x.shape)

    return Jacobians(index, coarse(part.J), coarse(part.WJ))


def _diagonal_blocks(part: Jacobians, count: int) -> Array:
    blocks = block_product(_by_block(part, part.J).mT, _by_block(part, part.WJ))
    return jnp.zeros((count, *blocks.shape[2:]), blocks.dtype).at[part.index].add(blocks)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Multilevel:
    is_direct = False

    def factorise(self, system: System, shift: Floats) -> tuple[Any, Flags]:
        """The levels, and the inverse of the last. It leaves out the residuals' curvature."""
        levels: list[_Level] = []
        system, b = replace(system, curvature=None), system.block
        held = system.diagonal().reshape(-1, b, 1) == 0
        shifts = jax.vmap(jnp.diag)(shift.reshape(-1, b))
        transports = (
            identity_like(shifts) if system.transports is None else jnp.asarray(system.transports)
        )
        while system.count * b > max(_MOST_DENSE, b):
            own = total([shifts, *(_diagonal_blocks(x, system.count) for x in system.jacobians)])
            P, transports = _joint_motions(transports)
            P = P if levels else jnp.where(held, 0, P)
            runs = _in_runs(P)
            levels.append(_Level(_inverse(own), runs))
            shifts = matmul(runs.mT, _in_runs(block_product(shifts, P)))
            system = replace(
                system, jacobians=[_coarsened(x, P) for x in system.jacobians], count=len(runs)
            )
        spread = jnp.eye(system.count, dtype=shifts.dtype)[:, None, :, None] * shifts[:, :, None]
        whole = dense_matrix(system)
        return (levels, _inverse(jnp.add(whole, spread.reshape(whole.shape)))), jnp.bool_(True)

    def substitute(self, factor: Tree, rhs: Floats) -> Floats:
        levels, last = factor
        if not levels:
            return matmul(last, jnp.asarray(rhs))
        (local, runs), c = levels[0], rhs.shape[-1]
        r = jnp.reshape(rhs, (*local.shape[:2], c))
        coarse = self.substitute((levels[1:], last), matmul(runs.mT, _in_runs(r)).reshape(-1, c))
        joint = block_product(runs, jnp.reshape(coarse, (len(runs), -1, c))).reshape(-1, c)
        return block_product(local, r).reshape(-1, c) + joint[: len(rhs)]
