"""A sparse Cholesky factorisation as a table of tasks on square tiles.

A program that works through the table is the same for any graph. Each supernode is cut into a
chain of panels, whose pivots fill one tile. A level of the elimination tree then has three stages:

| stage | for each | a task's record |
|---|---|---|
| invert | pivot tile, which becomes L₁₁⁻¹ | its address twice, its blocks in x, and those in y |
| scale | row tile, which becomes −L₂₁ | its address, its pivot's, the pivots in y, its rows in x |
| update | pair of row tiles of one panel | their addresses, and those of the product's blocks |

Here x and y, with y = L⁻¹x, are the two halves of the vector that substitution works on.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from jaxrot._backend import Integers
from jaxrot._calling.exports import exportable
from jaxrot._sparse.symbolic import Addresses, Adjacency, Indices, Supernode, padded, supernodes

STAGES = INVERT, SCALE, UPDATE = range(3)
ABSENT = 2**30  # An index that reads zeros, and drops what is written to it.
# Blocks in the tiles of one batch of tasks. At 6×6 that is two numbers for each thread of an H100.
_LARGEST_BATCH = 2**14
_TILE = 4  # Blocks along a tile's side. A second size in one program gains less than it compiles.


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The analysis of a graph's indices, to pass as `linear_solver`. It is a pytree of integers.

    Its arrays are padded to coarse sizes, so graphs of one shape mostly share a compiled program.
    """

    _indices: list[Integers]
    """The blocks (m, k) of each factor's items, which tell this graph from another."""
    _targets: list[Integers]
    """Where each item's (m, k, k) blocks are added."""
    _diagonal: Integers
    _table: Integers
    """The number of levels, (offset, count) for each level and stage, and then the records."""
    _tile: int = field(metadata={"static": True})
    _capacity: int = field(metadata={"static": True})
    """Of the factor, in blocks."""


def lanes(plan: Plan, batch: int = _LARGEST_BATCH) -> int:
    """The tasks in a batch whose tiles have so many blocks."""
    return max(1, min(batch, plan._capacity // 8) // plan._tile**2)


def rounds(plan: Plan) -> tuple[int, int]:
    """Those that an accelerator takes to factorise, and to substitute in one direction.

    A round of the first has a batch of each stage, and a stage starts as the one before it ends.
    """
    table = np.asarray(plan._table)
    counts = table[1 : 1 + 2 * len(STAGES) * table[0]].reshape(-1, len(STAGES), 2)[..., 1]
    batches = np.maximum(-(-counts // lanes(plan)), 1)
    return int((1 + (batches - 1).sum(axis=1)).sum()), int(batches[:, :UPDATE].sum())


@cache
def _tasks(tile: int, pivots: int, rows: int) -> float:
    """The work of a supernode, in updates. Inverting a tile takes as long as three."""
    first, panels = -(-rows // tile), -(-pivots // tile)
    return sum(3 + n + n * (n + 1) / 2 for n in range(first, first + panels))


def _tile_size(nodes: list[Supernode]) -> int:
    """A nearly dense factor gets larger tiles, which keep its table short."""
    updates = sum(_tasks(_TILE, len(pivots), len(rows)) for pivots, rows, _ in nodes)
    tiles = sum(len(x.pivots) * (len(x.pivots) + len(x.rows)) for x in nodes) / _TILE**2
    return _TILE * (1 if updates < 12 * tiles else 2 if updates < 48 * tiles else 4)


def _panels(nodes: list[Supernode], count: int, tile: int) -> dict[tuple[int, int], Any]:
    """The pivots and rows of the panels that have each level and each number of row tiles."""
    ready, groups = [0] * count, defaultdict(list)
    for pivots, rows, _ in sorted(nodes, key=lambda node: node.height):
        for k in range(0, len(pivots), tile):
            own, below = pivots[k : k + tile], pivots[k + tile :] + rows
            level = max(ready[x] for x in own)
            for x in below:
                ready[x] = max(ready[x], level + 1)
            groups[level, -(-len(below) // tile)].append((own, below))
    return {
        (level, n): tuple(
            padded([x[k] for x in panels], count, width) for k, width in enumerate((tile, tile * n))
        )
        for (level, n), panels in groups.items()
    }


def _records(
    pivots: Indices, rows: Indices, start: int, addresses: Addresses, in_x: Indices, in_y: Indices
) -> Iterator[Indices]:
    """For each stage, those of panels that lie one after another from the address `start`."""
    (panels, t), n = pivots.shape, rows.shape[1] // pivots.shape[1]
    address = start + t * t * np.arange(panels * (n + 1)).reshape(panels, n + 1)
    yield np.c_[address[:, 0], address[:, 0], in_x[pivots], in_y[pivots]]
    own = np.c_[address[:, 0], in_y[pivots]].repeat(n, axis=0)
    yield np.c_[address[:, 1:].ravel(), own, in_x[rows].reshape(-1, t)]
    i, j = np.tril_indices(n)
    left, right = (rows.reshape(panels, n, t)[:, k].reshape(-1, t) for k in (i, j))
    targets = addresses.of_pairs(left, right, ABSENT).reshape(-1, t * t)
    yield np.c_[address[:, i + 1].ravel(), address[:, j + 1].ravel(), targets]


def _table(tasks: dict[tuple[int, int], list[Indices]]) -> Indices:
    levels = 1 + max(level for level, _ in tasks)
    schedule = np.zeros((levels, len(STAGES), 2), int)
    parts, offset = [], 1 + schedule.size
    for place, records in tasks.items():
        schedule[place] = offset, sum(map(len, records))
        parts += [x.ravel() for x in records]
        offset += sum(x.size for x in records)
    return np.concatenate([[levels], schedule.ravel(), *parts])


def _rounded_up(size: int, least: int, ratio: int) -> int:
    return least if size <= least else _rounded_up(size, least * ratio, ratio)


def make_plan(indices: list[Indices], graph: Adjacency, ranks: Indices, coarse: bool) -> Plan:
    count, nodes = len(ranks), supernodes(graph, ranks, partial(_tasks, _TILE), 0)
    tile = _tile_size(nodes)
    groups = _panels(nodes, count, tile)
    addresses = Addresses(count, list(groups.values()))
    in_x, in_y = (np.append(np.argsort(ranks) + half, ABSENT) for half in (0, count))
    tasks = defaultdict(list)
    for ((level, _), (pivots, rows)), start in zip(groups.items(), addresses.starts, strict=False):
        for stage, records in enumerate(_records(pivots, rows, start, addresses, in_x, in_y)):
            tasks[level, stage].append(records)
    table, capacity = _table(tasks), addresses.starts[-1]
    capacity = _rounded_up(capacity, 256, 2) if coarse else capacity
    length = len(table) + 2 * min(capacity, _LARGEST_BATCH)  # The last batch reads past its tasks.
    if coarse:  # The length follows from the capacity, unless the factor is unusually dense.
        length = _rounded_up(length, 16 * capacity, 4)
    targets = [addresses.of_pairs(ranks[x], ranks[x], ABSENT) for x in indices]
    arrays = indices, targets, addresses.of(ranks, ranks), np.pad(table, (0, length - len(table)))
    narrow: Any = jax.tree.map(lambda x: x.astype(np.int32), arrays)
    return Plan(*narrow, _tile=tile, _capacity=capacity)  # type: ignore[misc]
