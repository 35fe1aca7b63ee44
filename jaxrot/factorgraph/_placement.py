"""Where a stage runs. `placed` is the only function that decides it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar, cast

import jax

from jaxrot._backend import DEVICE, HOST, Tree
from jaxrot._calling.context import is_eager, is_traced, values_of
from jaxrot._compiler.float64 import FLOAT64, run_in, unpacked, working_in
from jaxrot._compiler.sharding import varying
from jaxrot._sparse.analysis import is_iterative, linear_solver
from jaxrot._sparse.threads import one_blas_thread

if TYPE_CHECKING:
    from jaxrot.factorgraph._problem import GraphProblem

T = TypeVar("T")


def placed(problem: "GraphProblem", *arguments: Tree) -> "GraphProblem":
    """With its backend and its linear solver, for a stage that also takes these arguments.

    The host buys one thing: a graph of a new size compiles nothing. So it gets what is concrete,
    and is to be factorised in float64, wherever its arrays are. All else goes to the device.
    """
    if problem.backend is not None:
        return problem
    method, layout = problem.plan or problem.method, problem.layout
    items = sum(len(x.indices[0]) for x in problem.factors)
    suits_host = method is None or not is_iterative(method, items)
    is_for_host = suits_host and problem.working == FLOAT64 and is_eager(problem, arguments)
    backend = HOST if is_for_host else DEVICE
    solver: Any = None
    if method is not None and problem.factors:
        solver = linear_solver(method, layout.blocks, layout.block, problem.blocks, backend)
    return replace(problem, backend=backend, solver=solver, plan=None)


def run(problem: "GraphProblem", stage: Callable[..., T], *arguments: Tree, **options: Any) -> T:
    """`stage(problem, *arguments, **options)` where it belongs, in the working dtype."""
    problem = placed(problem, arguments)
    if problem.backend is DEVICE:
        static = {"stage": stage, "options": (*options.items(),)}
        return cast(T, run_in(problem.working, _on_device, problem, arguments, **static))
    with working_in(problem.working), one_blas_thread():
        return stage(*values_of(unpacked((problem, *arguments))), **options)


def resident(problem: "GraphProblem") -> "GraphProblem":
    """A concrete problem with its arrays where its many stages will read them."""
    with working_in(problem.working):
        return problem if problem.backend is HOST else jax.device_put(problem)


def _on_device(
    problem: "GraphProblem", arguments: Tree, stage: Callable[..., T], options: Any
) -> T:
    return stage(on_every_shard(problem), *arguments, **dict(options))


def on_every_shard(problem: "GraphProblem") -> "GraphProblem":
    """Inside `shard_map`, with the traced arrays typed as the residuals were traced for."""
    mark = partial(jax.tree.map, lambda x: varying(x, everywhere=True) if is_traced(x) else x)
    factors = [replace(x, args=mark(x.args)) for x in problem.factors]
    return replace(problem, factors=factors, given=mark(problem.given))
