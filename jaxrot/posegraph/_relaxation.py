"""Which edges agree with the cycles that they are in, from their rotations alone.

Each pose gets a frame of n orthonormal rows in a space of many dimensions, and moves it again and
again to the mean of what its neighbours predict. With that much room no frame is trapped behind a
half turn, so a false edge is outvoted by its triangles, and by longer cycles where there are none.
"""

from typing import NamedTuple

import numpy as np

from jaxrot._backend import ZERO, Backend, Flags, Floats, Integers

# These were tuned on the flipped cameras of `benchmarks/outliers.py`.
_DIMENSIONS = 8
_SWEEPS, _EVEN_SWEEPS = 100, 40  # In the first ones all edges count alike.
_FIRST_WIDTH, _LAST_WIDTH = 30.0, 2.0  # The misfit at which a weight is ¼. A half turn has 8.
_INERTIA, _MOMENTUM = 0.1, 0.25  # Without inertia, two neighbours could swap frames for ever.
_NORMALISATIONS = 4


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
    """‖xⱼ − turn·xᵢ‖² for each edge (i, j)."""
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
