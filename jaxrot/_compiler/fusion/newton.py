"""1/x and 1/√x by Newton's iteration, for positive x well inside the dtype's range.

XLA's CPU backend ends a loop at every division or square root whose result is shared, and
sends what was computed so far through memory. Multiply-adds keep a kernel in one loop.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxrot._compiler.derivatives.elementwise import elementwise

# Read as an integer, a float's bits are nearly its log₂. They are short by log₂(1 + m) − m for the
# mantissa m, which lies between 0 and 0.086. This is about the middle.
_LOG_OFFSET = 0.045
# The line a − bt that is nearest to 1/√t, for the t = xy² of a first guess y. It leaves 9e-4.
_LINE = 1.5012655, 0.5003888


def _first_guess(x: Array, halvings: int) -> Array:
    """x^(−1/2^halvings) to 6%."""
    info = jnp.finfo(x.dtype)
    unsigned = jnp.dtype(f"uint{info.bits}")
    bits_of_one = (info.maxexp - 1 - _LOG_OFFSET) * 2**info.nmant
    start, bits = bits_of_one * (1 + 0.5**halvings), lax.bitcast_convert_type(x, unsigned)
    guess = unsigned.type(start) - (bits >> halvings if halvings else bits)
    return lax.bitcast_convert_type(guess, x.dtype)


@elementwise(lambda y, _, dx: -y * (y * dx))
def reciprocal(x: Array) -> Array:
    y = _first_guess(x, halvings=0)
    for _ in range(2 if x.dtype == jnp.float32 else 3):  # Each step doubles the digits.
        y *= 2 - x * y
    return y + y * (1 - x * y)  # One more, in a longer form that rounds less.


@elementwise(lambda y, _, dx: -0.5 * y * (y * (y * dx)))
def rsqrt(x: Array) -> Array:
    y = _first_guess(x, halvings=1)
    y *= _LINE[0] - _LINE[1] * (x * y * y)
    for _ in range(1 if x.dtype == jnp.float32 else 2):  # Each step triples the digits.
        miss = 1 - x * y * y
        y += y * (miss * (0.5 + 0.375 * miss))
    return y


def root_and_inverse(x: Array) -> tuple[Array, Array]:
    """√x and 1/√x."""
    if x.size == 1:  # A single item has no loop to keep, and would wait for each iteration.
        root = jnp.sqrt(x)
        return root, reciprocal(root)
    inverse = rsqrt(x)
    return x * inverse, inverse
