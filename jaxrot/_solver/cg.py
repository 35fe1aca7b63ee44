"""Preconditioned conjugate gradients, for several right-hand sides at once."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxrot._solver.machine import ZERO, Flags, Floats, Integers, Machine, magnitude

Linear: TypeAlias = Callable[[Floats], Floats]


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
    machine: Machine,
    product: Linear,
    M: Linear,
    rhs: Floats,
    tolerance: Floats | float,
    most_steps: Integers | int,
) -> tuple[Floats, Floats]:
    """The solution (size, c), and each column's relative error in the energy norm, squared.

    It stops at a direction of negative curvature. With no steps allowed it returns M·rhs.
    """
    xp = machine.xp

    def dot(a: Floats, b: Floats) -> Floats:
        return (a * b).sum(axis=0, keepdims=True)

    def ratio(wanted: Flags, a: Floats, b: Floats) -> Floats:
        quotient: Floats = xp.where(wanted, a / xp.where(wanted, b, 1), 0)
        return quotient

    # The first pass has no direction yet, and only applies M, so that M is compiled once.
    def advance(state: _State) -> _State:
        x, residual, direction, energy, _, active, steps = state
        image = machine.when(steps > 0, product, direction)
        curvature = dot(direction, image)
        moving = active & (curvature > 0)
        length = ratio(moving, energy, curvature)
        # Even with negative curvature, the first direction leads downhill.
        x = xp.where((steps == 1) & active & ~moving, direction, x + length * direction)
        residual = residual - length * image
        z = M(residual)
        new = dot(residual, z)
        # Not the first energy, which M inflates where it is nearly singular.
        gain = dot(x, rhs)
        active = (moving | (steps == 0)) & (new > tolerance**2 * gain)
        direction = z + ratio(moving, new, energy) * direction
        return _State(x, residual, direction, new, gain, active, steps + 1)

    def unfinished(state: _State) -> Flags:
        return state.active.any() & (state.steps <= most_steps)

    zeros, zero = xp.zeros_like(rhs), xp.zeros_like(rhs[:1])
    start = _State(zeros, rhs, zeros, zero, zero, zero == 0, ZERO)
    last = machine.loop(unfinished, advance, start)
    error = xp.where(last.energy == 0, 0, xp.where(last.gain > 0, 0, np.inf).astype(rhs.dtype))
    error += ratio(last.gain > 0, magnitude(last.energy), last.gain)
    return xp.where(last.steps == 1, last.direction, last.x), error[0]
