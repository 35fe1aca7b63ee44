"""A step within box constraints, by projected Newton iterations (Bertsekas 1982).

Clipping the free step would spoil it wherever unknowns are coupled. So the damped model is itself
minimised over the box, and an undamped step that promises nothing shows that the
Karush–Kuhn–Tucker conditions hold.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrot._backend import NO, YES, ZERO, Backend, Flags, Floats, Integers, Tree
from jaxrot._formulas.scaling import eps
from jaxrot._least_squares.problem import Linearisation, Matrix, Step

_MOST_TURNS = 50  # Each one lowers the model, so a step that is cut short still serves.
_HALVINGS = 8  # Shorter lengths are covered by the one that reaches the first bound.


class _State(NamedTuple):
    step: Step
    slope: Floats
    """The model's gradient at the step."""
    turns: Integers


def bounded_step(
    backend: Backend,
    matrix: Callable[[Floats], Matrix],
    at: Linearisation,
    diagonal: Floats,
    factor: Tree,
    negligible: Floats,
) -> Step:
    """The step within `at.room`. `matrix(more)` is the damped Hessian with more damping."""
    assert at.room is not None
    xp, small, product = backend.xp, eps(diagonal), matrix(0 * diagonal).product
    lower, upper, gradient = (x[:, None] for x in (*at.room, at.gradient))

    def is_active(s: Floats, slope: Floats) -> Flags:
        return ((s <= lower) & (slope > 0)) | ((s >= upper) & (slope < 0))

    def turn(state: _State) -> _State:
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
        return _State(newton._replace(vector=vector, is_solved=is_solved), slope, state.turns + 1)

    def unfinished(state: _State) -> Flags:
        return state.step.is_definite & ~state.step.is_solved & (state.turns < _MOST_TURNS)

    start = _State(Step(xp.zeros_like(gradient), YES, NO, NO, factor), gradient, ZERO)
    return backend.loop(unfinished, turn, start).step
