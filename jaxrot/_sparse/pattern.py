"""The layout of a Cholesky factor for the host.

Supernodes of one height and like size form a batch, which is a few dense operations on padded
panels. NumPy takes any shape, so unlike a `Plan` this needs no tiles.
"""

import itertools
from collections import defaultdict
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

from jaxrot._sparse.ordering import Indices
from jaxrot._sparse.supernodes import Addresses, Supernode, Work, padded, supernodes

Numbers: TypeAlias = NDArray[np.floating[Any]]
_BATCH_OVERHEAD = 150  # Microseconds.
_MOST_SCALARS = 2**13  # Fewer are added one by one, which has no overhead.


def _work(block: int, pivots: int, rows: int) -> float:
    """Roughly the microseconds that a supernode takes, in moving data and in arithmetic."""
    k, r = block * pivots, block * rows
    return 1 + 0.002 * r * r + 0.008 * k * (k + r) + 0.02 * k * k + 3e-5 * k * (k + r) ** 2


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

    def __init__(self, graph: Any, ranks: Indices, block: int) -> None:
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
        return 3e-4 * flops + 0.01 * entries < by_batches  # In microseconds, as `_work` is.
