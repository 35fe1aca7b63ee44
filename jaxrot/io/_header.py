"""The names of a trajectory's columns and of their units.

Each column has a role, named as in the argument `columns`. One that is skipped has the role "_",
and one in the last row of a 4×4 matrix has the role "0" or "1", which is what it must hold.
"""

import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from jaxrot.io._text import filled, split

POSITION = ["x", "y", "z"]
SCALAR_LAST, SCALAR_FIRST = ["qx", "qy", "qz", "qw"], ["qw", "qx", "qy", "qz"]
MATRIX = "r11 r12 r13 x r21 r22 r23 y r31 r32 r33 z".split()  # noqa: SIM905
HOMOGENEOUS = [*MATRIX, "0", "0", "0", "1"]
FRACTIONS = {"msec": "ms", "usec": "us", "nsec": "ns"}
"""The roles of the second part of a time, each with its unit."""

# `docs/files.md` shows these, and a test keeps the two alike. The last three take a component.
KNOWN = {
    "time": "t ts time times timestamp timestamps stamp epoch tv "
    "gps_time unix_time utc_time sim_time system_time elapsed_time",
    "position": "t p pos position trans translation loc location p_RS_R",
    "quaternion": "q o quat quaternion rot rotation ori orientation q_RS",
    "matrix": "r m t rot rotation",
}
_STEMS = {kind: names.lower().replace("_", "").split() for kind, names in KNOWN.items()}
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
            table |= zip(places, HOMOGENEOUS, strict=True)
    turns = iter(_UNNAMED.get(bare, "_" * len(bare)))
    return [next(turns) if bare[4:] and x in tuple(bare) else table.get(x, "_") for x in keys]


def roles_of(columns: Sequence[Column]) -> list[str]:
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


def columns_in(line: str) -> list[Column]:
    """The line as a header. A comment may part its names otherwise than the rows are parted."""
    text = re.sub(r'^\s*("?)[#%/]+\s*([A-Za-z ]{1,40}: )?', r"\1", line[:_LONGEST_LINE]).rstrip(
        " \t,;"
    )
    readings = [split(text, x) for x in ";\t," if x in text][:1]
    readings.append(split(re.sub(r" ([\[(])", r"\1", text), None))  # A unit may stand apart.
    each = [[Column.of(name) for name in names[: filled(names)]] for names in readings]
    return next((x for x in each if names_one_pose(roles_of(x))), each[0])


def speaks_of_columns(line: str, columns: Sequence[Column], width: int) -> bool:
    """Whether a line that names no pose may still contradict the usual order of the columns."""
    words = r"(?i)\b(q?[wxyz]|q_?\d|quat\w*|scalar|orient\w*|rot(ation)?s?|roll|real part)\b"
    known = len(columns) - roles_of(columns).count("_")
    has_names = known >= 3 or (len(columns) == width and (known or re.search("[,;\t]", line)))
    return bool(has_names or re.search(words, line[:_LONGEST_LINE]))


def units_in_remark(line: str) -> dict[str, str]:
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
