"""Levenberg–Marquardt: propose a step from a damped quadratic model, try it, and adjust.

The model is Gauss and Newton's. Where that crawls, as it does when residuals stay large or the
Jacobian loses rank at the optimum, the true Hessian takes over for as long as it predicts better
(as in NL2SOL, by Dennis, Gay and Welsch).
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from jaxrot._calling.pytrees import exportable_tuple
from jaxrot._formulas.scaling import eps
from jaxrot._solver.linear import Damped, LinearSolver, Step
from jaxrot._solver.machine import NO, YES, ZERO, Flags, Floats, Integers, Machine, magnitude
from jaxrot._solver.stopping import Trial, cost_rounding, has_converged
from jaxrot._solver.system import System

FIRST_DAMPING = 1e-4
_LEAST, _MOST = 1e-30, 1e30  # Dampings that float32 holds.
_MEMORY = 0.9  # The share of the damping's scale that outlasts a step.
_SLOW, _PATIENCE = 1e-2, 2  # So many steps in a row may promise under this share of the cost.
_TINY = 1e-9  # Under this share of the cost, the promise of Newton's model is exact.
_LIGHT = 1e-10  # A damping of this share of the diagonal hides next to nothing.
_CLOSE = 1e-3  # After a step that promised under this share, the old factor may still serve.


@exportable_tuple
class Solution(NamedTuple):
    """The result of a solver. `steps` counts rejected steps too.

    `converged` is true only at a stationary point, to the tolerance or to rounding. If it is false,
    `params` are the best that were found, and their derivative means little.
    """

    params: Any
    cost: Array
    steps: Array
    converged: Array


class Linearisation(NamedTuple):
    cost: Floats
    gradient: Floats
    system: System
    """Gauss and Newton's Hessian."""
    diagonal: Floats
    magnitudes: Floats
    """For each unknown, the size of the number that its step is rounded into."""
    padding: Any = None
    """The problem's own note of the items that it left out."""


class Problem(Protocol):
    """Steps and gradients are flat vectors in the tangent at the parameters."""

    @property
    def machine(self) -> Machine: ...
    @property
    def solver(self) -> LinearSolver: ...
    def plus(self, params: Any, step: Floats) -> Any: ...
    def linearise(self, params: Any) -> Linearisation: ...
    def curvature(self, params: Any, exact: bool = False) -> list[Floats | None]:
        """As in `System`. Unless it has to be `exact`, it may leave out what is hard to find."""


class Scale(NamedTuple):
    """What the solve has seen of each unknown."""

    recent: Floats
    """The largest recent diagonal, in step with the cost."""
    peak: Floats
    """The largest diagonal ever."""
    extent: Floats
    """The largest magnitude ever, up to 1. Near zero, rounding is that of earlier values."""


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

    @property
    def is_a_test(self) -> Flags:
        """Whether it is off only to see if the solve has converged, and not for lack of need."""
        return self.is_off & (self.value > _LEAST)


class State(NamedTuple):
    params: Any
    at: Linearisation
    scale: Scale
    damping: Damping
    curvature: list[Floats | None]
    factor: Any
    reuse_factor: Flags
    last_promised: Floats
    steps: Integers
    converged: Flags

    @property
    def solution(self) -> Solution:
        parts: Any = self.params, self.at.cost, self.steps, self.converged
        return Solution(*parts)


def minimise(
    problem: Problem, start: Any, damping: float, tolerance: Floats, max_steps: Integers | int
) -> Solution:
    return problem.machine.loop(
        lambda state: unfinished(state, max_steps),
        lambda state: advance(problem, state, tolerance),
        begin(problem, start, damping),
    ).solution


def unfinished(state: State, max_steps: Integers | int) -> Flags:
    return ~state.converged & (state.steps < max_steps) & (state.at.cost < np.inf)


def begin(problem: Problem, start: Any, damping: float) -> State:
    machine, xp, at = problem.machine, problem.machine.xp, problem.linearise(start)
    zero, is_off = xp.zeros_like(at.cost), NO if damping else YES
    return State(
        start,
        at,
        Scale(at.diagonal, at.diagonal, xp.minimum(at.magnitudes, 1)),
        Damping(zero + max(damping, _LEAST), zero, zero + 2, zero, is_off, NO, ZERO),
        curvature=machine.placeholder(lambda: problem.curvature(start), start),
        factor=Damped.of(at.system, at.diagonal, problem.solver).no_factor(),
        reuse_factor=NO,
        last_promised=zero + np.inf,
        steps=ZERO,
        converged=NO,
    )


def advance(problem: Problem, state: State, tolerance: Floats) -> State:
    """One step, whether it is accepted or not."""
    machine, xp, at, damping = problem.machine, problem.machine.xp, state.at, state.damping

    # Propose.
    curvature = machine.when(
        damping.is_newton, lambda _: problem.curvature(state.params), state.curvature
    )
    weights = xp.maximum(state.scale.recent, _unit_curvature(xp, at) / FIRST_DAMPING)
    model = _damped_model(problem, state, curvature, weights)
    step = model.step(state.factor, state.reuse_factor, -at.gradient[:, None])
    s = step.vector[:, 0]
    slope = -(at.gradient * s).sum()
    promised = 0.5 * (slope + (s * model.shift * s).sum())

    # Try.
    params = problem.plus(state.params, s)
    new = problem.linearise(params)
    usable = step.definite & xp.isfinite(new.cost + (0 * new.diagonal).sum() + 0 * promised)
    gain = xp.where(usable, at.cost - new.cost, -np.inf)
    rounding = cost_rounding(at.cost, at.diagonal, xp.maximum(at.magnitudes, state.scale.extent))
    trial = Trial(
        at.cost,
        promised,
        gain,
        state.last_promised,
        rounding,
        _is_tiny(xp, state, new, s, promised),
    )
    accepted = gain > xp.where(trial.is_below_rounding, -rounding, 0)
    converged = damping.is_off & step.solved & usable & has_converged(trial, tolerance)

    # Adjust.
    def gauss_newton_promise(_: Floats) -> Floats:
        return slope - 0.5 * (s * at.system.product(s[:, None])[:, 0]).sum()

    rival = machine.when(damping.is_newton, gauss_newton_promise, promised)
    halving = slope / xp.where(slope > 0, (s * weights * s).sum(), 1)
    adjusted = _adjusted(xp, damping, trial, step, accepted, halving, tolerance)
    adjusted = _with_better_hessian(machine, adjusted, trial, damping.is_a_test & ~accepted, rival)
    moved = params, new, _rescaled(xp, state.scale, at, new)
    return State(
        *machine.select(accepted, moved, (state.params, at, state.scale)),
        adjusted,
        curvature,
        step.factor,
        reuse_factor=accepted
        & (promised < _CLOSE * at.cost)
        & (adjusted.is_newton == damping.is_newton)
        & (adjusted.is_off == damping.is_off)  # A damped factor is blind where damping was heavy.
        & problem.solver.is_direct,
        last_promised=xp.where(step.definite, promised, state.last_promised),
        steps=state.steps + 1,
        converged=converged,
    )


def _unit_curvature(xp: Any, at: Linearisation) -> Floats:
    """The curvature that spends an unknown's share of the cost over its own size, or over 1.

    As a floor under the damping's scale, it keeps an unknown whose column vanishes from leaping.
    """
    curvature: Floats = at.cost / at.gradient.size / xp.maximum(at.magnitudes, 1) ** 2
    return curvature


def _damped_model(
    problem: Problem, state: State, curvature: list[Floats | None], weights: Floats
) -> Damped:
    machine, xp, at, damping = problem.machine, problem.machine.xp, state.at, state.damping
    system = at.system.curved(curvature, damping.is_newton)
    diagonal = machine.when(damping.is_newton, lambda _: system.diagonal(), at.diagonal)
    # A column that has never been more than rounding has a curvature of either sign. Outweigh it.
    unit, small = _unit_curvature(xp, at), eps(at.cost)
    is_noise = damping.is_newton & (state.scale.peak < small * unit)
    shift = xp.where(is_noise, xp.minimum(small**0.6 * unit, 100 * diagonal), 0)
    diagonal = xp.maximum(diagonal, at.diagonal)
    shift += xp.where(damping.is_off, damping.least * diagonal, damping.value * weights)
    return Damped.of(system, diagonal, problem.solver, shift)


def _is_tiny(xp: Any, state: State, new: Linearisation, step: Floats, promised: Floats) -> Flags:
    """Short in its entries, or for Newton's model in its promise, and with the same Jacobian."""
    at, small = state.at, eps(step)
    short = magnitude(step) <= xp.maximum(
        small**0.5 * state.scale.extent, 4 * small * at.magnitudes
    )
    short |= state.damping.is_newton & (promised <= _TINY * at.cost)
    tiny: Flags = (short & (magnitude(new.diagonal - at.diagonal) <= 1e-3 * at.diagonal)).all()
    return tiny


def _rescaled(xp: Any, scale: Scale, at: Linearisation, new: Linearisation) -> Scale:
    """MINPACK keeps the largest diagonal for ever, which one wild start inflates for good."""
    fading = _MEMORY * new.cost / xp.where(at.cost > 0, at.cost, 1)
    return Scale(
        xp.maximum(new.diagonal, xp.minimum(fading, 1) * scale.recent),
        xp.maximum(new.diagonal, scale.peak),
        xp.maximum(xp.minimum(new.magnitudes, 1), scale.extent),
    )


def _adjusted(
    xp: Any,
    damping: Damping,
    trial: Trial,
    step: Step,
    accepted: Flags,
    halving: Floats,
    tolerance: Floats,
) -> Damping:
    """`halving` is the damping that would about halve this step."""
    small, unjudged = eps(trial.cost), trial.is_below_rounding
    quality = xp.where(accepted & ~unjudged, trial.gain, 1) / xp.where(unjudged, 1, trial.promised)
    eased = damping.value * xp.clip(1 - (2 * xp.minimum(quality, 1) - 1) ** 3, 0.1, 2)  # Nielsen.
    raised = xp.maximum(
        damping.value * damping.growth, xp.where(step.definite, halving, FIRST_DAMPING)
    )
    value = xp.where(accepted, eased, raised)
    # An undamped step that was only a test says nothing about the damping.
    value = xp.where(damping.is_a_test, damping.value, value)

    # A damped step that promises next to nothing is put to the test of an undamped one.
    negligible = xp.maximum(trial.rounding, xp.maximum(tolerance, small**0.5) * trial.cost)
    worth_a_test = step.definite & ((trial.promised <= negligible) | trial.is_tiny)
    # If that fails, it may have followed rounding along a direction that nothing determines.
    least = xp.where(accepted, 0, xp.maximum(tolerance, max(4 * small, _LIGHT)))
    return damping._replace(
        value=xp.clip(value, _LEAST, _MOST),
        growth=xp.where(accepted, 2, xp.minimum(2 * damping.growth, 1000)),
        least=xp.where(damping.is_a_test, least, damping.least),
        is_off=xp.where(damping.is_off, accepted & (quality > 0.25), worth_a_test),
    )


def _with_better_hessian(
    machine: Machine, damping: Damping, trial: Trial, failed_test: Flags, rival: Floats
) -> Damping:
    """`rival` is what Gauss and Newton's Hessian promised for a step from the true one."""
    xp, (cost, promised, gain, last_promised, *_) = machine.xp, trial
    is_slow = (promised > 0.1 * last_promised).astype(np.int32)
    slow_steps = xp.where(promised < _SLOW * cost, damping.slow_steps + is_slow, 0)
    stuck = (slow_steps > _PATIENCE) | failed_test
    outdone = ~trial.is_below_rounding & (magnitude(gain - rival) < magnitude(gain - promised))
    switched = damping._replace(
        value=xp.where(damping.other > 0, damping.other, damping.value),
        other=damping.value,
        growth=xp.full_like(damping.growth, 2),
        is_newton=~damping.is_newton,
        slow_steps=0 * slow_steps,
    )
    switch = xp.where(damping.is_newton, outdone, stuck)
    return machine.select(switch, switched, damping._replace(slow_steps=slow_steps))
