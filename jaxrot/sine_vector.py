"""Sine vectors, axis·sin θ: the skew part of the rotation matrix.

They cover θ ≤ π/2 only. A larger rotation, or a vector longer than 1, gives NaN. At length 1 the
slope of `to_matrix` and `to_quat` is infinite, and a finite one is returned.

>>> from jaxrot import sine_vector
>>> print(sine_vector.from_quat([[0.8, 0.6, 0, 0], [0.6, 0.8, 0, 0]]).round(4))  # 74° and 106°
[[0.96 0.   0.  ]
 [ nan  nan  nan]]
"""

import jax.numpy as jnp
from jax import Array

from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.numerical import numerical
from jaxrot._calling.unrounded import any_scale
from jaxrot._compiler.fusion.components import Vec
from jaxrot._compiler.fusion.layout import join, vector
from jaxrot._compiler.fusion.newton import reciprocal
from jaxrot._formulas.nans import nan_where
from jaxrot._formulas.scaling import eps, normalise, sqrt
from jaxrot._kernels import rotations

__all__ = ["from_matrix", "from_quat", "to_matrix", "to_quat"]


def _is_negative(x: Array) -> Array:
    """By more than rounding, so that a quarter turn itself is inside the chart."""
    return x < -8 * eps(x)


def _encode(w: Array, v: Vec) -> Vec:
    scale = reciprocal(w * w + v @ v)
    cos = (w * w - v @ v) * scale
    return v * nan_where(_is_negative(cos), 2 * w * scale)


def _decode(s: Vec) -> Vec:
    cos_squared = 1 - s @ s
    cos = sqrt(jnp.where(cos_squared < 0, 0, cos_squared))
    return Vec(nan_where(_is_negative(cos_squared), 1 + cos), *s)


@numerical(v=(3,))
def to_matrix(v: ArrayLike) -> Array:
    """The rotation matrix of a sine vector.

    Shapes: `v (..., 3) → (..., 3, 3)`
    """
    return rotations.write_matrix(_decode(vector(v)))


@numerical(R=(3, 3))
def from_matrix(R: ArrayLike) -> Array:
    """The sine vector of a rotation matrix. It is NaN beyond a quarter turn.

    Shapes: `R (..., 3, 3) → (..., 3)`
    """
    return rotations.coordinates(_encode, rotations.read_matrix(R))


@numerical(v=(3,))
def to_quat(v: ArrayLike) -> Array:
    """The unit quaternion of a sine vector.

    Shapes: `v (..., 3) → (..., 4)`
    """
    return join(normalise(_decode(vector(v))))


@numerical(q=any_scale((4,)))
def from_quat(q: ArrayLike) -> Array:
    """The sine vector of a quaternion. It is NaN beyond a quarter turn.

    Shapes: `q (..., 4) → (..., 3)`
    """
    return rotations.coordinates(_encode, rotations.read_quaternion(q))
