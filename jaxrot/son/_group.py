"""The group operations of SO(n)."""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxrot import so2, so3
from jaxrot._calling import validity
from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.errors import reporting, static_int
from jaxrot._calling.limits import DIMENSION
from jaxrot._calling.numerical import numerical
from jaxrot._calling.shapes import Shape
from jaxrot._compiler.products import matmul
from jaxrot._formulas.geodesics import along_geodesic
from jaxrot._formulas.scaling import eps
from jaxrot._kernels import defects
from jaxrot._kernels.linalg import (
    gram,
    identities,
    identity_like,
    orthogonalise,
    screen,
    skew_part,
    without_reflections,
)
from jaxrot.son import _exponential
from jaxrot.son._algebra import SQUARE
from jaxrot.son._repair import nearest_orthogonal


@numerical()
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
    return _exponential.exp(skew_part(v))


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
    return _exponential.log(_repaired(g)) + spoiled


def _repaired(g: Array) -> Array:
    """The nearest rotation. An SVD would cost a small turn its relative accuracy."""
    defect = abs(gram(g) - identity_like(g)).max(axis=(-2, -1))
    small_turn = jnp.trace(g, axis1=-2, axis2=-1) > g.shape[-1] - 1.5
    close = (small_turn & (defect < eps(g) ** 0.5))[..., None, None]
    polished = orthogonalise(orthogonalise(jnp.where(close, g, identity_like(g))))
    return jnp.where(close, polished, nearest_orthogonal(g, proper=True))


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
    return validity.is_valid(g, atol, SQUARE, defects.of_rotation)


@reporting
def check(g: ArrayLike, atol: float | None = None) -> Array:
    """Return g, or raise a `ValueError` with the first invalid rotation's index and the cause.

    `atol` is as in `is_valid`. Under `jit` or `vmap` an invalid item becomes NaN, and
    `checkify` reports the cause.

    Shapes: `g (..., n, n) → (..., n, n)`
    """
    return validity.check("son", g, atol, SQUARE, defects.of_rotation)
