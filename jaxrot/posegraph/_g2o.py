"""Between g2o files and pose graphs."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrot import io
from jaxrot._calling.errors import reporting
from jaxrot.factorgraph import FactorGraph
from jaxrot.posegraph._graph import PoseGraph, of_factors


@reporting
def read_g2o(
    path: str | os.PathLike[str],
    *,
    convention: str | None = None,
    clip_information: bool = False,
    skip: Sequence[str] = (),
    encoding: str = "utf-8",
) -> PoseGraph:
    """Read the poses, the plain edges and the `FIX` lines of a g2o file, as NumPy arrays.

    The poses are (N, 4, 4) in space or (N, 3, 3) in the plane, in float64 and sorted by id. Any
    other measurement is refused, unless its record type is in `skip`. `io.read_graph` reads those
    too, and describes `convention`, `clip_information` and `encoding`.
    """
    options: Any = {"convention": convention, "clip_information": clip_information, "skip": skip}
    graph: Any = io.read_graph(path, "g2o", encoding=encoding, **options)
    script = graph.source.script
    if others := [x for x in script.edge_lines if x not in ("EDGE_SE2", "EDGE_SE3:QUAT")]:
        raise ValueError(
            f"{path}, line {script.edge_lines[others[0]][0]}: a PoseGraph has no place for "
            f"{others[0]}. Use io.read_graph, or leave it out with skip={[*skip, *others]}"
        )
    if "pose" not in graph.params:
        raise ValueError(f"{path} holds no poses")
    poses, groups = ({"pose": x["pose"]} for x in (graph.params, graph.groups))
    found = of_factors(replace(graph, params=poses, groups=groups))
    stated = set(script.fixed_ids)
    fixed: Any = np.array([x in stated for x in script.ids["pose"]])
    return replace(found, fixed=fixed, group=None)


@reporting
def write_g2o(
    path: str | os.PathLike[str], graph: PoseGraph | FactorGraph, *, convention: str | None = None
) -> None:
    """Write the graph as `io.write_graph` does, but as g2o whatever it was read from.

    The poses are those of `se3` (N, 4, 4), `se2` (N, 3, 3) or `quat_pose` (N, 7). A 3D graph needs
    a `convention`, unless it was read in one.
    """
    script = getattr(getattr(graph, "source", None), "script", None)
    if isinstance(graph, FactorGraph) and script and getattr(script, "format", None) != "g2o":
        graph = of_factors(graph)
    io.write_graph(path, graph, convention=convention)
