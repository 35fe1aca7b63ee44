"""Which poses to hold, and which edges to trust. Neither looks at a measurement."""

import numpy as np

from jaxrot._backend import YES, Backend, Flags, Floats, Integers

_NEIGHBOURS = 8  # A pose with more is not searched for cycles. One in a cubic grid has 6.


def _roots(backend: Backend, edges: Integers, count: int) -> Integers:
    """For each pose, the first of its connected component."""

    def merge(labels: Integers) -> Integers:
        """Hang each tree on the lowest that it touches, and halve the trees' depth."""
        ends = labels[edges]
        hung = backend.segment_min(ends[:, ::-1], ends, labels)
        return hung[hung]

    index = backend.xp.arange(count, dtype=np.int32)
    start: tuple[Integers, Integers] = index, index - 1
    return backend.loop(lambda x: (x[0] != x[1]).any(), lambda x: (merge(x[0]), x[0]), start)[0]


def anchors(backend: Backend, edges: Integers, fixed: Flags) -> Flags:
    """The poses to hold: the fixed ones, and the first of each component that has none."""
    roots, index = _roots(backend, edges, len(fixed)), np.arange(len(fixed), dtype=np.int32)
    loose = backend.segment_min((~fixed).astype(np.int32), roots, np.ones_like(index))
    return fixed | ((roots == index) & (loose == 1))


def _in_short_cycle(backend: Backend, edges: Integers, count: int) -> Flags:
    """Whether each edge is in a cycle of three or four."""
    xp, order = backend.xp, backend.xp.argsort(edges.ravel(), stable=True)
    ends, others = edges.ravel()[order], edges[:, ::-1].ravel()[order]
    # Each pose's neighbours, filled up with the pose itself.
    own = np.arange(count, dtype=np.int32)
    first = backend.segment_min(xp.arange(len(ends)), ends, xp.full(count, len(ends)))
    places = xp.minimum(first[:, None] + np.arange(_NEIGHBOURS)[None], len(ends) - 1)
    near = xp.where(ends[places] == own[:, None], others[places], own[:, None])

    i, j = edges[:, :1], edges[:, 1:]
    a, b = (
        xp.where((near[x] == i) | (near[x] == j), -k, near[x]) for k, x in enumerate(edges.T, 1)
    )
    beyond = xp.concatenate([a[:, :, None], xp.where(a[:, :, None] < 0, -1, near[a])], axis=2)
    # A neighbour b of j is one of i, or one step beyond one.
    meets = [(beyond == b[:, k, None, None]).any(axis=(1, 2)) for k in range(_NEIGHBOURS)]
    return xp.stack(meets).any(axis=0)


def suspicion(backend: Backend, edges: Integers, count: int) -> Integers:
    """From 0 to 2, how little each edge looks like odometry, however the poses are numbered.

    A false closure gives both its poses a third edge, and is in no short cycle.
    """
    xp = backend.xp
    degree = backend.segment_sum(xp.ones(edges.size), edges.ravel(), count)
    in_cycle = _in_short_cycle(backend, edges, count) & (degree[edges].max(axis=1) <= _NEIGHBOURS)
    return xp.where(degree[edges].min(axis=1) <= 2, 0, xp.where(in_cycle, 1, 2))


def spanning_tree(backend: Backend, edges: Integers, count: int, doubt: Floats | Integers) -> Flags:
    """That of least doubt.

    Among equals the earlier edge wins, as odometry comes before the closures that reach over it.
    """
    xp, total_edges = backend.xp, len(edges)
    rank = xp.argsort(xp.argsort(doubt, stable=True)).astype(np.int32)

    def grow(state: tuple[Flags, Flags]) -> tuple[Flags, Flags]:
        """Borůvka's step: each tree takes the best edge that leaves it."""
        ends = _roots(backend, xp.where(state[0][:, None], edges, 0), count)[edges]
        leaves = ends[:, 0] != ends[:, 1]
        offers = xp.where(leaves, rank, total_edges)[:, None] + 0 * ends
        best = backend.segment_min(offers, ends, np.full(count, total_edges, np.int32))
        return state[0] | (best[ends] == rank[:, None]).any(axis=1), leaves.any()

    start: tuple[Flags, Flags] = xp.zeros_like(rank, bool), YES
    return backend.loop(lambda state: state[1], grow, start)[0]
