"""Losses between predicted and true rotation matrices or frames, one for each example, as in Optax.

`symmetries` (..., count, 3, 3) are the rotations that leave the object looking the same, in the
object's own frame. With them the loss is the least over the targets target·S.

`axis` (..., 3) says that the object looks the same after any turn about this axis of its own, as a
bottle does. The angle θ is then that between the two images of the axis. Its length is ignored.

>>> from jaxrot import losses, so3
>>> print(losses.geodesic(so3.about_z([0.5, 2.0]), so3.identity()).round(3))
[0.5 2. ]
"""

import math
import re
from collections.abc import Sequence
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.spatial.transform import Rotation

from jaxrot import so3
from jaxrot._calling.arrays import ArrayLike, Constants, concrete, refuse_non_positive
from jaxrot._calling.errors import SYMMETRY_ORDER, BadArgument, checking, reporting
from jaxrot._calling.numerical import numerical
from jaxrot._calling.unrounded import Digits, any_scale, as_digits, positions, ratios
from jaxrot._compiler.fusion.components import Mat, Vec
from jaxrot._compiler.fusion.layout import join, matrix, scalar, vector
from jaxrot._compiler.fusion.newton import rsqrt
from jaxrot._compiler.programs.sharding import with_automatic_sharding
from jaxrot._formulas import quaternion
from jaxrot._formulas.nans import nan_where, taint
from jaxrot._formulas.scaling import exact_sqrt, flushed, largest_component, rescale, squaring_scale
from jaxrot._kernels import distances, rigid, rotations
from jaxrot._kernels.symmetry import chosen, nearest_index
from jaxrot._kernels.weights import heaviest, refuse_negative, with_shares

_PAIRS = 2**17  # The intermediate results of so many frame and point pairs fit a CPU's cache.
Frames: TypeAlias = tuple[Mat, Mat, Vec]
"""The predicted rotations, the true ones, and both translations as one vector of six.

The points are a vector of six too, with the predicted position first.
"""

__all__ = ["chordal", "frame_aligned", "geodesic", "squared_geodesic", "symmetry_group"]

_GOLDEN = (1 + math.sqrt(5)) / 2
_THIRD_TURN = (1, 1, 1, 1)
_POLYHEDRA: dict[str, list[tuple[float, ...]]] = {  # Quaternions that generate each group.
    "T": [_THIRD_TURN, (0, 0, 0, 1)],
    "O": [_THIRD_TURN, (1, 0, 0, 1)],
    "I": [_THIRD_TURN, (0, 0, 0, 1), (0, 1, 1 / _GOLDEN, _GOLDEN)],
}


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


def _mean_error(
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


def _refuse_zero(axis: object) -> None:
    values = None if axis is None else concrete("axis", axis)
    if values is not None and values.shape[-1:] == (3,) and not values.any(axis=-1).all():
        raise BadArgument("axis", "have a direction", "a vector of zeros")


_with_checked_axis = checking(axis=_refuse_zero)
_loss = numerical(
    pred=(3, 3),
    target=(3, 3),
    symmetries=Constants(("count", 3, 3)),
    axis=any_scale(Constants((3,))),
)


def _unit_axis(axis: ArrayLike | None) -> Vec | None:
    if axis is None:
        return None
    scaled, is_zero = rescale(vector(axis))
    return scaled * nan_where(is_zero, rsqrt(scaled @ scaled))


def _nearest_target(
    pred: ArrayLike, target: ArrayLike, symmetries: ArrayLike | None, axis: Vec | None
) -> Array:
    """The target·S nearest to pred. Each loss falls as tr SᵀM rises, or aᵀSᵀMa for an axis a."""
    if symmetries is None:
        return jnp.asarray(target)
    S = jnp.asarray(symmetries)
    if S.shape[-3] == 0:
        raise BadArgument("symmetries", "hold at least one rotation", f"shape {S.shape}")
    M = so3.compose(so3.inverse(target), pred)
    best, _ = nearest_index(M if axis is None else join((matrix(M) @ axis).outer(axis)), S)
    return so3.compose(target, chosen(S, best))


def _angle(
    pred: ArrayLike,
    target: ArrayLike,
    symmetries: ArrayLike | None,
    axis: ArrayLike | None,
    squared: bool,
) -> Array:
    a = _unit_axis(axis)
    nearest = _nearest_target(pred, target, symmetries, a)
    if a is None:
        return distances.between_matrices(pred, nearest, squared)
    swing = quaternion.like_swing(rotations.relative(pred, nearest), a)
    return scalar(quaternion.squared_angle(swing) if squared else quaternion.angle(swing))


@_with_checked_axis
@_loss
def geodesic(
    pred: ArrayLike,
    target: ArrayLike,
    symmetries: ArrayLike | None = None,
    axis: ArrayLike | None = None,
) -> Array:
    """The angle θ between the rotations, in radians. Its slope is 1 right up to π, and 0 at 0.

    It ignores `symmetries` (..., count, 3, 3), and all turns about the object's own `axis`.

    Shapes: `pred (..., 3, 3), target (..., 3, 3), axis (..., 3) → (...)`

    >>> geodesic(so3.about_z(1.6), so3.identity(), symmetry_group("C4")).round(4)
    Array(0.0292, dtype=float32)
    >>> geodesic(so3.about_x(0.5) @ so3.about_z(2.0), so3.identity(), axis=[0, 0, 1]).round(4)
    Array(0.5, dtype=float32)
    """
    return _angle(pred, target, symmetries, axis, squared=False)


@_with_checked_axis
@_loss
def squared_geodesic(
    pred: ArrayLike,
    target: ArrayLike,
    symmetries: ArrayLike | None = None,
    axis: ArrayLike | None = None,
) -> Array:
    """The squared angle θ² between the rotations, which is smooth at 0.

    It ignores `symmetries` (..., count, 3, 3), and all turns about the object's own `axis`.

    Shapes: `pred (..., 3, 3), target (..., 3, 3), axis (..., 3) → (...)`
    """
    return _angle(pred, target, symmetries, axis, squared=True)


@_with_checked_axis
@_loss
def chordal(
    pred: ArrayLike,
    target: ArrayLike,
    symmetries: ArrayLike | None = None,
    axis: ArrayLike | None = None,
) -> Array:
    """‖pred − target‖², which is 8 sin²(θ/2). Its slope vanishes at θ = π.

    It ignores `symmetries` (..., count, 3, 3), and all turns about the object's own `axis`.

    Shapes: `pred (..., 3, 3), target (..., 3, 3), axis (..., 3) → (...)`
    """
    a = _unit_axis(axis)
    difference = jnp.asarray(pred) - _nearest_target(pred, target, symmetries, a)
    if a is None:
        return jnp.sum(difference * difference, axis=(-2, -1))
    chord = matrix(difference) @ a
    return 2 * (chord @ chord)


@checking(
    clamp=partial(refuse_non_positive, "clamp"),
    frame_weights=partial(refuse_negative, "frame_weights"),
    point_weights=partial(refuse_negative, "point_weights"),
)
@numerical(
    frames=positions(("frames", 4, 4)),
    points=positions(("points", 3)),
    true_frames=positions(("frames", 4, 4)),
    true_points=positions(("points", 3)),
    clamp=Constants(),
    frame_weights=ratios(Constants(("frames",))),
    point_weights=ratios(Constants(("points",))),
)
def frame_aligned(
    frames: ArrayLike,
    points: ArrayLike,
    true_frames: ArrayLike,
    true_points: ArrayLike,
    *,
    clamp: ArrayLike | None = None,
    frame_weights: ArrayLike | None = None,
    point_weights: ArrayLike | None = None,
) -> Array:
    """The weighted mean, over every frame T and point x, of min(‖T⁻¹x − T*⁻¹x*‖, clamp).

    It is the frame aligned point error of AlphaFold (Jumper and others 2021), unscaled. Its slope
    is 0 at the truth, and memory does not grow as frames × points.

    `true_frames` and `true_points` are shaped as the predicted ones are. `clamp` (...) caps each
    distance, and by default nothing does. `frame_weights` (..., f) and `point_weights` (..., p) are
    equal by default. An item of weight zero is ignored, even if it is NaN.

    Shapes: `frames (..., f, 4, 4), points (..., p, 3) → (...)`

    >>> frames = jnp.eye(4)[None]
    >>> frame_aligned(frames, [[0, 0, 1], [0, 0, 9]], frames, [[0, 0, 0]] * 2, clamp=5).round(4)
    Array(3., dtype=float32)
    """
    scenes = [
        (as_digits(T), as_digits(x)) for T, x in ((frames, points), (true_frames, true_points))
    ]
    return with_automatic_sharding(_mean_error, scenes, frame_weights, point_weights, clamp)


def _closure(generators: Rotation) -> Rotation:
    elements = [Rotation.identity()]
    for element in elements:  # The list grows until no product is new.
        for product in element * generators:
            if not Rotation.concatenate(elements).approx_equal(product, atol=1e-6).any():
                elements.append(product)
    return Rotation.concatenate(elements)


@reporting
def symmetry_group(name: str) -> Array:
    """The rotations (order, 3, 3) of a point group, starting with the identity.

    "Cn" has n turns about z, and "Dn" adds half turns across it, one of them about x. "T", "O" and
    "I" are the tetrahedral, octahedral and icosahedral groups, oriented as in SciPy.
    """
    if not isinstance(name, str) or not re.fullmatch("[CD][1-9][0-9]*|[TOI]", name):
        raise BadArgument("name", 'be "T", "O", "I", or like "C4" or "D6"', repr(name))
    if name in _POLYHEDRA:
        group = _closure(Rotation.from_quat(_POLYHEDRA[name], scalar_first=True)).as_matrix()
    else:
        if float(name[1:]) > SYMMETRY_ORDER:
            raise BadArgument(
                "name", f"have an n of at most the limit of {SYMMETRY_ORDER:,}", name[:40]
            )
        angles = np.linspace(0, 2 * np.pi, int(name[1:]), endpoint=False)
        group = Rotation.from_rotvec(np.outer(angles, [0, 0, 1])).as_matrix()
        if name[0] == "D":
            group = np.concatenate([group, group * [1, -1, -1]])
    # Exact zeros and ones, so that a cube's symmetries add no rounding to a loss.
    return jnp.asarray(np.where(abs(group - group.round()) < 1e-14, group.round(), group), float)
