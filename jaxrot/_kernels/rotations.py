"""Rotation matrices in and out of long calculations.

Each function puts a `stage` between the matrix and the calculation. Without it, the loop that
writes each row of the matrix would repeat the whole calculation.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxrot._calling.arrays import ArrayLike
from jaxrot._compiler.context import has_fixed_layout
from jaxrot._compiler.derivatives.implicit import detached, implicit, with_derivative_of
from jaxrot._compiler.fusion.components import Mat, Vec
from jaxrot._compiler.fusion.layout import join, matrix, stage, vector
from jaxrot._compiler.fusion.newton import reciprocal
from jaxrot._formulas import jacobians, quaternion, vectors
from jaxrot._formulas.nans import taint
from jaxrot._formulas.scaling import direction
from jaxrot._formulas.trig import sincos
from jaxrot._formulas.vectors import about

# A matrix takes more work to build than one point takes to rotate, and then rotates each faster.
_POINTS_TO_REPAY_A_MATRIX = 4

Encode = Callable[[Array, Vec], Vec]
"""From a quaternion of moderate length, as its scalar part w ≥ 0 and its vector part."""


def read_quaternion(q: ArrayLike) -> Vec:
    """An array of quaternions of any length, at a moderate one. Zero is the identity."""
    return direction(vector(q))


def read_matrix(R: ArrayLike) -> Vec:
    """A multiple of the quaternion of R."""
    return stage(quaternion.from_matrix(matrix(R)), forward=False)


def relative(a: ArrayLike, b: ArrayLike) -> Vec:
    """A multiple of the quaternion of bᵀa."""
    return stage(quaternion.from_matrix(matrix(a).seen_from(matrix(b))))


def offset(a: ArrayLike, b: ArrayLike) -> Vec:
    """The rotation vector of bᵀa."""
    return stage(quaternion.log(relative(a, b)))


def staged_matrix(q: Vec, *others: Array) -> tuple[Mat, Vec]:
    """The matrix of q, and any other results that should share the loop before it."""
    q, (scale, *rest) = stage(Vec(*q, reciprocal(q @ q), *others), backward=False).split(4)
    return quaternion.to_matrix(q, scale), Vec(*rest)


# The backward pass is faster without a stage.
_with_unstaged_derivative = with_derivative_of(lambda q: join(quaternion.to_matrix(q)))


@_with_unstaged_derivative
def write_matrix(q: Vec) -> Array:
    """The matrix of a quaternion of moderate length."""
    return join(staged_matrix(q)[0])


@_with_unstaged_derivative
def write_unit_matrix(q: Vec) -> Array:
    """The same for a length of 1 but for rounding, where 1/|q|² is 2 − |q|²."""
    q = stage(q, backward=False)
    return join(quaternion.to_matrix(q, 2 - q @ q))


def write_about(axis: int, angle: ArrayLike) -> Array:
    """The matrix of a turn about the coordinate axis 0, 1 or 2."""
    return join(about(axis, *stage(Vec(*sincos(jnp.asarray(angle))))))


def write_frame(x: Array, transposed: bool) -> Array:
    """`frames.complete_frame` of two vectors (..., 6)."""
    frame = vectors.complete_frame(*vector(detached(x)).split(3))
    first, second = stage(Vec(*frame[0], *frame[1])).split(3)
    rows = Mat(first, second, first.cross(second))
    return implicit(join(rows.T if transposed else rows), x, _FRAME_TANGENTS[transposed])


def _frame_tangent(R: Array, x: Array, dx: Array, transposed: bool) -> Array:
    # From the result alone. Whatever it shared with the value would be a kernel of its own.
    rows = matrix(R).T if transposed else matrix(R)
    turn = stage(vectors.frame_turn(rows, vector(x), vector(dx)), backward=False)
    change = vectors.hat(-turn) @ rows
    return join(change.T if transposed else change)


_FRAME_TANGENTS = {flag: partial(_frame_tangent, transposed=flag) for flag in (False, True)}


def rotate(q: Vec, points: Vec) -> Vec:
    """Rotate the points by q. If each quaternion serves many, it goes through its matrix."""
    if (
        has_fixed_layout(q[0], points[0])
        and _POINTS_TO_REPAY_A_MATRIX * q[0].size <= points[0].size
    ):
        return matrix(write_matrix(q)) @ points
    return quaternion.rotate(q, points)


def jacobian(coefficients: jacobians.Coefficients, v: Vec) -> Mat:
    a, b, c = stage(Vec(*coefficients))
    return jacobians.as_matrix((a, b, c), v)


def coordinates(encode: Encode, q: Vec) -> Array:
    """Of a quaternion, in one of the charts that have three."""
    return join(encode(*quaternion.split(quaternion.canonical(q))) * (1 + taint(q)))
