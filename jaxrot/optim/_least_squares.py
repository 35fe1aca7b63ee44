"""Dense nonlinear least squares: check, minimise, and attach the derivative."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxrot._backend import HOST, Backend, Floats, Integers
from jaxrot._calling.arrays import ArrayLike, Tree, as_array, common_dtype
from jaxrot._calling.errors import DENSE_JACOBIAN, DENSE_UNKNOWNS, BadArgument, reporting
from jaxrot._compiler.context import is_concrete, is_traced, values_of, without_derivatives
from jaxrot._compiler.programs.float64 import working_in
from jaxrot._compiler.programs.sharding import replicated, varying
from jaxrot._families import Groups
from jaxrot._least_squares.derivative import differentiable
from jaxrot._least_squares.gnc import optimum
from jaxrot._least_squares.levenberg import Driver
from jaxrot._least_squares.losses import Loss, LossName
from jaxrot._least_squares.manifold import Manifold, Space, in_solver, item_rank
from jaxrot._least_squares.problem import (
    Solution,
    checked_max_steps,
    checked_tolerance,
    checked_working_dtype,
    is_positive,
    nan_unless_valid,
    with_all_digits,
)
from jaxrot._least_squares.residuals import Function, as_data, in_dtype, retyping_of
from jaxrot._least_squares.start import first_not_finite, projected, refuse_unprojected
from jaxrot.optim._dense import DenseProblem, run
from jaxrot.optim._unknowns import Unknowns


@reporting
def least_squares(
    residual: Callable[..., Any],
    init: Tree,
    groups: Groups,
    args: tuple[Any, ...] = (),
    *,
    loss: LossName = None,
    max_steps: int = 100,
    tolerance: ArrayLike | None = None,
    bounds: tuple[Any, Any] | None = None,
    working_dtype: DTypeLike | None = None,
) -> Solution:
    """Minimise ½ Σ ρ(r²) over the entries r of `residual(params, *args)`, by Levenberg–Marquardt.

    The result is a `Solution`, whose `params` have the structure and the shapes of `init`. Those
    that start in NumPy's float64 come back in it from an eager call, whatever JAX's mode.

    It works under `jit` and `vmap`, and its result is differentiable in `args` by the implicit
    function theorem. The Jacobian is dense, so it suits up to some hundred unknowns. For
    more, use `factorgraph`. An eager call compiles only the residual and its Jacobian, and loops in
    Python. For many calls, use `jit`.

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
            of the cost. By default that is 1.4e-14 for a float32 result, and 3e-24 for float64.
        bounds: (lower, upper), each a pytree prefix of the parameters, infinite or `None` where
            free. They apply to leaves without a group. The start is clipped, no residual is
            evaluated outside, and the result is differentiable in them.
        working_dtype: By default it works in float64, whatever JAX's mode, and rounds only the
            result. `float32` is for devices where that is slow, and costs digits in the derivative.
    """
    working = checked_working_dtype(working_dtype)
    start, dtype = _checked_init(init)
    limits = checked_tolerance(tolerance, 0, working, dtype), checked_max_steps(max_steps)
    retyping = retyping_of(dtype, working)
    spaces = tuple(in_solver(x, retyping) for x in Manifold.of(groups, start, "init").spaces)
    unknowns, robust = Unknowns.of(spaces, start, bounds), Loss.of(loss, 1, working)
    if not isinstance(args, tuple | list):
        raise BadArgument("args", "be a tuple", type(args).__name__, TypeError)

    def traced(start: Tree) -> Function:
        like = {"dtype": retyping.source, "weak_type": False}
        example = jax.tree.map(lambda x: jax.typeof(x).update(**like), start)
        return Function.of("residual", residual, (example,), tuple(args), retyping)

    residuals = traced(start)
    _check_size(unknowns.size, residuals.size)
    if jax.sharding.get_abstract_mesh().manual_axes:  # The solution varies as the data do.
        start = varying(start, residuals, robust, unknowns, everywhere=robust.custom is not None)
        residuals = traced(start)
    if is_projected := not is_traced(start):
        with working_in(working):
            start = _projected(HOST, spaces, in_dtype(start, working))

    problem = DenseProblem(residuals, robust, unknowns)
    constant = without_derivatives(problem)  # Its arrays stay on their devices.
    exact, rounded = run(constant, _solve, start, *limits, dtype=dtype, is_projected=is_projected)
    if is_concrete(rounded) and not np.isfinite(exact.cost):
        _refuse_non_finite(constant, start, args)
    rounded = rounded if is_traced(rounded) else jax.device_put(rounded)
    found = differentiable(run, problem, exact, rounded)
    return found if is_traced(found) else with_all_digits(found, exact, init)


def _checked_init(init: Tree) -> tuple[Tree, np.dtype[Any]]:
    """The start without its derivative, and the dtype of the result."""
    leaves, structure = jax.tree.flatten(init)
    given = [as_array("init", as_data(leaf)) for leaf in leaves]
    if not any(x.size for x, _ in given):
        raise BadArgument("init", "hold at least one number", repr(init))
    dtype = common_dtype([x.dtype for x, is_typed in given if is_typed])
    floats = (x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(dtype) for x, _ in given)
    return values_of(jax.tree.unflatten(structure, map(replicated, floats))), dtype


def _check_size(unknowns: int, residuals: int) -> None:
    residuals = 1 if jax.export.is_symbolic_dim(residuals) else residuals
    if jax.export.is_symbolic_dim(unknowns):
        raise BadArgument("init", "have fixed sizes", f"{unknowns} unknowns")
    if unknowns > DENSE_UNKNOWNS or unknowns * residuals > DENSE_JACOBIAN:
        limits = f"{DENSE_UNKNOWNS:,} unknowns and {DENSE_JACOBIAN:,} entries of the dense Jacobian"
        got = f"{unknowns:,} and {unknowns * residuals:,}. Use factorgraph.solve, which is sparse"
        raise BadArgument("init", f"be within the limits of {limits}", got)


def _projected(backend: Backend, spaces: tuple[Space, ...], init: Tree) -> Tree:
    """On the groups. A start that cannot be projected is refused, or NaN if it is traced."""
    paths, structure = jax.tree.flatten_with_path(init)
    leaves = []
    for (path, x), space in zip(paths, spaces, strict=True):
        item = x.shape[x.ndim - item_rank(space) :]
        g = values_of(projected(backend, space, x.reshape(-1, *item)))
        if not is_traced(g):
            refuse_unprojected(f"init{jax.tree_util.keystr(path)}", g)
        leaves.append(g.reshape(x.shape))
    return jax.tree.unflatten(structure, leaves)


def _solve(
    problem: DenseProblem,
    start: Tree,
    tolerance: Floats,
    max_steps: Integers,
    dtype: np.dtype[Any],
    is_projected: bool,
) -> tuple[Solution, Solution]:
    """The optimum in the working dtype, and in the caller's."""
    backend, unknowns = problem.backend, problem.unknowns
    start, tolerance = in_dtype((start, tolerance), problem.working)
    start = start if is_projected else _projected(backend, unknowns.spaces, start)
    is_valid = is_positive(tolerance) & is_positive(problem.loss.scale)
    found = optimum(
        problem, problem.clipped(start), tolerance, max_steps * is_valid, Driver(backend)
    )
    found = nan_unless_valid(backend, found, is_valid)
    return found, in_dtype(found, dtype)


def _item_sums(problem: DenseProblem, start: Tree) -> Floats:
    """For each residual, a number that is finite only if it and its derivatives are."""
    J, r = problem.jacobian(problem.clipped(start))
    return r * r + (J * J).sum(axis=1)


def _refuse_non_finite(problem: DenseProblem, start: Tree, args: Tree) -> None:
    item = first_not_finite(np.asarray(run(problem, _item_sums, start)))
    got = "a cost that overflows" if item is None else f"NaN or infinity at item {item}"
    for path, x in jax.tree.leaves_with_path(args):
        is_floats = isinstance(x, float) or jnp.issubdtype(getattr(x, "dtype", int), jnp.floating)
        if is_floats and (item := first_not_finite(np.atleast_1d(values_of(x)))) is not None:
            got += f". `args{jax.tree_util.keystr(path)}` is not finite at item {item}"
            break
    raise BadArgument("residual", "have a finite value and derivative at `init`", got)
