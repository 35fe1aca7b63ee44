"""Checks of a stream's concrete times. Traced ones that are bad give NaN instead."""

import jax.numpy as jnp
import numpy as np

from jaxrot._calling.arrays import ArrayLike, as_numbers
from jaxrot._calling.clock import LEAST_NANOSECONDS, MOST_SECONDS, PASS_THE_UNIT
from jaxrot._calling.context import is_traced
from jaxrot._calling.errors import BadArgument, warn

# In seconds. No IMU is as slow as the first, but a clock in milliseconds ticks in such steps.
# One in microseconds ticks in steps of the second or more.
_SUSPICIOUS_STEP, _ABSURD_STEP = 1, 1000


def check_seconds(times: ArrayLike) -> None:
    """Warn or raise if times with no stated unit do not look like seconds or Unix nanoseconds."""
    t = as_numbers("times", times)[0]
    if is_traced(t) and jnp.issubdtype(t.dtype, jnp.integer):
        warn(f"imu.preintegrate: `times` are integers of no stated unit. {PASS_THE_UNIT}")
    if is_traced(t) or not t.ndim or np.asarray(t)[..., 1:].size == 0:
        return
    first, steps = float(np.asarray(t).min()), np.diff(np.asarray(t))
    if first >= LEAST_NANOSECONDS:
        return
    step = float(np.median(steps))
    if first > MOST_SECONDS or step >= _ABSURD_STEP:
        got = f"{first:g} in steps of {step:g}. {PASS_THE_UNIT}"
        raise BadArgument("times", "be in seconds, or Unix nanoseconds", got)
    step = float(np.median(steps[steps > 0])) if steps.any() else 0
    if step >= _SUSPICIOUS_STEP:
        warn(f"imu.preintegrate: `times` are read as seconds, {step:g} apart. {PASS_THE_UNIT}")


def refuse_cuts_outside(times: ArrayLike, cuts: ArrayLike) -> None:
    t, c = as_numbers("times", times)[0], as_numbers("cuts", cuts)[0]
    if is_traced(t, c) or not (t.ndim and c.ndim and t.size and c.size):
        return
    t, c = np.asarray(t), np.asarray(c)
    first, last, early, late = np.broadcast_arrays(t[..., 0], t[..., -1], c[..., 0], c[..., -1])
    is_outside = (early < first) | (late > last)
    if is_outside.any():
        k = np.argwhere(is_outside)[0].tolist()
        expected = f"lie within the times, {first[*k]} to {last[*k]}"
        raise BadArgument("cuts", expected, f"{early[*k]} to {late[*k]}")
