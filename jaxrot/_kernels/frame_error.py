"""The error of every point as seen from every frame, a few frames at a time."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrot._compiler.components import Mat, Vec
from jaxrot._formulas.nans import nan_where, taint
from jaxrot._formulas.scaling import sqrt
from jaxrot._kernels import rigid

_PAIRS = 2**17  # At a time. Their intermediate results then stay in a CPU's cache.


def _summed(frames: Mat, u: Array, points: Vec, w: Array, clamp: Array | None) -> Array:
    """Σ u·w·error, for frames (..., f) and points (..., p)."""
    frames = jax.tree.map(lambda x: x[..., :, None], frames)
    points = jax.tree.map(lambda x: x[..., None, :], points)
    poses = (rigid.split(Mat(*rows)) for rows in (frames.parts[:4], frames.parts[4:]))
    # The translation is subtracted first, which is exact for neighbours far away.
    seen, true = (R.T @ x.less(t) for (R, t), x in zip(poses, points.split(3), strict=True))
    error = sqrt((seen - true) @ (seen - true))
    if clamp is not None:
        limit = nan_where(clamp <= 0, clamp)[..., None, None]
        error = jnp.minimum(error, limit)
    return jnp.sum(u * jnp.sum(w[..., None, :] * error, axis=-1), axis=-1)


def mean_error(frames: Mat, u: Array, points: Vec, w: Array, clamp: Array | None) -> Array:
    """`frames` has the rows of T and then of T*, and `points` has x and then x*.

    u and w are their shares.
    """
    spoiled = taint(frames).sum(axis=-1) + taint(points).sum(axis=-1)  # The clamp would hide it.
    count, others = u.shape[-1], w.shape[-1]
    if not isinstance(count * others, int) or count * others <= 2 * _PAIRS:
        return _summed(frames, u, points, w, clamp) + spoiled
    chunks = -(-count // max(_PAIRS // others, 1))

    def chunked(x: Array) -> Array:
        padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -count % chunks)])
        return jnp.moveaxis(
            padded.reshape(*x.shape[:-1], chunks, padded.shape[-1] // chunks), -2, 0
        )

    # The backward pass works each chunk out again, so nothing of the size of all pairs is kept.
    of_chunk = jax.checkpoint(lambda x: _summed(x[0], x[1], points, w, clamp), prevent_cse=False)
    sums: Array = lax.map(of_chunk, jax.tree.map(chunked, (frames, u)))
    return sums.sum(axis=0) + spoiled
