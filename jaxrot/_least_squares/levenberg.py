"""Levenberg–Marquardt: propose a step from a damped quadratic model, try it, and adjust."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from jaxrot._backend import DEVICE, NO, YES, ZERO, Backend, Flags, Floats, Integers, Tree
from jaxrot._least_squares.bounds import bounded_step
from jaxrot._least_squares.damping import Damping, Scale
from jaxrot._least_squares.problem import Linearisation, Matrix, Probed, Problem, Solution, Step
from jaxrot._least_squares.stopping import has_converged, trial_of

# After a step that promised under this share of the cost, the old factor usually still serves.
_CLOSE = 1e-3
# Where the cost cannot judge a step, this share of the diagonal keeps a free gauge from drifting.
_STEADY = 1e-12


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
    trial = trial_of(
        problem, at, new, step, promised, state.last_promised, state.scale.extent, damping.is_newton
    )
    converged = damping.is_off & step.is_solved & has_converged(trial, tolerance)
    slope = -(at.gradient * s).sum()

    def gauss_newton_promise(_: Floats) -> Floats:
        return slope - 0.5 * (s * at.hessian.product(s[:, None])[:, 0]).sum()

    rival = backend.when(damping.is_newton, gauss_newton_promise, promised)
    halving = slope / xp.where(slope > 0, (s * state.scale.weights(xp, at) * s).sum(), 1)
    adjusted = damping.after(
        backend, trial, step.is_definite, halving, rival, tolerance, problem.curvature_price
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
        step = bounded_step(backend, matrix, at, diagonal + shift, state.factor, negligible)
        s = step.vector
        return step, -(s * (at.gradient[:, None] + 0.5 * hessian.product(s))).sum()
    step = matrix().step(-at.gradient[:, None], state.factor, state.reuse_factor, negligible)
    s = step.vector[:, 0]
    return step, 0.5 * (s * (shift * s - at.gradient)).sum()  # For (H + shift)·s = −gradient.
