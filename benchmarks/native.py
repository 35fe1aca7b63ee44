"""jaxrot with a device's own functions in place of its polynomials and Newton's iterations."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
from jax import lax

from jaxrot._compiler.derivatives.elementwise import elementwise
from jaxrot._compiler.fusion import newton
from jaxrot._formulas import trig


class Swapped:
    """Another body for a function that modules have imported by name."""

    def __init__(self, function, by):
        self.function, self.code = function, by.__code__

    def __enter__(self):
        self.function.__code__, self.code = self.code, self.function.__code__

    def __exit__(self, *_):
        self.__enter__()


@elementwise(lambda _, x, dx, order: -0.5 * trig.bessel(order + 1, x) * dx)
def _cos_or_sinc(x, *, order):
    h = jnp.sqrt(x)
    return jnp.cos(h) if order < 0 else jnp.where(x == 0, 1, jnp.sin(h) / h)


def _bessel(x, *, order, principal, series=trig._bessel):
    """The higher orders cancel near zero, so they have no native form."""
    if principal or order > 0:
        return series(x, order=order, principal=principal)
    return _cos_or_sinc(x, order=order)


RECIPROCAL = Swapped(newton.reciprocal.__wrapped__, lambda x: 1 / x)
RSQRT = Swapped(newton.rsqrt.__wrapped__, lambda x: lax.rsqrt(x))
SINES = [
    Swapped(trig.sincos.__wrapped__, lambda x: (jnp.sin(x), jnp.cos(x))),
    mock.patch.object(trig, "_bessel", _bessel),
]
ARCTANGENT = mock.patch.object(trig, "_first_quadrant", jnp.arctan2)
VARIANTS = {
    "as it is": [],
    "native roots": [RECIPROCAL, RSQRT],
    "native sines": SINES,
    "native arctangent": [ARCTANGENT],
    "all native": [RECIPROCAL, RSQRT, *SINES, ARCTANGENT],
}


def compare(rows, describe) -> list[dict]:
    """A table of `describe(function, arguments)`, with a column for each variant."""
    table = [{"row": row.name} for row in rows]
    for variant, swaps in VARIANTS.items():
        jax.clear_caches()
        with contextlib.ExitStack() as stack:
            for swap in swaps:
                stack.enter_context(swap)
            for line, row in zip(table, rows, strict=True):
                line[variant] = describe(row.ours, row.arguments)
    jax.clear_caches()
    return table
