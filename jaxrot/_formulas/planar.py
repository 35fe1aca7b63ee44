"""The formulas of rotation in the plane, on components."""

from jax import Array

from jaxrot._compiler.fusion.components import Mat, Scalar, Vec
from jaxrot._formulas.nans import unless_reflection
from jaxrot._formulas.scaling import direction, rescale
from jaxrot._formulas.trig import arctan2


def to_matrix(cos: Scalar, sin: Scalar) -> Mat:
    return Mat.of((cos, -sin), (sin, cos))


def heading(M: Mat) -> Vec:
    """A well-scaled multiple of (cos, sin) for the rotation nearest to M."""
    (a, b), (c, d) = rescale(M)[0]
    return direction(Vec(a + d, c - b))


def proper_heading(R: Mat) -> Vec:
    """`heading` of what should be a rotation already. A reflection gives NaN."""
    cos, sin = heading(R)
    return Vec(unless_reflection(R, cos), sin)


def angle(R: Mat) -> Array:
    cos, sin = proper_heading(R)
    return arctan2(sin, cos)


def axial(A: Mat) -> Vec:
    """The tangent whose hat is the skew part of A."""
    return Vec(0.5 * (A[1][0] - A[0][1]))
