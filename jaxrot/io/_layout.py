"""Where a trajectory's rows start, and what their columns hold.

That comes from the caller's arguments, or else from a header, or else from the number of columns.
"""

import re
from collections.abc import Sequence

from jaxrot.io import _header
from jaxrot.io._header import HOMOGENEOUS, MATRIX, POSITION, SCALAR_FIRST, SCALAR_LAST, Column
from jaxrot.io._text import Text, filled, is_number

TUM, EUROC = ["t", *POSITION, *SCALAR_LAST], ["t", *POSITION, *SCALAR_FIRST]
BY_FORMAT = {"tum": TUM, "euroc": EUROC, "kitti": MATRIX}
_MATRICES = {len(x): x for x in (MATRIX, ["t", *MATRIX], HOMOGENEOUS, ["t", *HOMOGENEOUS])}
_LAST_ROW = [0, 0, 0, 1]
_EUROC_WIDTH = 17  # Its ground truth has a velocity and two biases after the pose.
_SAMPLE_ROWS = 100  # A column that is empty in so many is no part of the pose.


def argument(roles: Sequence[str], width: int = 0) -> str:
    """What a caller passes to get these roles, for messages."""
    return f'columns="{" ".join([*roles, *"_" * (width - len(roles))])}"'


def _counts_columns(cells: list[str]) -> bool:
    """Whether this is 0, 1, 2, …, as pandas names columns that have no names."""
    names = [x for x in cells if x]
    return len(names) >= 7 and names == [str(k) for k in range(len(names))]


class Layout:
    """The top of a file."""

    def __init__(self, text: Text) -> None:
        self.text, self.has_index = text, False
        self.above: dict[int, list[Column]] = {}
        """The lines above the rows, by their numbers, each as if it were the header."""
        self.header: list[Column] = []
        """The last of them that names a whole pose."""
        for number, line in text.numbered():
            if _counts_columns(cells := text.cells(line)):
                self.has_index = not cells[0] or line[0] == " "
            elif self._is_row(line):
                break
            elif columns := _header.columns_in(line):
                self.above[number] = columns
                if _header.names_one_pose(_header.roles_of(columns)):
                    self.header = columns
        else:
            raise ValueError(f"{text.path} holds no poses")
        self.first = number
        # The first frames may be lost, and so show neither their numbers nor their width.
        rows = (text.cells(line) for line in text.lines[number - 1 :])
        whole = (x for x in rows if sum(is_number(y) and "n" not in y.lower() for y in x) > 2)
        self.row = next(whole, cells)

    def _is_row(self, line: str) -> bool:
        """Whether it is data, and no title. A broken row is, and is refused later."""
        cells = re.split(r"[\s,;|]", self.text.parts(line)[0].replace('"', ""))
        if cells[:2] == ["", "ID"]:  # Motive numbers its bodies in a row of the header.
            return False
        kinds = "".join("n" if is_number(x) else "w" for x in cells if x)
        is_under_header = bool(self.header) and "n" in kinds and len(cells) >= 7
        return 2 * kinds.count("n") > len(kinds) or "nnnn" in kinds or is_under_header

    def error(self, cause: str) -> ValueError:
        return self.text.error(self.first, cause)

    def roles(self, format: str | None, given: list[str] | None, unit: str | None) -> list[str]:
        width = filled(self.row)
        if given is not None:
            if not width <= len(given) <= len(self.row):
                raise self.error(f"`columns` has {len(given)} names, and the row {width} cells")
            return given
        if self.header:
            return self._from_header(format)
        if width == 4:
            cure = "Put each pose on one line, or use np.loadtxt(path).reshape(-1, 4, 4)"
            raise self.error(f"this looks like a matrix with a line for each row. {cure}")
        # A spreadsheet may have empty columns first, and pandas its index.
        rows = map(self.text.cells, self.text.lines[self.first - 1 :][:_SAMPLE_ROWS])
        skipped = self.has_index + min(len(x) - filled(x[::-1]) for x in rows if any(x))
        cells = self.row[skipped:width]
        roles = self._from_width(cells, unit) if format is None else self._of(format, len(cells))
        return [*"_" * skipped, *roles, *"_" * (len(cells) - len(roles))]

    def _from_header(self, format: str | None) -> list[str]:
        roles = _header.roles_of(self.header)
        found, own = (
            "".join(x[1] for x in each if x in SCALAR_LAST) or "a matrix"
            for each in (roles, BY_FORMAT.get(format or "", roles))
        )
        if found != own:
            cause = f"the header has the rotation as {found}, and {format} as {own}"
            raise self.error(f"{cause}. Leave out `format`, or pass `columns`")
        for k, column in enumerate(self.header):
            if "t" not in roles and re.search("time|stamp", column.key):
                cure = f"Pass {argument([*roles[:k], 't', *roles[k + 1 :]])} or {argument(roles)}"
                raise self.error(f"{column.name!r} may or may not be the pose's time. {cure}")
        # The rows may lack columns that come after all those that are read.
        used = len(roles) - roles.count("_")
        return roles if "_" in roles[:used] else roles[: max(used, len(self.row))]

    def _of(self, format: str, width: int) -> list[str]:
        """The columns of a named format. Only EuRoC's may have more after the pose."""
        others = {"kitti": _MATRICES, "tum": {len(TUM) - 1: TUM[1:]}}.get(format, {})
        roles = others.get(width, BY_FORMAT[format])
        if width < len(roles) or (width > len(roles) and format != "euroc"):
            raise self.error(f"{format} has {len(roles)} numbers in a row, got {width}")
        return roles

    def _from_width(self, cells: list[str], unit: str | None) -> list[str]:
        """A matrix proves itself by being a rotation. Nothing proves the order of a quaternion."""
        if (width := len(cells)) in (len(MATRIX), len(HOMOGENEOUS)):
            return _MATRICES[width]
        for number, columns in reversed(self.above.items()):
            line, whole = self.text.lines[number - 1], filled(self.row)
            if _header.speaks_of_columns(line, columns, whole):
                raise self.text.error(number, _unclear(line, columns, whole))
        has_last_row = [is_number(x) and "," not in x and float(x) for x in cells[-4:]] == _LAST_ROW
        if width in _MATRICES and (width != _EUROC_WIDTH or has_last_row):
            return _MATRICES[width]
        if width == _EUROC_WIDTH and (unit == "ns" or re.fullmatch(r"\d{19}", cells[0])):
            return EUROC
        if re.match("VERTEX|EDGE", cells[0]):
            raise self.error("this is a graph. Use io.read_graph")
        if width < len(TUM) - 1:
            raise self.error(f"expected at least 7 numbers for a pose, got {width}")
        if width == len(TUM) - 1:
            cure = f"Pass {argument(EUROC[1:])} for a `quat_pose`, or {argument(TUM[1:])}"
            raise self.error(f"nothing says where the quaternion has its scalar. {cure}")
        # Commas and nanoseconds are the marks of EuRoC and VINS.
        if width > len(TUM) or (unit == "ns" and self.text.separator in (",", ";")):
            raise self.either_order(width)
        return TUM

    def either_order(self, width: int) -> ValueError:
        return self.error(
            f"rows of {width} cells could be TUM (seconds, scalar last), EuRoC (nanoseconds, "
            f"scalar first) or neither. Pass {argument(TUM, width)} as ORB-SLAM3 writes, or "
            f'{argument(EUROC, width)} as VINS does, with time_unit="s", "ms", "us" or "ns". Or '
            'pass format="tum", "euroc" or, for images.txt, format="colmap"'
        )

    def units(self, roles: list[str]) -> dict[str, str]:
        """By role, those that a header, a row of units or a remark states. They may be unknown."""
        is_ros = any(x.name.startswith("field.") for x in self.header)  # `rostopic echo -p`
        remarked, named = {"t": "ns"} if is_ros else {}, dict[str, str]()
        for number, columns in self.above.items():
            line = self.text.lines[number - 1]
            own = {role: x.unit for role, x in zip(roles, columns, strict=False) if x.unit}
            has_cells = len(columns) == len(roles) and re.search(r"[,;\t\[]", line)
            has_lengths = all(own.get(x) in _header.METRES for x in POSITION)
            if columns is self.header or has_cells or has_lengths:
                named |= own
            else:
                remarked |= _header.units_in_remark(line)
        if named.keys() & POSITION == {"z"} and named["z"] != "m" and not self.text.separator:
            named["z"] += " for z alone, or for all three"
        return ({"t": "s"} if _header.FRACTIONS.keys() & roles else {}) | remarked | named


def _unclear(line: str, columns: list[Column], width: int) -> str:
    """The message for a header that names no one pose, with the likely values of `columns`."""
    roles, keys = _header.roles_of(columns), [x.key for x in columns]
    numbered = [k for k, x in enumerate(keys) if re.fullmatch(r"(q|quat\w*)\d", x)]
    bare = [k for k, x in enumerate(keys) if x in ("w", *POSITION)]
    times = [k for k, x in enumerate(roles) if x == "t"]
    choices = [
        *(zip(numbered, x, strict=False) for x in (SCALAR_FIRST, SCALAR_LAST)),
        *(zip(bare, x, strict=False) for x in (SCALAR_LAST + POSITION, POSITION + SCALAR_FIRST)),
        *([(k, "_") for k in times if k != kept] for kept in times[:4]),
    ]
    readings = ([*(dict(enumerate(roles)) | dict(x)).values()] for x in choices)
    fitting = [argument(x) for x in readings if _header.names_one_pose(x) and len(x) == width]
    cure = " or ".join(fitting) or f"columns, as in {argument(EUROC, width)}"
    return f"the header {line[:200]!r} names no one pose and time. Pass {cure}"
