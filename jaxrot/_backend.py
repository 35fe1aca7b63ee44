"""The two backends on which a stage of a solver can run.

On `HOST` the arrays are NumPy's and the loops are Python's, so a graph of a new size compiles
nothing. On `DEVICE` the same code traces to one JAX program.
"""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import islice
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from numpy.typing import NDArray
from scipy.sparse import csc_array

from jaxrot._calling.arrays import Tree
from jaxrot._compiler.context import platform
from jaxrot._compiler.fusion.components import select
from jaxrot._compiler.fusion.products import block_product
from jaxrot._compiler.programs.reuse import compiled_for
from jaxrot._compiler.programs.sharding import from_first_device, map_items, varying, varying_axes
from jaxrot._formulas.nans import nan_where

T = TypeVar("T")
Floats: TypeAlias = Array | NDArray[np.floating[Any]]
Integers: TypeAlias = Array | NDArray[np.integer[Any]]
Flags: TypeAlias = Array | NDArray[np.bool_]
Numbers = TypeVar("Numbers", Floats, Integers)
Linear: TypeAlias = Callable[[Floats], Floats]
YES, NO = cast(Flags, np.True_), cast(Flags, np.False_)
ZERO = cast(Integers, np.int32(0))

magnitude = cast(Callable[[Floats], Floats], abs)
"""`abs`, whose own type loses a union."""

# The host sends items through compiled code in chunks, whose length follows from an item's shapes
# alone, so that no count compiles anew. A chunk is about a tenth of a millisecond's work, which is
# also what dispatching it costs.
_LONGEST_CHUNK, _CHUNK_ENTRIES = 1024, 2**15
_LONGER_ON_GPU = 4  # There a chunk costs only its round trip, until it holds about a megabyte.
_CHUNKS_AHEAD = 4  # JAX works on these while NumPy copies the results of an earlier one.
_MOST_ADDED_IN_PLACE = 4096  # Numbers. For more, building a sparse matrix pays.


_lock = threading.Lock()
_limits: list[Any] = []
"""One for each `one_blas_thread` that is running. The first knows the user's own setting."""


@cache
def _libraries() -> Any:
    """NumPy's and SciPy's, which are both loaded by now. Without threadpoolctl, none."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """For a solve on the host. The setting is the process's, so the last block puts it back.

    OpenBLAS's threads spin as they wait for each other. When another process takes a core, each of
    thousands of small products waits for the scheduler. On idle cores the threads gain little.
    """
    with _lock:
        _limits.append(None if _limits or not _libraries() else _libraries().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


class Backend:
    """As JAX does it."""

    xp: ModuleType = jnp

    def loop(self, unfinished: Callable[[T], Flags], advance: Callable[[T], T], state: T) -> T:
        """A while loop."""
        state = varying(state)
        # In `shard_map` it varies as all that it reads. Only a trace shows what that is.
        if varying_axes(state) != set(jax.sharding.get_abstract_mesh().manual_axes):
            state = varying(state, jax.make_jaxpr(advance)(state).consts)
        return lax.while_loop(unfinished, lambda x: varying(advance(x), x), state)

    def when(self, condition: Flags, update: Callable[[T], T], value: T) -> T:
        """`update(value)` if the condition holds, and otherwise `value`, at no cost."""
        if isinstance(condition, np.bool_):
            return update(value) if condition else value

        # A loop of at most one turn. Under `vmap`, `cond` would always do the work.
        def turn(state: tuple[Flags, T]) -> tuple[Flags, T]:
            return state[0] & False, update(state[1])

        return self.loop(lambda state: state[0], turn, (condition, value))[1]

    def map(self, function: Callable[[Numbers], Floats], xs: Numbers) -> Floats:
        """The results for each row in turn, stacked."""
        return lax.map(function, xs)

    def select(self, condition: Flags, if_true: T, if_false: T) -> T:
        """One of two pytrees."""
        return select(jnp.asarray(condition), if_true, if_false)

    def placeholder(self, function: Callable[[], T], like: Tree) -> T:
        """What a loop carries until `function()` is known. In `shard_map` it varies as `like`."""
        zeros: T = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function))
        return varying(zeros, like)

    def nan_unless(self, good: Flags, x: Floats) -> Floats:
        """x, with NaN where it is not `good`."""
        return nan_where(~jnp.asarray(good), jnp.asarray(x))

    def matmul(self, a: Floats, b: Floats) -> Floats:
        """a @ b for batches of small matrices."""
        return block_product(jnp.asarray(a), jnp.asarray(b))

    def segment_sum(self, values: Floats, index: Integers, count: int) -> Floats:
        """The sums (count, ...) of the values that have each index."""
        zeros = jnp.zeros_like(values, shape=(count, *values.shape[1:]))
        return zeros.at[index].add(values, mode="drop", wrap_negative_indices=False)

    def segment_min(self, values: Numbers, index: Integers, start: Numbers) -> Numbers:
        """`start`, lowered at each index to the value."""
        return jnp.asarray(start).at[index].min(values)

    def chunks(self, items: T, entries: int, devices: int = 1) -> Iterator[T]:
        """The items in parts for compiled code. Copies of the last item fill up the last part."""
        yield items

    def joined(self, chunks: Iterable[T], count: int) -> T:
        """The first `count` items of the results for such parts."""
        return next(iter(chunks))

    def linear_solve(self, product: Linear, rhs: Floats, solve: Linear) -> Floats:
        """`solve(rhs)`, with the derivative of the inverse of the symmetric `product`."""
        # Through `jit`, or in `shard_map` JAX would retype the constants that they close over.
        product, solve = jax.jit(product), jax.jit(solve)
        return lax.custom_linear_solve(product, rhs, lambda _, b: solve(b), symmetric=True)

    def agreed(self, tree: T, mesh: Mesh | None) -> T:
        """The first device's copy of what each device of a mesh has worked out for itself."""
        return tree if mesh is None else from_first_device(tree, mesh)


class _Host(Backend):
    xp = np

    def loop(self, unfinished: Callable[[T], Flags], advance: Callable[[T], T], state: T) -> T:
        while unfinished(state):
            state = advance(state)
        return state

    def when(self, condition: Flags, update: Callable[[T], T], value: T) -> T:
        return update(value) if condition else value

    def map(self, function: Callable[[Numbers], Floats], xs: Numbers) -> Floats:
        return np.stack([function(x) for x in xs])

    def select(self, condition: Flags, if_true: T, if_false: T) -> T:
        return if_true if condition else if_false

    def placeholder(self, function: Callable[[], T], like: Tree) -> T:
        return cast(T, None)

    def nan_unless(self, good: Flags, x: Floats) -> Floats:
        return np.where(good, x, np.nan)

    def matmul(self, a: Floats, b: Floats) -> Floats:
        return a @ b

    def segment_sum(self, values: Floats, index: Integers, count: int) -> Floats:
        size, shape = len(index), (count, *values.shape[1:])
        if values.size <= _MOST_ADDED_IN_PLACE:
            np.add.at(total := np.zeros(shape, values.dtype), index, values)
            return total
        parts: Any = np.ones(size, values.dtype), index, np.arange(size + 1)
        sums: Floats = csc_array(parts, (count, size)) @ np.reshape(values, (size, -1))
        return sums.reshape(shape)

    def segment_min(self, values: Numbers, index: Integers, start: Numbers) -> Numbers:
        least = np.array(start)
        np.minimum.at(least, index.ravel(), values.ravel())
        return least

    def chunks(self, items: T, entries: int, devices: int = 1) -> Iterator[T]:
        leaves, structure = jax.tree.flatten(items)
        count = len(leaves[0])
        size = devices * max(1, min(_LONGEST_CHUNK, _CHUNK_ENTRIES // max(entries, 1)))
        size *= 1 if platform() == "cpu" else _LONGER_ON_GPU
        for first in range(0, count, size):
            if first + size <= count:
                part = [x[first : first + size] for x in leaves]
            else:
                part = [x.take(np.arange(first, first + size), 0, mode="clip") for x in leaves]
            yield jax.tree.unflatten(structure, part)

    def joined(self, chunks: Iterable[T], count: int) -> T:
        rest = iter(chunks)
        waiting = deque(islice(rest, _CHUNKS_AHEAD))
        leaves, structure = jax.tree.flatten(waiting[0])
        if len(waiting) == 1:
            return jax.tree.unflatten(structure, (np.asarray(x)[:count] for x in leaves))
        wholes, size = [np.empty((count, *x.shape[1:]), x.dtype) for x in leaves], len(leaves[0])
        for first in range(0, count, size):
            waiting.extend(islice(rest, 1))
            for whole, x in zip(wholes, jax.tree.leaves(waiting.popleft()), strict=True):
                whole[first : first + size] = np.asarray(x)[: count - first]
        return jax.tree.unflatten(structure, wholes)

    def linear_solve(self, product: Linear, rhs: Floats, solve: Linear) -> Floats:
        return solve(rhs)

    def agreed(self, tree: T, mesh: Mesh | None) -> T:
        return tree  # NumPy's sums have a fixed order.


HOST: Backend = _Host()
DEVICE = Backend()


def _mapped(
    items: Tree, shared: Tree, function: Callable[..., T], options: Tree, mesh: Mesh | None
) -> T:
    return map_items(lambda item: function(*shared, item, *options), mesh, items)


def over_items(
    backend: Backend,
    function: Callable[..., T],
    shared: tuple[Tree, ...],
    items: Tree,
    *options: object,
    mesh: Mesh | None = None,
    entries: int = 0,
) -> T:
    """The JAX function `function(*shared, item, *options)` of every item, on either backend.

    `entries` is the size of the largest matrix that the function makes for one item.
    """
    run = compiled_for(_mapped, items, shared, function=function, options=options, mesh=mesh)
    chunks = backend.chunks(items, entries, 1 if mesh is None else mesh.size)
    results: Iterator[T] = (run(chunk, shared) for chunk in chunks)
    return backend.joined(results, len(jax.tree.leaves(items)[0]))
