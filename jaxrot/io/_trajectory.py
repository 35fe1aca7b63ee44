"""Reading and writing trajectories, which have a row of text for each pose."""

import itertools
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from jaxrot._calling.arrays import ArrayLike, as_numbers
from jaxrot._calling.clock import KEEP_DIGITS, MOST_SECONDS, PASS_THE_UNIT, TIME_UNITS, Clock
from jaxrot._calling.errors import BadArgument, one_of, reporting
from jaxrot._calling.pytrees import exportable_tuple
from jaxrot.io._colmap import has_colmaps_header, read_colmap
from jaxrot.io._header import METRES, names_one_pose
from jaxrot.io._layout import BY_FORMAT, TUM, Layout, both_readings
from jaxrot.io._rows import Rows, contradiction, plain_unit
from jaxrot.io._text import FilePath, Text, format_row, write_lines
from jaxrot.io._values import Floats, finite_floats, rigid_poses, to_numbers

_HEADERS = {
    "tum": "# timestamp tx ty tz qx qy qz qw",
    "euroc": "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],"
    "q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []",
}
_UNITS = {"tum": "s", "euroc": "ns"}
_LENGTH_UNITS = "m", "km", "cm", "mm", "um", "ft", "in"
# In seconds. A unit that makes poses closer than these is wrong: in a header, or by the format.
_SHORTEST_STATED_STEP, _SHORTEST_USUAL_STEP = 1e-6, 1e-4


@exportable_tuple
class Trajectory(NamedTuple):
    """Seconds (n,), or `None` if the file has none, and poses (n, 4, 4)."""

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


def _unit_of(stamps: Floats, rows: Rows, layout: Layout, format: str | None, is_given: bool) -> str:
    """From the file, or else its format, or else the numbers if they leave no doubt."""
    stated, first = layout.time_unit(rows.roles), next(rows.written_stamps())
    # As `write_trajectory` writes, whatever the steps are. Others copy the header over ticks.
    if _HEADERS["tum"] in layout.above.values() and first == repr(float(first or "nan")):
        stated = stated or "s"
    if unit := stated or _UNITS.get(format or ""):
        shortest = _SHORTEST_STATED_STEP if stated else _SHORTEST_USUAL_STEP
        if cause := contradiction(stamps, unit, shortest):
            raise layout.text.error(layout.first, cause)
        return unit
    unit, is_assumed = plain_unit(stamps), not (is_given or layout.header) and rows.roles == TUM
    if is_assumed and unit != "s" and abs(stamps).max() > 1 / _SHORTEST_STATED_STEP:
        raise layout.text.error(layout.first, both_readings(len(TUM), None))
    if unit is None:
        cause = f"the times, from {first[:40]}, have no unit and are not plainly seconds"
        raise layout.text.error(layout.first, f"{cause}. {PASS_THE_UNIT}")
    return unit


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
    one_of("length_unit", length_unit, (None, *_LENGTH_UNITS))
    given = None if columns is None else _given_roles(columns)
    layout = Layout(text := Text(path, encoding))
    if format == "colmap" or (not given and has_colmaps_header(layout)):
        if format not in (None, "colmap"):
            raise text.error(layout.first, f"the header is COLMAP's, and `format` is {format}")
        if given:
            raise BadArgument("columns", 'be None with format="colmap"', repr(columns))
        return Trajectory(None, read_colmap(layout, METRES[length_unit or "m"]))

    roles, below = layout.roles(format, given, time_unit), text.lines[layout.first - 1 :]
    has_data = ["0" <= line < ":" or text.has_data(line) for line in below]  # A digit is quick.
    numbers = layout.first + np.flatnonzero(has_data)
    rows = Rows(text, numbers, list(itertools.compress(below, has_data)), roles)
    if layout.header and not given:
        rows.refuse_several_bodies(layout.columns(layout.header))
    poses = rows.poses([METRES[length_unit]] * 3 if length_unit else layout.metres(roles))
    if "t" not in roles:
        return Trajectory(None, poses)
    stamps = rows.stamps(np.isnan(poses[:, 0, 0]))
    if time_unit is None and (known := stamps[np.isfinite(stamps)]).size:
        time_unit = _unit_of(known, rows, layout, format, bool(given))
    return Trajectory(rows.seconds(stamps, time_unit or "s"), poses)


def _seconds_to_write(times: ArrayLike, count: int) -> Floats:
    given, seconds = np.asarray(as_numbers("times", times)[0]), finite_floats("times", times)
    if seconds.shape != (count,) or abs(seconds).max() > MOST_SECONDS:
        got = f"shape {seconds.shape}, up to {abs(seconds).max(initial=0):.3g}"
        raise BadArgument("times", f"be {count} times in seconds", got)
    ordered = np.sort(seconds)[
        [0, *range(count)]
    ]  # With a repeat, so that one alone is judged too.
    if given.dtype == np.float32 and Clock((ordered.astype(np.float32),)).blurs().any():
        raise BadArgument("times", "keep their digits", f"float32 near {seconds[0]}. {KEEP_DIGITS}")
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
        raise BadArgument("poses", "have shape (n, 4, 4), n ≥ 1", given.shape)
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
