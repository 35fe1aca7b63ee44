"""The lines of a graph file, as one table for each record type."""

import contextlib
import math
import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from jaxrot._files.kinds import SIZES, Kind
from jaxrot._files.text import FilePath, Line, as_floats, as_id, error_at, is_number, is_title
from jaxrot._files.values import Floats


@dataclass
class Table:
    """The records of one type, in the file's order."""

    kind: Kind
    flat_ids: list[int] = field(default_factory=list)
    flat_numbers: "array[float]" = field(default_factory=lambda: array("d"))
    lines: "array[int]" = field(default_factory=lambda: array("q"))

    def ids(self, column: int) -> list[int]:
        return self.flat_ids[column :: len(self.kind.ids)]

    @property
    def numbers(self) -> Floats:
        return np.frombuffer(self.flat_numbers).reshape(-1, self.kind.size)

    @property
    def weights(self) -> Floats:
        return self.numbers[:, SIZES[self.kind.value] :]


@dataclass
class Records:
    path: FilePath
    kinds: Mapping[str, Kind]
    """Those to read. The others are only counted."""
    keeps_text: bool = False
    dimension: int | None = None
    tables: dict[str, Table] = field(default_factory=dict)
    fixed: dict[int, int] = field(default_factory=dict)
    """From id to line."""
    skipped: Counter[str] = field(default_factory=Counter)
    skipped_vertices: set[int] = field(default_factory=set)
    texts: dict[int, str] = field(default_factory=dict)
    """By line: known records with blanks between their fields, and the others as they were."""
    comments: list[str] = field(default_factory=list)

    def read(self, lines: Iterable[Line]) -> Self:
        for line in lines:
            try:
                text = self._add(line) if line.fields else None
            except ValueError as error:
                raise error_at(self.path, line.number, error) from None
            if self.keeps_text:
                if text is not None:
                    self.texts[line.number] = text
                if line.comment and text is not line.text:
                    self.comments.append(line.comment)
        return self

    def _add(self, line: Line) -> str | None:
        """Take in a line, and return its text if it keeps its place."""
        tag, fields = line.fields[0].upper(), line.fields[1:]
        if tag in self.kinds:
            self._add_record(tag, fields, line.number)
            return " ".join([tag, *fields])
        if tag == "FIX" and fields:
            self.fixed.update(dict.fromkeys(map(as_id, fields), line.number))
            return None
        if not fields and any(known.startswith(tag) for known in [*self.kinds, "FIX"]):
            raise ValueError(f"the line is cut off after {tag!r}")
        is_record = (
            re.fullmatch(r"[A-Z][\w:]*", line.fields[0])
            and line.fields[0] == tag
            and any(map(is_number, fields))
        )
        if not (self.tables or is_record) and is_title(line.fields):
            self.comments.append(f" {line.text.partition('#')[0]}")
            return None
        if re.match(r"\W*[-+.\d]|$", tag) or re.split(r"[\s,;|]", tag)[0] in self.kinds:
            raise ValueError(
                f"expected a record type and then one kind of separator, got {tag[:40]!r}"
            )
        self.skipped[tag[:40]] += 1
        if tag.startswith("VERTEX"):
            with contextlib.suppress(ValueError):
                self.skipped_vertices.update(map(as_id, fields[:1]))
        return line.text

    def _add_record(self, tag: str, fields: list[str], line: int) -> None:
        kind = self.kinds[tag]
        if (table := self.tables.get(tag)) is None:
            if (self.dimension or kind.dimension) != kind.dimension:
                raise ValueError(
                    f"{tag} follows {self.dimension}D records, and a graph cannot mix 2D and 3D"
                )
            self.dimension, table = kind.dimension, self.tables.setdefault(tag, Table(kind))
        count = len(kind.ids)
        # These two may leave their weights out.
        if tag in ("EDGE3", "POINT3") and len(fields) == count + (n := SIZES[kind.value]):
            fields = fields + [str(int(i == j)) for i in range(n) for j in range(i, n)]
        if len(fields) != count + kind.size:
            raise ValueError(f"{tag} needs {count + kind.size} numbers, got {len(fields)}")
        table.flat_ids.extend(map(as_id, fields[:count]))
        numbers = as_floats(fields[count:])
        table.flat_numbers.extend(numbers)
        table.lines.append(line)
        if kind.value == "quaternion" and math.hypot(*numbers[3:7]) < 1e-100:
            raise ValueError("the quaternion is zero")

    def refuse(self, table: Table, bad: Any, cause: Callable[[int], str]) -> None:
        """The first of the table's records that is `bad`."""
        if np.any(bad):
            k = int(np.argmax(bad))
            raise error_at(self.path, table.lines[k], cause(k))

    @property
    def skipped_summary(self) -> str:
        return ", ".join(f"{tag} ({count})" for tag, count in self.skipped.most_common(20))
