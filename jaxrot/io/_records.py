"""The record types of g2o, TORO and iSAM, and a file's lines as one table for each type."""

import math
import re
from array import array
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxrot.io._text import Text, as_floats, as_id, is_number
from jaxrot.io._values import LARGEST, SIZES, Floats


class Kind(NamedTuple):
    """A record is its tag, its ids, its value, and for an edge a triangle of weights."""

    formats: str
    dimension: int
    role: str
    ids: tuple[str, ...]
    value: str
    """A key of `SIZES`."""
    weights: str = ""
    """By rows: "upper" information, a "covariance" or a "root". Or "toro" information."""

    @property
    def residual_size(self) -> int:
        return 6 if self.value == "quaternion" else SIZES[self.value]

    @property
    def size(self) -> int:
        return SIZES[self.value] + bool(self.weights) * math.comb(self.residual_size + 1, 2)


_ONE, _TWO, _SEEN, _OFFSET = ("pose",), ("pose", "pose"), ("pose", "point"), ("offset",)

KINDS = {
    "VERTEX_SE2": Kind("g2o", 2, "vertex", _ONE, "planar"),
    "VERTEX_XY": Kind("g2o isam", 2, "vertex", ("point",), "xy"),
    "PARAMS_SE2OFFSET": Kind("g2o", 2, "vertex", _OFFSET, "planar"),
    "EDGE_SE2": Kind("g2o", 2, "between", _TWO, "planar", "upper"),
    "EDGE_SE2_OFFSET": Kind("g2o", 2, "between", _TWO + 2 * _OFFSET, "planar", "upper"),
    "EDGE_PRIOR_SE2": Kind("g2o", 2, "prior", _ONE, "planar", "upper"),
    "EDGE_PRIOR_SE2_XY": Kind("g2o", 2, "position", _ONE, "xy", "upper"),
    "EDGE_SE2_XY": Kind("g2o", 2, "sighting", _SEEN, "xy", "upper"),
    "EDGE_SE2_POINTXY_OFFSET": Kind("g2o", 2, "sighting", _SEEN + _OFFSET, "xy", "upper"),
    "EDGE_BEARING_SE2_XY": Kind("g2o", 2, "bearing", _SEEN, "angle", "upper"),
    "VERTEX_SE3:QUAT": Kind("g2o", 3, "vertex", _ONE, "quaternion"),
    "VERTEX_TRACKXYZ": Kind("g2o isam", 3, "vertex", ("point",), "xyz"),
    "PARAMS_SE3OFFSET": Kind("g2o", 3, "vertex", _OFFSET, "quaternion"),
    "EDGE_SE3:QUAT": Kind("g2o", 3, "between", _TWO, "quaternion", "upper"),
    "EDGE_SE3_OFFSET": Kind("g2o", 3, "between", _TWO + 2 * _OFFSET, "quaternion", "upper"),
    "EDGE_SE3_PRIOR": Kind("g2o", 3, "prior", _ONE + _OFFSET, "quaternion", "upper"),
    "EDGE_SE3_XYZ_PRIOR": Kind("g2o", 3, "position", _ONE + _OFFSET, "xyz", "upper"),
    "EDGE_SE3_TRACKXYZ": Kind("g2o", 3, "sighting", _SEEN + _OFFSET, "xyz", "upper"),
    "EDGE_POINTXYZ_PRIOR": Kind("g2o", 3, "prior", ("point",), "xyz", "upper"),
    "VERTEX2": Kind("toro isam", 2, "vertex", _ONE, "planar"),
    "VERTEX": Kind("toro", 2, "vertex", _ONE, "planar"),
    "EDGE2": Kind("toro isam", 2, "between", _TWO, "planar", "toro"),
    "EDGE": Kind("toro", 2, "between", _TWO, "planar", "toro"),
    "VERTEX3": Kind("toro isam", 3, "vertex", _ONE, "rpy"),
    "EDGE3": Kind("toro isam", 3, "between", _TWO, "rpy", "upper"),
    "ODOMETRY": Kind("isam", 2, "between", _TWO, "planar", "covariance"),
    "LANDMARK": Kind("isam", 2, "sighting", _SEEN, "xy", "covariance"),
    "POINT3": Kind("isam", 3, "sighting", _SEEN, "xyz", "root"),
}
# Other types that constrain nothing: vertices, parameters, raw data, and TORO's redundant EQUIV.
_NO_MEASUREMENT = re.compile(r"(VERTEX|PARAMS).*|.*LASER\d*|.*DATA|EQUIV")


@dataclass
class Table:
    """The records of one type, in the file's order."""

    kind: Kind
    flat_ids: list[int] = field(default_factory=list)
    flat_numbers: "array[float]" = field(default_factory=lambda: array("d"))
    lines: list[int] = field(default_factory=list)

    def ids(self, column: int) -> list[int]:
        return self.flat_ids[column :: len(self.kind.ids)]

    @property
    def numbers(self) -> Floats:
        return np.frombuffer(self.flat_numbers).reshape(-1, self.kind.size)

    @property
    def weights(self) -> Floats:
        return self.numbers[:, SIZES[self.kind.value] :]


def is_title(words: list[str]) -> bool:
    """Mostly words, so that a first row with one bad number is not taken for one."""
    is_record = re.match(r"[A-Z_]{2,}[\w:]*[ ,;|]+-?\d", " ".join(words[:2]))
    return not is_record and 2 * sum(map(is_number, words)) <= len(words)


class Records:
    """All the lines of a file. Those of the types in `skip` are only kept."""

    def __init__(self, text: Text, skip: Collection[str]) -> None:
        self.text, self.skip, self.dimension = text, skip, 0
        self.tables: dict[str, Table] = {}
        self.fixed: dict[int, int] = {}
        self.other_vertices: dict[int, int] = {}
        """Both from id to line."""
        self.texts: dict[int, str] = {}
        """By line, with blanks between the words."""
        self.comments: list[str] = []
        for number, line in text.numbered():
            data, comment = text.parts(line)
            try:
                if words := text.words(data):
                    self._add(words, number, data)
            except ValueError as error:
                raise text.error(number, error) from None
            self.comments += [] if comment is None else [comment]
        for table in self.tables.values():
            too_large = (abs(table.numbers[:, : SIZES[table.kind.value]]) > LARGEST).any(axis=1)
            self.refuse(table, too_large, f"a coordinate is beyond {LARGEST}")

    def _add(self, words: list[str], number: int, data: str) -> None:
        tag, rest = words[0].upper(), words[1:]
        if tag in KINDS and tag not in self.skip:
            self._add_record(tag, rest, number)
            self.texts[number] = " ".join([tag, *rest])
        elif tag == "FIX" and rest:
            self.fixed.update(dict.fromkeys(map(as_id, rest), number))
        elif not rest and any(known.startswith(tag) for known in [*KINDS, "FIX"]):
            raise ValueError(f"the line is cut off after {tag!r}")
        elif tag in self.skip or (_NO_MEASUREMENT.fullmatch(tag) and re.fullmatch(r"[\w:]+", tag)):
            self.texts[number] = " ".join(words) if self.text.separator else data
            if tag.startswith("VERTEX") and re.fullmatch(r"-?\d+", "".join(rest[:1])):
                self.other_vertices[as_id(rest[0])] = number
        elif not re.search(r"\d", data) or (not self.tables and is_title(words)):
            self.comments.append(f" {data}")
        elif re.fullmatch(r"[A-Z][\w:]*", tag):
            cure = f"To leave it out of the cost, pass skip={[*self.skip, tag[:40]]}"
            raise ValueError(f"{tag[:40]} is an unknown record, which may be a measurement. {cure}")
        else:
            raise ValueError(f"expected a record type and the file's separator, got {tag[:40]!r}")

    def _add_record(self, tag: str, words: list[str], number: int) -> None:
        kind = KINDS[tag]
        if (table := self.tables.get(tag)) is None:
            if (self.dimension or kind.dimension) != kind.dimension:
                raise ValueError(f"{tag} follows {self.dimension}D records, and they cannot mix")
            self.dimension, table = kind.dimension, self.tables.setdefault(tag, Table(kind))
        count = len(kind.ids)
        # These two may leave their weights out.
        if tag in ("EDGE3", "POINT3") and len(words) == count + (n := SIZES[kind.value]):
            words = words + [str(int(i == j)) for i in range(n) for j in range(i, n)]
        if len(words) != count + kind.size:
            raise ValueError(f"{tag} needs {count + kind.size} numbers, got {len(words)}")
        table.flat_ids.extend(map(as_id, words[:count]))
        numbers = as_floats(words[count:])
        table.flat_numbers.extend(numbers)
        table.lines.append(number)
        if kind.value == "quaternion" and math.hypot(*numbers[3:7]) < 1e-100:
            raise ValueError("the quaternion is zero")

    def refuse(self, table: Table, is_bad: Any, cause: str | Callable[[int], str]) -> None:
        """The first of the table's records that is bad."""
        if np.any(is_bad):
            k = int(np.argmax(is_bad))
            raise self.text.error(table.lines[k], cause if isinstance(cause, str) else cause(k))

    def format(self, wanted: str | None) -> str:
        """The first that has all the record types."""
        formats = [wanted] if wanted else ["g2o", "toro", "isam"]
        for tag, table in self.tables.items():
            own = table.kind.formats.split()
            cause = f"{tag} is a record of {own[0]}, in a file of {formats[0]}"
            self.refuse(table, not (formats := [x for x in formats if x in own]), cause)
        return formats[0]
