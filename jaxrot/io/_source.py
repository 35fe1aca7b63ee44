"""A graph that remembers the file it came from."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxrot.factorgraph import FactorGraph
from jaxrot.io._bal import BalScript
from jaxrot.io._script import Script


@dataclass(frozen=True)
class Source:
    """Two reads of one file compare equal, so `jit` traces only once."""

    graph: FactorGraph = field(compare=False)
    """As it was read."""
    script: Script | BalScript = field(compare=False)
    fingerprint: object
    """Of the text, and of how it was read."""

    @property
    def ids(self) -> NDArray[np.integer] | None:
        """Of the poses."""
        if not isinstance(self.script, Script):
            return None
        ids = self.script.ids["pose"]
        if min(ids, default=0) < 0 and max(ids) >= 2**63:
            raise ValueError(f"the ids {min(ids)} and {max(ids)} fit no one 64-bit type")
        return np.array(ids, np.int64 if max(ids, default=0) < 2**63 else np.uint64)

    @property
    def convention(self) -> str | None:
        return self.script.convention if isinstance(self.script, Script) else None


@dataclass(frozen=True, eq=False)
class FileGraph(FactorGraph):
    source: Source | None = field(default=None, repr=False)


def _flatten(graph: FileGraph) -> tuple[Any, Any]:
    return (graph.params, graph.factors, graph.fixed), (tuple(graph.groups.items()), graph.source)


def _unflatten(static: Any, children: Any) -> FileGraph:
    (groups, source), (params, factors, fixed) = static, children
    return FileGraph(params, dict(groups), factors, fixed, source)


jax.tree_util.register_pytree_node(FileGraph, _flatten, _unflatten)
