"""How Bingham's samples move when B does, so that gradients through them are unbiased.

Any flow of the sphere will do that carries the density exp(−qᵀBq) along with dB. On one angle x
with energy E it has the speed ∫₀ˣ (dE − its mean)·p / p(x). For a diagonal B with ascending
entries, q = (cos η·(cos α, sin α), sin η·(cos β, sin β)), and α and β are independent given η. So
η moves by its marginal density, and then each of them by its own. An entry off the diagonal turns
its own plane, at a speed in closed form.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jaxrot._calling.context import has_fixed_layout
from jaxrot._compiler.components import Mat, Vec
from jaxrot._compiler.elementwise import elementwise
from jaxrot._formulas.scaling import eps, sign, sqrt
from jaxrot._formulas.trig import arctan2, sincos
from jaxrot.distributions._table import interpolate

_TABLE_NODES = 64  # The speeds are then good to 1e-5, on average over the samples.
_NODES = {32: 24, 64: 48}
_REACH = {32: 20.0, 64: 40.0}  # Energies at which the density has fallen below rounding.


def _lowered_by_us(bessel: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """JAX's own lowering drops to float32 once a `jax.enable_x64` block has ended."""
    return elementwise(lambda _, x, dx: jax.jvp(bessel, (x,), (dx,))[1])(bessel)


i0e, i1e = _lowered_by_us(special.i0e), _lowered_by_us(special.i1e)


def _integral(integrand: Callable[[Array], Array], end: Array) -> Array:
    """From 0, by Gauss and Legendre."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES[jnp.finfo(end.dtype).bits])

    def add(so_far: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        return so_far + node[1] * integrand(node[0] * end), None

    table = jnp.asarray((nodes + 1) / 2, end.dtype), jnp.asarray(weights / 2, end.dtype)
    return end * lax.scan(add, jnp.zeros_like(integrand(end)), table)[0]


def _mean_square_sine(k: Array) -> Array:
    """Under the density exp(−k sin²α): (1 − I₁/I₀)/2 at k/2, which cancels for large k."""
    large = k > eps(k) ** -0.2
    x, y = 1 / jnp.where(large, k, 1), jnp.where(large, 0, k) / 2
    series = x * (1 / 2 + x * (1 / 4 + x * (1 / 2 + x * (25 / 16 + x * 13 / 2))))
    return jnp.where(large, series, (1 - i1e(y) / i0e(y)) / 2)


def _angle(cos_squared: Array, sin_squared: Array) -> Array:
    return arctan2(sqrt(sin_squared), sqrt(cos_squared))


def _circle_speed(x: Array, y: Array, gap: Array) -> Array:
    """How fast the point (x, y) turns as k = gap·(x² + y²) grows."""
    radius_squared, angle = x * x + y * y, _angle(x * x, y * y)
    k = gap * radius_squared
    mean = _mean_square_sine(k)

    def flux(a: Array) -> Array:
        square = sincos(a)[0] ** 2
        return (square - mean) * jnp.exp(gap * y * y - k * square)

    return _integral(flux, angle) * sign(x) * sign(y)


def _farthest_tilt(values: Vec) -> Array:
    a, _, c, _ = values
    reach = _REACH[jnp.finfo(a.dtype).bits]
    return _angle(jnp.maximum(c - a - reach, 0), jnp.full_like(a, reach))


def _integrated_tilt_speeds(eta: Array, values: Vec) -> Vec:
    """How fast η moves as each of the last three values grows away from the first.

    It integrates over √η, because a last value far above the others makes a sharp bend near 0.
    """
    a, b, c, d = values

    def density(x: Array) -> Array:
        sin, cos = sincos(x)
        bessels = i0e((b - a) * cos * cos / 2) * i0e((d - c) * sin * sin / 2)
        return sin * cos * jnp.exp((a - c) * sin * sin) * bessels

    def shares(x: Array) -> Array:
        """The means of q₁², q₂² and q₃² given η, and 1."""
        sin, cos = sincos(x)
        first, second = (
            _mean_square_sine((b - a) * cos * cos),
            _mean_square_sine((d - c) * sin * sin),
        )
        return jnp.stack(
            [cos * cos * first, sin * sin * (1 - second), sin * sin * second, jnp.ones_like(first)]
        )

    def moments(start: Array, stop: Array) -> Array:
        def integrand(root: Array) -> Array:
            x = root[0] * root[0]
            return (2 * root[0] * density(x))[None] * shares(x)

        first = sqrt(start)[None]
        return _integral(lambda u: integrand(first + u), sqrt(stop)[None] - first)

    # The flux is zero at both ends. In the tail, the sum from 0 would be all rounding.
    end, in_tail = _farthest_tilt(values), (c - a) * sincos(eta)[0] ** 2 > 1
    whole, here = moments(jnp.zeros_like(end), end), density(eta)
    part = moments(jnp.where(in_tail, jnp.maximum(end, eta), 0), eta)
    fluxes = part[:3] - part[3:] * (whole[:3] / jnp.where(whole[3:] > 0, whole[3:], 1))
    return Vec(*(flux / jnp.where(here > 0, here, jnp.inf) for flux in jnp.unstack(fluxes)))


def _tilt_speeds(eta: Array, values: Vec) -> Vec:
    """`_integrated_tilt_speeds`. Where many samples share their values, from a table in √η."""
    end = _farthest_tilt(values)
    if not has_fixed_layout(eta) or eta.size <= _TABLE_NODES * end.size:
        return _integrated_tilt_speeds(eta, values)
    roots = (np.arange(_TABLE_NODES)[(None,) * end.ndim] + 0.5) / _TABLE_NODES
    nodes = end[..., None] * jnp.asarray(roots**2, end.dtype)
    tables = _integrated_tilt_speeds(nodes, Vec(*(x[..., None] for x in values)))
    place = sqrt(jnp.minimum(eta / end, 1)) * _TABLE_NODES - 1.5
    return Vec(*(interpolate(table, place) for table in tables))


def velocity(q: Vec, B: Mat, dB: Mat) -> Vec:
    """The tangent of the samples q, where B is diagonal to rounding."""
    values, changes = (Vec(*(M[i][i] for i in range(4))) for M in (B, dB))
    values = Vec(*itertools.accumulate(values, jnp.maximum))
    squares = [x * x for x in q]
    inner, outer = squares[0] + squares[1], squares[2] + squares[3]
    gains = Vec(*(changes[i] - changes[0] for i in (1, 2, 3)))
    d_eta = _tilt_speeds(_angle(inner, outer), values) @ gains
    # Each circle's squared radius changes by ∓ this.
    growth = 2 * sqrt(inner * outer) * d_eta
    turns: dict[tuple[int, int], Any] = defaultdict(float)
    dq = []
    for i, radius_squared, change in (0, inner, -growth), (2, outer, growth):
        gap = values[i + 1] - values[i]
        dk = (changes[i + 1] - changes[i]) * radius_squared + gap * change
        turns[i, i + 1] = _circle_speed(q[i], q[i + 1], gap) * dk
        stretch = change * (0.5 / jnp.where(radius_squared > 0, radius_squared, jnp.inf))
        dq += [q[i] * stretch, q[i + 1] * stretch]
    for i, j in itertools.combinations(range(4), 2):
        z = (values[j] - values[i]) * squares[i]
        damping = jnp.where(z > 0, -jnp.expm1(-z) / jnp.where(z > 0, z, 1), 1)
        turn = turns[i, j] - dB[i][j] * (squares[i] * damping)
        dq[i], dq[j] = dq[i] - q[j] * turn, dq[j] + q[i] * turn
    return Vec(*dq)
