"""Modified Rodrigues parameters, axis·tan(θ/4).

`from_matrix` and `from_quat` return the vector of length at most 1. Longer ones are read too.

>>> from jaxrot import mrp
>>> print(mrp.to_quat([1, 0, 0]))  # A half turn about x.
[0. 1. 0. 0.]
"""

from jax import Array

from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.numerical import numerical
from jaxrot._calling.unrounded import any_scale
from jaxrot._compiler.fusion.components import Vec
from jaxrot._compiler.fusion.layout import join, vector
from jaxrot._compiler.fusion.newton import reciprocal
from jaxrot._formulas import quaternion
from jaxrot._formulas.scaling import homogeneous, normalise, sqrt
from jaxrot._kernels import rotations

__all__ = ["from_matrix", "from_quat", "to_matrix", "to_quat"]


def _encode(w: Array, v: Vec) -> Vec:
    return v * reciprocal(w + sqrt(w * w + v @ v))


def _decode(p: Vec) -> Vec:
    """(1 − |p|², 2p): the square of the quaternion (1, p)."""
    w, v = quaternion.split(homogeneous(p))
    return Vec(w * w - v @ v, *(2 * w * v))


@numerical(v=(3,))
def to_matrix(v: ArrayLike) -> Array:
    """The rotation matrix of a modified Rodrigues vector.

    Shapes: `v (..., 3) → (..., 3, 3)`
    """
    return rotations.write_matrix(_decode(vector(v)))


@numerical(R=(3, 3))
def from_matrix(R: ArrayLike) -> Array:
    """The modified Rodrigues vector of a rotation matrix. Its length is at most 1.

    Shapes: `R (..., 3, 3) → (..., 3)`
    """
    return rotations.coordinates(_encode, rotations.read_matrix(R))


@numerical(v=(3,))
def to_quat(v: ArrayLike) -> Array:
    """The unit quaternion of a modified Rodrigues vector.

    Shapes: `v (..., 3) → (..., 4)`
    """
    return join(normalise(_decode(vector(v))))


@numerical(q=any_scale((4,)))
def from_quat(q: ArrayLike) -> Array:
    """The modified Rodrigues vector of a quaternion. Its length is at most 1.

    Shapes: `q (..., 4) → (..., 3)`
    """
    return rotations.coordinates(_encode, rotations.read_quaternion(q))
