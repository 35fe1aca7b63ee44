"""Bingham's distribution exp(−qᵀBq) of unit quaternions, for a B whose least eigenvalue is 0."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxrot._compiler.components import Mat, Vec, total
from jaxrot._compiler.elementwise import broadcast_all
from jaxrot._compiler.layout import join, scalar, stage, vector
from jaxrot._compiler.newton import rsqrt
from jaxrot._compiler.sharding import varying
from jaxrot._compiler.uniforms import uniforms
from jaxrot._formulas import haar
from jaxrot._formulas.scaling import normalise

# Each node gains a factor of 3.9 in truncation and loses one of 1.2 to cancellation.
_NODES = {32: 16, 64: 30}
_LEAST_WINDOW = 1024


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
        jnp.asarray(x, dtype)[(None,) * rank] for x in _talbot(_NODES[jnp.finfo(real).bits])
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
    scaled: Mat = M * (1 / M.trace())
    return scaled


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
