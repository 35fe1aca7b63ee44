"""When Levenberg–Marquardt has converged.

Damping makes any step small, wherever it starts. So only an *undamped* step can show convergence,
and it does so by one of the four tests in `has_converged`.
"""

from typing import NamedTuple

import numpy as np

from jaxrot._calling.arrays import as_array
from jaxrot._calling.context import is_traced, values_of
from jaxrot._calling.errors import BadArgument
from jaxrot._formulas.scaling import eps
from jaxrot._solver.machine import Flags, Floats

_MOST_UNKNOWNS_SMALL = 100
_LARGE_TOLERANCE = 1e-9  # A few thousandths of a standard deviation, for 10⁴ residuals.


def checked_tolerance(tolerance: object, unknowns: int, dtype: np.dtype[np.generic]) -> Floats:
    """By default a small problem, whose steps cost nothing, goes on to eps^1.5."""
    if tolerance is None:
        # The model still knows the way when the cost, whose error is eps, no longer does.
        finest = float(np.finfo(dtype.name).eps) ** 1.5
        is_large = unknowns > _MOST_UNKNOWNS_SMALL
        return np.array(max(finest, _LARGE_TOLERANCE * is_large), dtype)
    return values_of(positive_number("tolerance", tolerance)).astype(dtype)


def is_positive(x: Floats) -> Flags:
    return (x > 0) & (x < np.inf)


def positive_number(argument: str, value: object) -> Floats:
    """One number, checked unless it is traced."""
    number: Floats = as_array(argument, value)[0]
    if number.ndim or not (is_traced(known := values_of(number)) or is_positive(known)):
        raise BadArgument(argument, "be one positive, finite number", repr(value))
    return number if is_traced(number) else np.asarray(number)


def cost_rounding(cost: Floats, diagonal: Floats, magnitudes: Floats) -> Floats:
    """How far rounding moves the cost: that of the sum itself, and that of the parameters."""
    at_zero = 0.5 * (diagonal * (eps(cost) * magnitudes) ** 2).sum()
    return 4 * eps(cost) * cost + at_zero + 4 * (cost / diagonal.size) ** 0.5 * at_zero**0.5


class Trial(NamedTuple):
    """What came of one step."""

    cost: Floats
    """Before the step."""
    promised: Floats
    """The decrease that the quadratic model predicted."""
    gain: Floats
    """The decrease that came."""
    last_promised: Floats
    rounding: Floats
    """Of the cost."""
    is_tiny: Flags
    """Whether the step is so short that the model must be exact over it."""

    @property
    def is_below_rounding(self) -> Flags:
        """If so the cost cannot judge the step, and the model has to."""
        return self.promised <= self.rounding


def has_converged(trial: Trial, tolerance: Floats) -> Flags:
    """For an undamped step whose linear system was solved."""
    cost, promised, gain, last_promised, rounding, is_tiny = trial
    # Far from the origin `rounding` is generous, so a step also has to be seen to gain nothing.
    gained_nothing = ~(gain > (tolerance + 4 * eps(cost)) * cost)

    within_tolerance = (promised <= tolerance * cost) & gained_nothing
    at_rounding = trial.is_below_rounding & gained_nothing & (2 * promised >= last_promised)
    zero_residual = cost <= eps(cost) * rounding
    # Over a tiny step the model is exact, so only noise in the residual can break its promise.
    at_noise = is_tiny & ~trial.is_below_rounding & (4 * gain < promised)
    return within_tolerance | at_rounding | zero_residual | at_noise
