"""Dense nonlinear least squares: check, minimise, and attach the derivative."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxrot._backend import DEVICE, HOST, Backend, Floats, Integers, Tree
from jaxrot._calling import arrays
from jaxrot._calling.arrays import ArrayLike, as_array, common_dtype
from jaxrot._calling.context import is_concrete, is_traced, values_of, without_derivatives
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._calling.limits import DENSE_JACOBIAN, DENSE_UNKNOWNS
from jaxrot._compiler.sharding import replicated, varying
from jaxrot._least_squares.derivative import differentiable
from jaxrot._least_squares.gnc import optimum
from jaxrot._least_squares.levenberg import Driver
from jaxrot._least_squares.losses import Loss, LossName
from jaxrot._least_squares.manifold import Manifold, group_of, item_rank
from jaxrot._least_squares.options import (
    checked_max_steps,
    checked_tolerance,
    checked_working_dtype,
    is_positive,
)
from jaxrot._least_squares.problem import Solution, nan_unless_valid
from jaxrot._least_squares.residuals import cast, traced
from jaxrot._least_squares.start import first_not_finite, projected, refuse_unprojected
from jaxrot.optim._bounds import checked_bounds
from jaxrot.optim._dense import DenseProblem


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
    working_dtype: DTypeLike | None = None,
) -> Solution:
    """Minimise ½ Σ ρ(r²) over the entries r of `residual(params, *args)`, by Levenberg–Marquardt.

    The result is a `Solution`, whose `params` have the structure and the shapes of `init`.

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
        working_dtype: By default it works in float64, whatever JAX's mode, and rounds only the
            result. `float32` is for devices where that is slow, and costs digits in the derivative.
    """
    working = checked_working_dtype(working_dtype)
    limits = checked_tolerance(tolerance, 0, working), checked_max_steps(max_steps)
    start, dtype = _checked_init(init)
    manifold, robust = Manifold.of(groups, start), Loss.of(loss, 1, working)
    box = None if bounds is None else checked_bounds(bounds, start, manifold)
    if not isinstance(args, tuple | list):
        raise BadArgument("args", "be a tuple", type(args).__name__, TypeError)

    def example(dtype: np.dtype[Any]) -> tuple[Tree]:
        if not jax.sharding.get_abstract_mesh().manual_axes:
            return (jax.tree.map(lambda x: np.zeros(x.shape, dtype), start),)
        return (varying(jax.tree.map(lambda x: jnp.zeros(x.shape, dtype), start), start),)

    trace = partial(traced, "residual", residual, example, tuple(args), working)
    program = trace(arrays.working_dtype(dtype))
    _check_size(sum(v.size for v in jax.tree.leaves(manifold.shapes(start))), program.shapes.size)
    if jax.sharding.get_abstract_mesh().manual_axes:  # The solution varies as the data do.
        start = varying(start, program, robust, box, everywhere=robust.custom is not None)
        program = trace(arrays.working_dtype(dtype))
    is_projected = not is_traced(start)
    if is_projected:
        start = _projected(HOST, manifold, cast(start, working))

    problem = DenseProblem(program, robust, box, manifold, working)
    constant = without_derivatives(problem)  # Its arrays stay on their devices.
    exact, rounded = constant.run(_solve, start, *limits, dtype=dtype, is_projected=is_projected)
    if is_concrete(rounded) and not np.isfinite(exact.cost):
        _refuse_non_finite(constant, start, args)
    return differentiable(problem, exact, rounded)


def _checked_init(init: Tree) -> tuple[Tree, np.dtype[Any]]:
    """The start without its derivative, and the dtype of the result."""
    leaves, structure = jax.tree.flatten(init)
    given = [as_array("init", leaf) for leaf in leaves]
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


def _projected(backend: Backend, manifold: Manifold, init: Tree) -> Tree:
    """On the groups. A start that cannot be projected is refused, or NaN if it is traced."""
    paths, structure = jax.tree.flatten_with_path(init)
    leaves = []
    for (path, x), space in zip(paths, manifold.spaces, strict=True):
        item = x.shape[x.ndim - item_rank(space) :]
        g = values_of(projected(backend, group_of(space), x.reshape(-1, *item)))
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
    start, tolerance = cast((start, tolerance), problem.working)
    start = problem.clipped(start if is_projected else _projected(DEVICE, problem.manifold, start))
    is_valid = is_positive(tolerance) & is_positive(problem.loss.scale)
    if problem.bounds is not None:
        is_valid &= problem.box.admit_a_number().all()
    found = optimum(problem, start, tolerance, max_steps * is_valid, Driver())
    found = nan_unless_valid(DEVICE, found, is_valid)
    return found, cast(found, dtype)


def _refuse_non_finite(problem: DenseProblem, start: Tree, args: Any) -> None:
    item = first_not_finite(np.asarray(problem.run(DenseProblem.item_sums, start)))
    got = "a cost that overflows" if item is None else f"NaN or infinity at item {item}"
    for path, x in jax.tree.leaves_with_path(args):
        is_floats = isinstance(x, float) or jnp.issubdtype(getattr(x, "dtype", int), jnp.floating)
        if is_floats and (item := first_not_finite(np.atleast_1d(values_of(x)))) is not None:
            got += f". `args{jax.tree_util.keystr(path)}` is not finite at item {item}"
            break
    raise BadArgument("residual", "have a finite value and derivative at `init`", got)
