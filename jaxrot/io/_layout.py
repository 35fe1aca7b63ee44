"""Where a trajectory's rows start, and what their columns hold.

That comes from the caller's arguments, or else from a header, or else from the number of columns.
"""

import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from jaxrot._calling.clock import UNIX_NANOSECONDS
from jaxrot.io._header import (
    FRACTIONS,
    HOMOGENEOUS,
    MATRIX,
    METRES,
    POSITION,
    SCALAR_FIRST,
    SCALAR_LAST,
    SECONDS,
    Column,
    columns_in,
    mentions_other_lengths,
    names_one_pose,
    roles_of,
    speaks_of_columns,
    unit_in_remark,
)
from jaxrot.io._text import Text, as_floats, filled, is_number
from jaxrot.io._values import MOST_ROUNDING, rotation_defects

TUM, EUROC = ["t", *POSITION, *SCALAR_LAST], ["t", *POSITION, *SCALAR_FIRST]
BY_FORMAT = {"tum": TUM, "euroc": EUROC, "kitti": MATRIX}
_MATRICES = {len(x): x for x in (MATRIX, ["t", *MATRIX], HOMOGENEOUS, ["t", *HOMOGENEOUS])}
_EUROC_WIDTH = 17  # Its ground truth has a velocity and two biases after the pose.
_SAMPLE_ROWS = 100  # A column that is empty in so many is no part of the pose.
_LENGTHS = "lengths|length units?|positions?|translations?|coordinates|units?"


def argument(roles: Sequence[str], width: int = 0) -> str:
    """What a caller passes to get these roles, for messages."""
    return f'columns="{" ".join([*roles, *"_" * (width - len(roles))])}"'


def both_readings(width: int, unit: str | None) -> str:
    """The message for a file that fits two formats, with the arguments that choose either."""
    units = "" if unit else ', with time_unit="s", "ms", "us" or "ns"'
    formats = 'Pass format="tum" or format="euroc". Or pass' if width == len(TUM) else "Pass"
    tum, euroc = argument(TUM, width), argument(EUROC, width)
    return (
        f"rows of {width} cells could be TUM (seconds, scalar last), EuRoC (nanoseconds, scalar "
        f"first) or neither. {formats} {tum} as ORB-SLAM3 writes, or {euroc} as VINS does{units}"
    ) + '. For COLMAP\'s images.txt, pass format="colmap"' * (width >= 10)


def _counts_columns(cells: list[str]) -> bool:
    """Whether this is 0, 1, 2, …, as pandas names columns that have no names."""
    names = [x for x in cells if x]
    return len(names) >= 7 and names == [str(k) for k in range(len(names))]


class Layout:
    """The top of a file. Its methods raise a `ValueError` that names a line."""

    def __init__(self, text: Text) -> None:
        self.text = text
        self.above: dict[int, str] = {}
        """The lines above the rows, by their numbers."""
        self.header: int | None = None
        """The last of them that names a whole pose."""
        for number, line in text.numbered():
            if self._is_row(text.cells(line)):
                break
            if line.strip(" \t,;"):
                self.above[number] = line
                self.header = number if names_one_pose(roles_of(columns_in(line))) else self.header
        else:
            raise ValueError(f"{text.path} holds no poses")
        self.first = number
        # The first frames may be lost, and so show neither their numbers nor their width.
        rows = (text.cells(line) for line in text.lines[self.first - 1 :])
        whole = (x for x in rows if sum(is_number(y) and "n" not in y.lower() for y in x) > 2)
        self.row = next(whole, text.cells(line))

    def _is_row(self, cells: list[str]) -> bool:
        """Whether it is data, and no title. A row with gaps or words is, and is refused later."""
        kinds = "".join("n" if is_number(x) else "w" for x in cells if x)
        is_numbers = 2 * kinds.count("n") > len(kinds) or "nnnn" in kinds
        is_under_header = self.header is not None and "n" in kinds and len(cells) >= 7
        return (is_numbers or is_under_header) and not _counts_columns(cells)

    def _error(self, cause: str) -> ValueError:
        return self.text.error(self.first, cause)

    def roles(self, format: str | None, given: list[str] | None, unit: str | None) -> list[str]:
        width = filled(self.row)
        if given is not None:
            if not width <= len(given) <= len(self.row):
                raise self._error(f"`columns` has {len(given)} names, and the row {width} cells")
            return given
        if self.header is not None:
            return self._from_header(self.header, format)
        # A spreadsheet may have empty columns first, and pandas its index.
        rows = map(self.text.cells, self.text.lines[self.first - 1 :][:_SAMPLE_ROWS])
        skipped = min(next(k for k, cell in enumerate(x) if cell) for x in rows if any(x))
        for cells in map(self.text.cells, self.above.values()):
            skipped += _counts_columns(cells) and sum(map(bool, cells)) == width - skipped - 1
        cells = self.row[skipped:width]
        roles = self._from_width(cells, unit) if format is None else self._of(format, len(cells))
        return [*"_" * skipped, *roles, *"_" * (len(cells) - len(roles))]

    def columns(self, number: int) -> list[Column]:
        """Those of a line above, with the nameless index that pandas puts before blanks."""
        columns, line = columns_in(self.above[number]), self.above[number]
        has_index = line[0] == " " and len(columns) == len(self.row) - 1 and not self.text.separator
        return [Column.of("")] * has_index + columns

    def _from_header(self, header: int, format: str | None) -> list[str]:
        columns = self.columns(header)
        roles = roles_of(columns)
        if format is not None and (found := _order(roles)) != (own := _order(BY_FORMAT[format])):
            cause = f"the header has the rotation as {found}, and {format} as {own}"
            raise self._error(f"{cause}. Leave out `format`, or pass `columns`")
        others = [k for k, x in enumerate(columns) if re.search("time|stamp", x.key)]
        if others and "t" not in roles:
            with_time = argument(["t" if k == others[0] else x for k, x in enumerate(roles)])
            cause = f"{columns[others[0]].name!r} is no known name for the time of a pose"
            cure = f"If it is that, pass {with_time}, and otherwise {argument(roles)}"
            raise self.text.error(header, f"{cause}. {cure}")
        # The rows may leave out columns that come after all those that are read.
        return roles[: len(self.row)] if _all_skipped_last(roles, len(self.row)) else roles

    def _of(self, format: str, width: int) -> list[str]:
        """The columns of a named format. Only EuRoC's may have more after the pose."""
        roles = BY_FORMAT[format]
        if format == "kitti" and width in _MATRICES:
            return _MATRICES[width]
        if format == "tum" and width == len(TUM) - 1:
            return TUM[1:]
        if width != len(roles) and not (format == "euroc" and width > len(roles)):
            raise self._error(f"{format} has {len(roles)} numbers in a row, got {width}")
        return roles

    def _from_width(self, cells: list[str], unit: str | None) -> list[str]:
        """A matrix shows itself by being a rotation. The order of a quaternion does not show."""
        width = len(cells)
        unclear = [k for k, x in self.above.items() if speaks_of_columns(x, filled(self.row))]
        unclear = [k for k in unclear if not _counts_columns(self.text.cells(self.above[k]))]
        if _holds_a_matrix(cells) and not (unclear and "t" in _MATRICES[width]):
            return _MATRICES[width]
        if unclear:
            cause = _unclear(self.above[unclear[-1]], self.columns(unclear[-1]), filled(self.row))
            raise self.text.error(unclear[-1], cause)
        if width in (len(MATRIX), len(HOMOGENEOUS)):  # Its rows will say what is wrong.
            return _MATRICES[width]
        if width < len(TUM) - 1:
            cause = f"expected at least 7 numbers for a pose, got {width}"
            if width == 4:
                cause = "this looks like a matrix with a line for each row. Put each pose on one "
                cause += "line, or use np.loadtxt(path).reshape(-1, 4, 4)"
            raise self._error(cause)
        if width == len(TUM) - 1:
            first, last = argument(EUROC[1:]), argument(TUM[1:])
            cure = f"Pass {first} for a `quat_pose`, or {last} as TartanAir has it"
            raise self._error(f"nothing says where the quaternion has its scalar. {cure}")
        if re.match("VERTEX|EDGE", cells[0]):
            raise self._error("this is a graph. Use io.read_graph")
        is_unix = (
            cells[0].isdecimal() and UNIX_NANOSECONDS[0] <= float(cells[0]) < UNIX_NANOSECONDS[1]
        )
        if width == _EUROC_WIDTH and (unit == "ns" or is_unix):
            return EUROC
        # Commas and nanoseconds are the marks of EuRoC and VINS.
        if width > len(TUM) or (unit == "ns" and self.text.separator in (",", ";")):
            raise self._error(both_readings(width, unit))
        return TUM

    def _units_above(self, roles: list[str]) -> tuple[dict[str, str], list[int]]:
        """Those that a header or a row of units gives to the roles, and the other lines."""
        units, remarks = {}, []
        for number, line in self.above.items():
            columns, is_header = self.columns(number), number == self.header
            own = {role: x for role, x in zip(roles, columns, strict=False) if role != "_"}
            has_units = all(x in own and own[x].unit in METRES for x in POSITION)
            is_in_cells = self.text.separator is not None and self.text.separator in line
            fits = len(columns) == len(roles) and (is_in_cells or "[" in line)
            if is_header or has_units or fits:
                units |= {role: x.unit for role, x in own.items() if x.unit}
            else:
                remarks.append(number)
        return units, remarks

    def time_unit(self, roles: list[str]) -> str | None:
        """The one that the file states."""
        units, remarks = self._units_above(roles)
        stated = [unit_in_remark(self.above[k], r"time\w{0,6}", SECONDS) for k in remarks]
        unit = units.get("t") or next(filter(None, stated), None)
        if unit is not None and unit not in SECONDS:
            raise self._error(
                f'times cannot be read in {unit!r}. Pass time_unit, as in time_unit="s"'
            )
        if unit is None and FRACTIONS.keys() & roles:
            return "s"
        is_ros = self.header and any(x.name.startswith("field.") for x in self.columns(self.header))
        return unit or ("ns" if is_ros else None)  # As `rostopic echo -p` writes its stamps.

    def metres(self, roles: list[str]) -> list[Decimal]:
        """In a unit of x, of y and of z."""
        (units, remarks), common = self._units_above(roles), "m"
        cure = 'Pass length_unit, as in length_unit="m", "mm" or "ft"'
        for number in remarks:
            if stated := unit_in_remark(line := self.above[number], _LENGTHS, METRES):
                common = stated
            elif mentions_other_lengths(line) and not units.keys() & POSITION:
                raise self.text.error(number, f"{line[:200]!r} may give the unit of length. {cure}")
        each = [units.get(axis, common) for axis in POSITION]
        if unknown := [x for x in each if x not in METRES]:
            raise self._error(f"positions cannot be read in {unknown[0]!r}. {cure}")
        if units.keys() & POSITION == {"z"} and METRES[each[2]] != 1 and not self.text.separator:
            raise self._error(f"{each[2]!r} could be the unit of z alone, or of all three. {cure}")
        return [METRES[x] for x in each]


def _order(roles: list[str]) -> str:
    return "".join(x[1] for x in roles if x in SCALAR_LAST) or "a matrix"


def _all_skipped_last(roles: list[str], width: int) -> bool:
    """Whether rows of this width hold all that is read, however many skipped columns they lack."""
    count = len(roles) - roles.count("_")
    return count <= width and "_" not in roles[:count]


def _holds_a_matrix(cells: list[str]) -> bool:
    if len(cells) not in _MATRICES:
        return False
    try:
        row = np.array(as_floats(cells[_MATRICES[len(cells)][0] == "t" :]))
    except ValueError:
        return False
    is_rotation = rotation_defects(row[:12].reshape(1, 3, 4)[..., :3])[0] <= MOST_ROUNDING
    return bool(is_rotation) and row[12:].tolist() in ([], [0, 0, 0, 1])


def _unclear(line: str, columns: list[Column], width: int) -> str:
    """The message for a header that names no one pose, with the likely values of `columns`."""
    roles, keys = roles_of(columns), [x.key for x in columns]
    numbered = [k for k, x in enumerate(keys) if re.fullmatch(r"(q|quat\w*)\d", x)]
    bare = [k for k, x in enumerate(keys) if x in ("w", *POSITION)]

    def put(places: list[int], *choices: list[str]) -> list[list[str]]:
        each = (dict(zip(places, x, strict=False)) for x in choices)
        return [[own.get(k, x) for k, x in enumerate(roles)] for own in each]

    readings = put(numbered, SCALAR_FIRST, SCALAR_LAST)
    readings += put(bare, [*SCALAR_LAST, *POSITION], [*POSITION, *SCALAR_FIRST])
    times = [k for k, x in enumerate(roles) if x == "t"]
    readings += put(times, *(["t" if k == j else "_" for k in times] for j in times[:4]))
    if fitting := [argument(x) for x in readings if names_one_pose(x) and len(x) == width]:
        return f"the header {line[:200]!r} can be read in several ways. Pass {' or '.join(fitting)}"
    cause = f"the header {line[:200]!r} does not name one position and one rotation"
    if len(roles) == width and set(roles) != {"_"}:
        cause += f". Its known names give {argument(roles)}"
    return f"{cause}. Pass columns, as in {argument(EUROC, width)}"
