"""The records of g2o, TORO and iSAM: a file's lines as one table for each type.

An edge ends in a triangle of weights. Programs share record types, and put information, its square
root or a covariance in the same places. g2o and GTSAM also differ on what the rotation's
information weighs. The numbers do not tell which, so where it matters the caller or the file's own
comment has to.
"""

import math
import re
from array import array
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxrot._backend import HOST
from jaxrot.factorgraph._entry import clipped, is_beyond_rounding, needs_clipping
from jaxrot.io._text import Text, as_floats, as_id, is_number
from jaxrot.io._values import LARGEST, SIZES, Floats, to_values

CONVENTIONS = "gtsam", "g2o", "isam"
_NOTE = re.compile(r' *convention="+(gtsam|g2o|isam)"')
_NOTE_OF_VERSION_2 = " The weights are square roots of information, as in iSAM."
_UPRIGHT = np.cos(np.radians(30))  # Within it, Euler angles are near to turns about the axes.
_ROOTS = 'If the weights are square roots of information, as iSAM writes, pass convention="isam"'
BOTH_CONVENTIONS = (
    'Pass convention="g2o" for g2o, which weighs half the rotation vector, or convention="gtsam" '
    "for GTSAM, which weighs all of it"
)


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


def note(convention: str) -> str:
    """The comment with which a file says what its weights mean."""
    return f' convention="{convention}"'


def noted(comment: str) -> str | None:
    found = _NOTE.match(comment)
    return found[1] if found else "isam" if comment.startswith(_NOTE_OF_VERSION_2) else None


def scale(convention: str | None, kind: Kind) -> Floats | float:
    """The factors from a file's information matrix to that of the tangent."""
    units = np.repeat([1, 0.5], 3)  # The vector part of a quaternion is half the rotation vector.
    return np.outer(units, units) if (convention, kind.value) == ("g2o", "quaternion") else 1.0


def _symmetric(triangles: Floats, size: int) -> Floats:
    matrices = np.empty((len(triangles), size, size))
    i, j = np.triu_indices(size)
    matrices[:, i, j] = matrices[:, j, i] = triangles
    return matrices


def _is_by_rows(triangles: Floats) -> Floats:
    """Whether planar weights, in TORO's order, would give y nothing and yet couple it."""
    return (triangles[:, 2] == 0) & (triangles[:, 3] != 0) & (triangles[:, 5] != 0)


def _might_be_roots(table: Table) -> bool:
    """With a positive diagonal, and other than the identity, on which all readings agree."""
    U = _symmetric(table.weights, size := table.kind.residual_size)
    return bool((U.diagonal(0, 1, 2) > 0).all() and (np.eye(size) != U).any())


def convention_of(records: Records, format: str, is_stated: bool, given: str | None) -> str | None:
    """The one that the weights are read in, or None if it makes no difference."""
    tables, stated = records.tables, {*map(noted, records.comments), given} - {None}
    if len(stated) > 1:
        cause = f"has the conventions {' and '.join(sorted(map(repr, stated)))} at once"
        cure = "Leave out `convention`, or remove the comment that states another"
        raise ValueError(f"{records.text.path} {cause}. {cure}")
    if (convention := next(iter(stated), None)) == "isam":
        return convention
    if format == "isam" and tables.keys() & {"EDGE2", "EDGE3", "POINT3"}:
        return "isam"  # GTSAM's files have none of these beside iSAM's other records.
    has_vertices = any(x.kind.role == "vertex" for x in tables.values())  # iSAM writes none.
    for tag, table in tables.items():
        if table.kind.weights and table.kind.value == "quaternion":
            cause = f"nothing says which program the weights of {tag} are for. {BOTH_CONVENTIONS}"
            records.refuse(table, convention is None, cause)
            return convention
        if table.kind.weights == "covariance" and _might_be_roots(table):
            cause = f"the weights of {tag} can mean two things. {_ROOTS}. If they are covariances, "
            records.refuse(table, convention != "gtsam", f'{cause}as GTSAM has, convention="gtsam"')
            return convention
        if tag in ("EDGE2", "EDGE3") and not (is_stated or has_vertices) and _might_be_roots(table):
            if tag == "EDGE2" and _is_by_rows(table.weights).any():
                return "isam"
            cause = f"the weights of {tag} can mean two things. If they are square roots of "
            cure = 'information, pass format="isam". If they are information, pass format="toro"'
            records.refuse(table, convention != "gtsam", cause + cure)
    return None


def _in_second_frame(table: Table, information: Floats) -> Floats:
    """iSAM weighs Euler angles, and a translation in pose i's frame. The residual is in j's."""
    n, one = table.kind.dimension, np.eye(table.kind.residual_size)
    turn = np.tile(one, (len(information), 1, 1))
    turn[:, :n, :n] = to_values(table.numbers, table.kind.value)[:, :n, :n]
    if n == 3:
        is_tilted = (np.cos(table.numbers[:, 3:5]) < _UPRIGHT).any(axis=1)
        chosen = is_tilted & (np.ptp(information.diagonal(0, 1, 2)[:, 3:], axis=1) > 0)
        roll, pitch = table.numbers[chosen, 3:5].T
        # The rates of roll, pitch and yaw, for turns about the body's y and z.
        sin, cos = np.sin(roll), np.cos(roll)
        yaw_rates = np.c_[sin, cos] / np.cos(pitch)[:, None]
        rates = np.sin(pitch)[:, None] * yaw_rates, np.c_[cos, -sin], yaw_rates
        turn[chosen, 3:, 4:] = np.stack(rates, axis=1)
    # What is the same in every frame is left out, and so keeps its digits.
    same = information[:, :1, :1] * np.diag(np.arange(len(one)) < n)
    return same + turn.mT @ (information - same) @ turn


def _as_written(records: Records, table: Table, convention: str | None) -> Floats:
    kind, triangles = table.kind, table.weights
    if kind.weights == "toro" and convention != "isam":
        cause = f"the information is not in TORO's order xx xy yy θθ xθ yθ. {_ROOTS}"
        records.refuse(table, _is_by_rows(triangles), cause)
        triangles = triangles[:, [0, 1, 4, 2, 5, 3]]
    matrices = _symmetric(triangles, kind.residual_size)
    if convention == "isam":
        information = np.triu(matrices).mT @ np.triu(matrices)
        is_isams_edge = kind.role == "between" and kind.formats != "g2o"
        return _in_second_frame(table, information) if is_isams_edge else information
    if kind.weights != "covariance":
        return matrices * scale(convention, kind)
    sizes = np.sqrt(abs(matrices.diagonal(0, 1, 2)))[:, None]
    correlations = np.nan_to_num(matrices / sizes / sizes.mT).clip(-2, 2)
    cause = f"the covariance, by rows, is not positive definite. {_ROOTS}"
    records.refuse(table, np.linalg.eigvalsh(correlations)[:, 0] <= 1e-15, cause)
    return np.linalg.inv(matrices)


def information_of(records: Records, table: Table, convention: str | None, clip: bool) -> Floats:
    """In the tangent, with no negative eigenvalue."""
    with np.errstate(all="ignore"):
        information = _as_written(records, table, convention)
        is_large = ~(abs(information) < LARGEST**3).all(axis=(1, 2))
        records.refuse(table, is_large, "the information overflows")
        if not (is_negative := needs_clipping(HOST, information)).any():
            return information
        is_bad = is_beyond_rounding(HOST, information)
    cause = "the information has a negative eigenvalue. To zero those, pass clip_information=True"
    records.refuse(table, is_bad & (not clip), cause)
    return np.asarray(clipped(HOST, information, is_negative))
