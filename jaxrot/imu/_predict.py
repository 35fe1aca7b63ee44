"""From the state at the start of an interval to the state at its end."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrot import se3, so3
from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._calling.numerical import numerical
from jaxrot._calling.shapes import Constants
from jaxrot.imu._preintegrate import Preintegrated

GRAVITY = 0.0, 0.0, -9.81


def checked_motion(preintegrated: object) -> Preintegrated:
    if not isinstance(preintegrated, Preintegrated):
        got = type(preintegrated).__name__
        raise BadArgument("preintegrated", "be the result of `preintegrate`", got, TypeError)
    return preintegrated


def _corrected(motion: Preintegrated, bias: Array) -> tuple[Array, Array, Array]:
    """Δp, Δv and ΔR for another bias, to first order."""
    change = jnp.sum(motion.bias_jacobian * (bias - motion.bias)[..., None, :], axis=-1)
    dp, dv, turn = jnp.split(change, 3, axis=-1)
    return motion.position + dp, motion.velocity + dv, so3.plus(motion.rotation, turn)


def free_fall(duration: Array, velocity: Array, gravity: Array) -> tuple[Array, Array]:
    """The changes of position and velocity in free fall."""
    t = duration[..., None]
    return t * (velocity + t / 2 * gravity), t * gravity


def _predict(
    duration: Array,
    position: Array,
    change: Array,
    rotation: Array,
    own_bias: Array,
    bias_jacobian: Array,
    pose: Array,
    velocity: Array,
    bias: Array,
    gravity: Array,
) -> tuple[Array, Array]:
    """The fields of the motion come one by one, so that `numerical` checks and broadcasts each."""
    parts: Any = duration, position, change, rotation, None, own_bias, bias_jacobian
    dp, dv, dR = _corrected(Preintegrated(*parts), bias)
    R, (fall, gain) = se3.rotation(pose), free_fall(duration, velocity, gravity)
    place = se3.translation(pose) + (fall + so3.apply(R, dp))
    return se3.from_parts(so3.compose(R, dR), place), velocity + (gain + so3.apply(R, dv))


_predict.__qualname__ = "predict"  # Errors name the public function.
_compiled_predict = numerical(
    duration=(), position=(3,), change=(3,), rotation=(3, 3), own_bias=(6,), bias_jacobian=(9, 6),
    pose=(4, 4), velocity=(3,), bias=(6,), gravity=Constants((3,)),
)(_predict)  # fmt: skip


@reporting
def predict(
    preintegrated: Preintegrated,
    pose: ArrayLike,
    velocity: ArrayLike,
    bias: ArrayLike | None = None,
    gravity: ArrayLike = GRAVITY,
) -> tuple[Array, Array]:
    """The pose (..., 4, 4) and the velocity (..., 3) at the end of each interval.

    Args:
        preintegrated: The motions (...), from `preintegrate`.
        pose: (..., 4, 4), at the start of the interval.
        velocity: (..., 3), likewise, in the world's frame.
        bias: (..., 6). If it is not the one that was subtracted, the motion is corrected for the
            difference, to first order.
        gravity: (3,), the acceleration of free fall in the world's frame.
    """
    motion = checked_motion(preintegrated)
    state: Any = pose, velocity, motion.bias if bias is None else bias, gravity
    return _compiled_predict(*motion[:4], *motion[5:], *state)
