"""Which loop closures agree with another.

Two true closures between the same stretches of a path form a cycle that closes, however far the
path has drifted. A false one hardly ever finds such a partner.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot._backend import HOST, Backend, Flags, Floats, over_items
from jaxrot._compiler.products import block_product
from jaxrot._formulas.scaling import eps
from jaxrot.posegraph._start import Arrays

_PARTNERS = 16  # Each closure is compared with so many that follow it along the path.
_SLACK = 8.0  # In c². A cycle has the noise of two closures, and of the odometry between them.
_SPREAD = 30.0  # In medians. It takes over where the information understates the precision.


def _misclosure(cycle: tuple[Array, ...], group: Any) -> Array:
    """rᵀΛr of the edge (k, l), if the edge (i, j) were exact."""
    i, j, k, l, Z, other, information, is_reversed = cycle  # noqa: E741
    Z = jnp.where(is_reversed, group.inverse(Z), Z)
    to_i, from_j = group.compose(group.inverse(k), i), group.compose(group.inverse(j), l)
    r = group.minus(group.compose(group.compose(to_i, Z), from_j), other)
    return block_product(r[None], block_product(information, r[:, None]))[0, 0]


def corroborated(backend: Backend, graph: Arrays, doubted: Flags, scale: Floats) -> Flags:
    """Which of the `doubted` edges close a cycle with another.

    The poses should be in the order of the path, and right over short spans.
    """
    xp, count, edges, Z = backend.xp, len(graph.edges), graph.edges, graph.measurements
    doubted = graph.is_used & doubted
    order = xp.argsort(xp.where(doubted, edges.min(axis=1), len(graph.poses)), stable=True)
    if backend is HOST:  # The rest would be masked below. With a pair, a first call compiles this.
        order = order[: max(2, doubted.sum())]
    earlier = np.arange(len(order)).repeat(_PARTNERS)
    later = earlier + np.tile(np.arange(1, _PARTNERS + 1), len(order))
    a, b = (order[x[later < len(order)]] for x in (earlier, later))

    is_reversed = (edges[a, 0] < edges[a, 1]) != (edges[b, 0] < edges[b, 1])
    ends = *xp.where(is_reversed[:, None], edges[a, ::-1], edges[a]).T, *edges[b].T
    cycles = *(graph.poses[x] for x in ends), Z[a], Z[b], graph.information[b], is_reversed
    squares = over_items(backend, _misclosure, (), cycles, graph.group)
    squares = xp.where(doubted[b] & (squares < np.inf), squares, np.inf)
    most = (_SLACK * scale**2).astype(squares.dtype)
    best = backend.segment_min(xp.tile(squares, 2), xp.concatenate([a, b]), xp.full(count, most))
    median = xp.sort(best)[(best < most).sum() // 2]
    closes: Flags = best < xp.minimum(most, _SPREAD * median + eps(best) ** 0.5 * most)
    return closes
