"""How far the next step may go, and which Hessian it uses.

The model is Gauss and Newton's. Where that crawls, as it does when residuals stay large or the
Jacobian loses rank at the optimum, the true Hessian takes over for as long as it predicts better
(as in NL2SOL, by Dennis, Gay and Welsch). Constants with no other source were tuned on NIST's
regressions and on `tests/least_squares/problems.py`.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxrot._backend import NO, YES, ZERO, Backend, Flags, Floats, Integers, magnitude
from jaxrot._formulas.scaling import eps
from jaxrot._least_squares.problem import Linearisation
from jaxrot._least_squares.stopping import Trial

FIRST_DAMPING = 1e-4  # Ceres starts with the same.
_LEAST, _MOST = 1e-30, 1e30  # What float32 holds too.
_MEMORY = 0.9  # The share of the damping's scale that outlasts a step.
_SLOW, _PATIENCE = 1e-2, 2  # So many steps in a row may promise under this share of the cost.
_PACE = 4  # An unknown may take steps as if it had grown so much more, to keep pace.
LIGHT = 1e-10  # This share of the diagonal holds a free gauge still, and hides next to nothing.


def _unit_curvature(at: Linearisation, sizes: Floats) -> Floats:
    """The curvature that spends an unknown's share of the cost over its size."""
    return at.capped_cost / at.gradient.size / sizes**2


class Scale(NamedTuple):
    """What the solve has seen of each unknown."""

    recent: Floats
    """The largest recent diagonal, in step with the cost."""
    peak: Floats
    """The largest diagonal ever."""
    extent: Floats
    """The largest magnitude ever, up to 1. It gives a size to an unknown that ends near zero."""
    start: Floats
    """The first magnitude, or 1 if that is more."""

    @classmethod
    def first(cls, xp: ModuleType, at: Linearisation) -> "Scale":
        sizes = xp.minimum(at.magnitudes, 1), xp.maximum(at.magnitudes, 1)
        return cls(at.diagonal, at.diagonal, *sizes)

    def after(self, xp: ModuleType, at: Linearisation, new: Linearisation) -> "Scale":
        """MINPACK keeps the largest diagonal for ever, which one wild start inflates for good."""
        fading = _MEMORY * new.capped_cost / xp.where(at.capped_cost > 0, at.capped_cost, 1)
        return Scale(
            xp.maximum(new.diagonal, xp.minimum(fading, 1) * self.recent),
            xp.maximum(new.diagonal, self.peak),
            xp.maximum(xp.minimum(new.magnitudes, 1), self.extent),
            self.start,
        )

    def weights(self, xp: ModuleType, at: Linearisation) -> Floats:
        """The diagonal to damp by. A floor keeps an unknown with a tiny column from leaping."""
        # Unknowns that grow keep pace. An offset that ran ahead would flip its amplitude's sign.
        growth = at.magnitudes / self.start
        paced = self.start * xp.minimum(_PACE * growth, growth.max())
        sizes = xp.where(growth > 1, paced, xp.maximum(at.magnitudes, 1))
        # With this curvature the first step is as long as the start, like MINPACK's and SciPy's.
        own_length = xp.sqrt(((at.gradient * sizes) ** 2).sum()) / sizes**2
        floor = xp.minimum(_unit_curvature(at, sizes), own_length)
        weights: Floats = xp.maximum(self.recent, floor / FIRST_DAMPING)
        return weights


class Damping(NamedTuple):
    value: Floats
    other: Floats
    """The value that the other Hessian last had."""
    growth: Floats
    least: Floats
    """What counts as none, as a share of the diagonal."""
    is_off: Flags
    is_newton: Flags
    slow_steps: Integers

    @classmethod
    def first(cls, zero: Floats, value: float) -> "Damping":
        return cls(zero + max(value, _LEAST), zero, zero + 2, zero, NO if value else YES, NO, ZERO)

    @property
    def is_a_test(self) -> Flags:
        """Whether it is off only to see if the solve has converged, and not for lack of need."""
        return self.is_off & (self.value > _LEAST)

    def shift(self, xp: ModuleType, scale: Scale, at: Linearisation, diagonal: Floats) -> Floats:
        """What to add to the Hessian that has this diagonal."""
        # A column that has never been more than rounding has a curvature of either sign, and of a
        # few eps of the unit. This outweighs it by far, and is still far below a real one.
        unit, small = _unit_curvature(at, xp.maximum(at.magnitudes, 1)), eps(at.cost)
        is_noise = self.is_newton & (scale.peak < small * unit)
        for_noise: Floats = xp.where(is_noise, xp.minimum(small**0.5 * unit, 100 * diagonal), 0)
        undamped = self.least * xp.maximum(diagonal, at.diagonal)
        shift: Floats = xp.where(self.is_off, undamped, self.value * scale.weights(xp, at))
        return shift + for_noise

    def after(
        self,
        backend: Backend,
        trial: Trial,
        is_definite: Flags,
        halving: Floats,
        rival: Floats,
        tolerance: Floats,
        price: int,
    ) -> "Damping":
        """For the step after this trial.

        `halving` is the damping that would about halve the step, and `rival` is what Gauss and
        Newton's Hessian promised for it. The true Hessian has the `price` of so many steps.
        """
        xp, accepted, unjudged = backend.xp, trial.is_accepted, trial.is_below_rounding
        quality = xp.where(accepted & ~unjudged, trial.gain, 1) / xp.where(
            unjudged, 1, trial.promised
        )
        # Nielsen's rule. It may ease tenfold, but as in a trust region a long step at most doubles.
        most_ease = xp.where(trial.is_long, 0.5, 0.1)
        eased = self.value * xp.clip(1 - (2 * xp.minimum(quality, 1) - 1) ** 3, most_ease, 2)
        raised = xp.maximum(self.value * self.growth, xp.where(is_definite, halving, FIRST_DAMPING))
        # An undamped step that was only a test says nothing about the damping.
        value = xp.where(self.is_a_test, self.value, xp.where(accepted, eased, raised))

        # A damped step that promises next to nothing is put to the test of an undamped one.
        small = eps(trial.cost)
        negligible = xp.maximum(trial.rounding, xp.maximum(tolerance, small**0.5) * trial.cost)
        worth_a_test = is_definite & ((trial.promised <= negligible) | trial.is_tiny)
        # But from a start that is far too small, steps promise little only until they have grown.
        is_growing = (trial.promised > 2 * trial.last_promised) | (trial.last_promised == np.inf)
        worth_a_test &= ~(accepted & trial.is_long & is_growing)
        # If that fails, it may have followed rounding along a direction that nothing determines.
        least = xp.where(accepted, 0, xp.maximum(tolerance, max(4 * small, LIGHT)))
        adjusted = self._replace(
            value=xp.clip(value, _LEAST, _MOST),
            growth=xp.where(accepted, 2, xp.minimum(2 * self.growth, 1000)),
            least=xp.where(self.is_a_test, least, self.least),
            # As in any trust region, a step is good if it gains a quarter of its promise.
            is_off=xp.where(self.is_off, accepted & (quality > 0.25), worth_a_test),
        )
        return adjusted._with_better_hessian(
            backend, trial, self.is_a_test & ~accepted, rival, price
        )

    def _with_better_hessian(
        self, backend: Backend, trial: Trial, failed_test: Flags, rival: Floats, price: int
    ) -> "Damping":
        xp, promised, gain = backend.xp, trial.promised, trial.gain
        # Gauss–Newton is slow if its promise does not fall tenfold with each step.
        is_slow = (promised > 0.1 * trial.last_promised).astype(np.int32)
        slow_steps = xp.where(promised < _SLOW * trial.cost, self.slow_steps + is_slow, 0)
        # Waiting until the slow steps have cost as much as the cure at most doubles the time.
        stuck = (slow_steps > max(_PATIENCE, price)) | failed_test
        outdone = ~trial.is_below_rounding & (magnitude(gain - rival) < magnitude(gain - promised))
        switched = self._replace(
            value=xp.where(self.other > 0, self.other, self.value),
            other=self.value,
            growth=xp.full_like(self.growth, 2),
            is_newton=~self.is_newton,
            slow_steps=0 * slow_steps,
        )
        switch = xp.where(self.is_newton, outdone, stuck)
        return backend.select(switch, switched, self._replace(slow_steps=slow_steps))
