"""The solution of a 3×3 semi-definite system, on components."""

import jax.numpy as jnp
from jax import Array

from jaxrot._compiler.components import Mat, Scalar, Vec
from jaxrot._compiler.newton import reciprocal
from jaxrot._formulas.scaling import eps, tiny


def least_pivot(x: Array) -> float:
    """Of a graded matrix of moderate size. A smaller sum has lost digits to underflow."""
    return tiny(x) / eps(x)


def solve_semidefinite(K: Mat, b: Vec, graded: bool = False) -> Vec:
    """Solve K x = b by LDLᵀ. A direction in which K vanishes, to rounding, is left out.

    `graded` promises that the first row and column have rounding of their own size, however small.
    """
    usual = eps(b[0]) * K.trace()

    def invert(pivot: Array, floor: Scalar = usual) -> Array:
        vanishes = pivot <= floor + tiny(pivot)
        return jnp.where(vanishes, 0, reciprocal(jnp.where(vanishes, 1, pivot)))

    (k00, k01, k02), (_, k11, k12), (_, _, k22) = K
    d0 = invert(k00, least_pivot(usual) if graded else usual)
    l1, l2 = k01 * d0, k02 * d0
    d1 = invert(k11 - l1 * k01)
    k12 -= l1 * k02
    l3 = k12 * d1
    d2 = invert(k22 - l2 * k02 - l3 * k12)
    y1 = b[1] - l1 * b[0]
    x2 = (b[2] - l2 * b[0] - l3 * y1) * d2
    x1 = y1 * d1 - l3 * x2
    return Vec(b[0] * d0 - l1 * x1 - l2 * x2, x1, x2)
