"""Turns about three given axes, as in SciPy. Euler angles are those about coordinate axes.

`axes` has one axis in each row, of any length, and each at right angles to the one before. By
default they move with the body. Axes that are not perpendicular are refused, or give NaN if traced.

>>> from jaxrot import davenport
>>> axes = [[0, 0, 1], [1, 1, 0], [0, 0, 1]]
>>> print(davenport.from_matrix(davenport.to_matrix([0.1, 0.2, 0.3], axes), axes).round(3))
[0.1 0.2 0.3]
"""

import itertools
import operator
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot import euler
from jaxrot._calling.arrays import ArrayLike, Constants, concrete
from jaxrot._calling.errors import BadArgument, checking
from jaxrot._calling.numerical import numerical
from jaxrot._calling.unrounded import any_scale
from jaxrot._compiler.fusion.components import Mat, Vec
from jaxrot._compiler.fusion.layout import join, matrix, vector
from jaxrot._formulas import quaternion
from jaxrot._formulas.nans import nan_where
from jaxrot._formulas.scaling import sign, unit
from jaxrot._formulas.trig import arctan2, sincos
from jaxrot._kernels import rotations

__all__ = ["from_matrix", "from_quat", "to_matrix", "to_quat"]

_MOST_SKEW = 1e-5  # The cosine between axes that were rounded to six digits.
_SOME_AXES, _THREE_AXES = (any_scale(Constants((n, 3)), axes=(-1,)) for n in ("count", 3))


def _refuse_skew(axes: ArrayLike) -> None:
    if (rows := concrete("axes", axes)) is not None and rows.ndim >= 2:
        a, b = rows[..., :-1, :].astype(float), rows[..., 1:, :].astype(float)
        limit = _MOST_SKEW * np.linalg.norm(a, axis=-1) * np.linalg.norm(b, axis=-1)
        if (abs(np.vecdot(a, b)) >= limit).any():
            raise BadArgument("axes", "each be at right angles to the one before", rows.tolist())


_perpendicular = checking(axes=_refuse_skew)


def _directions(axes: ArrayLike) -> list[Vec]:
    rows = [unit(row) for row in matrix(axes)]
    skew = reduce(
        operator.or_, (abs(a @ b) > 2 * _MOST_SKEW for a, b in itertools.pairwise(rows)), False
    )
    return [row * nan_where(jnp.asarray(skew), jnp.ones_like(row[0])) for row in rows]


def _turn(axis: Vec, angle: Array) -> Vec:
    sin, cos = sincos(angle / 2)
    return Vec(cos, *(axis * sin))


def _quaternion(angles: ArrayLike, axes: ArrayLike, extrinsic: bool) -> Vec:
    if not 1 <= jnp.asarray(angles).shape[-1] <= 3:
        raise BadArgument("axes", "have one to three rows", jnp.asarray(axes).shape)
    turns = list(map(_turn, _directions(axes), vector(angles)))
    return reduce(quaternion.multiply, turns[::-1] if extrinsic else turns)


def _angles(q: Vec, axes: ArrayLike, extrinsic: bool) -> Array:
    """A turn λ about the middle axis brings the outer ones together, which leaves Euler's xyx."""
    x, y, last = _directions(axes)[:: 1 if extrinsic else -1]
    offset = arctan2(last @ x.cross(y), last @ x)
    side = sign(offset)
    w, v = quaternion.split(quaternion.multiply(_turn(y, offset), q))
    in_frame = join(Vec(w, *(Mat(x, y * side, x.cross(y) * side) @ v)))
    first, middle, third = vector(euler.from_quat(in_frame, "xyx" if extrinsic else "XYX"))
    return join(Vec(first, side * middle - offset, third))


@_perpendicular
@numerical(angles=("count",), axes=_SOME_AXES)
def to_matrix(angles: ArrayLike, axes: ArrayLike, extrinsic: bool = False) -> Array:
    """The rotation matrix of k angles about k axes, for k from 1 to 3.

    The axes move with the body, or with `extrinsic` stay fixed.

    Shapes: `angles (..., k), axes (..., k, 3) → (..., 3, 3)`
    """
    return rotations.write_matrix(_quaternion(angles, axes, extrinsic))


@_perpendicular
@numerical(angles=("count",), axes=_SOME_AXES)
def to_quat(angles: ArrayLike, axes: ArrayLike, extrinsic: bool = False) -> Array:
    """The unit quaternion of k angles about k axes, for k from 1 to 3. It is smooth in them.

    The axes move with the body, or with `extrinsic` stay fixed.

    Shapes: `angles (..., k), axes (..., k, 3) → (..., 4)`
    """
    return join(_quaternion(angles, axes, extrinsic))


@_perpendicular
@numerical(R=(3, 3), axes=_THREE_AXES)
def from_matrix(R: ArrayLike, axes: ArrayLike, extrinsic: bool = False) -> Array:
    """The three angles of a rotation matrix, in SciPy's ranges.

    The outer ones are in [−π, π], and the middle one in a range of π that depends on the axes. At
    gimbal lock the third is 0, as in `euler.from_matrix`.

    The axes move with the body, or with `extrinsic` stay fixed.

    Shapes: `R (..., 3, 3), axes (..., 3, 3) → (..., 3)`
    """
    return _angles(rotations.read_matrix(R), axes, extrinsic)


@_perpendicular
@numerical(q=any_scale((4,)), axes=_THREE_AXES)
def from_quat(q: ArrayLike, axes: ArrayLike, extrinsic: bool = False) -> Array:
    """The three angles of a quaternion, as in `from_matrix`.

    The axes move with the body, or with `extrinsic` stay fixed.

    Shapes: `q (..., 4), axes (..., 3, 3) → (..., 3)`
    """
    return _angles(rotations.read_quaternion(q), axes, extrinsic)
