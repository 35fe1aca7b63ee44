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
from jaxrot._solver.machine import (
    DEVICE,
    HOST,
    NO,
    ZERO,
    Flags,
    Floats,
    has_float64,
    working_in,
)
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


def _given_start(graph: Arrays, init: str | ArrayLike | None) -> Floats | None:
    """None if the chordal start is wanted."""
    if isinstance(init, str):
        one_of("init", init, ("chordal", None))
        return None if len(graph.edges) else graph.poses
    start: Floats = graph.poses if init is None else as_array("init", init)[0]
    if start.shape != graph.poses.shape:
        raise Refusal("init", f"have the shape of the poses, {graph.poses.shape}", start.shape)
    return start


def _solve_from(
    start: Floats | None,
    graph: Arrays,
    loss: LossName,
    options: dict[str, Any],
    dtype: np.dtype[Any],
    eager: bool,
) -> Solution:
    if start is None:
        start = _chordal_start(graph, loss is not None, options["linear_solver"], eager)
    parts = graph.fixed[:, None, None], graph.poses, values_of(start)
    poses = _numpy_unless_traced(parts).where(*parts)
    try:
        found = factorgraph.solve(graph._replace(poses=poses).as_factors(dtype, loss), **options)
    except NotFinite:
        return Solution(*jax.device_put((poses.astype(dtype), np.array(np.nan, dtype), ZERO, NO)))
    return found._replace(params=found.params["pose"])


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
    start = _given_start(arrays, init)
    machine, links = _links(arrays)
    fixed = anchors(DEVICE if is_traced(arrays.fixed) else machine, links, arrays.fixed)
    arrays = arrays._replace(fixed=fixed)
    if start is not None:
        _refuse_bad_start("graph.poses" if init is None else "init", start, arrays.group, ~fixed)
    if is_concrete(arrays, start, numbers):
        return _solve_from(start, arrays, loss, options, dtype, eager=True)

    # On the device there may be no float64, so work close to the origin. The cost is the same.
    given = arrays.poses.astype(working_dtype(dtype))
    origin = _numpy_unless_traced(given, fixed).asarray(values_of(given))[fixed.argmax(), :-1, -1]
    start = None if start is None else _shifted(start.astype(given.dtype), -origin)
    arrays = arrays._replace(poses=_shifted(given, -origin))
    found = _solve_from(start, arrays, loss, options, given.dtype, eager=False)
    poses = jnp.where(fixed[:, None, None], given, _shifted(found.params, origin))
    return found._replace(params=poses.astype(dtype), cost=found.cost.astype(dtype))


@reporting
def analyse(graph: PoseGraph) -> Plan:
    """The analysis of a graph's concrete edges, to pass to `solve` as `linear_solver`.

    With it the graph and its plan may both be arguments of `jit`, and the solve is still direct.
    It holds for any graph with as many poses and the same edges.
    """
    arrays, dtype = as_arrays(graph)
    return factorgraph.analyse(arrays.as_factors(dtype))
