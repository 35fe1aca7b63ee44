"""Running a function of one item over all the items."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from jaxrot._compiler.programs import run_compiled
from jaxrot._compiler.sharding import map_items
from jaxrot._solver.machine import DEVICE, Machine

T = TypeVar("T")
# On the host, items go through compiled code in chunks of two sizes, so new sizes compile nothing.
_CHUNK, _LARGE_CHUNK = 512, 8192
_USUAL_ENTRIES = 1024  # Items with larger matrices get shorter chunks, or filling up would be dear.


def chunks(items: T, entries: int, devices: int = 1) -> Iterator[T]:
    """Of NumPy arrays. The last is filled up with copies of the last item."""
    leaves, structure = jax.tree.flatten(items)
    count = len(leaves[0])
    usual = _CHUNK if count < 3 * _LARGE_CHUNK else _LARGE_CHUNK
    size = devices * max(1, usual * _USUAL_ENTRIES // max(entries, _USUAL_ENTRIES))
    for first in range(0, count, size):
        if first + size <= count:
            part = [x[first : first + size] for x in leaves]
        else:
            part = [x.take(np.arange(first, first + size), 0, mode="clip") for x in leaves]
        yield jax.tree.unflatten(structure, part)


def _mapped(shared: Any, items: Any, function: Any, options: Any, mesh: Mesh | None) -> Any:
    return map_items(lambda item: function(*shared, item, *options), mesh, items)


def over_items(
    machine: Machine,
    function: Callable[..., T],
    shared: tuple[Any, ...],
    items: Any,
    *options: object,
    mesh: Mesh | None = None,
    entries: int = 0,
) -> T:
    """`function(*shared, item, *options)` of every item. The options are static.

    `entries` is the size of the largest matrix that the function makes for one item.
    """

    def run(items: Any) -> Any:
        return run_compiled(_mapped, shared, items, function=function, options=options, mesh=mesh)

    result: T
    if machine is DEVICE:
        result = run(items)
    else:
        count = len(jax.tree.leaves(items)[0])
        # All are dispatched before any is read, so that JAX runs ahead of Python.
        parts = list(map(run, chunks(items, entries, 1 if mesh is None else mesh.size)))
        result = jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)
    return result
