"""The symbolic factorisation, which looks at no value.

The order of elimination decides the fill of a Cholesky factor. Columns with nearly the same rows
are then merged into dense panels, which are called supernodes.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, diags_array, triu
from scipy.sparse.linalg import splu

Indices: TypeAlias = NDArray[np.intp]
Adjacency: TypeAlias = Any
"""A SciPy sparse array that says which blocks touch."""

Work: TypeAlias = Callable[[int, int], float]
"""Roughly the microseconds that a panel takes, from its numbers of pivots and of rows."""


def adjacency(count: int, indices: list[Indices]) -> Adjacency:
    """The graph that joins the blocks (m, k) of each item, as a symmetric sparse matrix."""
    indices = indices or [np.zeros((0, 1), np.intp)]
    first = np.cumsum([0, *map(len, indices)])
    items = [
        np.arange(a, a + len(x)).repeat(x.shape[1]) for a, x in zip(first, indices, strict=False)
    ]
    entries = np.concatenate(items), np.concatenate([x.ravel() for x in indices])
    incidence = coo_array((np.ones(len(entries[0]), bool), entries), (first[-1], count)).tocsr()
    return _without_loops(incidence.T @ incidence)


def _without_loops(graph: Adjacency) -> Adjacency:
    i, j = graph.nonzero()
    return coo_array((np.ones(np.sum(i != j), bool), (i[i != j], j[i != j])), graph.shape).tocsr()


def _nested_dissection(graph: Adjacency) -> Indices:
    """It keeps the elimination tree shallow, so that much can be done at a time."""
    import pymetis

    arrays = (x.astype(np.intp) for x in (graph.indptr, graph.indices))
    return np.array(pymetis.nested_dissection(pymetis.CSRAdjacency(*arrays))[1], np.intp)


def _minimum_degree(graph: Adjacency) -> Indices:
    """SuperLU orders only what it factorises, so it gets a matrix that needs no pivoting."""
    matrix: Any = diags_array(np.diff(graph.indptr) + 1.0) - graph.astype(float)
    options = {"SymmetricMode": True}
    found = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return np.array(found.perm_c, np.intp)


class Ordering(NamedTuple):
    graph: Any
    ranks: Indices
    """Each block's place in the order."""
    first: Indices
    rest: Indices
    couplings: Any
    """The part of the graph between the `first` and the `rest`."""
    reduced: Any
    """The graph of the `rest`, once the `first` are eliminated."""


def ordered(graph: Adjacency) -> Ordering:
    """The order of elimination.

    First come the blocks that have far fewer neighbours than any of those has, such as the points
    of a bundle adjustment. No two of them touch, so what they leave is the Schur complement.
    """
    degree = np.diff(graph.indptr)
    least_nearby = np.full(len(degree), np.inf)
    least_nearby[degree > 0] = np.minimum.reduceat(
        degree[graph.indices], graph.indptr[:-1][degree > 0]
    )
    first, rest = (np.flatnonzero((3 * degree <= least_nearby) == x) for x in (True, False))
    couplings = graph[first][:, rest]
    reduced = _without_loops(graph[rest][:, rest] + couplings.T @ couplings)
    ranks = np.empty(len(degree), np.intp)
    ranks[np.r_[first, rest]] = np.arange(len(degree))
    if reduced.nnz:
        try:
            ranks[rest] = len(first) + _nested_dissection(reduced)
        except ImportError:  # Not every platform has a wheel of METIS.
            ranks[rest] = len(first) + _minimum_degree(reduced)
    return Ordering(graph, ranks, first, rest, couplings, reduced)


class Supernode(NamedTuple):
    """Blocks are named by their ranks in the order of elimination."""

    pivots: list[int]
    rows: list[int]
    height: int
    """In the elimination tree. Supernodes of one height do not wait for each other."""


def _joined_siblings(siblings: list[Supernode], work: Work) -> list[Supernode]:
    """Points that the same cameras see share a panel, and so update the cameras once."""
    joined: list[Supernode] = []
    for node in sorted(siblings, key=lambda x: (x.height, x.rows)):
        if joined and (last := joined[-1]).height == node.height:
            rows = last.rows if last.rows == node.rows else sorted({*last.rows, *node.rows})
            apart = work(len(last.pivots), len(last.rows)) + work(len(node.pivots), len(node.rows))
            if work(len(last.pivots) + len(node.pivots), len(rows)) < apart:
                joined[-1] = Supernode(sorted(last.pivots + node.pivots), rows, node.height)
                continue
        joined.append(node)
    return joined


def supernodes(graph: Adjacency, ranks: Indices, work: Work, overhead: float) -> list[Supernode]:
    """A child joins its parent wherever that saves work. Children come before their parents.

    A level fewer also saves its `overhead`, which the subtrees share by their sizes.
    """
    i, j = graph.nonzero()
    upper = triu(coo_array((graph.data, (ranks[i], ranks[j])), graph.shape), 1, "csr")
    later = upper.indices.tolist()
    children: list[list[Supernode]] = [[] for _ in ranks]
    finished, share = [], [overhead / len(ranks)] * len(ranks)
    for column, (a, b) in enumerate(itertools.pairwise(upper.indptr.tolist())):
        rows = set(later[a:b]).union(*(child.rows for child in children[column]))
        rows.discard(column)
        pivots, height, separate = [column], 0, []
        for child in children[column]:
            apart = work(len(child.pivots), len(child.rows)) + work(len(pivots), len(rows))
            saved = share[child.pivots[-1]]
            share[column] += saved
            if work(len(child.pivots) + len(pivots), len(rows)) <= apart + saved:
                pivots, height = child.pivots + pivots, max(height, child.height)
            else:
                separate.append(child)
                height = max(height, child.height + 1)
        finished += _joined_siblings(separate, work) if len(separate) > 1 else separate
        children[column].clear()
        node = Supernode(sorted(pivots), sorted(rows), height)
        (children[node.rows[0]] if rows else finished).append(node)
    return finished


def padded(lists: list[list[int]], padding: int, width: int | None = None) -> Indices:
    width = max(map(len, lists)) if width is None else width
    rows = [x + [padding] * (width - len(x)) for x in lists]
    return np.array(rows, np.intp).reshape(len(lists), width)


class Addresses:
    """Where each block of the factor is stored, if panels lie by rows, one after another."""

    def __init__(self, count: int, groups: list[tuple[Indices, Indices]]) -> None:
        """Each group is the pivots (n, k) and rows (n, r) of n panels. `count` marks padding."""
        self._panel, self._column = np.zeros((2, count + 1), np.int64)
        self.starts = [0]
        """Of each group, and the end of the last."""
        keys, places = [], []
        for pivots, rows in groups:
            (n, k), all_rows = pivots.shape, np.hstack([pivots, rows])
            first = self.starts[-1] + k * np.arange(all_rows.size).reshape(n, all_rows.shape[1])
            panel = first[:, :1] * count
            self._panel[pivots], self._column[pivots] = panel, np.arange(k)
            keys.append((panel + all_rows)[all_rows < count])
            places.append(first[all_rows < count])
            self.starts.append(self.starts[-1] + k * all_rows.size)
        self._keys, self._places = np.concatenate(keys), np.concatenate(places)

    def of(self, row: Indices, column: Indices) -> Indices:
        """For ranks row ≥ column."""
        found = np.searchsorted(self._keys, self._panel[column] + row)
        return self._places[found] + self._column[column]

    def of_any(self, row: Indices, column: Indices, absent: int) -> Indices:
        """`absent` above the diagonal, for padding, and where the factor has no block."""
        i, j = np.broadcast_arrays(row, column)
        places, lower = np.full(i.shape, absent), (i >= j) & (i < len(self._panel) - 1)
        keys = self._panel[j[lower]] + i[lower]
        found = np.searchsorted(self._keys[:-1], keys)
        stored = self._places[found] + self._column[j[lower]]
        places[lower] = np.where(self._keys[found] == keys, stored, absent)
        return places

    def of_pairs(self, rows: Indices, columns: Indices, absent: int) -> Indices:
        """For each of `rows` (n, a) with each of `columns` (n, b)."""
        return self.of_any(rows[:, :, None], columns[:, None, :], absent)
