"""One dense Cholesky factorisation. It is the quickest for a small system, and needs no plan."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxrot._backend import Flags, Floats
from jaxrot._compiler.components import total
from jaxrot._compiler.products import matmul
from jaxrot._formulas.scaling import eps
from jaxrot._sparse.linear import least_curvature
from jaxrot._sparse.system import System


def dense_matrix(system: System) -> Floats:
    xp, count, b, parts = system.backend.xp, system.count, system.block, system.item_matrices()
    if count == 1:
        return total(x.sum(axis=(0, 1, 3)) for x in parts)
    places = [(count * x.index[:, :, None] + x.index[:, None]).ravel() for x in system.jacobians]
    blocks = xp.concatenate([x.swapaxes(2, 3).reshape(-1, b, b) for x in parts])
    sums = system.backend.segment_sum(blocks, xp.concatenate(places), count * count)
    return sums.reshape(count, count, b, b).swapaxes(1, 2).reshape(count * b, count * b)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Dense:
    is_direct = True

    def factorise(self, system: System, shift: Floats) -> tuple[Any, Flags]:
        # LAPACK works by columns, so the two transposes save a copy each.
        A = jnp.diag(shift) + dense_matrix(system)
        L = lax.linalg.cholesky(A.T, symmetrize_input=False)
        return L.T, jnp.isfinite(L[-1, -1])

    def substitute(self, factor: Any, rhs: Floats) -> Floats:
        return cho_solve((factor.T, True), rhs)


def least_norm_solution(system: System, diagonal: Floats, rhs: Floats) -> Array:
    """H⁺·rhs for a system of one item on one block, with the unknowns scaled to a unit diagonal.

    The singular vectors of J keep apart what JᵀWJ would drown. In their basis, scaled once more, H
    is well conditioned but for the directions that nothing determines.
    """
    ((_, J, WJ),), (S,), n = system.jacobians, system.curvature or [None], len(rhs)
    scale, small = lax.rsqrt(jnp.where(diagonal == 0, 1, diagonal)), eps(rhs)
    tall = jnp.pad(WJ[0] * scale[None], [(0, n), (0, 0)])
    # R has the same singular vectors. A GPU's SVD of a tall matrix would allocate a square U.
    V = scale[:, None] * jnp.linalg.svd(jnp.linalg.qr(jnp.nan_to_num(tall), mode="r"))[2].T
    first_order = matmul(matmul(J[0], V).T, matmul(WJ[0], V))
    H = first_order if S is None else first_order + matmul(V.T, S[0], V)
    is_measured = first_order.diagonal() >= least_curvature(rhs)
    sizes = jnp.where(is_measured, jnp.maximum(first_order.diagonal(), abs(H.diagonal())), 1)
    unit = lax.rsqrt(sizes)
    values, vectors = jnp.linalg.eigh(unit[:, None] * H * unit[None])
    # Along a gauge, second derivatives leave what is left of the gradient: under √eps.
    is_flat, W = abs(values) < small**0.5, matmul(V * unit[None], vectors)
    return matmul(
        W, jnp.where(is_flat, 0, matmul(jnp.asarray(rhs), W) / jnp.where(is_flat, 1, values))
    )
