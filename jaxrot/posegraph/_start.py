"""The chordal start, by linear least squares: rotations as free matrices, scales, translations."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxrot import sim3
from jaxrot._formulas.scaling import eps
from jaxrot._solver.linear import Damped, LinearSolver
from jaxrot._solver.machine import HOST, ZERO, Flags, Floats, Integers, Machine
from jaxrot._solver.manifold import POSE_GROUPS
from jaxrot._solver.start import nearest_rotations, scales
from jaxrot._solver.system import System, Term
from jaxrot.posegraph._graph import Arrays

_REWEIGHTINGS = 8
_FAINT = 1e-6  # An edge never counts for less, so that it still keeps the graph connected.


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


def _links(machine: Machine, graph: Arrays, transport: Floats) -> Floats:
    """The orthogonal transport from each pose to the next, or the identity if no edge has it."""
    xp, (i, j), count = machine.xp, graph.edges.T, len(graph.poses)
    forwards = xp.where((i < j)[:, None, None], transport, transport.mT)
    place = xp.where(abs(i - j) == 1, xp.minimum(i, j), count)
    sums, found = (
        machine.segment_sum(x, place, count + 1)[:-1] for x in (forwards, xp.ones_like(forwards))
    )
    one = np.eye(sums.shape[-1], dtype=sums.dtype)[None]
    links: Floats = xp.where(found > 0, sums / xp.maximum(found, 1), one)
    return links


def _solve(
    machine: Machine, solver: LinearSolver, graph: Arrays, fit: _Fit, weights: Floats
) -> tuple[Floats, Floats]:
    """x, and each edge's squared residual."""
    xp, b, (i, j) = machine.xp, fit.transport.shape[-1], graph.edges.T
    one = xp.zeros_like(fit.transport) + np.eye(b, dtype=weights.dtype)[None]
    J = xp.concatenate([-fit.transport, one], axis=2)
    J = xp.where(graph.fixed[graph.edges].repeat(b, axis=1)[:, None], 0, J)
    WJ, start = weights[:, None, None] * J, xp.where(graph.fixed[:, None, None], fit.known, 0)
    links = None if solver.is_direct else _links(machine, graph, fit.transport)
    system = System([Term(graph.edges, J, WJ)], len(start), b, machine, links)

    def misfit(x: Floats) -> Floats:
        return machine.matmul(fit.transport, x[i]) + fit.offsets - x[j]

    matrix = Damped.of(system, system.diagonal(), solver)
    rhs = system.scatter([machine.matmul(WJ.mT, misfit(start))])
    if matrix.needs_refining:
        change = matrix.solve(matrix.factorise(matrix.no_factor()).factor, rhs, eps(rhs) ** 0.75)[0]
    else:  # Every component has a fixed pose, so the matrix is positive definite.
        change = solver.substitute(solver.factorise(system, matrix.shift)[0], rhs)
    x = start + change.reshape(start.shape)
    return x, (misfit(x) ** 2).sum(axis=(1, 2))


def chordal(
    graph: Arrays, closures: Flags | None, solver: LinearSolver, machine: Machine
) -> Floats:
    """Matrices from the measurements alone. Edges marked as `closures` may be false."""
    xp, size, dtype = machine.xp, graph.poses.shape[-1], graph.poses.dtype
    moves, stretches = graph.group in POSE_GROUPS, graph.group is sim3
    n, is_used = size - moves, (graph.information != 0).any(axis=(1, 2))
    Z = xp.where(is_used[:, None, None], graph.measurements, np.eye(size, dtype=dtype)[None])
    edge_scales, pose_scales = (scales(machine, x) if stretches else 1 for x in (Z, graph.poses))
    precisions = graph.information.diagonal(0, 1, 2)

    def precision(of: slice) -> Floats:
        mean = precisions[:, of].mean(axis=1)
        floored = xp.where(mean > 0, mean, _FAINT * abs(mean).mean() + eps(mean))
        result: Floats = xp.where(is_used, floored, 0)
        return result

    # Rⱼ = Rᵢ Z, transposed.
    turns, known = (Z[:, :n, :n] / edge_scales).mT, (graph.poses[:, :n, :n] / pose_scales).mT
    angular = slice(n * moves, -1 if stretches else None)
    of_rotations = _Fit(turns, 0 * turns, known, precision(angular))

    # xⱼ = xᵢ + offset. On the host that is scalars. On the device it has the rotations' shapes, so
    # that one factorisation is compiled for all.
    b = 1 if machine is HOST else n
    same = xp.zeros_like(turns[:, :b, :b]) + np.eye(b, dtype=dtype)[None]

    def of_sums(offsets: Floats, known: Floats, precision: Floats) -> _Fit:
        offsets, known = (
            xp.pad(x, [(0, 0), (0, b - 1), (0, n - x.shape[2])]) for x in (offsets, known)
        )
        return _Fit(same, offsets, known, precision)

    def of_scales(_: Floats) -> _Fit:
        return of_sums(xp.log(edge_scales), xp.log(pose_scales), precision(slice(-1, None)))

    def of_translations(linear: Floats) -> _Fit:
        offsets = machine.matmul(linear[graph.edges[:, 0]], Z[:, :n, n:]).mT
        return of_sums(offsets, graph.poses[:, None, :n, n], precision(slice(n)))

    rounds = 1 if closures is None else _REWEIGHTINGS

    def refit(state: _State) -> _State:
        """Start from the backbone, and let each other edge in as far as it agrees with the rest."""
        fit, _, _, trust, agreement, _ = state
        if closures is None:
            return state._replace(x=_solve(machine, solver, graph, fit, fit.precision)[0])
        doubted = closures & is_used
        weights = xp.where(doubted, xp.maximum(agreement, _FAINT), 1) * fit.precision
        x, squares = _solve(machine, solver, graph, fit, weights)
        typical = xp.sort(xp.where(doubted, squares, np.inf))[doubted.sum() * 3 // 4] + eps(squares)
        return state._replace(x=x, agreement=trust / (1 + squares / (4 * typical)) ** 2)

    def rotations(state: _State) -> Floats:
        return nearest_rotations(machine, xp.nan_to_num(state.x.mT))[0]

    def with_scales(state: _State) -> Floats:
        linear: Floats = state.linear * xp.exp(state.x[:, :1, :1])
        return linear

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
            state = machine.when(state.turn == (k + 1) * rounds, partial(begin, k), state)
        return refit(state)._replace(turn=state.turn + 1)

    ones = xp.ones_like(of_rotations.precision)
    start = _State(of_rotations, known, known, ones, 0 * ones, ZERO)
    last = machine.loop(lambda state: state.turn < (len(stages) + 1) * rounds, advance, start)
    if not moves:
        return rotations(last)
    top = xp.concatenate([last.linear, last.x[:, :1].mT], axis=2)
    last_row = xp.broadcast_to(np.eye(n + 1, dtype=dtype)[n:], (len(top), 1, n + 1))
    poses: Floats = xp.concatenate([top, last_row], axis=1)
    return poses
