"""The one interface to the linear solvers.

Each gives a rough inverse, and conjugate gradients on the system in its factors do the rest. A
Cholesky factor usually leaves them nothing to do.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from jaxrot._backend import HOST, NO, YES, ZERO, Backend, Flags, Floats, Integers, Linear, magnitude
from jaxrot._calling.arrays import Tree
from jaxrot._compiler.context import by_platform
from jaxrot._compiler.programs.sharding import varying
from jaxrot._formulas.scaling import eps
from jaxrot._least_squares.problem import Step
from jaxrot._sparse.system import System

# Forming JᵀWJ rounds it by a few eps of its diagonal, so with a free gauge it may be indefinite.
# The factor gets a ridge that outweighs this: 4 eps, or in float64, which can afford it, 45.
_RIDGE_IN_EPS, _LEAST_RIDGE = 4, 1e-14
_RIDGE_GROWTH, _MOST_TRIES = 100, 4  # Long sums round by more. Beyond 10⁶ times, it is no rounding.
HARMLESS_RIDGE = 0.01  # With this share of a solution's energy, it changes the solution as little.
# A step is always damped by eps to this power, which keeps it finite along a free gauge. It has to
# lie well between eps, which the factor resolves, and eps², which products by J resolve.
LEAST_DAMPING_POWER = 1.25
_SLIGHT_SHIFT = 0.05  # Of the energy. Conjugate gradients then need only a few more iterations.
_STEP_TOLERANCE = 1e-4  # The next step corrects what is left.
_REUSE_TOLERANCE, _MOST_REUSE = 0.03, 3  # About a third of the time of a new factor.
_MOST_REFINEMENTS = 300  # About one is needed for each mode that is softer than the ridge.
# The relative error above which an inverse is NaN, by the bytes of its dtype. Float64's leaves room
# under the 1e-4 that derivatives promise, and float32's is what a chain of a hundred poses allows.
ACCURACY = {8: 2e-5, 4: 1e-2}
SLIGHT = 1e-3  # A right-hand side with no larger a share in a gauge is taken to ignore it.


class _Iterate(NamedTuple):
    x: Floats
    residual: Floats
    direction: Floats
    energy: Floats
    """rᵀMr, which is the error's own if M is good."""
    gain: Floats
    """The energy of the solution so far."""
    active: Flags
    steps: Integers


def conjugate_gradients(
    backend: Backend,
    product: Linear,
    M: Linear,
    rhs: Floats,
    tolerance: Floats | float,
    most_steps: Integers | int,
    floor: Floats | float = 0.0,
    is_exact: Callable[[Floats], Flags] | None = None,
    flat: Floats | float = 0.0,
) -> tuple[Floats, Floats]:
    """The solution (size, c), and each column's relative error in the energy norm, squared.

    It stops at a direction that is no more curved than the diagonal `flat`, and once the error's
    energy is below `floor`. It returns M·rhs if no steps are allowed, or if that `is_exact`.
    """
    xp = backend.xp

    def dot(a: Floats, b: Floats) -> Floats:
        return (a * b).sum(axis=0, keepdims=True)

    def ratio(wanted: Flags, a: Floats, b: Floats) -> Floats:
        return xp.where(wanted, a / xp.where(wanted, b, 1), 0)

    # The first pass has no direction yet, and only applies M, so that M is compiled once.
    def advance(state: _Iterate) -> _Iterate:
        x, residual, direction, energy, _, active, steps = state
        image = backend.when(steps > 0, product, direction)
        curvature = dot(direction, image)
        moving = active & (curvature > dot(direction, flat * direction))
        length = ratio(moving, energy, curvature)
        # Even with negative curvature, the first direction leads downhill.
        x = xp.where((steps == 1) & active & ~moving, direction, x + length * direction)
        residual = residual - length * image
        z = M(residual)
        new = dot(residual, z)
        # Not the first energy, which M inflates where it is nearly singular.
        gain = dot(x, rhs)
        active = (moving | (steps == 0)) & (new > xp.maximum(tolerance**2 * gain, floor))
        if is_exact is not None:
            active &= (steps > 0) | ~is_exact(z)
        direction = z + ratio(moving, new, energy) * direction
        return _Iterate(x, residual, direction, new, gain, active, steps + 1)

    def unfinished(state: _Iterate) -> Flags:
        return state.active.any() & (state.steps <= most_steps)

    zeros, zero = xp.zeros_like(rhs), xp.zeros_like(rhs[:1])
    start = _Iterate(zeros, rhs, zeros, zero, zero, zero == 0, ZERO)
    last = backend.loop(unfinished, advance, start)
    error = xp.where(last.energy == 0, 0, xp.where(last.gain > 0, 0, np.inf).astype(rhs.dtype))
    error += ratio(last.gain > 0, magnitude(last.energy), last.gain)
    is_first = last.steps == 1
    error = xp.where((is_first & ~last.active) | (magnitude(last.energy) <= floor), 0, error)
    return xp.where(is_first, last.direction, last.x), error[0]


def least_curvature(like: Floats) -> float:
    """The share λ of its diagonal that JᵀWJ resolves. Jx is then √λ long, and rounded by eps."""
    return (eps(like) / ACCURACY[like.dtype.itemsize]) ** 2


class LinearSolver(Protocol):
    @property
    def is_direct(self) -> bool:
        """Whether the inverse is exact but for rounding."""

    def factorise(self, system: System, shift: Floats) -> tuple[Tree, Flags]:
        """A factor of the system plus a diagonal, and whether that is positive definite."""

    def substitute(self, factor: Tree, rhs: Floats) -> Floats:
        """The inverse times rhs (size, c)."""


class _Factorised(NamedTuple):
    factor: Tree
    is_definite: Flags
    tries: Integers


class Damped(NamedTuple):
    """The matrix H + diag(shift), and how to solve with it."""

    system: System
    diagonal: Floats
    """The magnitudes of H's."""
    shift: Floats
    solver: LinearSolver

    @classmethod
    def of(
        cls, system: System, diagonal: Floats, solver: LinearSolver, shift: Floats | float = 0.0
    ) -> "Damped":
        shift = shift + 0 * diagonal
        # An unknown that nothing measures stays put.
        return cls(
            system, diagonal, system.backend.xp.where(shift + diagonal == 0, 1, shift), solver
        )

    def product(self, x: Floats) -> Floats:
        return self.system.product(x) + self.shift[:, None] * x

    def no_factor(self) -> Tree:
        factorise = partial(self.solver.factorise, self.system, self.shift)
        return self.system.backend.placeholder(lambda: factorise()[0], self.shift)

    def _ridge(self, tries: Integers) -> Floats:
        growth = _RIDGE_GROWTH ** (tries - 1).astype(self.shift.dtype)
        return max(_RIDGE_IN_EPS * eps(self.diagonal), _LEAST_RIDGE) * growth * self.diagonal

    def factorise(self, old: Tree, wanted: Flags = YES) -> _Factorised:
        """A new factor if one is `wanted`, with as small a ridge as rounding allows."""

        def attempt(state: _Factorised) -> _Factorised:
            tries = state.tries + 1
            found = self.solver.factorise(self.system, self.shift + self._ridge(tries))
            return _Factorised(*found, tries)

        def failing(state: _Factorised) -> Flags:
            return ~state.is_definite & (state.tries < _MOST_TRIES)

        return self.system.backend.loop(failing, attempt, _Factorised(old, ~wanted, ZERO))

    @property
    def most_iterations(self) -> int:
        # Without rounding, conjugate gradients would need one for each unknown.
        return _MOST_REFINEMENTS if self.solver.is_direct else 1000 + 2 * len(self.shift)

    def step(
        self, rhs: Floats, old: Tree, reuse: Flags = NO, negligible: Floats | float = 0.0
    ) -> Step:
        """A solution for rhs (size, c) that is good enough for a step, as in `Matrix.step`."""
        backend, xp = self.system.backend, self.system.backend.xp
        least = eps(rhs) ** LEAST_DAMPING_POWER * self.diagonal
        bounded = self._replace(shift=self.shift + least)

        def attempt(state: tuple[Step, Flags, Flags]) -> tuple[Step, Flags, Flags]:
            last, reuse, _ = state
            factor, is_definite, tries = self.factorise(last.factor, ~reuse)

            def ridge_share(x: Floats) -> Floats:
                energy = (x * rhs).sum()
                return (x * self._ridge(tries)[:, None] * x).sum() / xp.where(energy > 0, energy, 1)

            def is_exact(x: Floats) -> Flags:
                return ~reuse & (ridge_share(x) <= HARMLESS_RIDGE) & self.solver.is_direct

            def solve(_: object) -> tuple[Floats, Flags]:
                tolerance = xp.where(reuse, _REUSE_TOLERANCE, _STEP_TOLERANCE).astype(rhs.dtype)
                most = xp.where(reuse, _MOST_REUSE, self.most_iterations)
                M = partial(self.solver.substitute, factor)
                x, error = conjugate_gradients(
                    backend, bounded.product, M, rhs, tolerance, most, negligible, is_exact
                )
                return x, (error <= tolerance**2).all()

            x, is_solved = backend.when(is_definite, solve, (xp.zeros_like(rhs), NO))
            found = Step(x, is_definite, is_solved, ridge_share(x) > 0.5, factor)
            return found, NO, reuse & ~is_solved  # If the old factor fell short, go round again.

        start = Step(rhs, NO, NO, NO, old), reuse & self.solver.is_direct, YES
        return backend.loop(lambda state: state[2], attempt, start)[0]

    def rough_step(self, rhs: Floats) -> tuple[Floats, Tree]:
        """A solution in which modes as soft as rounding do not matter, and its factor.

        A direct factor in float64 gives that by itself, and so nothing more is compiled.
        """
        if not (self.solver.is_direct and rhs.dtype == np.float64):
            step = self.step(rhs, self.no_factor())
            return step.vector, step.factor
        factor, is_definite, _ = self.factorise(self.no_factor())
        x = self.solver.substitute(factor, rhs)
        return self.system.backend.xp.where(is_definite, x, 0), factor

    def newton_step(self, rhs: Floats, old: Tree, keeps_old: Flags) -> tuple[Floats, Tree, Flags]:
        """`rough_step`, and whether the shift is so slight that its factor serves without it."""

        def plain(_: object) -> tuple[Floats, Tree, Flags]:
            return *self.rough_step(rhs), varying(keeps_old & NO, rhs)

        if not (self.solver.is_direct and rhs.dtype == np.float64):
            return plain(None)
        if self.system.backend is HOST:
            return self._probed_step(rhs, old, keeps_old)
        # For the probe a GPU would launch thousands of kernels, and it would hold two factors.
        return by_platform(old, lambda old: self._probed_step(rhs, old, keeps_old), plain)

    def _probed_step(self, rhs: Floats, old: Tree, keeps_old: Flags) -> tuple[Floats, Tree, Flags]:
        """A probe with no pattern stretches most along the softest modes, which a shift hides."""
        backend, xp = self.system.backend, self.system.backend.xp
        factor, is_definite, _ = self.factorise(old, ~keeps_old)
        probe = xp.sqrt(self.diagonal) * xp.cos(xp.arange(len(rhs), dtype=rhs.dtype) ** 2)
        both = xp.stack([rhs, probe[:, None]])

        def solve(_: Floats) -> Floats:  # In turn, for one column has much quicker loops than two.
            return backend.map(partial(self.solver.substitute, factor), both)

        x, y = backend.when(is_definite & (rhs != 0).any(), solve, xp.zeros_like(both))
        return x, factor, (y[:, 0] * (self.shift * y[:, 0] - _SLIGHT_SHIFT * probe)).sum() < 0

    def solve_exactly(self, factor: Tree, rhs: Floats, is_lenient: bool = False) -> Floats:
        """H⁻¹·rhs (size, c) with no shift, and NaN in each column that H does not determine.

        A right-hand side that is orthogonal to a free gauge at the exact optimum has a slight part
        along it at the computed one. If conjugate gradients diverge on that part, a lenient solve
        falls back on the factor alone, whose ridge keeps the result finite.
        """
        backend, xp = self.system.backend, self.system.backend.xp
        is_held, accuracy = self.diagonal == 0, ACCURACY[rhs.dtype.itemsize]
        undamped = self._replace(shift=is_held.astype(rhs.dtype))
        rhs, scale = xp.where(is_held[:, None], 0, rhs), (self.diagonal + undamped.shift)[:, None]
        flat = least_curvature(rhs) * scale

        def dot(a: Floats, b: Floats) -> Floats:
            return (a * b).sum(axis=0)

        def is_determined(x: Floats) -> Flags:
            """Whether H is curved along x. Curvatures are shares of the diagonal."""
            length, energy = dot(x, scale * x), dot(x, rhs)
            first_order = dot(x, replace(self.system, curvature=None).product(x))
            is_measured: Flags = first_order >= dot(x, flat * x)
            # Along a gauge, second derivatives add what is left of the gradient: under √eps. Where
            # they make up nearly all the curvature, it has to be more than that.
            is_bent: Flags = energy >= eps(x) ** 0.5 * length
            return (is_measured & (first_order >= SLIGHT * energy)) | is_bent

        def attempt(state: tuple[Floats, Flags, Integers]) -> tuple[Floats, Flags, Integers]:
            last, was_good, tries = state
            M, most = partial(self.solver.substitute, factor), self.most_iterations * (tries == 0)
            # It aims far below the accuracy, because stiff modes can hold nearly all the energy.
            x, error = conjugate_gradients(
                backend, undamped.product, M, rhs, accuracy**2, most, flat=flat
            )
            miss, slight = rhs - undamped.product(x), SLIGHT**2 * dot(rhs, rhs / scale)
            is_aside = dot(x, rhs) ** 2 <= slight * dot(x, scale * x)
            will_do = (dot(miss, miss / scale) <= slight) & (is_determined(x) | is_aside)
            is_good = xp.where(tries == 0, (error <= accuracy**2) & is_determined(x), will_do)
            return xp.where(was_good[None], last, x), was_good | is_good, tries + 1

        def failing(state: tuple[Floats, Flags, Integers]) -> Flags:
            return ~state[1].all() & (state[2] < 1 + (is_lenient and self.solver.is_direct))

        x, is_good, _ = backend.loop(failing, attempt, (rhs, xp.zeros(rhs.shape[1], bool), ZERO))
        return backend.nan_unless(is_good[None], x)
