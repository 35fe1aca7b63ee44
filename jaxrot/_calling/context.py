"""Where a call comes from: a transformation, a Pallas kernel, or a mesh with explicit axes."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec, auto_axes, get_abstract_mesh

from jaxrot._calling.errors import BadArgument

T = TypeVar("T")


def is_traced(*trees: object) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(trees))


def concatenated(parts: Sequence[Any], axis: int = 0) -> Any:
    """Joined in NumPy if all are concrete. Inside `jit`, JAX would make the result a tracer."""
    return (jnp if is_traced(parts) else np).concatenate(parts, axis) if parts[1:] else parts[0]


def without_derivatives(tree: T) -> T:
    """`stop_gradient` for the tracers alone. It would round a NumPy array to JAX's precision."""
    stopped: T = jax.tree.map(_stopped, tree)
    return stopped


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

    values: T = jax.tree.map(value, tree)
    return values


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


def with_automatic_sharding(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function whose gathers, loops and sums cannot each be given an explicit sharding.

    A result keeps the sharding of a leading axis that it shares with an argument.
    """
    types = [jax.typeof(x) for x in jax.tree.leaves(arguments)]
    meshes = [get_abstract_mesh(), *(x.sharding.mesh for x in types)]
    if (mesh := next((m for m in meshes if m.explicit_axes), None)) is None:
        return function(*arguments)
    # Nothing says which axis of a result is which, so they are matched by length.
    leading = {x.shape[0]: x.sharding.spec[0] for x in types if x.ndim and x.sharding.spec[0]}
    unsharded = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    with jax.sharding.use_abstract_mesh(mesh):
        placed = jax.tree.map(
            lambda y: PartitionSpec(*map(leading.get, y.shape[:1])),
            jax.eval_shape(function, *jax.tree.unflatten(jax.tree.structure(arguments), unsharded)),
        )
        result: T = auto_axes(function, out_sharding=placed)(*arguments)
    return result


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


def check_mesh(mesh: object) -> None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise BadArgument("mesh", "be a jax.sharding.Mesh", type(mesh).__name__, TypeError)


def platform(mesh: Mesh | None = None) -> str:
    """That of the mesh's devices, or else of JAX's default device."""
    chosen = jax.default_device.value if mesh is None else mesh.devices.flat[0]
    return str(getattr(chosen, "platform", chosen) or jax.default_backend())


def is_staging() -> bool:
    """Whether even operations on concrete arrays are traced, as they are inside `jit`."""
    probe = jax.lax.stop_gradient(np.zeros((), np.float32))  # Eagerly it compiles nothing.
    return is_traced(probe)


def is_eager(*trees: object) -> bool:
    """Whether an operation on these runs at once, with no transformation around it."""
    return not (is_traced(trees) or is_staging())


def is_concrete(*trees: object) -> bool:
    """Whether all the values are known, as they still are under an eager `grad`."""
    return not is_staging() and not is_traced(values_of(trees))
