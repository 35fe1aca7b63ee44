"""Checks of a stream's times. Bad ones are refused if they are concrete, and otherwise give NaN."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrot._calling.arrays import ArrayLike, as_numbers
from jaxrot._calling.clock import MOST_SECONDS, PASS_THE_UNIT, in_unix_nanoseconds
from jaxrot._calling.context import is_traced
from jaxrot._calling.errors import BadArgument


def need_a_unit(first: Any, steps: Any) -> Any:
    """Whether streams are in neither seconds nor Unix nanoseconds, by their steps (..., count).

    No IMU takes a second for most of its samples, but a clock in a finer unit ticks in such steps.
    """
    are_ticks = 2 * (steps >= 1).sum(axis=-1) > (steps > 0).sum(axis=-1)
    return ~in_unix_nanoseconds(first) & (are_ticks | (abs(first) > MOST_SECONDS))


def refuse_without_unit(times: ArrayLike) -> None:
    t = as_numbers("times", times)[0]
    if is_traced(t) and jnp.issubdtype(t.dtype, jnp.integer) and t.dtype.itemsize < 8:
        raise BadArgument("times", "have a unit", f"{t.dtype}. {PASS_THE_UNIT}")
    if is_traced(t) or not t.ndim or np.asarray(t)[..., 1:].size == 0:
        return
    first, steps = np.asarray(t)[..., 0].astype(float), np.diff(np.asarray(t)).astype(float)
    if (is_unclear := need_a_unit(first, steps)).any():
        start, step = first[is_unclear][0], np.median(steps[is_unclear][0])
        got = f"{start:g} in steps of {step:g}. {PASS_THE_UNIT}"
        raise BadArgument("times", "have a unit, unless they are plainly seconds", got)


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
