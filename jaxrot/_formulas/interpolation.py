"""The geodesic between two elements, and the segments of curves through keyframes.

A segment is in the tangent of its start, so these are the same in every group.
"""

from collections.abc import Callable, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.clock import Clock
from jaxrot._compiler.context import scan
from jaxrot._formulas.nans import nan_where, taint
from jaxrot._formulas.scaling import rescale_item

Binary = Callable[[ArrayLike, ArrayLike], Array]

PATHS = "screw", "straight"
"""The ways from one rigid motion to another."""

# Each sweep of the spline's equations leaves at most π/4 of the error, and typically a half.
_SWEEPS = {32: 50, 64: 120}


def along_geodesic(plus: Binary, minus: Binary, a: ArrayLike, b: ArrayLike, t: ArrayLike) -> Array:
    """a·exp(t·log(a⁻¹b)), where t has the batch rank of a and b."""
    step, t = minus(b, a), jnp.asarray(t)
    return plus(a, jnp.expand_dims(t, range(t.ndim, step.ndim)) * step)


def along_line(a: Array, b: Array, t: ArrayLike) -> Array:
    """The same for vectors under addition."""
    return a + jnp.asarray(t)[..., None] * (b - a)


def pick(per_segment: Array, segment: Array) -> Array:
    axes = range(segment.ndim, per_segment.ndim)
    index = jnp.expand_dims(segment, tuple(axes))
    return jnp.take_along_axis(per_segment, index, segment.ndim).squeeze(segment.ndim)


def hold(u: Array) -> Array:
    """Clip to [0, 1]. Unlike `jnp.clip`, this keeps the whole slope at the ends, and NaN for ∞."""
    return jnp.where(u < 0, 0, jnp.where(u > 1, 1, u)) + taint(u)


def locate(times: Clock, t: Clock, dtype: DTypeLike) -> tuple[Array, Array]:
    """The segment that holds each t, and the fraction (..., 1) of it that has passed.

    Before the first time and after the last, that is outside [0, 1].
    """
    last, spans = times.shape[-1] - 2, times.spans()

    def elapsed(segment: Array) -> Array:
        return t - times.map(lambda part: pick(part, segment))

    def bisect(segment: Array, step: Array) -> tuple[Array, None]:
        later = jnp.minimum(segment + step, last)
        return jnp.where(elapsed(later) >= 0, later, segment), None

    first = jnp.zeros_like(t - times[..., 0], jnp.int32)
    segment, _ = scan(bisect, first, 2 ** jnp.arange(last.bit_length(), dtype=jnp.int32)[::-1])
    u = elapsed(segment).astype(dtype) / pick(spans, segment).astype(dtype)
    ordered = ((spans > 0) & jnp.isfinite(spans)).all(axis=-1)
    return segment, nan_where(~ordered[..., None] | times.blurs(t[..., None]), u[..., None])


def hermite(u: Array, segment: Array, steps: Array, slopes: Sequence[Array]) -> Array:
    """The cubic from 0 to a segment's step, with its slopes at the start and at the end."""
    step, start, end = (pick(x, segment) for x in (steps, *slopes))
    return u * u * (3 - 2 * u) * step + u * (1 - u) * ((1 - u) * start - u * end)


def smooth_slopes(group: ModuleType | None, steps: Array, spans: Array) -> tuple[Array, Array]:
    """`hermite`'s slopes for a continuous acceleration, from (..., segments, d) and (..., 1).

    The velocities w at the ends are those of the first and last segments. At each keyframe between,
    J(Δ)p̈ + J̇ṗ of the cubic that arrives equals p̈ of the one that leaves, where J is `group`'s
    right Jacobian. Solving each for its own w converges, as the system is diagonally dominant.
    None stands for a group that commutes, where J = I.
    """
    spans, _ = rescale_item(spans, -2)  # They are squared, and their unit does not matter.
    rates = steps / spans
    if steps.shape[-2] == 1:
        return steps, steps

    def apply(matrices: Array | None, v: Array) -> Array:
        return v if matrices is None else jnp.sum(matrices * v[..., None, :], axis=-1)

    J = inverse = None
    if group is not None:
        J, bend = jax.linearize(group.right_jacobian, steps + jnp.zeros_like(rates))
        inverse = group.right_jacobian_inverse(steps)

    def sweep(w: Array, _: None) -> tuple[Array, None]:
        leaving, arriving = w[..., :-1, :], apply(inverse, w[..., 1:, :])
        before = (6 * rates - 2 * apply(J, leaving)) / spans
        before -= 0 if group is None else apply(bend(arriving), arriving)
        after, stiffness = (6 * rates - 2 * arriving) / spans, 4 / spans
        inner = (before[..., :-1, :] + after[..., 1:, :]) / (
            stiffness[..., :-1, :] + stiffness[..., 1:, :]
        )
        return w.at[..., 1:-1, :].set(inner), None

    start = jnp.concatenate([rates, rates[..., -1:, :]], axis=-2)
    w, _ = lax.scan(sweep, start, length=_SWEEPS[jnp.finfo(steps.dtype).bits])
    return spans * w[..., :-1, :], spans * apply(inverse, w[..., 1:, :])
