"""Where a trajectory's rows start, and what their columns hold.

That comes from the caller's arguments, or else from a header, or else from the number of columns.
Each column has a role, named as in the argument `columns`. One that is skipped has the role "_",
and one in the last row of a 4×4 matrix has the role "0" or "1", which is what it must hold.
"""

import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from jaxrot.io._text import Text, filled, is_number, split

POSITION = ["x", "y", "z"]
SCALAR_LAST, SCALAR_FIRST = ["qx", "qy", "qz", "qw"], ["qw", "qx", "qy", "qz"]
MATRIX = "r11 r12 r13 x r21 r22 r23 y r31 r32 r33 z".split()  # noqa: SIM905
_HOMOGENEOUS = [*MATRIX, "0", "0", "0", "1"]
FRACTIONS = {"msec": "ms", "usec": "us", "nsec": "ns"}
"""The roles of the second part of a time, each with its unit."""

# `docs/files.md` shows these, and a test keeps the two alike. The last three take a component.
_KNOWN = {
    "time": "t ts time times timestamp timestamps stamp epoch tv "
    "gps_time unix_time utc_time sim_time system_time elapsed_time",
    "position": "t p pos position trans translation loc location p_RS_R",
    "quaternion": "q o quat quaternion rot rotation ori orientation q_RS",
    "matrix": "r m t rot rotation",
}
_STEMS = {kind: names.lower().replace("_", "").split() for kind, names in _KNOWN.items()}
_ROLES = dict.fromkeys(_STEMS["time"], "t") | {
    name: prefix + axis
    for kind, prefix, axes in (("position", "", "xyz"), ("quaternion", "q", "wxyz"))
    for stem in _STEMS[kind]
    for axis in axes
    for name in (stem + axis, axis + stem)
}
_COMPASSES = ["east", "north", "up"], ["north", "east", "down"]
# Of seven columns named by their component alone. X Y Z W X Y Z could be either.
_UNNAMED = {"xyzxyzw": [*POSITION, *SCALAR_LAST], "wxyzxyz": [*SCALAR_FIRST, *POSITION]}

TUM, _EUROC = ["t", *POSITION, *SCALAR_LAST], ["t", *POSITION, *SCALAR_FIRST]
BY_FORMAT = {"tum": TUM, "euroc": _EUROC, "kitti": MATRIX}
_MATRICES = {len(x): x for x in (MATRIX, ["t", *MATRIX], _HOMOGENEOUS, ["t", *_HOMOGENEOUS])}
_LAST_ROW = [0, 0, 0, 1]
_EUROC_WIDTH = 17  # Its ground truth has a velocity and two biases after the pose.
_SAMPLE_ROWS = 100  # A column that is empty in so many is no part of the pose.


def _units(sizes: dict[str, str]) -> dict[str, Decimal]:
    """Each spelling, and the plural of the longer ones."""
    words = {word: Decimal(size) for spellings, size in sizes.items() for word in spellings.split()}
    return words | {f"{word}s": size for word, size in words.items() if len(word) > 2}


SECONDS = _units({
    "s sec second": "1", "min minute": "60", "h hour": "3600", "day": "86400",
    "ms msec milli millisec millisecond": "1e-3", "ns nsec nano nanosec nanosecond": "1e-9",
    "us µs μs usec micro microsec microsecond": "1e-6",
})  # fmt: skip
METRES = _units({
    "m metre meter": "1", "km kilometre kilometer": "1e3", "cm centimetre centimeter": "0.01",
    "mm millimetre millimeter": "1e-3", "um µm μm micron micrometre micrometer": "1e-6",
    "ft foot feet": "0.3048", "in inch inches": "0.0254",
})  # fmt: skip
_LONGEST_LINE, _LONGEST_NAME = 2**15, 200  # They bound the time that the patterns can take.


class Column(NamedTuple):
    name: str
    """As it was written."""
    key: str
    """In lower case, without punctuation, unit, or the path of a ROS field."""
    unit: str | None

    @classmethod
    def of(cls, name: str) -> "Column":
        # pandas numbers a name that repeats, and q[0] is no unit.
        text = re.sub(r"(?i)(?<=^[wxyz])\.\d$|\[(\d+)\]", r"\1", name[:_LONGEST_NAME])
        text, *brackets = re.split(r"[\[(]([^\[\]()]*)[\])]", text, maxsplit=1)
        words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())
        unit = brackets[0].strip(" -").lower() if brackets else None
        if not unit and words and words[-1] in SECONDS | METRES:
            unit = words.pop()
        key = re.sub(r"^.*\b(pose|transform|header) |^field ", "", " ".join(words))
        return cls(name, key.replace(" ", ""), unit or None)


def names_one_pose(roles: Sequence[str]) -> bool:
    """Whether they hold one position and one rotation, perhaps with a time, and nothing twice."""
    used = Counter(role for role in roles if role not in ("_", "0", "1"))
    is_pose = used.keys() - {"t", *FRACTIONS} in ({*POSITION, *SCALAR_LAST}, {*MATRIX})
    return is_pose and max(used.values()) == 1 and len(used.keys() & FRACTIONS) <= used["t"]


def _pose_roles(keys: list[str]) -> list[str]:
    table = _ROLES.copy()
    for compass in (x for x in _COMPASSES if set(x) <= set(keys)):
        table |= zip(compass, POSITION, strict=True)
    bare = "".join(key for key in keys if key in ("w", *POSITION))
    table |= {axis: f"q{axis}" if "w" in bare else axis for axis in "wxyz"}
    if "w" not in bare and "qw" not in map(table.get, keys):
        for stem in ("", *_STEMS["matrix"]):
            first = int(f"{stem}00" not in keys)
            places = (f"{stem}{first + k // 4}{first + k % 4}" for k in range(16))
            table |= zip(places, _HOMOGENEOUS, strict=True)
    turns = iter(_UNNAMED.get(bare, "_" * len(bare)))
    return [next(turns) if bare[4:] and x in tuple(bare) else table.get(x, "_") for x in keys]


def _roles_of(columns: Sequence[Column]) -> list[str]:
    """By the known names alone. They need not make a pose."""
    roles = _pose_roles([x.key for x in columns])
    is_unit = [not x.key and x.unit in SECONDS and len(x.name) > 1 for x in columns]
    times = [k for k, role in enumerate(roles) if role == "t" or is_unit[k]]
    # A ROS header says when the pose was measured. Other stamps say when it arrived.
    measured = [k for k in times if "header" in columns[k].name.lower()] or times
    roles = ["t" if k in measured else "_" if k in times else x for k, x in enumerate(roles)]
    for whole, part in (measured, measured[::-1]) if len(measured) == 2 else ():
        unit, other = (SECONDS.get(columns[k].unit or "") for k in (whole, part))
        if unit == 1 or (unit is None and is_unit[part] and part == whole + 1):
            roles[part] = next((x for x, own in FRACTIONS.items() if SECONDS[own] == other), "t")
    return roles


def _columns_in(line: str) -> list[Column]:
    """The line as a header. A comment may part its names otherwise than the rows are parted."""
    text = re.sub(r'^\s*("?)[#%/]+\s*([A-Za-z ]{1,40}: )?', r"\1", line[:_LONGEST_LINE]).rstrip(
        " \t,;"
    )
    readings = [split(text, x) for x in ";\t," if x in text][:1]
    readings.append(split(re.sub(r" ([\[(])", r"\1", text), None))  # A unit may stand apart.
    each = [[Column.of(name) for name in names[: filled(names)]] for names in readings]
    return next((x for x in each if names_one_pose(_roles_of(x))), each[0])


def _speaks_of_columns(line: str, columns: Sequence[Column], width: int) -> bool:
    """Whether a line that names no pose may still contradict the usual order of the columns."""
    words = r"(?i)\b(q?[wxyz]|q_?\d|quat\w*|scalar|orient\w*|rot(ation)?s?|roll|real part)\b"
    known = len(columns) - _roles_of(columns).count("_")
    has_names = known >= 3 or (len(columns) == width and (known or re.search("[,;\t]", line)))
    return bool(has_names or re.search(words, line[:_LONGEST_LINE]))


def _units_in_remark(line: str) -> dict[str, str]:
    """By role, as in "lengths are in mm" or "Length Units,Millimeters".

    A unit of length that belongs to no number and no such subject gives the whole line, to refuse.
    """
    text, units = line[:_LONGEST_LINE].lower(), {}
    words = re.findall(r"\w+", re.sub(r"\d ?[^\W\d]+|\b\w+ ?[:=] ?\d", "", text))
    if any(METRES.get(x, 1) != 1 and x not in ("in", "foot") for x in words):
        units = dict.fromkeys(POSITION, line[:200])
    subjects = r"(time\w{0,6})|lengths|length units?|positions?|translations?|coordinates|units?"
    start, links = r"(?:^|[,;.])\W{0,9}(?:all )?", r"(?:\W{1,9}(?:are|is|given|in|units?)\b)*+"
    for time, unit in re.findall(rf"{start}(?:{subjects}){links}\W{{1,9}}(\w+)", text):
        if unit in (SECONDS if time else METRES):
            units |= dict.fromkeys(["t"] if time else POSITION, unit)
    return units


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
            elif columns := _columns_in(line):
                self.above[number] = columns
                if names_one_pose(_roles_of(columns)):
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
        roles = _roles_of(self.header)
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
        if (width := len(cells)) in (len(MATRIX), len(_HOMOGENEOUS)):
            return _MATRICES[width]
        for number, columns in reversed(self.above.items()):
            line, whole = self.text.lines[number - 1], filled(self.row)
            if _speaks_of_columns(line, columns, whole):
                raise self.text.error(number, _unclear(line, columns, whole))
        has_last_row = [is_number(x) and "," not in x and float(x) for x in cells[-4:]] == _LAST_ROW
        if width in _MATRICES and (width != _EUROC_WIDTH or has_last_row):
            return _MATRICES[width]
        if width == _EUROC_WIDTH and (unit == "ns" or re.fullmatch(r"\d{19}", cells[0])):
            return _EUROC
        if re.match("VERTEX|EDGE", cells[0]):
            raise self.error("this is a graph. Use io.read_graph")
        if width < len(TUM) - 1:
            raise self.error(f"expected at least 7 numbers for a pose, got {width}")
        if width == len(TUM) - 1:
            cure = f"Pass {argument(_EUROC[1:])} for a `quat_pose`, or {argument(TUM[1:])}"
            raise self.error(f"nothing says where the quaternion has its scalar. {cure}")
        # Commas and nanoseconds are the marks of EuRoC and VINS.
        if width > len(TUM) or (unit == "ns" and self.text.separator in (",", ";")):
            raise self.either_order(width)
        return TUM

    def either_order(self, width: int) -> ValueError:
        return self.error(
            f"rows of {width} cells could be TUM (seconds, scalar last), EuRoC (nanoseconds, "
            f"scalar first) or neither. Pass {argument(TUM, width)} as ORB-SLAM3 writes, or "
            f'{argument(_EUROC, width)} as VINS does, with time_unit="s", "ms", "us" or "ns". Or '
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
            has_lengths = all(own.get(x) in METRES for x in POSITION)
            if columns is self.header or has_cells or has_lengths:
                named |= own
            else:
                remarked |= _units_in_remark(line)
        if named.keys() & POSITION == {"z"} and named["z"] != "m" and not self.text.separator:
            named["z"] += " for z alone, or for all three"
        return ({"t": "s"} if FRACTIONS.keys() & roles else {}) | remarked | named


def _unclear(line: str, columns: list[Column], width: int) -> str:
    """The message for a header that names no one pose, with the likely values of `columns`."""
    roles, keys = _roles_of(columns), [x.key for x in columns]
    numbered = [k for k, x in enumerate(keys) if re.fullmatch(r"(q|quat\w*)\d", x)]
    bare = [k for k, x in enumerate(keys) if x in ("w", *POSITION)]
    times = [k for k, x in enumerate(roles) if x == "t"]
    choices = [
        *(zip(numbered, x, strict=False) for x in (SCALAR_FIRST, SCALAR_LAST)),
        *(zip(bare, x, strict=False) for x in (SCALAR_LAST + POSITION, POSITION + SCALAR_FIRST)),
        *([(k, "_") for k in times if k != kept] for kept in times[:4]),
    ]
    readings = ([*(dict(enumerate(roles)) | dict(x)).values()] for x in choices)
    fitting = [argument(x) for x in readings if names_one_pose(x) and len(x) == width]
    cure = " or ".join(fitting) or f"columns, as in {argument(_EUROC, width)}"
    return f"the header {line[:200]!r} names no one pose and time. Pass {cure}"
