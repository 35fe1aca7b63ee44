"""From one state to the next, as a prediction and as a factor."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot import se3, so3
from jaxrot._calling.arrays import ArrayLike, as_array, as_numbers
from jaxrot._calling.context import is_traced, values_of
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._calling.numerical import numerical
from jaxrot._calling.shapes import Constants
from jaxrot._compiler.products import matmul
from jaxrot._formulas.nans import nan_where
from jaxrot.factorgraph import Factor
from jaxrot.imu._preintegrate import Preintegrated

_GRAVITY = 0.0, 0.0, -9.81
# Of an error's variance, the least share that the other errors leave open. Float32 rounds a share
# by about 1e-6, and the noise of real sensors leaves a hundredth or more.
_LEAST_SHARE = 1e-4


def _checked(preintegrated: object) -> Preintegrated:
    if not isinstance(preintegrated, Preintegrated):
        got = type(preintegrated).__name__
        raise BadArgument("preintegrated", "be the result of `preintegrate`", got, TypeError)
    return preintegrated


def _corrected(motion: Preintegrated, bias: Array) -> tuple[Array, Array, Array]:
    """Δp, Δv and ΔR for another bias, to first order."""
    change = jnp.sum(motion.bias_jacobian * (bias - motion.bias)[..., None, :], axis=-1)
    dp, dv, turn = jnp.split(change, 3, axis=-1)
    return motion.position + dp, motion.velocity + dv, so3.plus(motion.rotation, turn)


def _coasted(duration: Array, velocity: Array, gravity: Array) -> tuple[Array, Array]:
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
    parts: Any = duration, position, change, rotation, None, own_bias, bias_jacobian
    dp, dv, dR = _corrected(Preintegrated(*parts), bias)
    R, (fall, gain) = se3.rotation(pose), _coasted(duration, velocity, gravity)
    place = se3.translation(pose) + (fall + so3.apply(R, dp))
    return se3.from_parts(so3.compose(R, dR), place), velocity + (gain + so3.apply(R, dv))


_predict.__qualname__ = "predict"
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
    gravity: ArrayLike = _GRAVITY,
) -> tuple[Array, Array]:
    """The pose (..., 4, 4) and the velocity at the end of each interval, from those at its start.

    A `bias` other than the one that was subtracted is corrected for to first order.
    """
    motion = _checked(preintegrated)
    state: Any = pose, velocity, motion.bias if bias is None else bias, gravity
    return _compiled_predict(*motion[:4], *motion[5:], *state)


def _residual(
    a: Array, u: Array, b: Array, v: Array, bias: Array, motion: Preintegrated, gravity: Array
) -> Array:
    """The errors (p, v, θ) of the motion, between the states (a, u) and (b, v)."""
    (dp, dv, dR), back = _corrected(motion, bias), se3.rotation(a).T
    fall, gain = _coasted(motion.duration, u, gravity.astype(u.dtype))
    moved = se3.translation(b) - se3.translation(a)
    turn = so3.minus(so3.compose(back, se3.rotation(b)), dR)
    return jnp.concatenate(
        [so3.apply(back, moved - fall) - dp, so3.apply(back, v - u - gain) - dv, turn]
    )


@jax.jit
def _information(covariance: Array) -> Array:
    """The inverse, by Gaussian elimination on the correlations. NaN where a variance is zero."""
    variances = covariance.diagonal(0, 1, 2)
    scale = jax.lax.rsqrt(nan_where(variances <= 0, variances))
    C = scale[:, :, None] * covariance * scale[:, None]
    rows, whitening = scale[:, :, None] * jnp.eye(9, dtype=C.dtype)[None], []
    for k in range(9):
        pivot = jnp.maximum(C[:, k, k], _LEAST_SHARE)[:, None]
        whitening.append(rows[:, k] * jax.lax.rsqrt(pivot))
        multiples = (C[:, :, k] / pivot)[:, :, None]
        C, rows = C - multiples * C[:, None, k], rows - multiples * rows[:, None, k]
    W = jnp.stack(whitening, axis=1)
    return matmul(W.mT, W)


@reporting
def factor(
    preintegrated: Preintegrated,
    edges: ArrayLike,
    gravity: ArrayLike = _GRAVITY,
    names: Sequence[str] = ("pose", "velocity", "bias"),
) -> Factor:
    """For each interval and its edge (i, j), the factor between the states i and j, with bias i.

    `names` are those of the graph's `se3` poses, velocities (3,) and biases (6,). The bias's own
    walk is a `factorgraph.between`.
    """
    motion, pairs = _checked(preintegrated), as_numbers("edges", edges)[0]
    if np.ndim(motion.duration) == 0:
        motion, pairs = (
            jax.tree.map(lambda x: x[None], motion),
            pairs.reshape(-1, *pairs.shape[-1:]),
        )
    if np.ndim(motion.duration) != 1:
        raise BadArgument("preintegrated", "be of one stream", f"the batch {motion.duration.shape}")
    if pairs.shape != (len(motion.duration), 2):
        raise BadArgument("edges", f"have shape {(len(motion.duration), 2)}", pairs.shape)
    if isinstance(names, str) or len(names) != 3:
        raise BadArgument(
            "names", "be those of the poses, the velocities and the biases", repr(names)
        )
    if (down := as_array("gravity", gravity)[0]).shape != (3,):
        raise BadArgument("gravity", "have shape (3,)", down.shape)
    if not is_traced(covariance := values_of(motion.covariance)):
        for k in np.flatnonzero((covariance.diagonal(0, 1, 2) <= 0).any(axis=1))[:1]:
            cure = "Pass `gyro_noise` and `accel_noise` to `preintegrate`, and cuts that differ"
            raise BadArgument("preintegrated", "have noise", f"none in interval {k}. {cure}")
    (pose, velocity, bias), (i, j) = names, (pairs if is_traced(pairs) else np.asarray(pairs)).T
    variables = [(pose, i), (velocity, i), (pose, j), (velocity, j), (bias, i)]
    args: Any = (motion._replace(covariance=None),)  # type: ignore[arg-type]
    return Factor(_residual, variables, args, (down,), _information(motion.covariance))
