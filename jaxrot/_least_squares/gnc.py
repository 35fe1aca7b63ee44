"""Graduated non-convexity (GNC): the truncated loss, by way of softer ones.

The truncated loss ignores whatever starts far off, true or not. So each stage is a little harder
than the one before, and starts where that ended. No one route suits all outliers, so these are
taken in turn, and the cost decides.

| route | from | its first stage |
|---|---|---|
| majority | the start | is soft enough to feel every item alike |
| near | the start | has Cauchy's loss. Near items bring others near, and a far group stays out. |
| wider | the best so far, if the near route found it | lets in what that route just missed |
| finish | the best so far | is the truncated loss itself |
"""

import math
from typing import Any, NamedTuple, Protocol, Self, cast

from jaxrot._backend import NO, ZERO, Backend, Floats, Integers
from jaxrot._calling.arrays import Tree
from jaxrot._least_squares.levenberg import Driver, minimise
from jaxrot._least_squares.losses import LEAST_SOFTNESS, NEAR_FIRST, SHARED_SOFTNESS
from jaxrot._least_squares.problem import Problem, Solution

_HARDENING = 3.0  # For each stage. Yang and others take 1.4, and so three times the stages.
_MOST_SOFTNESS = 1e15  # Its square fits float32.
_AFTER_NEAR = 27.0  # It feels items up to 5 scales off. With more, false groups get in again.
_MAJORITY, _NEAR, _WIDER, _FINISH = range(4)
_STAGE_TOLERANCE = 1e-3  # A stage need only get near, for the next will move on.


class Graduated(Problem, Protocol):
    @property
    def is_truncated(self) -> bool: ...
    def softened(self, softness: Floats) -> Self:
        """With a surrogate in place of each truncated loss."""

    def cost_and_worst(self, params: Tree) -> tuple[Floats, Floats]:
        """The cost, and the largest s·priority/c² under a truncated loss."""


class _Stage(NamedTuple):
    found: Solution
    softness: Floats
    best: tuple[Tree, Floats]
    """The parameters of least truncated cost so far, and that cost."""
    route: Integers
    to_beat: Floats
    """The least cost before this route."""


def _measured(problem: Graduated, params: Tree) -> tuple[Floats, Floats]:
    return problem.agreed(problem.cost_and_worst(params))


def _next_stage(backend: Backend, stage: _Stage) -> _Stage:
    xp, softness = backend.xp, stage.softness
    harder = xp.where(softness == NEAR_FIRST, _AFTER_NEAR, softness / _HARDENING)
    return stage._replace(softness=xp.where(harder >= LEAST_SOFTNESS, harder, 0))


def _next_route(backend: Backend, stage: _Stage, start: Tree) -> _Stage:
    xp, (best, least), route = backend.xp, stage.best, stage.route + 1
    has_gained = least < (1 - _STAGE_TOLERANCE) * stage.to_beat
    route = xp.where((route == _WIDER) & ~has_gained, _FINISH, route)
    params = backend.select(route == _NEAR, start, best)
    params = backend.select(route > _FINISH, stage.found.params, params)
    softness = xp.where(route == _WIDER, SHARED_SOFTNESS, xp.zeros_like(stage.softness))
    softness = xp.where(route == _NEAR, NEAR_FIRST, softness)
    return _Stage(stage.found._replace(params=params), softness, stage.best, route, least)


def optimum(
    problem: Graduated, start: Tree, tolerance: Floats, max_steps: Integers, driver: Driver
) -> Solution:
    """`minimise`, in stages if a loss is truncated."""
    if not problem.is_truncated:
        return minimise(problem, start, tolerance, max_steps, driver)
    backend, xp = driver.backend, driver.backend.xp
    start_cost, worst = map(xp.asarray, driver.run(_measured, problem, start))

    def advance(stage: _Stage) -> _Stage:
        is_last = stage.softness == 0
        stop_at = xp.where(is_last, tolerance, xp.maximum(tolerance, _STAGE_TOLERANCE))
        softened = problem.softened(stage.softness)
        found = minimise(softened, stage.found.params, stop_at, max_steps, driver)
        cost = xp.asarray(driver.run(_measured, problem, found.params)[0])
        best = backend.select(cost < stage.best[1], (found.params, cost), stage.best)
        found = found._replace(steps=stage.found.steps + xp.asarray(found.steps))
        stage = stage._replace(found=found, best=best)
        onward = _next_route(backend, stage, start), _next_stage(backend, stage)
        return backend.select(is_last, *onward)

    # A power of the hardening, so that the last stages are the same from any start.
    stages = xp.ceil(xp.log(xp.clip(2 * worst, 1, _MOST_SOFTNESS)) / math.log(_HARDENING))
    unsolved = Solution(*cast(Any, (start, start_cost, ZERO, NO)))
    first = _Stage(unsolved, _HARDENING**stages, (start, start_cost), ZERO + _MAJORITY, start_cost)
    return backend.loop(lambda stage: stage.route <= _FINISH, advance, first).found
