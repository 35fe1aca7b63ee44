"""The error of every point as seen from every frame, a few frames at a time."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrot._calling.unrounded import Digits
from jaxrot._compiler.components import Mat, Vec
from jaxrot._compiler.layout import vector
from jaxrot._formulas.nans import nan_where, taint
from jaxrot._formulas.scaling import exact_sqrt, flushed, largest_component, squaring_scale
from jaxrot._kernels import rigid
from jaxrot._kernels.weights import heaviest, with_shares

_PAIRS = 2**17  # The intermediate results of so many frame and point pairs fit a CPU's cache.
Frames: TypeAlias = tuple[Mat, Mat, Vec]
"""The predicted rotations, the true ones, and both translations as one vector of six.

The points are a vector of six too, with the predicted position first.
"""


def _summed(frames: Frames, u: Array, points: Vec, w: Array, clamp: Array | None) -> Array:
    """Σ u·w·error, for frames (..., f) and points (..., p)."""
    *turns, shifts = jax.tree.map(lambda x: x[..., :, None], frames)
    points = jax.tree.map(lambda x: x[..., None, :], points)
    # The translation is subtracted first, which is exact for neighbours far away.
    seen, true = (
        R.T @ x.less(t) for R, t, x in zip(turns, shifts.split(3), points.split(3), strict=True)
    )
    error = exact_sqrt((seen - true) @ (seen - true))
    if clamp is not None:
        error = jnp.minimum(error, clamp[..., None, None])
    return jnp.sum(u * jnp.sum(w[..., None, :] * error, axis=-1), axis=-1)


def _in_chunks(frames: Frames, u: Array, points: Vec, w: Array, clamp: Array | None) -> Array:
    count, others = u.shape[-1], w.shape[-1]
    if not isinstance(count * others, int) or count * others <= 2 * _PAIRS:
        return _summed(frames, u, points, w, clamp)
    chunks = -(-count // max(_PAIRS // others, 1))

    def chunked(x: Array) -> Array:
        padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -count % chunks)])
        return jnp.moveaxis(
            padded.reshape(*x.shape[:-1], chunks, padded.shape[-1] // chunks), -2, 0
        )

    # The backward pass works each chunk out again, so nothing of the size of all pairs is kept.
    of_chunk = jax.checkpoint(lambda x: _summed(x[0], x[1], points, w, clamp), prevent_cse=False)
    sums: Array = lax.map(of_chunk, jax.tree.map(chunked, (frames, u)))
    return sums.sum(axis=0)


def _recentred(T: Digits, x: Digits, w: Array | None) -> tuple[Mat, Vec, Vec]:
    """The frames' rotations and translations, and the points, about an origin among those."""
    R, t = rigid.read(T.rounded)
    if len(T.parts) == len(x.parts) == 1:
        return R, t, vector(x.rounded)
    origin = heaviest(x.rounded, jnp.ones_like(x.rounded[..., 0]) if w is None else w)
    return R, vector(T[..., :3, 3] - origin) + Vec(*[taint(t)] * 3), vector(x - origin)


def _largest(x: Vec, w: Array | None) -> Array:
    sizes = largest_component(x)
    return (sizes if w is None else jnp.where(flushed(w) == 0, 0, sizes)).max(
        -1, keepdims=True, initial=0
    )


def mean_error(
    scenes: Sequence[tuple[Digits, Digits]], u: Array | None, w: Array | None, clamp: Array | None
) -> Array:
    """The frame aligned error of two scenes of (poses, points). u weighs poses, and w points."""
    (R, t, x), (true_R, true_t, true_x) = (_recentred(*scene, w) for scene in scenes)
    t, x = Vec(*t, *true_t), Vec(*x, *true_x)
    factor = squaring_scale(jnp.maximum(_largest(t, u), _largest(x, w)))
    frames, u = with_shares((R, true_R, t * factor), u)
    points, w = with_shares(x * factor, w)
    spoiled = taint(frames).sum(axis=-1) + taint(points).sum(axis=-1)  # The clamp would hide it.
    limit = None if clamp is None else nan_where(clamp <= 0, clamp) * factor[..., 0]
    return _in_chunks(frames, u, points, w, limit) * (1 / factor[..., 0]) + spoiled
