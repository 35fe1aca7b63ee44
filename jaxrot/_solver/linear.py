"""The one interface to the linear solvers.

Each gives a rough inverse, and conjugate gradients on the system in its factors do the rest. A
Cholesky factor leaves them nothing to do in float64, and in float32 only the softest modes.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxrot._formulas.scaling import eps
from jaxrot._solver.cg import conjugate_gradients
from jaxrot._solver.machine import NO, YES, ZERO, Flags, Floats, Integers
from jaxrot._solver.system import System

LEAST_DAMPING = 1e-14  # Of the diagonal. It makes a system with a free gauge regular.
_MOST_TRIES = 4
_MOST_REFINEMENTS = 300
_STEP_TOLERANCE = 1e-4  # The next step corrects what is left.
_REUSE_TOLERANCE, _MOST_REUSE = 0.03, 3  # About a third of the time of a new factor.


class LinearSolver(Protocol):
    @property
    def is_direct(self) -> bool:
        """Whether the inverse is exact but for rounding."""

    def factorise(self, system: System, shift: Floats) -> tuple[Any, Flags]:
        """A factor of the system plus a diagonal, and whether that is positive definite."""

    def substitute(self, factor: Any, rhs: Floats) -> Floats:
        """The inverse times rhs (size, c)."""


class Damped(NamedTuple):
    """The matrix H + diag(shift), and how to solve with it."""

    system: System
    diagonal: Floats
    """Its magnitudes before the shift."""
    shift: Floats
    solver: LinearSolver

    @classmethod
    def of(
        cls, system: System, diagonal: Floats, solver: LinearSolver, shift: Floats | float = 0.0
    ) -> "Damped":
        shift = shift + LEAST_DAMPING * diagonal
        # What nothing measures stays put.
        return cls(system, diagonal, system.machine.xp.where(shift == 0, 1, shift), solver)

    def product(self, x: Floats) -> Floats:
        return self.system.product(x) + self.shift[:, None] * x

    def no_factor(self) -> Any:
        factorise = partial(self.solver.factorise, self.system, self.shift)
        return self.system.machine.placeholder(lambda: factorise()[0], self.shift)

    def factorise(self, old: Any, wanted: Flags = YES) -> "Factorised":
        """A factor if one is `wanted`, with as little further shift as rounding allows."""
        machine, small = self.system.machine, eps(self.diagonal)

        def attempt(state: Factorised) -> Factorised:
            extra = 4 * small * small ** (-0.2 * state.tries.astype(self.shift.dtype))
            found = self.solver.factorise(self.system, self.shift + extra * self.diagonal)
            return Factorised(*found, state.tries + 1)

        def failing(state: Factorised) -> Flags:
            return ~state.definite & (state.tries < _MOST_TRIES)

        return machine.loop(failing, attempt, Factorised(old, ~wanted, ZERO))

    def solve(
        self, factor: Any, rhs: Floats, tolerance: Floats | float, most_steps: Any = None
    ) -> tuple[Floats, Floats]:
        """As `conjugate_gradients`."""
        steps = self.most_steps if most_steps is None else most_steps
        M = partial(self.solver.substitute, factor)
        return conjugate_gradients(self.system.machine, self.product, M, rhs, tolerance, steps)

    @property
    def needs_refining(self) -> bool:
        return not self.solver.is_direct or self.shift.dtype != np.float64

    @property
    def most_steps(self) -> int:
        return _MOST_REFINEMENTS if self.solver.is_direct else 1000 + 2 * len(self.shift)

    def solve_exactly(self, factor: Any, rhs: Floats, rough: Flags = NO) -> tuple[Floats, Flags]:
        """The solution without any damping, and for each column whether the system determines it.

        It does not if the iteration gave up, or if the solution runs off along a free gauge. With
        `rough` the factor alone solves, and the gauge may run off if `rhs` hardly has a part in it.
        """
        small, system, xp = eps(rhs), self.system, self.system.machine.xp
        undamped = self._replace(shift=(self.diagonal == 0).astype(rhs.dtype))
        # A tighter tolerance would chase rounding into a gauge that `rhs` has no part in.
        tolerance, steps = max(small**0.6, 3e-7), xp.where(rough, 0, self.most_steps)
        x, error = undamped.solve(factor, rhs, tolerance, steps)

        def squared(v: Floats, power: int) -> Floats:
            return (v * (self.diagonal + undamped.shift)[:, None] ** power * v).sum(axis=0)

        length, curvature, slight = squared(x, 1), (x * rhs).sum(axis=0), 1e-6 * squared(rhs, -1)
        # Along a gauge the true Hessian has what is left of the gradient, and JᵀWJ only eps².
        measured = (x * replace(system, curvature=None).product(x)).sum(axis=0)
        least = xp.maximum(max(1e3 * small**2, 1e-22) * length, 1e-3 * curvature)
        is_bound = (measured >= least) | (curvature >= small**0.5 * length)
        will_do = (squared(rhs - undamped.product(x), -1) <= slight) & (
            is_bound | (curvature**2 <= slight * length)
        )
        return x, xp.where(rough, will_do, (error <= small**0.6) & is_bound)

    def step(self, old: Any, reuse: Flags, rhs: Floats) -> "Step":
        """A solution that is good enough for a step. With `reuse`, it tries the old factor first.

        Near the optimum the matrix hardly changes, so a few iterations do for a factorisation.
        """
        machine, xp = self.system.machine, self.system.machine.xp

        def attempt(state: tuple[Step, Flags, Flags]) -> tuple[Step, Flags, Flags]:
            last, reuse, _ = state
            factor, definite, tries = self.factorise(last.factor, ~reuse)
            exact = (tries == 1) & (not self.needs_refining)
            steps = xp.where(reuse, _MOST_REUSE, xp.where(exact, 0, self.most_steps))
            enough = xp.where(reuse, _REUSE_TOLERANCE, _STEP_TOLERANCE).astype(rhs.dtype)

            def solve(_: object) -> tuple[Floats, Flags]:
                x, error = self.solve(factor, rhs, enough, steps)
                return x, exact | (error <= enough**2).all()

            x, solved = machine.when(definite, solve, (xp.zeros_like(rhs), NO))
            return Step(x, definite, solved, factor), NO, reuse & ~solved

        start = Step(rhs, NO, NO, old), reuse, YES
        return machine.loop(lambda state: state[2], attempt, start)[0]


class Factorised(NamedTuple):
    factor: Any
    definite: Flags
    tries: Integers


class Step(NamedTuple):
    vector: Floats
    """Zero unless the matrix is `definite`."""
    definite: Flags
    solved: Flags
    factor: Any
