"""The search for the largest set of matches that one motion explains.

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
from jaxrot._compiler.components import Mat, Vec
from jaxrot._compiler.layout import join, matrix, stage, vector
from jaxrot._compiler.local_x64 import argmax, draw
from jaxrot._compiler.products import matmul
from jaxrot._compiler.sharding import varying
from jaxrot._formulas import planar
from jaxrot._formulas.frames import complete_frame
from jaxrot._formulas.scaling import sqrt, tiny, unit
from jaxrot._kernels.procrustes import covariance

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


def squared_errors(a: Array, b: Array, motion: Motion) -> Array:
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
    gains = _gain(w, squared_errors(a, b, (R, jnp.zeros_like(a))) / _SLACK**2)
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


def _fit(a: Array, b: Array, w: Array, moves: bool) -> Motion:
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
        squares = squared_errors(a, b, _fit(a, b, jnp.where(inliers, w, 0), moves))
        new = (w > 0) & (squares <= jnp.where(turn == 0, _SLACK, 1).astype(w.dtype))
        return new, _gain(w, squares), (turn == 0) | (new != inliers).any(), turn + 1

    start: tuple[Array, ...] = first, 0 * w[0], jnp.bool_(True), jnp.int32(0)
    inliers, gain, *_ = lax.while_loop(
        lambda x: x[2] & (x[3] < _MOST_REFITS), refit, varying(start, a, b)
    )
    return inliers, gain


def largest_consensus(matches: Matches, moves: bool) -> Array:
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
        chosen = lax.top_k(_gain(w, squared_errors(a, b, motions) / _SLACK**2), _REFINED)[1]
        pairs = zip(motions, _hinged(matches, moves, best), strict=True)
        R, t = (jnp.concatenate([x[chosen], y[None]]) for x, y in pairs)
        near = squared_errors(a, b, (R, t)) <= _SLACK**2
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
