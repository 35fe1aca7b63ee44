"""What a pose graph needs before it is solved: a gauge, a start, and priorities for its edges."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxrot._backend import NO, ZERO, Flags, Floats, Integers
from jaxrot._families import POSE_GROUPS
from jaxrot._least_squares.manifold import is_ours
from jaxrot.factorgraph._entry import GraphProblem, on_groups
from jaxrot.posegraph._cycles import corroborated
from jaxrot.posegraph._relaxation import relaxed_misfits
from jaxrot.posegraph._start import Arrays, chordal, transposed_rotations
from jaxrot.posegraph._topology import anchors, spanning_tree, suspicion

_LEAST_DEGREE = 3  # On average. Poses with fewer edges form a path, whose cycles are too long.
_HEAD_START = 1e5  # In priority. Until a corroborated edge is settled, the others hardly pull.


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
