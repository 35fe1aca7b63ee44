"""Graduated non-convexity: the truncated loss, by way of softer ones.

The truncated loss ignores whatever starts far off, true or not. So the first stage is soft enough
to feel every item, and each later one starts where the last ended.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxrot._solver.levenberg import Solution
from jaxrot._solver.machine import NO, ZERO, Flags, Floats, Machine
from jaxrot._solver.robust import LEAST_SOFTNESS

_HARDENING = 3.0  # From one stage to the next.
_MOST_SOFTNESS = 1e15  # Its square fits float32.
_STAGE_TOLERANCE = 1e-3  # A stage need only get near, for the next will move on.


class _Stage(NamedTuple):
    found: Solution
    softness: Floats
    best: tuple[Any, Floats]
    """The parameters of least truncated cost so far, and that cost."""
    is_retry: Flags
    is_done: Flags


def graduated(
    machine: Machine,
    solve_stage: Callable[[Any, Floats, Floats], Solution],
    measure: Callable[[Any], tuple[Floats, Floats]],
    start: Any,
    tolerance: Floats,
) -> Solution:
    """`solve_stage(start, softness, tolerance)` minimises one surrogate.

    `measure(params)` gives the truncated cost, and the largest s·priority/c².
    """
    xp, (start_cost, worst) = machine.xp, measure(start)

    def advance(stage: _Stage) -> _Stage:
        is_last = ~(stage.softness >= LEAST_SOFTNESS)
        softness = xp.where(is_last, 0, stage.softness)
        stop_at = xp.where(is_last, tolerance, xp.maximum(tolerance, _STAGE_TOLERANCE))
        found = solve_stage(stage.found.params, softness, stop_at)
        cost = measure(found.params)[0]
        best = machine.select(cost < stage.best[1], (found.params, cost), stage.best)
        # The stages may have passed a better place than they led to. If so, finish from there.
        retry = is_last & ~stage.is_retry & (cost > best[1])
        params = machine.select(retry, best[0], found.params)
        found = found._replace(params=params, steps=stage.found.steps + found.steps)
        return _Stage(found, softness / _HARDENING, best, retry, is_last & ~retry)

    parts: Any = start, start_cost, ZERO, NO
    first = _Stage(Solution(*parts), xp.minimum(2 * worst, _MOST_SOFTNESS), parts[:2], NO, NO)
    return machine.loop(lambda stage: ~stage.is_done, advance, first).found
