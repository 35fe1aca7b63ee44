"""The sparse Cholesky factorisation on the host, a batch of supernodes at a time."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from jaxrot._backend import NO, YES, Flags, Floats
from jaxrot._compiler.components import total
from jaxrot._sparse.ordering import Indices
from jaxrot._sparse.pattern import Numbers, Pattern, adder
from jaxrot._sparse.simplicial import Simplicial, has_qdldl
from jaxrot._sparse.system import System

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


def _inverse_root(A: Numbers) -> Numbers:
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
    root[:, :h, :h] = first = _inverse_root(A[:, :h, :h])
    below = A[:, h:, :h] @ first.mT
    root[:, h:, h:] = second = _inverse_root(A[:, h:, h:] - below @ below.mT)
    root[:, h:, :h] = -second @ (below @ first)
    return root


@jax.tree_util.register_static
class HostCholesky:
    """Its factor is the function that solves with it."""

    is_direct = True

    def __init__(self, indices: list[Indices], graph: Any, ranks: Indices, block: int) -> None:
        self._pattern = pattern = Pattern(graph, ranks, block)
        self._targets = [pattern.addresses.of_pairs(ranks[x], ranks[x], -1) for x in indices]
        self._simplicial = Simplicial(graph, pattern)
        # The chordal start solves on the same graph with smaller blocks.
        self._adder = cache(self._make_adder)

    def _make_adder(self, b: int) -> Any:
        """From the rows of the items' blocks, as they lie in memory, to those of the factor's."""
        rows = [b * x[:, :, None, :] + np.arange(b)[:, None] for x in self._targets]
        return adder(np.concatenate(rows, axis=None), b * self._pattern.addresses.starts[-1])

    def factorise(self, system: System, shift: Floats) -> tuple[Any, Flags]:
        b, pattern = system.block, self._pattern
        rows = [x.reshape(-1, b) for x in system.item_matrices()]
        blocks = self._adder(b) @ (np.concatenate(rows) if len(rows) > 1 else rows[0])
        shifts = np.vstack([shift.reshape(-1, b), np.ones(b)])[pattern.block_at[:-1]]
        blocks = blocks.reshape(-1, b, b)
        pattern.diagonal.add(blocks, shifts[:, None] * np.eye(b))
        if pattern.has_little_fill(b) and has_qdldl():
            solve = self._simplicial.factorise(blocks)
            return solve, NO if solve is None else YES
        factors = []
        for batch in pattern.batches:
            n, k, r = batch.panels, batch.pivots, batch.rows.shape[1]
            panels = blocks[batch.blocks].reshape(n, k + r, k, b, b).swapaxes(2, 3)
            panels = panels.reshape(n, (k + r) * b, k * b)
            root = _inverse_root(panels[:, : k * b])
            if not np.isfinite(root[:, -1, -1].sum()):
                return None, NO
            below = panels[:, k * b :] @ root.mT
            factors.append((root, -below))
            if r:
                update = (below @ factors[-1][1].mT).reshape(n, r, b, r, b)
                panel, row, column = batch.pairs
                batch.to_blocks.add(blocks, update[panel, row, :, column])
        return partial(self._solve, factors), YES

    def _solve(self, factors: list[tuple[Numbers, Numbers]], rhs: Numbers) -> Numbers:
        """`factors` has L₁₁⁻¹ and −L₂₁ for each batch, so that solving is all products."""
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

    def substitute(self, factor: Callable[[Floats], Floats] | None, rhs: Floats) -> Floats:
        return np.full_like(rhs, np.nan) if factor is None else factor(rhs)
