"""Wahba's and Umeyama's problems: the rotation R with the largest tr RᵀH, where H = Σ w·b·aᵀ.

H squares the condition of the points, so for a thin cloud or one heavy pair the roll about the long
axis drowns in its rounding. H still gives that axis. So the points are turned into frames that have
it first, and summed again. That second sum G is *graded*: its small entries have small errors, and
they give the roll.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxrot import so2
from jaxrot._calling.arrays import ArrayLike, ItemShape, Unbatched, align_ranks
from jaxrot._calling.errors import BadArgument
from jaxrot._calling.exports import exportable_tuple
from jaxrot._calling.numerical import numerical
from jaxrot._calling.padding import Arrays, Padded, extended, padded_size, with_zeros
from jaxrot._calling.unrounded import Digits, Unrounded, any_scale, as_digits, positions, ratios
from jaxrot._compiler.derivatives.elementwise import broadcast_all
from jaxrot._compiler.derivatives.implicit import implicit
from jaxrot._compiler.derivatives.ties import settled
from jaxrot._compiler.fusion.components import Mat, Vec, select
from jaxrot._compiler.fusion.layout import join, long_stage, matrix, vector
from jaxrot._compiler.fusion.loops import reduce_together
from jaxrot._compiler.fusion.newton import reciprocal
from jaxrot._formulas import quaternion, vectors
from jaxrot._formulas.nans import taint_item
from jaxrot._formulas.scaling import (
    divisor,
    eps,
    flushed,
    inverse_scale,
    largest_component,
    rescale_item,
    tiny,
    unit,
)
from jaxrot._kernels import rotations
from jaxrot._kernels.svd import least_pivot, singular_frames, solve_semidefinite
from jaxrot._kernels.weights import capped, centred, heaviest, shares, weighted, without_padding

_ROUNDING = 8  # In eps: how far off its line a point can be once it has been centred and turned.


def covariance(a: Vec, b: Vec, w: Array) -> Array:
    """Σ w·b·aᵀ as an array, for components and weights (..., count)."""
    return join((b * w).outer(a, summed=-1))[..., 0, :, :]


def _half_step(q: Vec, G: Mat, change: Mat) -> Vec:
    """q·ω/2, for the turn ω that takes up the torque of `change` on q."""
    R = quaternion.to_matrix(q)
    S = R.T @ G
    # tr S·I − S, without the cancellation on the diagonal.
    diagonal = [S[i - 1][i - 1] + S[i - 2][i - 2] for i in range(3)]
    K = Mat.of(*([diagonal[i] if i == j else -S[i][j] for j in range(3)] for i in range(3)))
    half_omega = solve_semidefinite(K, long_stage(vectors.axial(R.T @ change)), graded=True)
    return quaternion.multiply(q, Vec(0.0, *half_omega))


def _roll(G: Mat) -> Vec:
    """A multiple of (cos, sin) of the best turn about the first axis."""
    (g, *row), (y, *upper), (z, *lower) = G
    slope = Vec(*row) * reciprocal(jnp.where(g >= tiny(g), g, 1))
    (a, b), (c, d) = Vec(*upper) - slope * y, Vec(*lower) - slope * z
    return Vec(a + d, c - b)


def _graded_optimum(G: Array) -> Vec:
    """The quaternion for a sum that is diagonal but for its roll and the first pass's rounding."""
    M = matrix(lax.stop_gradient(G))
    cos, sin = unit(_roll(M))
    q = select(cos < 0, Vec(sin, 1 - cos, 0.0, 0.0), Vec(1 + cos, sin, 0.0, 0.0))
    q = Vec(*broadcast_all(*(jnp.asarray(part, G.dtype) for part in q)))
    # The tilt is of the size of rounding, but the derivative of the roll needs it.
    tilt = _half_step(q, M, M)
    return implicit(long_stage(select(tilt @ tilt < eps(G), q + tilt, q)), G, _graded_tangent)


def _graded_tangent(q: Vec, G: Array, dG: Array) -> Vec:
    return _half_step(q, matrix(G), matrix(dG))


def _straightened(x: Vec) -> Vec:
    """With the points that are on the first axis, to rounding, put on it. They keep their slopes.

    Otherwise the rounding of heavy ones would decide the roll, in place of light ones beside them.
    """
    along, y, z = lax.stop_gradient(x)
    limit = _ROUNDING * eps(along) * abs(along)
    is_on_axis = (abs(y) <= limit) & (abs(z) <= limit)
    return Vec(x[0], x[1] - jnp.where(is_on_axis, y, 0), x[2] - jnp.where(is_on_axis, z, 0))


def _on_a_line(sets: Sequence[Vec], w: Array, rounding: Sequence[Array]) -> Array:
    """Whether all the points of either set are on the first axis, to rounding."""
    offsets = [
        largest_component(x.split(1)[1]) - _ROUNDING * eps(w) * scale
        for x, scale in zip(sets, rounding, strict=True)
    ]
    counted = broadcast_all(*(jnp.where(lax.stop_gradient(w) > 0, x, 0) for x in offsets))
    a, b = reduce_together(counted, [w.ndim - 1], maximum=True)
    return ((a == 0) | (b == 0))[..., 0]


def _best_rotation(a: Vec, b: Vec, w: Array, rounding: Sequence[Array], is_even: bool) -> Array:
    """The best R for points of moderate size. If either set lies on a line, the shortest such R.

    `rounding` has, for a and for b, the sizes of the numbers that each point was rounded among.
    `is_even` promises that no pair is meant to outweigh the others by many digits.
    """
    H, _ = rescale_item(covariance(a, b, w), (-2, -1))
    u, v = singular_frames(H)
    U, V = rotations.write_matrix(u), rotations.write_matrix(v)
    a, b = matrix(V[..., None, :, :]).T @ a, matrix(U[..., None, :, :]).T @ b
    # G and its derivative must see the same rounding, which a heavy weight magnifies.
    a, b = (Vec(*(settled(part, H) for part in x)) for x in (a, b))
    if not is_even:
        a, b = _straightened(a), _straightened(b)
    G, _ = rescale_item(covariance(a, b, w), (-2, -1))
    # As quaternions, for a product of three rounded matrices would be biased off the group.
    general = quaternion.multiply(
        quaternion.multiply(u, _graded_optimum(G)), quaternion.conjugate(v)
    )

    # On a line any roll fits, so just turn one line onto the other.
    no_roll = largest_component(_roll(matrix(lax.stop_gradient(G)))) < 2 * least_pivot(G)
    along = matrix(H).T @ vector(U[..., 0])
    shortest = quaternion.between(along, matrix(H) @ along)
    on_line = no_roll | _on_a_line([a, b], w, rounding)
    return rotations.write_matrix(long_stage(select(on_line, shortest, general))) + taint_item(H, 2)


@exportable_tuple
class Alignment(NamedTuple):
    """The result of `align_points`: target ≈ scale · rotation · source + translation.

    Attributes:
        rotation: (..., n, n).
        translation: (..., n).
        scale: (...), which is 1 unless it was asked for.
    """

    rotation: Array
    translation: Array
    scale: Array


def _points(name: str) -> Unrounded:
    """A translation has their units, so unlike vectors they cannot be scaled into range."""
    item, split = positions(Unbatched(("n",)))

    def prepare(x: NDArray[Any], given: Mapping[str, Any]) -> NDArray[Any] | Digits:
        if 0 < (size := np.nanmax(abs(x), initial=0)) < np.finfo(np.float32).tiny:
            raise BadArgument(name, "be in units that float32 can hold", f"sizes up to {size:.3g}")
        return split(x, given)

    return Unrounded(item, prepare)


SOURCE, TARGET = _points("source"), _points("target")
WEIGHTS = ratios(Unbatched())
_VECTORS = any_scale(Unbatched(("n",)), axes=(-2, -1))


def pairs(
    source: ArrayLike, target: ArrayLike, weights: ArrayLike | None
) -> tuple[Digits, Digits, Array]:
    """Sources and targets (..., count, n) and their weights (..., count), all broadcast."""
    a, b = (as_digits(x).map(jnp.atleast_2d) for x in (source, target))
    w = (
        jnp.ones_like(a.rounded[..., 0])
        if weights is None
        else flushed(jnp.atleast_1d(jnp.asarray(weights)))
    )
    if a.shape[-1] > 3:
        raise BadArgument("source", "have shape (..., count, 3) or (..., count, 2)", a.shape)
    if a.shape[-2] != b.shape[-2] or a.shape[-2] == 0 or w.shape[-1] not in (1, a.shape[-2]):
        expected = "have shape (..., count, n) with the count of `source` and `weights`, at least 1"
        raise BadArgument("target", expected, f"{b.shape} beside {a.shape} and {w.shape}")
    items: dict[str, ItemShape] = {"source": ("n",), "target": ("n",), "weights": ()}
    a, b, w = align_ranks(dict(zip(items, (a, b, w), strict=True)), items).values()
    zeros = jnp.zeros_like(a.rounded + b.rounded + w[..., None])
    a, b = (x if x.shape == zeros.shape else x.map(lambda part: part + zeros) for x in (a, b))
    return a, b, w + zeros[..., 0]


def padded_pairs(arrays: Arrays, _: object, most: float = math.inf) -> Padded | None:
    """For `numerical`: the arguments that go to `pairs`, at no more than the `most` count."""
    a, b, w = arrays["source"], arrays["target"], arrays.get("weights")
    if min(a.ndim, b.ndim) < 2 or a.shape[-2:] != b.shape[-2:] or a.shape[-1] not in (2, 3):
        return None
    count, shape = a.shape[-2], (*(() if w is None else w.shape[:-1]), a.shape[-2])
    if not (a.size and b.size) or count > most:
        return None
    size = int(min(most, padded_size(count, max(a.size, b.size) // count)))
    try:
        np.broadcast_shapes(a.shape[:-1], b.shape[:-1], shape)
        weights = with_zeros(w, shape, -1, size)
    except ValueError:
        return None
    return arrays | extended({"source": a, "target": b}, -2, size) | {"weights": weights}, None


def _well_scaled(sets: Sequence[Array], w: Array, equal: bool) -> tuple[list[Vec], list[Array]]:
    """Each set times the power of two that brings the points that count to about 1, and those."""
    points = list(map(vector, sets))
    sizes = broadcast_all(*(jnp.where(w == 0, 0, largest_component(x)) for x in points))
    factors = [inverse_scale(x)[0] for x in reduce_together(sizes, [w.ndim - 1], maximum=True)]
    points = [x * factor for x, factor in zip(points, factors, strict=True)]
    return points if equal else [without_padding(x, w) for x in points], factors


def _local_origin(points: Digits, w: Array) -> Digits:
    """Points that are rounded already have nothing to gain by one."""
    zero = np.zeros((1,) * w.ndim + points.shape[-1:], w.dtype)
    return Digits((zero,)) if len(points.parts) == 1 else heaviest(points.rounded, w)


def _capped(a: Vec, b: Vec, w: Array) -> Array:
    return capped(w, largest_component(a) * largest_component(b))


def _rotation(a: Vec, b: Vec, w: Array, rounding: Sequence[Array], is_even: bool) -> Array:
    """The best rotation of well-scaled points, with finite weights."""
    if len(a) == 2:
        return so2.project(covariance(a, b, w))
    return _best_rotation(a, b, w, rounding, is_even)


@weighted
@numerical(padded_pairs, source=_VECTORS, target=_VECTORS, weights=WEIGHTS)
def align_vectors(source: ArrayLike, target: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """The rotation R that minimises Σ w·|target − R·source|².

    The dimension n is 2 or 3, and one pair may be given as two vectors (n,). By default all
    `weights` are equal, and an infinite one aligns its pair exactly. If the vectors all lie on one
    line, R is the shortest rotation that fits.

    Shapes: `source (..., count, n), target (..., count, n), weights (..., count) → (..., n, n)`

    >>> align_vectors([[1, 0, 0], [0, 1, 0]], [[0, 1, 0], [-1, 0, 0]]).round(4) + 0
    Array([[ 0., -1.,  0.],
           [ 1.,  0.,  0.],
           [ 0.,  0.,  1.]], dtype=float32)
    """
    sources, targets, w = pairs(source, target, weights)
    (a, b), _ = _well_scaled([sources.rounded, targets.rounded], w, weights is None)
    w = w if weights is None else _capped(a, b, w)
    # A vector's length weighs it too.
    return _rotation(a, b, w, [largest_component(a), largest_component(b)], is_even=False)


@weighted
@numerical(padded_pairs, source=SOURCE, target=TARGET, weights=WEIGHTS)
def align_points(
    source: ArrayLike, target: ArrayLike, weights: ArrayLike | None = None, scale: bool = False
) -> Alignment:
    """The R, t and s that minimise Σ w·|target − sR·source − t|².

    They come as a named tuple (rotation, translation, scale). n and `weights` are as in
    `align_vectors`. s is 1 unless `scale` is set and the source has some extent. R is a rotation
    even if the target is a mirror image. Far from the origin, float32 cannot hold t to better than
    1e-7 of the distance, even where R and s have all their digits.

    Shapes: `source (..., count, n), target (..., count, n) → (..., n, n), (..., n), (...)`
    """
    return best_alignment(*pairs(source, target, weights), scale, equal=weights is None)


def best_alignment(source: Digits, target: Digits, w: Array, scale: bool, equal: bool) -> Alignment:
    """`align_points` of what `pairs` gives. `equal` says that there are no weights."""
    a_origin, b_origin = (_local_origin(x, w) for x in (source, target))
    (a, b), (a_scale, b_scale) = _well_scaled([source - a_origin, target - b_origin], w, equal)
    centres, offsets = centred(Vec(*a, *b), w / w.shape[-1] if equal else shares(w))
    (a_centre, b_centre), (a, b) = centres.split(len(a)), offsets.split(len(a))
    share = w if equal else _capped(a, b, w)
    R = _rotation(a, b, share, [2 * jnp.ones_like(a_scale)] * 2, is_even=equal)
    s, turn = jnp.ones_like(a_scale), matrix(R[..., None, :, :])
    if scale:
        ((spread, overlap),) = Vec(share).outer(Vec(a @ a, b @ (turn @ a)), summed=-1)
        s = jnp.where(spread < tiny(spread), 1, overlap / divisor(spread) * (a_scale / b_scale))
    start = a_centre * (1 / a_scale) + vector(a_origin.rounded)
    t = b_centre * (1 / b_scale) + vector(b_origin.rounded) - (turn @ start) * s
    return Alignment(R, join(t)[..., 0, :], s[..., 0])
