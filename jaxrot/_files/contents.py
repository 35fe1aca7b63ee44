"""What a graph file's records mean: variables in the order of their ids, and measurements."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxrot._files.kinds import SIZES, Kind
from jaxrot._files.records import Records, Table
from jaxrot._files.text import error_at, warn_about
from jaxrot._files.values import LARGEST, Floats, clip_eigenvalues, convention_scale, to_values
from jaxrot._files.weights import information_of


class Edges(NamedTuple):
    """The measurements of one record type."""

    kind: Kind
    indices: list[NDArray[np.int64]]
    """Into the variables that the kind's ids name, offsets aside."""
    offsets: list[Floats]
    values: Floats
    information: Floats


class Contents:
    def __init__(self, records: Records, convention: str) -> None:
        """With the convention "isam", all weights are square roots."""
        self.records, self.path, n = records, records.path, records.dimension or 2
        named: dict[str, set[int]] = {"pose": set(), "point": set(), "offset": set()}
        for table in records.tables.values():
            too_large = (abs(table.numbers[:, : SIZES[table.kind.value]]) > LARGEST).any(axis=1)
            records.refuse(table, too_large, lambda _: f"a coordinate is beyond {LARGEST}")
            for column, name in enumerate(table.kind.ids):
                named[name].update(table.ids(column))
        self.ids = {name: sorted(ids) for name, ids in named.items()}
        self._index = {name: {x: k for k, x in enumerate(ids)} for name, ids in self.ids.items()}
        shapes = {"pose": (n + 1, n + 1), "point": (n,), "offset": (n + 1, n + 1)}
        self.values = {name: np.full((len(named[name]), *shapes[name]), np.nan) for name in named}
        """NaN for a variable that has no vertex line."""
        self.vertex_lines: dict[int, tuple[str, int]] = {}
        for table in records.tables.values():
            if table.kind.role == "vertex":
                self._add_vertices(table)
        self.edges = [self._edges(x, convention) for x in records.tables.values() if x.kind.weights]
        if clipped := sum(clip_eigenvalues(x.information) for x in self.edges):
            count = sum(len(x.values) for x in self.edges)
            problem = f"{clipped} of {count} information matrices are not positive semi-definite"
            warn_about(self.path, f"{problem}, so their negative eigenvalues were clipped")
        self.fixed = {name: np.zeros(len(named[name]), bool) for name in ("pose", "point")}
        for id_, line in records.fixed.items():
            if owner := next((name for name in self.fixed if id_ in named[name]), None):
                self.fixed[owner][self._index[owner][id_]] = True
            elif id_ not in records.skipped_vertices:
                raise error_at(self.path, line, f"FIX names {id_}, which is no vertex")

    def _column(self, table: Table, column: int) -> NDArray[np.int64]:
        index = self._index[table.kind.ids[column]]
        return np.fromiter(map(index.__getitem__, table.ids(column)), np.int64)

    def _add_vertices(self, table: Table) -> None:
        (name,), index = table.kind.ids, self._column(table, 0)
        values, known = to_values(table.numbers, table.kind.value), self.values[name]
        new = np.isnan(known[index].reshape(len(index), -1)[:, 0])
        known[index[new][::-1]] = values[new][::-1]  # The first of several stays.
        differs = (known[index] != values).reshape(len(index), -1).any(axis=1)
        self.records.refuse(
            table, differs, lambda k: f"vertex {table.flat_ids[k]} already has a different {name}"
        )
        if self.records.keeps_text:
            self.vertex_lines |= {
                line: (name, k) for line, k in zip(table.lines, index.tolist(), strict=True)
            }

    def _edges(self, table: Table, convention: str) -> Edges:
        kind, indices, offsets = table.kind, [], []
        for column, name in enumerate(kind.ids):
            if name != "offset":
                indices.append(self._column(table, column))
                continue
            offsets.append(self.values[name][self._column(table, column)])
            is_missing = np.isnan(offsets[-1][:, 0, 0])
            if is_missing.any():
                k = int(is_missing.argmax())
                cause = f"no PARAMS record has the offset {table.ids(column)[k]}"
                raise error_at(self.path, table.lines[k], cause)
        with np.errstate(all="ignore"):
            information = information_of(self.records, table, roots=convention == "isam")
        too_large = ~(abs(information) < LARGEST**3).all(axis=(1, 2))
        self.records.refuse(table, too_large, lambda _: "the information overflows")
        information *= 1 if convention == "isam" else convention_scale(convention, kind.value)
        return Edges(kind, indices, offsets, to_values(table.numbers, kind.value), information)
