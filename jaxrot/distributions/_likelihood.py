"""What the maximum-likelihood fits share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrot import quat
from jaxrot._calling.arrays import ArrayLike
from jaxrot._compiler.implicit import implicit
from jaxrot._compiler.layout import join
from jaxrot._compiler.products import matmul
from jaxrot._compiler.sharding import varying
from jaxrot._formulas.nans import nan_where
from jaxrot._formulas.scaling import eps
from jaxrot._kernels.weights import items_and_shares

Objective = Callable[[Array, Any], Array]
_MOST_STEPS = 100


def least_variance(like: Array) -> float:
    """It is added to that of the samples, so that equal ones have a finite fit."""
    return float(eps(like) ** 1.5)


def samples(R: ArrayLike, weights: ArrayLike | None) -> tuple[Array, Array, Array]:
    """Quaternions (..., count, 4), their shares, and the mean matrix, which has no derivative.

    With no weight at all there is nothing to fit, and the shares are NaN.
    """
    items, w = items_and_shares(R, weights, axis=0)
    mean = lax.stop_gradient(join(items) * w[..., None, None]).sum(axis=-3)
    return quat.from_matrix(join(items)), nan_where(w.sum(-1, keepdims=True) == 0, w), mean


def _newton_step(objective: Objective, x: Array, inputs: Any) -> tuple[Array, Array, Array]:
    """The value, a step downhill, and the gain that it promises."""

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(objective)(x, inputs)
        return slope, (value, slope)

    H, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
    # With the magnitudes of the curvatures, Newton's step leads away from a saddle.
    curvatures, axes = jnp.linalg.eigh(jnp.nan_to_num(H))
    step = -matmul(axes, matmul(slope, axes) / jnp.maximum(abs(curvatures), eps(x) ** 2))
    return value, step, -jnp.sum(slope * step)


@dataclass(frozen=True)
class _Tangent:
    """The implicit function theorem. Equal objectives give equal rules."""

    objective: Objective

    def __call__(self, x: Array, inputs: Any, change: Any) -> Array:
        slope = jax.grad(self.objective)
        force = jax.jvp(lambda inputs: slope(x, inputs), (inputs,), (change,))[1]
        return -matmul(jnp.linalg.inv(jax.jacfwd(slope)(x, inputs)), force)


def minimum(objective: Objective, start: Array, inputs: Any) -> Array:
    """The few unknowns, scaled to about 1, of least `objective(x, inputs)`, or else NaN.

    It is Newton's method, with steps of at most `reach`, which halves whenever one fails.
    """
    start, constants = lax.stop_gradient((start, inputs))
    small = eps(start)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, value, step, reach, _, count = state
        tried = x + step * (reach / jnp.maximum(abs(step).max(), reach))
        new, next_step, promised = _newton_step(objective, tried, constants)
        better = new <= value + 64 * small * (1 + abs(value))
        reach = jnp.where(
            better, jnp.minimum(2 * reach, 1), jnp.minimum(reach, abs(step).max()) / 2
        )
        x, value, step = (
            jnp.where(better, *two) for two in ((tried, x), (new, value), (next_step, step))
        )
        return x, value, step, reach, better & (promised <= 16 * small), count + 1

    one = jnp.ones((), start.dtype)
    first: tuple[Array, ...] = start, jnp.inf * one, 0 * start, one, jnp.bool_(False), jnp.int32(0)
    x, _, step, _, found, _ = lax.while_loop(
        lambda state: ~state[4] & (state[5] < _MOST_STEPS) & (state[3] > 0),
        advance,
        varying(first, constants),
    )
    # The last step doubles the digits, unless it is long because the likelihood is flat.
    x += jnp.where(abs(step).max() < 0.1, step, 0)
    return implicit(nan_where(~found, x), inputs, _Tangent(objective))
