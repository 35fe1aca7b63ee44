"""Rigid motions of space as matrices [[R, t], [0, 1]] of shape (..., 4, 4).

Tangents (..., 6) are ordered (translation ρ, rotation ω).

>>> from jaxrot import se3, so3
>>> camera = se3.from_parts(so3.about_z(1.5708), [10, 20, 30])
>>> print(se3.apply_inverse(camera, [9, 23, 32]).round())  # A point, as the camera sees it.
[3. 1. 2.]
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxrot import so3
from jaxrot._calling.arrays import ArrayLike, Shape
from jaxrot._calling.errors import one_of, reporting
from jaxrot._calling.numerical import DTYPE, SHAPE, numerical
from jaxrot._calling.unrounded import any_scale, as_digits, positions
from jaxrot._compiler.fusion.components import Mat, Vec
from jaxrot._compiler.fusion.layout import join, matrix, stage, vector
from jaxrot._compiler.fusion.newton import reciprocal
from jaxrot._formulas import jacobians, quaternion, vectors
from jaxrot._formulas.interpolation import PATHS, along_geodesic, along_line
from jaxrot._formulas.scaling import direction, inverse_scale
from jaxrot._formulas.vectors import complete_frame
from jaxrot._kernels import rigid, rotations, validity
from jaxrot._kernels.linalg import identities
from jaxrot._kernels.svd import nearest_quaternion

__all__ = [
    "adjoint", "apply", "apply_inverse", "check", "compose", "exp", "from_3x4", "from_dual_quat",
    "from_parts", "from_points", "hat", "identity", "interpolate", "inverse", "is_valid",
    "left_jacobian", "left_jacobian_inverse", "log", "minus", "plus", "project", "right_jacobian",
    "right_jacobian_inverse", "rotation", "to_dual_quat", "translation", "vee",
]  # fmt: skip

_POSE, _TANGENT = (4, 4), (6,)


@numerical(shape=SHAPE, dtype=DTYPE)
def identity(shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Identity matrices (*shape, 4, 4).

    `dtype` is JAX's default float unless it is given.
    """
    return identities(4, shape, dtype)


@numerical(rotation=(3, 3), translation=(3,))
def from_parts(rotation: ArrayLike, translation: ArrayLike) -> Array:
    """The motion that rotates by a matrix, then translates.

    Shapes: `rotation (..., 3, 3), translation (..., 3) → (..., 4, 4)`
    """
    return rigid.write(matrix(rotation), vector(translation))


@numerical(x=(3, 4))
def from_3x4(x: ArrayLike) -> Array:
    """The pose whose first three rows are x = [R, t]. The way back is `T[..., :3, :]`.

    Shapes: `x (..., 3, 4) → (..., 4, 4)`
    """
    return join(Mat(*matrix(x), Vec(0.0, 0.0, 0.0, 1.0)))


@numerical(origin=positions((3,)), on_x=positions((3,)), in_plane=positions((3,)))
def from_points(origin: ArrayLike, on_x: ArrayLike, in_plane: ArrayLike) -> Array:
    """The frame at `origin`, with `on_x` on its +x axis and `in_plane` in its xy plane at y > 0.

    Points that are equal or on a line give some such frame, as in `heads.from_6d`.

    Shapes: `origin (..., 3), on_x (..., 3), in_plane (..., 3) → (..., 4, 4)`

    >>> apply(from_points([1, 1, 1], [1, 3, 1], [1, 0, 4]), [1, 0, 0]).round(4)
    Array([1., 2., 1.], dtype=float32)
    """
    t = as_digits(origin)
    x, y, _ = complete_frame(*(vector(as_digits(point) - t) for point in (on_x, in_plane)))
    x, y = stage(Vec(*x, *y)).split(3)
    return rigid.write(Mat(x, y, x.cross(y)).T, vector(t.rounded))


@numerical(T=_POSE)
def rotation(T: ArrayLike) -> Array:
    """The rotation matrix.

    Shapes: `T (..., 4, 4) → (..., 3, 3)`
    """
    return rigid.rotation(T)


@numerical(T=_POSE)
def translation(T: ArrayLike) -> Array:
    """The translation.

    Shapes: `T (..., 4, 4) → (..., 3)`
    """
    return rigid.translation(T)


@numerical(v=_TANGENT)
def exp(v: ArrayLike) -> Array:
    """The screw motion with R = exp(ω) and t = J(ω) ρ, where J is `so3.left_jacobian`.

    Shapes: `v (..., 6) → (..., 4, 4)`

    >>> translation(exp([jnp.pi, 0, 0, 0, 0, jnp.pi])).round(4) + 0  # half a unit circle
    Array([0., 2., 0.], dtype=float32)
    """
    return rigid.write_spatial(*jacobians.screw_exp(vector(v)))


@numerical(g=_POSE)
def log(g: ArrayLike) -> Array:
    """The tangent (ρ, ω) of g, with |ω| ≤ π.

    Shapes: `g (..., 4, 4) → (..., 6)`
    """
    return join(jacobians.screw_log(*rigid.read_spatial(g)))


@numerical(a=_POSE, b=_POSE)
def compose(a: ArrayLike, b: ArrayLike) -> Array:
    """a·b, which applies b first.

    Shapes: `a (..., 4, 4), b (..., 4, 4) → (..., 4, 4)`
    """
    return rigid.compose(a, b)


@numerical(g=_POSE)
def inverse(g: ArrayLike) -> Array:
    """[[Rᵀ, −Rᵀt], [0, 1]].

    Shapes: `g (..., 4, 4) → (..., 4, 4)`
    """
    return rigid.inverse(g)


@numerical(g=_POSE, points=(3,))
def apply(g: ArrayLike, points: ArrayLike) -> Array:
    """R p + t for points p.

    Shapes: `g (..., 4, 4), points (..., 3) → (..., 3)`
    """
    return rigid.apply(g, points)


@numerical(g=positions(_POSE), points=positions((3,)))
def apply_inverse(g: ArrayLike, points: ArrayLike) -> Array:
    """Rᵀ(p − t): the points p as seen from the frame g.

    The subtraction comes first, so points near a frame far from the origin keep their digits.

    Shapes: `g (..., 4, 4), points (..., 3) → (..., 3)`
    """
    return join(rigid.read(as_digits(g).rounded)[0].T @ rigid.from_origin(g, points))


@numerical(g=_POSE, v=_TANGENT)
def plus(g: ArrayLike, v: ArrayLike) -> Array:
    """g·exp(v): the pose g, moved by the twist v in its own frame.

    Shapes: `g (..., 4, 4), v (..., 6) → (..., 4, 4)`
    """
    return compose(g, exp(v))


@numerical(a=positions(_POSE), b=positions(_POSE))
def minus(a: ArrayLike, b: ArrayLike) -> Array:
    """log(b⁻¹a): the twist v of least angle with `plus(b, v) == a`.

    Shapes: `a (..., 4, 4), b (..., 4, 4) → (..., 6)`
    """
    return log(rigid.relative(a, b))


@numerical(a=_POSE, b=_POSE, t=())
def interpolate(a: ArrayLike, b: ArrayLike, t: ArrayLike, path: str = "screw") -> Array:
    """The pose between a at t = 0 and b at t = 1, or beyond, which turns by the least angle.

    On the `path` "screw" it is a·exp(t·log(a⁻¹b)), whose origin follows a helix. On "straight" the
    origin moves along a line.

    Shapes: `a (..., 4, 4), b (..., 4, 4), t (...) → (..., 4, 4)`
    """
    one_of("path", path, PATHS)
    if path == "screw":
        return along_geodesic(plus, minus, a, b, t)
    turned = so3.interpolate(rotation(a), rotation(b), t)
    return from_parts(turned, along_line(translation(a), translation(b), t))


@reporting
def is_valid(g: ArrayLike, atol: float | None = None) -> Array:
    """Whether each item is finite and, to within `atol`, of the form [[R, t], [0, 1]].

    The default, 3e-5 (4 eps in half precision), admits entries rounded to six digits.

    Shapes: `g (..., 4, 4) → (...)`
    """
    return validity.is_valid(g, atol, _POSE, validity.of_pose)


@reporting
def check(g: ArrayLike, atol: float | None = None) -> Array:
    """Return g, or raise a `ValueError` with the first invalid pose's index and the cause.

    `atol` is as in `is_valid`. Under `jit` or `vmap` an invalid item becomes NaN, and
    `checkify` reports the cause.

    Shapes: `g (..., 4, 4) → (..., 4, 4)`
    """
    return validity.check("se3", g, atol, _POSE, validity.of_pose)


@numerical(g=_POSE)
def adjoint(g: ArrayLike) -> Array:
    """The matrix A = [[R, hat(t) R], [0, R]], with g·exp(v)·g⁻¹ = exp(A v).

    Shapes: `g (..., 4, 4) → (..., 6, 6)`
    """
    return rigid.write_adjoint(*rigid.read(g))


@numerical(x=_POSE)
def project(x: ArrayLike) -> Array:
    """The nearest motion: `so3.project` of the rotation, the same translation, a clean last row.

    Shapes: `x (..., 4, 4) → (..., 4, 4)`
    """
    q = nearest_quaternion(jnp.asarray(x)[..., :3, :3])
    return rigid.write_spatial(q, rigid.read(x)[1])


@numerical(v=_TANGENT)
def hat(v: ArrayLike) -> Array:
    """[[hat(ω), ρ], [0, 0]].

    Shapes: `v (..., 6) → (..., 4, 4)`
    """
    rho, omega = vector(v).split(3)
    return rigid.write(vectors.hat(omega), rho, corner=0.0)


@numerical(A=_POSE)
def vee(A: ArrayLike) -> Array:
    """The inverse of `hat`.

    Shapes: `A (..., 4, 4) → (..., 6)`
    """
    return rigid.vee(A, vectors.axial)


def _jacobian(coefficients: Callable[[Array], jacobians.Coefficients], v: ArrayLike) -> Array:
    """SE(3) is SO(3) over the dual numbers ω + ερ, so the corner is the derivative along ρ."""
    rho, omega = vector(v).split(3)
    return rigid.write_blocks(
        *jax.jvp(lambda w: rotations.jacobian(coefficients(w @ w), w), (omega,), (rho,))
    )


@numerical(v=_TANGENT)
def left_jacobian(v: ArrayLike) -> Array:
    """The matrix J with exp(v + d) ≈ exp(J d)·exp(v) for small d.

    Shapes: `v (..., 6) → (..., 6, 6)`
    """
    return _jacobian(jacobians.left, v)


@numerical(v=_TANGENT)
def left_jacobian_inverse(v: ArrayLike) -> Array:
    """The inverse of `left_jacobian`, which has poles at |ω| = 2π, 4π, …

    Shapes: `v (..., 6) → (..., 6, 6)`
    """
    return _jacobian(jacobians.left_inverse, v)


@numerical(v=_TANGENT)
def right_jacobian(v: ArrayLike) -> Array:
    """The matrix J with exp(v + d) ≈ exp(v)·exp(J d) for small d.

    Shapes: `v (..., 6) → (..., 6, 6)`
    """
    return left_jacobian(-jnp.asarray(v))


@numerical(v=_TANGENT)
def right_jacobian_inverse(v: ArrayLike) -> Array:
    """The inverse of `right_jacobian`, which has poles at |ω| = 2π, 4π, …

    Shapes: `v (..., 6) → (..., 6, 6)`
    """
    return left_jacobian_inverse(-jnp.asarray(v))


@numerical(T=_POSE)
def to_dual_quat(T: ArrayLike) -> Array:
    """The unit dual quaternion: q with w ≥ 0, and then ½ t q, each scalar first.

    Shapes: `T (..., 4, 4) → (..., 8)`
    """
    q, t = rigid.read_spatial(T)
    q = quaternion.canonical(q, normalised=True)
    return join(Vec(*q, *quaternion.multiply(Vec(0.0, *t * 0.5), q)))


@numerical(d=any_scale((8,)))
def from_dual_quat(d: ArrayLike) -> Array:
    """The pose of a dual quaternion of any length, such as a blend of several.

    d and −d are the same pose, so align the signs before blending: negate each whose first four
    entries have a negative dot product with those of the first. Otherwise turns by 3.1 and −3.1
    about one axis blend to the identity, where a half turn is meant.

    Shapes: `d (..., 8) → (..., 4, 4)`
    """
    real, dual = vector(d).split(4)
    q, factor = direction(real), inverse_scale(real)[0]
    t = quaternion.split(quaternion.multiply(dual * factor, quaternion.conjugate(q)))[1]
    return rigid.write_spatial(q, t * (2 * reciprocal(q @ q)))
