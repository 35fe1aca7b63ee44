"""Bingham's distribution exp(−qᵀBq) of unit quaternions, for a B whose least eigenvalue is 0.

A sample from rejection has no derivative of its own. So as B changes, each sample moves along a
flow of the sphere that carries the density with it, and gradients through it are unbiased. On one
angle x with energy E that flow has the speed ∫₀ˣ (dE − its mean)·p / p(x). For a diagonal B with
ascending entries, q = (cos η·(cos α, sin α), sin η·(cos β, sin β)), and α and β are independent
given η. So η moves by its marginal density, and then each of them by its own. An entry off the
diagonal turns its own plane, at a speed in closed form.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special
from numpy.typing import NDArray

from jaxrot._compiler.context import has_fixed_layout
from jaxrot._compiler.derivatives.elementwise import broadcast_all, elementwise
from jaxrot._compiler.fusion.components import Mat, Vec, total
from jaxrot._compiler.fusion.layout import join, scalar, stage, vector
from jaxrot._compiler.fusion.newton import rsqrt
from jaxrot._compiler.fusion.uniforms import uniforms
from jaxrot._compiler.programs.sharding import varying
from jaxrot._formulas import haar
from jaxrot._formulas.scaling import eps, normalise, sign, sqrt
from jaxrot._formulas.trig import arctan2, sincos
from jaxrot.distributions._base import interpolate

# Each node gains a factor of 3.9 in truncation and loses one of 1.2 to cancellation.
_TALBOT_NODES = {32: 16, 64: 30}
_LEAST_WINDOW = 1024

_TABLE_NODES = 64  # The speeds are then good to 1e-5, on average over the samples.
_LEGENDRE_NODES = {32: 24, 64: 48}
_REACH = {32: 20.0, 64: 40.0}  # Energies at which the density has fallen below rounding.


@cache
def _talbot(nodes: int) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """Points z and weights w with Re Σ w·f(z) ≈ ∮ eᶻ f(z) dz / 2πi around the negative axis."""
    t = np.pi * (2 * np.arange(nodes // 2) + 1) / nodes  # The upper half mirrors the lower.
    a, b, c, d = 0.5017, 0.6407, 0.6122, 0.2645  # Weideman's tuning of Talbot's contour.
    z = nodes * (a * t / np.tan(b * t) - c + 1j * d * t)
    slope = a / np.tan(b * t) - a * b * t / np.sin(b * t) ** 2 + 1j * d
    return z, -2j * np.exp(z) * slope


def log_normaliser(B: Mat) -> Array:
    """log E exp(−qᵀBq) for uniform q: the inverse Laplace transform of det(zI + B)^−½, at 1.

    No eigenvalue appears in it, so its derivatives are right where eigenvalues repeat.
    """
    real, rank = B[1][1].dtype, B[1][1].ndim
    dtype = np.promote_types(real, np.complex64)
    z, terms = (
        jnp.asarray(x, dtype)[(None,) * rank] for x in _talbot(_TALBOT_NODES[jnp.finfo(real).bits])
    )
    # With rows and columns scaled to a diagonal of at most 1, nothing leaves the dtype's range.
    scales = [lax.rsqrt(jnp.maximum(lax.stop_gradient(B[i][i]), 1)) for i in range(4)]

    def entry(i: int, j: int) -> Array:
        x, scale = (y.astype(dtype)[..., None] for y in (B[i][j], scales[i] * scales[j]))
        return scale * (x + z if i == j else x)

    rows = Mat.of(*([entry(i, j) for j in range(4)] for i in range(4)))
    for _ in range(4):
        # Each pivot of the elimination lies in the upper half plane, so its root is the principal.
        (pivot,), first = rows[0].split(1)
        terms *= lax.rsqrt(pivot)
        rows = Mat(*(row.split(1)[1] for row in rows.parts[1:])) - first.outer(first * (1 / pivot))
    return jnp.log(terms.real.sum(axis=-1)) + total(map(jnp.log, scales))


def second_moment(B: Mat) -> Mat:
    """E[qqᵀ], which is minus the slope of `log_normaliser`."""
    slope = jax.grad(lambda B: log_normaliser(B).sum())(Mat.of(*(broadcast_all(*row) for row in B)))
    M = slope + slope.T  # Only one triangle of B is read.
    return M * (1 / M.trace())


def mean_energy(B: Mat, moment: Mat) -> Array:
    """E[qᵀBq], from E[qqᵀ]."""
    return total(a @ b for a, b in zip(B, moment, strict=True))


def _propose(key: Array, diagonal: Vec, b: Array) -> tuple[Array, Array]:
    """Quaternions from Kent, Ganeiber and Mardia's angular Gaussian, and whether to keep each."""
    *cube, threshold = jnp.unstack(scalar(uniforms(key, (4, *b.shape), b.dtype)))
    spread = (
        x * rsqrt(b + 2 * value) for x, value in zip(haar.quaternion(*cube), diagonal, strict=True)
    )
    q = stage(normalise(Vec(*spread)))
    energy = total(value * x * x for value, x in zip(diagonal, q, strict=True))
    # NaN is never rejected, so it cannot keep the loop running.
    return join(q), ~(threshold > jnp.exp(2 - b / 2 - energy) * (b / 4 + energy / 2) ** 2)


def sample(key: Array, diagonal: Vec, shape: tuple[int, ...]) -> Array:
    """Quaternions (*shape, 4) for a diagonal B, by rejection. They have no derivative.

    The envelope holds for any b, and accepts most, never less than 4 in 10, where
    Σ 1/(b + 2λ) = 1. A window of places is filled at a time, and each that succeeds makes room for
    the next, so a sample costs only its own proposals.
    """
    b = jnp.ones_like(diagonal[1])
    for _ in range(5):
        terms = Vec(*(1 / (b + 2 * value) for value in diagonal))
        b += (total(terms) - 1) / (terms @ terms)
    table, count = join(Vec(*diagonal, b)).reshape(-1, 5), math.prod(shape)
    if count == 0:
        return jnp.zeros((*shape, 4), b.dtype)
    window = jax.core.max_dim(count // 32, jax.core.min_dim(count, _LEAST_WINDOW))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        samples, places, following, attempt = state
        rows = jnp.broadcast_to(table, (window, 5)) if b.size == 1 else table[places % b.size]
        diagonal, (width,) = vector(rows).split(4)
        q, kept = _propose(jax.random.fold_in(key, attempt), diagonal, width)
        order = jnp.cumsum(kept, dtype=jnp.int32)
        samples = samples.at[places].set(q, mode="drop", unique_indices=True)
        return (
            samples,
            jnp.where(kept, following + order - 1, places),
            following + order[-1],
            attempt + 1,
        )

    start: tuple[Array, ...] = (
        jnp.zeros((count, 4), b.dtype),
        jnp.arange(window, dtype=jnp.int32),
        jnp.int32(window),
        jnp.int32(0),
    )
    filled = lax.while_loop(
        lambda state: (state[1] < count).any(), advance, varying(start, key, table)
    )
    return filled[0].reshape(*shape, 4)


def _lowered_by_us(bessel: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """JAX's own lowering drops to float32 once a `jax.enable_x64` block has ended."""
    return elementwise(lambda _, x, dx: jax.jvp(bessel, (x,), (dx,))[1])(bessel)


i0e, i1e = _lowered_by_us(special.i0e), _lowered_by_us(special.i1e)


def _integral(integrand: Callable[[Array], Array], end: Array) -> Array:
    """From 0, by Gauss and Legendre."""
    nodes, weights = np.polynomial.legendre.leggauss(_LEGENDRE_NODES[jnp.finfo(end.dtype).bits])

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
