"""A least-squares problem with a dense Jacobian."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxrot._backend import DEVICE, Floats, Tree
from jaxrot._compiler.float64 import run_in
from jaxrot._compiler.partials import partial_vjp
from jaxrot._compiler.products import matmul
from jaxrot._compiler.programs import Program
from jaxrot._least_squares.damping import FIRST_DAMPING
from jaxrot._least_squares.derivative import Weights
from jaxrot._least_squares.losses import Loss
from jaxrot._least_squares.manifold import Manifold
from jaxrot._least_squares.problem import Linearisation
from jaxrot._least_squares.residuals import jacobian, with_value
from jaxrot._sparse.dense import Dense, least_norm_solution
from jaxrot._sparse.linear import Damped
from jaxrot._sparse.system import Jacobians, System
from jaxrot.optim._bounds import Bounds, joined

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseProblem:
    """To the linear solver it is one item, on one block. The protocols explain its methods."""

    residuals: Program
    loss: Loss
    bounds: list[Bounds] | None
    manifold: Manifold = field(metadata={"static": True})
    working: np.dtype[Any] = field(metadata={"static": True})
    sides: Array | None = None
    """Once they are settled, −1 or 1 for each unknown whose lower or upper bound is active."""
    backend = DEVICE
    first_damping = FIRST_DAMPING
    curvature_price = 0

    @property
    def eps(self) -> float:
        return max(float(np.finfo(self.working).eps), self.residuals.code.narrowed_eps)

    @property
    def box(self) -> Bounds:
        return joined(self.bounds or [], self.working)

    def run(self, stage: Callable[..., T], *arguments: Tree, **options: Any) -> T:
        return run_in(self.working, stage, self, *arguments, **options)

    def agreed(self, tree: T) -> T:
        return tree

    def damped(self, hessian: Any, diagonal: Floats, shift: Floats) -> Damped:
        return Damped.of(hessian, diagonal, Dense(), shift)

    def plus(self, params: Tree, step: Floats) -> Tree:
        step = step if self.sides is None else jnp.where(self.sides == 0, step, 0)
        moved = self.manifold.plus(params, self.manifold.flat_zero(params)[1](step))
        if self.bounds is None:
            return moved
        (lower, upper), x = self.box, self.manifold.ordinary(params)
        # A step that goes up to a bound lands on it, however the sum is rounded.
        y = jnp.where((step < 0) & (step <= lower - x), lower, x + step)
        y = jnp.where((step > 0) & (step >= upper - x), upper, y)
        return self.manifold.with_ordinary(moved, self.box.clip(y))

    def clipped(self, params: Tree) -> Tree:
        if self.bounds is None:
            return params
        return self.manifold.with_ordinary(params, self.box.clip(self.manifold.ordinary(params)))

    def item_sums(self, params: Tree) -> Floats:
        """For each residual, a number that is finite only if it and its derivatives are."""
        J, r = self._jacobian(self.clipped(params))
        return r * r + (J * J).sum(axis=1)

    def _jacobian(self, params: Tree) -> tuple[Array, Array]:
        zero = self.manifold.flat_zero(params)[0]
        return jacobian(lambda step: self.residuals(self.plus(params, step)), zero)

    def linearise(self, params: Tree) -> Linearisation:
        (J, r), room = self._jacobian(params), None
        if self.bounds is not None:
            x = self.manifold.ordinary(params)
            room = lower, upper = self.box.lower - x, self.box.upper - x
            # A root has an infinite slope on its bound, so that is taken from just inside.
            nudge = self.eps**0.5 * jnp.where(x == 0, jnp.minimum(upper - lower, 1), abs(x))
            inwards = jnp.where(lower == 0, nudge, jnp.where(upper == 0, -nudge, 0))
            J = DEVICE.when(
                ~jnp.isfinite(J).all(), lambda _: self._jacobian(self.plus(params, inwards))[0], J
            )
        WJ = self.loss.slopes(r * r)[0][:, None] * J
        return Linearisation(
            self.loss.cost(r * r),
            self.loss.capped_cost(r * r),
            [r[None]],
            matmul(r, WJ),
            System(
                [Jacobians(np.zeros((1, 1), np.int32), J[None], WJ[None])], 1, J.shape[1], DEVICE
            ),
            (J * WJ).sum(axis=0),
            ravel_pytree(self.manifold.magnitudes(params))[0],
            room,
        )

    def curvature(self, params: Tree, at: Linearisation) -> Tree:
        """That of the residuals, and that of the loss, which acts on each entry apart."""
        r = jnp.asarray(at.residuals[0][0])
        weights, second = self.loss.slopes(r * r)

        def beyond_gauss_newton(step: Array) -> Array:
            change = r * with_value(self.residuals(self.plus(params, step)), 0 * r)
            work = weights * change
            return jnp.sum(work if self.loss.name is None else work + second * change**2 / 2)

        return [jacobian(jax.grad(beyond_gauss_newton), 0 * at.gradient)[0][None]]

    def rough_curvature(self, params: Tree, at: Linearisation, diagonal: Floats) -> Tree:
        try:
            return [jnp.where(jnp.isfinite(S), S, 0) for S in self.curvature(params, at)]
        except (TypeError, ValueError, NotImplementedError):  # It has no second derivative.
            return [None]

    @property
    def is_truncated(self) -> bool:
        return self.loss.softness is not None

    def softened(self, softness: Floats) -> Self:
        return replace(self, loss=replace(self.loss, softness=softness))

    def cost_and_worst(self, params: Tree) -> tuple[Floats, Floats]:
        squares = self.residuals(params) ** 2
        worst = squares.max(initial=0) / self.loss.scale**2
        return self.loss.cost(squares), worst.astype(self.working)

    def settled(self, params: Tree) -> Self:
        if self.bounds is None:
            return self
        at = lax.stop_gradient(self).linearise(params)
        assert at.room is not None
        below, above = (at.room[0] >= 0) & (at.gradient > 0), (at.room[1] <= 0) & (at.gradient < 0)
        return replace(self, sides=jnp.where(below, -1, jnp.where(above, 1, 0)))

    def hold(self, params: Tree) -> Tree:
        if self.sides is None:
            return params
        x = jnp.where(self.sides < 0, self.box.lower, self.manifold.ordinary(params))
        return self.manifold.with_ordinary(params, jnp.where(self.sides > 0, self.box.upper, x))

    def invert(self, matrix: Damped, factor: Tree, rhs: Floats) -> Floats:
        return least_norm_solution(matrix.system, matrix.diagonal, rhs)

    def _cost_and_gradient(self, params: Tree, at: Linearisation) -> tuple[Array, Array]:
        def cost(step: Array) -> Array:
            r = self.residuals(self.plus(params, step))
            return self.loss.cost(with_value(r, at.residuals[0][0]) ** 2)

        both: tuple[Array, Array] = jax.value_and_grad(cost)(self.manifold.flat_zero(params)[0])
        return both

    def gradient(self, params: Tree, at: Linearisation) -> Floats:
        return self._cost_and_gradient(params, at)[1]

    def to_tangent(self, params: Tree, cotangent: Tree) -> Floats:
        flat: Array = ravel_pytree(self.manifold.pull_back(params, cotangent))[0]
        return flat if self.sides is None else jnp.where(self.sides == 0, flat, 0)

    def pull_back(self, wanted: Self, params: Tree, at: Linearisation, weights: Weights) -> Tree:
        def weighed(problem: Self) -> Weights:
            problem = replace(problem, sides=self.sides)
            held = problem.hold(params)
            return Weights(held, *problem._cost_and_gradient(held, at))

        return partial_vjp(weighed, replace(self, sides=None), wanted, weights)
