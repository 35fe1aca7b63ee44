"""Reading and writing trajectories, which have a row of text for each pose."""

import decimal
import itertools
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxrot._calling.arrays import ArrayLike, as_numbers, not_square
from jaxrot._calling.clock import (
    KEEP_DIGITS,
    MOST_SECONDS,
    PASS_THE_UNIT,
    TIME_UNITS,
    UNIX_SECONDS,
    Clock,
    in_unix_nanoseconds,
)
from jaxrot._calling.errors import BadArgument, one_of, reporting
from jaxrot._calling.exports import exportable_tuple
from jaxrot.io._columns import (
    BY_FORMAT,
    FRACTIONS,
    MATRIX,
    METRES,
    POSITION,
    SCALAR_FIRST,
    SCALAR_LAST,
    SECONDS,
    TUM,
    Column,
    Layout,
    argument,
    names_one_pose,
)
from jaxrot.io._text import FilePath, Text, filled, format_row, is_number, not_a_number, write_lines
from jaxrot.io._values import (
    MOST_ROUNDING,
    Floats,
    as_poses,
    finite_floats,
    rigid_poses,
    rotation_defects,
    to_numbers,
    to_values,
)

_ROTATION = [role for role in MATRIX if role not in POSITION]
_VALID = 1e-5  # A matrix that is further off is repaired. `se3.is_valid` allows three times this.
# Columns that say whose pose a row is. The second kind may also just count the rows.
_BODY = r".*childframe(id)?|((rigid)?body|object|robot|agent|vehicle|track|marker)(id|name)?"
_LABEL = r".*frameid|id|name|camera(id|name)?"
_EXACT = decimal.Context(prec=60, traps=[])

_HEADERS = {
    "tum": "# timestamp tx ty tz qx qy qz qw",
    "euroc": "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],"
    "q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []",
}
_COLMAP = "IMAGE_ID QW QX QY QZ TX TY TZ CAMERA_ID NAME"
# In seconds. A unit that makes poses closer than these is wrong: in a header, or by the format.
_SHORTEST_STATED_STEP, _SHORTEST_USUAL_STEP = 1e-6, 1e-4
_MICROSECOND_TICKS = 1000  # A clock in microseconds looks like Unix seconds, but takes such steps.


class Rows:
    """The cells of the lines with these numbers, by column. An empty one is NaN."""

    def __init__(self, text: Text, numbers: Any, lines: Sequence[str], roles: list[str]) -> None:
        self.text, self.numbers, self.lines, self.roles = text, numbers, lines, roles
        self._first_width = len(text.cells(lines[0]))
        dtype = np.dtype([("", object if role == "_" else float) for role in roles])
        try:  # Ten times as fast, for the files that hold nothing but plain numbers and words.
            table = np.loadtxt(lines, dtype, None, text.separator, ndmin=1, quotechar='"')
        except ValueError:
            table = np.array(list(map(self._parsed, numbers, lines)), dtype)
        self.columns = [table[name] for name in dtype.names or ()]
        self.by_role = dict(zip(roles, self.columns, strict=True))

    def _parsed(self, number: int, line: str) -> tuple[Any, ...]:
        cells, width = self.text.cells(line), len(self.roles)
        # If the last column may be empty, a trailing separator could hide a cell too many.
        is_ragged = self.roles[-1] == "_" and len(cells) > max(width, self._first_width)
        if is_ragged or not filled(cells) <= width <= len(cells):
            raise self.text.error(number, f"expected {width} cells, got {len(cells)}")
        row: list[Any] = cells[:width]
        for k in (k for k, role in enumerate(self.roles) if role != "_"):
            if row[k] and (not is_number(row[k]) or "," in row[k]):
                cure = f". To leave it out, pass {self._without('t')}" * (self.roles[k] == "t")
                raise self.text.error(number, f"{not_a_number(row[k])}{cure}")
            row[k] = float(row[k] or "nan")
        return tuple(row)

    def _without(self, role: str) -> str:
        return argument(["_" if x == role else x for x in self.roles])

    def refuse(self, is_bad: NDArray[Any], cause: str) -> None:
        """The first row that is bad."""
        if is_bad.any():
            raise self.text.error(self.numbers[is_bad.argmax()], cause)

    def poses(self, metres: Sequence[Decimal]) -> Floats:
        """Matrices (n, 4, 4), with NaN for a lost frame. Rounded rotations are repaired."""
        roles = [*POSITION, *(SCALAR_LAST if "qw" in self.roles else _ROTATION)]
        table = np.column_stack([self.by_role[role] for role in roles])
        is_finite = np.isfinite(table)
        is_lost = ~is_finite.any(axis=1)
        cause = "a cell of the pose is empty or not finite. In a lost frame all of them are"
        self.refuse(~(is_lost | is_finite.all(axis=1)), cause)
        for role, column in zip(self.roles, self.columns, strict=True):
            if role in ("0", "1"):
                self.refuse((column != int(role)) & ~is_lost, "the last row is not 0 0 0 1")
        table[is_lost] = [0, 0, 0, *([0, 0, 0, 1] if "qw" in roles else np.eye(3).ravel())]
        # The clip keeps a wild entry from overflowing, and leaves it wild enough to be refused.
        turns = np.clip(table[:, 3:], -2, 2, out=table[:, 3:])
        reading = f"The file was read as {argument(self.roles[:20])}. Pass others if they differ"
        if "qw" in roles:
            is_bad = abs(np.einsum("ni,ni->n", turns, turns) ** 0.5 - 1) > MOST_ROUNDING
            self.refuse(is_bad, f"the quaternion is not of unit length. {reading}")
            poses = to_values(table, "quaternion")
        else:
            defects = rotation_defects(R := turns.reshape(-1, 3, 3))
            self.refuse(defects > MOST_ROUNDING, f"the matrix is not a rotation. {reading}")
            U, _, Vt = np.linalg.svd(R[defects > _VALID])
            R[defects > _VALID] = U @ Vt
            poses = as_poses(R, table[:, :3])
        for axis, size in enumerate(metres):  # Dividing by 1000 is exact where × 0.001 is not.
            if size != 1:
                above, below = size.as_integer_ratio()
                poses[:, axis, 3] = poses[:, axis, 3] * above / below
        poses[is_lost] = np.nan
        return poses

    def written_stamps(self) -> Iterator[str]:
        column = self.roles.index("t")
        return (self.text.cells(line)[column] for line in self.lines)

    def seconds(self, unit: str) -> Floats:
        """Each is rounded only once, from its own digits. A lost frame's may be NaN."""
        times, is_given = self.by_role["t"], np.isfinite(self.by_role["t"])
        if (size := SECONDS[unit]) != 1:
            exact = map(_EXACT.create_decimal, self.written_stamps())
            times = np.array([_EXACT.multiply(x, size) for x in exact], float)
        times = np.where(is_given, times, np.nan)
        for role in FRACTIONS.keys() & self.roles:
            part = self.by_role[role] / float(1 / SECONDS[FRACTIONS[role]])
            cause = f"{role} is no part of a second. To leave it out, pass {self._without(role)}"
            self.refuse(is_given & ~((times % 1 == 0) & (abs(part) <= 1)), cause)
            times = times + part
        return times

    def refuse_several_bodies(self, header: Sequence[Column]) -> None:
        for column, cells in zip(header, self.columns, strict=False):
            if not re.fullmatch(f"{_BODY}|{_LABEL}", column.key):
                continue
            each = [x.strip() for x in cells]
            owners = list(dict.fromkeys(named := [x for x in each if x]))
            if len(owners) > 1 and (len(owners) < len(named) or re.fullmatch(_BODY, column.key)):
                cause = f"the rows are of more than one {column.name!r}: {', '.join(owners[:10])}"
                cure = f"Keep the rows of one, or pass {argument(self.roles)} to read them all"
                raise self.text.error(self.numbers[each.index(owners[1])], f"{cause[:300]}. {cure}")


@exportable_tuple
class Trajectory(NamedTuple):
    """The result of `read_trajectory`, in NumPy's float64.

    Attributes:
        times: (n,) in seconds, or `None` if the file has none.
        poses: (n, 4, 4), with NaN for a frame that was lost.
    """

    times: Floats | None
    poses: Floats


def _given_roles(columns: str | Sequence[str]) -> list[str]:
    is_list = isinstance(columns, list | tuple) and all(isinstance(x, str) for x in columns)
    if not (is_list or isinstance(columns, str)):
        raise BadArgument("columns", "be a string of names", repr(columns), TypeError)
    roles = (" ".join(columns) if is_list else str(columns)).replace(",", " ").split()
    if not names_one_pose(roles):
        expected = "name once each x y z, and qw qx qy qz or r11 to r33, with t if there is a time"
        raise BadArgument("columns", f"{expected} and _ for any other", repr(columns))
    return roles


def _time_unit(rows: Rows, layout: Layout, stated: str | None, format: str | None) -> str | None:
    """The file's, or else its format's, or else the only one that the numbers can be in."""
    stamps, first = rows.by_role["t"][np.isfinite(rows.by_role["t"])], next(rows.written_stamps())
    if not stamps.size:
        return "s"
    steps, least, most = abs(np.diff(stamps)), abs(stamps).min(), abs(stamps).max()
    step, has_fractions = np.median(steps[steps > 0]) if steps.any() else 0, (stamps % 1).any()
    # As `write_trajectory` writes, whatever the steps are. Others copy the header over ticks.
    is_ours = _HEADERS["tum"] in layout.text.lines[: layout.first] and first == str(stamps[0])
    stated = stated or ("s" if is_ours else None)
    if unit := stated or {"tum": "s", "euroc": "ns"}.get(format or ""):
        size = float(SECONDS.get(unit, 0))
        shortest = _SHORTEST_STATED_STEP if stated else _SHORTEST_USUAL_STEP
        are_seconds = size == 1e-9 and has_fractions and most < UNIX_SECONDS[1]
        is_too_fine = size < 1 and (are_seconds or 0 < step * size < shortest)
        if not size or most > MOST_SECONDS / size or is_too_fine:
            raise layout.error(f"times such as {first[:40]} cannot be in {unit!r}. {PASS_THE_UNIT}")
        return unit
    if in_unix_nanoseconds(least) and in_unix_nanoseconds(most):
        return "ns"
    # Ticks take steps of 1 or more. Few have a decimal point, and also come at over 500 Hz.
    is_quick = 0 < step < (2 if "." in first else 1) and most <= MOST_SECONDS
    is_slow = step == 0 or (least >= UNIX_SECONDS[0] and step < _MICROSECOND_TICKS)
    return "s" if is_quick or (is_slow and most < UNIX_SECONDS[1]) else None


def _holds_points(words: list[str]) -> bool:
    """Triples of x, y and an id. The first few are enough to tell them from an image's line."""
    are_ids = all(x.lstrip("-").isdecimal() for x in words[2:12:3])
    return len(words) % 3 == 0 and are_ids and all(map(is_number, [*words[:12], words[-1]]))


def _colmap_poses(layout: Layout, metres: Decimal) -> Floats:
    """Each image has a line with the inverse of its pose, and perhaps one with its points."""
    text, images, follows_image = layout.text, {}, False
    for number, line in text.numbered():
        if number < layout.first or not (words := text.words(line)):
            continue
        words += ["name"] * (len(words) == 9 and bool(re.search(r"#\S", line)))  # As "#1.jpg" is.
        if follows_image and _holds_points(words):
            follows_image = False
        elif len(words) > 9 and words[0].isdecimal() and words[8].isdecimal():
            images[number], follows_image = (text.separator or " ").join(words[1:8]), True
        else:
            raise text.error(number, f"expected {_COLMAP}, or then triples, got {line[:80]!r}")
    rows = Rows(text, list(images), list(images.values()), [*SCALAR_FIRST, *POSITION])
    R = (poses := rows.poses([metres] * 3))[:, :3, :3].mT
    return as_poses(R, -(R @ poses[:, :3, 3:])[..., 0])


@reporting
def read_trajectory(
    path: FilePath,
    format: str | None = None,
    *,
    columns: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    length_unit: str | None = None,
    encoding: str = "utf-8",
) -> Trajectory:
    """Read a named tuple of `times` (n,) and `poses` (n, 4, 4), in the file's order.

    Times are seconds, or `None` if the file has none. Positions are metres if the file states a
    unit. A lost frame, whose pose has no number, is NaN. Rotations that were rounded beyond what
    `se3.is_valid` admits are repaired. Where the content fits more than one reading, the error
    gives the arguments for each.

    Args:
        path: The file.
        format: `"tum"`, `"euroc"`, `"kitti"`, or `"colmap"` for `images.txt`, whose poses are
            inverted to take the camera into the world. By default a header decides, or else the
            number of columns.
        columns: A name for each column, as in `"t x y z qw qx qy qz"`, with `_` for one to skip.
            `r11` to `r33` are a matrix, and `msec`, `usec` or `nsec` is a fraction to add to `t`.
            It overrides a header's names, but not its units.
        time_unit: `"s"`, `"ms"`, `"us"` or `"ns"`. It overrides a header, and the format's own.
        length_unit: `"m"`, `"km"`, `"cm"`, `"mm"`, `"um"`, `"ft"` or `"in"`. It overrides a header.
        encoding: As in `open`.
    """
    one_of("format", format, (None, *BY_FORMAT, "colmap"))
    one_of("time_unit", time_unit, (None, *TIME_UNITS))
    one_of("length_unit", length_unit, (None, "m", "km", "cm", "mm", "um", "ft", "in"))
    given = None if columns is None else _given_roles(columns)
    layout = Layout(text := Text(path, encoding))
    headers = (" ".join(x.name.upper() for x in columns) for columns in layout.above.values())
    if format == "colmap" or (not given and any(x.startswith(_COLMAP[:-5]) for x in headers)):
        if format not in (None, "colmap"):
            raise layout.error(f"the header is COLMAP's, and `format` is {format}")
        if given:
            raise BadArgument("columns", 'be None with format="colmap"', repr(columns))
        return Trajectory(None, _colmap_poses(layout, METRES[length_unit or "m"]))

    roles, below = layout.roles(format, given, time_unit), text.lines[layout.first - 1 :]
    has_data = ["0" <= line < ":" or text.has_data(line) for line in below]  # A digit is quick.
    numbers = layout.first + np.flatnonzero(has_data)
    rows = Rows(text, numbers, list(itertools.compress(below, has_data)), roles)
    rows.refuse_several_bodies([] if given else layout.header)
    stated = layout.units(roles)
    units = [length_unit or stated.get(axis, "m") for axis in POSITION]
    if unknown := [x for x in units if x not in METRES]:
        cure = 'Pass length_unit, as in length_unit="m", "mm" or "ft"'
        raise layout.error(f"positions cannot be read in {unknown[0]!r}. {cure}")
    poses = rows.poses([METRES[x] for x in units])
    if "t" not in roles:
        return Trajectory(None, poses)
    is_missing = ~np.isfinite(rows.by_role["t"]) & np.isfinite(poses[:, 0, 0])
    rows.refuse(is_missing, "the time is empty or not finite")
    unit = time_unit or _time_unit(rows, layout, stated.get("t"), format)
    may_be_euroc = unit != "s" and (abs(rows.by_role["t"]) > 1 / _SHORTEST_STATED_STEP).any()
    if roles == TUM and may_be_euroc and not (given or layout.header or format or time_unit):
        raise layout.either_order(len(TUM))
    if unit is None:
        raise layout.error(f"the times have no unit, and are not plainly seconds. {PASS_THE_UNIT}")
    return Trajectory(rows.seconds(unit), poses)


def _seconds_to_write(times: ArrayLike, count: int) -> Floats:
    given, seconds = np.asarray(as_numbers("times", times)[0]), finite_floats("times", times)
    if seconds.shape != (count,) or abs(seconds).max() > MOST_SECONDS:
        got = f"shape {seconds.shape}, up to {abs(seconds).max(initial=0):.3g}"
        raise BadArgument("times", f"be {count} times in seconds", got)
    if given.dtype == np.float32:
        ordered = np.sort(np.r_[given[0], given])  # With a repeat, so that one alone is judged too.
        if Clock((ordered,)).blurs().any():
            got = f"float32 near {seconds[0]}. {KEEP_DIGITS}"
            raise BadArgument("times", "keep their digits", got)
    return seconds


@reporting
def write_trajectory(
    path: FilePath, poses: ArrayLike, times: ArrayLike | None = None, format: str = "tum"
) -> None:
    """Write a trajectory with all its digits. What the format has no place for is refused.

    Args:
        path: The file.
        poses: Rigid motions (n, 4, 4). One that is all NaN is a lost frame.
        times: (n,), in seconds. By default they are 0, 1, 2, … KITTI's format has none.
        format: `"tum"`, `"euroc"` or `"kitti"`.
    """
    one_of("format", format, BY_FORMAT)
    given = np.asarray(as_numbers("poses", poses)[0])
    if given.shape[1:] != (4, 4) or len(given) == 0:
        raise BadArgument("poses", "have shape (n, 4, 4), n ≥ 1", not_square(given.shape))
    is_lost = np.isnan(given[:, :3]).all(axis=(1, 2))
    T = rigid_poses("poses", np.where(is_lost[:, None, None], np.eye(4, dtype=given.dtype), given))
    if format == "kitti":
        if times is not None:
            expected = 'be None, as "kitti" has no place for them (use "tum", or np.savetxt)'
            raise BadArgument("times", expected, f"{np.size(times)} times")
        rows = np.where(is_lost[:, None], np.nan, T[:, :3].reshape(-1, 12))
        return write_lines(path, (format_row(*x.tolist()) for x in rows))
    seconds = np.arange(float(len(T))) if times is None else _seconds_to_write(times, len(T))
    stamps: list[Any] = seconds.tolist()
    if format == "euroc":
        stamps = [round(Decimal(repr(t)).scaleb(9)) for t in stamps]
    order = [TUM.index(role) - 1 for role in BY_FORMAT[format][1:]]
    rows = np.where(is_lost[:, None], np.nan, to_numbers(T, "quaternion")[:, order])
    separator, pairs = "," if format == "euroc" else " ", zip(stamps, rows, strict=True)
    lines = (format_row(t, *x.tolist(), separator=separator) for t, x in pairs)
    return write_lines(path, itertools.chain([_HEADERS[format]], lines))
