"""Between velocities and the elements that they lead through."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot import quat, quat_pose, se2, se3, so2, so3
from jaxrot._calling.arrays import (
    ArrayLike,
    ItemShape,
    Times,
    Tree,
    Unbatched,
    align_ranks,
    as_array,
    common_dtype,
    element_shape,
    velocity_shape,
    working_dtype,
)
from jaxrot._calling.clock import Clock, check_increasing, refuse_blurred
from jaxrot._calling.errors import BadArgument, checking, reporting
from jaxrot._calling.numerical import numerical
from jaxrot._compiler.fusion.layout import join, matrix, vector
from jaxrot._families import AS_MATRICES, Groups, proper
from jaxrot._formulas.nans import nan_where
from jaxrot._kernels.running import Motions, running_products
from jaxrot.curves._trees import Leaf, Tracks, Vectors, leaves_of
from jaxrot.group import Group

_MOTIONS: dict[Any, Motions] = {
    so2: Motions(2, False),
    se2: Motions(2, True),
    so3: Motions(3, False),
    se3: Motions(3, True),
    quat: Motions(3, False),
    quat_pose: Motions(3, True),
}
_MOST_TIME_ROUNDING = 1e-3


@reporting
def cumulative(group: Groups, elements: Tree, axis: int = 0) -> Tree:
    """g₀, g₀g₁, g₀g₁g₂, … along `axis`, each still on the group however many there are.

    Shapes: `elements (..., *element) → (..., *element)`

    >>> so2.to_angle(cumulative(so2, so2.from_angle([1, 1, -3]))).round(4)
    Array([ 1.,  2., -1.], dtype=float32)
    """
    tracks = Tracks.along(axis, group, "elements", elements)
    return tracks.map(partial(_cumulative, axis=tracks.axis))


@numerical(g=Unbatched())
def _cumulative(group: Group, g: Array, axis: int) -> Array:
    if (motions := _MOTIONS.get(group)) is None:
        return group.project(lax.associative_scan(group.compose, proper(group, g), axis=axis))

    def products(x: Array) -> Array:
        return jnp.moveaxis(running_products(motions.multiply, jnp.moveaxis(x, axis, 0)), 0, axis)

    if group in AS_MATRICES:  # `motions` has the quaternion first.
        return jnp.roll(products(jnp.roll(group.project(g), 4, -1)), -4, -1)
    return motions.decode(vector(products(join(motions.encode(matrix(g))))))


def bracket(group: Group, a: Array, b: Array) -> Array:
    """The Lie bracket of two tangents."""
    if isinstance(group, Vectors):
        return jnp.zeros_like(a)
    if group is so3 or group is quat:
        return join(vector(a).cross(vector(b)))
    slope: Array = jax.jvp(lambda v: group.adjoint(group.exp(v)), (jnp.zeros_like(a),), (a,))[1]
    return jnp.sum(slope * b[..., None, :], axis=-1)


def _check_times(times: object) -> None:
    check_increasing(times, strictly=False)
    refuse_blurred(times)


@checking(times=_check_times)
def integrate(group: Groups, times: ArrayLike, velocities: Tree, start: Tree = None) -> Tree:
    """The elements at `times`, from `start` (..., *element) or by default the identity.

    The body velocities, such as a gyroscope's, vary linearly between the times. Each step is
    exp(h(v₀ + v₁)/2 + h²[v₀, v₁]/12), whose second term is the coning correction. A repeated time
    is a step of length zero.

    Shapes: `times (..., count), velocities (..., count, d) → (..., count, *element)`
    """
    tracks = Tracks.of(group, "velocities", velocities, 1, velocity_shape, times=times)
    starts = tracks.elements("start", start, "`velocities`")
    return tracks.map(lambda own, v, first: _integrate(own, times, v, first), starts)


@numerical(times=Times(), velocities=Unbatched(), start=Unbatched())
def _integrate(
    group: Group, times: Clock | ArrayLike, velocities: Array, start: Array | None = None
) -> Array:
    items: dict[str, ItemShape]
    items = {"velocities": ("count", "d"), "times": ("count",), "start": element_shape(group)}
    first = group.identity(dtype=velocities.dtype) if start is None else start
    arrays = {"velocities": velocities, "times": times, "start": first}
    v, clock, first = align_ranks(arrays, items).values()
    spans = clock.spans()
    h = nan_where(~(spans >= 0) | clock.blurs(), spans).astype(v.dtype)[..., None]
    before, after = h * v[..., :-1, :], h * v[..., 1:, :]
    steps = group.exp((before + after) / 2 + bracket(group, before, after) / 12)
    axis = v.ndim - 2
    batch = jnp.broadcast_shapes(steps.shape[:axis], first.shape[:axis])
    parts = (
        jnp.broadcast_to(x, batch + x.shape[axis:]) for x in (jnp.expand_dims(first, axis), steps)
    )
    return _cumulative(group, jnp.concatenate(list(parts), axis), axis)


@reporting
def velocity(group: Groups, curve: Callable[[Array], Tree], t: ArrayLike) -> Tree:
    """The body velocity v of `curve` at t: curve(t + h) ≈ curve(t)·exp(h v).

    `curve` is called with all of t at once, and each of its results must depend on one time alone.
    It gets t as a JAX array, so in float32 mode count real clocks from their first time.

    Shapes: `t (...) → (..., d)`

    >>> velocity(so3, lambda t: so3.about_z(t * t), 3.0).round(4) + 0
    Array([0., 0., 6.], dtype=float32)
    """
    given, typed = as_array("t", t)
    times = jnp.asarray(given, working_dtype(common_dtype([given.dtype] * typed)))
    if (
        isinstance(given, np.ndarray)
        and (abs(given.astype(times.dtype) - given) > _MOST_TIME_ROUNDING).any()
    ):
        raise BadArgument(
            "t", f"keep its digits in {times.dtype} (subtract the first time)", given.max()
        )
    g, slope = jax.jvp(curve, (times,), (jnp.ones_like(times),))
    leaves, structure = leaves_of(group, "curve(t)", g, counted=False)

    def in_body(leaf: Leaf, rate: Array) -> Array:
        if leaf.group is None:
            return rate
        leaf.batch()
        return jax.jvp(lambda h: leaf.group.minus(h, leaf.value), (leaf.value,), (rate,))[1]

    return structure.unflatten(map(in_body, leaves, structure.flatten_up_to(slope)))
