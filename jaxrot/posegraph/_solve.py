"""The pose graph solver."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrot import factorgraph
from jaxrot._calling.arrays import ArrayLike, as_array, working_dtype
from jaxrot._calling.context import is_concrete, is_traced, values_of
from jaxrot._calling.errors import NotFinite, Refusal, one_of, reporting, whole
from jaxrot._compiler.programs import run_compiled
from jaxrot._solver.analysis import check_method, fits, linear_solver, machine_for
from jaxrot._solver.levenberg import Solution
from jaxrot._solver.machine import DEVICE, HOST, Flags, Floats, has_float64, working_in
from jaxrot._solver.plan import Plan
from jaxrot._solver.robust import Loss, LossName
from jaxrot._solver.start import are_poses, projected, refuse_unprojected
from jaxrot._solver.stopping import checked_tolerance
from jaxrot.posegraph._graph import Arrays, PoseGraph, as_arrays
from jaxrot.posegraph._start import chordal
from jaxrot.posegraph._topology import anchors, backbone


def _numpy_unless_traced(*arrays: object) -> Any:
    return jnp if is_traced(arrays) else np


def _shifted(poses: Floats, by: Floats) -> Floats:
    padding = [(0, 0), (0, 1), (len(by), 0)]
    shift: Floats = _numpy_unless_traced(by).pad(by[None, :, None], padding)
    return poses + shift


def _links(graph: Arrays) -> tuple[Any, Any]:
    """Where they can be examined, and the edges, with a loop in place of each ignored one."""
    edges, information = values_of((graph.edges, graph.information))
    machine = DEVICE if is_traced(edges, information) else HOST
    is_used = (information != 0).any(axis=(1, 2))
    return machine, machine.xp.where(is_used[:, None], edges, 0).astype(np.int32)


def _chordal_start(graph: Arrays, robust: bool, method: str | Plan, eager: bool) -> Floats:
    graph, count = values_of(graph), len(graph.poses)
    machine = machine_for(method, len(graph.edges)) if eager else DEVICE
    dtype = np.dtype(float) if eager and has_float64() else working_dtype(graph.poses.dtype)
    edges = graph.edges.clip(0, count - 1).astype(np.int32)
    fits(method, count, [edges])
    solver = linear_solver(method, count, graph.information.shape[-1], [edges], machine)
    closures: Flags | None = ~backbone(*_links(graph), count) if robust else None
    poses, Z, information = (x.astype(dtype) for x in (graph.poses, *graph[2:4]))
    graph = Arrays(poses, edges, Z, information, graph.fixed)
    if not eager:
        return run_compiled(chordal, graph, closures, solver, machine=DEVICE)
    with working_in(dtype):
        if machine is HOST:
            return chordal(graph, closures, solver, HOST)
        return np.asarray(run_compiled(chordal, graph, closures, solver, machine=DEVICE))


def _refuse_bad_start(argument: str, poses: Floats, group: Any, counts: Flags) -> None:
    """Among the poses that count. Traced ones make the solution NaN instead."""
    if not is_traced(poses := values_of(poses), counts):
        poses = np.where(counts[:, None, None], poses.astype(float), np.eye(poses.shape[-1]))
        refuse_unprojected(argument, projected(HOST, group, poses))
        are_poses(argument, poses)


@reporting
def solve(
    graph: PoseGraph,
    *,
    init: str | ArrayLike | None = "chordal",
    loss: LossName = None,
    linear_solver: str | Plan = "auto",
    max_steps: int = 100,
    tolerance: ArrayLike | None = None,
) -> Solution:
    """The poses of least `cost`, as the `params` of a `Solution`, by sparse Levenberg–Marquardt.

    Fixed poses keep their values, and so does the first pose of each connected component that has
    no fixed one. It works under `jit` and `vmap`. The result is differentiable in the measurements,
    the information matrices, the scale of the loss and the poses that are held.

    Args:
        graph: The graph, in SE(2) or SE(3).
        init: `"chordal"` to work out a start from the measurements, `None` to start from
            `graph.poses`, or poses to start from.
        loss: As in `optim.least_squares`, but on each edge's whole rᵀΛr. The default scale,
            √6 or in 2D √3, is that of an edge whose information is right. `"cauchy"` withstands
            false loop closures. With a loss, the chordal start trusts a spanning tree that looks
            like odometry, and weighs the other edges by how well they agree.
        linear_solver: As in `factorgraph.solve`, or the graph's `Plan` from `analyse`. `"cg"` is
            fastest with the poses in the order of the trajectory.
        max_steps: The most steps to try.
        tolerance: As in `factorgraph.solve`.
    """
    arrays, dtype = as_arrays(graph)
    options: dict[str, Any] = {
        "linear_solver": linear_solver,
        "max_steps": whole("max_steps", max_steps, minimum=0),
        "tolerance": tolerance,
    }
    check_method(linear_solver)
    numbers = Loss.named(loss, default_scale=1), checked_tolerance(tolerance, 0, np.dtype(float))
    if isinstance(init, str):
        one_of("init", init, ("chordal", None))
    elif init is not None and (init := as_array("init", init)[0]).shape != arrays.poses.shape:
        raise Refusal("init", f"have the shape of the poses, {arrays.poses.shape}", init.shape)
    machine, links = _links(arrays)
    fixed = anchors(DEVICE if is_traced(arrays.fixed) else machine, links, arrays.fixed)
    given, held = arrays.poses, fixed[:, None, None]
    if init is None or not isinstance(init, str):
        argument, poses = ("graph.poses", given) if init is None else ("init", init)
        _refuse_bad_start(argument, poses, arrays.group, ~fixed)  # type: ignore[arg-type]

    # On the device there may be no float64, so work close to the origin. The cost is the same.
    if not (eager := is_concrete(arrays, numbers, None if isinstance(init, str) else init)):
        wide = given.astype(working_dtype(dtype))
        origin = _numpy_unless_traced(wide, fixed).asarray(values_of(wide))[fixed.argmax(), :-1, -1]
        arrays = arrays._replace(poses=_shifted(wide, -origin))
    arrays = arrays._replace(fixed=fixed)
    if not isinstance(init, str | None):
        start = init if eager else _shifted(init.astype(wide.dtype), -origin)  # type: ignore[union-attr]
    elif init is None or not len(arrays.edges):
        start = arrays.poses
    else:
        start = _chordal_start(arrays, loss is not None, linear_solver, eager)
    start = _numpy_unless_traced(held, arrays.poses, start := values_of(start)).where(
        held, arrays.poses, start
    )
    factors = arrays._replace(poses=start).as_factors(dtype if eager else wide.dtype, loss)
    try:
        found = factorgraph.solve(factors, **options)
    except NotFinite:
        failure = start.astype(dtype), np.array(np.nan, dtype), np.int32(0), np.False_
        return Solution(*jax.device_put(failure))
    if eager:
        return found._replace(params=found.params["pose"])
    poses = jnp.where(held, wide, _shifted(found.params["pose"], origin)).astype(dtype)
    return found._replace(params=poses, cost=found.cost.astype(dtype))


@reporting
def analyse(graph: PoseGraph) -> Plan:
    """The analysis of a graph's concrete edges, to pass to `solve` as `linear_solver`.

    With it the graph and its plan may both be arguments of `jit`, and the solve is still direct.
    It holds for any graph with as many poses and the same edges.
    """
    arrays, dtype = as_arrays(graph)
    return factorgraph.analyse(arrays.as_factors(dtype))
