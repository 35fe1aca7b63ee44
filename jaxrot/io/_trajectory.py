"""Trajectories: a row of text for each pose."""

import itertools
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.clock import MOST_SECONDS, TIME_UNITS
from jaxrot._calling.errors import BadArgument, one_of, reporting
from jaxrot._calling.pytrees import exportable_tuple
from jaxrot._files.text import FilePath, error_at, read_lines, warn_about
from jaxrot._files.values import MOST_ROUNDING, Floats, finite_floats, rotation_defects, to_numbers
from jaxrot._files.writing import format_row, write_lines
from jaxrot.io import _colmap, _schema
from jaxrot.io._columns import TUM, Schema, given_columns
from jaxrot.io._rows import checked_by_rows, poses_in, read_rows
from jaxrot.io._stamps import times_in

_HEADERS = {
    "tum": "# timestamp tx ty tz qx qy qz qw",
    "euroc": "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],"
    "q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []",
}


@exportable_tuple
class Trajectory(NamedTuple):
    """Seconds (n,), or `None` if the file has none, and poses (n, 4, 4)."""

    times: Floats | None
    poses: Floats


@reporting
def read_trajectory(
    path: FilePath,
    format: str | None = None,
    *,
    columns: str | Sequence[str] | None = None,
    time_unit: str | None = None,
) -> Trajectory:
    """Read a named tuple of `times` (n,) and `poses` (n, 4, 4), in the file's order.

    Times are seconds, or `None` if the file has none. Rotations that were rounded beyond what
    `se3.is_valid` admits are repaired. Where the content fits more than one reading, the error
    gives the arguments for each. Where one is likely but not certain, a warning does.

    Args:
        path: The file.
        format: `"tum"`, `"euroc"`, `"kitti"`, or `"colmap"` for `images.txt`, whose poses are
            inverted to take the camera into the world. By default a header decides, or else the
            number of columns.
        columns: A name for each column, as in `"t x y z qw qx qy qz"`, with `_` for one to skip.
            `r11` to `r33` are a matrix, and `msec`, `usec` or `nsec` is a fraction to add to `t`.
            It overrides a header.
        time_unit: `"s"`, `"ms"`, `"us"` or `"ns"`. It overrides a header, and the format's own.
    """
    one_of("format", format, (None, *_schema.BY_FORMAT, "colmap"))
    one_of("time_unit", time_unit, (None, *TIME_UNITS))
    given = None if columns is None else given_columns(columns)
    lines = read_lines(path)
    above, first = _schema.first_row(path, lines)
    lines = itertools.chain([first], lines)
    if format == "colmap" or (not given and _schema.is_colmap(above, first)):
        if format not in (None, "colmap"):
            raise error_at(path, first.number, f"the header is COLMAP's, and `format` is {format}")
        if given:
            raise BadArgument("columns", 'be None with format="colmap"', repr(columns))
        schema = Schema(_colmap.COLUMNS)
        rows = read_rows(path, _colmap.image_lines(path, lines), schema, may_hold_words=True)
        return Trajectory(None, _colmap.camera_to_world(poses_in(path, rows, schema)))
    try:
        schema = _schema.schema_of(above, first, format, given, time_unit)
    except ValueError as error:
        raise error_at(path, first.number, error) from None
    rows = read_rows(path, lines, schema, may_hold_words=bool(above or given))
    poses = poses_in(path, rows, schema)
    if not given:
        schema = checked_by_rows(path, rows, schema)
    has_tum_header = bool(above) and above[-1].text == _HEADERS["tum"]
    times = times_in(path, rows, schema, time_unit, has_tum_header) if rows.stamps else None
    if schema.doubts:
        cure = f"To confirm this reading, pass {schema.argument}"
        warn_about(path, f"{'. Also, '.join(schema.doubts)}. {cure}")
    return Trajectory(times, poses)


@reporting
def write_trajectory(
    path: FilePath, poses: ArrayLike, times: ArrayLike | None = None, format: str = "tum"
) -> None:
    """Write a trajectory with all its digits.

    Args:
        path: The file.
        poses: (n, 4, 4).
        times: (n,), in seconds. By default they are 0, 1, 2, …
        format: `"tum"`, `"euroc"` or `"kitti"`. KITTI has no place for times, so giving some
            brings a warning.
    """
    one_of("format", format, _schema.BY_FORMAT)
    T = finite_floats("poses", poses)
    if T.shape[1:] != (4, 4) or len(T) == 0:
        raise BadArgument("poses", "have shape (n, 4, 4), n ≥ 1", T.shape)
    is_bad = rotation_defects(T[:, :3, :3]) > MOST_ROUNDING
    if is_bad.any():
        got = f"another matrix at index {is_bad.argmax()}"
        raise BadArgument("poses", "each hold a rotation", got)
    seconds = np.arange(float(len(T))) if times is None else finite_floats("times", times)
    if seconds.shape != T.shape[:1] or abs(seconds).max() > MOST_SECONDS:
        got = f"shape {seconds.shape}, up to {abs(seconds).max(initial=0):.3g}"
        raise BadArgument("times", f"be {len(T)} times in seconds", got)
    if format == "kitti":
        if times is not None:
            warn_about(path, "KITTI's format has no times, so they are left out")
        return write_lines(path, (format_row(*x[:3].ravel().tolist()) for x in T))
    columns = [TUM.index(name) - 1 for name in _schema.BY_FORMAT[format][1:]]
    stamps: list[Any] = seconds.tolist()
    if format == "euroc":
        stamps = [round(Decimal(repr(t)).scaleb(9)) for t in stamps]
    rows = zip(stamps, to_numbers(T, "quaternion")[:, columns], strict=True)
    lines = (
        format_row(t, *x.tolist(), separator="," if format == "euroc" else " ") for t, x in rows
    )
    return write_lines(path, itertools.chain([_HEADERS[format]], lines))
