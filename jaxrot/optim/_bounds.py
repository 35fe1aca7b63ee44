"""Box constraints, by an active set.

A step is clipped to the box. An unknown that lies on a bound, and that the gradient pushes against
it, is active: its column is left out of the next step. So an undamped step that promises nothing
shows that the Karush–Kuhn–Tucker conditions hold.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxrot._calling.arrays import as_array
from jaxrot._calling.context import is_traced, values_of
from jaxrot._calling.errors import BadArgument
from jaxrot._solver.machine import Flags, Floats
from jaxrot._solver.manifold import Manifold, Ordinary, spread_prefix


class Bounds(NamedTuple):
    """Each has an array for every leaf of the parameters, or None if that has a group."""

    lower: list[Floats | None]
    upper: list[Floats | None]

    def _pairs(self) -> list[tuple[Any, Any]]:
        return list(zip(self.lower, self.upper, strict=True))

    def are_valid(self) -> Flags:
        each = (_admit_a_number(a, b).all() for a, b in self._pairs() if a is not None)
        return jnp.array([True, *each]).all()

    def clip(self, params: Any) -> Any:
        """Unlike `jnp.clip`, it has the slope 1 on a bound."""
        leaves, structure = jax.tree.flatten(params)
        clipped = (
            x if a is None else jnp.where(x < a, a, jnp.where(x > b, b, x))
            for x, (a, b) in zip(leaves, self._pairs(), strict=True)
        )
        return jax.tree.unflatten(structure, clipped)

    def sides(self, params: Any, gradient: Any) -> list[Array]:
        """In the tangent: −1 where the lower bound is active, 1 where the upper is, or else 0."""
        parts = zip(jax.tree.leaves(params), jax.tree.leaves(gradient), self._pairs(), strict=True)
        return [
            jnp.zeros_like(slope, jnp.int8)
            if a is None
            else ((x >= b) & (slope < 0)).astype(jnp.int8)
            - ((x <= a) & (slope > 0)).astype(jnp.int8)
            for x, slope, (a, b) in parts
        ]

    def hold(self, params: Any, sides: list[Array]) -> Any:
        """With each active bound in place of its unknown, which then follows it."""
        leaves, structure = jax.tree.flatten(params)
        held = (
            x if a is None else jnp.where(side < 0, a, jnp.where(side > 0, b, x))
            for x, side, (a, b) in zip(leaves, sides, self._pairs(), strict=True)
        )
        return jax.tree.unflatten(structure, held)


def are_inactive(sides: list[Array]) -> Array:
    """As one flat mask."""
    mask: Array = ravel_pytree(sides)[0] == 0
    return mask


def _admit_a_number(lower: Floats, upper: Floats) -> Flags:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def _one_side(argument: str, prefix: Any, free: float, params: Any, manifold: Manifold) -> Any:
    given, arrays = spread_prefix(argument, prefix, params), list[Any]()
    for (bound, is_own), x, space in zip(
        given, jax.tree.leaves(params), manifold.spaces, strict=True
    ):
        array = as_array(argument, free if bound is None else bound)[0]
        if space is not Ordinary:
            if is_own and (is_traced(known := values_of(array)) or np.isfinite(known).any()):
                raise BadArgument(
                    argument, "be None or infinite at a leaf with a group", repr(bound)
                )
            arrays.append(None)
            continue
        xp = jnp if is_traced(array) else np
        try:
            arrays.append(xp.broadcast_to(xp.asarray(array, x.dtype), x.shape))
        except ValueError:
            raise BadArgument(argument, f"broadcast to the shape {x.shape}", array.shape) from None
    return arrays


def checked_bounds(bounds: Any, params: Any, manifold: Manifold) -> Bounds:
    """Traced bounds that cross are left to `Bounds.are_valid`."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise BadArgument("bounds", "be a pair (lower, upper)", repr(bounds), TypeError)
    lower = _one_side("bounds[0]", bounds[0], -np.inf, params, manifold)
    upper = _one_side("bounds[1]", bounds[1], np.inf, params, manifold)
    for (path, _), a, b in zip(jax.tree.leaves_with_path(params), lower, upper, strict=True):
        a, b = values_of((a, b))
        if a is not None and not is_traced(a, b):
            for index in np.argwhere(~_admit_a_number(a, b))[:1].tolist():
                place = f"init{jax.tree_util.keystr(path)}{index or ''}"
                raise BadArgument("bounds", "not cross", f"{a[*index]} to {b[*index]} for {place}")
    return Bounds(lower, upper)
