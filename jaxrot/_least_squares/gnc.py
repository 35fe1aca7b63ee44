"""Graduated non-convexity (GNC): the truncated loss, by way of softer ones.

The truncated loss ignores whatever starts far off, true or not. So the first stage is soft enough
to feel every item, and each later one starts where the last ended.
"""

from typing import Any, NamedTuple, Protocol, Self, cast

from jaxrot._backend import NO, ZERO, Flags, Floats, Integers, Tree
from jaxrot._least_squares.levenberg import Driver, minimise
from jaxrot._least_squares.losses import LEAST_SOFTNESS
from jaxrot._least_squares.problem import Problem, Solution

_HARDENING = 3.0  # For each stage. Yang and others take 1.4, and so three times the stages.
_MOST_SOFTNESS = 1e15  # Its square fits float32.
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
    is_retry: Flags
    is_done: Flags


def _measured(problem: Graduated, params: Tree) -> tuple[Floats, Floats]:
    return problem.agreed(problem.cost_and_worst(params))


def optimum(
    problem: Graduated, start: Tree, tolerance: Floats, max_steps: Integers, driver: Driver
) -> Solution:
    """`minimise`, in stages if a loss is truncated."""
    if not problem.is_truncated:
        return minimise(problem, start, tolerance, max_steps, driver)
    backend, xp = driver.backend, driver.backend.xp
    start_cost, worst = map(xp.asarray, driver.run(_measured, problem, start))

    def advance(stage: _Stage) -> _Stage:
        is_last = ~(stage.softness >= LEAST_SOFTNESS)
        softness = xp.where(is_last, 0, stage.softness)
        stop_at = xp.where(is_last, tolerance, xp.maximum(tolerance, _STAGE_TOLERANCE))
        found = minimise(problem.softened(softness), stage.found.params, stop_at, max_steps, driver)
        cost = xp.asarray(driver.run(_measured, problem, found.params)[0])
        best = backend.select(cost < stage.best[1], (found.params, cost), stage.best)
        # The stages may have passed a better place than they led to. If so, finish from there.
        retry = is_last & ~stage.is_retry & (cost > best[1])
        params = backend.select(retry, best[0], found.params)
        found = found._replace(params=params, steps=stage.found.steps + xp.asarray(found.steps))
        return _Stage(found, softness / _HARDENING, best, retry, is_last & ~retry)

    unsolved = Solution(*cast(Any, (start, start_cost, ZERO, NO)))
    first = _Stage(unsolved, xp.minimum(2 * worst, _MOST_SOFTNESS), (start, start_cost), NO, NO)
    return backend.loop(lambda stage: ~stage.is_done, advance, first).found
