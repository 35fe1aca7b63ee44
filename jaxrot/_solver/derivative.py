"""The derivative of an optimum, by the implicit function theorem.

The gradient stays zero as the problem changes, so the optimum moves by −H⁻¹ times the gradient's
change. H is the true Hessian. Gauss and Newton's would be wrong wherever the residual is not zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrot._compiler.implicit import partial_jvp
from jaxrot._solver.cg import Linear
from jaxrot._solver.levenberg import Linearisation, Problem
from jaxrot._solver.linear import Damped
from jaxrot._solver.machine import NO, YES, ZERO, Flags, Floats, Integers


class Differentiable(Protocol):
    def plus(self, params: Any, step: Floats) -> Any: ...
    def hold(self, params: Any) -> Any:
        """The parameters, with the problem's own values for those that are fixed."""


_STEP_DAMPING = 1e-10  # Or rounding in the gradient would move the step along a free gauge.
P = TypeVar("P", bound=Differentiable)


class Polished(NamedTuple):
    params: Any
    at: Linearisation
    hessian: Damped
    factor: Any

    def solve(self, rhs: Floats) -> Floats:
        """H⁻¹·rhs, or NaN if the problem does not determine it."""
        machine = self.hessian.system.machine
        rhs = machine.xp.where(self.hessian.diagonal == 0, 0, rhs)
        tries = 2 if self.hessian.solver.is_direct else 1

        # What ignores a free gauge at the solution has a slight part in it at the polished one.
        def attempt(state: tuple[Floats, Flags, Integers]) -> tuple[Floats, Flags, Integers]:
            x, determined = self.hessian.solve_exactly(self.factor, rhs[:, None], state[2] > 0)
            return x[:, 0], determined[0], state[2] + 1

        start: tuple[Floats, Flags, Integers] = rhs, NO, ZERO
        x, determined, _ = machine.loop(lambda x: ~x[1] & (x[2] < tries), attempt, start)
        return machine.nan_unless(determined, x)


def polish(problem: Problem, params: Any, converged: Flags) -> Polished:
    """One Newton step from where the solve stopped, and the true Hessian there.

    What is left of the gradient bends directions that only a weak prior holds, so the derivative
    needs the optimum to far more digits than the cost does.
    """
    machine, xp = problem.machine, problem.machine.xp

    def hessian_at(params: Any, damping: Floats | float = 0.0) -> tuple[Linearisation, Damped]:
        at = problem.linearise(params)
        system = at.system.curved(problem.curvature(params, exact=True), YES)
        diagonal = xp.maximum(system.diagonal(), at.diagonal)
        return at, Damped.of(system, diagonal, problem.solver, damping * diagonal)

    # Two turns of one loop, so that the Hessian is compiled once.
    def turn(state: tuple[Polished, Integers]) -> tuple[Polished, Integers]:
        last, turns = state

        def newton_step(params: Any) -> Any:
            rhs = -last.at.gradient[:, None]
            step = problem.solver.substitute(last.factor, rhs)
            is_small = abs((step * rhs).sum()) <= 0.01 * last.at.cost  # And not NaN.
            return problem.plus(params, xp.where(is_small, step[:, 0], 0))

        params = machine.when(converged & (turns == 1), newton_step, last.params)
        at, hessian = hessian_at(params, xp.where(turns == 0, _STEP_DAMPING, 0.0))
        factor = hessian.factorise(last.factor).factor
        return Polished(params, at, hessian, factor), turns + 1

    def blank() -> Polished:
        at, hessian = hessian_at(params)
        return Polished(None, at, hessian, hessian.no_factor())

    nothing = machine.placeholder(blank, params) or Polished(*[None] * 4)
    start = nothing._replace(params=params), ZERO
    return machine.loop(lambda state: state[1] < 2, turn, start)[0]


def optimum_tangent(
    problem: P,
    change: Any,
    reported: Any,
    params: Any,
    cost_and_gradient: Callable[[P, Any], tuple[Floats, Floats]],
    solve: Callable[[Linear, Floats], Floats],
) -> tuple[Any, Floats]:
    """How the `reported` optimum and its cost move with a `change` of the problem's arrays.

    `params` is the same optimum, or a polished one, and `solve(product, rhs)` inverts the Hessian
    there. The result can be differentiated again.
    """

    def at_optimum(problem: P) -> tuple[Floats, Floats]:
        return cost_and_gradient(problem, problem.hold(params))

    # The parameters' own move does not change the cost, for they are optimal.
    (_, gradient), (cost_change, force) = partial_jvp(at_optimum, problem, change)
    zero = jnp.zeros_like(gradient)

    def product(step: Array) -> Any:
        def gradient_at(step: Array) -> Floats:
            return cost_and_gradient(problem, problem.plus(params, step))[1]

        return jax.jvp(gradient_at, (zero,), (step,))[1]

    step = lax.custom_linear_solve(product, -force, solve, symmetric=True)

    def moved(inputs: tuple[P, Array]) -> Any:
        return inputs[0].hold(problem.plus(reported, inputs[1]))

    return partial_jvp(moved, (problem, zero), (change, step))[1], cost_change
