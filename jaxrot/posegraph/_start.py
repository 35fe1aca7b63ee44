"""The chordal start, by linear least squares: rotations as free matrices, scales, translations."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot import sim3
from jaxrot._backend import HOST, YES, ZERO, Backend, Flags, Floats, Integers, over_items
from jaxrot._families import AS_MATRICES, POSE_GROUPS
from jaxrot._formulas.scaling import eps
from jaxrot._least_squares.manifold import is_ours
from jaxrot._least_squares.residuals import in_dtype
from jaxrot._least_squares.start import nearest_rotations, scales
from jaxrot._sparse.system import Jacobians, System
from jaxrot.factorgraph._entry import GraphProblem
from jaxrot.group import Group

_REWEIGHTINGS = 8  # Enough for the weights to settle on the public graphs.
_FAINT = 1e-6  # An edge never counts for less, so that it still keeps the graph connected.


class Arrays(NamedTuple):
    """A checked pose graph, in the working dtype."""

    poses: Floats
    edges: Integers
    measurements: Floats
    """In one of our groups, the identity where an edge is not used."""
    information: Floats
    is_used: Flags
    """For each edge, whether it has any information."""
    fixed: Flags
    group: Any

    @classmethod
    def of(cls, problem: GraphProblem) -> "Arrays":
        (factor,), ((_, group),) = problem.factors, problem.spaces
        Z, information = in_dtype((factor.args[0], factor.information), problem.working)
        edges, is_used = problem.backend.xp.stack(factor.indices, 1), (information != 0).any((1, 2))
        if is_ours(group):
            one = np.eye(Z.shape[-1], dtype=Z.dtype)
            one = one[-4] if group in AS_MATRICES else one  # That row has the quaternion's w.
            Z = problem.backend.xp.where(is_used.reshape(-1, *[1] * one.ndim), Z, one[None])
        return cls(
            problem.params["pose"], edges, Z, information, is_used, ~problem.free["pose"], group
        )

    def as_matrices(self, backend: Backend) -> "Arrays":
        """The same graph, with matrices in place of any quaternions."""
        if self.group not in AS_MATRICES:
            return self
        convert = partial(over_items, backend, self.group.to_matrix, ())
        poses, Z = convert(self.poses), convert(self.measurements)
        return self._replace(poses=poses, measurements=Z, group=AS_MATRICES[self.group])


class _Fit(NamedTuple):
    """The linear problem xⱼ ≈ transport·xᵢ + offset, with x known at the fixed poses."""

    transport: Floats
    offsets: Floats
    known: Floats
    precision: Floats


class _State(NamedTuple):
    fit: _Fit
    x: Floats
    linear: Floats
    """The rotations, and once they are known with their scales."""
    trust: Floats
    """In each edge, from the stage before."""
    agreement: Floats
    turn: Integers


def _transports(backend: Backend, graph: Arrays, transport: Floats) -> Floats:
    """The orthogonal transport from each pose to the next, or the identity if no edge has it."""
    xp, (i, j), count = backend.xp, graph.edges.T, len(graph.poses)
    forwards = xp.where((i < j)[:, None, None], transport, transport.mT)
    place = xp.where(abs(i - j) == 1, xp.minimum(i, j), count)
    sums, found = (
        backend.segment_sum(x, place, count + 1)[:-1] for x in (forwards, xp.ones_like(forwards))
    )
    one = np.eye(sums.shape[-1], dtype=sums.dtype)[None]
    return xp.where(found > 0, sums / xp.maximum(found, 1), one)


def _solve(
    problem: GraphProblem, graph: Arrays, fit: _Fit, weights: Floats
) -> tuple[Floats, Floats]:
    """x, and each edge's squared residual."""
    backend = problem.backend
    xp, b, (i, j) = backend.xp, fit.transport.shape[-1], graph.edges.T
    one = xp.zeros_like(fit.transport) + np.eye(b, dtype=weights.dtype)[None]
    J = xp.concatenate([-fit.transport, one], axis=2)
    J = xp.where(graph.fixed[graph.edges].repeat(b, axis=1)[:, None], 0, J)
    WJ, start = weights[:, None, None] * J, xp.where(graph.fixed[:, None, None], fit.known, 0)
    transports = None if problem.solver.is_direct else _transports(backend, graph, fit.transport)
    system = System([Jacobians(graph.edges, J, WJ)], len(start), b, backend, transports)

    def misfit(x: Floats) -> Floats:
        return backend.matmul(fit.transport, x[i]) + fit.offsets - x[j]

    matrix = problem.damped(system, system.diagonal())
    change = matrix.rough_step(system.scatter([backend.matmul(WJ.mT, misfit(start))]))[0]
    x = start + change.reshape(start.shape)
    return x, (misfit(x) ** 2).sum(axis=(1, 2))


def transposed_rotations(backend: Backend, group: Group, g: Floats) -> Floats:
    """Of the elements of any group of matrices. For a measurement, it takes Rᵢᵀ to Rⱼᵀ."""
    n = g.shape[-1] - (group in POSE_GROUPS)
    return (g[:, :n, :n] / scales(backend, g) if group is sim3 else g[:, :n, :n]).mT


def _link(edge: tuple[Array, Array], group: Group) -> Array:
    """From a pose's parent to the pose."""
    Z, is_backwards = edge
    return jnp.where(is_backwards, group.inverse(Z), Z)


def _composed(pair: tuple[Array, Array], group: Group) -> Array:
    return group.compose(*pair)


def _chained(backend: Backend, graph: Arrays, in_tree: Flags) -> Floats:
    """The measurements composed along a tree, which needs nothing but the group's own methods."""
    xp, count, most = backend.xp, len(graph.poses), 2 * len(graph.edges)
    ends, others = graph.edges.ravel(), graph.edges[:, ::-1].ravel()

    def spread(state: tuple[Integers, Flags]) -> tuple[Integers, Any]:
        """For each pose, the end of the edge by which it was first reached."""
        is_reached = graph.fixed | (state[0] < most)
        leads_on = in_tree.repeat(2) & is_reached[others] & ~is_reached[ends]
        offers = xp.where(leads_on, np.arange(most, dtype=np.int32), most)
        return backend.segment_min(offers, ends, state[0]), leads_on.any()

    end = backend.loop(lambda x: x[1], spread, (xp.full(count, most, np.int32), YES))[0]
    is_root, end = end == most, xp.minimum(end, most - 1)
    links = over_items(
        backend, _link, (), (graph.measurements[end // 2], end % 2 == 0), graph.group
    )

    def where(mask: Flags, a: Floats, b: Floats) -> Any:
        return xp.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    def double(state: tuple[Floats, Integers, Flags]) -> tuple[Floats, Integers, Flags]:
        g, above, is_done = state
        longer = over_items(backend, _composed, (), (g[above], g), graph.group)
        return where(is_done, g, longer), above[above], is_done | is_done[above]

    start = where(is_root, graph.poses, links), others[end], is_root
    return backend.loop(lambda state: ~state[2].all(), double, start)[0]


def chordal(
    problem: GraphProblem, graph: Arrays, closures: Flags | None, trust: Floats | float = 1.0
) -> Floats:
    """Poses from the measurements alone.

    Edges marked as `closures` may be false, and count for at most their `trust`.
    """
    backend = problem.backend
    if not is_ours(graph.group):
        return _chained(backend, graph, graph.is_used & (YES if closures is None else ~closures))
    if graph.group in AS_MATRICES:
        matrices = chordal(problem, graph.as_matrices(backend), closures, trust)
        return over_items(backend, graph.group.from_matrix, (), matrices)
    xp, dtype, group, is_used = backend.xp, graph.poses.dtype, graph.group, graph.is_used
    moves, stretches, Z = group in POSE_GROUPS, group is sim3, graph.measurements
    turns, known = (transposed_rotations(backend, group, x) for x in (Z, graph.poses))
    n = turns.shape[-1]
    edge_scales, pose_scales = (scales(backend, x) if stretches else 1 for x in (Z, graph.poses))
    precisions = graph.information.diagonal(0, 1, 2)

    def precision(of: slice) -> Floats:
        mean = precisions[:, of].mean(axis=1)
        floored = xp.where(mean > 0, mean, _FAINT * abs(mean).mean() + eps(mean))
        return xp.where(is_used, floored, 0)

    angular = slice(n * moves, -1 if stretches else None)
    of_rotations = _Fit(turns, 0 * turns, known, precision(angular))

    # xⱼ = xᵢ + offset. On the host that is scalars. On the device it has the rotations' shapes, so
    # that one factorisation is compiled for all.
    b = 1 if backend is HOST else n
    same = xp.zeros_like(turns[:, :b, :b]) + np.eye(b, dtype=dtype)[None]

    def of_sums(offsets: Floats, known: Floats, precision: Floats) -> _Fit:
        offsets, known = (
            xp.pad(x, [(0, 0), (0, b - 1), (0, n - x.shape[2])]) for x in (offsets, known)
        )
        return _Fit(same, offsets, known, precision)

    def of_scales(_: Floats) -> _Fit:
        return of_sums(xp.log(edge_scales), xp.log(pose_scales), precision(slice(-1, None)))

    def of_translations(linear: Floats) -> _Fit:
        offsets = backend.matmul(linear[graph.edges[:, 0]], Z[:, :n, n:]).mT
        return of_sums(offsets, graph.poses[:, None, :n, n], precision(slice(n)))

    rounds = 1 if closures is None else _REWEIGHTINGS

    def refit(state: _State) -> _State:
        """Start from the tree, and let each other edge in as far as it agrees with the rest."""
        fit, _, _, trust, agreement, _ = state
        if closures is None:
            return state._replace(x=_solve(problem, graph, fit, fit.precision)[0])
        doubted = closures & is_used
        weights = xp.where(doubted, xp.maximum(agreement, _FAINT), 1) * fit.precision
        x, squares = _solve(problem, graph, fit, weights)
        typical = xp.sort(xp.where(doubted, squares, np.inf))[doubted.sum() * 3 // 4] + eps(squares)
        return state._replace(x=x, agreement=trust / (1 + squares / (4 * typical)) ** 2)

    def rotations(state: _State) -> Floats:
        return nearest_rotations(backend, xp.nan_to_num(state.x.mT))[0]

    def with_scales(state: _State) -> Floats:
        return state.linear * xp.exp(state.x[:, :1, :1])

    # After the first stage: what each takes from the one before, and what it fits.
    stages: list[tuple[Callable[[_State], Floats], Callable[[Floats], _Fit]]]
    stages = [(rotations, of_translations)] * moves
    if stretches:
        stages = [(rotations, of_scales), (with_scales, of_translations)]

    def begin(stage: int, state: _State) -> _State:
        finish, next_fit = stages[stage]
        linear, trust = finish(state), state.agreement
        return state._replace(fit=next_fit(linear), linear=linear, trust=trust, agreement=0 * trust)

    def advance(state: _State) -> _State:
        for k in range(len(stages)):
            state = backend.when(state.turn == (k + 1) * rounds, partial(begin, k), state)
        return refit(state)._replace(turn=state.turn + 1)

    ones = xp.ones_like(of_rotations.precision)
    start = _State(of_rotations, known, known, trust * ones, 0 * ones, ZERO)
    last = backend.loop(lambda state: state.turn < (len(stages) + 1) * rounds, advance, start)
    if not moves:
        return rotations(last)
    top = xp.concatenate([last.linear, last.x[:, :1].mT], axis=2)
    last_row = xp.broadcast_to(np.eye(n + 1, dtype=dtype)[n:], (len(top), 1, n + 1))
    return xp.concatenate([top, last_row], axis=1)
