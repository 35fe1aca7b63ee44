"""The planes of a skew matrix, from Householder reflections and one SVD.

Unlike eigenvectors, these come in real, orthogonal pairs even where angles repeat or vanish.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot._compiler.products import matmul
from jaxrot._formulas.scaling import rescale_item, sign
from jaxrot._kernels.linalg import constant_like, identity_like, orthogonalise, unit_item


def quarter_turns(like: Array) -> Array:
    """The block diagonal of [[0, −1], [1, 0]], shaped as `like`. For odd n it ends in a 0."""
    below = np.diag(1 - np.arange(like.shape[-1] - 1) % 2, k=-1)
    return constant_like(below - below.T, like)


def _tridiagonalise(A: Array) -> Array:
    """An orthogonal Q for which QᵀAQ is tridiagonal."""
    rows = lax.broadcasted_iota(jnp.int32, (*A.shape[:-1], 1), A.ndim - 2)

    def clear_column(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        A, Q = state
        x = unit_item(jnp.where(rows > k, A[..., k, None], 0), axis=-2)
        u = unit_item(x + jnp.where(rows == k + 1, sign(x), 0), axis=-2)
        change = 2 * matmul(A, u) * u.mT
        return A - change + change.mT, Q - 2 * matmul(Q, u) * u.mT

    start = A, identity_like(A)
    return orthogonalise(
        lax.fori_loop(jnp.int32(0), jnp.int32(A.shape[-1] - 2), clear_column, start)[1]
    )


def plane_basis(A: Array) -> Array:
    """An orthogonal B for which BᵀAB is block diagonal in [[0, −θ], [θ, 0]]. No derivative.

    The angles θ ≥ 0 descend. For odd n the last column is a null vector.
    """
    A, _ = rescale_item(A, (-2, -1))
    Q = _tridiagonalise(A)
    even, odd = Q[..., 0::2], Q[..., 1::2]  # A maps each of these spans into the other.
    U, _, Vt = jnp.linalg.svd(matmul(odd.mT, A, even))
    return orthogonalise(Q.at[..., 0::2].set(matmul(even, Vt.mT)).at[..., 1::2].set(matmul(odd, U)))
