"""The schema of a trajectory file, from the lines above its first row, or from its width."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from jaxrot._calling.clock import LEAST_NANOSECONDS
from jaxrot._files.text import FilePath, Line, as_floats, is_number
from jaxrot._files.values import MOST_ROUNDING, rotation_defects
from jaxrot.io import _colmap
from jaxrot.io._columns import EUROC, HOMOGENEOUS, MATRIX, TUM, Schema
from jaxrot.io._header import header_fields, named_schema, unit_in

BY_FORMAT = {"tum": TUM, "euroc": EUROC, "kitti": MATRIX}
_MATRICES = {len(x): x for x in (MATRIX, ["t", *MATRIX], HOMOGENEOUS, ["t", *HOMOGENEOUS])}
_LONGEST_HEADER = 2**15  # In characters. It bounds the time that the patterns below can take.
_FEWEST_COLUMNS = 7  # A position and a quaternion.
_EUROC_COLUMNS = 17  # Its ground truth has a velocity and two biases after the pose.
_SCALAR_FIRST = r"\bq?w\W{0,3}q?x\W{0,3}q?y|scalar.first"
_ABOUT_COLUMNS = r"quat|orient|\brot|scalar|real part|\bq?_?w\b|\bq_?0\b|\bpos(ition)?s?\b"
_OTHER_LENGTHS = (
    r"(?:^|\bin |units?\W{1,3}|[\[(]|[xyz] )"
    r"([mcku]m|ft|feet|inch(es)?|(milli|centi|kilo)met[er]{2}s?|(?<=\[)(in|deg))\b"
)


def _filled(names: list[str], width: int) -> list[str]:
    return names + ["_"] * (width - len(names))


def both_readings(width: int, unit: str | None) -> str:
    """The message for a file that fits two formats, with the arguments that choose either."""
    tum, euroc = (" ".join(_filled(x, width)) for x in (TUM, EUROC))
    units = "" if unit else ', with time_unit="s", "ms", "us" or "ns"'
    formats = 'Pass format="tum" or format="euroc". Or pass' if width == len(TUM) else "Pass"
    return (
        "this could be TUM (seconds, scalar last) or EuRoC (nanoseconds, scalar first). "
        f'{formats} columns="{tum}" as ORB-SLAM3 writes, or columns="{euroc}" as VINS does{units}'
        + '. For COLMAP\'s images.txt, pass format="colmap"'
        * (width > len(_colmap.COLUMNS))
    )


def _names(line: Line, row: Line) -> list[str]:
    """The names in a header. The index column of pandas has an empty one."""
    if len(line.text) > _LONGEST_HEADER:
        return []
    names = header_fields(line.text if line.fields else line.comment)
    starts_empty = bool(line.fields) and re.match(r'[\s,;]|""', line.text)
    return ["", *names] if starts_empty and len(names) == len(row.fields) - 1 else names


def _counts_columns(line: Line) -> bool:
    """Whether this is 0, 1, 2, …, as pandas names columns that have no names."""
    return len(line.fields) >= _FEWEST_COLUMNS and all(
        x == str(k) for k, x in enumerate(line.fields)
    )


def _looks_like_a_header(line: Line, names: list[str], width: int) -> bool:
    """Whether it names columns. A title or a remark may have just as many words."""
    if re.search(_SCALAR_FIRST, line.text.lower()):
        return True
    components = sum(bool(re.fullmatch(r"\w?[wxyz\d]|.* [wxyz]( \[.*)?", x)) for x in names)
    in_cells = bool(re.search(r"[,;\t]", line.text))
    return components >= 6 or (len(names) == width and (in_cells or components >= 3))


def _from_header(above: Iterable[Line], row: Line) -> tuple[Schema | None, Line | None]:
    """The schema that the lines above give, or else a header that was not understood."""
    width, schema, unclear = len(row.fields), None, None
    for line in above:
        names = _names(line, row)
        if (found := named_schema(names)) is not None:
            used = max(k for k, name in enumerate(found.names) if name != "_") + 1
            # With too many or too few names, the columns could have shifted at any that is skipped.
            if len(names) == width or (used <= width and "_" not in found.names[:used]):
                schema = found._replace(names=_filled(found.names[:width], width))
                continue
        elif schema is not None and len(names) == width and "t" in schema.names:  # A row of units.
            schema = schema._replace(unit=unit_in(names[schema.names.index("t")]) or schema.unit)
        if not _counts_columns(line) and _looks_like_a_header(line, names, width):
            unclear = line
    return schema, unclear if schema is None else None


def is_colmap(above: Iterable[Line], row: Line) -> bool:
    return any(_names(line, row)[: len(_colmap.HEADER)] == _colmap.HEADER for line in above)


def _doubts_from(above: Iterable[Line], row: Line, schema: Schema) -> Iterator[str]:
    """What the lines above may say against a schema."""
    names = schema.names
    for line in above:
        fields, text = _names(line, row), line.text[:_LONGEST_HEADER].lower()
        is_for_columns = len(fields) == len(names) and not re.search(r"\bin |units?\b", text)
        if found := re.search(_OTHER_LENGTHS, fields[names.index("x")] if is_for_columns else text):
            yield f"line {line.number} gives lengths in {found[1]}, and they were not converted"
        elif not schema.is_confirmed and re.search(_ABOUT_COLUMNS, text):
            yield f"line {line.number}, {line.text[:200]!r}, was not understood"


def _stated_unit(above: Iterable[Line], row: Line, names: list[str]) -> str | None:
    """The unit of time that a header gives for the time column, or that a remark gives."""
    for line in above:
        fields, text = _names(line, row), line.text.lower()
        if len(fields) == len(names) and _looks_like_a_header(line, fields, len(names)):
            unit = unit_in(fields[names.index("t")])
        else:
            found = re.search(r"time\w{0,6}\W{1,3}((are|is) )?in (\w{1,12})", text)
            unit = found and unit_in(found[3])
        if unit:
            return unit
    return None


def _holds_a_matrix(fields: list[str]) -> bool:
    names = _MATRICES[len(fields)]
    row = np.array(as_floats(fields)[names[0] == "t" :])
    is_rotation = rotation_defects(row[:12].reshape(1, 3, 4)[..., :3])[0] <= MOST_ROUNDING
    return bool(is_rotation) and row[12:].tolist() in ([], [0, 0, 0, 1])


def _from_format(format: str, width: int) -> list[str]:
    """The columns of a named format. Only EuRoC's may have more after the pose."""
    if format == "kitti" and width in _MATRICES:
        return _MATRICES[width]
    if format == "tum" and width == len(TUM) - 1:
        return TUM[1:]
    names = BY_FORMAT[format]
    if width != len(names) and not (format == "euroc" and width > len(names)):
        raise ValueError(f"expected {len(names)} numbers, got {width}")
    return _filled(names, width)


def _from_numbers(row: Line, unclear: Line | None, unit: str | None) -> list[str]:
    """For a file that does not name its columns. A matrix shows itself by being a rotation."""
    fields, width = row.fields, len(row.fields)
    if width == len(MATRIX) or (width in _MATRICES and _holds_a_matrix(fields)):
        return _MATRICES[width]
    if unclear is not None:
        raise ValueError(
            f"the header in line {unclear.number}, {unclear.text[:200]!r}, does not name one "
            'position and one rotation for these rows. Pass columns, as in "t x y z qw qx qy qz"'
        )
    if width == len(TUM) - 1:
        return TUM[1:]
    if width < len(TUM):
        raise ValueError(f"expected at least 7 numbers for a pose, got {width}")
    if width == _EUROC_COLUMNS and unit == "ns":
        return _filled(EUROC, width)
    # Commas and nanoseconds are the marks of EuRoC and VINS.
    if width > len(TUM) or (unit == "ns" and re.search("[,;]", row.text.partition("#")[0])):
        raise ValueError(both_readings(width, unit))
    return TUM


def _is_row(line: Line, after: Line | None) -> bool:
    """Whether it is data, and no title. A row with gaps or words counts, and is refused later."""
    numbers, cells = sum(map(is_number, line.fields)), sum(map(bool, line.fields))
    cells_by_comma = line.text.partition("#")[0].count(",") + 1
    if ";" in line.text and cells < _FEWEST_COLUMNS <= cells_by_comma:
        return after is not None  # A semicolon in one of its cells has split it wrongly.
    if _counts_columns(line) or not numbers:
        return False
    under_a_header = after is not None and len(after.fields) == len(line.fields) >= _FEWEST_COLUMNS
    return 2 * numbers > cells or under_a_header


def first_row(path: FilePath, lines: Iterator[Line]) -> tuple[list[Line], Line]:
    """The lines above the first row of data, and that row."""
    above: list[Line] = []
    for line in lines:
        if _is_row(line, above[-1] if above else None):
            return above, line
        above.append(line)
    raise ValueError(f"{path} holds no poses")


def _starts_in_nanoseconds(row: Line, column: int = 0) -> bool:
    return abs(as_floats([row.fields[column]])[0]) >= LEAST_NANOSECONDS


def _columns_of(
    above: list[Line], row: Line, format: str | None, given: list[str] | None, unit: str | None
) -> Schema:
    width, (named, unclear) = len(row.fields), _from_header(above, row)
    if given is not None:
        if len(given) != width:
            raise ValueError(f"`columns` has {len(given)} names, and the row {width} cells")
        is_same_time = named and ("t", "t") in zip(named.names, given, strict=True)
        return Schema(given, named.unit if named and is_same_time else None)
    if named is not None:
        order = named.order if format is None else Schema(BY_FORMAT[format]).order
        if named.order != order:
            got, wanted = named.order or "a matrix", order or "a matrix"
            cause = f"the header has the quaternion as {got}, and {format} as {wanted}"
            raise ValueError(f"{cause}. Leave out `format`, or pass `columns`")
        is_settled = format is not None and named.names[: len(TUM)] == BY_FORMAT[format]
        return named._replace(doubts=()) if is_settled else named
    # pandas writes 0, 1, 2, … over columns with no names, and puts its index before each row.
    if above and _counts_columns(above[-1]) and len(above[-1].fields) == width - 1:
        schema = _columns_of([], row._replace(fields=row.fields[1:]), format, None, unit)
        return schema._replace(names=["_", *schema.names])
    if format is not None:
        return Schema(_from_format(format, width))
    if unit is None and width == _EUROC_COLUMNS and _starts_in_nanoseconds(row):
        unit = "ns"
    names = _from_numbers(row, unclear, unit)
    return Schema(names, is_confirmed="qw" not in names or width > len(TUM))


def schema_of(
    above: list[Line], row: Line, format: str | None, given: list[str] | None, unit: str | None
) -> Schema:
    """From the caller's arguments, or else a header, or else the width of the row."""
    schema = _columns_of(above, row, format, given, unit)
    if given is None:
        schema = schema.doubting(*_doubts_from(above, row, schema))
    if unit is not None or "t" not in schema.names:
        return schema
    unit = schema.unit or _stated_unit(above, row, schema.names)
    if unit == "s" and not format and _starts_in_nanoseconds(row, schema.names.index("t")):
        unit = None  # A header that was copied from another file.
    return schema._replace(unit=unit or {"tum": "s", "euroc": "ns"}.get(format or ""))
