"""The symbolic factorisation: columns with nearly the same rows, merged into dense panels."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import coo_array, triu

from jaxrot._sparse.ordering import Indices

Work: TypeAlias = Callable[[int, int], float]
"""Roughly the microseconds that a panel takes, from its numbers of pivots and of rows."""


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


def supernodes(graph: Any, ranks: Indices, work: Work, overhead: float) -> list[Supernode]:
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
        places: Indices = self._places[found] + self._column[column]
        return places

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
