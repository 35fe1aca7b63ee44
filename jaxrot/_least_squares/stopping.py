"""Whether a step is accepted, and when Levenberg–Marquardt has converged.

Damping makes any step small, wherever it starts. So only an *undamped* step can show convergence,
and it does so by one of the tests in `has_converged`.
"""

from typing import NamedTuple

import numpy as np

from jaxrot._backend import Flags, Floats, magnitude
from jaxrot._least_squares.problem import Linearisation, Problem, Step

_TINY = 1e-9  # Under this share of the cost, the promise of Newton's model is exact.
_LONG = 0.1  # A step of this share of an unknown changes its leading digit.
_SLIGHT_CHANGE = 0.1  # Of the cost. A step that changes it less may follow an approximate gradient.
_SAME_JACOBIAN = 1e-3  # A step that changes no column by this share has crossed no kink.


class Trial(NamedTuple):
    """What came of one step."""

    cost: Floats
    """The capped cost before the step."""
    promised: Floats
    """The decrease that the quadratic model predicted."""
    gain: Floats
    """The decrease that came, or −∞ if the step is of no use."""
    last_promised: Floats
    rounding: Floats
    """Of the cost."""
    eps: float
    is_tiny: Flags
    """Whether the step is so short that the model must be exact over it."""
    is_long: Flags
    """Whether it changes the unknowns by a good part of their size, in the mean square."""
    is_singular_zero: Flags
    """Whether the residuals have vanished beside earlier values, and the Jacobian is singular."""

    @property
    def is_below_rounding(self) -> Flags:
        """If so the cost cannot judge the step, and the model has to."""
        return self.promised <= self.rounding

    @property
    def is_accepted(self) -> Flags:
        return (self.gain > 0) | (self.is_below_rounding & (self.gain >= -self.rounding))


def _cost_rounding(cost: Floats, diagonal: Floats, magnitudes: Floats, eps: float) -> Floats:
    """The rounding of the sum, plus the cost of rounding the parameters, plus their cross term."""
    at_zero = 0.5 * (diagonal * (eps * magnitudes) ** 2).sum()
    return 4 * eps * cost + at_zero + 4 * (cost / diagonal.size) ** 0.5 * at_zero**0.5


def trial_of(
    problem: Problem,
    at: Linearisation,
    new: Linearisation,
    step: Step,
    promised: Floats,
    last_promised: Floats,
    extent: Floats,
    is_newton: Flags,
) -> Trial:
    xp, eps, s, cost = problem.backend.xp, problem.eps, step.vector[:, 0], at.capped_cost
    rounding, gain = _cost_rounding(cost, at.diagonal, at.magnitudes, eps), at.cost - new.cost

    # A wild outlier can drown the gain in the cost's rounding, but not in the gradient's. The
    # trapezoid rule on the slopes at both ends is exact for a quadratic.
    drowned = _cost_rounding(at.cost, at.diagonal, at.magnitudes, eps)
    is_drowned = (cost < at.cost) & (xp.maximum(promised, magnitude(gain)) <= drowned)
    if at.is_approximate is not None:
        is_drowned |= at.is_approximate & (magnitude(gain) <= _SLIGHT_CHANGE * cost)
    by_slopes = xp.where(promised > rounding, -0.5 * ((at.gradient + new.gradient) * s).sum(), 0)
    is_usable = step.is_definite & xp.isfinite(new.cost + (0 * new.diagonal).sum() + 0 * promised)
    gain = xp.where(is_usable, xp.where(is_drowned, by_slopes, gain), -np.inf)

    # Over √eps of an unknown's size, the second order is below rounding.
    is_short = magnitude(s) <= xp.maximum(eps**0.5 * extent, 4 * eps * at.magnitudes)
    is_short |= is_newton & (promised <= _TINY * cost)
    is_same = magnitude(new.diagonal - at.diagonal) <= _SAME_JACOBIAN * at.diagonal
    has_vanished = cost <= _cost_rounding(0 * cost, at.diagonal, extent, eps)
    is_tiny, is_singular_zero = (is_short & is_same).all(), has_vanished & step.is_singular
    is_long = ((s / xp.maximum(at.magnitudes, 1)) ** 2).mean() > _LONG**2
    return Trial(
        cost, promised, gain, last_promised, rounding, eps, is_tiny, is_long, is_singular_zero
    )


def has_converged(trial: Trial, tolerance: Floats) -> Flags:
    """For an undamped step whose linear system was solved."""
    cost, promised, gain, last_promised, rounding, eps, is_tiny, _, is_singular_zero = trial
    # Far from the origin `rounding` is generous, so a step also has to be seen to gain nothing.
    gained_nothing = ~(gain > (tolerance + 4 * eps) * cost)

    within_tolerance = (promised <= tolerance * cost) & gained_nothing
    at_rounding = trial.is_below_rounding & gained_nothing & (2 * promised >= last_promised)
    zero_residual = (cost <= eps * rounding) | (is_singular_zero & (2 * gain < cost))
    # Over a tiny step the model is exact, so only noise in the residual can break its promise.
    at_noise = is_tiny & ~trial.is_below_rounding & (4 * gain < promised)
    return (gain > -np.inf) & (within_tolerance | at_rounding | zero_residual | at_noise)
