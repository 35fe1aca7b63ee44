"""How the points of a Schur complement are grouped, so that few matrix products serve them all.

Points that see nearly the same cameras share a dense panel, and panels of like size form a batch.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxrot._sparse.ordering import Indices
from jaxrot._sparse.pattern import adder

_WIDTHS = 1, 4, 16, 64, 256  # The numbers of points in a panel that are tried.
_BATCH_ENTRIES = 2**17  # A megabyte, which stays in the cache from one product to the next.
_MOST_PADDING = 1.2  # The panels of a batch have as many rows as the largest, up to this factor.
_LONGEST_RUN = 64  # By then a product's overhead is lost in its arithmetic.


class PointBatch(NamedTuple):
    points: Indices
    """(panels, width), with −1 as padding."""
    rows: Indices
    """(panels, rows): the cameras, by their numbers among themselves, with −1 as padding."""


def _work(block: int, width: int, rows: Indices) -> float:
    """Roughly the microseconds that panels take: to fill, to multiply, and to add up."""
    k, r = block * width, block * rows.astype(float)
    return float((0.3 + 0.003 * k * r + 5e-5 * k * r * r + 0.006 * r * r).sum())


def _panels(sees: Any, points: Indices, block: int) -> tuple[Indices, Any]:
    """These points in panels of the best width, and the cameras that each panel sees."""
    own = sees[points]

    def union(width: int) -> Any:
        starts = own.indptr[np.r_[0 : len(points) : width, len(points)]]
        parts = own.data.copy(), own.indices.copy(), starts
        rows = csr_array(parts, (len(starts) - 1, own.shape[1]))
        rows.sum_duplicates()
        return rows

    unions = {width: union(width) for width in _WIDTHS}
    width = min(unions, key=lambda x: _work(block, x, np.diff(unions[x].indptr)))
    filled = np.pad(points, (0, -len(points) % width), constant_values=-1)
    return filled.reshape(-1, width), unions[width]


def point_batches(sees: Any, block: int) -> Iterator[PointBatch]:
    """`sees` is the sparse matrix of points by cameras."""
    degree = np.diff(sees.indptr)
    first = np.append(sees.indices, 0)[sees.indptr[:-1]]
    # The cameras as the digits of a number, which sorts the points as words are in a dictionary.
    digits = np.exp2((first.repeat(degree) - sees.indices) / block)
    word = np.bincount(np.arange(len(degree)).repeat(degree), digits, len(degree))
    # A point with many cameras would widen the panel of those with few.
    order, size = np.lexsort((word, first)), np.frexp(degree)[1]
    for points in (order[size[order] == x] for x in np.unique(size)):
        panels, rows = _panels(sees, points, block)
        counts, cameras = np.diff(rows.indptr), np.append(rows.indices, -1)
        left = np.argsort(-counts, stable=True)
        while len(left):
            r = max(1, counts[left[0]])
            alike = np.sum(_MOST_PADDING * counts[left] >= counts[left[0]])
            room = _BATCH_ENTRIES // (block**2 * r * max(r, panels.shape[1]))
            taken, left = np.split(left, [max(1, min(alike, room))])
            is_row = np.arange(r) < counts[taken, None]
            places = np.where(is_row, rows.indptr[taken, None] + np.arange(r), -1)
            yield PointBatch(panels[taken], cameras[places])


def panel_adders(batches: list[PointBatch], place: Indices, camera: Indices) -> list[Any]:
    """For each batch, the matrix that adds blocks to its panels.

    Each block belongs to the point at a `place` among all batches', and to a `camera` or to −1.
    """
    rows = [x.rows.repeat(x.points.shape[1], axis=0) for x in batches]
    lengths = np.concatenate([np.full(len(x), x.shape[1]) for x in rows])
    cameras = np.concatenate(rows, axis=None)
    stride = cameras.max() + 2  # So the padding sorts last.
    keys = stride * np.arange(len(lengths)).repeat(lengths) + cameras % stride
    found = np.where(camera >= 0, np.searchsorted(keys, stride * place + camera), -1)
    whole, ends = adder(found, len(keys)).tocsr(), np.cumsum([x.size for x in rows])
    return [whole[end - x.size : end] for x, end in zip(rows, ends, strict=True)]


def runs_of(cameras: Indices) -> Indices:
    """The items in rows that each have the same `cameras` (m, k), with −1 as padding."""
    order = np.lexsort(cameras.T)
    starts = np.flatnonzero(np.r_[True, (np.diff(cameras[order], axis=0) != 0).any(axis=1)])
    sizes = np.diff(starts, append=len(order))
    length = int(np.clip(len(order) // (4 * len(sizes)), 1, _LONGEST_RUN))
    padded = sizes + -sizes % length
    runs = np.full(padded.sum(), -1)
    runs[np.arange(len(order)) + (padded.cumsum() - padded - starts).repeat(sizes)] = order
    return runs.reshape(-1, length)
