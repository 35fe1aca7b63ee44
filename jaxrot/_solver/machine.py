"""Where a solve runs. The driver picks `HOST` or `DEVICE` once, and hands it to every stage.

On the host the arrays are NumPy's and the loops are Python's, so a graph of a new size compiles
nothing. On the device the same stages trace to one program.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from types import ModuleType
from typing import Any, Protocol, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray
from scipy.sparse import csc_array

from jaxrot._compiler.components import select
from jaxrot._compiler.products import block_product
from jaxrot._compiler.sharding import varying
from jaxrot._formulas.nans import nan_where

T = TypeVar("T")
Floats: TypeAlias = Array | NDArray[np.floating[Any]]
Integers: TypeAlias = Array | NDArray[np.integer[Any]]
Flags: TypeAlias = Array | NDArray[np.bool_]
YES, NO = cast(Flags, np.True_), cast(Flags, np.False_)
ZERO = cast(Integers, np.int32(0))


magnitude = cast(Callable[[Floats], Floats], abs)
"""`abs`, whose own type loses a union."""


class Machine(Hashable, Protocol):
    xp: ModuleType
    """`numpy` or `jax.numpy`."""

    def loop(self, unfinished: Callable[[T], Flags], advance: Callable[[T], T], state: T) -> T:
        """A while loop."""

    def when(self, condition: Flags, update: Callable[[T], T], value: T) -> T:
        """`update(value)` if the condition holds, and otherwise `value`, at no cost."""

    def select(self, condition: Flags, if_true: T, if_false: T) -> T:
        """One of two pytrees."""

    def placeholder(self, function: Callable[[], T], like: object) -> T:
        """What a loop carries in place of `function()` until that has been worked out.

        Inside `shard_map` it varies over the devices as `like` does.
        """

    def nan_unless(self, good: Flags, x: Floats) -> Floats:
        """x, with NaN where it is not `good`."""

    def matmul(self, a: Floats, b: Floats) -> Floats:
        """a @ b for batches of small matrices."""

    def segment_sum(self, values: Floats, index: Integers, count: int) -> Floats:
        """The sums (count, ...) of the values that have each index."""


class _Host:
    xp: ModuleType = np

    def loop(self, unfinished: Callable[[T], Flags], advance: Callable[[T], T], state: T) -> T:
        while unfinished(state):
            state = advance(state)
        return state

    def when(self, condition: Flags, update: Callable[[T], T], value: T) -> T:
        return update(value) if condition else value

    def select(self, condition: Flags, if_true: T, if_false: T) -> T:
        return if_true if condition else if_false

    def placeholder(self, function: Callable[[], T], like: object) -> T:
        return cast(T, None)

    def nan_unless(self, good: Flags, x: Floats) -> Floats:
        return np.where(good, x, np.nan)

    def matmul(self, a: Floats, b: Floats) -> Floats:
        return a @ b

    def segment_sum(self, values: Floats, index: Integers, count: int) -> Floats:
        size, shape = len(index), (count, *values.shape[1:])
        if values.size == 0:
            return np.zeros(shape, values.dtype)
        # A sparse product is several times as fast as `np.add.at`.
        parts: Any = np.ones(size, values.dtype), index, np.arange(size + 1)
        sums: Floats = csc_array(parts, (count, size)) @ np.reshape(values, (size, -1))
        return sums.reshape(shape)


class _Device:
    xp: ModuleType = jnp

    def loop(self, unfinished: Callable[[T], Flags], advance: Callable[[T], T], state: T) -> T:
        return lax.while_loop(unfinished, lambda x: varying(advance(x), x), varying(state))

    def when(self, condition: Flags, update: Callable[[T], T], value: T) -> T:
        # A loop of at most one turn. Under `vmap`, `cond` would always do the work.
        def turn(state: tuple[Any, T]) -> tuple[Any, T]:
            return state[0] & False, update(state[1])

        return self.loop(lambda state: state[0], turn, (condition, value))[1]

    def select(self, condition: Flags, if_true: T, if_false: T) -> T:
        return select(jnp.asarray(condition), if_true, if_false)

    def placeholder(self, function: Callable[[], T], like: object) -> T:
        zeros: T = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function))
        return varying(zeros, like)

    def nan_unless(self, good: Flags, x: Floats) -> Floats:
        return nan_where(~jnp.asarray(good), jnp.asarray(x))

    def matmul(self, a: Floats, b: Floats) -> Floats:
        return block_product(jnp.asarray(a), jnp.asarray(b))

    def segment_sum(self, values: Floats, index: Integers, count: int) -> Floats:
        zeros = jnp.zeros_like(values, shape=(count, *values.shape[1:]))
        return zeros.at[index].add(values, mode="drop", wrap_negative_indices=False)


HOST: Machine = _Host()
DEVICE: Machine = _Device()


def platform() -> str:
    """That of JAX's default device."""
    chosen = jax.default_device.value
    return str(getattr(chosen, "platform", chosen) or jax.default_backend())


def has_float64() -> bool:
    return platform() != "tpu"


@contextlib.contextmanager
def working_in(dtype: np.dtype[np.generic]) -> Iterator[None]:
    """The solver judges what is not finite by itself, so NumPy need not warn of it."""
    widened = jax.enable_x64(True) if dtype == np.float64 else contextlib.nullcontext()
    # JAX 0.10 sets an empty mesh in a backward pass, and would compile everything again for it.
    same_mesh = jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh())
    with np.errstate(all="ignore"), jax.numpy_dtype_promotion("standard"), widened, same_mesh:
        yield
