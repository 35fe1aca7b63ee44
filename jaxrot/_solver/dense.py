"""One dense Cholesky factorisation. It is the quickest for a small system, and needs no plan."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxrot._solver.machine import Flags, Floats
from jaxrot._solver.system import System


def dense_matrix(system: System) -> Array:
    count, b, parts = system.count, system.block, system.item_matrices()
    if count == 1:
        return jnp.asarray(sum(x.sum(axis=(0, 1, 3)) for x in parts))
    blocks = jnp.zeros((count * count, b, b), parts[0].dtype)
    for (index, *_), x in zip(system.terms, parts, strict=True):
        places = count * index[:, :, None] + index[:, None, :]
        blocks = blocks.at[places].add(x.swapaxes(2, 3))
    return blocks.reshape(count, count, b, b).swapaxes(1, 2).reshape(count * b, count * b)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Dense:
    is_direct = True

    def factorise(self, system: System, shift: Floats) -> tuple[Any, Flags]:
        # LAPACK works by columns, so the two transposes save a copy each.
        A = dense_matrix(system) + jnp.diag(shift)
        L = lax.linalg.cholesky(A.T, symmetrize_input=False)
        return L.T, jnp.isfinite(L[-1, -1])

    def substitute(self, factor: Any, rhs: Floats) -> Floats:
        return cho_solve((factor.T, True), rhs)
