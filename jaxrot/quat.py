"""Rotations of space as Hamilton quaternions (..., 4), stored (w, x, y, z).

Any non-zero multiple of a quaternion is the same rotation, and zero reads as the identity.
Tangents are rotation vectors (..., 3), which hold the full angle.

>>> from jaxrot import quat
>>> q = quat.from_xyzw([0.5, 0.5, 0.5, 0.5])  # A third of a turn about (1, 1, 1).
>>> print(quat.apply(q, [1, 2, 3]).round())
[3. 1. 2.]
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxrot._calling.arrays import ArrayLike, Complex, Shape, Unbatched, as_shape, batch_axis
from jaxrot._calling.errors import reporting
from jaxrot._calling.numerical import DTYPE, SHAPE, numerical
from jaxrot._calling.unrounded import any_length, any_scale
from jaxrot._compiler.derivatives.ties import settled
from jaxrot._compiler.fusion.components import Mat, Vec, select
from jaxrot._compiler.fusion.deferred import deferred
from jaxrot._compiler.fusion.layout import join, matrix, vector
from jaxrot._formulas import quaternion
from jaxrot._formulas.interpolation import along_geodesic
from jaxrot._formulas.nans import bridge_gaps
from jaxrot._formulas.scaling import direction, moderate, normalise, sign, unit
from jaxrot._kernels import distances, rotations, validity
from jaxrot._kernels.svd import nearest_quaternion

__all__ = [
    "adjoint", "angle", "apply", "apply_inverse", "canonical", "check", "compose", "distance",
    "exp", "from_matrix", "from_su2", "from_xyzw", "identity", "interpolate", "inverse",
    "is_valid", "log", "minus", "nearest", "plus", "project", "to_matrix", "to_su2", "to_xyzw",
    "unroll",
]  # fmt: skip

_QUAT, _MATRIX, _VECTOR = (4,), (3, 3), (3,)
_ANY_LENGTH = any_scale(_QUAT)


@numerical(shape=SHAPE, dtype=DTYPE)
def identity(shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Copies of (1, 0, 0, 0), in shape (*shape, 4).

    `dtype` is JAX's default float unless it is given.
    """
    return jnp.broadcast_to(jnp.eye(1, 4, dtype=dtype)[0], (*as_shape(shape), 4))


@numerical(v=_VECTOR)
def exp(v: ArrayLike) -> Array:
    """(cos(θ/2), sin(θ/2)·v/θ) with θ = |v|. It is smooth, so w is negative past θ = π.

    Shapes: `v (..., 3) → (..., 4)`
    """
    return deferred(quaternion.exp, 4, v)


@numerical(g=_ANY_LENGTH)
def log(g: ArrayLike) -> Array:
    """The rotation vector of g, of length at most π. At w = 0 the slope is that of w > 0.

    Shapes: `g (..., 4) → (..., 3)`
    """
    q = settled(jnp.asarray(g))
    return deferred(lambda q: quaternion.log(direction(q), is_settled=True), 3, q)


@numerical(a=_ANY_LENGTH, b=_ANY_LENGTH)
def compose(a: ArrayLike, b: ArrayLike) -> Array:
    """Hamilton's product a·b, which applies b first.

    Lengths multiply. A factor beyond 2^±32 is first rescaled, so the product cannot overflow.
    In float16 a product beyond 2^±12 is rescaled too.

    Shapes: `a (..., 4), b (..., 4) → (..., 4)`

    >>> compose([0, 1, 0, 0], [0, 0, 1, 0])
    Array([0., 0., 0., 1.], dtype=float32)
    """
    return any_length(deferred(lambda p, q: quaternion.multiply(moderate(p), moderate(q)), 4, a, b))


@numerical(g=_QUAT)
def inverse(g: ArrayLike) -> Array:
    """The conjugate (w, −x, −y, −z), which is the inverse rotation at the same length.

    Shapes: `g (..., 4) → (..., 4)`
    """
    return join(quaternion.conjugate(vector(g)))


@numerical(g=_ANY_LENGTH, points=_VECTOR)
def apply(g: ArrayLike, points: ArrayLike) -> Array:
    """Rotate points: g p g⁻¹.

    Shapes: `g (..., 4), points (..., 3) → (..., 3)`
    """
    return deferred(lambda q, p: rotations.rotate(direction(q), p), 3, g, points)


@numerical(g=_ANY_LENGTH, points=_VECTOR)
def apply_inverse(g: ArrayLike, points: ArrayLike) -> Array:
    """Rotate points back, g⁻¹ p g, which gives them as seen from the frame g.

    Shapes: `g (..., 4), points (..., 3) → (..., 3)`
    """
    return deferred(
        lambda q, p: rotations.rotate(quaternion.conjugate(direction(q)), p), 3, g, points
    )


@numerical(g=_ANY_LENGTH, v=_VECTOR)
def plus(g: ArrayLike, v: ArrayLike) -> Array:
    """g·exp(v): the quaternion g, moved by the rotation vector v in its own frame.

    Shapes: `g (..., 4), v (..., 3) → (..., 4)`
    """
    return deferred(lambda q, v: quaternion.multiply(moderate(q), quaternion.exp(v)), 4, g, v)


@numerical(a=_ANY_LENGTH, b=_ANY_LENGTH)
def minus(a: ArrayLike, b: ArrayLike) -> Array:
    """log(b⁻¹a): the rotation vector v of least angle with `plus(b, v) == a`.

    Shapes: `a (..., 4), b (..., 4) → (..., 3)`
    """
    # In two steps, so that at a half turn the value and the derivative read one quaternion.
    turn = deferred(lambda p, q: quaternion.difference(direction(p), direction(q)), 4, a, b)
    return deferred(lambda q: quaternion.log(q, is_settled=True), 3, settled(turn))


@numerical(a=_ANY_LENGTH, b=_ANY_LENGTH, t=())
def interpolate(a: ArrayLike, b: ArrayLike, t: ArrayLike) -> Array:
    """a·exp(t·log(a⁻¹b)): the turn of least angle, from a at t = 0 to b at t = 1 and beyond.

    Shapes: `a (..., 4), b (..., 4), t (...) → (..., 4)`
    """
    return along_geodesic(plus, minus, a, b, t)


@reporting
def is_valid(g: ArrayLike, atol: float | None = None) -> Array:
    """Whether each item is finite and, to within `atol`, of unit length.

    The default, 3e-5 (4 eps in half precision), admits entries rounded to six digits.

    Shapes: `g (..., 4) → (...)`
    """
    return validity.is_valid(g, atol, _QUAT, validity.of_quaternion)


@reporting
def check(g: ArrayLike, atol: float | None = None) -> Array:
    """Return g, or raise a `ValueError` with the first invalid quaternion's index and the cause.

    `atol` is as in `is_valid`. Under `jit` or `vmap` an invalid item becomes NaN, and
    `checkify` reports the cause.

    Shapes: `g (..., 4) → (..., 4)`
    """
    return validity.check("quat", g, atol, _QUAT, validity.of_quaternion)


@numerical(g=_ANY_LENGTH)
def adjoint(g: ArrayLike) -> Array:
    """The matrix A with g·exp(v)·g⁻¹ = exp(A v), which is g's rotation matrix.

    Shapes: `g (..., 4) → (..., 3, 3)`
    """
    return to_matrix(g)


@numerical(x=_ANY_LENGTH)
def project(x: ArrayLike) -> Array:
    """x / |x| at any magnitude. Zero gives the identity, with the derivative it has there.

    Shapes: `x (..., 4) → (..., 4)`
    """
    return deferred(unit, 4, x)


@numerical(g=_ANY_LENGTH)
def angle(g: ArrayLike) -> Array:
    """The angle of rotation, in [0, π]. At the identity its derivative is returned as 0.

    Shapes: `g (..., 4) → (...)`
    """
    return quaternion.angle(rotations.read_quaternion(g))


@numerical(a=_ANY_LENGTH, b=_ANY_LENGTH)
def distance(a: ArrayLike, b: ArrayLike) -> Array:
    """The angle of b⁻¹a. Where a equals b its derivative is returned as 0.

    Shapes: `a (..., 4), b (..., 4) → (...)`
    """
    return distances.between_quaternions(a, b)


@numerical(q=_ANY_LENGTH)
def to_matrix(q: ArrayLike) -> Array:
    """The rotation matrix.

    Shapes: `q (..., 4) → (..., 3, 3)`
    """
    return rotations.write_matrix(rotations.read_quaternion(q))


@numerical(R=_MATRIX)
def from_matrix(R: ArrayLike) -> Array:
    """The unit quaternion of a rotation matrix, with w ≥ 0. For a noisy matrix use `nearest`.

    Shapes: `R (..., 3, 3) → (..., 4)`

    >>> from_matrix([[0, 0, 1], [1, 0, 0], [0, 1, 0]])
    Array([0.5, 0.5, 0.5, 0.5], dtype=float32)
    """
    return join(quaternion.canonical(rotations.read_matrix(R), normalised=True))


@numerical(M=any_scale(_MATRIX))
def nearest(M: ArrayLike) -> Array:
    """The unit quaternion of `so3.project(M)`, with w ≥ 0.

    Shapes: `M (..., 3, 3) → (..., 4)`
    """
    return join(quaternion.canonical(nearest_quaternion(jnp.asarray(M)), normalised=True))


@numerical(q=_QUAT)
def canonical(q: ArrayLike) -> Array:
    """Whichever of q and −q has a positive first non-zero component. So w ≥ 0.

    Shapes: `q (..., 4) → (..., 4)`
    """
    w, x, y, z = parts = vector(q)
    return join(parts * sign(select(w != 0, w, select(x != 0, x, select(y != 0, y, z)))))


@numerical(q=Unbatched(_QUAT))
def unroll(q: ArrayLike, axis: int = 0) -> Array:
    """Flip signs along `axis` so that neighbours are on the same side. The first item stays.

    An item that is not finite stays so, and the next follows the one before it.

    Shapes: `q (..., 4) → (..., 4)`
    """
    q = jnp.asarray(q)
    axis = batch_axis(axis, q.shape, item_rank=1)
    known = jnp.moveaxis(bridge_gaps(jnp.moveaxis(q, axis, 0)), 0, axis)
    flips = (
        rotations.read_quaternion(known) @ rotations.read_quaternion(jnp.roll(known, 1, axis)) < 0
    )
    flips &= lax.broadcasted_iota(jnp.int32, flips.shape, axis) > 0
    return jnp.where(jnp.cumsum(flips, axis)[..., None] % 2 == 1, -q, q)


@numerical(q=_QUAT)
def from_xyzw(q: ArrayLike) -> Array:
    """From the scalar-last order of SciPy, ROS and Eigen's storage.

    Shapes: `q (..., 4) → (..., 4)`
    """
    x, y, z, w = vector(q)
    return join(Vec(w, x, y, z))


@numerical(q=_QUAT)
def to_xyzw(q: ArrayLike) -> Array:
    """To the scalar-last order of SciPy, ROS and Eigen's storage.

    Shapes: `q (..., 4) → (..., 4)`
    """
    w, x, y, z = vector(q)
    return join(Vec(x, y, z, w))


@numerical(q=_ANY_LENGTH)
def to_su2(q: ArrayLike) -> Array:
    """The complex matrix U = w·I − i(x σx + y σy + z σz) of q / |q|.

    With the Pauli matrices σ, U (p·σ) U† = (R p)·σ, and products map to products.

    Shapes: `q (..., 4) → (..., 2, 2)`
    """
    w, x, y, z = normalise(rotations.read_quaternion(q))
    return lax.complex(join(Mat.of((w, -y), (y, w))), join(Mat.of((-z, -x), (-x, z))))


@numerical(U=Complex((2, 2)))
def from_su2(U: ArrayLike) -> Array:
    """The inverse of `to_su2`.

    Shapes: `U (..., 2, 2) → (..., 4)`
    """
    U = jnp.asarray(U)
    ((a, b), (c, d)), ((e, f), (g, h)) = matrix(U.real), matrix(U.imag)
    return join(0.5 * Vec(a + d, -(f + g), c - b, h - e))
