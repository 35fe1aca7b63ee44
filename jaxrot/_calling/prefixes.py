"""Arguments that give one value for each leaf of a pytree, or for a whole branch of it."""

import textwrap
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrot._calling.arrays import Tree
from jaxrot._calling.errors import BadArgument

_LONGEST_LIST = 60  # Of names in an error, in characters. A model may have hundreds.


class LeafValue(NamedTuple):
    """What a prefix holds for one leaf."""

    value: Any
    is_own: bool
    """Whether it stands at the leaf itself, and not at a branch above it."""
    name: str
    """The argument and the way to the leaf, such as `velocity['x']`."""


def _is_numbers(x: object) -> bool:
    kinds = Real, np.ndarray, jax.Array
    is_list = isinstance(x, list | tuple) and all(isinstance(n, kinds) for n in jax.tree.leaves(x))
    return is_list or hasattr(x, "__jax_array__")


def _children(tree: Tree) -> dict[str, tuple[str, Any]]:
    """The children of the root, each with its key as Python writes it, such as `['x']` or `.x`.

    They are filed under the bare key, so that a dict can be matched with a dataclass.
    """
    root = iter([False])  # The first node that JAX asks about is the root. All others are leaves.
    pairs, _ = jax.tree.flatten_with_path(tree, is_leaf=lambda _: next(root, True))
    keystr = jax.tree_util.keystr
    return {keystr(path, simple=True): (keystr(path), child) for path, child in pairs}


def leaf_names(argument: str, tree: Tree) -> list[str]:
    """The way to each leaf, as Python writes it, such as `start['x']`."""
    return [argument + jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]


def spread_prefix(
    argument: str, prefix: Tree, tree: Tree, of: str = "the parameters"
) -> list[LeafValue]:
    """The part of `prefix` for each leaf of `tree`, which errors call `of`.

    A dict may leave out parts, which then get None. It also matches other mappings, such as Flax's
    `State`.
    """
    is_leaf = jax.tree_util.all_leaves([tree])
    if prefix is None or jax.tree_util.all_leaves([prefix]) or (is_leaf and _is_numbers(prefix)):
        return [LeafValue(prefix, is_leaf, name) for name in leaf_names(argument, tree)]
    if not jax.tree.leaves(tree):  # Such as a branch that `optax.masked` hides.
        return []
    given, wanted = _children(prefix), _children(tree)
    if extra := [key for k, (key, _) in given.items() if k not in wanted]:
        keys = textwrap.shorten(", ".join(key for key, _ in wanted.values()), _LONGEST_LIST)
        got = "one array there" if is_leaf else f"only {keys} there"
        raise BadArgument(argument + extra[0], f"match a part of {of}", got)
    missing = [key for k, (key, _) in wanted.items() if k not in given]
    if missing and not isinstance(prefix, Mapping):
        raise BadArgument(argument, f"be a prefix of {of}", f"nothing for {argument}{missing[0]}")
    return [
        part
        for k, (key, child) in wanted.items()
        for part in spread_prefix(argument + key, given[k][1] if k in given else None, child, of)
    ]
