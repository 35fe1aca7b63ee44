"""The lines of a g2o, TORO or iSAM file, ready to be written with other values."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from jaxrot._calling.errors import BadArgument, warn
from jaxrot.io._records import KINDS
from jaxrot.io._text import format_row
from jaxrot.io._values import Floats, to_numbers
from jaxrot.io._weights import BOTH_CONVENTIONS, note, scale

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
