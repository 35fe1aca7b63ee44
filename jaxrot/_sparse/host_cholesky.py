"""The sparse Cholesky factorisation on the host, a batch of supernodes at a time.

Supernodes of one height and like size form a batch, which is a few dense operations on padded
panels. NumPy takes any shape, so unlike a `Plan` this needs no tiles. With little fill, batches are
all overhead, and QDLDL factorises by columns instead.
"""

import itertools
import weakref
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.sparse import bsr_array, coo_array, csc_array, tril

from jaxrot._backend import NO, YES, Flags, Floats
from jaxrot._compiler.fusion.components import total
from jaxrot._sparse.dense import dense_matrix
from jaxrot._sparse.symbolic import (
    Addresses,
    Adjacency,
    Indices,
    Supernode,
    Work,
    padded,
    supernodes,
)
from jaxrot._sparse.system import System

Numbers: TypeAlias = NDArray[np.floating[Any]]
# A rough model of NumPy's and QDLDL's microseconds on a CPU. It decides the speed, and no result.
_BATCH_OVERHEAD, _PANEL_OVERHEAD = 150, 1
_PER_UPDATE_ENTRY, _PER_PANEL_ENTRY, _PER_PIVOT_ENTRY, _PER_FLOP = 0.002, 0.008, 0.02, 3e-5
_PER_SCALAR_ENTRY, _PER_SCALAR_FLOP = 0.01, 3e-4

_MOST_SCALARS = 2**13  # Fewer are added one by one, which has no overhead.

Solve: TypeAlias = Callable[[Numbers], Numbers]
Entries: TypeAlias = Callable[[Indices, Indices], Numbers]
"""The blocks (..., b, b) of an inverse, for the rows and columns of blocks of one variable."""

_Panels: TypeAlias = list[tuple[Numbers, Numbers]]
"""L₁₁⁻¹ and −L₂₁ for each batch, so that solving is all products."""

# Matrices up to these sizes are not halved again.
_MOST_BY_ENTRIES = 3
_MOST_BY_LAPACK = 24


def _work(block: int, pivots: int, rows: int) -> float:
    """Roughly the microseconds that a supernode takes, in moving data and in arithmetic."""
    k, r = block * pivots, block * rows
    moving = _PER_UPDATE_ENTRY * r * r + _PER_PANEL_ENTRY * k * (k + r) + _PER_PIVOT_ENTRY * k * k
    return _PANEL_OVERHEAD + moving + _PER_FLOP * k * (k + r) ** 2


def _batches(nodes: list[Supernode], work: Work) -> list[list[Supernode]]:
    """Supernodes share a batch while their padding costs less than the overhead of another."""
    kinds: dict[int, dict[tuple[int, int], list[Supernode]]]
    kinds = defaultdict(lambda: defaultdict(list))
    for node in nodes:
        kinds[node.height][len(node.pivots), len(node.rows)].append(node)
    batches: list[list[Supernode]] = []
    for height in sorted(kinds):
        level: list[tuple[int, int, float, list[Supernode]]] = []
        for (k, r), nodes in sorted(kinds[height].items(), key=lambda kind: -work(*kind[0])):
            wastes = [
                (len(others) + len(nodes)) * work(max(k, K), max(r, R))
                - needed
                - len(nodes) * work(k, r)
                for K, R, needed, others in level
            ]
            others: list[Supernode]
            K, R, needed, others = 0, 0, 0.0, []
            if wastes and min(wastes) < _BATCH_OVERHEAD:
                K, R, needed, others = level.pop(wastes.index(min(wastes)))
            level.append((max(k, K), max(r, R), needed + len(nodes) * work(k, r), others + nodes))
        batches += [nodes for *_, nodes in level]
    return batches


def adder(places: Indices, count: int) -> Any:
    """The sparse matrix that adds each row to its place among `count`, or nowhere if that is −1."""
    used = places >= 0
    starts = np.r_[0, np.cumsum(used)]
    parts: Any = np.ones(starts[-1]), places[used].astype(np.int32), starts.astype(np.int32)
    return csc_array(parts, (count, len(places)))


class Scatter:
    """Adds values to known places of an array, in place."""

    def __init__(self, places: Indices) -> None:
        self.places = places
        self._scalar_places = cache(lambda n: (n * places[:, None] + np.arange(n)).ravel())

    @cached_property
    def _merged(self) -> tuple[Indices, Any]:
        distinct, which = np.unique(self.places, return_inverse=True)
        if len(distinct) == len(which):
            return self.places, None
        return distinct, adder(which, len(distinct))

    def add(self, target: Numbers, values: Numbers) -> None:
        if values.size < _MOST_SCALARS:
            np.add.at(target.reshape(-1), self._scalar_places(values[0].size), values.reshape(-1))
            return
        places, merge = self._merged
        if merge is not None:
            values = (merge @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
        target[places] = target.take(places, axis=0) + values


class Batch(NamedTuple):
    """Panels (panels, pivots + rows, pivots) of blocks, and what their elimination touches."""

    panels: int
    pivots: int
    blocks: slice
    """Where the panels lie among the factor's blocks."""
    unknowns: slice
    """Where the pivots lie in the padded order."""
    rows: Indices
    """(panels, rows), in the padded order."""
    to_rows: Scatter
    pairs: tuple[Indices, ...]
    """The panel, row and column of each block in the lower triangles of the updates."""
    to_blocks: Scatter


class Pattern:
    """For the symmetric `graph` of the blocks, eliminated in the order of their `ranks`."""

    def __init__(self, graph: Adjacency, ranks: Indices, block: int) -> None:
        count, work = len(ranks), cache(partial(_work, block))
        groups = [
            (padded([x.pivots for x in nodes], count), padded([x.rows for x in nodes], count))
            for nodes in _batches(supernodes(graph, ranks, work, _BATCH_OVERHEAD), work)
        ]
        self.ranks, self.addresses = ranks, Addresses(count, groups)
        order = np.concatenate([pivots.ravel() for pivots, _ in groups] + [[count]])
        place = np.empty(count + 1, np.intp)
        place[order], place[count] = np.arange(len(order)), len(order) - 1
        self.place = place[ranks]
        """Where each block is in the padded order, which ends in a spare place."""
        self.block_at = np.append(np.argsort(ranks), count)[order]
        """The block at each place, and for padding one past the last."""
        self.batches: list[Batch] = []
        diagonals, done = [], 0
        spans = itertools.pairwise(self.addresses.starts)
        for (pivots, rows), (first, end) in zip(groups, spans, strict=True):
            (n, k), r = pivots.shape, rows.shape[1]
            diagonals.append(first + k * (k + r) * np.arange(n)[:, None] + (k + 1) * np.arange(k))
            pairs = panel, i, j = np.nonzero((rows < count)[:, :, None] & np.tri(r, dtype=bool))
            self.batches.append(Batch(
                n, k, slice(first, end), slice(done, done + pivots.size),
                place[rows], Scatter(place[rows].ravel()),
                pairs, Scatter(self.addresses.of(rows[panel, i], rows[panel, j])),
            ))  # fmt: skip
            done += pivots.size
        self.diagonal = Scatter(np.concatenate(diagonals, axis=None))

    def has_little_fill(self, block: int) -> bool:
        """Whether plain scalar loops would be quicker than the batches."""
        sizes = [(x.panels, x.pivots, x.rows.shape[1]) for x in self.batches]
        by_batches = sum(n * _work(block, k, r) + _BATCH_OVERHEAD for n, k, r in sizes)
        flops = block**3 * sum(n * k * (k * k / 3 + k * r + r * r) for n, k, r in sizes)
        entries = block**2 * sum(n * k * (k / 2 + r) for n, k, r in sizes)
        return _PER_SCALAR_FLOP * flops + _PER_SCALAR_ENTRY * entries < by_batches


@cache
def _has_qdldl() -> bool:
    """Not every platform has a wheel."""
    try:
        import qdldl
    except ImportError:
        return False
    return hasattr(qdldl.Solver, "factors")


def _refactorised(spare: deque[Any], matrix: Any) -> Any:
    import qdldl

    try:
        solver = spare.pop()
    except IndexError:
        return qdldl.Solver(matrix, upper=True)
    solver.update(matrix, upper=True)
    return solver


class Simplicial:
    """For a matrix with the blocks of `graph`, whose lower ones lie in a pattern's storage."""

    def __init__(self, graph: Adjacency, pattern: Pattern) -> None:
        self._graph, self._pattern = graph, pattern
        self._order, self._entries = np.argsort(pattern.ranks), cache(self._find_entries)
        # For each block size, solvers that are free, with their analysis. A solve uses two in turn.
        self._spare: dict[int, deque[Any]] = defaultdict(lambda: deque(maxlen=2))

    def _find_entries(self, b: int) -> Any:
        """The upper triangle by columns, holding each entry's place in the storage, plus 1."""
        ranks = self._pattern.ranks
        i, j = (np.r_[ranks[x], ranks] for x in self._graph.nonzero())
        blocks: Any = tril(coo_array((np.ones(len(i)), (i, j))), format="csr")
        places = b * b * self._pattern.addresses.of(*blocks.nonzero())[:, None]
        places = (places + np.arange(1, b * b + 1)).reshape(-1, b, b)
        lower: Any = bsr_array((places, blocks.indices, blocks.indptr), (b * len(ranks),) * 2)
        return tril(lower, format="csr").T

    def factorise(self, blocks: Numbers) -> Callable[[Numbers], Numbers] | None:
        """How to solve for (size, c), or None if the matrix is not positive definite."""
        b, ranks, order = blocks.shape[-1], self._pattern.ranks, self._order
        entries, spare = self._entries(b), self._spare[b]
        data = blocks.ravel().take(entries.data - 1)
        matrix = csc_array((data, entries.indices, entries.indptr), entries.shape)
        try:
            solver = _refactorised(spare, matrix)
        except (RuntimeError, ValueError):
            return None

        def permuted(x: Numbers, index: Indices) -> Numbers:
            return x.reshape(len(index), -1).take(index, axis=0).reshape(x.shape)

        def solve(rhs: Numbers) -> Numbers:
            columns = np.ascontiguousarray(permuted(rhs, order).T)
            return permuted(np.array(list(map(solver.solve, columns))).T, ranks)

        weakref.finalize(solve, spare.append, solver)
        return solve if (solver.factors()[1] > 0).all() else None


class HostSolver:
    """Its factor is the function that solves with it, or None if there is none."""

    is_direct = True

    def factorise(self, system: System, shift: Floats) -> tuple[Solve | None, Flags]:
        raise NotImplementedError

    def inverted(self, system: System, shift: Floats) -> Entries | None:
        """The selected inverse, or None if the matrix is not positive definite."""
        raise NotImplementedError

    def substitute(self, factor: Any, rhs: Floats) -> Floats:
        return np.full_like(rhs, np.nan) if factor is None else factor(rhs)


def _root(system: System, shift: Floats) -> Numbers | None:
    A = dense_matrix(system) + np.diag(shift)
    L, failure = lapack.dpotrf(A.T, lower=True, overwrite_a=True)
    return None if failure or not np.isfinite(L[-1, -1]) else L


def _solve(L: Numbers, rhs: Numbers) -> Numbers:
    return lapack.dpotrs(L, rhs, lower=True)[0]


@jax.tree_util.register_static
class HostDense(HostSolver):
    """It needs no analysis, which for a small system takes longer than the whole solve."""

    def factorise(self, system: System, shift: Floats) -> tuple[Solve | None, Flags]:
        L = _root(system, shift)
        return (None, NO) if L is None else (partial(_solve, L), YES)

    def inverted(self, system: System, shift: Floats) -> Entries | None:
        if (L := _root(system, shift)) is None:
            return None
        blocks = _solve(L, np.eye(len(L))).reshape((system.count, system.block) * 2)
        return lambda i, j: blocks[i, :, j]


def _inverse_root_by_entries(A: Numbers) -> Numbers:
    rows: list[Any] = []
    for i, unit in enumerate(np.eye(A.shape[-1])):
        L = [total(row[:, j] * A[:, i, j] for j in range(k + 1)) for k, row in enumerate(rows)]
        row = unit - sum(x[:, None] * earlier for x, earlier in zip(L, rows, strict=True))
        rows.append(row / np.sqrt(A[:, i, i] - sum(x * x for x in L))[:, None])
    return np.stack(rows, axis=1)


def inverse_root(A: Numbers) -> Numbers:
    """L⁻¹, where A (count, n, n) = L Lᵀ. It reads the lower triangle, and fails with NaN."""
    many = len(A) > 100  # For so many, LAPACK's calls would be all overhead.
    if A.shape[-1] <= _MOST_BY_ENTRIES and many:
        return _inverse_root_by_entries(A)
    if A.shape[-1] <= _MOST_BY_LAPACK and not many:
        try:
            return np.linalg.inv(np.linalg.cholesky(A))
        except np.linalg.LinAlgError:
            return np.full_like(A, np.nan)
    # By halves, which is all products. NumPy has no triangular solver, and SciPy's brings a second
    # pool of threads, which fights with the first.
    h, root = A.shape[-1] // 2, np.zeros(A.shape, A.dtype)
    root[:, :h, :h] = first = inverse_root(A[:, :h, :h])
    below = A[:, h:, :h] @ first.mT
    root[:, h:, h:] = second = inverse_root(A[:, h:, h:] - below @ below.mT)
    root[:, h:, :h] = -second @ (below @ first)
    return root


@jax.tree_util.register_static
class HostCholesky(HostSolver):
    """In `indices`, −1 marks a block of an item's matrix that is left out."""

    def __init__(
        self, indices: list[Indices], graph: Adjacency, ranks: Indices, block: int
    ) -> None:
        self._pattern = pattern = Pattern(graph, ranks, block)
        self._ranks = ranks = np.append(ranks, len(ranks))
        self._targets = [
            pattern.addresses.of_pairs(ranks[x], ranks[x], -1).astype(np.int32) for x in indices
        ]
        self._simplicial = Simplicial(graph, pattern)
        # The chordal start solves on the same graph with smaller blocks.
        self._adder = cache(self._make_adder)

    def _make_adder(self, t: int, b: int) -> tuple[Any, Any]:
        """The blocks that one kind of item reaches, or None for all, and how to sum into them.

        The sum goes from the rows of the items' blocks, as they lie in memory, to their rows.
        """
        targets, count, reached = self._targets[t], self._pattern.addresses.starts[-1], None
        if t and targets.size < count:
            reached = np.unique(targets[targets >= 0])
            targets = np.where(targets >= 0, np.searchsorted(reached, targets), -1)
        rows = (np.intp(b) * targets[:, :, None, :] + np.arange(b)[:, None]).ravel()
        return reached, adder(rows, b * (count if reached is None else len(reached)))

    def _assembled(self, matrices: Iterable[Floats], shift: Floats, b: int) -> Numbers:
        """The lower blocks, in the factor's storage. Each matrix is added while it is cached."""
        for t, x in enumerate(matrices):
            reached, add = self._adder(t, b)
            sums: Numbers = (add @ x.reshape(-1, b)).reshape(-1, b, b)
            if t == 0:
                blocks = sums
            elif reached is None:
                blocks += sums
            else:
                blocks[reached] = blocks.take(reached, axis=0) + sums
        shifts = np.vstack([shift.reshape(-1, b), np.ones(b)])[self._pattern.block_at[:-1]]
        self._pattern.diagonal.add(blocks, shifts[:, None] * np.eye(b))
        return blocks

    def _panels(self, blocks: Numbers) -> _Panels | None:
        b, pattern = blocks.shape[-1], self._pattern
        factors: _Panels = []
        for batch in pattern.batches:
            n, k, r = batch.panels, batch.pivots, batch.rows.shape[1]
            panels = blocks[batch.blocks].reshape(n, k + r, k, b, b).swapaxes(2, 3)
            panels = panels.reshape(n, (k + r) * b, k * b)
            root = inverse_root(panels[:, : k * b])
            if not np.isfinite(root[:, -1, -1].sum()):
                return None
            below = panels[:, k * b :] @ root.mT
            factors.append((root, -below))
            if r:
                update = (below @ factors[-1][1].mT).reshape(n, r, b, r, b)
                panel, row, column = batch.pairs
                batch.to_blocks.add(blocks, update[panel, row, :, column])
        return factors

    def factorised(self, matrices: Iterable[Floats], shift: Floats, b: int) -> Solve | None:
        """For the sum of one matrix for each item."""
        blocks = self._assembled(matrices, shift, b)
        if self._pattern.has_little_fill(b) and _has_qdldl():
            return self._simplicial.factorise(blocks)
        factors = self._panels(blocks)
        return None if factors is None else partial(self._solve, factors)

    def factorise(self, system: System, shift: Floats) -> tuple[Solve | None, Flags]:
        solve = self.factorised(system.item_matrices(), shift, system.block)
        return solve, NO if solve is None else YES

    def _solve(self, factors: _Panels, rhs: Numbers) -> Numbers:
        pattern, c, halfway = self._pattern, rhs.shape[1], []
        rhs = rhs.reshape(len(pattern.ranks), -1, c)
        x = np.concatenate([rhs, np.zeros_like(rhs[:1])])[pattern.block_at]
        for batch, (root, below) in zip(pattern.batches, factors, strict=True):
            halfway.append(root @ x[batch.unknowns].reshape(batch.panels, -1, c))
            if batch.rows.size:
                batch.to_rows.add(x, (below @ halfway[-1]).reshape(-1, *x.shape[1:]))
        for batch, (root, below) in zip(pattern.batches[::-1], factors[::-1], strict=True):
            y = halfway.pop()
            if batch.rows.size:
                y = y + below.mT @ x.take(batch.rows, axis=0).reshape(batch.panels, -1, c)
            x[batch.unknowns] = (root.mT @ y).reshape(-1, *x.shape[1:])
        return np.reshape(x[pattern.place], (-1, c))

    def inverse_of(self, matrices: Iterable[Floats], shift: Floats, b: int) -> Entries | None:
        """By Takahashi's recurrence, from the last panel to the first.

        A panel's blocks of the inverse need only those among its own rows, which come later.
        """
        pattern, blocks = self._pattern, self._assembled(matrices, shift, b)
        if (factors := self._panels(blocks)) is None:
            return None
        inverse = np.zeros((len(blocks) + 1, b, b))  # The last block stands for those not stored.
        for batch, (root, below) in zip(pattern.batches[::-1], factors[::-1], strict=True):
            (n, r), k, (panel, row, column) = batch.rows.shape, batch.pivots, batch.pairs
            among, lower = np.zeros((n, r, b, r, b)), inverse[batch.to_blocks.places]
            among[panel, row, :, column], among[panel, column, :, row] = lower, lower.mT
            slopes = below @ root
            beside = among.reshape(n, r * b, r * b) @ slopes
            own = root.mT @ root + slopes.mT @ beside
            whole = np.concatenate([(own + own.mT) / 2, beside], axis=1).reshape(n, k + r, b, k, b)
            inverse[batch.blocks] = whole.swapaxes(2, 3).reshape(-1, b, b)

        def entries(i: Indices, j: Indices) -> Numbers:
            i, j = self._ranks[i], self._ranks[j]
            lower = inverse[pattern.addresses.of_any(np.maximum(i, j), np.minimum(i, j), -1)]
            return np.where((i >= j)[..., None, None], lower, lower.mT)

        return entries

    def inverted(self, system: System, shift: Floats) -> Entries | None:
        return self.inverse_of(system.item_matrices(), shift, system.block)
