"""`jit`, `scan` and `platform_dependent`, in forms that keep their types and work anywhere."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import lax

from jaxrot._calling.context import in_pallas_kernel

Carry = TypeVar("Carry")
Y = TypeVar("Y")
F = TypeVar("F", bound=Callable[..., Any])


def jit(*static: str) -> Callable[[F], F]:
    """A decorator for inner functions, so that many calls share one trace."""

    def decorate(function: F) -> F:
        compiled = jax.jit(function, static_argnames=static)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            # A cached trace would bring our own primitives into a kernel.
            return (function if in_pallas_kernel() else compiled)(*args, **kwargs)

        return cast(F, call)

    return decorate


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Y]], start: Carry, items: Any
) -> tuple[Carry, Y]:
    """`lax.scan`, also over no items at all, which JAX refuses with jit disabled."""
    is_empty = jax.tree.leaves(items)[0].shape[0] == 0
    with jax.disable_jit(False) if is_empty else contextlib.nullcontext():
        return lax.scan(step, start, items)


def by_platform(x: Carry, cpu: Callable[[Carry], Y], default: Callable[[Carry], Y]) -> Y:
    """One of two functions, by the platform that the program is lowered for.

    In an export that is not the one that traces it.
    """
    return cpu(x) if cpu is default else lax.platform_dependent(x, cpu=cpu, default=default)
