"""The matrices that carry a translation through the exponential, and their inverses.

For a rigid motion that is the left Jacobian of SO(3), and for a similarity it is
W = ∫₀¹ exp(τσ)·exp(τ·hat(ω)) dτ. Each is a·I + b·hat(ω) + c·ωωᵀ.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot._compiler.fusion.components import Mat, Vec, select
from jaxrot._compiler.fusion.newton import reciprocal
from jaxrot._formulas import quaternion, vectors
from jaxrot._formulas.scaling import sign
from jaxrot._formulas.trig import bessel, sine_defect

Coefficients = tuple[Array, Array, Array]

# Below σ² + θ² = 4 the closed form cancels, and this many Gauss nodes are exact to rounding.
_NEAR, _NODES = 4.0, {32: 5, 64: 8}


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
    return (vectors.hat(v) * b + v.outer(v * c)).plus_identity(a)


def times(coefficients: Coefficients, v: Vec, u: Vec) -> Vec:
    """`as_matrix(coefficients, v) @ u`."""
    a, b, c = coefficients
    return a * u + b * v.cross(u) + (c * (v @ u)) * v


def times_slope(coefficients: Coefficients, slopes: Coefficients, v: Vec, u: Vec) -> Mat:
    """The Jacobian of `times` in v, from the slopes of the coefficients in θ²."""
    _, b, c = coefficients
    outer = times(slopes, v, u).outer(2 * v) + v.outer(u * c)
    return (outer - vectors.hat(u) * b).plus_identity(c * (v @ u))


def screw_exp(twist: Vec) -> tuple[Vec, Vec]:
    """The unit quaternion exp(ω) and the translation J(ω) ρ, of the twist (ρ, ω)."""
    rho, omega = twist.split(3)
    return quaternion.exp(omega), times(left(omega @ omega), omega, rho)


def screw_log(q: Vec, t: Vec, is_settled: bool = False) -> Vec:
    """The twist (ρ, ω) of least angle, for a quaternion of moderate length."""
    omega = quaternion.log(q, is_settled)
    rho = times(left_inverse(omega @ omega, principal=True), omega, t)
    return Vec(*rho, *omega)


def _of_rotation(angle_squared: Array, principal: bool = False) -> Vec:
    """The coefficients of exp(hat(ω)): cos θ, sin θ / θ and (1 − cos θ) / θ²."""
    cos, g0 = (bessel(order, 0.25 * angle_squared, principal) for order in (-1, 0))
    return Vec(2 * cos * cos - 1, g0 * cos, 0.5 * g0 * g0)


def integral(sigma: Array, angle_squared: Array) -> Coefficients:
    """Of W, from σ = log s and θ²."""
    nodes, doubled = np.polynomial.legendre.leggauss(_NODES[jnp.finfo(sigma.dtype).bits])
    tau, weights = (
        jnp.asarray(x, sigma.dtype).reshape(-1, *[1] * sigma.ndim)
        for x in ((nodes + 1) / 2, doubled / 2)
    )
    squared = sigma * sigma + angle_squared
    is_near, is_flat = squared < _NEAR, sigma * sigma < _NEAR

    growth = weights * jnp.exp(tau * jnp.where(is_flat, sigma, 0)[None])
    turns = _of_rotation(tau * tau * jnp.where(is_near, angle_squared, 0)[None], principal=True)
    near = Vec(*((growth * tau**k * x).sum(axis=0) for k, x in enumerate(turns)))

    # In the plane of the turn W is (exp z − 1)/z at z = σ + iθ, and along the axis that at z = σ.
    s, (cos, sinc, versine) = jnp.exp(sigma), _of_rotation(angle_squared)
    along = jnp.where(is_flat, growth.sum(axis=0), (s - 1) / jnp.where(is_flat, 1, sigma))
    far = Vec(
        sigma * (s * cos - 1) + angle_squared * s * sinc,
        sigma * s * sinc - (s * cos - 1),
        s * (sigma * versine - sinc) + along,
    )
    a, b, c = select(is_near, near, far * (1 / jnp.where(is_near, 1, squared)))
    return a, b, c


def inverse_integral(sigma: Array, angle_squared: Array) -> Coefficients:
    """Of W⁻¹."""
    a, b, c = integral(sigma, angle_squared)
    along = a + c * angle_squared
    a, b, c = Vec(a, b, c) * (1 / along)  # Or their squares would overflow at a large scale.
    factor = 1 / (along * (a * a + b * b * angle_squared))
    return a * factor, -b * factor, (b * b - a * c) * factor
