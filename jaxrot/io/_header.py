"""From the names in a header to a schema.

The roles are the time, the position and the rotation. A role is certain only if exactly one set of
columns has a known name for it. Otherwise a similar name or the usual place stands in, and the
schema records a doubt, which the reader turns into a warning.
"""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxrot._files.text import split_fields
from jaxrot.io._columns import (
    MATRIX,
    POSITION,
    QUATERNION,
    ROTATION,
    SCALAR_FIRST,
    Schema,
    names_one_pose,
)

# `docs/files.md` shows these, and a test keeps the two alike. The last three take a component.
KNOWN = {
    "time": "t ts time times timestamp timestamps stamp epoch tv",
    "position": "t p pos position trans translation loc location p_RS_R",
    "quaternion": "q o quat quaternion rot rotation ori orientation q_RS",
    "matrix": "r m t rot rotation",
}
# Patterns for names that probably have a role. They are taken with a doubt.
_SIMILAR = {
    "time": r"(\bts?|\bepoch|(time|stamp)s?)( (?![xyz]$)\w+)?$",
    "position": r"\b(pos|position|trans|translation|loc|location)\b|^p ",
    "quaternion": r"\bq|quat|orient",
    "matrix": "",
}
_COMPASSES = ["east", "north", "up"], ["north", "east", "down"]
# Names that look like a time but are not a clock, and names that rule out a position.
_DURATION = r"expos|shutter|duration|delay|latency|proc"
_NOT_POSITION = r"^[vaw] ?[xyzned]\b|vel|acc|gyr|\b(lat|lon|roll|pitch|yaw)"
_USUAL_POSITION, _USUAL_ROTATION = [1, 2, 3], [4, 5, 6, 7]  # As in TUM and EuRoC.
_UNITS = {
    "s": "s|sec|secs|seconds?",
    "ms": "ms|msecs?|millis|millisec(ond)?s?",
    "us": "[uµμ]s|usecs?|micros|microsec(ond)?s?",
    "ns": "ns|nsecs?|nanos|nanosec(ond)?s?",
}
_ANY_UNIT, _OTHER_UNITS = "|".join(_UNITS.values()), r"min(ute)?s?|h|hours?|days?"
_FRACTION_OF: dict[str | None, str] = {"ms": "msec", "us": "usec", "ns": "nsec"}
_LONGEST_NAME = 200  # In characters. It bounds the time that the patterns can take.


class _Candidate(NamedTuple):
    """Columns that may fill a role, each under its name in a schema."""

    columns: dict[str, int]
    is_known: bool

    @property
    def places(self) -> list[int]:
        return sorted(self.columns.values())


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
            if re.fullmatch(f"(time|timestamp)?({spellings})", word):
                return unit
    return None


def _bare(name: str) -> str:
    """Without its unit, or the number that pandas adds to a repeated name. q[0] stays q 0."""
    name = re.sub(r"\[(\d+)\]|\[\w*\]", r"\1", name).strip()
    name = re.sub(r"(?<=^[wxyz]) [12]$|(?<=[xyz]) (m|cm|mm|km)$", "", name)
    return name.replace(" ", "") if re.fullmatch(r"\w+( \d){1,2}", name) else name


def _is_known(role: str, stem: str) -> bool:
    """Whether the stem is in `KNOWN`. The path before a ROS message's field is ignored."""
    stem = re.sub(r"^.*\b(pose|transform|header)\b|^field\b", "", stem).replace(" ", "")
    return stem in ["", *KNOWN[role].lower().replace("_", "").split()]


def _families(names: list[str]) -> list[tuple[str, dict[str, int]]]:
    """Names that share a stem, as px, py and pz do: the stem, and each component's column."""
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


def _candidates(names: list[str], role: str) -> Iterator[_Candidate]:
    for stem, members in _families(names):
        is_known, first = _is_known(role, stem), int("00" not in members)
        is_similar = bool(re.search(_SIMILAR[role], stem))
        if role == "matrix":  # From r11 or from m00, with or without the translation.
            places = {x: f"{first + k // 4}{first + k % 4}" for k, x in enumerate(MATRIX)}
            found = {x: members[place] for x, place in places.items() if place in members}
            if found.keys() >= set(ROTATION):
                yield _Candidate(found, is_known)
        elif role == "position" and members.keys() == set(POSITION) and (is_known or is_similar):
            yield _Candidate(members, is_known)
        elif role == "quaternion" and members.keys() == set("wxyz"):
            yield _Candidate({f"q{axis}": k for axis, k in members.items()}, is_known)
        elif role == "quaternion" and members.keys() == set("0123") and is_similar:
            yield _Candidate({SCALAR_FIRST[int(i)]: k for i, k in members.items()}, False)


def _chosen(candidates: list[_Candidate], usual: list[int]) -> _Candidate | None:
    """The one candidate, or None if several tie. The usual place wins, and then a known name."""
    known = [x for x in candidates if x.is_known]
    pool = [x for x in candidates if x.places == usual] or known or candidates
    return _Candidate(pool[0].columns, pool == known) if len(pool) == 1 else None


def _position(names: list[str], is_usual: bool) -> _Candidate | None:
    """Named x, y and z, or else in the usual place, or else named by the compass."""
    if candidates := [*_candidates(names, "position")]:
        return _chosen(candidates, _USUAL_POSITION)
    firsts = [k for k in range(len(names)) if names[k : k + 3] in _COMPASSES]
    is_free = is_usual and not any(re.search(_NOT_POSITION, x) for x in names[1:4])
    if not (is_free or firsts):
        return None
    first = _USUAL_POSITION[0] if is_free else firsts[0]
    return _Candidate({x: k for k, x in enumerate(POSITION, first)}, firsts == [first])


def _time(names: list[str]) -> _Candidate:
    """No column, one, or two that hold the whole seconds and their fraction."""
    stems = [re.sub(f"(^| |(?<=time)|(?<=stamp))({_ANY_UNIT})$", "", x) for x in names]
    known = [k for k, x in enumerate(stems) if _is_known("time", x) and names[k] not in ("", "s")]
    similar = [k for k, x in enumerate(stems) if re.search(_SIMILAR["time"], x) or names[k] == "s"]
    # A ROS header says when the pose was measured. Other stamps say when it arrived.
    measured = [k for k in known or similar if "header" in names[k].split()]
    times = measured or known or similar
    columns = dict(zip("t", times, strict=False))
    for whole, part in itertools.permutations(times[:2], 2):
        is_split = unit_in(names[whole]) == "s" or (part == whole + 1 and not stems[part])
        if is_split and unit_in(names[part]) in _FRACTION_OF:
            columns = {"t": whole, _FRACTION_OF[unit_in(names[part])]: part}
    rivals = [k for k in similar if k < times[0] and not re.search(_DURATION, names[k])]
    is_alone = len(columns) == len(times) and bool(measured or not rivals)
    return _Candidate(columns, is_alone and bool(known or not times))


def _doubts(schema: Schema, names: list[str], roles: dict[str, _Candidate]) -> Iterator[str]:
    for role, (columns, is_certain) in roles.items():
        taken = ", ".join(names[k] for k in columns.values())
        if "qw" in columns and names[columns["qw"]].endswith("0"):
            last = dict(zip(SCALAR_FIRST, QUATERNION, strict=True))
            other = Schema([last.get(x, x) for x in schema.names]).argument
            yield f"({taken}) was read with the scalar first. If it is last, pass {other}"
        elif not is_certain:
            yield f"({taken}) was taken as the {role}, but is not its one known name"


def named_schema(header: list[str]) -> Schema | None:
    """What a header says, or None if it does not name one whole pose."""
    names = list(map(_bare, header))
    rotations = [*_candidates(names, "quaternion")] or [*_candidates(names, "matrix")]
    if (rotation := _chosen(rotations, _USUAL_ROTATION)) is None:
        return None
    roles = {"time": _time(names), "rotation": rotation}
    is_usual = rotation.places == _USUAL_ROTATION
    if "x" not in rotation.columns and (position := _position(names, is_usual)):
        roles["position"] = position
        is_usual &= position.places == _USUAL_POSITION
    if is_usual and not roles["time"].columns and not re.fullmatch(r"|index|unnamed ?0", names[0]):
        roles["time"] = _Candidate({"t": 0}, False)
    by_column = {k: name for x in roles.values() for name, k in x.columns.items()}
    schema = Schema([by_column.get(k, "_") for k in range(len(names))], header=header)
    if not names_one_pose(schema.names):
        return None
    if "t" in schema.names:
        # These are the stamps of `rostopic echo -p`, and of EuRoC.
        implied = "ns" if any(re.match("field |q rs ", x) for x in names) else None
        schema = schema._replace(unit=unit_in(header[schema.names.index("t")]) or implied)
    return schema.doubting(*_doubts(schema, names, roles))
