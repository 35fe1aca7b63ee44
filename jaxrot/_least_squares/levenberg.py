"""Levenberg–Marquardt: propose a step from a damped quadratic model, try it, and adjust."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from jaxrot._backend import DEVICE, NO, ZERO, Backend, Flags, Floats, Integers, Tree
from jaxrot._least_squares.bounds import bounded_step
from jaxrot._least_squares.damping import Damping, Scale
from jaxrot._least_squares.problem import Linearisation, Matrix, Problem, Solution, Step
from jaxrot._least_squares.stopping import has_converged, trial_of

# After a step that promised under this share of the cost, the old factor usually still serves.
_CLOSE = 1e-3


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

    return driver.backend.loop(
        lambda state: state.goes_on,
        lambda state: run(_advance, state, tolerance),
        run(_begin, start),
    ).solution


def _begin(problem: Problem, start: Tree, max_steps: Integers) -> State:
    backend, at = problem.backend, problem.linearise(start)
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


def _advance(problem: Problem, state: State, tolerance: Floats, max_steps: Integers) -> State:
    """One step, whether it is accepted or not."""
    backend, xp, at, damping = problem.backend, problem.backend.xp, state.at, state.damping

    # Propose.
    renews = damping.is_newton & (state.curvature_lasts <= 0)
    curvature = backend.when(
        renews,
        lambda _: problem.rough_curvature(state.params, at, state.scale.recent),
        state.curvature,
    )
    step, promised = _proposed(problem, state, curvature)
    s = problem.agreed(step.vector[:, 0])

    # Try.
    params = problem.plus(state.params, s)
    new = problem.linearise(params)
    trial = trial_of(
        problem, at, new, step, promised, state.last_promised, state.scale.extent, damping.is_newton
    )
    converged = damping.is_off & step.is_solved & has_converged(trial, tolerance)

    # Adjust.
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
    # Noise in the residuals can send steps to and fro. The least promise then has to be beaten.
    goes_round = damping.is_off & trial.is_below_rounding & (promised > state.last_promised)
    moved = params, new, state.scale.after(xp, at, new)
    return State(
        *backend.select(accepted, moved, (state.params, at, state.scale)),
        adjusted,
        curvature,
        xp.where(renews, problem.curvature_price, state.curvature_lasts - 1) * adjusted.is_newton,
        step.factor,
        reuse_factor=accepted & is_alike & (promised < _CLOSE * at.capped_cost),
        last_promised=xp.where(step.is_definite & ~goes_round, promised, state.last_promised),
        steps=state.steps + 1,
        converged=converged,
        goes_on=~converged & (state.steps + 1 < max_steps),
    )


def _proposed(problem: Problem, state: State, curvature: Tree) -> tuple[Step, Floats]:
    """The minimum of the damped model, and the decrease that the undamped one promises there."""
    backend, xp, at, damping = problem.backend, problem.backend.xp, state.at, state.damping
    hessian = at.hessian.curved(curvature, damping.is_newton)
    diagonal = backend.when(damping.is_newton, lambda _: hessian.diagonal(), at.diagonal)
    shift = damping.shift(xp, state.scale, at, diagonal)
    diagonal = xp.maximum(diagonal, at.diagonal)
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
