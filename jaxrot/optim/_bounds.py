"""The `bounds` of `least_squares`, checked, and laid out as a step is."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrot._backend import Flags, Floats, Tree
from jaxrot._calling.arrays import as_array
from jaxrot._calling.context import is_traced, values_of
from jaxrot._calling.errors import BadArgument
from jaxrot._calling.prefixes import spread_prefix
from jaxrot._least_squares.manifold import Manifold, Ordinary


class Bounds(NamedTuple):
    lower: Floats
    upper: Floats

    def admit_a_number(self) -> Flags:
        return (self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)

    def clip(self, x: Floats) -> Floats:
        """Unlike `jnp.clip`, it has the slope 1 on a bound."""
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))


def _one_side(argument: str, prefix: Any, free: float, params: Tree, manifold: Manifold) -> Any:
    """An array for each leaf, in the shape of its tangent."""
    given, tangents = (
        spread_prefix(argument, prefix, params),
        jax.tree.leaves(manifold.shapes(params)),
    )
    for (bound, is_own, _), like, space in zip(given, tangents, manifold.spaces, strict=True):
        array = as_array(argument, free if bound is None else bound)[0]
        if space is not Ordinary:
            if is_own and (is_traced(values_of(array)) or np.isfinite(values_of(array)).any()):
                raise BadArgument(
                    argument, "be None or infinite at a leaf with a group", repr(bound)
                )
            array = np.float32(free)
        try:
            yield (jnp if is_traced(array) else np).broadcast_to(array, like.shape)
        except ValueError:
            raise BadArgument(
                argument, f"broadcast to the shape {like.shape}", array.shape
            ) from None


def checked_bounds(bounds: Any, params: Tree, manifold: Manifold) -> list[Bounds]:
    """Those of each leaf. Traced ones that cross cannot be refused, and make the result NaN."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise BadArgument("bounds", "be a pair (lower, upper)", repr(bounds), TypeError)
    lower = _one_side("bounds[0]", bounds[0], -np.inf, params, manifold)
    upper = _one_side("bounds[1]", bounds[1], np.inf, params, manifold)
    each = list(map(Bounds, lower, upper))
    for (path, _), own in zip(jax.tree.leaves_with_path(params), values_of(each), strict=True):
        if not is_traced(own) and not own.admit_a_number().all():
            index = np.argwhere(~own.admit_a_number())[0].tolist()
            place = f"init{jax.tree_util.keystr(path)}{index or ''}"
            got = f"{own.lower[*index]} to {own.upper[*index]} for {place}"
            raise BadArgument("bounds", "not cross", got)
    return each


def joined(each: list[Bounds], dtype: np.dtype[Any]) -> Bounds:
    sides = zip(*each, strict=True)
    return Bounds(*(jnp.concatenate([jnp.ravel(x).astype(dtype) for x in side]) for side in sides))
