"""From any square matrix to an orthogonal one."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrot import so2, so3
from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.numerical import numerical
from jaxrot._calling.unrounded import any_scale
from jaxrot._compiler.implicit import implicit
from jaxrot._compiler.local_x64 import argmax
from jaxrot._compiler.products import matmul
from jaxrot._formulas.scaling import eps, rescale_item, sign
from jaxrot._kernels.linalg import (
    determinant,
    identity_like,
    orthogonalise,
    screen,
    skew_part,
    symmetric_part,
    unit_item,
)
from jaxrot.son._algebra import SQUARE


def make_proper(Q: Array) -> Array:
    """Negate the last column of each orthogonal matrix that is a reflection."""
    return Q.at[..., -1].multiply(sign(determinant(lax.stop_gradient(Q)))[..., None])


def _polar_factor(M: Array, proper: bool) -> Array:
    U, _, Vt = jnp.linalg.svd(lax.stop_gradient(M))
    if proper:
        U, Vt = make_proper(U), make_proper(Vt.mT).mT
    return implicit(orthogonalise(matmul(U, Vt)), M, _polar_tangent)


def _polar_tangent(Q: Array, M: Array, dM: Array) -> Array:
    """S = QᵀM stays symmetric, so dQ = QΩ with SΩ + ΩS = QᵀdM − dMᵀQ."""
    S = symmetric_part(matmul(Q.mT, M))
    values, V = jnp.linalg.eigh(lax.stop_gradient(S))
    sums = values[..., :, None] + values[..., None, :]
    free = (sums <= 4 * eps(M) * values[..., -1:, None]) | (identity_like(M) == 1)
    weights = jnp.where(free, 0, 1 / jnp.where(free, 1, sums))
    omega = lax.custom_linear_solve(
        lambda X: matmul(S, X) + matmul(X, S),
        2 * skew_part(matmul(Q.mT, dM)),
        lambda _, B: matmul(V, weights * matmul(V.mT, B, V), V.mT),
        symmetric=True,
    )
    return matmul(Q, omega)


def nearest_orthogonal(x: Array, proper: bool) -> Array:
    """The polar factor of x at any scale. Zero reads as the identity."""
    M, spoiled = screen(x)
    M, is_zero = rescale_item(M, (-2, -1))
    return _polar_factor(M + jnp.where(is_zero, identity_like(M), 0), proper) + spoiled


@numerical(x=any_scale(SQUARE))
def project(x: ArrayLike) -> Array:
    """The rotation nearest to x in the Frobenius norm. Zero gives the identity.

    The derivative is right where singular values repeat. Where the answer is not unique, it
    leaves out the free directions.

    Shapes: `x (..., n, n) → (..., n, n)`
    """
    x = jnp.asarray(x)
    if x.shape[-1] <= 3:
        return so2.project(x) if x.shape[-1] == 2 else so3.project(x)
    return nearest_orthogonal(x, proper=True)


@numerical(M=SQUARE)
def polar(M: ArrayLike) -> tuple[Array, Array]:
    """(Q, S) with M = Q S, Q orthogonal and S symmetric and positive semi-definite.

    Q is a reflection if det M < 0. For a rotation in every case use `project`.

    Shapes: `M (..., n, n) → (..., n, n), (..., n, n)`
    """
    M = jnp.asarray(M)
    Q = nearest_orthogonal(M, proper=False)
    return Q, symmetric_part(matmul(Q.mT, M))


@numerical(M=any_scale(SQUARE, axes=(-2,)))
def gram_schmidt(M: ArrayLike) -> Array:
    """The rotation whose first k columns span those of M, for each k.

    The last column is whichever makes a rotation. A column that depends on the earlier ones is
    replaced by the coordinate axis furthest from them.

    Shapes: `M (..., n, n) → (..., n, n)`
    """
    M, spoiled = screen(jnp.asarray(M))
    n = M.shape[-1]
    columns = unit_item(M, axis=-2).at[..., -1].set(0)

    def add_column(k: Array, Q: Array) -> Array:
        def remainder(v: Array) -> Array:
            return v - matmul(Q, matmul(Q.mT, v))

        v = remainder(columns[..., k, None])
        dependent = jnp.sum(v * v, axis=-2, keepdims=True) <= n * (4 * eps(M)) ** 2
        furthest = jax.nn.one_hot(argmax(-jnp.sum(Q * Q, axis=-1)), n, dtype=M.dtype)
        v = jnp.where(dependent, remainder(furthest[..., None]), v)
        # A second pass removes what cancellation left of the earlier columns.
        return Q.at[..., k].set(unit_item(remainder(v)[..., 0]))

    return make_proper(lax.fori_loop(0, n, add_column, jnp.zeros_like(M))) + spoiled
