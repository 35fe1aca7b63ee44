"""A least-squares problem with a dense Jacobian.

Its Hessian is kept as the Jacobian J. Forming JᵀWJ would drown the directions that are weakly
determined, so the solves first find a basis in which they are not weak.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, NamedTuple, Self, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax
from scipy.linalg import lapack

from jaxrot._backend import (
    DEVICE,
    HOST,
    NO,
    YES,
    ZERO,
    Backend,
    Flags,
    Floats,
    Integers,
    magnitude,
    one_blas_thread,
)
from jaxrot._calling.arrays import Tree
from jaxrot._compiler.context import is_eager, values_of
from jaxrot._compiler.derivatives.partials import partial_vjp
from jaxrot._compiler.fusion.products import matmul
from jaxrot._compiler.programs.float64 import FLOAT64, run_in, unpacked, working_in
from jaxrot._compiler.programs.reuse import run_compiled
from jaxrot._formulas.scaling import eps
from jaxrot._least_squares.derivative import Weights
from jaxrot._least_squares.levenberg import FIRST_DAMPING
from jaxrot._least_squares.losses import Loss
from jaxrot._least_squares.problem import Linearisation, Step, probe_lengths, slopes
from jaxrot._least_squares.residuals import Function, jacobian, with_value
from jaxrot._sparse.linear import HARMLESS_RIDGE, LEAST_DAMPING_POWER, SLIGHT, least_curvature
from jaxrot.optim._unknowns import Unknowns

_RIDGE_POWER = 0.75  # Eps to this power outweighs the rounding of a sum of millions of terms.
_SINGULAR = 45  # In eps. A curvature below this share of the diagonal is lost in forming JᵀWJ.

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
_MOST_PRICE = 8  # In steps. With a longer wait, a solve would use up its hundred.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseHessian:
    J: Floats
    weights: Floats | None
    """W's diagonal, or None for ones."""
    bends: Floats | None
    """What the loss's own curvature adds to the weights."""
    backend: Backend = field(metadata={"static": True})
    curvature: Floats | None = None

    def times(self, a: Any, b: Any) -> Floats:
        """One library call. Written out, each small product would be kernels to compile."""
        return a @ b if self.backend is HOST else matmul(a, b)

    def weighted(self, x: Floats) -> Floats:
        return x if self.weights is None else self.weights[:, None] * x

    def force(self, r: Floats) -> Floats:
        """W·r, for flat residuals."""
        return r if self.weights is None else self.weights * r

    def curved(self, curvature: Floats | None, wanted: Flags) -> Self:
        where = self.backend.xp.where
        weights = None if self.bends is None else self.weights + where(wanted, self.bends, 0)
        curvature = None if curvature is None else where(wanted, curvature, 0)
        return replace(self, weights=weights, curvature=curvature)

    def changes(self, step: Floats) -> list[Floats]:
        return [self.times(self.J, step)]

    def product(self, x: Floats) -> Floats:
        first = self.times(self.J.T, self.weighted(self.times(self.J, x)))
        return first if self.curvature is None else first + self.times(self.curvature, x)

    def diagonal(self) -> Floats:
        first = (self.J * self.weighted(self.J)).sum(axis=0)
        return abs(first if self.curvature is None else first + self.curvature.diagonal())


class _Basis(NamedTuple):
    columns: Floats
    """T, with T·Tᵀ about the inverse."""
    x: Floats
    is_definite: Flags
    is_solved: Flags
    turns: Integers


class DenseMatrix(NamedTuple):
    """A Hessian plus a diagonal shift. The protocol `Matrix` explains its methods."""

    hessian: DenseHessian
    diagonal: Floats
    shift: Floats

    def product(self, x: Floats) -> Floats:
        return self.hessian.product(x) + self.shift[:, None] * x

    def no_factor(self) -> None:
        return None

    def _divided(self, T: Floats, A: Any) -> Floats:
        """T·L⁻ᵀ for the Cholesky factor L of A, or NaN if it has none."""
        if self.hessian.backend is not HOST:
            L = lax.linalg.cholesky(A, symmetrize_input=False)
            return lax.linalg.triangular_solve(L, T, lower=True, transpose_a=True)
        L, failure = lapack.dpotrf(A, lower=True)
        return np.nan * T if failure else lapack.dtrtrs(L, T.T, lower=True)[0].T

    def step(
        self, rhs: Floats, old: Tree = None, reuse: Flags = NO, negligible: Floats | float = 0.0
    ) -> Step:
        """By a Cholesky factor with a ridge. If that matters, again in the basis that it gives."""
        hessian, small = self.hessian, eps(rhs)
        xp, times, ridge = hessian.backend.xp, hessian.times, small**_RIDGE_POWER
        shift = self.shift + small**LEAST_DAMPING_POWER * self.diagonal
        shift = xp.where(shift == 0, 1, shift)  # An unknown that nothing measures stays put.
        rest = xp.diag(shift) + (0 if hessian.curvature is None else hessian.curvature)

        def refine(last: _Basis) -> _Basis:
            Q = times(hessian.J, T := last.columns)
            A = times(Q.T, hessian.weighted(Q)) + times(T.T, times(rest, T))
            T = self._divided(T, A + ridge * np.eye(len(A), dtype=A.dtype))
            x = times(T, y := times(T.T, rhs))
            # The ridge's share of the energy y·y is this much at most.
            stretch = ((self.diagonal + shift)[:, None] * x * x).sum()
            is_exact = (last.turns > 0) | (ridge * stretch <= HARMLESS_RIDGE * (y * y).sum())
            works = xp.isfinite(stretch)
            x = xp.where(works, x, last.x)
            return _Basis(T, x, last.is_definite | works, works & is_exact, last.turns + 1)

        def unfinished(last: _Basis) -> Flags:
            return (last.turns == 0) | ((last.turns == 1) & last.is_definite & ~last.is_solved)

        units = xp.diag((self.diagonal + shift) ** -0.5)
        start = _Basis(units, xp.zeros_like(rhs), NO, NO, ZERO)
        _, x, is_definite, is_solved, _ = hessian.backend.loop(unfinished, refine, start)
        is_singular = (x * (_SINGULAR * small * self.diagonal[:, None] * x - rhs)).sum() > 0
        return Step(x, is_definite, is_solved, is_singular, None)

    def newton_step(self, rhs: Floats, old: Tree, keeps_old: Flags) -> tuple[Floats, None, Flags]:
        return self.step(rhs).vector, None, YES

    def solve_exactly(self, rhs: Floats) -> Floats:
        """H⁻¹·rhs for a flat rhs, or NaN if that has a part along what H does not determine.

        In the basis of J's singular vectors, scaled once more, H is well conditioned but for those.
        """
        hessian, n, small = self.hessian, len(rhs), eps(rhs)
        xp, times, is_held = hessian.backend.xp, hessian.times, self.diagonal == 0
        scale, rhs = xp.where(is_held, 1, self.diagonal) ** -0.5, xp.where(is_held, 0, rhs)

        def finite(x: Floats) -> Floats:  # A decomposition may hang on NaN.
            return xp.where(xp.isfinite(x), x, 0)

        roots = 1 if hessian.weights is None else magnitude(hessian.weights[:, None]) ** 0.5
        tall = xp.pad(roots * hessian.J * scale[None], [(0, n), (0, 0)])
        # R has the same singular vectors. A GPU's SVD of a tall matrix would allocate a square U.
        V = scale[:, None] * xp.linalg.svd(xp.linalg.qr(finite(tall), mode="r"))[2].T
        Q = times(hessian.J, V)
        H = first_order = times(Q.T, hessian.weighted(Q))
        if hessian.curvature is not None:
            H = H + times(V.T, times(hessian.curvature, V))
        measured = magnitude(first_order.diagonal())
        sizes = xp.maximum(measured, abs(H.diagonal()))
        unit = xp.where(measured >= least_curvature(rhs), sizes, 1) ** -0.5
        values, vectors = xp.linalg.eigh(finite(unit[:, None] * H * unit[None]))
        # Along a gauge, second derivatives leave what is left of the gradient: under √eps.
        is_flat, W = abs(values) < small**0.5, times(V * unit[None], vectors)
        parts, lengths = times(rhs, W), ((W / scale[:, None]) ** 2).sum(axis=0)
        is_free = is_flat & (parts**2 > SLIGHT**2 * lengths * ((scale * rhs) ** 2).sum())
        x = times(W, xp.where(is_flat, 0, parts / xp.where(is_flat, 1, values)))
        return hessian.backend.nan_unless(~is_free.any() & xp.isfinite(H).all(), x)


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

        def evaluate(state: Tree) -> Tree:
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

        return jacobian(jax.grad(work), self.unknowns.zero(params))[0]

    def invert(self, matrix: DenseMatrix, factor: Tree, rhs: Floats) -> Floats:
        return matrix.solve_exactly(rhs)

    def _cost_and_gradient(self, params: Tree, known: Floats) -> tuple[Array, Array]:
        def cost(step: Array) -> Array:
            r = self.residuals(self.unknowns.expanded(params, step, 1))
            return self.loss.cost(with_value(r, known) ** 2)

        return jax.value_and_grad(cost)(self.unknowns.zero(params))

    def gradient(self, params: Tree, at: Linearisation) -> Floats:
        return self._cost_and_gradient(params, at.residuals[0])[1]

    def to_tangent(self, params: Tree, cotangent: Tree) -> Floats:
        return self.compiled(Unknowns.to_tangent, self.unknowns, params, cotangent)

    def pull_back(self, wanted: Self, params: Tree, at: Linearisation, weights: Weights) -> Tree:
        return self._pull_back(wanted, params, at.residuals[0], weights)

    @_in_jax
    def _pull_back(self, wanted: Self, params: Tree, known: Floats, weights: Weights) -> Tree:
        def with_sides(problem: Self, sides: Array | None) -> Self:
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
