"""A least-squares problem with a dense Jacobian."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, Self, TypeVar, cast

import jax
import numpy as np
from jax import Array

from jaxrot._backend import DEVICE, HOST, YES, Backend, Flags, Floats, Tree
from jaxrot._calling.context import is_eager, values_of
from jaxrot._compiler.float64 import FLOAT64, run_in, unpacked, working_in
from jaxrot._compiler.partials import partial_vjp
from jaxrot._compiler.products import matmul
from jaxrot._compiler.programs import run_compiled
from jaxrot._least_squares.damping import FIRST_DAMPING
from jaxrot._least_squares.derivative import Weights
from jaxrot._least_squares.differences import probe_lengths, slopes
from jaxrot._least_squares.losses import Loss
from jaxrot._least_squares.problem import Linearisation
from jaxrot._least_squares.residuals import Function, jacobian, with_value
from jaxrot._sparse.threads import one_blas_thread
from jaxrot.optim._hessian import DenseHessian, DenseMatrix
from jaxrot.optim._unknowns import Unknowns

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
_MOST_PRICE = 8  # In steps. With a longer wait, a solve would use up its hundred.


def _in_jax(method: F) -> F:
    """A method that is compiled by itself on the host, and traced only once on the device."""

    @wraps(method)
    def call(self: "DenseProblem", *arguments: Tree) -> Any:
        return self.compiled(method, replace(self, backend=DEVICE), *arguments)

    return cast(F, call)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseProblem:
    """The protocols explain its methods."""

    residuals: Function
    loss: Loss
    unknowns: Unknowns
    backend: Backend = field(default=DEVICE, metadata={"static": True})
    first_damping = FIRST_DAMPING

    @property
    def working(self) -> np.dtype[Any]:
        return self.residuals.retyping.target

    @property
    def eps(self) -> float:
        return self.residuals.eps

    def compiled(self, function: Callable[..., T], *arguments: Tree) -> T:
        results = run_compiled(function, *arguments)
        return values_of(results) if self.backend is HOST else results

    def agreed(self, tree: T) -> T:
        return tree

    # The iteration.

    def plus(self, params: Tree, step: Floats) -> Tree:
        return self.compiled(Unknowns.plus, self.unknowns, params, step)

    def clipped(self, params: Tree) -> Tree:
        is_free = self.unknowns.bounds is None
        return params if is_free else self.compiled(Unknowns.clipped, self.unknowns, params)

    @_in_jax
    def jacobian(self, params: Tree) -> tuple[Floats, Floats]:
        """J, and the residuals."""
        unknowns = self.unknowns
        return jacobian(
            lambda step: self.residuals(unknowns.expanded(params, step, 1)), unknowns.zero(params)
        )

    def linearise(self, params: Tree) -> Linearisation:
        return self._linearisation(params, *self.jacobian(params))

    def _linearisation(self, params: Tree, J: Floats, r: Floats) -> Linearisation:
        xp = self.backend.xp
        magnitudes, room = self.compiled(_surroundings, self.unknowns, params)
        if room is not None:
            # A root has an infinite slope on its bound, so that is taken from just inside.
            lower, upper = room
            nudge = self.eps**0.5 * xp.where(
                magnitudes > 0, magnitudes, xp.minimum(upper - lower, 1)
            )
            inwards = xp.where(lower == 0, nudge, xp.where(upper == 0, -nudge, 0))
            J = self.backend.when(
                ~xp.isfinite(J).all(), lambda _: self.jacobian(self.plus(params, inwards))[0], J
            )
        cost = capped = 0.5 * (r * r).sum()
        weights = bends = None
        if self.loss.name is not None:
            cost, capped, weights, bends = self.compiled(_robust, self.loss, r)
        hessian = DenseHessian(J, weights, bends, self.backend)
        gradient = hessian.times(hessian.force(r), J)
        diagonal = hessian.diagonal()
        return Linearisation(cost, capped, [r], gradient, hessian, diagonal, magnitudes, room)

    def damped(self, hessian: Any, diagonal: Floats, shift: Floats) -> DenseMatrix:
        return DenseMatrix(hessian, diagonal, shift)

    @property
    def curvature_price(self) -> int:
        return int(min(self.unknowns.size // 2, _MOST_PRICE))

    def rough_curvature(self, params: Tree, at: Linearisation, diagonal: Floats) -> Floats:
        return self.visit(params, 0 * diagonal, at, diagonal, YES)[2]

    def visit(
        self, params: Tree, step: Floats, at: Linearisation, diagonal: Floats, probes: Flags
    ) -> tuple[Tree, Linearisation, Floats]:
        xp, n, hessian = self.backend.xp, len(step), cast(DenseHessian, at.hessian)
        lengths = probe_lengths(xp, at, diagonal, self.eps)
        force = hessian.force(at.residuals[0])

        def evaluate(state: Any) -> Any:
            """Each unknown goes back in turn, then each goes ahead, and last comes the step."""
            k, gradients, *_ = state
            probe = xp.where(np.arange(n) == k % n, xp.where(k < n, -lengths, lengths), 0)
            moved = self.plus(params, xp.where(k < 2 * n, probe, step))
            J, r = self.jacobian(moved)
            is_row = np.arange(2 * n)[:, None] == k
            return k + 1, xp.where(is_row, hessian.times(force, J)[None], gradients), moved, J, r

        first, blank = xp.where(probes, 0, 2 * n), xp.zeros((2 * n, n), step.dtype)
        start = first, blank, params, hessian.J, at.residuals[0]
        _, gradients, moved, J, r = self.backend.loop(lambda x: x[0] <= 2 * n, evaluate, start)
        S = slopes(xp, gradients[:n], at.gradient[None], gradients[n:], lengths[:, None])
        # On a group the slopes also have a skew part, from the Lie bracket.
        return moved, self._linearisation(moved, J, r), (S + S.T) / 2

    @property
    def is_truncated(self) -> bool:
        return self.loss.softness is not None

    def softened(self, softness: Floats) -> Self:
        return replace(self, loss=replace(self.loss, softness=softness))

    def cost_and_worst(self, params: Tree) -> tuple[Floats, Floats]:
        r = self.jacobian(params)[1]
        worst = (r * r).max(initial=0) / self.loss.scale**2
        return self.compiled(_robust, self.loss, r)[0], worst.astype(self.working)

    # The derivative.

    def on_active_bounds(self, params: Tree) -> Self:
        if self.unknowns.bounds is None:
            return self
        at, where = values_of(self).linearise(params), self.backend.xp.where
        assert at.room is not None
        below, above = (at.room[0] >= 0) & (at.gradient > 0), (at.room[1] <= 0) & (at.gradient < 0)
        sides = where(below, -1, where(above, 1, 0))
        return replace(self, unknowns=replace(self.unknowns, sides=sides))

    def hold(self, params: Tree) -> Tree:
        is_free = self.unknowns.sides is None
        return params if is_free else self.compiled(Unknowns.hold, self.unknowns, params)

    def curvature(self, params: Tree, at: Linearisation) -> Floats:
        r, hessian = at.residuals[0], cast(DenseHessian, at.hessian)
        return self._curvature(params, hessian.force(r))

    @_in_jax
    def _curvature(self, params: Tree, force: Any) -> Floats:
        def work(step: Array) -> Array:
            return matmul(force, self.residuals(self.unknowns.expanded(params, step, 2)))

        S: Floats = jacobian(jax.grad(work), self.unknowns.zero(params))[0]
        return S

    def invert(self, matrix: DenseMatrix, factor: Tree, rhs: Floats) -> Floats:
        return matrix.solve_exactly(rhs)

    def _cost_and_gradient(self, params: Tree, known: Floats) -> tuple[Array, Array]:
        def cost(step: Array) -> Array:
            r = self.residuals(self.unknowns.expanded(params, step, 1))
            return self.loss.cost(with_value(r, known) ** 2)

        both: tuple[Array, Array] = jax.value_and_grad(cost)(self.unknowns.zero(params))
        return both

    def gradient(self, params: Tree, at: Linearisation) -> Floats:
        return self._cost_and_gradient(params, at.residuals[0])[1]

    def to_tangent(self, params: Tree, cotangent: Tree) -> Floats:
        return self.compiled(Unknowns.to_tangent, self.unknowns, params, cotangent)

    def pull_back(self, wanted: Self, params: Tree, at: Linearisation, weights: Weights) -> Tree:
        return self._pull_back(wanted, params, at.residuals[0], weights)

    @_in_jax
    def _pull_back(self, wanted: Self, params: Tree, known: Floats, weights: Weights) -> Tree:
        def with_sides(problem: Self, sides: Any) -> Self:
            unknowns = replace(problem.unknowns, sides=sides)
            return replace(problem, unknowns=unknowns, backend=DEVICE)

        def weighed(problem: Self) -> Weights:
            problem = with_sides(problem, self.unknowns.sides)
            held = problem.unknowns.hold(params)
            return Weights(held, *problem._cost_and_gradient(held, known))

        return partial_vjp(weighed, with_sides(self, None), with_sides(wanted, None), weights)


def _surroundings(unknowns: Unknowns, params: Tree) -> tuple[Floats, tuple[Floats, Floats] | None]:
    return unknowns.magnitudes(params), unknowns.room(params)


def _robust(loss: Loss, r: Array) -> tuple[Floats, Floats, Floats, Floats]:
    """The cost, the capped cost, and the `weights` and `bends` of the Hessian."""
    weights, second = loss.slopes(squares := r * r)
    return loss.cost(squares), loss.capped_cost(squares), weights, second * squares


def run(problem: DenseProblem, stage: Callable[..., T], *arguments: Tree, **options: Any) -> T:
    """`stage(problem, ...)` in the working dtype, and on the host if all is concrete.

    There only the residual is compiled, and not the loops around it.
    """
    arrays = (x for x in jax.tree.leaves(problem) if isinstance(x, jax.Array))
    is_for_host = problem.working == FLOAT64 and is_eager(problem, arguments)
    if not (is_for_host and all(x.is_fully_addressable for x in arrays)):
        return run_in(problem.working, stage, problem, *arguments, **options)
    with working_in(FLOAT64), one_blas_thread():
        problem = unpacked(problem)
        problem = replace(problem, residuals=jax.device_put(problem.residuals), backend=HOST)
        return stage(problem, *values_of(unpacked(arguments)), **options)
