"""The matrix W = ∫₀¹ exp(τσ)·exp(τ·hat(ω)) dτ of a similarity's exponential, and its inverse.

Each is a·I + b·hat(ω) + c·ωωᵀ, as the Jacobians of SO(3) are.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot._compiler.components import Vec, select
from jaxrot._formulas.jacobians import Coefficients
from jaxrot._formulas.trig import bessel

# Below σ² + θ² = 4 the closed form cancels, and this many Gauss nodes are exact to rounding.
_NEAR, _NODES = 4.0, {32: 5, 64: 8}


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
