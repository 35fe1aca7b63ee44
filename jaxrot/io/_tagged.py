"""The graph that a file's records describe, and the same lines written with other values."""

import itertools
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxrot import se2, se3
from jaxrot._calling.errors import BadArgument, warn
from jaxrot.factorgraph import Factor, FactorGraph, between, prior
from jaxrot.io import _residuals
from jaxrot.io._records import (
    BOTH_CONVENTIONS,
    KINDS,
    Kind,
    Records,
    Table,
    convention_of,
    information_of,
    note,
    noted,
    scale,
)
from jaxrot.io._text import format_row
from jaxrot.io._values import Floats, to_numbers, to_values

Masks: TypeAlias = dict[str, NDArray[np.bool_]]
"""For each name in a graph, one flag for each of its variables."""
Measurements: TypeAlias = tuple[NDArray[np.integer], Floats, Floats]
"""The indices (m, 1) of priors or (m, 2) of edges, their poses, and their information."""
_TAGS = {2: ("EDGE_PRIOR_SE2", "EDGE_SE2"), 3: ("EDGE_SE3_PRIOR", "EDGE_SE3:QUAT")}


@dataclass(frozen=True)
class Script:
    format: str
    dimension: int
    convention: str | None
    """None if it makes no difference."""
    ids: dict[str, list[int]]
    texts: dict[int, str] = field(default_factory=dict)
    """The records, by line number."""
    vertex_lines: dict[int, tuple[str, int]] = field(default_factory=dict)
    """For the line of each vertex, the name and the index of its variable."""
    edge_lines: dict[str, list[int]] = field(default_factory=dict)
    """Those of the measurements, by record type."""
    comments: list[str] = field(default_factory=list)
    fixed_ids: list[int] = field(default_factory=list)
    """Those on the file's `FIX` lines."""
    fixed: Masks = field(default_factory=dict)
    """As they were read, with the poses that the reader chose to hold."""

    def with_measurements(self, every: Iterable[Measurements], convention: str | None) -> Self:
        """As g2o's priors and edges, in place of its own."""
        old = set(itertools.chain(*self.edge_lines.values()))
        texts = {line: text for line, text in self.texts.items() if line not in old}
        vertex_lines, ids = self.vertex_lines.copy(), np.array(self.ids["pose"], object)
        lines, offset = itertools.count(max(self.texts, default=0) + 1), list[int]()
        for indices, poses, information in every:
            kind = KINDS[tag := _TAGS[self.dimension][indices.shape[1] - 1]]
            if kind.value == "quaternion" and convention not in ("gtsam", "g2o"):
                expected = "say which program the 3D weights are for"
                raise BadArgument("convention", expected, f"{convention}. {BOTH_CONVENTIONS}")
            if "offset" in kind.ids and not offset:  # g2o's prior is on a sensor, here the body.
                offset, line = [max(self.ids["offset"], default=-1) + 1], next(lines)
                texts[line] = format_row("PARAMS_SE3OFFSET", *offset, 0, 0, 0, 0, 0, 0, 1)
                vertex_lines[line] = "offset", 0
            weights = (information + information.mT) / 2 / scale(convention, kind)
            upper = weights[:, *np.triu_indices(kind.residual_size)]
            numbers = np.c_[to_numbers(poses, kind.value), upper]
            own = offset if "offset" in kind.ids else []
            for named, row in zip(ids[indices], numbers, strict=True):
                texts[next(lines)] = format_row(tag, *named, *own, *row.tolist())
        noted = convention if self.dimension == 3 else None
        # With no masks as read, all that is held gets a FIX: a new prior would free a first pose.
        return replace(self, convention=noted, texts=texts, vertex_lines=vertex_lines, fixed={})

    def lines(self, params: dict[str, Floats], changed: Masks, fixed: Masks) -> Iterator[str]:
        """A variable that has not `changed` keeps the digits that it was read from."""
        ids = [x for name in params for x in self.ids[name]]
        if self.format == "g2o" and not 0 <= min(ids) <= max(ids) < 2**31:
            warn(f"ids span {min(ids)} to {max(ids)}, but g2o reads only non-negative 32-bit ids")
        # The first record type that fits each name.
        kinds = [(tag, x) for tag, x in KINDS.items() if self.format in x.formats][::-1]
        tags = {
            x.ids[0]: tag for tag, x in kinds if x.dimension == self.dimension and not x.weights
        }
        numbers = {name: to_numbers(x, KINDS[tags[name]].value) for name, x in params.items()}

        def vertex(name: str, k: int) -> str:
            return format_row(tags[name], self.ids[name][k], *numbers[name][k].tolist())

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
        yield from [f"#{note(self.convention)}"] if self.convention else []

    def _fixed_ids(self, fixed: Masks) -> list[int]:
        if all(np.array_equal(mask, self.fixed.get(name, ())) for name, mask in fixed.items()):
            return self.fixed_ids
        ids = {name: [self.ids[name][k] for k in np.flatnonzero(x)] for name, x in fixed.items()}
        if shared := {*ids.get("point", ())} & {*self.ids["pose"]}:
            expected = "hold no point with a pose's id, for FIX is the pose's"
            raise BadArgument("graph.fixed", expected, min(shared))
        of_other_vertices = {*self.fixed_ids} - {*self.ids["pose"], *self.ids["point"]}
        return [*itertools.chain(*ids.values()), *sorted(of_other_vertices)]


class _Edges(NamedTuple):
    """The measurements of one record type."""

    kind: Kind
    indices: list[NDArray[np.int64]]
    """Into the variables that the kind's ids name, offsets aside."""
    offsets: list[Floats]
    values: Floats
    information: Floats


class _Variables:
    """The poses, the points and the sensors' offsets."""

    def __init__(self, records: Records) -> None:
        self.records, n = records, records.dimension
        named: dict[str, set[int]] = {"pose": set(), "point": set(), "offset": set()}
        for table in records.tables.values():
            for column, name in enumerate(table.kind.ids):
                named[name].update(table.ids(column))
        self.ids = {name: sorted(ids) for name, ids in named.items()}
        self._index = {name: {x: k for k, x in enumerate(ids)} for name, ids in self.ids.items()}
        shapes = {"pose": (n + 1, n + 1), "point": (n,), "offset": (n + 1, n + 1)}
        self.values = {name: np.full((len(named[name]), *shapes[name]), np.nan) for name in named}
        """NaN for a variable that has no vertex line."""
        self.lines: dict[int, tuple[str, int]] = {}
        for table in records.tables.values():
            if table.kind.role == "vertex":
                self._add_vertices(table)
        is_missing = _missing(self.values["pose"])
        for id_, line in records.other_vertices.items():
            if id_ in named["pose"] and is_missing[self._index["pose"][id_]]:
                raise records.text.error(line, f"pose {id_} has a vertex of an unknown type")
        self.fixed = {name: np.zeros(len(named[name]), bool) for name in ("pose", "point")}
        for id_, line in records.fixed.items():
            if owner := next((name for name in self.fixed if id_ in named[name]), None):
                self.fixed[owner][self._index[owner][id_]] = True
            elif id_ not in records.other_vertices:
                raise records.text.error(line, f"FIX names {id_}, which is no vertex")

    def _column(self, table: Table, column: int) -> NDArray[np.int64]:
        index = self._index[table.kind.ids[column]]
        return np.fromiter(map(index.__getitem__, table.ids(column)), np.int64)

    def _add_vertices(self, table: Table) -> None:
        (name,), index = table.kind.ids, self._column(table, 0)
        values, known = to_values(table.numbers, table.kind.value), self.values[name]
        _fill(known, index, values)
        differs = (known[index] != values).reshape(len(index), -1).any(axis=1)
        self.records.refuse(
            table, differs, lambda k: f"vertex {table.flat_ids[k]} already has a different {name}"
        )
        self.lines |= {x: (name, k) for x, k in zip(table.lines, index.tolist(), strict=True)}

    def edges(self, table: Table, information: Floats) -> _Edges:
        kind, indices, offsets = table.kind, [], []
        for column, name in enumerate(kind.ids):
            if name != "offset":
                indices.append(self._column(table, column))
                continue
            offsets.append(self.values[name][self._column(table, column)])
            if (is_missing := _missing(offsets[-1])).any():
                cause = f"no PARAMS record has the offset {table.ids(column)[is_missing.argmax()]}"
                self.records.refuse(table, is_missing, cause)
        return _Edges(kind, indices, offsets, to_values(table.numbers, kind.value), information)


def _missing(values: Floats) -> Any:
    return np.isnan(values).any(axis=tuple(range(1, values.ndim)))


def _follow(poses: Floats, edges: Sequence[_Edges]) -> None:
    """Breadth first from the poses that are known, and from the identity where none is."""
    neighbours = defaultdict(list)
    for _, (i, j), offsets, steps, _ in edges:
        steps = offsets[0] @ steps @ np.linalg.inv(offsets[1]) if offsets else steps
        each = zip(i.tolist(), j.tolist(), steps, np.linalg.inv(steps), strict=True)
        for a, b, forth, back in each:
            neighbours[a].append((b, forth))
            neighbours[b].append((a, back))
    missing = _missing(poses)

    def spread(queue: deque[int]) -> None:
        while queue:
            for b, step in neighbours[a := queue.popleft()]:
                if missing[b]:
                    poses[b], missing[b] = poses[a] @ step, False
                    queue.append(b)

    spread(deque(np.flatnonzero(~missing).tolist()))
    for root in range(len(poses)):
        if missing[root]:
            poses[root], missing[root] = np.eye(poses.shape[-1]), False
            spread(deque([root]))


def _fill(known: Floats, index: NDArray[Any], values: Floats) -> None:
    """Each missing one from the first of its values."""
    wanted = _missing(known)[index]
    known[index[wanted][::-1]] = values[wanted][::-1]


def _place_missing(known: dict[str, Floats], every: list[_Edges]) -> None:
    """Give values to the variables that have no vertex line."""
    poses, points = known["pose"], known["point"]

    def of_role(role: str) -> list[_Edges]:
        return [edges for edges in every if edges.kind.role == role]

    for kind, (i,), offsets, values, _ in of_role("prior"):
        _fill(known[kind.ids[0]], i, values @ np.linalg.inv(offsets[0]) if offsets else values)
    if _missing(poses).any():
        _follow(poses, of_role("between"))
    for kind, (i, j), offsets, seen, _ in of_role("sighting") + of_role("bearing"):
        if kind.role == "bearing":  # One unit along the ray.
            seen = np.c_[np.cos(seen), np.sin(seen)]
        sensors = poses[i] @ offsets[0] if offsets else poses[i]
        _fill(points, j, (sensors[:, :-1, :-1] @ seen[..., None])[..., 0] + sensors[:, :-1, -1])


def _factor(edges: _Edges, groups: dict[str, Any]) -> Factor:
    kind, indices, offsets, values, information = edges
    name = kind.ids[0]
    if kind.role == "between" and not offsets:
        return between(groups[name], name, np.column_stack(indices), values, information)
    if kind.role == "prior" and not offsets:
        return prior(groups[name], name, indices[0], values, information)
    variables = list(zip(kind.ids, indices, strict=False))
    return Factor(_residuals.BY_ROLE[kind.role], variables, (values, *offsets), (), information)


def _with_anchors(stated: Masks, every: list[_Edges]) -> Masks:
    """The fixed variables, and the first pose of each part that nothing else holds."""
    held, count = np.concatenate(list(stated.values())), len(stated["pose"])
    # Poses and points are numbered together, points last. An edge with one end is a prior.
    links = [np.zeros((2, 0), int)]
    for edges in every:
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
    fixed = stated["pose"].copy()
    fixed[first[~np.isin(parts, part[held])]] = True
    return stated | {"pose": fixed}


def read_tagged(
    records: Records, format: str | None, convention: str | None, clip_information: bool
) -> tuple[FactorGraph, Script]:
    """For g2o, TORO and iSAM, whose lines each start with a record type."""
    is_stated, format, variables = format is not None, records.format(format), _Variables(records)
    if not (names := [name for name in ("pose", "point") if variables.ids[name]]):
        raise ValueError(f"{records.text.path} holds no poses or points")
    convention = convention_of(records, format, is_stated, convention)
    tables = {tag: x for tag, x in records.tables.items() if x.kind.weights}
    edges = [
        variables.edges(x, information_of(records, x, convention, clip_information))
        for x in tables.values()
    ]
    _place_missing(variables.values, edges)
    groups: dict[str, Any] = {"pose": se3 if records.dimension == 3 else se2, "point": None}
    params, groups, fixed = (
        {name: x[name] for name in names}
        for x in (variables.values, groups, _with_anchors(variables.fixed, edges))
    )
    script = Script(
        format=format, dimension=records.dimension, convention=convention, ids=variables.ids,
        texts=records.texts, vertex_lines=variables.lines,
        edge_lines={tag: x.lines for tag, x in tables.items()},
        comments=[x for x in records.comments if not noted(x)],
        fixed_ids=list(records.fixed), fixed=fixed,
    )  # fmt: skip
    return FactorGraph(params, groups, [_factor(x, groups) for x in edges], fixed), script
