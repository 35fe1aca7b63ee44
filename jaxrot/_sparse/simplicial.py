"""Factorising on the host by columns, with QDLDL. With little fill, batches are all overhead."""

import weakref
from collections import defaultdict, deque
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.sparse import bsr_array, coo_array, csc_array, tril

from jaxrot._sparse.ordering import Indices
from jaxrot._sparse.pattern import Numbers, Pattern


@cache
def has_qdldl() -> bool:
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

    def __init__(self, graph: Any, pattern: Pattern) -> None:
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
