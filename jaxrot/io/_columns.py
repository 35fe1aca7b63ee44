"""What each column of a trajectory holds: from the caller, from a header, or from their number.

A layout is a name for each column. "_" is skipped, and "0" and "1" must hold just that.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from jaxrot._calling.errors import BadArgument
from jaxrot._files.text import split_fields

POSITION = ["x", "y", "z"]
QUATERNION = ["qx", "qy", "qz", "qw"]
MATRIX = "r11 r12 r13 x r21 r22 r23 y r31 r32 r33 z".split()  # noqa: SIM905
ROTATION = [name for name in MATRIX if name not in POSITION]
TUM = ["t", *POSITION, *QUATERNION]
EUROC = ["t", *POSITION, "qw", *QUATERNION[:3]]
HOMOGENEOUS = [*MATRIX, "0", "0", "0", "1"]

_UNITS = {
    "s": "s|sec|secs|seconds?",
    "ms": "ms|msecs?|millis|millisec(ond)?s?",
    "us": "[uµμ]s|usecs?|micros|microsec(ond)?s?",
    "ns": "ns|nsecs?|nanos|nanosec(ond)?s?",
}
_OTHER_UNITS = r"min(ute)?s?|h|hours?|days?"
_TIME = r"t|ts|\w*(time|stamp)s?|epoch"
_POSITION_STEM = r"|[tp]|(.* )?(pos|position|trans|translation|loc|location)( .*)?|p .*"
_NOT_POSITION = r"^[vaw] ?[xyz]\b|vel|acc|gyr|\b(lat|lon|roll|pitch|yaw)"
_LONGEST_NAME = 200


class Layout(NamedTuple):
    names: list[str]
    unit: str | None = None
    """Of the time, if the file states it."""

    @property
    def order(self) -> str:
        """Of the quaternion's components."""
        return "".join(name[1] for name in self.names if name in QUATERNION)


def _is_whole(names: list[str]) -> bool:
    used = Counter(name for name in names if name != "_")
    pose = used.keys() - {"t", "nsec"}
    is_pose = pose in ({*POSITION, *QUATERNION}, {*MATRIX})
    return is_pose and max(used.values()) == 1 and ("t" in used or "nsec" not in used)


def given_columns(columns: str | Sequence[str]) -> list[str]:
    is_list = isinstance(columns, list | tuple) and all(isinstance(x, str) for x in columns)
    if not (is_list or isinstance(columns, str)):
        raise BadArgument("columns", "be a string of names", repr(columns), TypeError)
    names = (" ".join(columns) if is_list else str(columns)).replace(",", " ").split()
    if not _is_whole(names):
        expected = "name once each x y z, and qw qx qy qz or r11 to r33, with t if there is a time"
        raise BadArgument("columns", f"{expected} and _ for any other", repr(columns))
    return names


def header_fields(text: str) -> list[str]:
    """The names in lower case and in words, each with its unit in square brackets."""
    first, *rest = re.split(r"[\[(]([^\[\]()]*)[\])]", text.lstrip("#%/ "))
    # A unit may hold blanks and commas, and stand apart from its name.
    units = ("[" + "_".join(re.findall(r"\w+", unit)) + "]" for unit in rest[::2])
    *before, last = first, *rest[1::2]
    text = "".join(a.rstrip(" ") + b for a, b in zip(before, units, strict=True)) + last
    text = re.sub(r"^[A-Za-z ]{1,40}(?<!Unnamed): ", "", text)  # Such as "format: ".
    fields = text.split("\t") if "\t" in text.strip() and "," not in text else split_fields(text)
    words = (re.sub(r"(?<=[a-z])(?=[A-Z])", " ", x[:_LONGEST_NAME]).lower() for x in fields)
    names = [" ".join(re.findall(r"\[\w*\]|[^\W_]+", x)) for x in words]
    return [x for x in names if x] if "\t" in text else names


def unit_in(name: str) -> str | None:
    """The unit of time that a column's name states."""
    for word in re.findall(r"[^\W_]+", name)[::-1]:
        if re.fullmatch(_OTHER_UNITS, word):
            raise ValueError(f"times cannot be read in {word!r}")
        for unit, spellings in _UNITS.items():
            if re.fullmatch(spellings, word) or re.fullmatch(f"time(stamp)?({spellings})", word):
                return unit
    return None


def _bare(name: str) -> str:
    """Without its unit, or the number that pandas adds to a repeated name. q[0] stays q 0."""
    name = re.sub(r"\[(\d+)\]|\[\w*\]", r"\1", name).strip()
    name = re.sub(r"(?<=^[wxyz]) [12]$|(?<=[xyz]) (m|cm|mm|km)$", "", name)
    return name.replace(" ", "") if re.fullmatch(r"\w+( \d){1,2}", name) else name


def _families(names: list[str]) -> list[tuple[str, dict[str, int]]]:
    """Names with one stem, as the stem and the column of each component."""
    families: list[tuple[str, dict[str, int]]] = []
    latest: dict[str, dict[str, int]] = {}
    for column, name in enumerate(names):
        if found := re.fullmatch(r"([wxyz]) (\D.*)", name):  # Such as "x position".
            component, stem = found.groups()
        elif found := re.fullmatch(r"(.*?) ?([wxyz]|\d\d?)", name):
            stem, component = found.groups()
        else:
            continue
        # In x y z w x y z the position comes first.
        has_ended = component == "w" and names[column + 1 : column + 4] == POSITION and not stem
        if stem not in latest or component in latest[stem] or has_ended:
            latest[stem] = {}
            families.append((stem, latest[stem]))
        latest[stem][component] = column
    return families


def _matrix(members: dict[str, int]) -> dict[str, int]:
    """A family such as r11 to r33, or m00 to m33, by the names of `MATRIX`."""
    first = int("00" not in members)
    places = (f"{first + k // 4}{first + k % 4}" for k in range(len(MATRIX)))
    found = {x: members[place] for x, place in zip(MATRIX, places, strict=True) if place in members}
    return found if found.keys() >= set(ROTATION) else {}


def _candidates(names: list[str]) -> dict[str, list[dict[str, int]]]:
    found: dict[str, list[dict[str, int]]] = defaultdict(list)
    for stem, members in _families(names):
        if members.keys() == set("wxyz"):
            found["rotation"].append({f"q{axis}": k for axis, k in members.items()})
        elif members.keys() == set("0123") and re.search(r"\bq|quat|orient", stem):
            found["rotation"].append({f"q{'wxyz'[int(i)]}": k for i, k in members.items()})
        elif members.keys() == set("xyz") and re.fullmatch(_POSITION_STEM, stem):
            found["position"].append(members)
        elif matrix := _matrix(members):
            found["matrix"].append(matrix)
    return found


def _time_columns(names: list[str]) -> dict[str, int]:
    words = [name.split() or [""] for name in names]
    units = "|".join(_UNITS.values())
    times = [
        k
        for k, parts in enumerate(words)
        if any(re.fullmatch(f"({_TIME})({units})?", x) for x in parts[-2:])
        or re.fullmatch(units, names[k])
        if parts[-1] not in POSITION
    ]
    # When a ROS message was measured, and not when it arrived.
    times = [k for k in times if "header" in words[k]] or times
    for k in times[:1]:
        last_words = " ".join(words[j][-1] for j in times[:2])
        in_two_parts = re.fullmatch(f"({_UNITS['s']}) ({_UNITS['ns']})", last_words)
        return {"t": k, "nsec": times[1]} if in_two_parts else {"t": k}
    return {}


def named_layout(header: list[str]) -> Layout | None:
    """What a header says, or None if it does not name one whole pose."""
    names = list(map(_bare, header))
    found = _candidates(names)
    rotations, positions = found["rotation"] or found["matrix"], found["position"]
    if rotations and sorted(rotations[0].values()) == [4, 5, 6, 7]:
        # The usual places settle a tie, and stand for names such as east, north and up.
        rotations, positions = (
            rotations[:1],
            [x for x in positions if max(x.values()) == 3] or positions,
        )
        if not positions and not any(re.search(_NOT_POSITION, x) for x in names[1:4]):
            positions = [dict(zip(POSITION, (1, 2, 3), strict=True))]
    if len(rotations) != 1 or len(positions) > 1:
        return None
    columns = _time_columns(names) | (positions or [{}])[0] | rotations[0]
    is_usual = sorted(columns.values()) == [*range(1, 8)]
    if "t" not in columns and is_usual and not re.fullmatch(r"|index|unnamed ?0", names[0]):
        columns["t"] = 0
    by_column = {k: name for name, k in columns.items()}
    if not _is_whole(layout := [by_column.get(k, "_") for k in range(len(names))]):
        return None
    if "t" not in columns:
        return Layout(layout)
    # These are the stamps of `rostopic echo -p`, and of EuRoC.
    implied = "ns" if any(re.match("field |q rs ", x) for x in names) else None
    return Layout(layout, unit_in(header[columns["t"]]) or implied)
