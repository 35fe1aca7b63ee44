"""The order of elimination, which decides the fill of a sparse Cholesky factor."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import splu

Indices: TypeAlias = NDArray[np.intp]


def adjacency(count: int, indices: list[Indices]) -> Any:
    """The graph that joins the blocks (m, k) of each item, as a symmetric sparse matrix."""
    indices = indices or [np.zeros((0, 1), np.intp)]
    first = np.cumsum([0, *map(len, indices)])
    items = [
        np.arange(a, a + len(x)).repeat(x.shape[1]) for a, x in zip(first, indices, strict=False)
    ]
    entries = np.concatenate(items), np.concatenate([x.ravel() for x in indices])
    incidence = coo_array((np.ones(len(entries[0]), bool), entries), (first[-1], count)).tocsr()
    return _without_loops(incidence.T @ incidence)


def _without_loops(graph: Any) -> Any:
    i, j = graph.nonzero()
    return coo_array((np.ones(np.sum(i != j), bool), (i[i != j], j[i != j])), graph.shape).tocsr()


def _nested_dissection(graph: Any) -> Indices:
    """It keeps the elimination tree shallow, so that much can be done at a time."""
    import pymetis

    arrays = (x.astype(np.intp) for x in (graph.indptr, graph.indices))
    return np.array(pymetis.nested_dissection(pymetis.CSRAdjacency(*arrays))[1], np.intp)


def _minimum_degree(graph: Any) -> Indices:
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


def ordered(graph: Any) -> Ordering:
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
