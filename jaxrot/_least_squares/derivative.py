"""The derivative of an optimum, by the implicit function theorem.

The gradient g stays zero as the problem's arrays θ change, so the optimum moves by −H⁻¹·∂g/∂θ. H is
the true Hessian, for Gauss and Newton's would be wrong wherever the residual is not zero. It is
written here once, as a pull-back: solve H·a = −(the cotangent), and differentiate a·g in θ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import jax
from jax import Array

from jaxrot._backend import DEVICE, NO, YES, ZERO, Flags, Floats, Integers
from jaxrot._calling.arrays import Tree
from jaxrot._compiler.context import is_traced, values_of
from jaxrot._compiler.derivatives.implicit import implicit
from jaxrot._compiler.derivatives.partials import Wanted, partial_jvp
from jaxrot._compiler.derivatives.pull_back import with_pull_back
from jaxrot._compiler.programs.sharding import varying_axes
from jaxrot._least_squares.levenberg import LIGHT
from jaxrot._least_squares.problem import Hessian, Linearisation, Problem, Solution
from jaxrot._least_squares.residuals import has_while_loop, widened

_MOST_POLISH = 0.01  # A Newton step that promises a larger share of the cost is not a last one.


class Differentiable(Problem, Protocol):
    def on_active_bounds(self, params: Tree) -> Self:
        """With the bounds that are active at this optimum held."""

    def hold(self, params: Tree) -> Tree:
        """The parameters, with the problem's own values for those that are held."""

    def curvature(self, params: Tree, at: Linearisation) -> Tree:
        """What the true Hessian adds for `at.residuals`."""

    def invert(self, matrix: Any, factor: Tree, rhs: Floats) -> Floats:
        """H⁻¹·rhs for one of its own matrices. This alone differs between dense and sparse."""

    def gradient(self, params: Tree, at: Linearisation) -> Floats:
        """That of `at.residuals`, in a form that JAX can differentiate."""

    def to_tangent(self, params: Tree, cotangent: Tree) -> Floats:
        """A cotangent of the parameters' entries, as one of a step."""

    def pull_back(self, wanted: Self, params: Tree, at: Linearisation, weights: "Weights") -> Tree:
        """The gradient of the weighted sum, in the problem's arrays that are `wanted`."""


class Weights(NamedTuple):
    """Of the held parameters, the cost and the gradient."""

    params: Tree
    cost: Floats
    gradient: Floats


Run: TypeAlias = Callable[..., Any]
"""`run(problem, stage, ...)` calls a stage on the backend and in the dtype that suit it."""


def differentiable(run: Run, problem: Tree, exact: Solution, rounded: Solution) -> Solution:
    """`rounded`, with the derivative of the optimum `exact`, which was found without one."""
    params, cost = with_pull_back(rounded[:2], (problem, exact), _PullBack(run))
    return rounded._replace(params=params, cost=cost)


@dataclass(frozen=True)
class _PullBack:
    run: Run

    def __call__(
        self, inputs: Tree, cotangent: Tree, wanted: tuple[int, ...], is_linear: bool
    ) -> list[Array]:
        # The problem's leaves come first, and the solution has no derivative of its own.
        problem, found = inputs
        options = {"run": self.run, "wanted": wanted, "is_linear": is_linear}
        try:
            results: list[Array] = self.run(problem, _pull_back, found, cotangent, **options)
        except (TypeError, ValueError) as error:
            if not has_while_loop(problem):
                raise
            raise ValueError(
                "The derivative of an optimum takes the residual's in reverse mode, which a "
                "`while_loop` does not have. Use `lax.scan`, or `fori_loop` with fixed bounds."
            ) from error
        return results if is_traced(results) else jax.device_put(results)


def _pull_back(
    problem: Differentiable,
    found: Solution,
    cotangent: Tree,
    run: Run,
    wanted: tuple[int, ...],
    is_linear: bool,
) -> list[Floats]:
    backend, xp, leaves = problem.backend, problem.backend.xp, jax.tree.leaves(problem)
    problem = widened(problem, found.cost.dtype)
    # Only an optimum has a derivative. But one that nobody asks for must not spoil a batch.
    is_asked = is_linear or xp.stack([(x != 0).any() for x in jax.tree.leaves(cotangent)]).any()
    # As a factor, so that forward mode and higher orders have the NaN too.
    one = backend.nan_unless(found.converged | xp.logical_not(is_asked), xp.ones_like(found.cost))
    of_params, of_cost = jax.tree.map(lambda x: one * x.astype(one.dtype), cotangent)
    held = problem.on_active_bounds(found.params)
    constant = values_of(held) if backend is DEVICE else held
    polished = _polished(constant, found)
    # The optimum is a function of the problem here too, for the sake of the next derivative.
    found = found._replace(params=polished.params)
    params = held.hold(differentiable(run, problem, found, found).params)

    def product(v: Floats) -> Floats:
        image = polished.hessian.product(values_of(v)[:, None])[:, 0]
        return implicit(image, (held, params, polished.at, v), _product_tangent, skip_zeros=True)

    def invert(rhs: Floats) -> Floats:
        matrix = constant.damped(polished.hessian, polished.diagonal, 0 * polished.diagonal)
        return constant.invert(matrix, polished.factor, rhs)

    adjoint = backend.linear_solve(product, -held.to_tangent(params, of_params), invert)
    # The parameters' own move does not change the cost, for they are optimal.
    matters = found.converged | is_asked
    weights = Weights(of_params, of_cost, xp.where(matters, adjoint, 0))
    marks = (Wanted() if k in wanted else None for k in range(len(leaves)))
    marked = jax.tree.unflatten(jax.tree.structure(problem), marks)
    results = jax.tree.leaves(held.pull_back(marked, params, polished.at, weights))

    def finished(k: int, x: Floats) -> Floats:
        # In `shard_map`, that of an array which the devices share is already their sum.
        is_own = varying_axes(one) <= varying_axes(x)
        return (xp.where(matters, one * x, 0) if is_own else x).astype(leaves[k].dtype)

    return list(map(finished, wanted, results))


def _product_tangent(_: Floats, inputs: Tree, changes: Tree) -> Floats:
    """Of the true Hessian times v. Only a second derivative of the optimum traces it."""

    def product(inputs: tuple[Differentiable, Tree, Linearisation, Floats]) -> Floats:
        problem, params, at, v = inputs

        def gradient(step: Array) -> Floats:
            return problem.gradient(problem.plus(params, step), at)

        return jax.jvp(gradient, (0 * at.gradient,), (v,))[1]

    return partial_jvp(product, inputs, changes)[1]


class _Polished(NamedTuple):
    params: Tree
    at: Linearisation
    hessian: Hessian
    diagonal: Floats
    factor: Tree
    factor_serves: Flags
    step: Floats
    predicted: list[Floats]


def _polished(problem: Differentiable, found: Solution) -> _Polished:
    """One Newton step from where the solve stopped, and the true Hessian there.

    What is left of the gradient bends directions that only a weak prior holds, so the derivative
    needs the optimum to far more digits than the cost does. The residuals there are those that the
    step predicts, r + J·s, like the multipliers of a primal–dual method. Their forces balance,
    whereas a stiff item would turn the rounding of a fresh residual into a large false force.
    """
    backend, xp = problem.backend, problem.backend.xp

    def factorised(
        params: Tree, is_first: Flags, predicted: Tree, old: Tree, keeps_old: Flags
    ) -> _Polished:
        at = problem.linearise(params)
        if predicted is not None:
            at = at._replace(residuals=backend.select(is_first, at.residuals, predicted))
        hessian = at.hessian.curved(problem.curvature(params, at), YES)
        diagonal = xp.maximum(hessian.diagonal(), at.diagonal)
        # Without damping, rounding in the gradient would move the step along a free gauge.
        matrix = problem.damped(hessian, diagonal, xp.where(is_first, LIGHT * diagonal, 0))
        rhs = xp.where(is_first & found.converged, -at.gradient, 0)
        old = matrix.no_factor() if old is None else old
        step, factor, serves = matrix.newton_step(rhs[:, None], old, keeps_old)
        is_small = abs((step[:, 0] * rhs).sum()) <= _MOST_POLISH * at.capped_cost
        s = problem.agreed(xp.where(is_small, step[:, 0], 0))
        predicted = list(map(xp.add, at.residuals, at.hessian.changes(s)))
        return _Polished(params, at, hessian, diagonal, factor, serves, s, predicted)

    # Two turns of one loop, so that the Hessian is compiled once.
    def turn(state: tuple[_Polished, Integers]) -> tuple[_Polished, Integers]:
        last, turns = state
        params = backend.when(turns == 1, lambda x: problem.plus(x, last.step), last.params)
        now = factorised(params, turns == 0, last.predicted, last.factor, last.factor_serves)
        return now, turns + 1

    first = partial(factorised, found.params, YES, None, None, NO)
    blank: Any = backend.placeholder(lambda: first()[1:], found.params)
    start = _Polished(found.params, *(blank or [None] * 7))._replace(factor_serves=NO), ZERO
    return backend.loop(lambda state: state[1] < 2, turn, start)[0]
