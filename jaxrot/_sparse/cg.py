"""Preconditioned conjugate gradients, for several right-hand sides at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrot._backend import ZERO, Backend, Flags, Floats, Integers, Linear, magnitude


class _State(NamedTuple):
    x: Floats
    residual: Floats
    direction: Floats
    energy: Floats
    """rᵀMr, which is the error's own if M is good."""
    gain: Floats
    """The energy of the solution so far."""
    active: Flags
    steps: Integers


def conjugate_gradients(
    backend: Backend,
    product: Linear,
    M: Linear,
    rhs: Floats,
    tolerance: Floats | float,
    most_steps: Integers | int,
    floor: Floats | float = 0.0,
    is_exact: Callable[[Floats], Flags] | None = None,
    flat: Floats | float = 0.0,
) -> tuple[Floats, Floats]:
    """The solution (size, c), and each column's relative error in the energy norm, squared.

    It stops at a direction that is no more curved than the diagonal `flat`, and once the error's
    energy is below `floor`. It returns M·rhs if no steps are allowed, or if that `is_exact`.
    """
    xp = backend.xp

    def dot(a: Floats, b: Floats) -> Floats:
        return (a * b).sum(axis=0, keepdims=True)

    def ratio(wanted: Flags, a: Floats, b: Floats) -> Floats:
        quotient: Floats = xp.where(wanted, a / xp.where(wanted, b, 1), 0)
        return quotient

    # The first pass has no direction yet, and only applies M, so that M is compiled once.
    def advance(state: _State) -> _State:
        x, residual, direction, energy, _, active, steps = state
        image = backend.when(steps > 0, product, direction)
        curvature = dot(direction, image)
        moving = active & (curvature > dot(direction, flat * direction))
        length = ratio(moving, energy, curvature)
        # Even with negative curvature, the first direction leads downhill.
        x = xp.where((steps == 1) & active & ~moving, direction, x + length * direction)
        residual = residual - length * image
        z = M(residual)
        new = dot(residual, z)
        # Not the first energy, which M inflates where it is nearly singular.
        gain = dot(x, rhs)
        active = (moving | (steps == 0)) & (new > xp.maximum(tolerance**2 * gain, floor))
        if is_exact is not None:
            active &= (steps > 0) | ~is_exact(z)
        direction = z + ratio(moving, new, energy) * direction
        return _State(x, residual, direction, new, gain, active, steps + 1)

    def unfinished(state: _State) -> Flags:
        return state.active.any() & (state.steps <= most_steps)

    zeros, zero = xp.zeros_like(rhs), xp.zeros_like(rhs[:1])
    start = _State(zeros, rhs, zeros, zero, zero, zero == 0, ZERO)
    last = backend.loop(unfinished, advance, start)
    error = xp.where(last.energy == 0, 0, xp.where(last.gain > 0, 0, np.inf).astype(rhs.dtype))
    error += ratio(last.gain > 0, magnitude(last.energy), last.gain)
    is_first = last.steps == 1
    error = xp.where((is_first & ~last.active) | (magnitude(last.energy) <= floor), 0, error)
    return xp.where(is_first, last.direction, last.x), error[0]
