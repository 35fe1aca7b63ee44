"""The arguments that all three solvers check in the same way."""

import contextlib
from typing import Any, cast

import numpy as np

from jaxrot._backend import Flags, Floats, Integers
from jaxrot._calling.arrays import as_array, working_dtype
from jaxrot._calling.context import is_traced, values_of
from jaxrot._calling.errors import BadArgument, static_int

_MOST_UNKNOWNS_SMALL = 100  # Up to here, a step costs less than the call around it.
_LARGE_TOLERANCE = 1e-9  # A few thousandths of a standard deviation, for 10⁴ residuals.


def checked_working_dtype(given: Any) -> np.dtype[Any]:
    with contextlib.suppress(TypeError):
        if np.dtype(given) in (np.float32, np.float64):  # NumPy reads None as float64.
            return cast(np.dtype[Any], np.dtype(given))
    raise BadArgument("working_dtype", "be None, float32 or float64", repr(given))


def checked_tolerance(
    tolerance: object, unknowns: int, working: np.dtype[Any], result: np.dtype[Any]
) -> Floats:
    """By default a small problem, whose steps cost nothing, goes on for all its result's digits."""
    if tolerance is None:
        # The model still knows the way when the cost, whose error is eps, no longer does.
        finest = float(np.finfo(working).eps) ** 1.5
        enough = float(np.finfo(working_dtype(result)).eps) ** 2
        large = _LARGE_TOLERANCE * (unknowns > _MOST_UNKNOWNS_SMALL)
        return np.array(max(finest, enough, large), working)
    return values_of(positive_number("tolerance", tolerance))


def checked_max_steps(max_steps: object) -> Integers:
    return np.array(min(static_int("max_steps", max_steps, minimum=0), 2**31 - 1), np.int32)


def is_positive(x: Floats) -> Flags:
    return (x > 0) & (x < np.inf)


def positive_number(argument: str, value: object) -> Floats:
    """One number, checked unless it is traced."""
    number: Floats = as_array(argument, value)[0]
    known = values_of(number)
    if number.ndim or not (is_traced(known) or is_positive(known)):
        raise BadArgument(argument, "be one positive, finite number", repr(value))
    return number if is_traced(number) else np.asarray(number)
