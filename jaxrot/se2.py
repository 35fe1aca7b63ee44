"""Rigid motions of the plane as matrices [[R, t], [0, 1]] of shape (..., 3, 3).

Tangents (..., 3) are ordered (translation ρ, angle θ).

>>> from jaxrot import se2, so2
>>> robot = se2.from_parts(so2.from_angle(1.5708), [10, 20])  # It faces along y.
>>> print(se2.apply(robot, [3, 1]).round())  # A point 3 ahead of it and 1 to its left.
[ 9. 23.]
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxrot import so2
from jaxrot._calling.arrays import ArrayLike, Shape
from jaxrot._calling.errors import one_of, reporting
from jaxrot._calling.numerical import DTYPE, SHAPE, numerical
from jaxrot._calling.unrounded import as_digits, positions
from jaxrot._compiler.fusion.components import Mat, Vec
from jaxrot._compiler.fusion.layout import join, matrix, vector
from jaxrot._formulas import jacobians, planar
from jaxrot._formulas.interpolation import PATHS, along_geodesic, along_line
from jaxrot._formulas.scaling import normalise, polished
from jaxrot._formulas.trig import sincos
from jaxrot._kernels import rigid, validity
from jaxrot._kernels.linalg import identities

__all__ = [
    "adjoint", "apply", "apply_inverse", "check", "compose", "exp", "from_parts", "hat",
    "identity", "interpolate", "inverse", "is_valid", "left_jacobian", "left_jacobian_inverse",
    "log", "minus", "plus", "project", "right_jacobian", "right_jacobian_inverse", "rotation",
    "translation", "vee",
]  # fmt: skip

_POSE, _TANGENT = (3, 3), (3,)


def _read(v: ArrayLike) -> tuple[Vec, Array]:
    rho, (theta,) = vector(v).split(2)
    return rho, theta


def _blocks(coefficients: jacobians.Coefficients, rho: Vec, theta: Array) -> tuple[Mat, Vec]:
    """The rows and columns of an SE(3) Jacobian that belong to motion in the plane."""
    a, b, c = coefficients
    return planar.to_matrix(a, b * theta), planar.to_matrix(c * theta, -b) @ rho


@numerical(shape=SHAPE, dtype=DTYPE)
def identity(shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Identity matrices (*shape, 3, 3).

    `dtype` is JAX's default float unless it is given.
    """
    return identities(3, shape, dtype)


@numerical(rotation=(2, 2), translation=(2,))
def from_parts(rotation: ArrayLike, translation: ArrayLike) -> Array:
    """The motion that rotates by a matrix, then translates.

    Shapes: `rotation (..., 2, 2), translation (..., 2) → (..., 3, 3)`
    """
    return rigid.write(matrix(rotation), vector(translation))


@numerical(T=_POSE)
def rotation(T: ArrayLike) -> Array:
    """The rotation matrix.

    Shapes: `T (..., 3, 3) → (..., 2, 2)`
    """
    return rigid.rotation(T)


@numerical(T=_POSE)
def translation(T: ArrayLike) -> Array:
    """The translation.

    Shapes: `T (..., 3, 3) → (..., 2)`
    """
    return rigid.translation(T)


@numerical(v=_TANGENT)
def exp(v: ArrayLike) -> Array:
    """The motion along a circular arc that sets out with velocity ρ and turns by θ.

    Shapes: `v (..., 3) → (..., 3, 3)`
    """
    rho, theta = _read(v)
    V, _ = _blocks(jacobians.left(theta * theta), rho, theta)
    sin, cos = sincos(theta)
    return rigid.write_planar(Vec(cos, sin), V @ rho)


@numerical(g=_POSE)
def log(g: ArrayLike) -> Array:
    """The tangent (ρ, θ) of g, with |θ| ≤ π.

    Shapes: `g (..., 3, 3) → (..., 3)`
    """
    theta, t = rigid.read_planar(g)
    V_inverse, _ = _blocks(jacobians.left_inverse(theta * theta, principal=True), t, theta)
    return join(Vec(*(V_inverse @ t), theta))


@numerical(a=_POSE, b=_POSE)
def compose(a: ArrayLike, b: ArrayLike) -> Array:
    """a·b, which applies b first.

    Shapes: `a (..., 3, 3), b (..., 3, 3) → (..., 3, 3)`
    """
    return rigid.compose(a, b)


@numerical(g=_POSE)
def inverse(g: ArrayLike) -> Array:
    """[[Rᵀ, −Rᵀt], [0, 1]].

    Shapes: `g (..., 3, 3) → (..., 3, 3)`
    """
    return rigid.inverse(g)


@numerical(g=_POSE, points=(2,))
def apply(g: ArrayLike, points: ArrayLike) -> Array:
    """R p + t for points p.

    Shapes: `g (..., 3, 3), points (..., 2) → (..., 2)`
    """
    return rigid.apply(g, points)


@numerical(g=positions(_POSE), points=positions((2,)))
def apply_inverse(g: ArrayLike, points: ArrayLike) -> Array:
    """Rᵀ(p − t): the points p as seen from the frame g.

    The subtraction comes first, so points near a frame far from the origin keep their digits.

    Shapes: `g (..., 3, 3), points (..., 2) → (..., 2)`
    """
    return join(rigid.read(as_digits(g).rounded)[0].T @ rigid.from_origin(g, points))


@numerical(g=_POSE, v=_TANGENT)
def plus(g: ArrayLike, v: ArrayLike) -> Array:
    """g·exp(v): the pose g, moved by the twist v in its own frame.

    Shapes: `g (..., 3, 3), v (..., 3) → (..., 3, 3)`
    """
    return compose(g, exp(v))


@numerical(a=positions(_POSE), b=positions(_POSE))
def minus(a: ArrayLike, b: ArrayLike) -> Array:
    """log(b⁻¹a): the twist v of least angle with `plus(b, v) == a`.

    Shapes: `a (..., 3, 3), b (..., 3, 3) → (..., 3)`
    """
    return log(rigid.relative(a, b))


@numerical(a=_POSE, b=_POSE, t=())
def interpolate(a: ArrayLike, b: ArrayLike, t: ArrayLike, path: str = "screw") -> Array:
    """The pose between a at t = 0 and b at t = 1, or beyond, which turns by the least angle.

    On the `path` "screw" it is a·exp(t·log(a⁻¹b)), whose origin follows an arc. On "straight" the
    origin moves along a line.

    Shapes: `a (..., 3, 3), b (..., 3, 3), t (...) → (..., 3, 3)`
    """
    one_of("path", path, PATHS)
    if path == "screw":
        return along_geodesic(plus, minus, a, b, t)
    turned = so2.interpolate(rotation(a), rotation(b), t)
    return from_parts(turned, along_line(translation(a), translation(b), t))


@reporting
def is_valid(g: ArrayLike, atol: float | None = None) -> Array:
    """Whether each item is finite and, to within `atol`, of the form [[R, t], [0, 1]].

    The default, 3e-5 (4 eps in half precision), admits entries rounded to six digits.

    Shapes: `g (..., 3, 3) → (...)`
    """
    return validity.is_valid(g, atol, _POSE, validity.of_pose)


@reporting
def check(g: ArrayLike, atol: float | None = None) -> Array:
    """Return g, or raise a `ValueError` with the first invalid pose's index and the cause.

    `atol` is as in `is_valid`. Under `jit` or `vmap` an invalid item becomes NaN, and
    `checkify` reports the cause.

    Shapes: `g (..., 3, 3) → (..., 3, 3)`
    """
    return validity.check("se2", g, atol, _POSE, validity.of_pose)


@numerical(g=_POSE)
def adjoint(g: ArrayLike) -> Array:
    """The matrix A with g·exp(v)·g⁻¹ = exp(A v).

    Shapes: `g (..., 3, 3) → (..., 3, 3)`
    """
    R, (x, y) = rigid.read(g)
    return rigid.write(R, Vec(y, -x))


@numerical(x=_POSE)
def project(x: ArrayLike) -> Array:
    """The nearest motion: `so2.project` of the rotation, the same translation, a clean last row.

    Shapes: `x (..., 3, 3) → (..., 3, 3)`
    """
    R, t = rigid.read(x)
    return rigid.write_planar(polished(normalise(planar.heading(R))), t)


@numerical(v=_TANGENT)
def hat(v: ArrayLike) -> Array:
    """[[0, −θ, ρx], [θ, 0, ρy], [0, 0, 0]].

    Shapes: `v (..., 3) → (..., 3, 3)`
    """
    rho, theta = _read(v)
    return rigid.write(planar.to_matrix(0.0, theta), rho, corner=0.0)


@numerical(A=_POSE)
def vee(A: ArrayLike) -> Array:
    """The inverse of `hat`.

    Shapes: `A (..., 3, 3) → (..., 3)`
    """
    return rigid.vee(A, planar.axial)


@numerical(v=_TANGENT)
def left_jacobian(v: ArrayLike) -> Array:
    """The matrix J with exp(v + d) ≈ exp(J d)·exp(v) for small d.

    Shapes: `v (..., 3) → (..., 3, 3)`
    """
    rho, theta = _read(v)
    return rigid.write(*_blocks(jacobians.left(theta * theta), rho, theta))


@numerical(v=_TANGENT)
def left_jacobian_inverse(v: ArrayLike) -> Array:
    """The inverse of `left_jacobian`, which has poles at θ = ±2π, ±4π, …

    Shapes: `v (..., 3) → (..., 3, 3)`
    """
    rho, theta = _read(v)
    return rigid.write(*_blocks(jacobians.left_inverse(theta * theta), rho, theta))


@numerical(v=_TANGENT)
def right_jacobian(v: ArrayLike) -> Array:
    """The matrix J with exp(v + d) ≈ exp(v)·exp(J d) for small d.

    Shapes: `v (..., 3) → (..., 3, 3)`
    """
    return left_jacobian(-jnp.asarray(v))


@numerical(v=_TANGENT)
def right_jacobian_inverse(v: ArrayLike) -> Array:
    """The inverse of `right_jacobian`, which has poles at θ = ±2π, ±4π, …

    Shapes: `v (..., 3) → (..., 3, 3)`
    """
    return left_jacobian_inverse(-jnp.asarray(v))
