"""The sparse Cholesky factorisation on the host, a batch of supernodes at a time."""

from collections.abc import Iterable
from functools import cache, partial
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxrot._backend import NO, YES, Flags, Floats
from jaxrot._compiler.components import total
from jaxrot._sparse.host_solver import Entries, HostSolver, Solve
from jaxrot._sparse.ordering import Indices
from jaxrot._sparse.pattern import Numbers, Pattern, adder
from jaxrot._sparse.simplicial import Simplicial, has_qdldl
from jaxrot._sparse.system import System

_Panels: TypeAlias = list[tuple[Numbers, Numbers]]
"""L₁₁⁻¹ and −L₂₁ for each batch, so that solving is all products."""

# Matrices up to these sizes are not halved again.
_MOST_BY_ENTRIES = 3
_MOST_BY_LAPACK = 24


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

    def __init__(self, indices: list[Indices], graph: Any, ranks: Indices, block: int) -> None:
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
        if self._pattern.has_little_fill(b) and has_qdldl():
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
