"""The pose graph solver."""

import contextlib
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrot import factorgraph, quat, so3
from jaxrot._calling.arrays import ArrayLike, as_array, as_numbers, working_dtype
from jaxrot._calling.context import is_concrete, is_traced, values_of
from jaxrot._calling.errors import BadArgument, NotFinite, one_of, reporting, whole
from jaxrot._compiler.local_x64 import argmax
from jaxrot._compiler.programs import run_compiled
from jaxrot._compiler.sharding import replicated
from jaxrot._solver.analysis import check_method, fits, linear_solver, machine_for
from jaxrot._solver.levenberg import Solution
from jaxrot._solver.machine import DEVICE, HOST, NO, ZERO, Flags, Floats, has_float64, working_in
from jaxrot._solver.manifold import POSE_GROUPS
from jaxrot._solver.plan import Plan
from jaxrot._solver.robust import Loss, LossName, Prioritised
from jaxrot._solver.start import are_poses, projected, refuse_unprojected
from jaxrot._solver.stopping import checked_tolerance
from jaxrot.posegraph._cycles import corroborated
from jaxrot.posegraph._graph import Arrays, PoseGraph, as_arrays
from jaxrot.posegraph._start import chordal
from jaxrot.posegraph._topology import anchors, backbone

_HEAD_START = 1e5  # Until such an edge is settled, the others hardly pull.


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


def _checked_trust(trusted: ArrayLike | None, count: int) -> Flags | None:
    if trusted is None:
        return None
    mask = as_numbers("trusted", trusted)[0]
    if mask.dtype != bool or mask.shape != (count,):
        got = f"{mask.dtype} of shape {mask.shape}"
        raise BadArgument("trusted", f"be a mask of shape ({count},)", got)
    checked: Flags = replicated(mask) if is_traced(mask) else np.asarray(mask)
    return checked


def _chordal_start(
    graph: Arrays, loss: Loss, trusted: Flags | None, method: str | Plan, eager: bool
) -> Floats:
    graph, count = values_of(graph), len(graph.poses)
    machine = machine_for(method, len(graph.edges)) if eager else DEVICE
    dtype = np.dtype(float) if eager and has_float64() else working_dtype(graph.poses.dtype)
    edges = graph.edges.clip(0, count - 1).astype(np.int32)
    fits(method, count, [edges])
    solver = linear_solver(method, count, graph.information.shape[-1], [edges], machine)
    closures, information = None, graph.information.astype(dtype)
    if loss.name is not None or trusted is not None:
        examiner, links = _links(graph)
        examiner = DEVICE if is_traced(trusted) else examiner
        closures = ~backbone(examiner, links, count, NO if trusted is None else trusted)
        if trusted is not None and loss.name in (None, "truncated"):  # They have no say at all.
            parts = closures[:, None, None], 0, information
            closures, information = None, _numpy_unless_traced(parts).where(*parts)
    poses, Z, group = graph.poses.astype(dtype), graph.measurements.astype(dtype), graph.group
    with working_in(dtype) if eager else contextlib.nullcontext():
        if group is quat:
            poses, Z, group = *values_of((quat.to_matrix(poses), quat.to_matrix(Z))), so3
        matrices = Arrays(poses, edges, Z, information, graph.fixed, group)
        if machine is HOST:
            start = chordal(matrices, closures, solver, HOST)
        else:
            start = run_compiled(chordal, matrices, closures, solver, machine=DEVICE)
        return values_of(quat.from_matrix(start) if graph.group is quat else start)


def _refuse_bad_start(argument: str, poses: Floats, graph: Arrays) -> None:
    """Among the poses that are free. Traced ones make the solution NaN instead."""
    if not is_traced(poses := values_of(poses), graph.fixed):
        one = np.eye(poses.shape[-1])[0 if graph.group is quat else slice(None)]
        poses = graph.choose(graph.fixed, one, poses.astype(float))
        refuse_unprojected(argument, projected(HOST, graph.group, poses))
        if graph.group in POSE_GROUPS:
            are_poses(argument, poses)


def _given_start(graph: Arrays, init: str | ArrayLike | None) -> Floats | None:
    """None if the chordal start is wanted."""
    if isinstance(init, str):
        one_of("init", init, ("chordal", None))
        return None if len(graph.edges) else graph.poses
    start: Floats = graph.poses if init is None else as_array("init", init)[0]
    if start.shape != graph.poses.shape:
        raise BadArgument("init", f"have the shape of the poses, {graph.poses.shape}", start.shape)
    return start


def _priorities(graph: Arrays, loss: Loss, trusted: Flags | None) -> Floats | None:
    """Trusted edges have no loss, and a truncated one settles corroborated edges first."""
    is_truncated = loss.name == "truncated" and len(graph.edges) > 1
    if loss.name is None or (trusted is None and not is_truncated):
        return None
    mask: Flags = np.zeros(len(graph.edges), bool) if trusted is None else trusted
    early = corroborated(values_of(graph), ~mask, values_of(loss.scale)) if is_truncated else NO
    xp = _numpy_unless_traced(mask, early)
    result: Floats = xp.where(mask, np.inf, xp.where(early, _HEAD_START, 1))
    return result.astype(np.float32)


def _solve_from(
    start: Floats | None,
    graph: Arrays,
    loss: tuple[LossName, Loss],
    trusted: Flags | None,
    options: dict[str, Any],
    dtype: np.dtype[Any],
    eager: bool,
) -> Solution:
    """The loss comes as it was given, and as it was checked."""
    if start is None:
        start = _chordal_start(graph, loss[1], trusted, options["linear_solver"], eager)
    poses = graph.choose(graph.fixed, graph.poses, values_of(start))
    graph = replace(graph, poses=poses.astype(dtype))
    order = _priorities(graph, loss[1], trusted)
    factors = graph.as_factors(dtype, loss[0] if order is None else Prioritised(loss[0], order))
    try:
        found = factorgraph.solve(factors, **options)
    except NotFinite:
        return Solution(*jax.device_put((poses.astype(dtype), np.array(np.nan, dtype), ZERO, NO)))
    return found._replace(params=found.params["pose"])


@reporting
def solve(
    graph: PoseGraph,
    *,
    init: str | ArrayLike | None = "chordal",
    loss: LossName = None,
    trusted: ArrayLike | None = None,
    linear_solver: str | Plan = "auto",
    max_steps: int = 100,
    tolerance: ArrayLike | None = None,
) -> Solution:
    """The poses of least `cost`, as the `params` of a `Solution`, by sparse Levenberg–Marquardt.

    Fixed poses keep their values, and so does the first pose of each connected component that has
    no fixed one. It works under `jit` and `vmap`. The result is differentiable in the measurements,
    the information matrices, the scale of the loss and the poses that are held.

    Args:
        graph: The graph, in any of its groups.
        init: `"chordal"` to work out a start from the measurements, `None` to start from
            `graph.poses`, or poses to start from.
        loss: As in `optim.least_squares`, but on each edge's whole rᵀΛr. The default scale
            suits edges whose information is right. `"truncated"` withstands the most false loop
            closures, and `"cauchy"` is quicker for a few. With a loss, the chordal start trusts a
            spanning tree that looks like odometry, and weighs the other edges by how well they
            agree.
        trusted: An (E,) mask of edges, such as odometry, that get no loss and from which the start
            is built.
        linear_solver: As in `factorgraph.solve`, or the graph's `Plan` from `analyse`. `"cg"` is
            fastest with the poses in the order of the trajectory.
        max_steps: As in `factorgraph.solve`.
        tolerance: As in `factorgraph.solve`.
    """
    arrays, dtype = as_arrays(graph)
    options: dict[str, Any] = {
        "linear_solver": linear_solver,
        "max_steps": whole("max_steps", max_steps, minimum=0),
        "tolerance": tolerance,
    }
    check_method(linear_solver)
    robust = Loss.of(loss, arrays.information.shape[-1], working_dtype(dtype))
    stop_at = checked_tolerance(tolerance, 0, np.dtype(float))
    start, mask = _given_start(arrays, init), _checked_trust(trusted, len(arrays.edges))
    machine, links = _links(arrays)
    fixed = anchors(DEVICE if is_traced(arrays.fixed) else machine, links, arrays.fixed)
    arrays = replace(arrays, fixed=fixed)
    if start is not None:
        _refuse_bad_start("graph.poses" if init is None else "init", start, arrays)
    eager = is_concrete(arrays, start, robust, stop_at, mask)
    if eager or arrays.group not in POSE_GROUPS:
        return _solve_from(start, arrays, (loss, robust), mask, options, dtype, eager)

    # On the device there may be no float64, so work close to the origin. The cost is the same.
    given = arrays.poses.astype(working_dtype(dtype))
    first = argmax(fixed) if is_traced(fixed) else fixed.argmax()
    origin = _numpy_unless_traced(given, fixed).asarray(values_of(given))[first, :-1, -1]
    start = None if start is None else _shifted(start.astype(given.dtype), -origin)
    arrays = replace(arrays, poses=_shifted(given, -origin))
    found = _solve_from(start, arrays, (loss, robust), mask, options, given.dtype, eager=False)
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
