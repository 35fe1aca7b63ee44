"""The geometry of 3-vectors: skew matrices, turns about the axes, and orthonormal frames."""

import jax.numpy as jnp
from jax import Array

from jaxrot._compiler.fusion.components import Mat, Scalar, Vec, select
from jaxrot._formulas.scaling import eps, normalise, polished, rescale, tiny, unit


def hat(v: Vec) -> Mat:
    """The matrix of the cross product with v."""
    x, y, z = v
    return Mat.of((0.0, -z, y), (z, 0.0, -x), (-y, x, 0.0))


def axial(A: Mat) -> Vec:
    """The vector whose hat is the skew part of A."""
    return 0.5 * Vec(A[2][1] - A[1][2], A[0][2] - A[2][0], A[1][0] - A[0][1])


def about(axis: int, sin: Array, cos: Array) -> Mat:
    """The rotation about axis 0, 1 or 2."""
    i, j = (axis + 1) % 3, (axis + 2) % 3
    entries: dict[tuple[int, int], Scalar]
    entries = {(axis, axis): 1.0, (i, i): cos, (i, j): -sin, (j, i): sin, (j, j): cos}
    return Mat.of(*([entries.get((row, column), 0.0) for column in range(3)] for row in range(3)))


def perpendicular(u: Vec) -> Vec:
    """Some vector at right angles to the 3-vector u, and at least 1/√2 as long."""
    x, y, z = u
    return select(abs(x) >= abs(z), Vec(-y, x, 0.0), Vec(0.0, z, -y))


def complete_frame(first: Vec, second: Vec) -> Mat:
    """Gram–Schmidt: the rotation whose rows start along `first` and turn towards `second`.

    Where `second` adds nothing above rounding, any perpendicular stands in for it.
    """
    x, (second, _) = unit(first), rescale(second)
    normal = x.cross(second)
    is_parallel = normal @ normal <= eps(x[0]) ** 2 * 64
    # Added, not substituted, so that a gradient still reaches `second`.
    normal += x.cross(perpendicular(x)) * is_parallel.astype(x[0].dtype)
    x, y = polished(x), polished(normalise(normal.cross(x)))
    return Mat(x, y, x.cross(y))


def frame_turn(frame: Mat, vectors: Vec, changes: Vec) -> Vec:
    """The turn of `complete_frame` about its own axes, as its vectors (a, b) change."""
    x, y, z = frame
    (a, b), (da, db) = (0.25 * vectors).split(3), changes.split(3)  # So that no sum overflows.
    # a = length·x and b = along·x + height·y, unless the height is lost in rounding.
    length, along, height = x @ a, x @ b, y @ b
    height = jnp.where(height <= 4 * eps(height) * abs(along), abs(along), height)
    per_length, per_height = (0.25 / jnp.where(abs(s) < tiny(s), 0.25, s) for s in (length, height))
    pitch, yaw = -(z @ da) * per_length, (y @ da) * per_length
    return Vec((z @ db) * per_height + (4 * (along * per_height)) * pitch, pitch, yaw)
