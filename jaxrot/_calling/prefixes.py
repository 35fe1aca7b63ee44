"""Arguments that give one value for each leaf of a pytree, or for a whole branch of it."""

from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrot._calling.errors import BadArgument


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


def _children(tree: Any) -> dict[str, tuple[str, Any]]:
    """The children of the root, each with its key as Python writes it, such as `['x']` or `.x`.

    They are filed under the bare key, so that a dict can be matched with a dataclass.
    """
    root = iter([False])  # The first node that JAX asks about is the root. All others are leaves.
    pairs, _ = jax.tree.flatten_with_path(tree, is_leaf=lambda _: next(root, True))
    keystr = jax.tree_util.keystr
    return {keystr(path, simple=True): (keystr(path), child) for path, child in pairs}


def spread_prefix(
    argument: str, prefix: Any, tree: Any, of: str = "the parameters"
) -> list[LeafValue]:
    """The part of `prefix` for each leaf of `tree`, which errors call `of`.

    A dict also matches other mappings, such as Flax's `State`.
    """
    is_leaf = jax.tree_util.all_leaves([tree])
    if prefix is None or jax.tree_util.all_leaves([prefix]) or (is_leaf and _is_numbers(prefix)):
        paths = (jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree))
        return [LeafValue(prefix, is_leaf, argument + path) for path in paths]
    given, wanted = _children(prefix), _children(tree)
    faults = [f"an extra {argument}{key}" for k, (key, _) in given.items() if k not in wanted]
    faults += [f"no {argument}{key}" for k, (key, _) in wanted.items() if k not in given and key]
    if given.keys() != wanted.keys():
        expected = f"be a prefix of {of}, {jax.tree.structure(tree)}"
        raise BadArgument(argument, expected, " and ".join(faults) or repr(prefix))
    return [
        part
        for k, (key, child) in wanted.items()
        for part in spread_prefix(argument + key, given[k][1], child, of)
    ]
