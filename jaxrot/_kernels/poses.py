"""Rigid motions of space as vectors (translation, quaternion), which are those of `quat_pose`."""

from jax import Array

from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.unrounded import Digits, as_digits
from jaxrot._compiler.fusion.components import Vec
from jaxrot._compiler.fusion.deferred import deferred
from jaxrot._formulas import quaternion
from jaxrot._formulas.scaling import direction, moderate, unit
from jaxrot._kernels import rigid, rotations


def split(g: Vec) -> tuple[Vec, Vec]:
    """The quaternion and the translation."""
    t, q = g.split(3)
    return q, t


def read(g: Vec) -> tuple[Vec, Vec]:
    """`split`, with the quaternion at a moderate length."""
    q, t = split(g)
    return direction(q), t


def write(q: Vec, t: Vec) -> Vec:
    """The inverse of `split`."""
    return Vec(*t, *q)


def project(g: Vec) -> Vec:
    q, t = split(g)
    return write(unit(q), t)


def compose(a: Vec, b: Vec) -> Vec:
    (p, s), (q, t) = split(a), split(b)
    p = moderate(p)
    return write(quaternion.multiply(p, moderate(q)), s + quaternion.rotate(p, t))


def inverse(g: Vec) -> Vec:
    q, t = split(g)
    q = quaternion.conjugate(q)
    return write(q, -quaternion.rotate(direction(q), t))


def apply(g: Vec, points: Vec) -> Vec:
    q, t = read(g)
    # As a product, so that the gradient of a shared translation is summed in one pass.
    return rotations.rotate(q, points).less(-t)


def seen_from(g: Digits, points: Digits) -> Vec:
    """Rᵀ(p − t), for `Digits` whose parts are vectors."""
    q, origin = read(g.parts[0])[0], [split(part)[1] for part in g.parts]
    return rotations.rotate(quaternion.conjugate(q), rigid.displacement(points.parts, origin))


def _relative(a: Digits, b: Digits) -> Vec:
    turn = quaternion.difference(*(moderate(split(x.parts[0])[0]) for x in (a, b)))
    return write(turn, seen_from(b, a.map(lambda part: split(part)[1])))


def relative(a: ArrayLike | Digits, b: ArrayLike | Digits) -> Array:
    """b⁻¹a, which keeps its digits as the two meet."""
    return deferred(_relative, 7, as_digits(a), as_digits(b))
