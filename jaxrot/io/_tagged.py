"""g2o, TORO and iSAM, whose lines each start with a record type."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxrot import se2, se3
from jaxrot._calling.errors import BadArgument
from jaxrot._files.contents import Contents, Edges
from jaxrot._files.kinds import KINDS
from jaxrot._files.placing import place_missing
from jaxrot._files.records import Records
from jaxrot._files.text import FilePath, Line, warn_about, warn_about_ids
from jaxrot._files.values import Floats, to_numbers
from jaxrot._files.weights import ROOTS_NOTE, file_format, holds_square_roots
from jaxrot._files.writing import format_row
from jaxrot.factorgraph import Factor, FactorGraph, between, prior
from jaxrot.io import _residuals
from jaxrot.io._source import FileGraph, Masks

TAGGED = "g2o", "toro", "isam"
_RESIDUALS: dict[str, Callable[..., Any]] = {
    "between": _residuals.sensor_between,
    "prior": _residuals.sensor_prior,
    "position": _residuals.position,
    "sighting": _residuals.sighting,
    "bearing": _residuals.bearing,
}


def _factor(edges: Edges, groups: dict[str, Any]) -> Factor:
    kind, indices, offsets, values, information = edges
    name = kind.ids[0]
    if kind.role == "between" and not offsets:
        return between(groups[name], name, np.column_stack(indices), values, information)
    if kind.role == "prior" and not offsets:
        return prior(groups[name], name, indices[0], values, information)
    variables = list(zip(kind.ids, indices, strict=False))
    return Factor(_RESIDUALS[kind.role], variables, (values, *offsets), (), information)


def _with_anchors(contents: Contents) -> Masks:
    """The fixed variables, and the first pose of each part that nothing else holds."""
    held, count = np.concatenate(list(contents.fixed.values())), len(contents.ids["pose"])
    # Poses and points are numbered together, points last. An edge with one end is a prior.
    links = [np.zeros((2, 0), int)]
    for edges in contents.edges:
        ends = [
            index + count * (name == "point")
            for name, index in zip(edges.kind.ids, edges.indices, strict=False)
        ]
        if len(ends) == 1:
            held[ends[0]] = True
        else:
            links.append(np.array(ends))
    pairs = np.hstack(links)
    _, part = connected_components(coo_array((np.ones(pairs.shape[1]), pairs), (len(held),) * 2))
    parts, first = np.unique(part[:count], return_index=True)
    fixed = contents.fixed["pose"].copy()
    fixed[first[~np.isin(parts, part[held])]] = True
    return contents.fixed | {"pose": fixed}


@dataclass
class _Text:
    """What it takes to write the file again."""

    format: str
    tags: dict[str, str]
    """The vertex record of each name."""
    texts: dict[int, str]
    """The records as they were written, by line number."""
    vertex_lines: dict[int, tuple[str, int]]
    """For the line of each vertex, the name and the index of its variable."""
    comments: list[str]
    ids: dict[str, list[int]]
    fixed_ids: list[int]
    """Those on the file's `FIX` lines."""
    fixed: Masks
    """As they were read, with the poses that the reader chose to hold."""

    def lines(
        self,
        path: FilePath,
        params: dict[str, Floats],
        changed: Masks,
        fixed: Masks,
    ) -> Iterator[str]:
        if self.format == "g2o":
            warn_about_ids(path, [x for ids in self.ids.values() for x in ids])
        numbers = {name: to_numbers(x, KINDS[self.tags[name]].value) for name, x in params.items()}

        def vertex(name: str, k: int) -> str:
            return format_row(self.tags[name], self.ids[name][k], *numbers[name][k].tolist())

        # Offsets come first in g2o, and a vertex before its edges.
        offsets = {line for line, (name, _) in self.vertex_lines.items() if name == "offset"}
        yield from (self.texts[line] for line in sorted(offsets))
        listed = set(self.vertex_lines.values())
        everyone = ((name, k) for name, x in params.items() for k in range(len(x)))
        yield from (vertex(*which) for which in everyone if which not in listed)
        for line, text in self.texts.items():
            if line not in offsets:
                which = self.vertex_lines.get(line)
                yield vertex(*which) if which and changed[which[0]][which[1]] else text
        # Last, for GTSAM reads no further than one of these.
        yield from (f"FIX {id_}" for id_ in self._fixed_ids(fixed))
        yield from (f"#{comment}" for comment in self.comments)

    def _fixed_ids(self, fixed: Masks) -> list[int]:
        if all(np.array_equal(mask, self.fixed[name]) for name, mask in fixed.items()):
            return self.fixed_ids
        ids = {name: [self.ids[name][k] for k in np.flatnonzero(x)] for name, x in fixed.items()}
        if shared := {*ids.get("point", ())} & {*self.ids["pose"]}:
            expected = "hold no point with a pose's id, for FIX is the pose's"
            raise BadArgument("graph.fixed", expected, min(shared))
        of_other_vertices = {*self.fixed_ids} - {*self.ids["pose"], *self.ids["point"]}
        return [*itertools.chain(*ids.values()), *sorted(of_other_vertices)]


def read_tagged(
    path: FilePath, lines: Iterable[Line], format: str | None, convention: str
) -> FileGraph:
    records = Records(path, KINDS, keeps_text=True).read(lines)
    wanted, format, skipped = format, file_format(records, format), records.skipped_summary
    if convention == "isam" or holds_square_roots(records, format, wanted):
        # Written again it has vertices, and nothing else would tell it from TORO's.
        convention = "isam"
        records.comments += [ROOTS_NOTE] * (ROOTS_NOTE not in records.comments)
    contents = Contents(records, convention)
    names = [name for name in ("pose", "point") if contents.ids[name]]
    if not names:
        raise ValueError(f"{path} holds no poses or points" + (skipped and f", only {skipped}"))
    if records.skipped.keys() - {"EQUIV"}:  # TORO's are redundant.
        warn_about(path, f"the records {skipped} are kept for writing, but are not in the cost")
    place_missing(contents)
    groups: dict[str, Any] = {"pose": se3 if records.dimension == 3 else se2, "point": None}
    params, groups, fixed = (
        {name: x[name] for name in names}
        for x in (contents.values, groups, _with_anchors(contents))
    )
    # In reverse, so that the first record type that fits each name is the one that stays.
    tags = {
        kind.ids[0]: tag
        for tag, kind in reversed(KINDS.items())
        if kind.role == "vertex" and kind.dimension == records.dimension and format in kind.formats
    }
    text = _Text(
        format,
        tags,
        records.texts,
        contents.vertex_lines,
        records.comments,
        contents.ids,
        list(records.fixed),
        fixed,
    )
    factors = [_factor(edges, groups) for edges in contents.edges]
    return FileGraph.of(
        FactorGraph(params, groups, factors, fixed), text.lines, contents.ids["pose"]
    )
