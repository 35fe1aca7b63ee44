"""The factor that joins two states through the motion between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot import so3
from jaxrot._backend import DEVICE, HOST, over_items
from jaxrot._calling.arrays import ArrayLike, as_array, as_numbers
from jaxrot._calling.context import is_eager, is_traced, values_of
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._calling.pytrees import exportable_residual
from jaxrot._compiler.products import block_product, matmul
from jaxrot._formulas.nans import nan_where
from jaxrot._least_squares import algebra
from jaxrot.factorgraph import Factor
from jaxrot.factorgraph._entry import Builtin, orthogonal
from jaxrot.imu._predict import GRAVITY, checked_motion, free_fall
from jaxrot.imu._preintegrate import Preintegrated

# The least pivot in `_inverse`. A pivot is the share of one error's variance that earlier errors
# do not explain. Float32 rounds it by about 1e-6, and for real sensors it is a hundredth or more.
_LEAST_SHARE = 1e-4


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
        back, (fall, gain) = a[:3, :3].T, free_fall(motion.duration, u, gravity.astype(u.dtype))
        dp, dv = _times(back, b[:3, 3] - a[:3, 3] - fall), _times(back, v - u - gain)
        return dp, dv, block_product(back, b[:3, :3])

    @partial(jax.jit, static_argnums=0)
    def __call__(self, *arguments: Any) -> Array:
        a, u, b, v, bias, motion, gravity = arguments
        dp, dv, dR = self._implied(a, u, b, v, motion, gravity)
        change = _times(motion.bias_jacobian, bias - motion.bias)
        turned = block_product(orthogonal(so3, motion.rotation), so3.exp(change[6:]))
        errors = dp - motion.position - change[:3], dv - motion.velocity - change[3:6]
        return jnp.concatenate([*errors, so3.log(block_product(turned.T, dR))])

    @partial(jax.jit, static_argnums=0)
    def jacobians(self, r: Array, *arguments: Any) -> list[Array]:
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
    motion, pairs = checked_motion(preintegrated), as_numbers("edges", edges)[0]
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
