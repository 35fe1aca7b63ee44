"""Gibbs vectors, axis·tan(θ/2): the Cayley transform in 3D, which needs no trigonometry.

Half turns are out of reach: their coordinates are not finite.

>>> from jaxrot import gibbs
>>> print(gibbs.to_quat([1, 1, 1]).round(4))  # tan 60° along (1, 1, 1): a third of a turn.
[0.5 0.5 0.5 0.5]
"""

from jax import Array

from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.numerical import numerical
from jaxrot._calling.unrounded import any_scale
from jaxrot._compiler.fusion.components import Vec
from jaxrot._compiler.fusion.layout import join, vector
from jaxrot._formulas.scaling import homogeneous, normalise
from jaxrot._kernels import rotations

__all__ = ["from_matrix", "from_quat", "to_matrix", "to_quat"]


def _encode(w: Array, v: Vec) -> Vec:
    return v * (1 / w)


@numerical(v=(3,))
def to_matrix(v: ArrayLike) -> Array:
    """The rotation matrix of a Gibbs vector.

    Shapes: `v (..., 3) → (..., 3, 3)`
    """
    return rotations.write_matrix(homogeneous(vector(v)))


@numerical(R=(3, 3))
def from_matrix(R: ArrayLike) -> Array:
    """The Gibbs vector of a rotation matrix. It is not finite at a half turn.

    Shapes: `R (..., 3, 3) → (..., 3)`
    """
    return rotations.coordinates(_encode, rotations.read_matrix(R))


@numerical(v=(3,))
def to_quat(v: ArrayLike) -> Array:
    """The unit quaternion of a Gibbs vector.

    Shapes: `v (..., 3) → (..., 4)`
    """
    return join(normalise(homogeneous(vector(v))))


@numerical(q=any_scale((4,)))
def from_quat(q: ArrayLike) -> Array:
    """The Gibbs vector of a quaternion. It is not finite at a half turn.

    Shapes: `q (..., 4) → (..., 3)`
    """
    return rotations.coordinates(_encode, rotations.read_quaternion(q))
