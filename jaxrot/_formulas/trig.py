"""Trigonometry as polynomials, with derivatives in closed form to every order.

XLA's CPU backend calls scalar library routines for sin, cos and arctan2, which keeps the whole
loop around them from being vectorised. Polynomials fuse and vectorise on every backend.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache

import jax.numpy as jnp
from jax import Array

from jaxrot._compiler.derivatives.elementwise import elementwise
from jaxrot._compiler.fusion.components import Vec
from jaxrot._compiler.fusion.newton import reciprocal, root_and_inverse
from jaxrot._formulas.nans import nan_where
from jaxrot._formulas.scaling import eps, rescale, tiny

TaylorTerm = Callable[[int], Fraction]
_TAYLOR_TERMS = 40  # Far beyond float64 on every interval in use.

_PI = Fraction(math.pi) + Fraction(math.sin(math.pi))  # sin of the rounded π is what it lacks.
_QUARTER_TURN_SQUARED = (math.pi / 2) ** 2
_TAN_EIGHTH_TURN = math.sqrt(2) - 1  # tan(π/8)


def _chebyshev(degree: int, upper: Fraction) -> list[Fraction]:
    """Coefficients of ±T_degree(2x/upper − 1), which stays within ±1 on [0, upper]."""
    return [
        Fraction(degree * math.comb(degree + k, 2 * k), degree + k) * (-4 / upper) ** k
        for k in range(degree + 1)
    ]


@cache
def _economised(term: TaylorTerm, upper: float, error: float) -> list[float]:
    """Lanczos economisation: trade top terms for Chebyshev polynomials, up to a relative error.

    The constant term is left out of the trade, so the value at zero stays exact.
    """
    constant, *tail = (term(k) for k in range(_TAYLOR_TERMS))
    budget = abs(constant) * Fraction(error / upper)
    while len(tail) > 1 and abs(tail[-1]) * upper ** (len(tail) - 1) < 1e-6 * budget:
        tail.pop()  # Too small to be worth a trade, which is slow in exact arithmetic.
    while len(tail) > 1:
        chebyshev = _chebyshev(len(tail) - 1, Fraction(upper))
        weight = tail[-1] / chebyshev[-1]
        budget -= abs(weight)
        if budget < 0:
            break
        tail = [a - weight * b for a, b in zip(tail[:-1], chebyshev[:-1], strict=True)]
    return [float(c) for c in (constant, *tail)]


def _horner(coefficients: list[float], x: Array) -> Array:
    *rest, second, top = coefficients
    value = top * x + second
    for coefficient in reversed(rest):
        value = value * x + coefficient
    return value


def series(term: TaylorTerm, x: Array, upper: float, within: float = 1 / 8) -> Array:
    """Σ term(k)·xᵏ for 0 ≤ x ≤ upper, cut off `within` so many eps of x's dtype."""
    return _horner(_economised(term, upper, within * float(jnp.finfo(x.dtype).eps)), x)


def split_series(term: TaylorTerm, x: Array, upper: float, within: float) -> Array:
    """A long `series` as its even and odd terms, on which a CPU can work side by side."""
    coefficients = _economised(term, upper, within * float(jnp.finfo(x.dtype).eps))
    return _horner(coefficients[::2], x * x) + x * _horner(coefficients[1::2], x * x)


@cache
def bessel_term(order: int, hyperbolic: bool = False) -> TaylorTerm:
    """Taylor coefficients, in x = h², of j_order(h) / h^order. Order −1 is cos h, or cosh h."""
    ratio = Fraction(1 if hyperbolic else -1, 2)
    return lambda k: ratio**k / (math.factorial(k) * math.prod(range(1, 2 * (order + k) + 2, 2)))


def _arctan_term(k: int) -> Fraction:
    """Taylor coefficients, in t², of arctan(t) / t."""
    return Fraction((-1) ** k, 2 * k + 1)


def _reduce(angle: Array, period: Fraction) -> tuple[Array, Array]:
    """Cody and Waite's reduction: (k, angle − k·period) for the nearest whole k.

    The rest is NaN once neighbouring floats are a quarter of a radian apart.
    """
    digits = jnp.finfo(angle.dtype).nmant
    k = jnp.round(angle * float(1 / period))
    rest = nan_where(abs(angle) >= 2.0 ** (digits - 2), angle)
    # Pieces with few bits multiply by k without rounding.
    for bits in (digits // 3, 2 * (digits // 3) + 2):
        piece = Fraction(round(period * 2**bits), 2**bits)
        rest, period = rest - k * float(piece), period - piece
    return k, rest - k * float(period)


def _is_odd(k: Array) -> Array:
    return jnp.floor(k * 0.5) != k * 0.5


@elementwise(lambda y, _, dx: (y[1] * dx, -y[0] * dx), results=2)
def sincos(angle: Array) -> tuple[Array, Array]:
    """(sin, cos) of an angle."""
    k, r = _reduce(angle, _PI / 2)
    upper = 1.1  # (π/4)², with room for a k that rounding has put one off.
    sin = r * series(bessel_term(0), r * r, upper)
    cos = series(bessel_term(-1), r * r, upper, 1 / 64)  # One term fewer would bias its length.
    swap = _is_odd(k)
    sign = jnp.where(_is_odd(jnp.floor(k * 0.5)), -1, jnp.ones_like(k))
    return sign * jnp.where(swap, cos, sin), sign * jnp.where(swap, -sin, cos)


def bessel(order: int, x: Array, principal: bool = False) -> Array:
    """gₙ(x) = jₙ(h) / hⁿ at h = √x, where jₙ is the spherical Bessel function.

    g₋₁ = cos h, g₀ = sin h / h, g₁ = (sin h − h cos h) / h³. Every coefficient of the rotation
    formulas is a product of these. They are smooth at 0, and gₙ′ = −gₙ₊₁ / 2, so no derivative
    has to subtract nearly equal numbers. `principal` promises h ≤ π/2 and saves the reduction.
    """
    return _bessel(x, order=order, principal=principal)


@elementwise(lambda _, x, dx, order, principal: -0.5 * bessel(order + 1, x, principal) * dx)
def _bessel(x: Array, *, order: int, principal: bool) -> Array:
    term = bessel_term(order)
    if principal:
        return series(term, x, _QUARTER_TURN_SQUARED)
    if order <= 0:
        h, inverse_h = root_and_inverse(jnp.where(x < 1, 1, x))  # Below 1 neither is needed.
        k, r = _reduce(h, _PI)
        near = k == 0
        # Unlike rounding, a series errs the same way in every step of a chain of quaternions.
        value = series(term, jnp.where(near, x, r * r), 1.25 * _QUARTER_TURN_SQUARED, 1 / 64)
        if order == 0:
            value *= jnp.where(near, 1, r * inverse_h)
        return jnp.where(_is_odd(k), -value, value)
    # The recurrence cancels below h = order + 1, and the series above.
    threshold = float(order + 1) ** 2
    recurrence = (2 * order - 1) * bessel(order - 1, x, False) - bessel(order - 2, x, False)
    near = x < threshold
    far_value = recurrence * reciprocal(jnp.where(near, 1, x))
    return jnp.where(near, series(term, jnp.where(near, x, 0), threshold), far_value)


def sine_defect(x: Array, principal: bool = False) -> Array:
    """(θ − sin θ) / θ³ at x = (θ/2)²."""
    cos, g0, g1 = (bessel(order, x, principal) for order in (-1, 0, 1))
    return 0.25 * (g0 * g0 - cos * g1)


def _first_quadrant(y: Array, x: Array) -> Array:
    """arctan(y / x) for x, y ≥ 0, measured from the nearest multiple of π/4."""
    low, high = y <= _TAN_EIGHTH_TURN * x, x < _TAN_EIGHTH_TURN * y
    above = jnp.where(low, y, jnp.where(high, -x, y - x))
    below = jnp.where(low, x, jnp.where(high, y, y + x))
    t = above * reciprocal(jnp.where(below < tiny(x), 1, below))
    base = jnp.where(low, 0, jnp.where(high, math.pi / 2, jnp.full_like(t, math.pi / 4)))
    return base + t * series(_arctan_term, t * t, _TAN_EIGHTH_TURN**2)


def _arctan2_tangent(_: Array, y: Array, x: Array, dy: Array, dx: Array) -> Array:
    point = Vec(x, y)
    scaled, is_zero = rescale(point)
    u, v = scaled * reciprocal(jnp.where(is_zero, 1, scaled @ point))
    return u * dy - v * dx


@elementwise(_arctan2_tangent)
def arctan2(y: Array, x: Array) -> Array:
    """The angle of (x, y) in [−π, π]. At the origin it is 0, with slope 0."""
    angle = _first_quadrant(jnp.where(abs(y) < tiny(y), 0, abs(y)), abs(x))
    angle = jnp.where(x <= -tiny(x), math.pi - angle, angle)
    return jnp.where(y <= -tiny(y), -angle, angle)


def _arc_ratio_tangent(ratio: Array, y2: Array, x: Array, dy2: Array, dx: Array) -> Array:
    slope = -2 * ratio**3 * sine_defect(ratio * ratio * y2, principal=True)
    return slope * dy2 - reciprocal(x * x + y2) * dx


@elementwise(_arc_ratio_tangent)
def arc_ratio(y2: Array, x: Array) -> Array:
    """arctan(y / x) / y as a smooth function of y² and x ≥ 0, for x² + y² of moderate size."""
    # Below this floor the ratio is 1/x to every digit, so raising y² to it changes nothing.
    floor = eps(x) ** 4
    y, inverse_y = root_and_inverse(jnp.where(y2 < floor, floor, y2))
    return _first_quadrant(y, x) * inverse_y
