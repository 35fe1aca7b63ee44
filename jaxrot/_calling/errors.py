"""Refusing an argument, in an error that names the function, what was expected and what came.

The limits are the sizes beyond which a call would take absurd memory or time. `docs/numerics.md`
lists them, and a test keeps the two alike.
"""

import functools
import inspect
import operator
import warnings
from collections.abc import Callable, Collection
from typing import Any, ParamSpec, SupportsIndex, TypeAlias, TypeVar

RESULT_BYTES = 2**40  # For each device.
DIMENSION = 20_000
BCH_ORDER = 32
SYMMETRY_ORDER = 1_000_000
DENSE_UNKNOWNS = 20_000
DENSE_JACOBIAN = 2**32
ROBUST_MATCHES = 100_000
CHUNK_SIZE = 2**30
HARMONIC_DEGREE = 128
QUADRATURE_DEGREE = 512
WHOLE_LEVEL = 7  # Its 72·8⁷ float32 matrices fill 5 GB.
DEEPEST_LEVEL = 8  # The last whose cells have 32-bit numbers.
DEEPEST_LEVEL_X64 = 18  # And the last whose cells have 64-bit ones.
COVERING_POINTS = 100_000_000

P = ParamSpec("P")
R = TypeVar("R")


class BadArgument(Exception):
    """A bad argument, raised by code that does not know which public function it serves."""

    def __init__(
        self, argument: str, expected: str, got: object, kind: type[Exception] = ValueError
    ) -> None:
        super().__init__(f"`{argument}` must {expected}, got {got}")
        self.kind = kind


Label: TypeAlias = str | Callable[[int], tuple[str, int]]
"""An argument's name. If several were joined, a function from an item to its name and index."""


def located(label: Label, item: SupportsIndex) -> tuple[str, int]:
    return (label, int(item)) if isinstance(label, str) else label(int(item))


def warn(message: str) -> None:
    """Warn, and name the line of the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals["__name__"].startswith("jaxrot."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def public_name(function: Callable[..., Any]) -> str:
    """For example `so3.exp`, whichever private file defines it."""
    name = function.__qualname__.removesuffix(".__init__").replace(".<locals>", "").lstrip("_")
    return f"{function.__module__.split('.')[1]}.{name}"


def reporting(function: Callable[P, R]) -> Callable[P, R]:
    """Turn each `BadArgument` into a `ValueError` or `TypeError` that names `function`."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return function(*args, **kwargs)
        except BadArgument as error:
            raise error.kind(f"{public_name(wrapper)}: {error}") from None

    return wrapper


def static_int(
    argument: str, value: Any, minimum: int | None = None, limit: int | None = None
) -> int:
    """`value` as a Python integer from `minimum` to `limit`. A tracer or a float is refused."""
    try:
        number = operator.index(value)
    except TypeError:
        raise BadArgument(argument, "be a static integer", repr(value), TypeError) from None
    if minimum is not None and number < minimum:
        raise BadArgument(argument, f"be at least {minimum}", number)
    if limit is not None and number > limit:
        raise BadArgument(argument, f"be at most the limit of {limit:,}", f"{number:,}")
    return number


def one_of(argument: str, value: object, options: Collection[object]) -> None:
    if value not in list(options):
        raise BadArgument(argument, f"be one of {', '.join(map(repr, options))}", repr(value))


def checking(
    together: Callable[..., None] | None = None, /, **checks: Callable[[Any], None]
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Check arguments by name as the caller gave them, before `jit` hides their values.

    `together` then gets all those that were given, as keywords.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        names = list(inspect.signature(function).parameters)

        @reporting
        @functools.wraps(function)
        def checked(*args: P.args, **kwargs: P.kwargs) -> R:
            given = dict(zip(names, args, strict=False)) | kwargs
            for name in checks.keys() & given.keys():
                checks[name](given[name])
            if together is not None:
                together(**given)
            return function(*args, **kwargs)

        return checked

    return decorate
