"""Skew matrices: coordinates, brackets, and the maps between them and rotations."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.errors import BCH_ORDER, BadArgument, static_int
from jaxrot._calling.numerical import numerical
from jaxrot._compiler.derivatives.implicit import implicit
from jaxrot._compiler.fusion.components import total
from jaxrot._compiler.fusion.products import matmul
from jaxrot._compiler.programs.local_x64 import argmax
from jaxrot._formulas.nans import nan_where
from jaxrot._formulas.scaling import eps, inverse_scale, rescale_item, sign
from jaxrot._formulas.trig import arc_ratio
from jaxrot._kernels.linalg import (
    constant_like,
    identity_like,
    orthogonalise,
    screen,
    skew_part,
    symmetric_part,
    unit_item,
    without_reflections,
)

SQUARE = ("n", "n")

_TAYLOR_DEGREE = {32: 12, 64: 20}  # For angles up to 1, the second derivative's tail is below eps.
_MOST_SQUARINGS = 24  # Angles up to 1e6, times the √(n/2) by which their bound can overshoot.
_SPLIT_WINDOW = 0.6  # Within |cos θ| ≤ 0.6, neither θ/sin θ nor (π − θ)/sin θ exceeds 2.8.


def dimension(argument: str, coordinates: Array) -> int:
    """The n for which the last axis has n(n − 1)/2 entries."""
    n = (1 + math.isqrt(1 + 8 * coordinates.shape[-1])) // 2
    if n < 2 or n * (n - 1) // 2 != coordinates.shape[-1]:
        raise BadArgument(argument, "have shape (..., n(n − 1)/2) with n ≥ 2", coordinates.shape)
    return n


def _layout(n: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The row and column at which `hat` puts each coordinate with a plus sign."""
    j, i = (index[::-1] for index in np.tril_indices(n, -1))
    below = (i + j) % 2 == 1
    return np.where(below, j, i), np.where(below, i, j)


@numerical(v=("coordinates",))
def hat(v: ArrayLike) -> Array:
    """The skew matrix of n(n − 1)/2 coordinates, as `so2.hat` and `so3.hat` for n = 2 and 3.

    The coordinates run backwards through the planes (0, 1), (0, 2), (1, 2), (0, 3), …, and that
    of plane (i, j) is (−1)^(i + j + 1)·A[j, i]. So the last ones belong to the first dimensions.

    Shapes: `v (..., n(n − 1)/2) → (..., n, n)`
    """
    v = jnp.asarray(v)
    n = dimension("v", v)
    index = np.full((n, n), v.shape[-1])
    index[_layout(n)] = np.arange(v.shape[-1])
    A = jnp.concatenate([v, jnp.zeros_like(v[..., :1])], axis=-1)[..., index]
    return A - A.mT


@numerical(A=SQUARE)
def vee(A: ArrayLike) -> Array:
    """The coordinates v for which hat(v) is the skew part of A.

    Shapes: `A (..., n, n) → (..., n(n − 1)/2)`
    """
    A = jnp.asarray(A)
    # The zeros show NaN on the diagonal, and leave the function linear.
    return skew_part(A)[..., *_layout(A.shape[-1])] + (0 * A).sum(axis=(-2, -1))[..., None]


@numerical(a=SQUARE, b=SQUARE)
def bracket(a: ArrayLike, b: ArrayLike) -> Array:
    """The commutator ab − ba.

    Shapes: `a (..., n, n), b (..., n, n) → (..., n, n)`
    """
    return 2 * skew_part(matmul(skew_part(jnp.asarray(a)), skew_part(jnp.asarray(b))))


@numerical(a=SQUARE, b=SQUARE)
def bch(a: ArrayLike, b: ArrayLike, order: int = 4) -> Array:
    """The Baker–Campbell–Hausdorff series of log(exp a · exp b), up to terms of degree `order`.

    It starts a + b + [a, b]/2 + [a − b, [a, b]]/12 − [b, [a, [a, b]]]/24, and its error falls as
    the size of a and b to the power order + 1.

    Shapes: `a (..., n, n), b (..., n, n) → (..., n, n)`
    """
    order = static_int("order", order, minimum=1, limit=BCH_ORDER)
    Series = dict[int, Array]  # From degree to term.

    def times(p: Series, q: Series) -> Series:
        degrees = range(min(p) + min(q), order + 1)
        return {d: total(matmul(p[k], q[d - k]) for k in p if d - k in q) for d in degrees}

    def exp_minus_one(x: Array) -> Series:
        terms = {1: skew_part(x)}
        for degree in range(2, order + 1):
            terms[degree] = matmul(terms[degree - 1], terms[1]) / degree
        return terms

    left, right = (exp_minus_one(x) for x in jnp.broadcast_arrays(jnp.asarray(a), jnp.asarray(b)))
    mixed = times(left, right)
    powers = [{d: left[d] + right[d] + mixed.get(d, 0) for d in left}]
    while len(powers) < order:
        powers.append(times(powers[-1], powers[0]))
    return skew_part(total(total(p.values()) * (-1) ** k / (k + 1) for k, p in enumerate(powers)))


@numerical(A=SQUARE)
def cayley(A: ArrayLike) -> Array:
    """(I + A)(I − A)⁻¹: a rotation by 2·arctan(θ) in each plane where A has angle θ.

    Shapes: `A (..., n, n) → (..., n, n)`
    """
    A, spoiled = screen(skew_part(jnp.asarray(A)))
    one = identity_like(A)
    change: Array = 2 * jnp.linalg.solve(one - A, A)
    return one + change + spoiled


@numerical(R=SQUARE)
def inverse_cayley(R: ArrayLike) -> Array:
    """The skew matrix (R − I)(R + I)⁻¹. It grows without bound as a plane nears a half turn.

    Shapes: `R (..., n, n) → (..., n, n)`
    """
    R, spoiled = screen(without_reflections(jnp.asarray(R)))
    one = identity_like(R)
    return skew_part(jnp.linalg.solve(R + one, R - one)) + spoiled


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

    The angles θ ≥ 0 descend. For odd n the last column is a null vector. It comes from Householder
    reflections and one SVD, because accelerators have no Schur form. Unlike eigenvectors, its
    columns come in real, orthogonal pairs even where angles repeat or vanish.
    """
    A, _ = rescale_item(A, (-2, -1))
    Q = _tridiagonalise(A)
    even, odd = Q[..., 0::2], Q[..., 1::2]  # A maps each of these spans into the other.
    U, _, Vt = jnp.linalg.svd(matmul(odd.mT, A, even))
    return orthogonalise(Q.at[..., 0::2].set(matmul(even, Vt.mT)).at[..., 1::2].set(matmul(odd, U)))


def exponential(A: Array) -> Array:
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

    _, push = jax.linearize(exponential, A)
    return lax.custom_linear_solve(
        lambda X: skew_part(matmul(R.mT, push(X))),
        skew_part(matmul(R.mT, dR)),
        solve=lambda _, B: solve(B, lax.complex(real, half)),
        transpose_solve=lambda _, B: solve(B, lax.complex(real, -half)),
    )


def logarithm(R: Array) -> Array:
    return implicit(_log(lax.stop_gradient(R)), R, _log_tangent)
