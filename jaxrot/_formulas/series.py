"""Polynomials derived from Taylor series, as short as the dtype allows."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache

import jax.numpy as jnp
from jax import Array

TaylorTerm = Callable[[int], Fraction]
_TAYLOR_TERMS = 40  # Far beyond float64 on every interval in use.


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
