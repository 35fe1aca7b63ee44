"""The `numerical` decorator: what every public function does with its arguments.

The work has two halves. `_call` runs in Python before `jit`, while concrete values can still be
checked, padded and scaled. `_traced` runs under `jit`, once for each new set of shapes and options.
"""

import functools
import inspect
import itertools
from collections.abc import Callable, Mapping
from enum import Enum
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot._calling.arrays import (
    Complex,
    Constants,
    ItemShape,
    Times,
    Unbatched,
    align_ranks,
    as_array,
    as_numbers,
    as_shape,
    batch_shapes,
    check_key,
    common_dtype,
    float_dtype,
    working_dtype,
)
from jaxrot._calling.clock import Clock, as_clock
from jaxrot._calling.errors import RESULT_BYTES, BadArgument, public_name, reporting, static_int
from jaxrot._calling.padding import Arrays, Padding, can_be_padded
from jaxrot._calling.unrounded import AnyLength, Digits, Prepare, Unrounded, would_be_rounded
from jaxrot._compiler.context import in_pallas_kernel, without_scan3
from jaxrot._compiler.programs.sharding import with_automatic_sharding

F = TypeVar("F", bound=Callable[..., Any])
Options: TypeAlias = tuple[tuple[str, object, type], ...]
"""The static arguments, each with its name. The type is there because 1.0 == 1 to jit's cache."""


class Static(NamedTuple):
    """A static argument that `convert` checks and makes hashable."""

    convert: Callable[[Any], object]


class _Role(Enum):
    KEY = "one random key"
    DTYPE = "the dtype of the result"


KEY, DTYPE, SHAPE = _Role.KEY, _Role.DTYPE, Static(as_shape)
Declaration: TypeAlias = ItemShape | Unrounded | _Role | Static


class _Declared(NamedTuple):
    """A function, and what its decorator says about it."""

    function: Callable[..., Any]
    signature: inspect.Signature
    items: Mapping[str, ItemShape]
    prepare: Mapping[str, Prepare]
    roles: Mapping[str, _Role | Static]
    padding: Padding | None


def numerical(padding: Padding | None = None, /, **declared: Declaration) -> Callable[[F], F]:
    """Compile a function, and check and convert its arguments.

    Each keyword names an array argument and gives the shape of one item. The function receives
    these as JAX arrays of one float dtype, float32 or wider, with batch axes of equal rank. Its
    float results go back to the dtype of the inputs, or to that of a `DTYPE` argument. A keyword
    may also declare a random `KEY`, or a `SHAPE`. All other arguments are static.

    A function with an `Unbatched` argument mixes its items, so it leaves their sharding to the
    compiler. An `Unrounded` argument is first centred or scaled on the host, if float32 would
    spoil it. With `padding`, concrete arguments are first brought to one of a few sizes.
    """
    prepare = {k: x.prepare for k, x in declared.items() if isinstance(x, Unrounded)}
    roles = {k: x for k, x in declared.items() if isinstance(x, _Role | Static)}
    items = {
        k: x.item if isinstance(x, Unrounded) else x
        for k, x in declared.items()
        if not isinstance(x, _Role | Static)
    }

    def decorate(function: F) -> F:
        own = _Declared(function, inspect.signature(function), items, prepare, roles, padding)

        def run(arrays: Arrays, key: Array | None, options: Options, dtype: np.dtype[Any]) -> Any:
            traced = partial(_traced, own, options, dtype)
            if any(isinstance(item, Unbatched) for item in items.values()):
                return with_automatic_sharding(traced, arrays, key)
            return traced(arrays, key)

        run.__name__ = function.__name__  # For profiles and jaxprs.
        compiled = jax.jit(run, static_argnums=(2, 3))

        @reporting
        @functools.wraps(function)
        def call(*args: object, **kwargs: object) -> Any:
            try:
                given = own.signature.bind(*args, **kwargs).arguments
            except TypeError as error:
                raise TypeError(f"{public_name(call)}: {error}") from None
            # A cached trace would bring our own primitives into a kernel.
            return _call(own, run if in_pallas_kernel() else compiled, given)

        return cast(F, _with_shortcut(own, call) if padding is None else call)

    return decorate


def _with_shortcut(own: _Declared, call: Callable[..., Any]) -> Callable[..., Any]:
    """For arrays that need no preparing, jit's cache stands in for the checks. It halves a call."""
    leading = len(list(itertools.takewhile(own.items.__contains__, own.signature.parameters)))
    may_round = not own.prepare and not any(isinstance(x, Times) for x in own.items.values())
    jitted = jax.jit(call)

    def is_ready(x: object) -> bool:
        if type(x) is np.ndarray:
            return bool(x.dtype == np.float32 or (may_round and x.dtype == np.float64))
        return not isinstance(x, jax.core.Tracer) and isinstance(x, jax.Array)

    @functools.wraps(own.function)
    def dispatch(*args: object, **kwargs: object) -> Any:
        if not kwargs and len(args) <= leading and all(map(is_ready, args)):
            return jitted(*args)
        return call(*args, **kwargs)

    return dispatch


def _call(own: _Declared, run: Callable[..., Any], given: Mapping[str, Any]) -> Any:
    """Sort the arguments into arrays and static options, and prepare the concrete arrays."""
    arrays: Arrays = {}
    key, options, dtypes = None, [], []
    for name, parameter in own.signature.parameters.items():
        value, role = given.get(name, parameter.default), own.roles.get(name)
        if role is KEY:
            check_key(key := value)
        elif role is DTYPE:
            dtypes.append(float_dtype(value))
        elif isinstance(role, Static):
            options.append((name, role.convert(value), type(value)))
        elif name in own.items and not (value is None and parameter.default is None):
            arrays[name], kept = _array(name, value, own.items[name])
            dtypes += kept
        else:
            options.append((name, _option(name, value, parameter.default), type(value)))
    dtype, trim = common_dtype(dtypes), None
    if own.padding is not None and can_be_padded(arrays):
        batch_shapes(arrays, own.items)  # So that an error shows the caller's shapes.
        arrays, trim = own.padding(arrays, given) or (arrays, None)
    for name in own.prepare.keys() & arrays.keys():
        if would_be_rounded(arrays[name], dtype):
            arrays[name] = own.prepare[name](np.asarray(arrays[name]), given)
    result = run(arrays, key, tuple(options), dtype)
    return result if trim is None else trim(result)


def _option(name: str, value: Any, default: object) -> object:
    """Check an argument that jit treats as static."""
    if isinstance(default, bool) and not isinstance(value, bool | np.bool_):
        raise BadArgument(name, "be a static True or False", repr(value), TypeError)
    if isinstance(value, jax.Array | np.ndarray) and value.ndim == 0:
        return static_int(name, value)
    try:
        hash(value)
    except TypeError:
        raise BadArgument(name, "be a static, hashable value", repr(value), TypeError) from None
    return value


def _array(name: str, value: object, item: ItemShape) -> tuple[object, list[np.dtype[Any]]]:
    """An array argument as `jit` can take it, and its dtype if the result should keep that."""
    if isinstance(item, Times):
        times, typed = as_numbers(name, value)
        return Clock.of(times) if isinstance(times, np.ndarray) else times, [times.dtype] * typed
    x, typed = as_array(name, value, complex_ok=isinstance(item, Complex))
    return x, [x.dtype] if typed and not isinstance(item, Constants) else []


@without_scan3()
def _traced(
    own: _Declared, options: Options, dtype: np.dtype[Any], arrays: Arrays, key: Array | None
) -> Any:
    """Call the function itself, on arrays of one dtype and one batch rank."""
    working = working_dtype(dtype)
    converted = {name: _convert(x, own.items[name], working) for name, x in arrays.items()}
    arguments = {name: value for name, value, _ in options} | align_ranks(converted, own.items)
    for name, role in own.roles.items():
        if isinstance(role, _Role):
            arguments[name] = key if role is KEY else working
    return jax.tree.map(partial(_result, dtype), own.function(**arguments))


def _convert(x: Array | Digits, item: ItemShape, dtype: np.dtype[Any]) -> Array | Digits:
    if isinstance(item, Times):
        return as_clock(x)
    if isinstance(x, Digits):  # XLA would add up the parts if it knew them to be constants.
        return Digits(jax.lax.optimization_barrier(x.parts))
    return x.astype(np.promote_types(dtype, np.complex64) if jnp.iscomplexobj(x) else dtype)


def _result(dtype: np.dtype[Any], y: Array | AnyLength) -> Array:
    y = y.within(dtype) if isinstance(y, AnyLength) else y
    size = y.size * y.dtype.itemsize
    if isinstance(size, int) and size > RESULT_BYTES and size > RESULT_BYTES * jax.device_count():
        limit = f"be within the limit of {RESULT_BYTES:,} bytes for each device"
        raise BadArgument("result", limit, f"shape {y.shape}")
    return y.astype(dtype) if jnp.issubdtype(y.dtype, jnp.floating) else y
