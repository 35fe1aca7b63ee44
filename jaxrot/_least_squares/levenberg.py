"""Levenberg–Marquardt: propose a step from a damped quadratic model, try it, and adjust.

The model is Gauss and Newton's. Where that crawls, as it does when residuals stay large or the
Jacobian loses rank at the optimum, the true Hessian takes over for as long as it predicts better
(as in NL2SOL, by Dennis, Gay and Welsch).

Damping makes any step small, wherever it starts. So only an *undamped* step can show convergence.

Constants with no other source were tuned on NIST's regressions and on
`tests/least_squares/problems.py`. After changing one, run those tests with `--slow`.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, cast

import numpy as np

from jaxrot._backend import DEVICE, NO, YES, ZERO, Backend, Flags, Floats, Integers, magnitude
from jaxrot._calling.arrays import Tree
from jaxrot._formulas.scaling import eps
from jaxrot._least_squares.problem import Linearisation, Matrix, Probed, Problem, Solution, Step

# Judging a step.
_TINY = 1e-9  # Under this share of the cost, the promise of Newton's model is exact.
_LONG = 0.1  # A step of this share of an unknown changes its leading digit.
_SLIGHT_CHANGE = 0.1  # Of the cost. A step that changes it less may follow an approximate gradient.
_SAME_JACOBIAN = 1e-3  # A step that changes no column by this share has crossed no kink.

# Adjusting the damping.
FIRST_DAMPING = 1e-4  # Ceres starts with the same.
_LEAST, _MOST = 1e-30, 1e30  # What float32 holds too.
_MEMORY = 0.9  # The share of the damping's scale that outlasts a step.
_SLOW, _PATIENCE = 1e-2, 2  # So many steps in a row may promise under this share of the cost.
_PACE = 4  # An unknown may take steps as if it had grown so much more, to keep pace.
LIGHT = 1e-10  # This share of the diagonal holds a free gauge still, and hides next to nothing.

# Stepping within bounds.
_MOST_TURNS = 50  # Each one lowers the model, so a step that is cut short still serves.
_HALVINGS = 8  # Shorter lengths are covered by the one that reaches the first bound.

# After a step that promised under this share of the cost, the old factor usually still serves.
_CLOSE = 1e-3
# Where the cost cannot judge a step, this share of the diagonal keeps a free gauge from drifting.
_STEADY = 1e-12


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


def _trial_of(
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


def _has_converged(trial: Trial, tolerance: Floats) -> Flags:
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
        return xp.maximum(self.recent, floor / FIRST_DAMPING)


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
        gauss_promised: Floats,
        tolerance: Floats,
        price: int,
    ) -> "Damping":
        """For the step after this trial.

        `halving` is the damping that would about halve the step, and `gauss_promised` is what
        Gauss and Newton's Hessian promised for it. The true Hessian costs `price` steps.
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
            backend, trial, self.is_a_test & ~accepted, gauss_promised, price
        )

    def _with_better_hessian(
        self, backend: Backend, trial: Trial, failed_test: Flags, gauss_promised: Floats, price: int
    ) -> "Damping":
        xp, promised, gain = backend.xp, trial.promised, trial.gain
        # Gauss–Newton is slow if its promise does not fall tenfold with each step.
        is_slow = (promised > 0.1 * trial.last_promised).astype(np.int32)
        slow_steps = xp.where(promised < _SLOW * trial.cost, self.slow_steps + is_slow, 0)
        # Waiting until the slow steps have cost as much as the cure at most doubles the time.
        stuck = (slow_steps > max(_PATIENCE, price)) | failed_test
        outdone = ~trial.is_below_rounding & (
            magnitude(gain - gauss_promised) < magnitude(gain - promised)
        )
        switched = self._replace(
            value=xp.where(self.other > 0, self.other, self.value),
            other=self.value,
            growth=xp.full_like(self.growth, 2),
            is_newton=~self.is_newton,
            slow_steps=0 * slow_steps,
        )
        switch = xp.where(self.is_newton, outdone, stuck)
        return backend.select(switch, switched, self._replace(slow_steps=slow_steps))


class _InBox(NamedTuple):
    step: Step
    slope: Floats
    """The model's gradient at the step."""
    turns: Integers


def _bounded_step(
    backend: Backend,
    matrix: Callable[[Floats], Matrix],
    at: Linearisation,
    diagonal: Floats,
    factor: Tree,
    negligible: Floats,
) -> Step:
    """The step within `at.room`. `matrix(more)` is the damped Hessian with more damping.

    Clipping the free step would spoil it wherever unknowns are coupled. So the damped model is
    itself minimised over the box, by projected Newton iterations (Bertsekas 1982). An undamped step
    that promises nothing then shows that the Karush–Kuhn–Tucker conditions hold.
    """
    assert at.room is not None
    xp, small, product = backend.xp, eps(diagonal), matrix(0 * diagonal).product
    lower, upper, gradient = (x[:, None] for x in (*at.room, at.gradient))

    def is_active(s: Floats, slope: Floats) -> Flags:
        return ((s <= lower) & (slope > 0)) | ((s >= upper) & (slope < 0))

    def turn(state: _InBox) -> _InBox:
        s, slope = state.step.vector, state.slope
        # Newton's step in the free unknowns. The active ones are damped until they cannot move.
        active = is_active(s, slope)
        held = matrix(xp.where(active[:, 0], diagonal / small**2, 0))
        newton = held.step(xp.where(active, 0, -slope), state.step.factor, NO, negligible)
        d = xp.where(active, 0, newton.vector)

        # The best of a few lengths along its projection onto the box.
        reach = (xp.where(d < 0, lower, upper) - s) / xp.where(d == 0, 1, d)
        first = xp.where((d != 0) & (reach > 0), reach, 1).min() * (1 + 4 * small)
        lengths = xp.append(0.5 ** np.arange(_HALVINGS, dtype=d.dtype), xp.minimum(first, 1))
        tried = xp.clip(s + d * lengths[None], lower, upper)
        images = product(tried - s)
        fits = ((s + d >= lower) & (s + d <= upper)).all()
        best = xp.where(fits, 0, ((tried - s) * (slope + images / 2)).sum(axis=0).argmin())
        s, slope = tried[:, best, None], slope + images[:, best, None]

        is_solved = newton.is_solved & fits & (is_active(s, slope) == active).all()
        vector = xp.where(newton.is_definite, s, 0)
        return _InBox(newton._replace(vector=vector, is_solved=is_solved), slope, state.turns + 1)

    def unfinished(state: _InBox) -> Flags:
        return state.step.is_definite & ~state.step.is_solved & (state.turns < _MOST_TURNS)

    start = _InBox(Step(xp.zeros_like(gradient), YES, NO, NO, factor), gradient, ZERO)
    return backend.loop(unfinished, turn, start).step


class State(NamedTuple):
    params: Tree
    at: Linearisation
    scale: Scale
    damping: Damping
    curvature: Tree
    curvature_lasts: Integers
    """For so many more steps. One that is dear is kept for as long as it took."""
    factor: Tree
    reuse_factor: Flags
    last_promised: Floats
    steps: Integers
    converged: Flags
    goes_on: Flags

    @property
    def solution(self) -> Solution:
        return Solution(*cast(Any, (self.params, self.at.cost, self.steps, self.converged)))


class Driver(NamedTuple):
    """What runs the outer loops. By default they are part of one traced program."""

    backend: Backend = DEVICE
    run: Callable[..., Any] = lambda stage, *arguments: stage(*arguments)
    """Calls `stage(problem, ...)`."""
    watch: Callable[[State], None] = lambda _: None
    """Sees the first state, and each later one."""


def minimise(
    problem: Problem, start: Tree, tolerance: Floats, max_steps: Integers, driver: Driver
) -> Solution:
    def run(stage: Callable[..., State], *arguments: Tree) -> State:
        state: State = driver.run(stage, problem, *arguments, max_steps)
        driver.watch(state)
        return state

    if driver.backend is DEVICE and isinstance(problem, Probed):
        return _minimise_in_one_place(problem, start, tolerance, max_steps)
    return driver.backend.loop(
        lambda state: state.goes_on,
        lambda state: run(_advance, state, tolerance),
        run(_begin, start),
    ).solution


def _minimise_in_one_place(
    problem: Probed, start: Tree, tolerance: Floats, max_steps: Integers
) -> Solution:
    """The same steps, in a program that holds the Jacobian once, and so compiles a third sooner.

    To begin, or to renew the curvature, a turn of the loop pauses and takes a step of zero.
    """
    xp = DEVICE.xp

    def turn(state: State) -> State:
        begins, renews = state.steps < 0, _renews(state)
        step, promised = _proposed(problem, state)
        s = xp.where(begins | renews, 0, step.vector[:, 0])
        params, new, curvature = problem.visit(
            state.params, s, state.at, state.scale.recent, renews
        )
        renewed = state._replace(
            curvature=curvature, curvature_lasts=ZERO + problem.curvature_price + 1
        )
        paused = DEVICE.select(begins, _first_state(problem, params, new, max_steps), renewed)
        moved = _judged(problem, state, step, promised, params, new, tolerance, max_steps)
        return DEVICE.select(begins | renews, paused, moved)

    blank = DEVICE.placeholder(lambda: _begin(problem, start, max_steps), start)
    first = blank._replace(params=start, steps=ZERO - 1, goes_on=YES)
    return DEVICE.loop(lambda state: state.goes_on, turn, first).solution


def _begin(problem: Problem, start: Tree, max_steps: Integers) -> State:
    return _first_state(problem, start, problem.linearise(start), max_steps)


def _first_state(problem: Problem, start: Tree, at: Linearisation, max_steps: Integers) -> State:
    backend = problem.backend
    # From here on, a finite cost stands for a finite derivative too.
    at = at._replace(cost=at.cost + (0 * at.diagonal).sum())
    return State(
        start,
        at,
        Scale.first(backend.xp, at),
        Damping.first(backend.xp.zeros_like(at.cost), problem.first_damping),
        curvature=backend.placeholder(
            lambda: problem.rough_curvature(start, at, at.diagonal), start
        ),
        curvature_lasts=ZERO,
        factor=problem.damped(at.hessian, at.diagonal, at.diagonal).no_factor(),
        reuse_factor=NO,
        last_promised=backend.xp.full_like(at.cost, np.inf),
        steps=ZERO,
        converged=NO,
        goes_on=problem.agreed((max_steps > 0) & (at.cost < np.inf)),
    )


def _renews(state: State) -> Flags:
    return state.damping.is_newton & (state.curvature_lasts <= 0)


def _advance(problem: Problem, state: State, tolerance: Floats, max_steps: Integers) -> State:
    """One step, whether it is accepted or not."""
    renews, (params, at, scale) = _renews(state), state[:3]
    curvature = problem.backend.when(
        renews, lambda _: problem.rough_curvature(params, at, scale.recent), state.curvature
    )
    lasts = problem.backend.xp.where(renews, problem.curvature_price + 1, state.curvature_lasts)
    state = state._replace(curvature=curvature, curvature_lasts=lasts)
    step, promised = _proposed(problem, state)
    moved = problem.plus(params, problem.agreed(step.vector[:, 0]))
    new = problem.linearise(moved)
    return _judged(problem, state, step, promised, moved, new, tolerance, max_steps)


def _judged(
    problem: Problem,
    state: State,
    step: Step,
    promised: Floats,
    params: Tree,
    new: Linearisation,
    tolerance: Floats,
    max_steps: Integers,
) -> State:
    """The state after a step that led to `params`."""
    backend, xp, at, damping = problem.backend, problem.backend.xp, state.at, state.damping
    s = step.vector[:, 0]
    trial = _trial_of(
        problem, at, new, step, promised, state.last_promised, state.scale.extent, damping.is_newton
    )
    converged = damping.is_off & step.is_solved & _has_converged(trial, tolerance)
    slope = -(at.gradient * s).sum()

    def gauss_newton_promise(_: Floats) -> Floats:
        return slope - 0.5 * (s * at.hessian.product(s[:, None])[:, 0]).sum()

    gauss_promised = backend.when(damping.is_newton, gauss_newton_promise, promised)
    halving = slope / xp.where(slope > 0, (s * state.scale.weights(xp, at) * s).sum(), 1)
    adjusted = damping.after(
        backend,
        trial,
        step.is_definite,
        halving,
        gauss_promised,
        tolerance,
        problem.curvature_price,
    )
    accepted, converged, adjusted = problem.agreed((trial.is_accepted, converged, adjusted))
    # A damped factor is blind where the damping was heavy, so it serves only a damped step.
    is_alike = (adjusted.is_newton == damping.is_newton) & (adjusted.is_off == damping.is_off)
    # Residuals that are only noise can send steps to and fro. The least promise has to be beaten.
    goes_round = damping.is_off & (trial.cost <= trial.rounding) & (promised > state.last_promised)
    # Below rounding, what an old factor leaves undone would pass for convergence.
    is_close = (promised < _CLOSE * at.capped_cost) & ~trial.is_below_rounding
    moved = params, new, state.scale.after(xp, at, new)
    return State(
        *backend.select(accepted, moved, (state.params, at, state.scale)),
        adjusted,
        state.curvature,
        (state.curvature_lasts - 1) * adjusted.is_newton,
        step.factor,
        reuse_factor=accepted & is_alike & is_close,
        last_promised=xp.where(step.is_definite & ~goes_round, promised, state.last_promised),
        steps=state.steps + 1,
        converged=converged,
        goes_on=~converged & (state.steps + 1 < max_steps),
    )


def _proposed(problem: Problem, state: State) -> tuple[Step, Floats]:
    """The minimum of the damped model, and the decrease that the undamped one promises there."""
    backend, xp, at, damping = problem.backend, problem.backend.xp, state.at, state.damping
    hessian = at.hessian.curved(state.curvature, damping.is_newton)
    diagonal = backend.when(damping.is_newton, lambda _: hessian.diagonal(), at.diagonal)
    shift = damping.shift(xp, state.scale, at, diagonal)
    diagonal = xp.maximum(diagonal, at.diagonal)
    if at.is_approximate is not None:
        shift = shift + xp.where(at.is_approximate, _STEADY * diagonal, 0)
    # Rounding in the gradient promises about eps of the cost along a free gauge.
    negligible = 100 * problem.eps * at.capped_cost

    def matrix(more: Floats | float = 0.0) -> Matrix:
        return problem.damped(hessian, diagonal, shift + more)

    if at.room is not None:
        step = _bounded_step(backend, matrix, at, diagonal + shift, state.factor, negligible)
        s = step.vector
        return step, -(s * (at.gradient[:, None] + 0.5 * hessian.product(s))).sum()
    step = matrix().step(-at.gradient[:, None], state.factor, state.reuse_factor, negligible)
    s = step.vector[:, 0]
    return step, 0.5 * (s * (shift * s - at.gradient)).sum()  # For (H + shift)·s = −gradient.
