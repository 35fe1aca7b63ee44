"""Which loop closures agree with another.

Two true closures between the same stretches of a path form a cycle that closes, however far the
path has drifted. A false one hardly ever finds such a partner.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot import factorgraph
from jaxrot._calling.context import is_traced
from jaxrot._formulas.scaling import eps
from jaxrot._solver.machine import DEVICE, HOST, Flags, Floats
from jaxrot.posegraph._graph import Arrays
from jaxrot.posegraph._topology import least_by

_PARTNERS = 16  # Each closure is compared with so many that follow it along the path.
_SLACK = 8.0  # In c². A cycle has the noise of two closures, and of the odometry between them.
_SPREAD = 30.0  # In medians. It takes over where the information understates the precision.


def _misclosure(group: Any, *arguments: Array) -> Array:
    """The residual of the edge (k, l), if the edge (i, j) were exact."""
    i, j, k, l, Z, other, is_reversed = arguments  # noqa: E741
    Z = jnp.where(is_reversed, group.inverse(Z), Z)
    to_i, from_j = group.compose(group.inverse(k), i), group.compose(group.inverse(j), l)
    r: Array = group.minus(group.compose(group.compose(to_i, Z), from_j), other)
    return r


def corroborated(graph: Arrays, doubted: Flags, scale: Floats) -> Flags:
    """Which of the `doubted` edges close a cycle with another.

    The poses should be in the order of the path, and right over short spans.
    """
    machine = DEVICE if is_traced(graph, doubted, scale) else HOST
    xp, count = machine.xp, len(graph.edges)
    edges, Z, information = map(xp.asarray, (graph.edges, graph.measurements, graph.information))
    doubted = xp.asarray(doubted) & (information != 0).any(axis=(1, 2))
    order = xp.argsort(xp.where(doubted, edges.min(axis=1), len(graph.poses)))
    order = order[: doubted.sum()] if machine is HOST else order
    earlier = np.arange(len(order)).repeat(_PARTNERS)
    later = earlier + np.tile(np.arange(1, _PARTNERS + 1), len(order))
    a, b = (order[x[later < len(order)]] for x in (earlier, later))

    is_reversed = (edges[a, 0] < edges[a, 1]) != (edges[b, 0] < edges[b, 1])
    ends = *xp.where(is_reversed[:, None], edges[a, ::-1], edges[a]).T, *edges[b].T
    cycles = factorgraph.Factor(
        partial(_misclosure, graph.group),
        [("pose", x) for x in ends],
        args=(Z[a], Z[b], is_reversed),
        information=information[b],
    )
    whole = factorgraph.FactorGraph({"pose": graph.poses}, {"pose": graph.group}, [cycles])
    squares = xp.where(doubted[b], xp.asarray(factorgraph.errors(whole)[0]), np.inf)
    squares, most = xp.nan_to_num(squares, nan=np.inf), (_SLACK * scale**2).astype(squares.dtype)
    best = least_by(machine, xp.tile(squares, 2), xp.concatenate([a, b]), xp.full(count, most))
    median = xp.sort(best)[(best < most).sum() // 2]
    closes: Flags = best < xp.minimum(most, _SPREAD * median + eps(best) ** 0.5 * most)
    return closes
