"""Which edges to believe first: those that agree with the cycles that they are in."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot._backend import HOST, ZERO, Backend, Flags, Floats, Integers, over_items
from jaxrot._compiler.fusion.products import block_product
from jaxrot._formulas.scaling import eps
from jaxrot.group import Group
from jaxrot.posegraph._start import Arrays

_PARTNERS = 16  # Each closure is compared with so many that follow it along the path.
_SLACK = 8.0  # In c². A cycle has the noise of two closures, and of the odometry between them.
_SPREAD = 30.0  # In medians. It takes over where the information understates the precision.

# These were tuned on the `flipped_cameras` of `tests/graphs.py`.
_DIMENSIONS = 8
_SWEEPS, _EVEN_SWEEPS = 100, 40  # In the first ones all edges count alike.
_FIRST_WIDTH, _LAST_WIDTH = 30.0, 2.0  # The misfit at which a weight is ¼. A half turn has 8.
_INERTIA, _MOMENTUM = 0.1, 0.25  # Without inertia, two neighbours could swap frames for ever.
_NORMALISATIONS = 4


def _misclosure(cycle: tuple[Array, ...], group: Group) -> Array:
    """rᵀΛr of the edge (k, l), if the edge (i, j) were exact."""
    i, j, k, l, Z, other, information, is_reversed = cycle  # noqa: E741
    Z = jnp.where(is_reversed, group.inverse(Z), Z)
    to_i, from_j = group.compose(group.inverse(k), i), group.compose(group.inverse(j), l)
    r = group.minus(group.compose(group.compose(to_i, Z), from_j), other)
    return block_product(r[None], block_product(information, r[:, None]))[0, 0]


def corroborated(backend: Backend, graph: Arrays, doubted: Flags, scale: Floats) -> Flags:
    """Which of the `doubted` edges close a cycle with another.

    Two true closures between the same stretches of a path form a cycle that closes, however far the
    path has drifted. A false one hardly ever finds such a partner.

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
    return best < xp.minimum(most, _SPREAD * median + eps(best) ** 0.5 * most)


class _State(NamedTuple):
    x: Floats
    before: Floats
    misfits: Floats
    turn: Integers


def _orthonormal(backend: Backend, x: Floats) -> Floats:
    """Nearly, by Newton and Schulz's iteration. A frame on which the votes cancel stays short."""
    gram = backend.matmul(x, x.mT)
    one = np.eye(gram.shape[-1], dtype=x.dtype)[None]
    factor: Floats = one + 0 * gram
    for _ in range(_NORMALISATIONS):
        step = 1.5 * one - 0.5 * gram
        factor = backend.matmul(step, factor)
        gram = backend.matmul(step, backend.matmul(gram, step))
    return backend.matmul(factor, x)


def relaxed_misfits(
    backend: Backend, edges: Integers, turns: Floats, is_used: Flags, count: int
) -> Floats:
    """‖xⱼ − turn·xᵢ‖² for each edge (i, j), from the rotations alone.

    Each pose gets a frame x of n orthonormal rows in a space of many dimensions, and moves it again
    and again to the mean of what its neighbours predict. With that much room no frame is trapped
    behind a half turn, so a false edge is outvoted by its triangles, or else by longer cycles.
    """
    xp, (i, j), dtype = backend.xp, edges.T, turns.dtype
    narrowing = (_LAST_WIDTH / _FIRST_WIDTH) ** (1 / (_SWEEPS - _EVEN_SWEEPS))

    def sweep(state: _State) -> _State:
        x, before, _, turn = state
        gaps = backend.matmul(turns, x[i]) - x[j]
        misfits = (gaps * gaps).sum(axis=(1, 2))
        width = _FIRST_WIDTH * narrowing ** (turn - _EVEN_SWEEPS).astype(dtype)
        weights = is_used / (1 + (turn >= _EVEN_SWEEPS) * misfits / width) ** 2
        pulls = weights[:, None, None] * gaps
        pull = backend.segment_sum(pulls, j, count)
        pull -= backend.segment_sum(backend.matmul(turns.mT, pulls), i, count)
        total = backend.segment_sum(weights.repeat(2), edges.ravel(), count)
        move = pull / xp.where(total > 0, total, 1)[:, None, None] + _MOMENTUM * (x - before)
        return _State(_orthonormal(backend, x + move / (1 + _INERTIA)), x, misfits, turn + 1)

    # Any scattered frames will do. A formula gives the same ones on both backends.
    shape = count, turns.shape[-1], _DIMENSIONS
    noise = xp.sin(xp.arange(np.prod(shape), dtype=dtype) ** 2).reshape(shape) / _DIMENSIONS**0.5
    start = _State(noise, noise, 0 * turns[:, 0, 0], ZERO)
    return backend.loop(lambda state: state.turn < _SWEEPS, sweep, start).misfits
