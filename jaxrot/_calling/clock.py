"""Times with all their digits, such as Unix seconds or integer nanoseconds in float32 mode."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot._calling.arrays import AnyArray, as_numbers, float_dtype, working_dtype
from jaxrot._calling.errors import BadArgument
from jaxrot._calling.exports import exportable
from jaxrot._calling.unrounded import Digits
from jaxrot._compiler.context import is_traced

TIME_UNITS = {"s": 0, "ms": -3, "us": -6, "ns": -9}
"""The values of a `time_unit`, each with its power of ten."""
PASS_THE_UNIT = 'Pass time_unit="s", "ms", "us" or "ns"'
# A Unix time has been above 1e11 in milliseconds since 1973, and reaches that in seconds in 5138.
MOST_SECONDS = 1e11
# The years 2001 to 2106. In nanoseconds no other clock is near: Windows is at 1e17, .NET at 6e17.
UNIX_SECONDS = 1e9, 2.0**32
# Far from zero, a step and the whole span must each be so many times the rounding of a time.
_RESOLVED_STEP, _RESOLVED_SPAN = 16, 256
_RESOLVED_INSTANT = 1e-3  # The most that rounding may hide between times that are all equal.
FAR = 10  # With times so many of their spans from zero, counting from the first would gain a digit.
KEEP_DIGITS = (
    "Pass times as NumPy float64 or integers, which keep their digits, or subtract the first one"
)


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Clock(Digits):
    """Times, in as many parts as their digits need."""

    @classmethod
    def of(cls, x: AnyArray) -> Clock:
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

    def rounding(self) -> AnyArray:
        """The most that each time may have lost before it came here."""
        return abs(self.rounded) * (np.finfo(self.rounded.dtype).eps / 2 * (len(self.parts) == 1))

    def tolerance(self) -> AnyArray:
        """The most `rounding` (..., 1) that a time may have, to find its place among these."""
        xp = np if isinstance(self.rounded, np.ndarray) else jnp
        moves, span = self.spans() != 0, abs(self[..., -1:] - self[..., :1])
        # Repeats at either end are padding.
        k = xp.broadcast_to(xp.arange(moves.shape[-1], dtype=np.int32), moves.shape)
        first = xp.where(moves, k, k.max(initial=0)).min(-1, keepdims=True, initial=2**31 - 1)
        last = xp.where(moves, k, 0).max(-1, keepdims=True, initial=0)
        step = span / xp.maximum(last - first + 1, 1).astype(span.dtype)
        when_far = xp.minimum(step / _RESOLVED_STEP, span / _RESOLVED_SPAN)
        is_far = abs(self.rounded[..., :1]) > FAR * span
        return xp.where(span == 0, _RESOLVED_INSTANT, xp.where(is_far, when_far, step))

    def blurs(self, t: Clock | None = None) -> Any:
        """Whether rounding has spoiled these times (..., 1), or the place of each t (..., m)."""
        if self.shape[-1] == 1 or all(len(x.parts) > 1 for x in (self, t or self)):
            return np.False_
        first, last, tolerance = self[..., :1], self[..., -1:], self.tolerance()
        is_blurred = (first.rounding() > tolerance) | (last.rounding() > tolerance)
        if t is None:
            return is_blurred
        after, before = t - first, last - t
        lost, tolerance = (x.astype(after.dtype) for x in (t.rounding(), tolerance))
        return is_blurred | ((lost > tolerance) & (after >= -lost) & (before >= -lost))


def in_unix_nanoseconds(t: AnyArray) -> AnyArray:
    return (t >= 1e9 * UNIX_SECONDS[0]) & (t < 1e9 * UNIX_SECONDS[1])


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
            got += f". {KEEP_DIGITS}"
        raise BadArgument(argument, "increase strictly" if strictly else "not decrease", got)


def refuse_blurred(
    times: object, argument: str = "", t: object = None, has_own_axis: bool = True
) -> None:
    """Raise if float32 has spoiled concrete times (..., count), or the t (..., m) among them."""
    array, asked = as_numbers("times", times)[0], as_numbers(argument, () if t is None else t)[0]
    may_be_spoiled = [not is_traced(x) and x.dtype == np.float32 for x in (array, asked)]
    if is_traced(array) or 0 in array.shape or not array.ndim or not any(may_be_spoiled):
        return

    def refuse(argument: str, values: Any) -> None:
        got = f"float32, which rounds them to multiples of {np.spacing(abs(values).max()):.3g}"
        raise BadArgument(argument, "keep their digits", f"{got}. {KEEP_DIGITS}")

    with np.errstate(all="ignore"):
        clock = Clock.of(array := np.asarray(array))
        if not Clock((clock.rounded.astype(np.float32),)).blurs().any():
            return  # Float32 could hold even the last time, so t can stay on its device.
        if may_be_spoiled[0]:
            refuse("times", array)
        values = np.asarray(asked) if has_own_axis else np.asarray(asked)[..., None]
        with contextlib.suppress(ValueError):  # Shapes that do not fit are refused later.
            if clock.blurs(Clock.of(values)).any():
                refuse(argument, values)
