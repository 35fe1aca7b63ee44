"""Wahba's and Umeyama's problems."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrot import so2
from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.errors import BadArgument
from jaxrot._calling.numerical import numerical
from jaxrot._calling.pytrees import exportable_tuple
from jaxrot._calling.shapes import ItemShape, Unbatched, align_ranks
from jaxrot._compiler.components import Vec
from jaxrot._compiler.elementwise import broadcast_all
from jaxrot._compiler.layout import join, matrix, vector
from jaxrot._compiler.reductions import reduce_together
from jaxrot._formulas.scaling import inverse_scale
from jaxrot._formulas.weights import capped, centred, shares, weighted, without_padding
from jaxrot._kernels.procrustes import best_rotation, covariance, size


@exportable_tuple
class Alignment(NamedTuple):
    """target ≈ scale · rotation · source + translation."""

    rotation: Array
    translation: Array
    scale: Array


_aligning = numerical(source=Unbatched(("n",)), target=Unbatched(("n",)), weights=Unbatched())


def pairs(
    source: ArrayLike, target: ArrayLike, weights: ArrayLike | None
) -> tuple[Vec, Vec, Array]:
    """The components (..., count) of sources and targets, and their weights, all broadcast."""
    a, b = jnp.atleast_2d(jnp.asarray(source), jnp.asarray(target))
    w = jnp.ones_like(a[..., 0]) if weights is None else jnp.atleast_1d(jnp.asarray(weights))
    if a.shape[-1] > 3:
        raise BadArgument("source", "have shape (..., count, 3) or (..., count, 2)", a.shape)
    if a.shape[-2] != b.shape[-2] or a.shape[-2] == 0 or w.shape[-1] not in (1, a.shape[-2]):
        expected = "have shape (..., count, n) with the count of `source` and `weights`, at least 1"
        raise BadArgument("target", expected, f"{b.shape} beside {a.shape} and {w.shape}")
    items: dict[str, ItemShape] = {"source": ("n",), "target": ("n",), "weights": ()}
    a, b, w = align_ranks(dict(zip(items, (a, b, w), strict=True)), items).values()
    w = w + jnp.zeros_like(a[..., 0] + b[..., 0])
    u, v = (
        vector(x + jnp.zeros_like(a + b + w[..., None]) if x.shape[:-1] != w.shape else x)
        for x in (a, b)
    )
    return (u, v, w) if weights is None else (without_padding(u, w), without_padding(v, w), w)


def _unit_scales(a: Vec, b: Vec, w: Array) -> list[Array]:
    """For each set, the power of two that brings the points that count to about 1."""
    sizes = broadcast_all(*(jnp.where(w == 0, 0, size(x)) for x in (a, b)))
    return [inverse_scale(x)[0] for x in reduce_together(sizes, [w.ndim - 1], maximum=True)]


def _rotation(
    a: Vec, b: Vec, w: Array, rounding: Sequence[Array], equal: bool
) -> tuple[Array, Array]:
    """The best rotation of well-scaled points, and the finite weights that it is best for."""
    w = w if equal else capped(w, size(a) * size(b))
    return so2.project(covariance(a, b, w)) if len(a) == 2 else best_rotation(a, b, w, rounding), w


@weighted
@_aligning
def align_vectors(source: ArrayLike, target: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """The rotation R that minimises Σ w·|target − R·source|².

    The vectors have shape (..., count, n), or (n,) for one pair, where n is 2 or 3. The weights
    have shape (..., count), and an infinite one aligns its pair exactly. If the vectors all lie
    on one line, R is the shortest rotation that fits.

    >>> align_vectors([[1, 0, 0], [0, 1, 0]], [[0, 1, 0], [-1, 0, 0]]).round(4) + 0
    Array([[ 0., -1.,  0.],
           [ 1.,  0.,  0.],
           [ 0.,  0.,  1.]], dtype=float32)
    """
    a, b, w = pairs(source, target, weights)
    a, b = (x * factor for x, factor in zip((a, b), _unit_scales(a, b, w), strict=True))
    return _rotation(a, b, w, [size(a), size(b)], weights is None)[0]


@weighted
@_aligning
def align_points(
    source: ArrayLike, target: ArrayLike, weights: ArrayLike | None = None, scale: bool = False
) -> Alignment:
    """The R, t and s that minimise Σ w·|target − sR·source − t|².

    They come as a named tuple (rotation, translation, scale). Shapes are as in `align_vectors`.
    s is 1 unless `scale` is set and the source has some extent.
    R is a rotation even if the target is a mirror image.
    """
    a, b, w = pairs(source, target, weights)
    n, (a_scale, b_scale) = len(a), _unit_scales(a, b, w)
    share = w / w.shape[-1] if weights is None else shares(w)
    centres, offsets = centred(Vec(*(a * a_scale), *(b * b_scale)), share)
    (a_centre, b_centre), (a, b) = centres.split(n), offsets.split(n)
    R, share = _rotation(a, b, w, [2 * jnp.ones_like(a_scale)] * 2, weights is None)
    s, turn = jnp.ones_like(a_scale), matrix(R[..., None, :, :])
    if scale:
        ((spread, overlap),) = Vec(share).outer(Vec(a @ a, b @ (turn @ a)), summed=-1)
        ratio = overlap / jnp.where(spread == 0, 1, spread)
        s = jnp.where(spread == 0, 1, ratio * (a_scale / b_scale))
    t = b_centre * (1 / b_scale) - (turn @ a_centre) * (s / a_scale)
    return Alignment(R, join(t)[..., 0, :], s[..., 0])
