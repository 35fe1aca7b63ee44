"""From what a caller passes to an array, and the dtype to compute in."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import NDArray

from jaxrot._calling.errors import BadArgument

ArrayLike: TypeAlias = jax.typing.ArrayLike | Sequence[Any]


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
