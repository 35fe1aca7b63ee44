"""Factors of one kind as one, so that a graph may be built an item at a time."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrot._calling.arrays import AnyArray
from jaxrot._compiler.context import concatenated
from jaxrot.factorgraph._graph import Factor

_MOST_COMPARED = 256  # Entries of a shared array. Larger ones have to be the same object.


class Sources(NamedTuple):
    """The factors that were merged. Their items follow each other."""

    positions: tuple[int, ...]
    """In `graph.factors`."""
    counts: tuple[int, ...]

    def label(self, part: str, aliases: Mapping[str, str], item: int) -> tuple[str, int]:
        """The name of a part of the factor that an item came from, and the item's number there."""
        k = min(bisect_right(list(accumulate(self.counts)), item), len(self.counts) - 1)
        name = f"graph.factors[{self.positions[k]}]{part}"
        return aliases.get(name, name), item - sum(self.counts[:k])

    def split(self, items: AnyArray) -> dict[int, Any]:
        """By position."""
        spans = zip(self.positions, self.counts, accumulate(self.counts), strict=True)
        return {position: items[end - count : end] for position, count, end in spans}


def item_count(factor: Factor) -> int:
    """Of a factor whose indices are arrays (m,)."""
    index: Any = factor.variables[0][1]
    return len(index)


def _identity(x: Any) -> Hashable:
    """Equal for two values that are sure to mean the same."""
    if type(x) is tuple:
        return tuple(map(_identity, x))
    if x is None or isinstance(x, str | int | float):
        return repr(x)
    if isinstance(x, np.ndarray) and x.size <= _MOST_COMPARED:
        return x.dtype, x.shape, x.tobytes()
    return id(x)


def _function_identity(function: Any) -> object:
    """Not by `==` alone, for which named tuples of any two classes can be equal."""
    if isinstance(function, tuple):
        return type(function), *map(_function_identity, function)
    try:
        hash(function)
    except TypeError:
        return id(function)
    return type(function), function


def _kind(factor: Factor) -> object:
    """All but the items. Traced arrays are kept apart from concrete ones, which can be checked."""
    indices: list[Any] = [index for _, index in factor.variables]
    leaves, structure = jax.tree.flatten(factor.args)
    information: Any = factor.information
    if information is not None and information.shape[:-2] not in ((), indices[0].shape):
        return id(factor)  # It will be refused.
    return (
        _function_identity(factor.residual),
        tuple(name for name, _ in factor.variables),
        structure,
        tuple((type(x), x.dtype, x.shape[1:]) for x in indices + leaves),
        information is None or (type(information), information.dtype, information.shape[-2:]),
        _identity((factor.loss, *factor.shared)),
    )


def _as_one(factors: list[Factor]) -> Factor:
    first = factors[0]
    if len(factors) == 1:
        return first

    def items(factor: Factor) -> Any:
        information: Any = factor.information
        if information is not None and information.ndim == 2:
            information = information[None].repeat(item_count(factor), axis=0)
        return [index for _, index in factor.variables], factor.args, information

    indices, args, information = jax.tree.map(lambda *x: concatenated(x), *map(items, factors))
    variables = [(name, x) for (name, _), x in zip(first.variables, indices, strict=True)]
    return Factor(first.residual, variables, args, first.shared, information, first.loss)


def merged(factors: Sequence[Factor]) -> list[tuple[Factor, Sources]]:
    """For factors whose arrays are NumPy's or traced, and have one leading axis."""
    kinds = defaultdict(list)
    for position, factor in enumerate(factors):
        kinds[_kind(factor)].append(position)
    groups = ((tuple(x), [factors[k] for k in x]) for x in kinds.values())
    return [(_as_one(x), Sources(places, tuple(map(item_count, x)))) for places, x in groups]
