"""Rotations of the plane as matrices (..., 2, 2), with tangents (..., 1) that hold the angle.

>>> from jaxrot import so2
>>> R = so2.compose(so2.from_angle(3.0), so2.from_angle(1.0))
>>> print(f"{so2.to_angle(R):.3f}")  # 4 − 2π
-2.283
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxrot._calling.arrays import ArrayLike, Shape
from jaxrot._calling.errors import reporting
from jaxrot._calling.numerical import DTYPE, SHAPE, numerical
from jaxrot._calling.unrounded import any_scale
from jaxrot._compiler.fusion.components import Mat, Vec
from jaxrot._compiler.fusion.layout import join, matrix, vector
from jaxrot._compiler.fusion.products import small_product
from jaxrot._formulas import planar
from jaxrot._formulas.interpolation import along_geodesic
from jaxrot._formulas.nans import linear_keeps_nan, taint_item
from jaxrot._formulas.scaling import normalise, polished
from jaxrot._formulas.trig import sincos
from jaxrot._kernels import validity
from jaxrot._kernels.linalg import identities

__all__ = [
    "adjoint", "angle", "apply", "apply_inverse", "check", "compose", "distance", "exp",
    "from_angle", "from_shears", "hat", "identity", "interpolate", "inverse", "is_valid", "log",
    "minus", "plus", "project", "to_angle", "to_shears", "vee",
]  # fmt: skip

_MATRIX, _TANGENT = (2, 2), (1,)


@numerical(shape=SHAPE, dtype=DTYPE)
def identity(shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Identity matrices (*shape, 2, 2).

    `dtype` is JAX's default float unless it is given.
    """
    return identities(2, shape, dtype)


@numerical(angle=())
def from_angle(angle: ArrayLike) -> Array:
    """The anticlockwise rotation [[cos, −sin], [sin, cos]] by angles.

    Shapes: `angle (...) → (..., 2, 2)`
    """
    sin, cos = sincos(jnp.asarray(angle))
    return join(planar.to_matrix(cos, sin))


@numerical(g=_MATRIX)
def to_angle(g: ArrayLike) -> Array:
    """The signed angle, in [−π, π].

    Shapes: `g (..., 2, 2) → (...)`
    """
    return planar.angle(matrix(g))


@numerical(v=_TANGENT)
def exp(v: ArrayLike) -> Array:
    """The rotation by the angle v[..., 0].

    Shapes: `v (..., 1) → (..., 2, 2)`
    """
    return from_angle(jnp.asarray(v)[..., 0])


@numerical(g=_MATRIX)
def log(g: ArrayLike) -> Array:
    """The signed angle, as a tangent.

    Shapes: `g (..., 2, 2) → (..., 1)`
    """
    return to_angle(g)[..., None]


@numerical(a=_MATRIX, b=_MATRIX)
def compose(a: ArrayLike, b: ArrayLike) -> Array:
    """a·b, which applies b first.

    Shapes: `a (..., 2, 2), b (..., 2, 2) → (..., 2, 2)`
    """
    return small_product(a, b)


@numerical(g=_MATRIX)
def inverse(g: ArrayLike) -> Array:
    """The transpose.

    Shapes: `g (..., 2, 2) → (..., 2, 2)`
    """
    return jnp.asarray(g).mT


@numerical(g=_MATRIX, points=(2,))
def apply(g: ArrayLike, points: ArrayLike) -> Array:
    """Rotate points.

    Shapes: `g (..., 2, 2), points (..., 2) → (..., 2)`
    """
    return join(matrix(g) @ vector(points))


@numerical(g=_MATRIX, points=(2,))
def apply_inverse(g: ArrayLike, points: ArrayLike) -> Array:
    """Rotate points back, which gives them as seen from the frame g.

    Shapes: `g (..., 2, 2), points (..., 2) → (..., 2)`
    """
    return join(matrix(g).T @ vector(points))


@numerical(g=_MATRIX, v=_TANGENT)
def plus(g: ArrayLike, v: ArrayLike) -> Array:
    """g·exp(v): the rotation g, moved by the angle v in its own frame.

    Shapes: `g (..., 2, 2), v (..., 1) → (..., 2, 2)`
    """
    return compose(g, exp(v))


@numerical(a=_MATRIX, b=_MATRIX)
def minus(a: ArrayLike, b: ArrayLike) -> Array:
    """log(b⁻¹a): the smallest angle v with `plus(b, v) == a`.

    Shapes: `a (..., 2, 2), b (..., 2, 2) → (..., 1)`
    """
    return log(compose(inverse(b), a))


@numerical(a=_MATRIX, b=_MATRIX, t=())
def interpolate(a: ArrayLike, b: ArrayLike, t: ArrayLike) -> Array:
    """a·exp(t·log(a⁻¹b)): the turn of least angle, from a at t = 0 to b at t = 1 and beyond.

    Shapes: `a (..., 2, 2), b (..., 2, 2), t (...) → (..., 2, 2)`
    """
    return along_geodesic(plus, minus, a, b, t)


@reporting
def is_valid(g: ArrayLike, atol: float | None = None) -> Array:
    """Whether each item is finite and, to within `atol`, orthogonal with determinant 1.

    The default, 3e-5 (4 eps in half precision), admits entries rounded to six digits.

    Shapes: `g (..., 2, 2) → (...)`
    """
    return validity.is_valid(g, atol, _MATRIX, validity.of_rotation)


@reporting
def check(g: ArrayLike, atol: float | None = None) -> Array:
    """Return g, or raise a `ValueError` with the first invalid rotation's index and the cause.

    `atol` is as in `is_valid`. Under `jit` or `vmap` an invalid item becomes NaN, and
    `checkify` reports the cause.

    Shapes: `g (..., 2, 2) → (..., 2, 2)`
    """
    return validity.check("so2", g, atol, _MATRIX, validity.of_rotation)


@numerical(g=_MATRIX)
def adjoint(g: ArrayLike) -> Array:
    """[[1]], because rotations of the plane commute.

    Shapes: `g (..., 2, 2) → (..., 1, 1)`
    """
    return 1 + taint_item(jnp.asarray(g), 2)


@numerical(x=any_scale(_MATRIX))
def project(x: ArrayLike) -> Array:
    """The rotation nearest to x. Where all are equally near, the identity, as for x = I.

    Shapes: `x (..., 2, 2) → (..., 2, 2)`
    """
    return join(planar.to_matrix(*polished(normalise(planar.heading(matrix(x))))))


@numerical(v=_TANGENT)
def hat(v: ArrayLike) -> Array:
    """The skew matrix [[0, −v], [v, 0]].

    Shapes: `v (..., 1) → (..., 2, 2)`
    """
    return join(planar.to_matrix(0.0, *vector(v)))


@numerical(A=_MATRIX)
def vee(A: ArrayLike) -> Array:
    """The tangent v for which hat(v) is the skew part of A.

    Shapes: `A (..., 2, 2) → (..., 1)`
    """
    return join(linear_keeps_nan(planar.axial)(matrix(A)))


@numerical(g=_MATRIX)
def angle(g: ArrayLike) -> Array:
    """The unsigned angle, in [0, π]. At the identity its derivative is returned as 0.

    Shapes: `g (..., 2, 2) → (...)`
    """
    signed = to_angle(g)
    return signed * jnp.sign(signed)


@numerical(a=_MATRIX, b=_MATRIX)
def distance(a: ArrayLike, b: ArrayLike) -> Array:
    """The angle of b⁻¹a. Where a equals b its derivative is returned as 0.

    Shapes: `a (..., 2, 2), b (..., 2, 2) → (...)`
    """
    return angle(join(matrix(a).seen_from(matrix(b))))


@numerical(g=_MATRIX)
def to_shears(g: ArrayLike) -> Array:
    """Paeth's three shears (−tan(θ/2), sin θ, −tan(θ/2)), along x, then y, then x.

    A half turn is no product of three shears: its outer ones are infinite. Close to it they are
    large, so negate g, and the image with it, to stay within a quarter turn.

    Shapes: `g (..., 2, 2) → (..., 3)`
    """
    cos, sin = normalise(planar.proper_heading(matrix(g)))
    outer = -jnp.where(cos < 0, 1 - cos, sin) / jnp.where(cos < 0, sin, 1 + cos)
    return join(Vec(outer, sin, outer))


@numerical(shears=(3,))
def from_shears(shears: ArrayLike) -> Array:
    """[[1, a], [0, 1]]·[[1, 0], [b, 1]]·[[1, c], [0, 1]] for shears (a, b, c).

    Shapes: `shears (..., 3) → (..., 2, 2)`
    """
    a, b, c = vector(shears)
    return join(Mat.of((1 + a * b, a + c + a * b * c), (b, 1 + b * c)))
