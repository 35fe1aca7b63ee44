"""The points of a bundle adjustment, eliminated on the host before all else.

A point is any block that comes first in the order, and no two of them touch. The other blocks are
called cameras here. With V for the points and W between them and the cameras, what is left is the
Schur complement U − YᵀY, where Y = L⁻¹W and V = LLᵀ. Points that see nearly the same cameras share
a dense panel of Y, and panels of like size form a batch, so few matrix products serve them all.
"""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from jaxrot._backend import NO, YES, Flags, Floats
from jaxrot._sparse.host_cholesky import (
    Entries,
    HostCholesky,
    HostSolver,
    Numbers,
    Solve,
    adder,
    inverse_root,
)
from jaxrot._sparse.symbolic import Adjacency, Indices, Ordering
from jaxrot._sparse.system import System

_WIDTHS = 1, 4, 16, 64, 256  # The numbers of points in a panel that are tried.
_BATCH_ENTRIES = 2**17  # A megabyte, which stays in the cache from one product to the next.
_MOST_PADDING = 1.2  # The panels of a batch have as many rows as the largest, up to this factor.
_LONGEST_RUN = 64  # By then a product's overhead is lost in its arithmetic.

_DEEP = 32  # Rows. With fewer, mirroring the product costs more than it saves.


class PointBatch(NamedTuple):
    points: Indices
    """(panels, width), with −1 as padding."""
    rows: Indices
    """(panels, rows): the cameras, by their numbers among themselves, with −1 as padding."""


def _work(block: int, width: int, rows: Indices) -> float:
    """Roughly the microseconds that panels take: to fill, to multiply, and to add up."""
    k, r = block * width, block * rows.astype(float)
    return float((0.3 + 0.003 * k * r + 5e-5 * k * r * r + 0.006 * r * r).sum())


def _panels(sees: Adjacency, points: Indices, block: int) -> tuple[Indices, Any]:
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


def _point_batches(sees: Adjacency, block: int) -> Iterator[PointBatch]:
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


def _panel_adders(batches: list[PointBatch], place: Indices, camera: Indices) -> list[Any]:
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


def _runs_of(cameras: Indices) -> Indices:
    """The items in rows that each have the same `cameras` (m, k), with −1 as padding."""
    order = np.lexsort(cameras.T)
    starts = np.flatnonzero(np.r_[True, (np.diff(cameras[order], axis=0) != 0).any(axis=1)])
    sizes = np.diff(starts, append=len(order))
    length = int(np.clip(len(order) // (4 * len(sizes)), 1, _LONGEST_RUN))
    padded = sizes + -sizes % length
    runs = np.full(padded.sum(), -1)
    runs[np.arange(len(order)) + (padded.cumsum() - padded - starts).repeat(sizes)] = order
    return runs.reshape(-1, length)


def _padded(x: Numbers) -> Numbers:
    """With zeros for the index −1."""
    return np.concatenate([x, np.zeros_like(x[:1])])


def _stacked(x: Any, runs: Indices) -> NDArray[Any]:
    """`_padded(x)[runs]`, without the copy of x."""
    each = x.take(runs, axis=0)
    each[runs < 0] = 0
    return each


def _lost(Y: Numbers) -> Numbers:
    """−YᵀY. For a deep panel, NumPy's symmetric product halves the price."""
    return -(Y.mT @ Y) if Y.shape[1] >= _DEEP else Y.mT @ -Y


class _Factor(NamedTuple):
    roots: Numbers
    """L⁻¹ for the points of all batches in turn."""
    panels: list[Numbers]
    """Y (panels, width·b, rows·b) for each batch."""


@jax.tree_util.register_static
class Schur(HostSolver):
    def __init__(self, indices: list[Indices], ordering: Ordering, block: int) -> None:
        self._count, self._cameras = len(ordering.ranks), ordering.rest
        self._batches = list(_point_batches(ordering.couplings, block))
        points = np.concatenate([x.points for x in self._batches], axis=None)
        self._points = np.append(ordering.first, -1)[points]
        """The blocks of all batches' points in turn."""
        self._spans = np.cumsum([x.points.size for x in self._batches])[:-1]
        self._place, camera = np.full((2, self._count + 1), -1)
        self._place[self._points], self._place[-1] = np.arange(len(points)), -1
        camera[self._cameras] = np.arange(len(self._cameras))
        self._camera = camera
        """For each block, its number among the cameras, or −1."""

        # An item that has a point gives it a column of blocks: one to V, and the others to W.
        self._columns = [
            (t, k, slice(None) if has_point.all() else np.flatnonzero(has_point))
            for t, index in enumerate(indices)
            for k, has_point in enumerate(self._place[index].T >= 0)
            if has_point.any()
        ]
        pairs = [
            np.broadcast_arrays(indices[t][items, k, None], indices[t][items])
            for t, k, items in self._columns
        ]
        point, other = np.concatenate(
            [np.zeros((2, 0), int), *(np.reshape(x, (2, -1)) for x in pairs)], axis=1
        )
        self._to_V = adder(np.where(point == other, self._place[point], -1), len(points)).tocsr()
        self._to_W = _panel_adders(self._batches, self._place[point], camera[other])

        self._runs = [_runs_of(camera[x]) for x in indices]
        of_runs = [camera[x[runs[:, 0]]] for x, runs in zip(indices, self._runs, strict=True)]
        rows = [x.rows for x in self._batches]
        self._to_cameras = adder(np.concatenate(rows, axis=None), len(self._cameras))
        ranks = ordering.ranks[self._cameras] - len(ordering.first)
        self._reduced = HostCholesky(of_runs + rows, ordering.reduced, ranks, block)

    def _of_points(self, system: System) -> Numbers:
        """The blocks (·, b²) of each item's column."""
        b, parts = system.block, [np.zeros((0, system.block**2))]
        for t, k, items in self._columns:
            (_, J, WJ), own = system.jacobians[t], slice(b * k, b * k + b)
            column = J[items].mT @ WJ[items, :, own]
            if (S := system.active_curvature(t)) is not None:
                column = column + S[items, :, own]
            parts.append(np.reshape(column, (-1, b * b)))
        return parts[1] if len(parts) == 2 else np.concatenate(parts)

    def _of_cameras(self, system: System) -> Iterator[Numbers]:
        """U, as one matrix for each run of items, whose Jacobians are stacked."""
        for t, ((_, J, WJ), runs) in enumerate(zip(system.jacobians, self._runs, strict=True)):
            left = _stacked(J, runs).reshape(len(runs), -1, J.shape[-1])
            U = left.mT @ (left if WJ is J else _stacked(WJ, runs).reshape(left.shape))
            S = system.active_curvature(t)
            yield U if S is None else U + _stacked(S, runs).sum(axis=1)

    def _eliminated(
        self, system: System, shift: Floats
    ) -> tuple[_Factor, Iterator[Numbers], Numbers] | None:
        """The points' factor, and the matrices and the shift that it leaves to the cameras."""
        b, blocks = system.block, self._of_points(system)
        shifts = np.vstack([shift.reshape(-1, b), np.ones(b)])
        V = (self._to_V @ blocks).reshape(-1, b, b) + shifts[self._points][:, None] * np.eye(b)
        roots = inverse_root(V)
        if not np.isfinite(roots[:, -1, -1].sum()):
            return None
        panels = []
        parts = zip(self._batches, self._to_W, np.split(roots, self._spans), strict=True)
        for batch, to_W, root in parts:
            Y = root @ (to_W @ blocks).reshape(len(root), -1, b).mT
            panels.append(Y.reshape(len(batch.rows), -1, Y.shape[-1]))
        # Lazily, for together the products can be many times as large as all else.
        matrices = chain(self._of_cameras(system), map(_lost, panels))
        return _Factor(roots, panels), matrices, shifts[self._cameras].ravel()

    def factorise(self, system: System, shift: Floats) -> tuple[Solve | None, Flags]:
        if (left := self._eliminated(system, shift)) is None:
            return None, NO
        solve = self._reduced.factorised(*left[1:], system.block)
        return (None, NO) if solve is None else (partial(self._solve, left[0], solve), YES)

    def _solve(self, factor: _Factor, solve: Solve, rhs: Numbers) -> Numbers:
        c, (roots, panels) = rhs.shape[1], factor
        x = _padded(rhs.reshape(self._count, -1, c))
        y = roots @ x[self._points]
        parts = [
            own.reshape(len(Y), -1, c)
            for Y, own in zip(panels, np.split(y, self._spans), strict=True)
        ]
        taken = np.concatenate(
            [(Y.mT @ own).reshape(-1, x[0].size) for Y, own in zip(panels, parts, strict=True)]
        )
        left = x[self._cameras] - (self._to_cameras @ taken).reshape(-1, *x.shape[1:])
        x[self._cameras] = cameras = solve(left.reshape(-1, c)).reshape(left.shape)
        cameras = _padded(cameras)
        for batch, Y, own in zip(self._batches, panels, parts, strict=True):
            own -= Y @ cameras[batch.rows].reshape(len(Y), -1, c)  # This writes into y.
        x[self._points] = roots.mT @ y
        return x[:-1].reshape(rhs.shape)

    def inverted(self, system: System, shift: Floats) -> Entries | None:
        b, left = system.block, self._eliminated(system, shift)
        if left is None or (of_cameras := self._reduced.inverse_of(*left[1:], b)) is None:
            return None
        factor, inner = left[0], []
        for batch, Y in zip(self._batches, factor.panels, strict=True):
            # Cameras that no one point joins are absent, and meet only zeros in Y.
            C = of_cameras(batch.rows[:, :, None], batch.rows[:, None]).swapaxes(2, 3)
            YC = Y @ C.reshape(len(Y), Y.shape[-1], -1)
            inner.append(YC.reshape(-1, b, Y.shape[-1]) @ Y.reshape(-1, b, Y.shape[-1]).mT)
        of_points = _padded(factor.roots.mT @ (np.eye(b) + np.concatenate(inner)) @ factor.roots)

        def entries(i: Indices, j: Indices) -> Numbers:
            own = of_points[np.where(i == j, self._place[i], -1)]
            return own + of_cameras(self._camera[i], self._camera[j])

        return entries
