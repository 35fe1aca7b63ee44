"""A graph that remembers the file it came from."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxrot._files.text import FilePath
from jaxrot._files.values import Floats
from jaxrot.factorgraph import FactorGraph

Masks = dict[str, NDArray[np.bool_]]
"""For each name in a graph, one flag for each of its variables."""
_Writer = Callable[[FilePath, dict[str, Floats], Masks, Masks], Iterable[str]]


@dataclass(frozen=True)
class Source:
    """Where a graph came from. Two reads of one file compare equal, so `jit` traces only once."""

    graph: FactorGraph = field(compare=False)
    """As it was read."""
    lines: _Writer = field(compare=False)
    """Gives the lines to write, from the path, the values, which changed, and which are fixed."""
    ids: list[int] | None = field(compare=False, default=None)
    """Of the poses."""
    fingerprint: object = field(default_factory=object)
    """Of the text, and of how it was read."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"fingerprint": object()} | state)  # An older pickle has none.


@dataclass(frozen=True, eq=False)
class FileGraph(FactorGraph):
    source: Source | None = field(default=None, repr=False)

    @classmethod
    def of(cls, graph: FactorGraph, lines: _Writer, ids: list[int] | None = None) -> "FileGraph":
        # The caller gets copies, so that changes made in place can be told from the original.
        mine = jax.tree.map(np.copy, graph)
        return cls(mine.params, mine.groups, mine.factors, mine.fixed, Source(graph, lines, ids))


def _flatten(graph: FileGraph) -> tuple[Any, Any]:
    return (graph.params, graph.factors, graph.fixed), (tuple(graph.groups.items()), graph.source)


def _unflatten(static: Any, children: Any) -> FileGraph:
    (groups, source), (params, factors, fixed) = static, children
    return FileGraph(params, dict(groups), factors, fixed, source)


jax.tree_util.register_pytree_node(FileGraph, _flatten, _unflatten)
