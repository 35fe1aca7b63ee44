"""The left Jacobian of SO(3) and its inverse, each as a·I + b·hat(v) + c·vvᵀ."""

import jax.numpy as jnp
from jax import Array

from jaxrot._compiler.components import Mat, Vec
from jaxrot._compiler.newton import reciprocal
from jaxrot._formulas import skew
from jaxrot._formulas.scaling import sign
from jaxrot._formulas.trig import bessel, sine_defect

Coefficients = tuple[Array, Array, Array]


def left(angle_squared: Array) -> Coefficients:
    """sin θ / θ, (1 − cos θ) / θ² and (θ − sin θ) / θ³."""
    x = 0.25 * angle_squared
    cos, g0 = bessel(-1, x), bessel(0, x)
    return g0 * cos, 0.5 * g0 * g0, sine_defect(x)


def left_inverse(angle_squared: Array, principal: bool = False) -> Coefficients:
    """(θ/2) cot(θ/2), −1/2 and (1 − (θ/2) cot(θ/2)) / θ². `principal` promises θ ≤ π."""
    x = 0.25 * angle_squared
    cos, g0, g1 = (bessel(order, x, principal) for order in (-1, 0, 1))
    inverse = sign(g0) * reciprocal(abs(g0))
    return cos * inverse, jnp.full_like(x, -0.5), 0.25 * g1 * inverse


def second_integral(angle_squared: Array) -> Coefficients:
    """Of ∫₀¹ (1 − τ)·exp(τv) dτ, as the left Jacobian is ∫₀¹ exp(τv) dτ."""
    x, (_, b, c) = 0.25 * angle_squared, left(angle_squared)
    return b, c, 0.125 * sine_defect(0.25 * x) * (1 + bessel(0, x))  # (½ − b)/θ², factorised.


def as_matrix(coefficients: Coefficients, v: Vec) -> Mat:
    a, b, c = coefficients
    return (skew.hat(v) * b + v.outer(v * c)).plus_identity(a)


def times(coefficients: Coefficients, v: Vec, u: Vec) -> Vec:
    """`as_matrix(coefficients, v) @ u`."""
    a, b, c = coefficients
    return a * u + b * v.cross(u) + (c * (v @ u)) * v


def times_slope(coefficients: Coefficients, slopes: Coefficients, v: Vec, u: Vec) -> Mat:
    """The Jacobian of `times` in v, from the slopes of the coefficients in θ²."""
    _, b, c = coefficients
    outer = times(slopes, v, u).outer(2 * v) + v.outer(u * c)
    return (outer - skew.hat(u) * b).plus_identity(c * (v @ u))
