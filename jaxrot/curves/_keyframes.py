"""Curves through or near keyframes."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxrot import quat
from jaxrot._calling.arrays import (
    ArrayLike,
    ItemShape,
    Times,
    Tree,
    Unbatched,
    align_ranks,
    element_shape,
)
from jaxrot._calling.clock import Clock, check_increasing, refuse_blurred
from jaxrot._calling.errors import checking, reporting
from jaxrot._calling.numerical import numerical
from jaxrot._families import AS_MATRICES, Groups
from jaxrot._formulas.interpolation import hermite, hold, locate, pick, smooth_slopes
from jaxrot.curves._trees import Tracks, Vectors
from jaxrot.group import Group

_Times: TypeAlias = Clock | ArrayLike
"""As the caller passes them, and as `numerical` hands them on."""


class _Frames(NamedTuple):
    """Keyframes, with the axis that counts them."""

    group: Group
    elements: Array
    axis: int

    def starts(self) -> Array:
        return jax.lax.slice_in_dim(self.elements, 0, -1, axis=self.axis)

    def ends(self) -> Array:
        return jax.lax.slice_in_dim(self.elements, 1, None, axis=self.axis)

    def steps(self) -> Array:
        return self.group.minus(self.ends(), self.starts())


def _read(group: Group, name: str, **arrays: Any) -> tuple[_Frames, dict[str, Clock]]:
    """The keyframes, `arrays[name]`, and all the arrays with one batch rank."""
    items: dict[str, ItemShape]
    items = {name: ("count", *element_shape(group)), "times": ("count",), "t": ()}
    given = align_ranks(arrays, items)
    elements, axis = given[name], len(given["t"].shape)
    if group in AS_MATRICES:
        translations, q = jnp.split(group.project(elements), [elements.shape[-1] - 4], axis=-1)
        elements = jnp.concatenate([translations, quat.unroll(q, axis)], axis=-1)
    return _Frames(group, elements, axis), given


def _refuse_blurred(times: object = (), t: object = None, **_: object) -> None:
    refuse_blurred(times, "t", t, has_own_axis=False)


_with_checked_times = checking(_refuse_blurred, times=check_increasing)
_timed = numerical(times=Times(), keyframes=Unbatched(), t=Times())


def _each(
    curve: Callable[..., Array], group: Groups, times: ArrayLike, keyframes: Tree, t: ArrayLike
) -> Tree:
    tracks = Tracks.of(group, "keyframes", keyframes, 2, times=times, t=t)
    return tracks.map(lambda own, elements: curve(own, times, elements, t))


@_with_checked_times
def piecewise(group: Groups, times: ArrayLike, keyframes: Tree, t: ArrayLike) -> Tree:
    """The geodesic from each keyframe to the next, at constant speed. It needs two or more.

    Shapes: `times (..., count), keyframes (..., count, *element), t (...) → (..., *element)`

    >>> from jaxrot import so2
    >>> so2.to_angle(piecewise(so2, [0, 1, 3], so2.from_angle([0, 1, 2]), [0.5, 2, 9])).round(4)
    Array([0.5, 1.5, 2. ], dtype=float32)
    """
    return _each(_piecewise, group, times, keyframes, t)


@_timed
def _piecewise(group: Group, times: _Times, keyframes: Array, t: _Times) -> Array:
    frames, given = _read(group, "keyframes", times=times, keyframes=keyframes, t=t)
    segment, u = locate(given["times"], given["t"], frames.elements.dtype)
    return group.plus(pick(frames.elements, segment), hold(u) * pick(frames.steps(), segment))


def _through(
    slopes: Callable[..., Any],
    group: Group,
    times: _Times,
    keyframes: Array,
    t: _Times,
) -> Array:
    frames, given = _read(group, "keyframes", times=times, keyframes=keyframes, t=t)
    segment, u = locate(given["times"], given["t"], frames.elements.dtype)
    steps, spans = frames.steps(), given["times"].spans().astype(u.dtype)[..., None]
    tangent = hermite(hold(u), segment, steps, slopes(frames, steps, spans))
    return group.plus(pick(frames.elements, segment), tangent)


def _end_slopes(frames: _Frames, steps: Array, spans: Array) -> tuple[Array, Array]:
    """The slopes, per unit of u, with which each segment's tangent polynomial starts and ends."""
    if steps.shape[-2] == 1:
        return steps, steps
    # At an inner keyframe, the velocity of the parabola through it and its two neighbours.
    before, after, rates = spans[..., :-1, :], spans[..., 1:, :], steps / spans
    velocity = (after * rates[..., :-1, :] + before * rates[..., 1:, :]) / (before + after)
    # The segment that arrives there sees this velocity from its own start.
    inner = frames._replace(elements=frames.starts())
    group, arriving, leaving = frames.group, before * velocity, after * velocity
    _, arriving = jax.jvp(
        lambda v: group.minus(group.plus(inner.ends(), v), inner.starts()),
        (jnp.zeros_like(arriving),),
        (arriving,),
    )
    # The first and last segments are parabolas.
    first = 2 * steps[..., :1, :] - arriving[..., :1, :]
    last = 2 * steps[..., -1:, :] - leaving[..., -1:, :]
    return jnp.concatenate([first, leaving], -2), jnp.concatenate([arriving, last], -2)


@_with_checked_times
def cubic(group: Groups, times: ArrayLike, keyframes: Tree, t: ArrayLike) -> Tree:
    """A curve through two or more keyframes whose velocity is continuous.

    Each segment is g·exp(p(u)) with a cubic Hermite polynomial p, and depends on four keyframes.

    Shapes: `times (..., count), keyframes (..., count, *element), t (...) → (..., *element)`
    """
    return _each(_cubic, group, times, keyframes, t)


@_timed
def _cubic(group: Group, times: _Times, keyframes: Array, t: _Times) -> Array:
    return _through(_end_slopes, group, times, keyframes, t)


@_with_checked_times
def spline(group: Groups, times: ArrayLike, keyframes: Tree, t: ArrayLike) -> Tree:
    """A curve through two or more keyframes whose acceleration is continuous.

    For rotations it is SciPy's `RotationSpline`. Each segment depends on all the keyframes.

    Shapes: `times (..., count), keyframes (..., count, *element), t (...) → (..., *element)`
    """
    return _each(_spline, group, times, keyframes, t)


@_timed
def _spline(group: Group, times: _Times, keyframes: Array, t: _Times) -> Array:
    def slopes(_: _Frames, steps: Array, spans: Array) -> tuple[Array, Array]:
        commutes = isinstance(group, Vectors) or steps.shape[-1] == 1
        return smooth_slopes(None if commutes else AS_MATRICES.get(group, group), steps, spans)

    return _through(slopes, group, times, keyframes, t)


@reporting
def bspline(group: Groups, control: Tree, t: ArrayLike) -> Tree:
    """The uniform cumulative cubic B-spline of four or more elements, for t in [0, count − 3].

    Its acceleration is continuous. At t = k it passes near `control[k + 1]`, but not through it.

    Shapes: `control (..., count, *element), t (...) → (..., *element)`
    """
    return Tracks.of(group, "control", control, 4, t=t).map(partial(_bspline, t=t))


@numerical(control=Unbatched(), t=Times())
def _bspline(group: Group, control: Array, t: _Times) -> Array:
    frames, given = _read(group, "control", control=control, t=t)
    last = frames.elements.shape[frames.axis] - 4
    rounded = jnp.floor(given["t"].parts[0])
    start = jnp.clip(jnp.where(given["t"] - Clock((rounded,)) < 0, rounded - 1, rounded), 0, last)
    segment = start.astype(jnp.int32)
    u = hold(given["t"] - Clock((start,))).astype(frames.elements.dtype)[..., None]
    # The sums of the last three, two and one of the segment's four basis functions.
    blends = 1 - (1 - u) ** 3 / 6, (1 + u * (3 + u * (3 - 2 * u))) / 6, u**3 / 6
    g, steps = pick(frames.elements, segment), frames.steps()
    for k, blend in enumerate(blends):
        g = group.plus(g, blend * pick(steps, segment + k))
    return g
