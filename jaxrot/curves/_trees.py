"""Pytrees of group elements and ordinary arrays, for which `group` is a pytree prefix."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxrot._calling.arrays import (
    AnyArray,
    ItemShape,
    Tree,
    as_array,
    as_numbers,
    batch_axis,
    batch_shapes,
    element_shape,
)
from jaxrot._calling.errors import BadArgument
from jaxrot._calling.prefixes import LeafValue, leaf_names, spread_prefix
from jaxrot._families import AnyGroup, Groups

ItemOf = Callable[[Any], tuple[int, ...]]
"""From a group to the shape of one item, which is an element or a tangent."""


class Leaf(NamedTuple):
    name: str
    """The argument and the way to the leaf, such as `start['x']`."""
    group: Any
    """None for an ordinary array."""
    value: Any
    """As the caller gave it."""
    shape: tuple[int, ...]

    @classmethod
    def of(cls, name: str, group: AnyGroup, value: Tree) -> Self:
        return cls(name, group, value, as_array(name, value)[0].shape)

    def batch(self, item: ItemShape | None = None) -> tuple[int, ...]:
        """The axes before its items, by default its group's elements. It refuses other shapes."""
        item = element_shape(self.group) if item is None else item
        return batch_shapes({self.name: self}, {self.name: item})[self.name]


@dataclass(frozen=True)
class Vectors:
    """Ordinary vectors under addition, with as much of a group as the curves ask for."""

    size: int

    exp = project = staticmethod(jnp.asarray)
    compose = plus = staticmethod(jnp.add)
    minus = staticmethod(jnp.subtract)

    def identity(self, dtype: DTypeLike | None = None) -> Array:
        return jnp.zeros(self.size, dtype)

    def adjoint(self, g: Array) -> Array:
        return jnp.eye(self.size, dtype=g.dtype)


def _stacked_shape(x: Tree) -> tuple[int, ...] | None:
    """That of nested lists and tuples as one array, or None if they do not make one."""
    if type(x) in (list, tuple):
        shapes = set(map(_stacked_shape, x)) or {()}
        return None if len(shapes) > 1 or (shape := shapes.pop()) is None else (len(x), *shape)
    is_array = hasattr(x, "shape") or isinstance(x, Real)
    return tuple(getattr(x, "shape", ())) if is_array else None


def leaves_of(
    group: Groups, argument: str, tree: Tree, counted: bool, item_of: ItemOf = element_shape
) -> tuple[list[Leaf], Any]:
    """The arrays in a tree, each with its group, and the tree's structure.

    If they are `counted`, as keyframes are, a list of equal shapes is one array. A tuple is a
    branch, unless it is all that one group gets, and its parts have too few axes to be leaves.
    """

    def is_array(x: Tree) -> bool:
        if x is tree and type(x) in (list, tuple) and jax.tree_util.all_leaves([group]):
            shape, rank = _stacked_shape(x), len(item_of(group)) + counted
            return shape is not None and (isinstance(x, list) or len(shape) <= rank)
        if isinstance(x, list) and not (x is tree and isinstance(group, list | tuple)):
            are_numbers = all(isinstance(n, Real) for n in jax.tree.leaves(x))
            return _stacked_shape(x) is not None if counted else are_numbers
        return hasattr(x, "__jax_array__")

    values, structure = jax.tree.flatten(tree, is_array)
    if not values:
        raise BadArgument(argument, "hold at least one array", repr(tree))
    outline = jax.tree.unflatten(structure, range(len(values)))
    groups = spread_prefix("group", group, outline, f"`{argument}`")
    for part in groups:
        if part.value is not None:
            element_shape(part.value, part.name)
    names = leaf_names(argument, outline)
    return list(map(Leaf.of, names, (part.value for part in groups), values)), structure


def _flat(leaf: Leaf, item: tuple[int, ...]) -> AnyArray:
    """An ordinary array that broadcasts to such items, with each as a vector."""
    x, batch = as_array(leaf.name, leaf.value)[0], leaf.shape[: max(len(leaf.shape) - len(item), 0)]
    try:
        whole = (np if isinstance(x, np.ndarray) else jnp).broadcast_to(x, batch + item)
    except ValueError:
        raise BadArgument(leaf.name, f"broadcast to items of shape {item}", leaf.shape) from None
    return whole.reshape(*batch, math.prod(item))


class Tracks(NamedTuple):
    """A tree whose leaves each hold the same count of items, such as keyframes."""

    leaves: list[Leaf]
    structure: Any
    axis: int
    """The one that counts the items of an ordinary array."""

    @classmethod
    def of(
        cls,
        group: Groups,
        argument: str,
        tree: Tree,
        fewest: int,
        item_of: ItemOf = element_shape,
        **clocks: Any,
    ) -> Self:
        """Of leaves (..., count, *item), which broadcast with the `clocks`, `times` and `t`."""
        leaves, structure = leaves_of(group, argument, tree, counted=True, item_of=item_of)
        clocks = {name: as_numbers(name, x)[0] for name, x in clocks.items()}
        times = clocks["times"].shape if "times" in clocks else ()
        ranks = [len(x.batch(("count", *item_of(x.group)))) for x in leaves if x.group is not None]
        axis = min(ranks, default=len(times[:-1]))
        # Where there are several leaves, an error should name the one that does not fit the times.
        count: Any = times[-1] if times and leaves[1:] else None
        for x in leaves:
            if x.group is None and len(x.shape) <= axis:
                raise BadArgument(x.name, f"hold its items along axis {axis}", f"shape {x.shape}")
            item = x.shape[axis + 1 :] if x.group is None else item_of(x.group)
            count = x.shape[-1 - len(item)] if count is None else count
            items: dict[str, ItemShape] = {x.name: (count, *item), "times": (count,), "t": ()}
            batch_shapes(clocks | {x.name: x}, items)
        if count < fewest:
            raise BadArgument(argument, f"hold at least {fewest} elements", count)
        return cls(leaves, structure, axis)

    @classmethod
    def along(cls, axis: int, group: Groups, argument: str, tree: Tree) -> Self:
        """Of leaves (..., *element), whose items follow each other along a batch axis."""
        leaves, structure = leaves_of(group, argument, tree, counted=True)
        ranks = (0 if x.group is None else len(x.shape) - len(x.batch()) for x in leaves)
        axes = [batch_axis(axis, x.shape, n, x.name) for x, n in zip(leaves, ranks, strict=True)]
        first, count = leaves[0].name, leaves[0].shape[axes[0]]
        for x, own in zip(leaves, axes, strict=True):
            if own != axes[0]:
                got = f"axis {axes[0]} of `{first}` and axis {own} of `{x.name}`"
                raise BadArgument("axis", "count from the front if the leaves differ in rank", got)
            if x.shape[own] != count:
                expected = f"have {count} items along axis {own}, as `{first}` has"
                raise BadArgument(x.name, expected, f"shape {x.shape}")
        return cls(leaves, structure, axes[0])

    def _item(self, leaf: Leaf) -> tuple[int, ...]:
        return leaf.shape[self.axis + 1 :]

    def elements(self, argument: str, prefix: Tree, of: str) -> list[Any]:
        """For each leaf None, or its element in a prefix of the tree, as `map` would pass it."""

        def element(track: Leaf, part: LeafValue) -> AnyArray | None:
            if part.value is None:
                return None
            leaf = Leaf.of(part.name, track.group, part.value)
            if leaf.group is None:
                if leaf.shape and not part.is_own:  # Such as a rotation for `(so3, None)`.
                    raise BadArgument(leaf.name, "be an array of its own", "one for its branch")
                return _flat(leaf, self._item(track))
            leaf.batch()
            return leaf.value

        outline = self.structure.unflatten(range(len(self.leaves)))
        return list(map(element, self.leaves, spread_prefix(argument, prefix, outline, of)))

    def map(self, function: Callable[..., Array], *beside: Sequence[Any]) -> Tree:
        """The tree of `function(group, array, ...)`, to which ordinary arrays are `Vectors`."""

        def of_leaf(leaf: Leaf, *others: AnyArray | None) -> Array:
            if leaf.group is not None:
                return function(leaf.group, leaf.value, *others)
            item = self._item(leaf)
            flat = function(Vectors(math.prod(item)), _flat(leaf, item), *others)
            return flat.reshape(flat.shape[:-1] + item)

        return self.structure.unflatten(map(of_leaf, self.leaves, *beside))
