"""Alignment from matches of which most may be false."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrot._calling.arrays import ArrayLike, refuse_non_positive
from jaxrot._calling.errors import BadArgument, checking
from jaxrot._calling.limits import ROBUST_MATCHES
from jaxrot._calling.numerical import numerical
from jaxrot._calling.padding import Arrays, Padded, shortened
from jaxrot._calling.pytrees import exportable_tuple
from jaxrot._calling.shapes import Constants, refuse_symbolic
from jaxrot._calling.unrounded import Digits
from jaxrot._formulas.nans import nan_where
from jaxrot._kernels.weights import shares, weighted
from jaxrot.fit._align import (
    SOURCE,
    TARGET,
    WEIGHTS,
    align_vectors,
    best_alignment,
    padded_pairs,
    pairs,
)
from jaxrot.fit._consensus import Matches, Motion, largest_consensus


@exportable_tuple
class RobustAlignment(NamedTuple):
    """target ≈ rotation · source + translation, for the matches in the mask `inliers`."""

    rotation: Array
    translation: Array
    inliers: Array


@exportable_tuple
class RobustRotation(NamedTuple):
    """target ≈ rotation · source, for the matches in the mask `inliers`."""

    rotation: Array
    inliers: Array


_POLLED = 31  # Matches, evenly spread, for a median. Sorting all would add a tenth to the time.
_thresholded = checking(threshold=partial(refuse_non_positive, "threshold"))


def _padded(arrays: Arrays, given: object) -> Padded | None:
    def trimmed(found: Any) -> Any:
        return found._replace(inliers=shortened(found.inliers, -1, arrays["source"].shape[-2]))

    padded = padded_pairs(arrays, given, ROBUST_MATCHES)
    return padded and (padded[0], trimmed)


_aligning = numerical(_padded, source=SOURCE, target=TARGET, threshold=Constants(), weights=WEIGHTS)


def _fit(moves: bool, a: Digits, b: Digits, w: Array) -> Motion:
    if moves:
        return best_alignment(a, b, w, scale=False, equal=False)[:2]
    return (R := align_vectors(a.rounded, b.rounded, w)), jnp.zeros_like(R[..., 0])


def _about_median(points: Digits, counts: Array) -> Array:
    """For the digits' sake. Any one point might be an outlier, far from all the others."""
    ranks = jnp.cumsum(counts[:, 0], dtype=jnp.int32)
    wanted = ranks[-1] * jnp.arange(_POLLED, dtype=jnp.int32) // _POLLED
    polled = points.rounded[(ranks[None] <= wanted[:, None]).sum(axis=1, dtype=jnp.int32)]
    return points - Digits((jnp.sort(polled, axis=0)[None, _POLLED // 2],))


def _inliers(moves: bool, source: Digits, target: Digits, w: Array, threshold: Array) -> Array:
    """Of one set."""
    counts = (w > 0)[:, None]
    a, b = (_about_median(x, counts) if moves else x.rounded for x in (source, target))
    a, b = (jnp.where(counts, x, 0) / threshold for x in (a, b))
    # Infinite weights take all the share, and the others must still break their ties.
    w = shares(w) + 1e-5 * shares(jnp.where(w == jnp.inf, 0, w))
    return largest_consensus(Matches(a, b, w), moves)


def _align(
    source: ArrayLike,
    target: ArrayLike,
    threshold: ArrayLike,
    weights: ArrayLike | None,
    moves: bool,
) -> RobustAlignment:
    a, b, w = pairs(source, target, weights)
    refuse_symbolic("source", jax.ShapeDtypeStruct(w.shape[-1:], w.dtype))
    if w.shape[-1] > ROBUST_MATCHES:
        raise BadArgument(
            "source", f"be within the limit of {ROBUST_MATCHES:,} matches", w.shape[-1]
        )
    threshold = jnp.asarray(threshold)
    try:
        batch = jnp.broadcast_shapes(threshold.shape, w.shape[:-1])
    except ValueError:
        raise BadArgument("threshold", f"broadcast with {w.shape[:-1]}", threshold.shape) from None
    is_finite = jnp.isfinite(a.rounded).all(-1) & jnp.isfinite(b.rounded).all(-1)
    usable = jnp.broadcast_to(((w == 0) | ((w > 0) & is_finite)).all(-1), batch)
    threshold = jnp.broadcast_to(threshold, batch)
    usable &= (threshold > 0) & (threshold < jnp.inf)
    a, b, w = jax.tree.map(lambda x: jnp.broadcast_to(x, batch + x.shape[w.ndim - 1 :]), (a, b, w))

    sets = a, b, jnp.where(usable[..., None], w, 0), jnp.where(usable, threshold, 1)
    flat = jax.tree.map(lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), sets)
    # One at a time, so that each search ends when it is sure.
    inliers = lax.map(lambda x: _inliers(moves, *x), lax.stop_gradient(flat)).reshape(w.shape)
    R, t = _fit(moves, a, b, jnp.where(inliers, w, 0))
    R, t = nan_where(~usable[..., None, None], R), nan_where(~usable[..., None], t)
    return RobustAlignment(R, t, inliers)


@weighted
@_thresholded
@_aligning
def align_points_robust(
    source: ArrayLike, target: ArrayLike, threshold: ArrayLike, weights: ArrayLike | None = None
) -> RobustAlignment:
    """The R and t that minimise Σ w·min(|target − R·source − t|², threshold²), with no start.

    They come as a named tuple (rotation, translation, inliers), and have the derivative of the fit
    to the inliers. n and `weights` are as in `align_vectors`. `threshold` should be about three
    deviations of the noise. Chance alone makes a few matches agree, so judge the result by the
    count of `inliers`.

    Shapes: `source (..., m, n), target (..., m, n) → (..., n, n), (..., n), (..., m)`
    """
    return _align(source, target, threshold, weights, moves=True)


@weighted
@_thresholded
@_aligning
def align_vectors_robust(
    source: ArrayLike, target: ArrayLike, threshold: ArrayLike, weights: ArrayLike | None = None
) -> RobustRotation:
    """`align_points_robust` without a translation, as a named tuple (rotation, inliers).

    `threshold` and `weights` are as they are there.

    Shapes: `source (..., m, n), target (..., m, n) → (..., n, n), (..., m)`
    """
    rotation, _, inliers = _align(source, target, threshold, weights, moves=False)
    return RobustRotation(rotation, inliers)
