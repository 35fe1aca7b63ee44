"""From what a caller passes to an array: its dtype, and the shapes of its items and its batch."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike
from numpy.typing import NDArray

from jaxrot._calling.errors import BadArgument, static_int

ArrayLike: TypeAlias = jax.typing.ArrayLike | Sequence[Any]
AnyArray: TypeAlias = jax.Array | NDArray[Any]
"""One that may still be NumPy's, and then has all its digits."""
Tree: TypeAlias = Any
"""A pytree of arrays."""

Shape: TypeAlias = Sequence[int] | int

ItemShape: TypeAlias = tuple[int | str, ...]
"""The last axes of an argument. A name is a size that all arguments must agree on.

The name "n" is the dimension of SO(n), which is at least 2.
"""


def as_numbers(name: str, x: Any, complex_ok: bool = False) -> tuple[Any, bool]:
    """x as a JAX or NumPy array, and whether its dtype is one that the result should keep.

    That is so for an array of floats. Lists, Python numbers and integers follow other arguments.
    """
    if not isinstance(x, jax.Array) and hasattr(x, "__jax_array__"):  # Such as Flax's variables.
        x = x.__jax_array__()
    typed = hasattr(x, "dtype") and not getattr(x, "weak_type", False)
    if not isinstance(x, jax.Array):
        leaves = jax.tree.leaves(x) if isinstance(x, list | tuple) else []
        on_device = any(isinstance(leaf, jax.Array) for leaf in leaves)
        try:
            x = jnp.asarray(x) if on_device else np.asarray(x)
        except (TypeError, ValueError) as error:
            raise BadArgument(name, "be a regular array of numbers", f"an error: {error}") from None
        typed |= on_device or any(isinstance(leaf, np.ndarray) for leaf in leaves)
    if jnp.issubdtype(x.dtype, jnp.inexact if complex_ok else jnp.floating):
        return x, typed
    if not (jnp.issubdtype(x.dtype, jnp.integer) or x.dtype == bool):
        raise BadArgument(name, "hold real numbers", f"dtype {x.dtype}", TypeError)
    return x, False


def as_array(name: str, x: object, complex_ok: bool = False) -> tuple[Any, bool]:
    """`as_numbers`, with integers on the host as floats, for JAX would wrap 64 bits around."""
    x, typed = as_numbers(name, x, complex_ok)
    exact = isinstance(x, np.ndarray) and not jnp.issubdtype(x.dtype, jnp.inexact)
    return (x.astype(float) if exact else x), typed


def concrete(name: str, x: object) -> NDArray[Any] | None:
    """The values of x, or None if a transformation hides them."""
    array = as_array(name, x)[0]
    return None if isinstance(array, jax.core.Tracer) else np.asarray(array)


def refuse_non_positive(name: str, x: object, finite_only: bool = False) -> None:
    """Raise if x is concrete and has an entry of 0 or less.

    NaN passes, and so does −∞ with `finite_only`. They later spoil just their own item.
    """
    if x is not None and (values := concrete(name, x)) is not None:
        values = values.astype(jax.dtypes.canonicalize_dtype(values.dtype))  # As JAX holds them.
        bad = values[(values <= 0) & (np.isfinite(values) | (not finite_only))]
        if bad.size:
            raise BadArgument(name, "be positive", bad[0])


def float_dtype(dtype: DTypeLike | None) -> np.dtype[Any]:
    """The float dtype that a `dtype` argument asks for, by default JAX's."""
    try:
        resolved = jnp.dtype(float if dtype is None else dtype)
        if jnp.issubdtype(resolved, jnp.floating):
            return jax.dtypes.canonicalize_dtype(resolved)
    except TypeError:
        pass
    raise BadArgument("dtype", "be a real floating-point type", repr(dtype), TypeError)


def working_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    """Half precision computes in float32."""
    return np.dtype(dtype if jnp.finfo(dtype).bits >= 32 else np.float32)


def common_dtype(dtypes: Sequence[DTypeLike]) -> np.dtype[Any]:
    """The widest float dtype, found by hand so that strict promotion has nothing to refuse."""
    floats = {float_dtype(jnp.finfo(dtype).dtype) for dtype in dtypes} or {float_dtype(None)}
    return floats.pop() if len(floats) == 1 else max(map(working_dtype, floats))


def check_key(key: Any) -> None:
    """Accept one key, of either the typed kind or the older kind of raw 32-bit words."""
    is_array = hasattr(key, "dtype")
    typed = is_array and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0
    if not (typed or (is_array and key.dtype == np.uint32 and key.ndim == 1)):
        got = f"{key.dtype} of shape {key.shape}" if is_array else repr(key)
        raise BadArgument("key", "be a single key, as from jax.random.key", got, TypeError)


class Unbatched(tuple[int | str, ...]):
    """An item shape whose leading axes the function interprets itself."""


class Constants(tuple[int | str, ...]):
    """An item shape for an argument that takes on the dtype of the others."""


class Complex(tuple[int | str, ...]):
    """An item shape whose entries may be complex."""


class Times(Unbatched):
    """An argument that keeps all its digits. The function receives it as a `Clock`."""


def as_shape(shape: object) -> tuple[Any, ...]:
    """A `shape` argument as a tuple of integers, or of the symbolic sizes of an export."""
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(
        n if jax.export.is_symbolic_dim(n) else static_int("shape", n, minimum=0) for n in sizes
    )


def refuse_symbolic(argument: str, tree: object) -> None:
    for x in jax.tree.leaves(tree):
        shape = getattr(x, "shape", ())
        if any(map(jax.export.is_symbolic_dim, shape)):
            expected = "have fixed sizes. Pad it with items of zero information"
            raise BadArgument(argument, expected, f"the symbolic shape {shape}")


def batch_axis(axis: object, shape: tuple[int, ...], item_rank: int, name: str = "") -> int:
    """`axis`, counted as NumPy counts it, as the index of a batch axis of `shape`."""
    index = static_int("axis", axis)
    index += len(shape) if index < 0 else 0
    if not 0 <= index < len(shape) - item_rank:
        array = f"`{name}`, of shape {shape}" if name else f"shape {shape}"
        raise BadArgument("axis", f"be a batch axis of {array}, not an item's own", axis)
    return index


def not_square(shape: tuple[int, ...]) -> str:
    """For an error, a shape that came in place of square matrices, with its cure if it has one."""
    return f"{shape}. `se3.from_3x4` makes a pose of [R, t]" if shape[-2:] == (3, 4) else f"{shape}"


def batch_shapes(
    arrays: Mapping[str, Any], items: Mapping[str, ItemShape]
) -> dict[str, tuple[int, ...]]:
    """Check each array's last axes, and that the axes before them broadcast. Return those."""
    named: dict[int | str, int] = {}
    batches: dict[str, tuple[int, ...]] = {}
    for name, item in items.items():
        if name not in arrays:
            continue
        shape = arrays[name].shape
        wanted = ", ".join(["...", *(str(named.get(size, size)) for size in item)])
        rank = len(shape) - len(item)
        # The first array that has a named size decides it for the others.
        if rank < 0 or any(
            actual != (named.setdefault(size, actual) if isinstance(size, str) else size)
            for size, actual in zip(item, shape[rank:], strict=True)
        ):
            got = not_square(shape) if item[-2:-1] == item[-1:] else shape
            raise BadArgument(name, f"have shape ({wanted})", got)
        if named.get("n", 2) < 2:
            raise BadArgument(name, f"have shape ({wanted}) with n ≥ 2", shape)
        if isinstance(item, Unbatched):
            continue
        try:
            jnp.broadcast_shapes(shape[:rank], *batches.values())
        except ValueError:
            others = " and ".join(f"`{other}`'s {batch}" for other, batch in batches.items())
            expected = f"have batch axes that broadcast with {others}"
            raise BadArgument(name, expected, f"{shape[:rank]} in shape {shape}") from None
        batches[name] = shape[:rank]
    return batches


def align_ranks(arrays: Mapping[str, Any], items: Mapping[str, ItemShape]) -> dict[str, Any]:
    """Check the arrays, and give them one batch rank, so that nothing is promoted implicitly."""
    batches = batch_shapes(arrays, items)
    rank = max(map(len, batches.values()), default=0)
    return {
        name: x[(None,) * (rank - len(batches[name]))] if name in batches else x
        for name, x in arrays.items()
    }


@lru_cache(64)
def _result_shape(function: Callable[[], Any]) -> tuple[int, ...]:
    return tuple(jax.eval_shape(function).shape)


def element_shape(group: Any, name: str = "group") -> tuple[int, ...]:
    """The shape of one element, such as (3, 3) for `so3`. It refuses what is not a group."""
    if not all(hasattr(group, x) for x in ("identity", "adjoint", "plus", "minus")):
        raise BadArgument(name, "be a group module with vector tangents", repr(group), TypeError)
    return _result_shape(group.identity)


@lru_cache(64)
def velocity_shape(group: Any) -> tuple[int, ...]:
    """The shape of one tangent, such as (3,) for `so3`. It refuses what is not a group."""
    # From the adjoint, which is much quicker to trace than the logarithm.
    element = jax.ShapeDtypeStruct(element_shape(group), jnp.float32)
    return tuple(jax.eval_shape(group.adjoint, element).shape[:-1])


def check_mesh(mesh: object) -> None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise BadArgument("mesh", "be a jax.sharding.Mesh", type(mesh).__name__, TypeError)
