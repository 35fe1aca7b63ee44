"""The exponential of a skew matrix and the logarithm of a rotation, for any n."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot._compiler.implicit import implicit
from jaxrot._compiler.local_x64 import argmax
from jaxrot._compiler.products import matmul
from jaxrot._formulas.nans import nan_where
from jaxrot._formulas.scaling import eps, inverse_scale
from jaxrot._formulas.trig import arc_ratio
from jaxrot._kernels.linalg import identity_like, orthogonalise, skew_part, symmetric_part
from jaxrot.son._skew_form import plane_basis, quarter_turns

_TAYLOR_DEGREE = {32: 12, 64: 20}  # For angles up to 1, the second derivative's tail is below eps.
_MOST_SQUARINGS = 24  # Angles up to 1e6, times the √(n/2) by which their bound can overshoot.
_SPLIT_WINDOW = 0.6  # Within |cos θ| ≤ 0.6, neither θ/sin θ nor (π − θ)/sin θ exceeds 2.8.


def exp(A: Array) -> Array:
    """Scaling and squaring. It is all products, so autodiff is right where angles repeat."""
    bound = jnp.sqrt(0.5 * jnp.sum(lax.stop_gradient(A) ** 2, axis=(-2, -1), keepdims=True))
    shrink = 0.25 * inverse_scale(jnp.maximum(bound, 0.5))[0]  # Brings the bound below 1.
    too_large = ~(bound < 2.0**_MOST_SQUARINGS)
    X, one = A * shrink, identity_like(A)
    degree = _TAYLOR_DEGREE[jnp.finfo(A.dtype).bits]

    def horner(R: Array, k: Array) -> tuple[Array, None]:
        return one + matmul(X, R) / k, None

    def square(R: Array, done: Array) -> tuple[Array, None]:
        due = shrink * done < 1

        def step() -> Array:
            return jnp.where(due, orthogonalise(matmul(R, R)), R)

        return lax.cond(due.any(), step, lambda: R), None

    R, _ = lax.scan(horner, one + X / degree, jnp.arange(degree - 1, 0, -1, dtype=A.dtype))
    R, _ = lax.scan(square, R, jnp.asarray(2.0 ** np.arange(_MOST_SQUARINGS), A.dtype))
    return nan_where(too_large, R)


def _orientation(K: Array, block: Array) -> Array:
    """The quarter turn in each plane of the skew matrix K, within its leading `block`."""
    n = K.shape[-1]
    # Outside the block stand planes with a sine of 2, which cannot mix with those inside.
    B = plane_basis(jnp.where(block, K, 2 * quarter_turns(K))[..., : n - n % 2, : n - n % 2])
    J = matmul(B, quarter_turns(B), B.mT)
    return jnp.where(block, jnp.pad(J, [(0, 0)] * (K.ndim - 2) + [(0, n % 2)] * 2), 0)


def _log(R: Array) -> Array:
    """The principal logarithm of a matrix that is a rotation to rounding.

    In each plane R = cos θ + J sin θ, where J is the quarter turn, and we want θJ. Near planes
    have θJ = (J sin θ)·θ/sin θ. Far ones have θJ = πJ − (J sin θ)·(π − θ)/sin θ. Both ratios are
    smooth in cos θ, so eigenvectors need only tell near from far, at the widest gap between them.
    """
    cos, W = jnp.linalg.eigh(symmetric_part(R))
    W = orthogonalise(W)
    bound = jnp.full_like(cos[..., :1], _SPLIT_WINDOW)
    edges = jnp.clip(cos, -bound, bound)
    gaps = jnp.diff(jnp.concatenate([-bound, edges, bound], axis=-1))
    far = lax.broadcasted_iota(int, cos.shape, cos.ndim - 1) < argmax(gaps, keepdims=True)
    cos = jnp.where(far, -cos, cos)
    ratio = 2 * arc_ratio(jnp.maximum(1 - cos * cos, 0), 1 + cos)

    K = skew_part(matmul(W.mT, skew_part(R), W))
    rows, columns = far[..., :, None], far[..., None, :]
    smooth = jnp.where(rows == columns, K, 0) * jnp.where(far, -ratio, ratio)[..., None]
    return skew_part(matmul(W, smooth + math.pi * _orientation(K, rows & columns), W.mT))


def _log_tangent(A: Array, R: Array, dR: Array) -> Array:
    """Invert exp's derivative, which is entry by entry a factor in the eigenvectors of A."""
    angles, V = jnp.linalg.eigh(lax.complex(jnp.zeros_like(A), -lax.stop_gradient(A)))
    half = 0.5 * (angles[..., :, None] - angles[..., None, :])
    # The floor acts at a half turn alone. Two of them have no derivative, and get a finite one.
    real = jnp.cos(half) / jnp.maximum(jnp.sinc(half / math.pi), eps(A))

    def solve(B: Array, factors: Array) -> Array:
        inner = factors * matmul(V.mT.conj(), skew_part(B).astype(V.dtype), V)
        return skew_part(matmul(V, inner, V.mT.conj()).real)

    _, push = jax.linearize(exp, A)
    dA: Array = lax.custom_linear_solve(
        lambda X: skew_part(matmul(R.mT, push(X))),
        skew_part(matmul(R.mT, dR)),
        solve=lambda _, B: solve(B, lax.complex(real, half)),
        transpose_solve=lambda _, B: solve(B, lax.complex(real, -half)),
    )
    return dA


def log(R: Array) -> Array:
    return implicit(_log(lax.stop_gradient(R)), R, _log_tangent)
