"""Rigid motions of space as a position and a quaternion (..., 7): (x, y, z, qw, qx, qy, qz).

That is MuJoCo's order. Tangents (..., 6) are those of `se3`, ordered (translation ρ, rotation ω).
The quaternion follows the rules of `quat`: any non-zero multiple of it is the same rotation, and
zero reads as the identity.

>>> from jaxrot import quat_pose
>>> pose = [10, 20, 30, 0, 0, 0, 1]  # With a half turn about z.
>>> print(quat_pose.apply(pose, [1, 2, 3]).round())
[ 9. 18. 33.]
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxrot import quat
from jaxrot._calling.arrays import ArrayLike, Shape, as_shape
from jaxrot._calling.errors import one_of, reporting
from jaxrot._calling.numerical import DTYPE, SHAPE, numerical
from jaxrot._calling.unrounded import any_length, as_digits, positions, with_quaternion
from jaxrot._compiler.derivatives.ties import settled
from jaxrot._compiler.fusion.deferred import deferred
from jaxrot._compiler.fusion.layout import join, vector
from jaxrot._formulas import jacobians, quaternion
from jaxrot._formulas.interpolation import PATHS, along_geodesic, along_line
from jaxrot._formulas.nans import linear_keeps_nan
from jaxrot._kernels import poses, rigid, rotations, validity

__all__ = [
    "adjoint", "apply", "apply_inverse", "check", "compose", "exp", "from_matrix", "from_parts",
    "identity", "interpolate", "inverse", "is_valid", "log", "minus", "plus", "project",
    "rotation", "to_matrix", "translation",
]  # fmt: skip

_POSE, _TANGENT, _POINT = (7,), (6,), (3,)
_ANY_LENGTH, _ANYWHERE = with_quaternion(_POSE), with_quaternion(positions(_POSE))


@numerical(shape=SHAPE, dtype=DTYPE)
def identity(shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Copies of (0, 0, 0, 1, 0, 0, 0), in shape (*shape, 7).

    `dtype` is JAX's default float unless it is given.
    """
    return jnp.broadcast_to(jnp.eye(1, 7, 3, dtype=dtype)[0], (*as_shape(shape), 7))


@numerical(quaternion=(4,), translation=_POINT)
def from_parts(quaternion: ArrayLike, translation: ArrayLike) -> Array:
    """The motion that rotates by a quaternion, then translates by a vector.

    Shapes: `quaternion (..., 4), translation (..., 3) → (..., 7)`

    >>> from_parts([1, 0, 0, 0], [5, 6, 7])
    Array([5., 6., 7., 1., 0., 0., 0.], dtype=float32)
    """
    return join(poses.write(vector(quaternion), vector(translation)))


@numerical(T=_POSE)
def rotation(T: ArrayLike) -> Array:
    """The quaternion, with the sign and the length that it has in T.

    Shapes: `T (..., 7) → (..., 4)`
    """
    return join(linear_keeps_nan(poses.split)(vector(T))[0])


@numerical(T=_POSE)
def translation(T: ArrayLike) -> Array:
    """The translation.

    Shapes: `T (..., 7) → (..., 3)`
    """
    return join(linear_keeps_nan(poses.split)(vector(T))[1])


@numerical(T=_ANY_LENGTH)
def to_matrix(T: ArrayLike) -> Array:
    """The same motion as a matrix of `se3`.

    Shapes: `T (..., 7) → (..., 4, 4)`
    """
    return rigid.write_spatial(*poses.read(vector(T)))


@numerical(T=(4, 4))
def from_matrix(T: ArrayLike) -> Array:
    """The pose of a matrix of `se3`. Its quaternion is unit, with w ≥ 0.

    Shapes: `T (..., 4, 4) → (..., 7)`
    """
    q, t = rigid.read_spatial(T)
    return join(poses.write(quaternion.canonical(q, normalised=True), t))


@numerical(v=_TANGENT)
def exp(v: ArrayLike) -> Array:
    """The screw motion of the twist v, with the quaternion `quat.exp(ω)`.

    Shapes: `v (..., 6) → (..., 7)`

    >>> exp([jnp.pi, 0, 0, 0, 0, jnp.pi]).round(4) + 0  # half a unit circle
    Array([0., 2., 0., 0., 0., 0., 1.], dtype=float32)
    """
    return deferred(lambda v: poses.write(*jacobians.screw_exp(v)), 7, v)


@numerical(g=_ANY_LENGTH)
def log(g: ArrayLike) -> Array:
    """The twist (ρ, ω) of g, with |ω| ≤ π. At qw = 0 the slope is that of qw > 0.

    Shapes: `g (..., 7) → (..., 6)`
    """
    pose = settled(jnp.asarray(g))
    return deferred(lambda g: jacobians.screw_log(*poses.read(g), is_settled=True), 6, pose)


@numerical(a=_ANY_LENGTH, b=_ANY_LENGTH)
def compose(a: ArrayLike, b: ArrayLike) -> Array:
    """a·b, which applies b first. The quaternions multiply as in `quat.compose`.

    Shapes: `a (..., 7), b (..., 7) → (..., 7)`
    """
    return any_length(deferred(poses.compose, 7, a, b))


@numerical(g=_ANY_LENGTH)
def inverse(g: ArrayLike) -> Array:
    """The motion that undoes g. Its quaternion is the conjugate, which has the same length.

    Shapes: `g (..., 7) → (..., 7)`
    """
    return deferred(poses.inverse, 7, g)


@numerical(g=_ANY_LENGTH, points=_POINT)
def apply(g: ArrayLike, points: ArrayLike) -> Array:
    """R p + t for points p.

    Shapes: `g (..., 7), points (..., 3) → (..., 3)`
    """
    return deferred(poses.apply, 3, g, points)


@numerical(g=_ANYWHERE, points=positions(_POINT))
def apply_inverse(g: ArrayLike, points: ArrayLike) -> Array:
    """Rᵀ(p − t): the points p as seen from the frame g.

    The subtraction comes first, so points near a frame far from the origin keep their digits.

    Shapes: `g (..., 7), points (..., 3) → (..., 3)`
    """
    return deferred(poses.seen_from, 3, as_digits(g), as_digits(points))


@numerical(g=_ANY_LENGTH, v=_TANGENT)
def plus(g: ArrayLike, v: ArrayLike) -> Array:
    """g·exp(v): the pose g, moved by the twist v in its own frame.

    Shapes: `g (..., 7), v (..., 6) → (..., 7)`
    """
    return compose(g, exp(v))


@numerical(a=_ANYWHERE, b=_ANYWHERE)
def minus(a: ArrayLike, b: ArrayLike) -> Array:
    """log(b⁻¹a): the twist v of least angle with `plus(b, v) == a`.

    Shapes: `a (..., 7), b (..., 7) → (..., 6)`
    """
    return log(poses.relative(a, b))


@numerical(a=_ANY_LENGTH, b=_ANY_LENGTH, t=())
def interpolate(a: ArrayLike, b: ArrayLike, t: ArrayLike, path: str = "screw") -> Array:
    """The pose between a at t = 0 and b at t = 1, or beyond, which turns by the least angle.

    On the `path` "screw" it is a·exp(t·log(a⁻¹b)), whose origin follows a helix. On "straight" the
    origin moves along a line.

    Shapes: `a (..., 7), b (..., 7), t (...) → (..., 7)`
    """
    one_of("path", path, PATHS)
    if path == "screw":
        return along_geodesic(plus, minus, a, b, t)
    turned = quat.interpolate(rotation(a), rotation(b), t)
    return from_parts(turned, along_line(translation(a), translation(b), t))


def _defects(g: Array) -> validity.Defects:
    found = validity.of_quaternion(g[..., 3:])
    return {f"{words} in its quaternion": size for words, size in found.items()}


@reporting
def is_valid(g: ArrayLike, atol: float | None = None) -> Array:
    """Whether each item is finite and, to within `atol`, has a quaternion of unit length.

    The default, 3e-5 (4 eps in half precision), admits entries rounded to six digits.

    Shapes: `g (..., 7) → (...)`
    """
    return validity.is_valid(g, atol, _POSE, _defects)


@reporting
def check(g: ArrayLike, atol: float | None = None) -> Array:
    """Return g, or raise a `ValueError` with the first invalid pose's index and the cause.

    `atol` is as in `is_valid`. Under `jit` or `vmap` an invalid item becomes NaN, and
    `checkify` reports the cause.

    Shapes: `g (..., 7) → (..., 7)`
    """
    return validity.check("quat_pose", g, atol, _POSE, _defects)


@numerical(g=_ANY_LENGTH)
def adjoint(g: ArrayLike) -> Array:
    """The matrix A = [[R, hat(t) R], [0, R]], with g·exp(v)·g⁻¹ = exp(A v).

    Shapes: `g (..., 7) → (..., 6, 6)`
    """
    q, t = poses.read(vector(g))
    return rigid.write_adjoint(*rotations.staged_matrix(q, *t))


@numerical(x=_ANY_LENGTH)
def project(x: ArrayLike) -> Array:
    """The same translation, with the quaternion at unit length as in `quat.project`.

    Shapes: `x (..., 7) → (..., 7)`
    """
    return deferred(poses.project, 7, x)
