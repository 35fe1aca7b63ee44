"""The parameters of `least_squares` as one flat vector of unknowns, within their bounds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot._backend import DEVICE, Flags, Floats
from jaxrot._calling.arrays import Tree, as_array
from jaxrot._calling.errors import BadArgument
from jaxrot._calling.prefixes import leaf_names, spread_prefix
from jaxrot._compiler.context import is_traced, values_of
from jaxrot._compiler.programs.sharding import varying
from jaxrot._least_squares.algebra import expanded_plus
from jaxrot._least_squares.manifold import ORDINARY, Space, item_rank, magnitudes, tangent_shape


class Bounds(NamedTuple):
    lower: Floats
    upper: Floats

    def admit_a_number(self) -> Flags:
        return (self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)

    def clip(self, x: Floats) -> Floats:
        """Unlike `jnp.clip`, it has the slope 1 on a bound."""
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Unknowns:
    """It holds no data, so what is compiled of its methods serves any."""

    spaces: tuple[Space, ...] = field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = field(metadata={"static": True})
    """Of each leaf's tangent."""
    bounds: list[Bounds] | None
    sides: Array | None = None
    """Once that is known, −1 or 1 for each unknown whose lower or upper bound is active."""

    @classmethod
    def of(cls, spaces: tuple[Space, ...], params: Tree, bounds: Tree) -> "Unknowns":
        """Traced bounds that cross cannot be refused, and make the result NaN."""
        shapes = tuple(map(_tangents, spaces, (x.shape for x in jax.tree.leaves(params))))
        if bounds is None:
            return cls(spaces, shapes, None)
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise BadArgument("bounds", "be a pair (lower, upper)", repr(bounds), TypeError)
        lower = _one_side("bounds[0]", bounds[0], -np.inf, params, spaces, shapes)
        upper = _one_side("bounds[1]", bounds[1], np.inf, params, spaces, shapes)
        each = list(map(Bounds, lower, upper))
        for name, own in zip(leaf_names("init", params), values_of(each), strict=True):
            if not is_traced(own) and not own.admit_a_number().all():
                index = np.argwhere(~own.admit_a_number())[0].tolist()
                place = f"{name}{index or ''}"
                got = f"{own.lower[*index]} to {own.upper[*index]} for {place}"
                raise BadArgument("bounds", "not cross", got)
        return cls(spaces, shapes, each)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def zero(self, params: Tree) -> Array:
        return varying(jnp.zeros(self.size, jax.tree.leaves(params)[0].dtype), params)

    def _map(self, function: Any, params: Tree, flat: Floats) -> Tree:
        """`function(space, leaf, its part of a flat vector)` for each leaf."""
        leaves, structure = jax.tree.flatten(params)
        parts = jnp.split(flat, np.cumsum([math.prod(x) for x in self.shapes])[:-1])
        tangents = map(jnp.reshape, parts, self.shapes)
        return jax.tree.unflatten(structure, map(function, self.spaces, leaves, tangents))

    def _ordinary(self, params: Tree) -> Array:
        """The leaves without a group, laid out as a step. The others are zero."""
        return _flat(
            self._map(lambda s, g, v: g if s is ORDINARY else v, params, self.zero(params))
        )

    def _with_ordinary(self, params: Tree, flat: Floats) -> Tree:
        return self._map(lambda space, g, x: x if space is ORDINARY else g, params, flat)

    def _box(self, dtype: np.dtype[Any]) -> Bounds:
        sides = zip(*self.bounds or [], strict=True)
        return Bounds(*(_flat([jnp.asarray(x).astype(dtype) for x in side]) for side in sides))

    def _free_part(self, step: Floats) -> Floats:
        return step if self.sides is None else jnp.where(self.sides == 0, step, 0)

    def room(self, params: Tree) -> tuple[Floats, Floats] | None:
        if self.bounds is None:
            return None
        lower, upper = self._box((x := self._ordinary(params)).dtype)
        return lower - x, upper - x

    def plus(self, params: Tree, step: Floats) -> Tree:
        step = self._free_part(step)
        moved = self._map(lambda space, g, v: space.plus(g, v), params, step)
        if self.bounds is None:
            return moved
        box, x = self._box(step.dtype), self._ordinary(params)
        # A step that goes up to a bound lands on it, however the sum is rounded.
        y = jnp.where((step < 0) & (step <= box.lower - x), box.lower, x + step)
        y = jnp.where((step > 0) & (step >= box.upper - x), box.upper, y)
        return self._with_ordinary(moved, box.clip(y))

    def expanded(self, params: Tree, step: Floats, order: int) -> Tree:
        """`plus` to that order, for derivatives at a step of zero."""

        def move(space: Space, g: Array, v: Array) -> Array:
            function = partial(expanded_plus, space, order=order)
            for _ in range(0 if space is ORDINARY else g.ndim - item_rank(space)):
                function = jax.vmap(function)
            return function(jnp.asarray(g), v)

        return self._map(move, params, self._free_part(step))

    def clipped(self, params: Tree) -> Tree:
        """NaN if the bounds cross."""
        box = self._box((x := self._ordinary(params)).dtype)
        return self._with_ordinary(params, DEVICE.nan_unless(box.admit_a_number(), box.clip(x)))

    def hold(self, params: Tree) -> Tree:
        """With the active bounds themselves in place of the unknowns that are on them."""
        if self.sides is None:
            return params
        lower, upper = self._box((x := self._ordinary(params)).dtype)
        x = jnp.where(self.sides < 0, lower, jnp.where(self.sides > 0, upper, x))
        return self._with_ordinary(params, x)

    def magnitudes(self, params: Tree) -> Array:
        """For each unknown, the size of the numbers that a step is rounded into."""
        each = partial(magnitudes, DEVICE)
        return _flat(list(map(each, self.spaces, jax.tree.leaves(params), self.shapes)))

    def to_tangent(self, params: Tree, cotangent: Tree) -> Array:
        pull_back = jax.vjp(partial(self.expanded, params, order=1), self.zero(params))[1]
        return pull_back(cotangent)[0]


def _flat(tree: Tree) -> Array:
    return jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(tree)])


def _tangents(space: Space, shape: tuple[int, ...]) -> tuple[int, ...]:
    batch = len(shape) - item_rank(space)
    return *shape[:batch], *tangent_shape(space, shape[batch:])


def _one_side(
    argument: str, prefix: Tree, free: float, params: Tree, spaces: Sequence[Space], shapes: Any
) -> Any:
    """An array for each leaf, in the shape of its tangent."""
    given = spread_prefix(argument, prefix, params)
    for (bound, is_own, _), shape, space in zip(given, shapes, spaces, strict=True):
        array = as_array(argument, free if bound is None else bound)[0]
        if space is not ORDINARY:
            if is_own and (is_traced(values_of(array)) or np.isfinite(values_of(array)).any()):
                raise BadArgument(
                    argument, "be None or infinite at a leaf with a group", repr(bound)
                )
            array = np.float32(free)
        try:
            yield (jnp if is_traced(array) else np).broadcast_to(array, shape)
        except ValueError:
            raise BadArgument(argument, f"broadcast to the shape {shape}", array.shape) from None
