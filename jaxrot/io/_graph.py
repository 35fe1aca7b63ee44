"""Graph files of any format."""

import hashlib
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxrot._calling.errors import BadArgument, one_of, reporting
from jaxrot._files.kinds import KINDS
from jaxrot._files.text import FilePath, Line, is_number, is_title, read_lines
from jaxrot._files.values import finite_floats
from jaxrot._files.writing import write_lines
from jaxrot.factorgraph import FactorGraph
from jaxrot.io._bal import read_bal
from jaxrot.io._source import FileGraph
from jaxrot.io._tagged import TAGGED, read_tagged


def _sniffed(lines: Iterator[Line]) -> tuple[list[Line], bool]:
    """The lines up to the first record, and whether that starts with a number, as BAL's does."""
    head = []
    for line in lines:
        head.append(line)
        if line.fields and (line.fields[0].upper() in KINDS or not is_title(line.fields)):
            return head, is_number(line.fields[0])
    return head, False


@reporting
def read_graph(
    path: FilePath, format: str | None = None, *, convention: str = "gtsam"
) -> FactorGraph:
    """Read a graph with all its records. There is one factor for each record type.

    The variables are `"pose"`, (n, 3, 3) in the plane or (n, 4, 4) in space, and if there are any,
    `"point"`, (m, 2) or (m, 3). Each is in the order of its ids. BAL also has `"lens"` (n, 3),
    which is (f, k₁, k₂), and its poses take the world into the camera's frame.

    Variables with no vertex line are placed by following the edges. Except in BAL, the first pose
    of each connected part that has no prior and no `FIX` is fixed.

    Args:
        path: The file.
        format: `"g2o"`, `"toro"`, `"isam"` or `"bal"`. By default the content decides.
        convention: What the rotation block of a 3D g2o information matrix weighs: the rotation
            vector (`"gtsam"`), or the quaternion's vector part (`"g2o"`), which is half as long.
            `"isam"` says that the weights are square roots of information.
    """
    one_of("format", format, (None, *TAGGED, "bal"))
    one_of("convention", convention, ("gtsam", "g2o", "isam"))
    lines = read_lines(path)
    head, is_bal = _sniffed(lines) if format is None else ([], format == "bal")
    digest = hashlib.blake2b()

    def digested(line: Line) -> Line:
        digest.update(f"{line.text}\n".encode(errors="replace"))
        return line

    lines = map(digested, itertools.chain(head, lines))
    graph = read_bal(path, lines) if is_bal else read_tagged(path, lines, format, convention)
    assert graph.source is not None
    fingerprint = digest.digest(), format, convention
    return replace(graph, source=replace(graph.source, fingerprint=fingerprint))


def _is_unchanged(now: Any, read: Any) -> Any:
    """For each item, whether it is what was read, perhaps rounded to a narrower dtype."""
    now = np.asarray(now)
    return (now == read.astype(now.dtype)).all(axis=tuple(range(1, now.ndim)))


@reporting
def write_graph(path: FilePath, graph: FactorGraph) -> None:
    """Write a graph that `read_graph` gave, in that format, with its present `params` and `fixed`.

    Measurements, unknown records and variables that have not moved keep their digits, also if
    the graph has been through float32. Change it with `dataclasses.replace`, and keep the shapes
    that were read.
    """
    if not isinstance(graph, FileGraph) or graph.source is None:
        raise BadArgument("graph", "come from read_graph", type(graph).__name__, TypeError)
    read = graph.source.graph
    shapes, wanted = (jax.tree.map(np.shape, dict(x.params)) for x in (graph, read))
    if shapes != wanted:
        raise BadArgument("graph.params", f"have the shapes that were read, {wanted}", shapes)
    now, then = jax.tree.leaves(graph.factors), jax.tree.leaves(read.factors)
    if list(map(np.shape, now)) != list(map(np.shape, then)) or not all(
        x.all() for x in map(_is_unchanged, now, then)
    ):
        expected = "be those that were read, which are what is written"
        raise BadArgument("graph.factors", expected, "others")
    params, changed, fixed = {}, {}, {}
    for name, original in read.params.items():
        params[name] = finite_floats(f"graph.params[{name!r}]", graph.params[name])
        changed[name] = ~_is_unchanged(graph.params[name], original)
        params[name][~changed[name]] = original[~changed[name]]
        fixed[name] = np.asarray((graph.fixed or {}).get(name, np.zeros(len(original), bool)))
    write_lines(path, graph.source.lines(path, params, changed, fixed))
