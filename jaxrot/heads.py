"""From a network's raw output to a rotation matrix.

Every finite input gives a proper rotation with finite gradients, and the input's magnitude does
not matter. All zeros give the identity, with a gradient that lets training move off it.

>>> from jaxrot import heads, so3
>>> R = heads.from_6d([3, 3, 0, 0, 5, 0])  # The x axis points along (1, 1, 0).
>>> print(f"{so3.angle(R):.3f}")
0.785
"""

import jax.numpy as jnp
from jax import Array

from jaxrot import quat, so3
from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.errors import one_of
from jaxrot._calling.numerical import numerical
from jaxrot._calling.unrounded import any_scale
from jaxrot._compiler.fusion.components import Mat, Vec
from jaxrot._compiler.fusion.layout import join, matrix, vector
from jaxrot._formulas import quaternion
from jaxrot._formulas.nans import linear_keeps_nan
from jaxrot._formulas.scaling import rescale
from jaxrot._kernels import rotations

__all__ = ["from_4d", "from_6d", "from_9d", "from_10d", "to_6d"]


def _in_columns(layout: str) -> bool:
    one_of("layout", layout, ("columns", "rows"))
    return layout == "columns"


@linear_keeps_nan
def _first_rows(M: Mat) -> Vec:
    return Vec(*M[0], *M[1])


@numerical(x=any_scale((4,)))
def from_4d(x: ArrayLike) -> Array:
    """Read x as a quaternion (w, x, y, z). The bias (1, 0, 0, 0) starts it at the identity.

    Shapes: `x (..., 4) → (..., 3, 3)`
    """
    return quat.to_matrix(x)


@numerical(x=any_scale((6,)))
def from_6d(x: ArrayLike, layout: str = "columns") -> Array:
    """Gram–Schmidt on two vectors, which become the first two columns.

    With `layout="rows"` they become the first two rows, as in PyTorch3D. A zero first vector reads
    as the x axis. A second one that is zero or parallel to the first reads as some perpendicular.
    The bias (1, 0, 0, 0, 1, 0) starts it at the identity.

    Shapes: `x (..., 6) → (..., 3, 3)`
    """
    return rotations.write_frame(jnp.asarray(x), transposed=_in_columns(layout))


@numerical(R=(3, 3))
def to_6d(R: ArrayLike, layout: str = "columns") -> Array:
    """R's first column and then its second, or with `layout="rows"` its first two rows.

    Shapes: `R (..., 3, 3) → (..., 6)`

    >>> to_6d([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
    Array([ 0.,  1.,  0., -1.,  0.,  0.], dtype=float32)
    """
    return join(_first_rows(matrix(R).T if _in_columns(layout) else matrix(R)))


@numerical(x=any_scale((9,)))
def from_9d(x: ArrayLike) -> Array:
    """`so3.project` of x, read row by row. A flattened identity as bias starts it there.

    Shapes: `x (..., 9) → (..., 3, 3)`
    """
    x = jnp.asarray(x)
    return so3.project(x.reshape(*x.shape[:-1], 3, 3))


@numerical(x=any_scale((10,)))
def from_10d(x: ArrayLike) -> Array:
    """The rotation of the quaternion that is the smallest eigenvector of a symmetric 4×4 matrix.

    x is the matrix's upper triangle, row by row. If the smallest eigenvalue repeats, some vector of
    its space is taken. The bias (0, 0, 0, 0, 1, 0, 0, 1, 0, 1) starts it at the identity.

    Shapes: `x (..., 10) → (..., 3, 3)`
    """
    # The SVD of this 3×3 matrix diagonalises the 4×4 one, and the gap to its next
    # eigenvalue is that problem's (σ₂ ± σ₃)/2.
    return so3.project(join(-quaternion.from_triangle(rescale(vector(x))[0])))
