"""Rotations about the coordinate axes."""

from jax import Array

from jaxrot._compiler.components import Mat, Scalar


def about(axis: int, sin: Array, cos: Array) -> Mat:
    """The rotation about axis 0, 1 or 2."""
    i, j = (axis + 1) % 3, (axis + 2) % 3
    entries: dict[tuple[int, int], Scalar]
    entries = {(axis, axis): 1.0, (i, i): cos, (i, j): -sin, (j, i): sin, (j, j): cos}
    return Mat.of(*([entries.get((row, column), 0.0) for column in range(3)] for row in range(3)))
