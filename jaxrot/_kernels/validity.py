"""The work of `is_valid` and `check`: how far arrays are from being elements of each group."""

from collections import OrderedDict
from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import checkify

from jaxrot._calling.arrays import ArrayLike, ItemShape, as_array, batch_shapes
from jaxrot._calling.errors import BadArgument
from jaxrot._kernels.linalg import determinant, gram, identity_like

Defects = dict[str, Array]
"""Each way of being invalid, in words, with its size for every item."""
Measure = Callable[[Array], Defects]

# Room for entries rounded to six digits, and for some hundred float32 products in a row.
_DEFAULT_ATOL = 3e-5


@partial(jax.jit, static_argnums=(2, 3))
def _faults(
    g: Array, atol: Array, rank: int, measure: Measure
) -> tuple[Array, OrderedDict[str, Array]]:
    """Whether each item is valid, and a mask for each cause, the most basic first."""
    finite = jnp.isfinite(g)
    masks = OrderedDict({"not finite": ~finite.all(axis=range(-rank, 0))})
    g = jnp.where(finite, jnp.asarray(jax.lax.stop_gradient(g), float), 0)
    masks.update(
        {cause: ~(size <= jnp.asarray(atol, g.dtype)) for cause, size in measure(g).items()}
    )
    return ~reduce(jnp.logical_or, masks.values()), masks


def _examine(
    g: ArrayLike, atol: float | None, element: ItemShape, measure: Measure
) -> tuple[Array, dict[str, Array]]:
    array = as_array("g", g)[0]
    batch_shapes({"g": array}, {"g": element})
    if atol is None:
        eps = jnp.finfo(array.dtype).eps if jnp.issubdtype(array.dtype, jnp.floating) else 0
        atol = max(_DEFAULT_ATOL, 4 * float(eps))
    tolerance = as_array("atol", atol)[0]
    if tolerance.ndim or (isinstance(tolerance, np.ndarray) and not tolerance >= 0):
        raise BadArgument("atol", "be one number, at least 0", atol)
    return _faults(array, tolerance, len(element), measure)


def is_valid(g: ArrayLike, atol: float | None, element: ItemShape, measure: Measure) -> Array:
    return _examine(g, atol, element, measure)[0]


def check(
    module: str, g: ArrayLike, atol: float | None, element: ItemShape, measure: Measure
) -> Array:
    (valid, masks), array = _examine(g, atol, element, measure), jnp.asarray(g)
    table = jnp.stack(list(masks.values()), axis=-1)
    if table.size == 0:
        return array
    *index, cause = jnp.unravel_index(jax.lax.argmax(table.ravel(), 0, jnp.int32), table.shape)
    place = f" at index [{', '.join('{}' for _ in index)}]" if index else ""
    messages = [f"{module}.check: `g`{place} is {words}" for words in masks]
    if isinstance(table, jax.core.Tracer):
        for k, message in enumerate(messages):
            checkify.debug_check(~(table.any() & (cause == k)), message, *index)
        if jnp.issubdtype(array.dtype, jnp.floating):
            # ∞·0, because a NaN constant would trip jax_debug_nans on valid input.
            spoiled = jnp.where(valid, jnp.zeros((), array.dtype), jnp.inf) * 0
            return array + jnp.expand_dims(spoiled, range(-len(element), 0))
    elif table.any():
        raise ValueError(messages[cause].format(*index))
    return array


def of_rotation(R: Array) -> Defects:
    return {
        "not orthogonal": abs(gram(R) - identity_like(R)).max(axis=(-2, -1)),
        "a reflection": jnp.where(determinant(R) < 0, jnp.inf, 0),
    }


def of_pose(T: Array) -> Defects:
    last_row = abs(T - identity_like(T))[..., -1, :].max(axis=-1)
    return of_rotation(T[..., :-1, :-1]) | {"wrong in its last row": last_row}


def of_quaternion(q: Array) -> Defects:
    length = jnp.linalg.norm(q, axis=-1)
    return {"zero": jnp.where((q == 0).all(-1), jnp.inf, 0), "not of unit length": abs(length - 1)}
