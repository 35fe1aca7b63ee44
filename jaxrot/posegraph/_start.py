"""The chordal start: rotations as free matrices by linear least squares, and then translations."""

from typing import NamedTuple

import numpy as np

from jaxrot._formulas.scaling import eps
from jaxrot._solver.linear import Damped, LinearSolver
from jaxrot._solver.machine import HOST, ZERO, Flags, Floats, Integers, Machine
from jaxrot._solver.start import nearest_rotations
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
    rotations: Floats
    trust: Floats
    """In each edge, from the rotations."""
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
    """Poses from the measurements alone. Edges marked as `closures` may be false."""
    xp, n, dtype = machine.xp, graph.poses.shape[-1] - 1, graph.poses.dtype
    is_used = (graph.information != 0).any(axis=(1, 2))
    Z = xp.where(is_used[:, None, None], graph.measurements, np.eye(n + 1, dtype=dtype)[None])
    precisions = graph.information.diagonal(0, 1, 2)

    def precision(of: slice) -> Floats:
        mean = precisions[:, of].mean(axis=1)
        floored = xp.where(mean > 0, mean, _FAINT * abs(mean).mean() + eps(mean))
        result: Floats = xp.where(is_used, floored, 0)
        return result

    # Rⱼ = Rᵢ Z, transposed.
    turns = Z[:, :n, :n].mT
    of_rotations = _Fit(turns, 0 * turns, graph.poses[:, :n, :n].mT, precision(slice(n, None)))

    # tⱼ = tᵢ + Rᵢ z. On the host that is scalars. On the device it has the rotations' shapes, so
    # that one factorisation is compiled for both.
    b = 1 if machine is HOST else n
    same = xp.zeros_like(turns[:, :b, :b]) + np.eye(b, dtype=dtype)[None]

    def of_translations(rotations: Floats) -> _Fit:
        offsets = machine.matmul(rotations[graph.edges[:, 0]], Z[:, :n, n:]).mT
        rows = (
            xp.pad(x, [(0, 0), (0, b - 1), (0, 0)]) for x in (offsets, graph.poses[:, None, :n, n])
        )
        return _Fit(same, *rows, precision(slice(n)))  # type: ignore[call-arg]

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

    def on_to_translations(state: _State) -> _State:
        rotations = nearest_rotations(machine, xp.nan_to_num(state.x.mT))[0]
        trust, fit = state.agreement, of_translations(rotations)
        return state._replace(fit=fit, rotations=rotations, trust=trust, agreement=0 * trust)

    def advance(state: _State) -> _State:
        state = refit(machine.when(state.turn == rounds, on_to_translations, state))
        return state._replace(turn=state.turn + 1)

    blank, ones = of_rotations.known, xp.ones_like(of_rotations.precision)
    start = _State(of_rotations, blank, blank, ones, 0 * ones, ZERO)
    last = machine.loop(lambda state: state.turn < 2 * rounds, advance, start)
    top = xp.concatenate([last.rotations, last.x[:, :1].mT], axis=2)
    last_row = xp.broadcast_to(np.eye(n + 1, dtype=dtype)[n:], (len(top), 1, n + 1))
    poses: Floats = xp.concatenate([top, last_row], axis=1)
    return poses
