"""Euler angles in all 24 conventions, spelled as in SciPy.

Upper case (`"ZYX"`) turns about the moving axes, and lower case (`"zyx"`) about the fixed ones.
The angles are in the order of the letters.

>>> from jaxrot import euler
>>> R = euler.to_matrix([30, 20, 10], "ZYX", degrees=True)  # Yaw, pitch and roll.
>>> print(euler.from_matrix(R, "xyz", degrees=True).round())
[10. 20. 30.]
"""

import math
import operator
import re
from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

from jaxrot._calling.arrays import ArrayLike, Unbatched, batch_axis, batch_shapes
from jaxrot._calling.errors import BadArgument
from jaxrot._calling.numerical import numerical
from jaxrot._calling.unrounded import any_scale
from jaxrot._compiler.fusion.components import Mat, Vec, select
from jaxrot._compiler.fusion.layout import join, vector
from jaxrot._formulas import quaternion
from jaxrot._formulas.nans import bridge_gaps, taint
from jaxrot._formulas.scaling import divisor, eps, norm, sign, sqrt, tiny
from jaxrot._formulas.trig import arctan2, sincos
from jaxrot._formulas.vectors import about
from jaxrot._kernels import rotations

__all__ = [
    "angular_velocity", "from_matrix", "from_quat", "is_gimbal_locked", "rates", "to_matrix",
    "to_quat", "unroll",
]  # fmt: skip

# Closer to the lock than this many eps, rounding alone decides how the outer angles split.
_LOCK_EPS = 4


def _axes(seq: str, fewest: int) -> list[int]:
    if not isinstance(seq, str):
        raise BadArgument("seq", 'be a string such as "ZYX"', repr(seq), TypeError)
    if not re.fullmatch(rf"(?!.*(.)\1)([xyz]{{{fewest},3}}|[XYZ]{{{fewest},3}})", seq):
        count = "three" if fewest == 3 else "one to three"
        expected = f'be {count} letters from "XYZ" or from "xyz", none twice in a row'
        raise BadArgument("seq", expected, repr(seq))
    return ["xyz".index(letter) for letter in seq.lower()]


def _quaternion(angles: ArrayLike, seq: str, degrees: bool) -> Vec:
    axes, angles = _axes(seq, fewest=1), jnp.asarray(angles)
    if len(axes) == 1 and angles.ndim == 0:
        angles = angles[None]
    if angles.shape[-1:] != (len(axes),):
        raise BadArgument("angles", f"have shape (..., {len(axes)}) for {seq!r}", angles.shape)
    sines, cosines = map(vector, sincos(angles * (_unit(degrees) / 2)))
    turns = [
        Vec(cos, *(sin if k == axis else 0.0 for k in range(3)))
        for axis, sin, cos in zip(axes, sines, cosines, strict=True)
    ]
    return reduce(quaternion.multiply, turns if seq.isupper() else turns[::-1])


def _unit(degrees: bool) -> float:
    return math.pi / 180 if degrees else 1.0


@numerical(angles=())
def to_matrix(angles: ArrayLike, seq: str, degrees: bool = False) -> Array:
    """The rotation matrix of Euler angles.

    `seq` has one, two or three axes. Upper case turns about the moving axes, and lower case about
    the fixed ones. With `degrees`, the angles are in degrees.

    Shapes: `angles (..., len(seq)) → (..., 3, 3)`

    >>> to_matrix([90, 0, 0], "ZYX", degrees=True).round(4) + 0
    Array([[ 0., -1.,  0.],
           [ 1.,  0.,  0.],
           [ 0.,  0.,  1.]], dtype=float32)
    """
    # Not as a product of matrices, in which cosines near 1 would always round down.
    return join(quaternion.to_matrix(_quaternion(angles, seq, degrees), 1.0))


@numerical(angles=())
def to_quat(angles: ArrayLike, seq: str, degrees: bool = False) -> Array:
    """The unit quaternion of angles. It is smooth, so w may be negative.

    `seq` has one, two or three axes. Upper case turns about the moving axes, and lower case about
    the fixed ones. With `degrees`, the angles are in degrees.

    Shapes: `angles (..., len(seq)) → (..., 4)`
    """
    return join(_quaternion(angles, seq, degrees))


def _solve(q: Vec, seq: str) -> tuple[Vec, Array]:
    """The angles of q, and whether they are locked.

    Any sequence splits q into two complex numbers. Their arguments are half the sum and half the
    difference of the outer angles, and their lengths give the middle one. At the lock one of
    them vanishes. Near it that one is mostly noise, but the noise cancels in the rotation.
    """
    axes = _axes(seq, fewest=3)
    i, j, last = axes if seq.isupper() else axes[::-1]
    handedness = 1.0 if j == (i + 1) % 3 else -1.0
    w, x, y, z = q[0], q[1 + i], q[1 + j], handedness * q[1 + (3 - i - j)]
    if last == i:
        total, difference = Vec(w, x), Vec(y, z)
        sizes = sqrt(total @ total), norm(difference)
        middle = 2 * arctan2(sizes[1], sizes[0])
    else:
        total, difference = Vec(w + y, x + z), Vec(w - y, x - z)
        sizes = sqrt(total @ total), sqrt(difference @ difference)
        middle = arctan2(2 * (w * y + x * z), sizes[0] * sizes[1])

    threshold = _LOCK_EPS * eps(w) / 2
    no_total, no_difference = sizes[0] <= threshold * sizes[1], sizes[1] <= threshold * sizes[0]
    # At the lock, copy the number that is left so that the third angle of `seq` comes out as 0.
    mirror = 1.0 if seq.isupper() else -1.0
    a, b = select(no_total, Vec(difference[0], mirror * difference[1]), total)
    c, d = select(no_difference, Vec(total[0], mirror * total[1]), difference)
    left = arctan2(b * c + a * d, a * c - b * d)
    right = arctan2(b * c - a * d, a * c + b * d) * (1.0 if last == i else handedness)
    first, third = (left, right) if seq.isupper() else (right, left)
    locked = no_total | no_difference
    return Vec(first, middle, jnp.where(locked, 0, third)) * (1 + taint(q)), locked


@numerical(R=(3, 3))
def from_matrix(R: ArrayLike, seq: str, degrees: bool = False) -> Array:
    """The three angles of a rotation matrix.

    The outer ones are in [−π, π]. The middle one is in [0, π] if the outer axes are the same,
    and in [−π/2, π/2] if not. At gimbal lock the third angle is 0, and the derivative, which does
    not exist there, is finite. At and near the lock the angles rebuild R to rounding.

    `seq` has three axes, as in `to_matrix`. With `degrees`, the angles are in degrees.

    Shapes: `R (..., 3, 3) → (..., 3)`

    >>> from_matrix([[0, -1, 0], [1, 0, 0], [0, 0, 1]], "ZYX", degrees=True).round() + 0
    Array([90.,  0.,  0.], dtype=float32)
    """
    return join(_solve(rotations.read_matrix(R), seq)[0] * (1 / _unit(degrees)))


@numerical(q=any_scale((4,)))
def from_quat(q: ArrayLike, seq: str, degrees: bool = False) -> Array:
    """The three angles of a quaternion, as in `from_matrix`.

    `seq` has three axes, as in `to_matrix`. With `degrees`, the angles are in degrees.

    Shapes: `q (..., 4) → (..., 3)`
    """
    return join(_solve(rotations.read_quaternion(q), seq)[0] * (1 / _unit(degrees)))


@numerical(R=(3, 3))
def is_gimbal_locked(R: ArrayLike, seq: str) -> Array:
    """Whether the outer axes line up to within 4 eps, so that `from_matrix` zeroes one angle.

    `seq` has three axes, as in `to_matrix`.

    Shapes: `R (..., 3, 3) → (...)`
    """
    q = rotations.read_matrix(R)
    return _solve(q, seq)[1] & (taint(q) == 0)


def _turning_axes(angles: ArrayLike, seq: str) -> tuple[Mat, Mat]:
    """As rows, the axes about which the angles turn, and the last turn.

    The axes are in the frame before the last turn, where they depend on the middle angle alone.
    """
    axes, last = _axes(seq, fewest=3), 2 if seq.isupper() else 0
    given = vector(angles)
    middle, final = (about(axes[k], *sincos(given[k])) for k in (1, last))
    rows = [Vec(*(float(k == axis) for k in range(3))) for axis in axes]
    rows[2 - last] = middle[axes[2 - last]]
    return Mat(*rows) * (1 + taint(given)), final


@numerical(angles=(3,), rates=(3,))
def angular_velocity(angles: ArrayLike, rates: ArrayLike, seq: str) -> Array:
    """The body's angular velocity ω, while three angles change at these rates.

    All are in radians. ω is in the body's own frame, as a gyroscope reads it: Ṙ = R·hat(ω).

    `seq` has three axes, as in `to_matrix`.

    Shapes: `angles (..., 3), rates (..., 3) → (..., 3)`

    >>> angular_velocity([0, 0, jnp.pi / 2], [1, 0, 0], "ZYX").round(4) + 0  # yawing on its side
    Array([0., 1., 0.], dtype=float32)
    """
    axes, last_turn = _turning_axes(angles, seq)
    return join(last_turn.T @ (axes.T @ vector(rates)))


@numerical(angles=(3,), angular_velocity=(3,))
def rates(angles: ArrayLike, angular_velocity: ArrayLike, seq: str) -> Array:
    """The rates of three angles, at the body's angular velocity.

    It is the inverse of `angular_velocity`. At gimbal lock the outer rates have a pole, unless the
    body is at rest or turns about axes that the angles still have. The third rate is then 0.

    `seq` has three axes, as in `to_matrix`.

    Shapes: `angles (..., 3), angular_velocity (..., 3) → (..., 3)`

    >>> rates([0, 0, jnp.pi / 2], [0, 1, 0], "ZYX").round(4) + 0
    Array([1., 0., 0.], dtype=float32)
    """
    (a, b, c), last_turn = _turning_axes(angles, seq)
    omega, volume = last_turn @ vector(angular_velocity), a @ b.cross(c)
    # At the lock 1/0 is the largest float twice over, which leaves zero and overflows all else.
    huge = jnp.where(abs(volume) < tiny(volume), jnp.finfo(volume.dtype).max, jnp.ones_like(volume))
    third = (a.cross(b) @ omega) * huge * (huge / divisor(volume))
    # The middle axis is at right angles to the others, so its rate has no pole.
    return join(Vec(a @ omega - (a @ c) * third, b @ omega, third))


def _through_locks(angles: Array, axes: list[int], intrinsic: bool) -> Array:
    """At the lock, where only a sum of the outer angles counts, the third stays as it was."""
    first, middle, third = vector(angles)
    sin, cos = sincos(middle)
    cyclic = 1.0 if (axes[1] == (axes[0] + 1) % 3) == intrinsic else -1.0
    gap, along = (sin, cos) if axes[0] == axes[2] else (cos, cyclic * sin)
    steps = lax.broadcasted_iota(jnp.int32, gap.shape, 0)
    last_free = lax.cummax(jnp.where(abs(gap) <= 2 * _LOCK_EPS * eps(gap), 0, steps))
    change = jnp.take_along_axis(third, last_free, 0) - third
    return join(Vec(first - sign(along) * change, middle, third + change))


def _turns_back(angles: Array) -> Array:
    """The whole turns in each step along the first axis."""
    return jnp.round(jnp.diff(angles, axis=0, prepend=angles[:1]) / (2 * math.pi))


@numerical(angles=Unbatched())
def unroll(angles: ArrayLike, seq: str, axis: int = 0, degrees: bool = False) -> Array:
    """The same rotations, with angles that stay continuous along `axis`. The first item stays.

    They run on past ±π, and through the poles instead of turning back there. An item that is not
    finite stays so, and the next goes on from the one before it.

    `seq` has three axes, as in `to_matrix`. With `degrees`, the angles are in degrees.

    Shapes: `angles (..., 3) → (..., 3)`

    >>> unroll([[20, 88, 10], [-160, 88, -170]], "ZYX", degrees=True).round()
    Array([[20., 88., 10.],
           [20., 92., 10.]], dtype=float32)
    """
    axes, given = _axes(seq, fewest=1), jnp.asarray(angles)
    batch_shapes({"angles": given}, {"angles": (len(axes),)})
    axis = batch_axis(axis, given.shape, item_rank=1)
    x = radians = bridge_gaps(jnp.moveaxis(given, axis, 0)) * _unit(degrees)
    if len(axes) == 3:
        x = _through_locks(x, axes, seq.isupper())
        first, middle, third = vector(x)
        twin = join(Vec(first + math.pi, math.pi * (axes[0] != axes[2]) - middle, third + math.pi))
        closeness = (jnp.cos(y - jnp.roll(x, 1, 0)).sum(-1, keepdims=True) for y in (x, twin))
        flips = operator.lt(*closeness).at[:1].set(False)
        x = jnp.where(jnp.cumsum(flips, 0) % 2 == 1, twin, x)
    change = x - 2 * math.pi * jnp.cumsum(_turns_back(x), 0) - radians
    return given + jnp.moveaxis(change, 0, axis) / _unit(degrees)
