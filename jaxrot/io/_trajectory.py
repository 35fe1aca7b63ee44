"""Trajectories: a row of text for each pose."""

import itertools
import operator
from array import array
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.clock import TIME_UNITS
from jaxrot._calling.errors import BadArgument, one_of, reporting
from jaxrot._calling.pytrees import exportable_tuple
from jaxrot._files.text import FilePath, Line, as_floats, error_at, read_lines, warn_about
from jaxrot._files.values import (
    MOST_ROUNDING,
    Floats,
    as_poses,
    finite_floats,
    rotation_defects,
    to_numbers,
    to_values,
)
from jaxrot._files.writing import format_row, write_lines
from jaxrot.io import _layout
from jaxrot.io._columns import POSITION, QUATERNION, ROTATION, TUM, Layout, given_columns

_HEADERS = {
    "tum": "# timestamp tx ty tz qx qy qz qw",
    "euroc": "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],"
    "q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []",
}
_MOST_SECONDS, _LEAST_NANOSECONDS = 1e11, 1e17  # As Unix times, the years 5138 and 1973.
# Whole numbers beyond these are more likely ticks of a finer unit than seconds.
_MOST_WHOLE_SECONDS, _LONGEST_WHOLE_STEP = 2**32, 3600
_VALID = 1e-5  # Of a rotation's entries.


@exportable_tuple
class Trajectory(NamedTuple):
    """Seconds (n,), or `None` if the file has none, and poses (n, 4, 4)."""

    times: Floats | None
    poses: Floats


def _first_row(path: FilePath, lines: Iterator[Line]) -> tuple[list[Line], Line]:
    """The lines above it, and the row."""
    above: list[Line] = []
    for line in lines:
        if _layout.is_row(line, above[-1] if above else None):
            return above, line
        above.append(line)
    raise ValueError(f"{path} holds no poses")


def _layout_of(
    above: list[Line], row: Line, format: str | None, columns: list[str] | None, unit: str | None
) -> tuple[Layout, bool]:
    """The layout, and whether anything but the number of columns vouches for it."""
    width, (named, unclear) = len(row.fields), _layout.from_header(above, row)
    if columns is not None:
        if len(columns) != width:
            raise ValueError(f"`columns` has {len(columns)} names, and the row {width} cells")
        return Layout(columns), True
    if named is not None:
        if format is not None and named.order != (order := Layout(_layout.BY_FORMAT[format]).order):
            got, wanted = named.order or "a matrix", order or "a matrix"
            raise ValueError(f"the header has the quaternion as {got}, and {format} as {wanted}")
        return named, True
    if above and _layout.counts_columns(above[-1]) and len(above[-1].fields) == width - 1:
        layout, is_named = _layout_of([], row._replace(fields=row.fields[1:]), format, None, unit)
        return layout._replace(names=["_", *layout.names]), is_named
    if format is not None:
        return Layout(_layout.from_format(format, width)), True
    if unit is None and width == 17 and abs(as_floats(row.fields[:1])[0]) >= _LEAST_NANOSECONDS:
        unit = "ns"
    names = _layout.from_numbers(row, unclear, unit)
    return Layout(names), names is not TUM


def _evident_unit(stamps: Floats, are_floats: bool) -> str | None:
    """Unix nanoseconds, or seconds unless these look like ticks. Otherwise None."""
    if abs(stamps).min() >= _LEAST_NANOSECONDS:
        return "ns"
    if abs(stamps).max() > _MOST_SECONDS:
        return None
    step = np.median(abs(np.diff(stamps))) if len(stamps) > 1 else 0
    are_large = abs(stamps).max() > _MOST_WHOLE_SECONDS or step > _LONGEST_WHOLE_STEP
    return None if are_large and not (are_floats or (stamps % 1).any()) else "s"


def _scaled(stamp: str, exponent: int) -> float:
    """Rounded only once."""
    digits, _, own = stamp.lower().partition("e")
    return float(f"{digits}e{int(own or 0) + exponent}")


def _poses(columns: dict[str, Floats]) -> tuple[Floats, Floats]:
    """The poses, and how far each was from having a rotation."""
    t = np.column_stack([columns[name] for name in POSITION])
    if "qw" in columns:
        q = np.column_stack([columns[name] for name in QUATERNION]).clip(-2, 2)
        defects = abs(np.linalg.norm(q, axis=1) - 1)
        q[defects > MOST_ROUNDING] = 1
        return to_values(np.hstack([t, q]), "quaternion"), defects
    R = np.column_stack([columns[name] for name in ROTATION]).reshape(-1, 3, 3).clip(-2, 2)
    defects = rotation_defects(R)
    U, _, Vt = np.linalg.svd(R[defects > _VALID])
    R[defects > _VALID] = U @ Vt
    return as_poses(R, t), defects


def _read_rows(
    path: FilePath, rows: Iterator[Line], names: list[str], may_hold_words: bool
) -> tuple[dict[str, Floats], list[str], Sequence[int]]:
    """The columns by name, the times as they were written, and each row's line."""
    used = [k for k, name in enumerate(names) if name != "_" or not may_hold_words]
    pick, time = operator.itemgetter(*used), names.index("t") if "t" in names else None
    numbers, lines, stamps = array("d"), array("q"), []
    for number, fields, *_ in (row for row in rows if row.fields):
        try:
            if len(fields) != len(names):
                raise ValueError(f"expected {len(names)} numbers, got {len(fields)}")
            numbers.extend(row := as_floats(pick(fields)))
            if names[-1] == "1" and row[-4:] != [0, 0, 0, 1]:
                raise ValueError("the last row of the 4×4 matrix is not 0 0 0 1")
        except ValueError as error:
            raise error_at(path, number, error) from None
        lines.append(number)
        if time is not None:
            stamps.append(fields[time])
    table = np.frombuffer(numbers).reshape(len(lines), -1)
    return {names[k]: column for k, column in zip(used, table.T, strict=True)}, stamps, lines


@reporting
def read_trajectory(
    path: FilePath,
    format: str | None = None,
    *,
    columns: str | Sequence[str] | None = None,
    time_unit: str | None = None,
) -> Trajectory:
    """Read a named tuple `(times, poses)`, in the file's order.

    Times are seconds, or `None` if the file has none. Rotations that were rounded beyond what
    `se3.is_valid` admits are repaired. Where the content fits more than one reading, the error
    gives the arguments for each.

    Args:
        path: The file.
        format: `"tum"`, `"euroc"` or `"kitti"`. By default a header decides, or else the number
            of columns.
        columns: A name for each column, as in `"t x y z qw qx qy qz"`, with `_` for one to skip.
            `r11` to `r33` are a matrix, and `nsec` is nanoseconds to add to `t`. It overrides a
            header.
        time_unit: `"s"`, `"ms"`, `"us"` or `"ns"`. It overrides a header, and the format's own.
    """
    one_of("format", format, (None, *_layout.BY_FORMAT))
    one_of("time_unit", time_unit, (None, *TIME_UNITS))
    given = None if columns is None else given_columns(columns)
    above, first = _first_row(path, lines := read_lines(path))
    try:
        (names, unit), is_named = _layout_of(above, first, format, given, time_unit)
        unit = time_unit or unit or _layout.stated_unit(above, first, names)
    except ValueError as error:
        raise error_at(path, first.number, error) from None
    rows = itertools.chain([first], lines)
    found, stamps, numbers = _read_rows(path, rows, names, bool(above or given))
    poses, defects = _poses(found)
    for k in np.flatnonzero(defects > MOST_ROUNDING)[:1]:
        cause = "quaternion is not of unit length" if "qw" in found else "matrix is not a rotation"
        hint = f'The columns were read as "{" ".join(names[:20])}". Pass `columns` if they differ'
        raise error_at(path, numbers[k], f"the {cause}. {hint}")
    if "t" not in found:
        return Trajectory(None, poses)

    # `write_trajectory` writes any seconds up to the limit, always with a decimal point.
    is_ours = bool(above) and above[-1].text == _HEADERS["tum"] and "." in stamps[0]
    evident = _evident_unit(found["t"], is_ours)
    if unit == "s" and evident == "ns" and not (time_unit or format):
        unit = None  # A header that was copied from another file.
    unit = unit or {"tum": "s", "euroc": "ns"}.get(format or "")
    if unit is None and not is_named and evident != "s":
        raise error_at(path, first.number, _layout.both_readings(len(first.fields), None))
    if (unit := unit or evident) is None:
        cause = f'the time {stamps[0][:40]} has no unit. Pass time_unit="s", "ms", "us" or "ns"'
        raise error_at(path, first.number, cause)
    if unit == "s" and time_unit is None and abs(found["t"]).max() > _MOST_SECONDS:
        warn_about(path, "the times are too large for seconds. Pass time_unit to convert them")
    exponent = TIME_UNITS[unit]
    times = np.array([_scaled(x, exponent) for x in stamps]) if exponent else found["t"]
    return Trajectory(times + found.get("nsec", 0) / 1e9, poses)


@reporting
def write_trajectory(
    path: FilePath, poses: ArrayLike, times: ArrayLike | None = None, format: str = "tum"
) -> None:
    """Write poses (n, 4, 4) at `times` in seconds, by default 0, 1, …, with all their digits.

    KITTI has no place for times, so giving some brings a warning.
    """
    one_of("format", format, _layout.BY_FORMAT)
    T = finite_floats("poses", poses)
    if T.shape[1:] != (4, 4) or len(T) == 0:
        raise BadArgument("poses", "have shape (n, 4, 4), n ≥ 1", T.shape)
    for k in np.flatnonzero(rotation_defects(T[:, :3, :3]) > MOST_ROUNDING)[:1]:
        raise BadArgument("poses", "each hold a rotation", f"another matrix at index {k}")
    seconds = np.arange(float(len(T))) if times is None else finite_floats("times", times)
    if seconds.shape != T.shape[:1] or abs(seconds).max() > _MOST_SECONDS:
        got = f"shape {seconds.shape}, up to {abs(seconds).max(initial=0):.3g}"
        raise BadArgument("times", f"be {len(T)} times in seconds", got)
    if format == "kitti":
        if times is not None:
            warn_about(path, "KITTI's format has no times, so they are left out")
        return write_lines(path, (format_row(*x[:3].ravel().tolist()) for x in T))
    columns = [TUM.index(name) - 1 for name in _layout.BY_FORMAT[format][1:]]
    stamps: list[Any] = seconds.tolist()
    if format == "euroc":
        stamps = [round(Decimal(repr(t)).scaleb(9)) for t in stamps]
    rows = zip(stamps, to_numbers(T, "quaternion")[:, columns], strict=True)
    lines = (
        format_row(t, *x.tolist(), separator="," if format == "euroc" else " ") for t, x in rows
    )
    return write_lines(path, itertools.chain([_HEADERS[format]], lines))
