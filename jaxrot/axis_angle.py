"""A rotation as an axis (..., 3) and an angle (...).

>>> from jaxrot import axis_angle
>>> axis, angle = axis_angle.from_quat([0.5, 0.5, 0.5, 0.5])
>>> print(f"{angle:.3f} about", (3**0.5 * axis).round())
2.094 about [1. 1. 1.]
"""

import jax.numpy as jnp
from jax import Array

from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.numerical import numerical
from jaxrot._calling.unrounded import any_scale
from jaxrot._compiler.fusion.components import Vec
from jaxrot._compiler.fusion.layout import join, vector
from jaxrot._formulas import quaternion
from jaxrot._formulas.nans import keeps_nan, taint
from jaxrot._formulas.scaling import inverse_scale, unit
from jaxrot._formulas.trig import sincos
from jaxrot._kernels import rotations

__all__ = ["from_matrix", "from_quat", "to_matrix", "to_quat"]


@keeps_nan
def _axis(q: Vec) -> Vec:
    return unit(quaternion.split(quaternion.canonical(q))[1])


def _encode(q: Vec) -> tuple[Array, Array]:
    return join(_axis(q)), quaternion.angle(q)


def _decode(axis: Vec, angle: ArrayLike) -> Vec:
    _, no_axis = inverse_scale(axis)
    half = 0.5 * jnp.asarray(angle)
    sin, cos = sincos(jnp.where(no_axis, taint(half), half))
    return Vec(cos, *(unit(axis) * sin))


@numerical(axis=any_scale((3,)), angle=())
def to_matrix(axis: ArrayLike, angle: ArrayLike) -> Array:
    """The rotation matrix. The axis may have any length, and a zero axis gives the identity.

    Shapes: `axis (..., 3), angle (...) → (..., 3, 3)`
    """
    return rotations.write_matrix(_decode(vector(axis), angle))


@numerical(axis=any_scale((3,)), angle=())
def to_quat(axis: ArrayLike, angle: ArrayLike) -> Array:
    """(cos(angle/2), sin(angle/2)·axis/|axis|). A zero axis gives the identity.

    Shapes: `axis (..., 3), angle (...) → (..., 4)`
    """
    return join(_decode(vector(axis), angle))


@numerical(R=(3, 3))
def from_matrix(R: ArrayLike) -> tuple[Array, Array]:
    """The unit axis, and the angle in [0, π].

    The identity gets the x axis. It has no derivative in this chart, and a finite one is returned.

    Shapes: `R (..., 3, 3) → (..., 3), (...)`
    """
    return _encode(rotations.read_matrix(R))


@numerical(q=any_scale((4,)))
def from_quat(q: ArrayLike) -> tuple[Array, Array]:
    """The unit axis and the angle, as in `from_matrix`.

    Shapes: `q (..., 4) → (..., 3), (...)`
    """
    return _encode(rotations.read_quaternion(q))
