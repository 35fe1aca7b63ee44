"""The `numerical` decorator: what every public function does with its arguments."""

import functools
import inspect
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot._calling.arrays import (
    as_array,
    as_numbers,
    check_key,
    common_dtype,
    float_dtype,
    working_dtype,
)
from jaxrot._calling.clock import Clock, as_clock
from jaxrot._calling.context import (
    in_pallas_kernel,
    is_traced,
    with_automatic_sharding,
    without_scan3,
)
from jaxrot._calling.errors import BadArgument, public_name, reporting, static_int
from jaxrot._calling.limits import RESULT_BYTES
from jaxrot._calling.padding import Padding, can_be_padded
from jaxrot._calling.shapes import (
    Complex,
    Constants,
    ItemShape,
    Times,
    Unbatched,
    align_ranks,
    as_shape,
)
from jaxrot._calling.unrounded import Digits, Unrounded, would_be_rounded

F = TypeVar("F", bound=Callable[..., Any])


def _option(name: str, value: Any, default: Any) -> Any:
    """Check an argument that jit treats as static."""
    if name == "shape":
        return as_shape(value)
    if name == "parents":
        if is_traced(value) or np.ndim(value) != 1:
            raise BadArgument(name, "be a static list of integers", repr(value), TypeError)
        return tuple(static_int(name, parent) for parent in np.asarray(value).tolist())
    if isinstance(default, bool) and not isinstance(value, bool | np.bool_):
        raise BadArgument(name, "be a static True or False", repr(value), TypeError)
    if isinstance(value, jax.Array | np.ndarray) and value.ndim == 0:
        return static_int(name, value)
    try:
        hash(value)
    except TypeError:
        raise BadArgument(name, "be a static, hashable value", repr(value), TypeError) from None
    return value


def _array(name: str, value: Any, item: ItemShape) -> tuple[Any, list[Any]]:
    """An array argument as `jit` can take it, and its dtype if the result should keep that."""
    x, typed = (as_numbers if isinstance(item, Times) else as_array)(
        name, value, isinstance(item, Complex)
    )
    kept = [x.dtype] if typed and not isinstance(item, Constants) else []
    return Clock.of(x) if isinstance(item, Times) and isinstance(x, np.ndarray) else x, kept


def _convert(x: Any, item: ItemShape, dtype: np.dtype[Any]) -> Any:
    if isinstance(item, Times):
        return as_clock(x)
    if isinstance(x, Digits):  # XLA would add up the parts if it knew them to be constants.
        return Digits(jax.lax.optimization_barrier(x.parts))
    return x.astype(np.promote_types(dtype, np.complex64) if jnp.iscomplexobj(x) else dtype)


def _result(dtype: np.dtype[Any], y: Array) -> Array:
    size = y.size * y.dtype.itemsize
    if isinstance(size, int) and size > RESULT_BYTES and size > RESULT_BYTES * jax.device_count():
        limit = f"be within the limit of {RESULT_BYTES:,} bytes for each device"
        raise BadArgument("result", limit, f"shape {y.shape}")
    return y.astype(dtype) if jnp.issubdtype(y.dtype, jnp.floating) else y


def _is_plain(may_round: bool, x: Any) -> bool:
    if type(x) is np.ndarray:
        return bool(x.dtype == np.float32 or (may_round and x.dtype == np.float64))
    return not isinstance(x, jax.core.Tracer) and isinstance(x, jax.Array)


def numerical(
    padding: Padding | None = None, /, **declared: ItemShape | Unrounded
) -> Callable[[F], F]:
    """Compile a function, and check and convert its arguments.

    Each keyword names an array argument and gives the shape of one item. The function receives
    these as JAX arrays of one float dtype, float32 or wider, with batch axes of equal rank. Its
    float results go back to the dtype of the inputs, or to that of a `dtype` argument. `key` is
    a random key, `shape` becomes a tuple, and all other arguments are static. A function with an
    `Unbatched` argument mixes its items, so it leaves their sharding to the compiler. An
    `Unrounded` argument is first centred or scaled on the host, if float32 would spoil it.
    With `padding`, concrete arguments are first brought to one of a few sizes.
    """
    prepare = {k: x.prepare for k, x in declared.items() if isinstance(x, Unrounded)}
    items = {k: x.item if isinstance(x, Unrounded) else x for k, x in declared.items()}
    has_times = any(isinstance(item, Times) for item in items.values())
    is_plain = partial(_is_plain, not prepare and not has_times)

    def decorate(function: F) -> F:
        signature = inspect.signature(function)

        @without_scan3()
        def compute(arrays: dict[str, Any], key: Any, options: Any, dtype: Any) -> Any:
            arguments = {name: value for name, value, _ in options}
            arrays = {k: _convert(x, items[k], working_dtype(dtype)) for k, x in arrays.items()}
            arguments |= align_ranks(arrays, items)
            conventional = {"key": key, "dtype": working_dtype(dtype)}
            arguments |= {k: v for k, v in conventional.items() if k in signature.parameters}
            return jax.tree.map(partial(_result, dtype), function(**arguments))

        def run(arrays: dict[str, Any], key: Any, options: Any, dtype: Any) -> Any:
            if any(isinstance(item, Unbatched) for item in items.values()):
                automatic = partial(compute, options=options, dtype=dtype)
                return with_automatic_sharding(automatic, arrays, key)
            return compute(arrays, key, options, dtype)

        run.__name__ = function.__name__  # For profiles and jaxprs.
        compiled = jax.jit(run, static_argnums=(2, 3))

        @reporting
        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            try:
                given = signature.bind(*args, **kwargs).arguments
            except TypeError as error:
                raise TypeError(f"{public_name(call)}: {error}") from None
            arrays, options, dtypes = {}, [], []
            for name, parameter in signature.parameters.items():
                value = given.get(name, parameter.default)
                if name == "key":
                    check_key(value)
                elif name == "dtype":
                    dtypes.append(float_dtype(value))
                elif name in items and not (value is None and parameter.default is None):
                    arrays[name], kept = _array(name, value, items[name])
                    dtypes += kept
                else:  # With its type, or jit's cache would take 1.0 for 1.
                    options.append((name, _option(name, value, parameter.default), type(value)))
            dtype, trim = common_dtype(dtypes), None
            if padding is not None and can_be_padded(arrays):
                arrays, trim = padding(arrays, given) or (arrays, None)
            for name in prepare.keys() & arrays.keys():
                if would_be_rounded(arrays[name], dtype):
                    arrays[name] = prepare[name](np.asarray(arrays[name]), given)
            # A cached trace would bring our own primitives into a kernel.
            chosen = run if in_pallas_kernel() else compiled
            result = chosen(arrays, given.get("key"), tuple(options), dtype)
            return result if trim is None else trim(result)

        leading = len(list(itertools.takewhile(items.__contains__, signature.parameters)))
        direct = jax.jit(call)

        @functools.wraps(function)
        def dispatch(*args: Any, **kwargs: Any) -> Any:
            # On plain arrays jit's own cache can stand in for the checks, which halves a call.
            plain = not kwargs and len(args) <= leading and all(map(is_plain, args))
            return direct(*args) if plain else call(*args, **kwargs)

        return cast(F, dispatch if padding is None else call)

    return decorate
