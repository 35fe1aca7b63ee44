"""Times with all their digits, such as Unix seconds or integer nanoseconds in float32 mode."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot._calling.arrays import as_numbers, float_dtype, working_dtype
from jaxrot._calling.context import is_traced
from jaxrot._calling.errors import BadArgument
from jaxrot._calling.pytrees import exportable
from jaxrot._calling.unrounded import Digits

TIME_UNITS = {"s": 0, "ms": -3, "us": -6, "ns": -9}
"""The values of a `time_unit`, each with its power of ten."""
PASS_THE_UNIT = 'Pass time_unit="s", "ms", "us" or "ns"'
# Since 1973 a Unix time has been above 1e11 in milliseconds, and above 1e17 in nanoseconds.
# In seconds it reaches 1e11 in the year 5138.
MOST_SECONDS, LEAST_NANOSECONDS = 1e11, 1e17
# A repeated time is taken at its word if the longest step spans this many gaps between floats.
_RESOLVED_STEP = 16


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Clock(Digits):
    """Times, in as many parts as their digits need."""

    @classmethod
    def of(cls, x: Any) -> Clock:
        """From a NumPy or JAX array of floats or integers."""
        floating = jnp.issubdtype(x.dtype, jnp.floating)
        dtype = working_dtype(float_dtype(x.dtype if floating else None))
        if x.dtype == bool or (floating and x.dtype.itemsize <= dtype.itemsize):
            return cls((x.astype(dtype),))
        digits = jnp.finfo(x.dtype).nmant + 1 if floating else 8 * x.dtype.itemsize
        xp, parts = np if isinstance(x, np.ndarray) else jnp, []
        with np.errstate(all="ignore"):
            # Each pass splits off as many of the remaining digits as `dtype` holds.
            for _ in range(math.ceil(digits / (np.finfo(dtype).nmant + 1))):
                part = x.astype(dtype)
                if not floating:  # The largest integers round up and out of their range.
                    part = xp.minimum(part, np.nextafter(dtype.type(np.iinfo(x.dtype).max), 0))
                x = xp.subtract(x, part.astype(x.dtype))
                x = x if floating else x.astype(f"int{digits}")
                parts.append(part)
        return cls(tuple(parts))

    def spans(self) -> Array:
        """From each time to the next along the last axis."""
        return self[..., 1:] - self[..., :-1]


def as_clock(times: Any) -> Clock:
    """An argument that `numerical` knows as `Times`."""
    return times if isinstance(times, Clock) else Clock.of(times)


def check_increasing(times: object, strictly: bool = True, argument: str = "times") -> None:
    """Raise if concrete times are out of order. For traced ones the caller has to give NaN."""
    array = as_numbers(argument, times)[0]
    if is_traced(array) or not array.ndim:
        return
    values = np.asarray(array)
    later, earlier = values[..., 1:], values[..., :-1]
    # A repeat counts only where it cannot be the rounding of a step like those around it.
    steps = np.where(later > earlier, later - earlier, 0).astype(float)
    rounded = jnp.issubdtype(values.dtype, jnp.floating) and values.dtype.itemsize < 8
    gap = abs(later.astype(float)) * (jnp.finfo(values.dtype).eps.item() if rounded else 0)
    may_repeat = (_RESOLVED_STEP * gap <= steps.max(axis=-1, keepdims=True, initial=0)) & (
        not strictly
    )
    in_order = (later > earlier) | (may_repeat & (later == earlier))
    if not in_order.all():
        *batch, k = np.argwhere(~in_order)[0].tolist()
        first, second = values[*batch, k : k + 2]
        got = f"{first} then {second} in {values.dtype} at index {[*batch, k]}"
        if first == second and values.dtype.itemsize < 8:
            got += ". Pass times as NumPy float64 or integers, which keep their digits"
        raise BadArgument(argument, "increase strictly" if strictly else "not decrease", got)
