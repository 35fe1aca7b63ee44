"""The pose graph solver: `factorgraph`'s, from a gauge and a start that are worked out here."""

from dataclasses import replace

from jax.typing import DTypeLike

from jaxrot._backend import Flags, Floats
from jaxrot._calling.arrays import ArrayLike, as_array, as_numbers
from jaxrot._calling.context import values_of
from jaxrot._calling.errors import BadArgument, one_of, reporting
from jaxrot._compiler.sharding import replicated
from jaxrot._families import POSE_GROUPS
from jaxrot._least_squares.losses import LossName
from jaxrot._least_squares.problem import Solution
from jaxrot._least_squares.start import are_poses
from jaxrot._sparse.analysis import check_method
from jaxrot._sparse.plan import Plan
from jaxrot.factorgraph import FactorGraph
from jaxrot.factorgraph._entry import CheckedGraph, Options, plan_of, solve_checked
from jaxrot.posegraph._graph import ALIASES, PoseGraph, as_checked
from jaxrot.posegraph._preparation import Preparation


@reporting
def solve(
    graph: PoseGraph | FactorGraph,
    *,
    init: str | ArrayLike | None = "chordal",
    loss: LossName = None,
    trusted: ArrayLike | None = None,
    linear_solver: str | Plan = "auto",
    max_steps: int = 100,
    tolerance: ArrayLike | None = None,
    working_dtype: DTypeLike | None = None,
) -> Solution:
    """The poses of least `cost`, as the `params` of a `Solution`, by sparse Levenberg–Marquardt.

    `params` has the shape of `graph.poses`, and an eager call keeps NumPy's float64. Fixed poses
    keep their values, and so does the first pose of each connected component that has no fixed one.
    It works under `jit` and `vmap`. The result is differentiable in the measurements, the
    information matrices, the scale of the loss and the poses that are held.

    Args:
        graph: The graph, in any of its groups, or what `io.read_graph` gave if that holds only
            poses and plain edges.
        init: `"chordal"` works out a start from the measurements alone, by linear least squares.
            For a group of your own it chains them along a spanning tree.
            `None` starts from `graph.poses`, and an array of their shape from those poses.
        loss: As in `optim.least_squares`, but on each edge's whole rᵀΛr. The default scale
            suits edges whose information is right. `"truncated"` withstands the most false loop
            closures, and `"cauchy"` is quicker for a few. With a loss, the chordal start trusts
            either a spanning tree that looks like odometry or the edges that agree with their
            cycles, whichever costs less.
        trusted: An (E,) mask of edges, such as odometry, that get no loss and from which the start
            is built.
        linear_solver: As in `factorgraph.solve`, or the graph's `Plan` from `analyse`. `"cg"` is
            fastest with the poses in the order of the trajectory.
        max_steps: As in `factorgraph.solve`.
        tolerance: As in `factorgraph.solve`.
        working_dtype: As in `optim.least_squares`: by default float64, whatever JAX's mode.
    """
    check_method(linear_solver)
    problem = as_checked(graph, loss, Options(linear_solver, working_dtype))
    label, start = "graph.poses" if init is None else "init", _checked_init(problem, init)
    if start is not None and dict(problem.spaces)["pose"] in POSE_GROUPS:
        problem = replace(problem, is_valid=problem.is_valid & are_poses(label, start))
    prepare = Preparation(start, _checked_trust(problem, trusted))
    aliases = ALIASES | {"start": label}
    (poses,) = [graph.poses] if isinstance(graph, PoseGraph) else graph.params.values()
    found = solve_checked(
        problem, {"pose": poses}, max_steps, tolerance, prepare=prepare, aliases=aliases
    )
    return found._replace(params=found.params["pose"])


@reporting
def analyse(graph: PoseGraph | FactorGraph) -> Plan:
    """The analysis of a graph's concrete edges, to pass to `solve` as `linear_solver`.

    With it the graph and its plan may both be arguments of `jit`, and the solve is still direct.
    It holds for any graph with as many poses and the same edges.
    """
    return plan_of(as_checked(graph, None, Options()))


def _checked_init(problem: CheckedGraph, init: str | ArrayLike | None) -> Floats | None:
    """None if the chordal start is wanted."""
    poses = problem.given["pose"]
    if isinstance(init, str):
        one_of("init", init, ("chordal", None))
        return None if problem.factors else values_of(poses)
    start: Floats = poses if init is None else as_array("init", init)[0]
    if start.shape != poses.shape:
        raise BadArgument("init", f"have the shape of the poses, {poses.shape}", start.shape)
    whole: Floats = values_of(replicated(start))
    return whole


def _checked_trust(problem: CheckedGraph, trusted: ArrayLike | None) -> Flags | None:
    if trusted is None:
        return None
    mask, count = as_numbers("trusted", trusted)[0], sum(len(x.indices[0]) for x in problem.factors)
    if mask.dtype != bool or mask.shape != (count,):
        got = f"{mask.dtype} of shape {mask.shape}"
        raise BadArgument("trusted", f"be a mask of shape ({count},)", got)
    checked: Flags = values_of(replicated(mask))
    return checked
