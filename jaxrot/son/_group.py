"""The group operations of SO(n), and the ways from any square matrix to an orthogonal one."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxrot import so2, so3
from jaxrot._calling.arrays import ArrayLike, Shape
from jaxrot._calling.errors import DIMENSION, reporting, static_int
from jaxrot._calling.numerical import DTYPE, SHAPE, numerical
from jaxrot._calling.unrounded import any_scale
from jaxrot._compiler.derivatives.implicit import implicit
from jaxrot._compiler.fusion.products import matmul
from jaxrot._compiler.programs.local_x64 import argmax
from jaxrot._formulas.interpolation import along_geodesic
from jaxrot._formulas.scaling import eps, rescale_item, sign
from jaxrot._kernels import validity
from jaxrot._kernels.linalg import (
    determinant,
    gram,
    identities,
    identity_like,
    orthogonalise,
    screen,
    skew_part,
    symmetric_part,
    unit_item,
    without_reflections,
)
from jaxrot.son._algebra import SQUARE, exponential, logarithm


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


def _nearest_orthogonal(x: Array, proper: bool) -> Array:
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
    return _nearest_orthogonal(x, proper=True)


@numerical(M=SQUARE)
def polar(M: ArrayLike) -> tuple[Array, Array]:
    """(Q, S) with M = Q S, Q orthogonal and S symmetric and positive semi-definite.

    Q is a reflection if det M < 0. For a rotation in every case use `project`.

    Shapes: `M (..., n, n) → (..., n, n), (..., n, n)`
    """
    M = jnp.asarray(M)
    Q = _nearest_orthogonal(M, proper=False)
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


@numerical(shape=SHAPE, dtype=DTYPE)
def identity(n: int, shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Identity matrices (*shape, n, n).

    `dtype` is JAX's default float unless it is given.
    """
    return identities(static_int("n", n, minimum=2, limit=DIMENSION), shape, dtype)


@numerical(v=SQUARE)
def exp(v: ArrayLike) -> Array:
    """The matrix exponential of the skew matrix v.

    Shapes: `v (..., n, n) → (..., n, n)`
    """
    v = jnp.asarray(v)
    if v.shape[-1] <= 3:
        return so2.exp(so2.vee(v)) if v.shape[-1] == 2 else so3.exp(so3.vee(v))
    return exponential(skew_part(v))


@numerical(g=SQUARE)
def log(g: ArrayLike) -> Array:
    """The real skew matrix, with angles of at most π, whose exponential is g.

    A half turn has several. With one plane at π the derivative is that of the side the value is
    on. With more there is none, and a finite one is returned.

    Shapes: `g (..., n, n) → (..., n, n)`
    """
    g = jnp.asarray(g)
    if g.shape[-1] <= 3:
        return so2.hat(so2.log(g)) if g.shape[-1] == 2 else so3.hat(so3.log(g))
    g, spoiled = screen(without_reflections(g))
    return logarithm(_repaired(g)) + spoiled


def _repaired(g: Array) -> Array:
    """The nearest rotation. An SVD would cost a small turn its relative accuracy."""
    defect = abs(gram(g) - identity_like(g)).max(axis=(-2, -1))
    small_turn = jnp.trace(g, axis1=-2, axis2=-1) > g.shape[-1] - 1.5
    close = (small_turn & (defect < eps(g) ** 0.5))[..., None, None]
    polished = orthogonalise(orthogonalise(jnp.where(close, g, identity_like(g))))
    return jnp.where(close, polished, _nearest_orthogonal(g, proper=True))


@numerical(a=SQUARE, b=SQUARE)
def compose(a: ArrayLike, b: ArrayLike) -> Array:
    """a·b, which applies b first.

    Shapes: `a (..., n, n), b (..., n, n) → (..., n, n)`
    """
    return matmul(jnp.asarray(a), jnp.asarray(b))


@numerical(g=SQUARE)
def inverse(g: ArrayLike) -> Array:
    """The transpose.

    Shapes: `g (..., n, n) → (..., n, n)`
    """
    return jnp.asarray(g).mT


@numerical(g=SQUARE, points=("n",))
def apply(g: ArrayLike, points: ArrayLike) -> Array:
    """Rotate points.

    Shapes: `g (..., n, n), points (..., n) → (..., n)`
    """
    return matmul(jnp.asarray(g), jnp.asarray(points)[..., None])[..., 0]


@numerical(g=SQUARE, points=("n",))
def apply_inverse(g: ArrayLike, points: ArrayLike) -> Array:
    """Rotate points back, which gives them as seen from the frame g.

    Shapes: `g (..., n, n), points (..., n) → (..., n)`
    """
    return apply(inverse(g), points)


@numerical(g=SQUARE, v=SQUARE)
def plus(g: ArrayLike, v: ArrayLike) -> Array:
    """g·exp(v): the rotation g, moved by the skew matrix v in its own frame.

    Shapes: `g (..., n, n), v (..., n, n) → (..., n, n)`
    """
    return compose(g, exp(v))


@numerical(a=SQUARE, b=SQUARE)
def minus(a: ArrayLike, b: ArrayLike) -> Array:
    """log(b⁻¹a): the skew matrix v of least angle with `plus(b, v) == a`.

    Shapes: `a (..., n, n), b (..., n, n) → (..., n, n)`
    """
    return log(compose(inverse(b), a))


@numerical(a=SQUARE, b=SQUARE, t=())
def interpolate(a: ArrayLike, b: ArrayLike, t: ArrayLike) -> Array:
    """a·exp(t·log(a⁻¹b)): the turn of least angle, from a at t = 0 to b at t = 1 and beyond.

    Shapes: `a (..., n, n), b (..., n, n), t (...) → (..., n, n)`
    """
    return along_geodesic(plus, minus, a, b, t)


@reporting
def is_valid(g: ArrayLike, atol: float | None = None) -> Array:
    """Whether each item is finite and, to within `atol`, orthogonal with determinant 1.

    The default, 3e-5 (4 eps in half precision), admits entries rounded to six digits.

    Shapes: `g (..., n, n) → (...)`
    """
    return validity.is_valid(g, atol, SQUARE, validity.of_rotation)


@reporting
def check(g: ArrayLike, atol: float | None = None) -> Array:
    """Return g, or raise a `ValueError` with the first invalid rotation's index and the cause.

    `atol` is as in `is_valid`. Under `jit` or `vmap` an invalid item becomes NaN, and
    `checkify` reports the cause.

    Shapes: `g (..., n, n) → (..., n, n)`
    """
    return validity.check("son", g, atol, SQUARE, validity.of_rotation)
