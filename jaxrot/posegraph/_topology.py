"""Which poses to hold, and which edges to trust. Neither looks at a measurement."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxrot._solver.machine import HOST, YES, Flags, Integers, Machine

_MOST_NEIGHBOURS = 64  # Cycles through a pose with more are not looked for, which bounds the work.


def least_by(machine: Machine, values: Any, index: Integers, start: Any) -> Any:
    """`start`, lowered at each index to the value."""
    if machine is not HOST:
        return jnp.asarray(start).at[index].min(values)
    np.minimum.at(least := np.array(start), index, values)
    return least


def _roots(machine: Machine, edges: Integers, count: int) -> Integers:
    """For each pose, the first of its connected component."""
    index = np.arange(count, dtype=np.int32)
    if machine is HOST:
        _, labels = connected_components(coo_array((np.ones(len(edges)), edges.T), (count, count)))
        roots: Integers = least_by(machine, index, labels, np.full_like(index, count))[labels]
        return roots

    def merge(labels: Integers) -> Integers:
        """Hang each tree on the lowest that it touches, and halve the trees' depth."""
        ends = labels[edges]
        hung = least_by(machine, ends[:, ::-1], ends, labels)
        return jnp.asarray(hung[hung])

    start: tuple[Integers, Integers] = merge(jnp.asarray(index)), jnp.asarray(index)
    return machine.loop(lambda x: (x[0] != x[1]).any(), lambda x: (merge(x[0]), x[0]), start)[0]


def anchors(machine: Machine, edges: Integers, fixed: Flags) -> Flags:
    """The poses to hold: the fixed ones, and the first of each component that has none."""
    roots, index = _roots(machine, edges, len(fixed)), np.arange(len(fixed), dtype=np.int32)
    loose = least_by(machine, (~fixed).astype(np.int32), roots, np.ones_like(index))
    held: Flags = fixed | ((roots == index) & (loose == 1))
    return held


def _in_short_cycle(edges: NDArray[Any], count: int) -> Any:
    """Whether each edge is in a cycle of three or four."""
    pairs = np.unique(np.r_[edges, edges[:, ::-1]], axis=0)
    pairs = pairs[
        (np.bincount(pairs[:, 0], minlength=count)[pairs] <= _MOST_NEIGHBOURS).all(axis=1)
    ]
    A: Any = coo_array((np.ones(len(pairs)), pairs.T), (count, count)).tocsr()
    (i, j), degree, two = edges.T, A.sum(axis=1), A @ A
    # Of the walks of three steps along an edge, all but these close a cycle.
    retraced = np.maximum(degree[i] + degree[j] - 1, 0)
    return (two[i, j] > 0) | (two[i].multiply(A[j]).sum(axis=1) > retraced)


def backbone(machine: Machine, edges: Integers, count: int, trusted: Flags) -> Flags:
    """The trusted edges, and those least likely to be false that make them span the graph.

    A false closure gives both its poses a third edge, and is in no short cycle. Among equals the
    earlier edge wins, as odometry comes before the closures that reach back over it. The numbers
    of the poses play no part.
    """
    xp, total_edges = machine.xp, len(edges)
    degree = machine.segment_sum(xp.ones(edges.size), edges.ravel(), count)
    doubt = xp.where(degree[edges].min(axis=1) <= 2, 0, 2)
    if machine is HOST:
        doubt = np.minimum(doubt, 2 - _in_short_cycle(np.asarray(edges), count))
    rank = xp.argsort(xp.argsort(xp.where(trusted, -1, doubt), stable=True)).astype(np.int32)

    def grow(state: tuple[Flags, Flags]) -> tuple[Flags, Flags]:
        """Borůvka's step: each tree takes the best edge that leaves it."""
        ends = _roots(machine, xp.where(state[0][:, None], edges, 0), count)[edges]
        leaves = ends[:, 0] != ends[:, 1]
        offers = xp.where(leaves, rank, total_edges)[:, None] + 0 * ends
        best = least_by(machine, offers, ends, np.full(count, total_edges, np.int32))
        return state[0] | (best[ends] == rank[:, None]).any(axis=1), leaves.any()

    start: tuple[Flags, Flags] = xp.zeros_like(rank, bool), YES
    return machine.loop(lambda state: state[1], grow, start)[0] | trusted
