"""What each kind of record measures. An offset is the pose of a sensor on its body."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrot import se2, se3, so2
from jaxrot._calling.exports import exportable_residual
from jaxrot._compiler.fusion.layout import join, vector
from jaxrot._formulas.trig import arctan2
from jaxrot._kernels import rigid
from jaxrot.group import Group


def _group(pose: Array) -> Group:
    return se3 if pose.shape[-1] == 4 else se2


def _in_frame(pose: Array, point: Array) -> Array:
    R, t = rigid.read(pose)
    return join(R.T @ (vector(point) - t))


@exportable_residual
def sensor_between(a: Array, b: Array, measured: Array, first: Array, second: Array) -> Array:
    seen = rigid.compose(rigid.relative(b, a), second)
    return _group(a).minus(rigid.relative(seen, first), measured)


@exportable_residual
def sensor_prior(pose: Array, measured: Array, offset: Array) -> Array:
    return _group(pose).minus(rigid.compose(pose, offset), measured)


@exportable_residual
def position(pose: Array, measured: Array, *_: Array) -> Array:
    """g2o names an offset for this record, and does not use it."""
    return pose[:-1, -1] - measured


@exportable_residual
def sighting(pose: Array, point: Array, measured: Array, offset: Array | None = None) -> Array:
    seen = _in_frame(pose, point)
    return (seen if offset is None else _in_frame(offset, seen)) - measured


@exportable_residual
def bearing(pose: Array, point: Array, measured: Array) -> Array:
    x, y = so2.apply(so2.exp(-measured), _in_frame(pose, point))
    return arctan2(y, x)


@exportable_residual
def reprojection(pose: Array, lens: Array, point: Array, pixel: Array) -> Array:
    """BAL's camera looks along its −z axis, and `pose` takes the world into its frame."""
    seen, (focal, k1, k2) = se3.apply(pose, point), lens
    x = -seen[:2] / seen[2]
    squared = jnp.sum(x * x)
    return focal * x * (1 + squared * (k1 + k2 * squared)) - pixel


BY_ROLE: dict[str, Any] = {
    "between": sensor_between, "prior": sensor_prior, "position": position, "sighting": sighting,
    "bearing": bearing,
}  # fmt: skip
