"""One dense Cholesky factorisation. It is the quickest for a small system, and needs no plan."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from jaxrot._backend import Flags, Floats
from jaxrot._compiler.fusion.components import total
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

    def substitute(self, factor: Floats, rhs: Floats) -> Floats:
        return cho_solve((factor.T, True), rhs)
