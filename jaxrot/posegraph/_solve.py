"""The pose graph solver: `factorgraph`'s, from a gauge, a start and priorities found here."""

from dataclasses import dataclass, replace

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxrot._backend import NO, ZERO, Flags, Floats, Integers
from jaxrot._calling.arrays import ArrayLike, as_array, as_numbers
from jaxrot._calling.errors import BadArgument, one_of, reporting
from jaxrot._compiler.context import values_of
from jaxrot._compiler.programs.sharding import replicated
from jaxrot._families import POSE_GROUPS
from jaxrot._least_squares.losses import LossName
from jaxrot._least_squares.manifold import is_ours
from jaxrot._least_squares.problem import Solution
from jaxrot._least_squares.start import are_poses
from jaxrot._sparse.analysis import check_method
from jaxrot._sparse.plan import Plan
from jaxrot.factorgraph import FactorGraph
from jaxrot.factorgraph._entry import (
    CheckedGraph,
    GraphProblem,
    Options,
    on_groups,
    plan_of,
    solve_checked,
)
from jaxrot.posegraph._graph import ALIASES, PoseGraph, as_checked
from jaxrot.posegraph._outliers import corroborated, relaxed_misfits
from jaxrot.posegraph._start import Arrays, chordal, transposed_rotations
from jaxrot.posegraph._topology import anchors, spanning_tree, suspicion

_LEAST_DEGREE = 3  # On average. Poses with fewer edges form a path, whose cycles are too long.
_HEAD_START = 1e5  # In priority. Until a corroborated edge is decided, the others hardly pull.


def _cheaper_start(problem: GraphProblem, graph: Arrays, joining: Integers) -> Floats:
    """From a tree that looks like odometry, or from one that agrees with the graph's cycles."""
    backend, count = problem.backend, len(graph.poses)
    xp, by_shape = backend.xp, suspicion(backend, joining, count)
    if not is_ours(graph.group):  # Only our groups have rotations for the cycles to vote on.
        return chordal(problem, graph, ~spanning_tree(backend, joining, count, by_shape))
    matrices = graph.as_matrices(backend)

    def by_cycles(_: Floats) -> Floats:
        turns = transposed_rotations(backend, matrices.group, matrices.measurements)
        return relaxed_misfits(backend, graph.edges, turns, graph.is_used, count)

    def attempt(state: tuple[Floats, Floats, Integers]) -> tuple[Floats, Floats, Integers]:
        best, least, turn = state
        misfits = backend.when(turn > 0, by_cycles, xp.zeros_like(graph.information[:, 0, 0]))
        tree = spanning_tree(backend, joining, count, xp.where(turn > 0, misfits, by_shape))
        start = chordal(problem, graph, ~tree, xp.exp(-misfits))
        cost = replace(problem, given=problem.hold({"pose": start})).errors()[1]
        return *backend.select((turn == 0) | (cost < least), (start, cost), (best, least)), turn + 1

    first = graph.poses, xp.zeros((), problem.working), ZERO
    degrees = backend.segment_sum(1.0 * graph.is_used.repeat(2), graph.edges.ravel(), count)
    least_degree = _LEAST_DEGREE if matrices.group in POSE_GROUPS else 0
    can_vote = degrees.sum() >= least_degree * (degrees > 0).sum()
    return backend.loop(lambda state: state[2] <= can_vote, attempt, first)[0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Preparation:
    """It runs where the solve does, and in the same dtype."""

    init: Floats | None
    trusted: Flags | None

    def __call__(self, problem: GraphProblem) -> GraphProblem:
        backend, xp = problem.backend, problem.backend.xp
        if not problem.factors:
            return replace(problem, free={"pose": xp.zeros_like(problem.free["pose"])})
        graph, (factor,) = Arrays.of(problem), problem.factors
        loss, trusted = factor.residual.loss, self.trusted

        # The gauge. An edge with no information joins nothing, so it counts as a loop.
        joining = xp.where(graph.is_used[:, None], graph.edges, 0)
        graph = graph._replace(fixed=anchors(backend, joining, graph.fixed))
        problem = replace(problem, free={"pose": ~graph.fixed})

        # The start.
        if self.init is not None:
            start = self.init.astype(problem.working)
        elif loss.name is None and trusted is None:
            start = chordal(problem, graph, None)
        elif trusted is None:
            start = _cheaper_start(problem, graph, joining)
        else:
            doubt = xp.where(trusted, -1, suspicion(backend, joining, len(graph.poses)))
            tree = spanning_tree(backend, joining, len(graph.poses), doubt) | trusted
            if loss.name in (None, "truncated"):  # The rest has no say.
                start = chordal(problem, graph._replace(is_used=graph.is_used & tree), None)
            else:
                start = chordal(problem, graph, ~tree)
        problem = replace(problem, given=problem.hold({"pose": start}))
        problem = problem if self.init is None else on_groups(problem)

        # Trusted edges have no loss, and a truncated one settles corroborated edges first.
        is_truncated = loss.name == "truncated" and len(graph.edges) > 1
        if loss.name is None or (trusted is None and not is_truncated):
            return problem
        trusted = np.zeros(len(graph.edges), bool) if trusted is None else trusted
        graph = graph._replace(poses=problem.given["pose"])
        early = corroborated(backend, graph, ~trusted, loss.scale) if is_truncated else NO
        priority = xp.where(trusted, np.inf, xp.where(early, _HEAD_START, 1)).astype(np.float32)
        return replace(problem, factors=[replace(factor, priority=priority)])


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
    return values_of(replicated(start))


def _checked_trust(problem: CheckedGraph, trusted: ArrayLike | None) -> Flags | None:
    if trusted is None:
        return None
    mask, count = as_numbers("trusted", trusted)[0], sum(len(x.indices[0]) for x in problem.factors)
    if mask.dtype != bool or mask.shape != (count,):
        got = f"{mask.dtype} of shape {mask.shape}"
        raise BadArgument("trusted", f"be a mask of shape ({count},)", got)
    return values_of(replicated(mask))
