"""Where a call comes from: a transformation, a Pallas kernel, a mesh, or a certain platform.

With that come `jit`, `scan` and `platform_dependent`, in forms that work in all of these.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

T = TypeVar("T")

Carry = TypeVar("Carry")
Y = TypeVar("Y")
F = TypeVar("F", bound=Callable[..., Any])


def is_traced(*trees: object) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(trees))


def concatenated(parts: Sequence[Any], axis: int = 0) -> Any:
    """Joined in NumPy if all are concrete. Inside `jit`, JAX would make the result a tracer."""
    return (jnp if is_traced(parts) else np).concatenate(parts, axis) if parts[1:] else parts[0]


def without_derivatives(tree: T) -> T:
    """`stop_gradient` for the tracers alone. It would round a NumPy array to JAX's precision."""
    return jax.tree.map(_stopped, tree)


def _stopped(x: Any) -> Any:
    return jax.lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x


def values_of(tree: T) -> T:
    """The arrays without their derivatives, in NumPy unless they are still traced.

    Under an eager `grad` or `jvp` all come out concrete. Under `jit` and `vmap` tracers remain.
    """

    def value(x: Any) -> Any:
        if isinstance(x, np.ndarray | np.generic):  # The test for one of JAX's is much slower.
            return x
        x = _stopped(x)
        return x if isinstance(x, jax.core.Tracer) else np.asarray(x) if _is_numbers(x) else x

    return jax.tree.map(value, tree)


def _is_numbers(x: object) -> bool:
    return isinstance(x, jax.Array) and not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def in_pallas_kernel() -> bool:
    """Whether a Pallas kernel is being traced. It can lower only JAX's own primitives."""
    if (pallas := sys.modules.get("jax.experimental.pallas")) is None:
        return False
    try:
        pallas.num_programs(0)
    except (AssertionError, AttributeError):  # There is no kernel. Under -O it is the second.
        return False
    except (IndexError, ValueError):  # The kernel has no grid.
        pass
    return True


def has_fixed_layout(*arrays: Any) -> bool:
    """Whether they have no symbolic size, are on no mesh, and are outside any Pallas kernel.

    The package's primitives and special loops take only such arrays. Others get plain JAX.
    """
    types = {jax.typeof(x) for x in arrays}
    return not in_pallas_kernel() and all(
        x.sharding.mesh.empty and all(isinstance(n, int) for n in x.shape) for x in types
    )


@contextlib.contextmanager
def without_scan3() -> Iterator[None]:
    """Turn `jax_scan3` off. Under `jit`, JAX 0.12.1 drops its loops and returns their start."""
    is_on = getattr(jax.config, "jax_scan3", False)
    try:
        if is_on:
            jax.config.update("jax_scan3", False)
        yield
    finally:
        if is_on:
            jax.config.update("jax_scan3", True)


def platform(mesh: Mesh | None = None) -> str:
    """That of the mesh's devices, or else of JAX's default device."""
    chosen = jax.default_device.value if mesh is None else mesh.devices.flat[0]
    return str(getattr(chosen, "platform", chosen) or jax.default_backend())


def _is_staging() -> bool:
    """Whether even operations on concrete arrays are traced, as they are inside `jit`."""
    probe = jax.lax.stop_gradient(np.zeros((), np.float32))  # Eagerly it compiles nothing.
    return is_traced(probe)


def is_eager(*trees: object) -> bool:
    """Whether an operation on these runs at once, with no transformation around it."""
    return not (is_traced(trees) or _is_staging())


def is_concrete(*trees: object) -> bool:
    """Whether all the values are known, as they still are under an eager `grad`."""
    return not _is_staging() and not is_traced(values_of(trees))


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
