"""From the state at the start of an interval to that at its end, as a prediction or a factor."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot import se3, so3
from jaxrot._backend import DEVICE, HOST, over_items
from jaxrot._calling.arrays import ArrayLike, Constants, Tree, as_array, as_numbers
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._calling.exports import exportable_residual
from jaxrot._calling.numerical import numerical
from jaxrot._compiler.context import is_eager, is_traced, values_of
from jaxrot._compiler.fusion.products import block_product, matmul
from jaxrot._formulas.nans import nan_where
from jaxrot._least_squares import algebra
from jaxrot.factorgraph import Factor
from jaxrot.factorgraph._entry import Builtin, orthogonal
from jaxrot.imu._preintegrate import Preintegrated

GRAVITY = 0.0, 0.0, -9.81

# The least pivot in `_inverse`. A pivot is the share of one error's variance that earlier errors
# do not explain. Float32 rounds it by about 1e-6, and for real sensors it is a hundredth or more.
_LEAST_SHARE = 1e-4


def _checked_motion(preintegrated: object) -> Preintegrated:
    if not isinstance(preintegrated, Preintegrated):
        got = type(preintegrated).__name__
        raise BadArgument("preintegrated", "be the result of `preintegrate`", got, TypeError)
    return preintegrated


def _corrected(motion: Preintegrated, bias: Array) -> tuple[Array, Array, Array]:
    """Δp, Δv and ΔR for another bias, to first order."""
    change = jnp.sum(motion.bias_jacobian * (bias - motion.bias)[..., None, :], axis=-1)
    dp, dv, turn = jnp.split(change, 3, axis=-1)
    return motion.position + dp, motion.velocity + dv, so3.plus(motion.rotation, turn)


def _free_fall(duration: Array, velocity: Array, gravity: Array) -> tuple[Array, Array]:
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
    R, (fall, gain) = se3.rotation(pose), _free_fall(duration, velocity, gravity)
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
    motion = _checked_motion(preintegrated)
    state: Any = pose, velocity, motion.bias if bias is None else bias, gravity
    return _compiled_predict(*motion[:4], *motion[5:], *state)


def _times(M: Array, x: Array) -> Array:
    return block_product(M, x[:, None])[:, 0]


@exportable_residual
@dataclass(frozen=True)
class Inertial(Builtin):
    """The errors (p, v, θ) of the motion from pose a and velocity u, to pose b and velocity v.

    It is written on whole matrices, which compile several times as fast as their components.
    """

    def _implied(
        self, a: Array, u: Array, b: Array, v: Array, motion: Preintegrated, gravity: Array
    ) -> tuple[Array, Array, Array]:
        """The Δp, Δv and ΔR that the states imply."""
        back, (fall, gain) = a[:3, :3].T, _free_fall(motion.duration, u, gravity.astype(u.dtype))
        dp, dv = _times(back, b[:3, 3] - a[:3, 3] - fall), _times(back, v - u - gain)
        return dp, dv, block_product(back, b[:3, :3])

    @partial(jax.jit, static_argnums=0)
    def __call__(self, *arguments: Tree) -> Array:
        a, u, b, v, bias, motion, gravity = arguments
        dp, dv, dR = self._implied(a, u, b, v, motion, gravity)
        change = _times(motion.bias_jacobian, bias - motion.bias)
        turned = block_product(orthogonal(so3, motion.rotation), so3.exp(change[6:]))
        errors = dp - motion.position - change[:3], dv - motion.velocity - change[3:6]
        return jnp.concatenate([*errors, so3.log(block_product(turned.T, dR))])

    @partial(jax.jit, static_argnums=0)
    def jacobians(self, r: Array, *arguments: Tree) -> list[Array]:
        """Of the residual r, in the tangents of a, u, b, v and the bias."""
        a, u, b, v, bias, motion, gravity = arguments
        dp, dv, dR = self._implied(a, u, b, v, motion, gravity)
        back, slope = a[:3, :3].T, motion.bias_jacobian
        one, zero = jnp.eye(3, dtype=r.dtype), jnp.zeros((3, 3), r.dtype)
        # The transpose of the right Jacobian is the left one.
        inverse = so3.right_jacobian_inverse(r[6:])
        of_turn = so3.right_jacobian(_times(slope[6:], bias - motion.bias))
        of_bias = block_product(block_product(inverse.T, of_turn), slope[6:])
        of_a = -block_product(inverse, dR.T)
        return [
            jnp.block([[-one, algebra.hat(so3, dp)], [zero, algebra.hat(so3, dv)], [zero, of_a]]),
            jnp.block([[-motion.duration * back], [-back], [zero]]),
            jnp.block([[dR, zero], [zero, zero], [zero, inverse]]),
            jnp.block([[zero], [back], [zero]]),
            -jnp.block([[slope[:6]], [of_bias]]),
        ]


def _inverse(covariance: Array) -> Array:
    """The information matrix, by elimination on the correlations. A zero variance gives NaN."""
    variances = covariance.diagonal()
    scale = jax.lax.rsqrt(nan_where(variances <= 0, variances))
    C, rows, whitening = scale[:, None] * covariance * scale[None], jnp.diag(scale), []
    for k in range(9):
        pivot = jnp.maximum(C[k, k], _LEAST_SHARE)
        whitening.append(rows[k] * jax.lax.rsqrt(pivot))
        multiples = C[:, k, None] / pivot
        C, rows = C - multiples * C[None, k], rows - multiples * rows[None, k]
    W = jnp.stack(whitening)
    return matmul(W.T, W)


def _refuse_noiseless(covariance: Array) -> None:
    if is_traced(covariance):
        return
    is_noiseless = (covariance.diagonal(0, 1, 2) <= 0).any(axis=1)
    if is_noiseless.any():
        cure = "Pass `gyro_noise` and `accel_noise` to `preintegrate`, and cuts that differ"
        got = f"none in interval {is_noiseless.argmax()}. {cure}"
        raise BadArgument("preintegrated", "have noise", got)


@reporting
def factor(
    preintegrated: Preintegrated,
    edges: ArrayLike,
    gravity: ArrayLike = GRAVITY,
    names: Sequence[str] = ("pose", "velocity", "bias"),
) -> Factor:
    """The factor that joins the states at the two ends of each interval.

    To let the bias drift from state to state, add a `factorgraph.between` on the biases.

    Args:
        preintegrated: The motions (m,) of one stream, which must have been given some noise.
        edges: (m, 2). For the edge (i, j), the motion leads from state i to state j, with bias i.
        gravity: (3,), the acceleration of free fall in the world's frame.
        names: Those of the graph's `se3` poses, its velocities (3,) and its biases (6,).
    """
    motion, pairs = _checked_motion(preintegrated), as_numbers("edges", edges)[0]
    # In NumPy, a new count of intervals compiles nothing.
    backend = HOST if is_eager(motion) else DEVICE
    motion = values_of(motion) if backend is HOST else motion
    if np.ndim(motion.duration) == 0:  # A stream that was not cut is one interval.
        motion = jax.tree.map(lambda x: x[None], motion)
        pairs = pairs.reshape(-1, *pairs.shape[-1:])
    if np.ndim(motion.duration) != 1:
        raise BadArgument("preintegrated", "be of one stream", f"the batch {motion.duration.shape}")
    if pairs.shape != (len(motion.duration), 2):
        raise BadArgument("edges", f"have shape {(len(motion.duration), 2)}", pairs.shape)
    if isinstance(names, str) or len(names) != 3:
        expected = "be those of the poses, the velocities and the biases"
        raise BadArgument("names", expected, repr(names))
    down = as_array("gravity", gravity)[0]
    if down.shape != (3,):
        raise BadArgument("gravity", "have shape (3,)", down.shape)
    _refuse_noiseless(values_of(motion.covariance))

    (pose, velocity, bias), (i, j) = names, (pairs if is_traced(pairs) else np.asarray(pairs)).T
    variables = [(pose, i), (velocity, i), (pose, j), (velocity, j), (bias, i)]
    args: Any = (motion._replace(covariance=None),)  # type: ignore[arg-type]
    down = down if is_traced(down) else np.asarray(down)
    information = over_items(backend, _inverse, (), motion.covariance, entries=9**3)
    return Factor(Inertial(), variables, args, (down,), information)
