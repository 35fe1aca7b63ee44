"""Dense nonlinear least squares."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxrot._calling.arrays import ArrayLike, as_array, common_dtype, working_dtype
from jaxrot._calling.context import is_traced, values_of
from jaxrot._calling.errors import BadArgument, reporting, whole
from jaxrot._calling.limits import DENSE_JACOBIAN, DENSE_UNKNOWNS
from jaxrot._compiler.implicit import implicit
from jaxrot._compiler.products import matmul
from jaxrot._compiler.programs import Program, run_compiled
from jaxrot._compiler.sharding import replicated, varying
from jaxrot._formulas.scaling import eps
from jaxrot._solver.dense import Dense
from jaxrot._solver.derivative import optimum_tangent
from jaxrot._solver.graduation import graduated
from jaxrot._solver.levenberg import FIRST_DAMPING, Linearisation, Solution, minimise
from jaxrot._solver.machine import DEVICE, HOST, Floats, Machine
from jaxrot._solver.manifold import Manifold, group_of, item_rank
from jaxrot._solver.robust import Loss, LossName
from jaxrot._solver.start import projected, refuse_unprojected
from jaxrot._solver.stopping import checked_tolerance, is_positive
from jaxrot._solver.system import System, Term
from jaxrot.optim._bounds import Bounds, are_inactive, checked_bounds


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _DenseProblem:
    """To the linear solver it is one item, on one block."""

    residuals: Program
    loss: Loss
    bounds: Bounds | None
    manifold: Manifold = field(metadata={"static": True})
    sides: list[Array] | None = None
    """The active bounds, once they are settled. See `Bounds.sides`."""
    machine = DEVICE
    solver = Dense()

    def _zero(self, params: Any) -> Array:
        zero: Array = ravel_pytree(self.manifold.zeros(params))[0]
        return varying(zero, params)

    def _as_tree(self, params: Any, flat: Floats) -> Any:
        return ravel_pytree(self.manifold.zeros(params))[1](jnp.asarray(flat))

    def sides_at(self, params: Any, gradient: Floats | None = None) -> list[Array]:
        gradient = self.cost_and_gradient(params)[1] if gradient is None else gradient
        return cast(Bounds, self.bounds).sides(params, self._as_tree(params, gradient))

    def hold(self, params: Any) -> Any:
        return params if self.sides is None else cast(Bounds, self.bounds).hold(params, self.sides)

    def plus(self, params: Any, step: Floats) -> Any:
        step = step if self.sides is None else jnp.where(are_inactive(self.sides), step, 0)
        moved = self.manifold.plus(params, self._as_tree(params, step))
        return moved if self.bounds is None else self.bounds.clip(moved)

    def cost_and_gradient(self, params: Any) -> tuple[Floats, Floats]:
        def cost(step: Array) -> Array:
            return self.loss.cost(self.residuals(self.plus(params, step)) ** 2)

        both: tuple[Array, Array] = jax.value_and_grad(cost)(self._zero(params))
        return both

    def linearise(self, params: Any) -> Linearisation:
        both = jax.jacfwd(lambda v: (self.residuals(self.plus(params, v)),) * 2, has_aux=True)
        J, r = both(self._zero(params))
        weights = self.loss.slopes(r * r)[0]
        if self.bounds is not None:
            J = jnp.where(are_inactive(self.sides_at(params, matmul(weights * r, J)))[None], J, 0)
        WJ = weights[:, None] * J
        system = System(
            [Term(np.zeros((1, 1), np.int32), J[None], WJ[None])], 1, J.shape[1], DEVICE
        )
        magnitudes = ravel_pytree(self.manifold.magnitudes(params))[0]
        return Linearisation(
            self.loss.cost(r * r), matmul(r, WJ), system, (J * WJ).sum(0), magnitudes
        )

    def curvature(self, params: Any, exact: bool = False) -> list[Floats | None]:
        """That of the loss too, which acts on each entry apart."""
        r = self.residuals(params)
        weights, bends = self.loss.slopes(r * r)

        def beyond_gauss_newton(step: Array) -> Array:
            change = self.residuals(self.plus(params, step)) - r
            work = weights * r * change
            return jnp.sum(work if self.loss.name is None else work + bends * (r * change) ** 2 / 2)

        try:
            S = jax.hessian(beyond_gauss_newton)(self._zero(params))
        except (TypeError, ValueError, NotImplementedError):  # It has no second derivative.
            return [None]
        if self.bounds is not None:
            moves = are_inactive(self.sides_at(params))
            S = jnp.where(moves[:, None] & moves[None], S, 0)
        return [jnp.where(jnp.isfinite(S), S, 0)[None]]


def _solve_hessian(product: Callable[[Floats], Floats], b: Floats) -> Floats:
    """Leaves out the directions along which the optimum is not unique."""
    H = jnp.asarray(jax.vmap(product)(varying(jnp.eye(len(b), dtype=b.dtype), b)))
    # At a unit diagonal, so that the parameters' units do not matter.
    diagonal = abs(jnp.diagonal(H))
    scale = lax.rsqrt(jnp.where(diagonal == 0, 1, diagonal))
    inverse = jnp.linalg.pinv(scale[:, None] * H * scale[None], rtol=4 * eps(b), hermitian=True)
    return scale * matmul(inverse, scale * b)


def _tangent(
    optimum: tuple[Any, Floats], problem: _DenseProblem, change: Any
) -> tuple[Any, Floats]:
    if problem.bounds is not None:
        sides = problem.sides_at(lax.stop_gradient(optimum[0]))
        problem, change = replace(problem, sides=sides), replace(change, sides=[None] * len(sides))
    gradient = _DenseProblem.cost_and_gradient
    return optimum_tangent(problem, change, optimum[0], optimum[0], gradient, _solve_hessian)


def _start(machine: Machine, manifold: Manifold, init: Any) -> Any:
    """On the groups. A start that cannot be projected is refused, or NaN on the device."""
    paths, structure = jax.tree.flatten_with_path(init)
    leaves = []
    for (path, x), space in zip(paths, manifold.spaces, strict=True):
        item = x.shape[x.ndim - item_rank(space) :]
        g = projected(machine, group_of(space), x.reshape(-1, *item))
        if machine is HOST:
            refuse_unprojected(f"init{jax.tree_util.keystr(path)}", g)
        leaves.append(g.reshape(x.shape))
    return jax.tree.unflatten(structure, leaves)


def _solve(
    problem: _DenseProblem,
    init: Any,
    tolerance: Floats,
    max_steps: Array,
    dtype: Any,
    project: bool,
) -> Solution:
    start = _start(DEVICE, problem.manifold, init) if project else init
    is_valid = is_positive(tolerance) & is_positive(problem.loss.scale)
    constant = lax.stop_gradient(problem)
    if constant.bounds is not None:
        start, is_valid = constant.bounds.clip(start), is_valid & constant.bounds.are_valid()
    start = jax.tree.map(lambda x: DEVICE.nan_unless(is_valid, x), start)

    def solve_stage(start: Any, softness: Floats | None, tolerance: Floats) -> Solution:
        softened = replace(constant, loss=replace(constant.loss, softness=softness))
        return minimise(softened, start, FIRST_DAMPING, tolerance, max_steps)

    def measure(params: Any) -> tuple[Floats, Floats]:
        squares, loss = constant.residuals(params) ** 2, constant.loss
        return loss.cost(squares), (squares.max(initial=0) / loss.scale**2).astype(squares.dtype)

    if constant.loss.softness is None:
        found = solve_stage(start, None, tolerance)
    else:
        found = graduated(DEVICE, solve_stage, measure, start, tolerance)
    optimum = found.params, DEVICE.nan_unless(is_valid, found.cost)
    optimum = implicit(optimum, problem, _tangent, skip_zeros=True)
    params, cost = jax.tree.map(lambda x: x.astype(dtype), optimum)
    return found._replace(params=params, cost=cost)


def _check_size(unknowns: int, residuals: int) -> None:
    residuals = 1 if jax.export.is_symbolic_dim(residuals) else residuals
    if jax.export.is_symbolic_dim(unknowns):
        raise BadArgument("init", "have fixed sizes", f"{unknowns} unknowns")
    if unknowns > DENSE_UNKNOWNS or unknowns * residuals > DENSE_JACOBIAN:
        limits = f"{DENSE_UNKNOWNS:,} unknowns and {DENSE_JACOBIAN:,} entries of the dense Jacobian"
        got = f"{unknowns:,} and {unknowns * residuals:,}. Use factorgraph.solve, which is sparse"
        raise BadArgument("init", f"be within the limits of {limits}", got)


@reporting
def least_squares(
    residual: Callable[..., Any],
    init: Any,
    groups: Any,
    args: tuple[Any, ...] = (),
    *,
    loss: LossName = None,
    max_steps: int = 100,
    tolerance: ArrayLike | None = None,
    bounds: tuple[Any, Any] | None = None,
) -> Solution:
    """Minimise ½ Σ ρ(r²) over the entries r of `residual(params, *args)`, by Levenberg–Marquardt.

    It works under `jit` and `vmap`, and its result is differentiable in `args` by the implicit
    function theorem. The Jacobian is dense, so it suits up to some hundred unknowns. For
    more, use `factorgraph`. A repeated call compiles nothing, unless it computes something new.

    Args:
        residual: Returns an array or a pytree of arrays.
        init: The parameters to start from. They are first projected onto their groups.
        groups: The group of each parameter, as in the module's help.
        args: Further arguments of `residual`.
        loss: `None` for ρ(s) = s, `"huber"`, `"cauchy"`, `"truncated"` or a function ρ(s). Any of
            them may come with the size of residual at which it sets in, as in `("huber", 0.1)`.
            By default that is 1, or 2.58 for `"truncated"`. It may be an array, in which the
            result is differentiable.
        max_steps: The most steps to try, in each stage if the loss is `"truncated"`.
        tolerance: Stop when an undamped step gains, and the model promises, less than this share
            of the cost. By default that is eps^1.5.
        bounds: (lower, upper), each a pytree prefix of the parameters, infinite or `None` where
            free. They apply to leaves without a group. The start is clipped, no residual is
            evaluated outside, and the result is differentiable in them.

    >>> from jaxrot import so3
    >>> def residual(R, target):
    ...     return so3.apply(R, jnp.eye(3)) - target
    >>> solution = least_squares(residual, so3.identity(), so3, (so3.about_z(1.0).T,))
    >>> bool(solution.converged), round(float(so3.angle(solution.params)), 4)
    (True, 1.0)
    """
    max_steps = whole("max_steps", max_steps, minimum=0)
    if not isinstance(args, tuple | list):
        raise BadArgument("args", "be a tuple", type(args).__name__, TypeError)
    leaves, structure = jax.tree.flatten(init)
    arrays = [as_array("init", leaf) for leaf in leaves]
    if not any(x.size for x, _ in arrays):
        raise BadArgument("init", "hold at least one number", repr(init))
    dtype = common_dtype([x.dtype for x, typed in arrays if typed])
    start = jax.tree.unflatten(structure, [x.astype(working_dtype(dtype)) for x, _ in arrays])
    manifold, robust = Manifold.of(groups, start), Loss.of(loss, 1, working_dtype(dtype))
    box = None if bounds is None else checked_bounds(bounds, start, manifold)

    def residuals(params: Any) -> Array:
        parts = [as_array("residual", r)[0] for r in jax.tree.leaves(residual(params, *args))]
        return jnp.concatenate([replicated(r).astype(working_dtype(dtype)).ravel() for r in parts])

    start = values_of(jax.tree.map(replicated, start))
    program = Program.of(residuals, start, order=2, reads=args)
    _check_size(sum(v.size for v in jax.tree.leaves(manifold.shapes(start))), program.shapes.size)
    if not (project := is_traced(start)):
        start = _start(HOST, manifold, start)
    if jax.sharding.get_abstract_mesh().manual_axes:  # The solution varies as the data do.
        start = varying(start, program, robust, box, everywhere=robust.custom is not None)
        program = Program.of(residuals, start, order=2, reads=args)
    problem = _DenseProblem(program, robust, box, manifold)
    stop_at = checked_tolerance(tolerance, 0, working_dtype(dtype))
    return run_compiled(_solve, problem, start, stop_at, max_steps, dtype=dtype, project=project)
