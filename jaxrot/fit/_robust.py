"""Alignment from matches of which most may be false, by the largest set that one motion explains.

A motion keeps the distance between any two inliers. So each match in turn is taken as an anchor,
and only those that keep their distance from it are tried as its partners. One inlier as the anchor
is enough, where a random sample needs three at once.

Matches at one point, or on one line, agree with each other and yet leave a turn free. So partners
have to be away from the anchor, and the best set so far is also turned about its longest axis.
"""

import math
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot import so2, so3
from jaxrot._calling.arrays import ArrayLike, Constants, Tree, refuse_non_positive, refuse_symbolic
from jaxrot._calling.errors import ROBUST_MATCHES, BadArgument, checking
from jaxrot._calling.exports import exportable_tuple
from jaxrot._calling.numerical import numerical
from jaxrot._calling.padding import Arrays, Padded, shortened
from jaxrot._calling.unrounded import Digits
from jaxrot._compiler.fusion.components import Mat, Vec
from jaxrot._compiler.fusion.layout import join, matrix, stage, vector
from jaxrot._compiler.fusion.products import matmul
from jaxrot._compiler.programs.local_x64 import argmax, draw
from jaxrot._compiler.programs.sharding import varying
from jaxrot._formulas import planar
from jaxrot._formulas.nans import nan_where
from jaxrot._formulas.scaling import sqrt, tiny, unit
from jaxrot._formulas.vectors import complete_frame
from jaxrot._kernels.weights import shares, weighted
from jaxrot.fit._align import (
    SOURCE,
    TARGET,
    WEIGHTS,
    align_vectors,
    best_alignment,
    covariance,
    padded_pairs,
    pairs,
)

Motion: TypeAlias = tuple[Array, Array]
"""A rotation and a translation."""

_PARTNERS = 64  # Of each anchor.
_ANCHORS, _REFINED = 32, 2  # In each round.
_SUBSETS, _SUBSET_SIZE = 4, 5  # Of the best inliers so far, from which more fits start.
_DOUBT = 1e-3  # The chance that no anchor so far was among as many inliers as the best have.
_MOST_REFITS = 30
_SLACK = 2.0  # In thresholds. A motion from three noisy matches is not yet accurate.


class Matches(NamedTuple):
    """In units of the threshold. Those of weight zero are finite."""

    source: Array
    target: Array
    weights: Array


def _squared_errors(a: Array, b: Array, motion: Motion) -> Array:
    """(..., count), for motions with the batch axes (...)."""
    R, t = motion
    leading = (None,) * (t.ndim - 1)
    miss = vector(b[leading]) - matrix(R[..., None, :, :]) @ vector(a[leading])
    miss -= vector(t[..., None, :])
    return miss @ miss


def _gain(weights: Array, squares: Array) -> Array:
    """How far the truncated cost is below that of rejecting all."""
    return (jnp.broadcast_to(weights, squares.shape) * jnp.maximum(1 - squares, 0)).sum(axis=-1)


def _length(x: Array) -> Array:
    return sqrt(vector(x) @ vector(x))


def _turns(first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
    """The rotations that take two vectors of the source to those of the target."""
    if first[0].shape[-1] == 2:
        a, b = (unit(vector(x)) for x in first)
        return join(planar.to_matrix(a @ b, a[0] * b[1] - a[1] * b[0]))
    frames = (complete_frame(vector(x), vector(y)) for x, y in zip(first, second, strict=True))
    A, B = (stage(Vec(*x[0], *x[1])).split(3) for x in frames)
    return join(Mat(*B, B[0].cross(B[1])).T @ Mat(*A, A[0].cross(A[1])))


def _levers(a: Array, anchor: Array, moves: bool) -> Array:
    """How far each point is from those that stay put while the anchor does."""
    if moves or a.shape[-1] == 2:
        return _length(a - float(moves) * anchor)
    normal = vector(a).cross(unit(vector(anchor)))
    return sqrt(normal @ normal)


def _propose(matches: Matches, moves: bool, anchor: tuple[Array, Array]) -> Motion:
    """The best motion that takes the anchor's source to its target, among its partners."""
    a, b, w = matches
    own = anchor[0][None], anchor[1][None]
    stretch = abs(_length(a - own[0]) - _length(b - own[1]))
    if not moves:
        stretch += abs(_length(a) - _length(b))
    stretch = jnp.where(_levers(a, own[0], moves) < _SLACK, stretch + _SLACK, stretch)
    order = -jnp.where(w > 0, stretch, jnp.inf).astype(jnp.float32)
    partners = lax.top_k(order, min(_PARTNERS, len(w)))[1]
    a, b, w = a[partners], b[partners], w[partners]
    if moves:
        a, b = a - own[0], b - own[1]
    if a.shape[-1] == 2:
        R = _turns((a, b), (a, b))
    elif not moves:
        R = _turns(own, (a, b))
    else:
        # Each partner is joined by the one that keeps its distance from most of the same others.
        stretches = _length(a[:, None] - a[None]) - _length(b[:, None] - b[None])
        keeps = jnp.maximum(1 - (stretches / 1.5) ** 2, 0) * (1 - jnp.eye(len(w), dtype=w.dtype))
        keeps *= (w > 0).astype(w.dtype)[None]
        # A third point close to the line of the other two would leave the roll to the noise.
        normal = vector(a[:, None]).cross(vector(a[None]))
        is_apart = normal @ normal > (_SLACK * _length(a))[:, None] ** 2
        third = argmax(jnp.where(is_apart, 1, 1e-3 * keeps) * keeps * matmul(keeps, keeps.T), 1)
        R = _turns((a, b), (a[third], b[third]))
    gains = _gain(w, _squared_errors(a, b, (R, jnp.zeros_like(a))) / _SLACK**2)
    R = R[argmax(jnp.where(w > 0, gains, 0))]
    return R, float(moves) * (own[1] - join(matrix(R[None]) @ vector(own[0])))[0]


def _centres(a: Array, b: Array, w: Array, moves: bool) -> tuple[Array, Array, Array]:
    """Each match's share, and the two points about which the rotation turns."""
    shares = w / jnp.maximum(w.sum(), tiny(w))
    return shares, float(moves) * matmul(shares, a), float(moves) * matmul(shares, b)


def _hinged(matches: Matches, moves: bool, inliers: Array) -> Motion:
    """The turn about the inliers' longest axis that takes in the most of the others."""
    a, b, w = matches
    shares, from_centre, to_centre = _centres(a, b, jnp.where(inliers, w, 0), moves)
    a, b = a - from_centre[None], b - to_centre[None]
    # From the centre to the mean of one half. A single end might be a stray that fits by chance.
    sides = shares * jnp.sign(vector(a) @ vector(a[argmax(shares * _length(a))][None]))
    axis = matmul(sides, a), matmul(sides, b)
    R, _ = _propose(Matches(a, b, jnp.where(inliers, 0, w)), False, axis)
    return R, to_centre - matmul(R, from_centre)


def _rough_fit(a: Array, b: Array, w: Array, moves: bool) -> Motion:
    """In one pass, which is accurate enough to tell the inliers."""
    shares, from_centre, to_centre = _centres(a, b, w, moves)
    H = covariance(vector(a - from_centre[None]), vector(b - to_centre[None]), shares)
    R = so3.project(H) if len(H) == 3 else so2.project(H)
    return R, to_centre - matmul(R, from_centre)


def _refined(matches: Matches, moves: bool, first: Array) -> tuple[Array, Array]:
    """Fit the inliers until they stay the same, at first with slack. It gives them and the gain."""
    a, b, w = matches

    def refit(state: tuple[Array, ...]) -> tuple[Array, ...]:
        inliers, _, _, turn = state
        squares = _squared_errors(a, b, _rough_fit(a, b, jnp.where(inliers, w, 0), moves))
        new = (w > 0) & (squares <= jnp.where(turn == 0, _SLACK, 1).astype(w.dtype))
        return new, _gain(w, squares), (turn == 0) | (new != inliers).any(), turn + 1

    start: tuple[Array, ...] = first, 0 * w[0], jnp.bool_(True), jnp.int32(0)
    inliers, gain, *_ = lax.while_loop(
        lambda x: x[2] & (x[3] < _MOST_REFITS), refit, varying(start, a, b)
    )
    return inliers, gain


def _largest_consensus(matches: Matches, moves: bool) -> Array:
    """The mask of the inliers. Unless it `moves`, the motion is a rotation alone."""
    a, b, w = matches
    # A fixed shuffle, in which heavy matches tend to come first and those of weight zero last.
    delays = np.random.default_rng(0).exponential(size=len(w)).astype(w.dtype)
    anchors = jnp.argsort(jnp.where(w > 0, delays / jnp.where(w > 0, w, 1), jnp.inf))
    count = (w > 0).sum(dtype=jnp.int32)  # The search is the same with any padding.

    def search(state: tuple[Array, ...]) -> tuple[Array, ...]:
        best, most, _, tried = state
        batch = anchors[(tried + jnp.arange(_ANCHORS, dtype=jnp.int32)) % count]
        motions = jax.vmap(partial(_propose, matches, moves))((a[batch], b[batch]))
        chosen = lax.top_k(_gain(w, _squared_errors(a, b, motions) / _SLACK**2), _REFINED)[1]
        pairs = zip(motions, _hinged(matches, moves, best), strict=True)
        R, t = (jnp.concatenate([x[chosen], y[None]]) for x, y in pairs)
        near = _squared_errors(a, b, (R, t)) <= _SLACK**2
        # Real matches have many optima close together. Small subsets hop between them.
        draws = draw(jax.random.uniform, jax.random.key(tried), (len(w), _SUBSETS), w.dtype).T
        subsets = best[None] & (draws * best.sum().astype(w.dtype) < _SUBSET_SIZE)
        found, gains = jax.vmap(partial(_refined, matches, moves))(jnp.concatenate([near, subsets]))
        new = jnp.where(gains.max() > most, found[argmax(gains)], best)
        return new, jnp.maximum(gains.max(), most), (new != best).any(), tried + _ANCHORS

    def unsure(state: tuple[Array, ...]) -> Array:
        # A better set has a greater gain, and so at least that weight. A new one has to be turned.
        _, most, is_new, tried = state
        needed = -math.log(_DOUBT) * w.sum()
        return is_new | ((tried < count) & (tried.astype(w.dtype) * most < needed))

    start: tuple[Array, ...] = w < 0, 0 * w[0], jnp.bool_(False), jnp.int32(0)
    return lax.while_loop(unsure, search, varying(start, matches))[0]


@exportable_tuple
class RobustAlignment(NamedTuple):
    """The result of `align_points_robust`: target ≈ rotation · source + translation.

    Attributes:
        rotation: (..., n, n).
        translation: (..., n).
        inliers: (..., count), the mask of the matches that it fits.
    """

    rotation: Array
    translation: Array
    inliers: Array


@exportable_tuple
class RobustRotation(NamedTuple):
    """The result of `align_vectors_robust`: target ≈ rotation · source.

    Attributes:
        rotation: (..., n, n).
        inliers: (..., count), the mask of the matches that it fits.
    """

    rotation: Array
    inliers: Array


_POLLED = 31  # Matches, evenly spread, for a median. Sorting all would add a tenth to the time.
_thresholded = checking(threshold=partial(refuse_non_positive, "threshold"))


def _padded(arrays: Arrays, given: object) -> Padded | None:
    def trimmed(found: Tree) -> Tree:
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
    return _largest_consensus(Matches(a, b, w), moves)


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
