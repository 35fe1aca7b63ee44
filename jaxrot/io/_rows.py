"""The rows of a trajectory file, once its schema is known."""

import operator
import re
from array import array
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrot._files.text import FilePath, Line, as_floats, error_at
from jaxrot._files.values import MOST_ROUNDING, Floats, as_poses, rotation_defects, to_values
from jaxrot.io._columns import FRACTIONS, POSITION, QUATERNION, ROTATION, Schema

# Columns that say whose pose a row is. A /tf topic mixes bodies, and the others may.
_CHILD_FRAME = r".*child frame( id)?"
_BODIES = "(rigid )?body|object|robot|agent|vehicle|track|marker|camera"
_OWNER = f"{_CHILD_FRAME}|.*frame id|id|name|({_BODIES})( id| name)?"
_VALID = 1e-5  # A matrix that is further off is repaired. `se3.is_valid` allows three times this.


class Rows(NamedTuple):
    columns: Mapping[str, Floats]
    stamps: list[str]
    """The times as they were written."""
    owners: dict[str, list[str]]
    """The cells of each column that may say whose pose a row is."""
    lines: Sequence[int]
    """The number of each row's line, for errors."""


def read_rows(path: FilePath, rows: Iterator[Line], schema: Schema, may_hold_words: bool) -> Rows:
    names = schema.names
    used = [k for k, name in enumerate(names) if name != "_" or not may_hold_words]
    owners = {x: k for k, x in enumerate(schema.header[: len(names)]) if re.fullmatch(_OWNER, x)}
    time = [names.index("t")] if "t" in names else []
    pick, numbers, lines = operator.itemgetter(*used), array("d"), array("q")
    texts: dict[int, list[str]] = {k: [] for k in (*time, *owners.values())}
    for number, fields, *_ in (row for row in rows if row.fields):
        try:
            if len(fields) != len(names):
                raise ValueError(f"expected {len(names)} numbers, got {len(fields)}")
            row = as_floats(pick(fields))
            numbers.extend(row)
            if names[-1] == "1" and row[-4:] != [0, 0, 0, 1]:
                raise ValueError("the last row of the 4×4 matrix is not 0 0 0 1")
        except ValueError as error:
            raise error_at(path, number, error) from None
        lines.append(number)
        for k, cells in texts.items():
            cells.append(fields[k])
    table = np.frombuffer(numbers).reshape(len(lines), -1)
    columns = {names[k]: column for k, column in zip(used, table.T, strict=True)}
    stamps = texts[time[0]] if time else []
    return Rows(columns, stamps, {x: texts[k] for x, k in owners.items()}, lines)


def poses_in(path: FilePath, rows: Rows, schema: Schema) -> Floats:
    """The rows as matrices (n, 4, 4). Rounded rotations are repaired, and others refused."""
    # The clips keep a wild entry from overflowing, and leave it wild enough to be refused.
    t = np.column_stack([rows.columns[name] for name in POSITION])
    if schema.order:
        q = np.column_stack([rows.columns[name] for name in QUATERNION]).clip(-2, 2)
        defects, cause = abs(np.linalg.norm(q, axis=1) - 1), "quaternion is not of unit length"
    else:
        R = np.column_stack([rows.columns[name] for name in ROTATION]).reshape(-1, 3, 3).clip(-2, 2)
        defects, cause = rotation_defects(R), "matrix is not a rotation"
    is_bad = defects > MOST_ROUNDING
    if is_bad.any():
        reading = f'The columns were read as "{" ".join(schema.names[:20])}"'
        line = rows.lines[int(is_bad.argmax())]
        raise error_at(path, line, f"the {cause}. {reading}. Pass `columns` if they differ")
    if schema.order:
        return to_values(np.hstack([t, q]), "quaternion")
    U, _, Vt = np.linalg.svd(R[defects > _VALID])
    R[defects > _VALID] = U @ Vt
    return as_poses(R, t)


def checked_by_rows(path: FilePath, rows: Rows, schema: Schema) -> Schema:
    """A header's schema, with what the rows say against it."""
    for name, cells in rows.owners.items():
        owners = list(dict.fromkeys(cells))
        mixed = f"the rows are of more than one {name!r}: {', '.join(owners[:10])[:200]}"
        if len(owners) > 1 and re.fullmatch(_CHILD_FRAME, name):
            cure = f"Keep the rows of one, or pass {schema.argument} to read them all"
            raise error_at(path, rows.lines[cells.index(owners[1])], f"{mixed}. {cure}")
        if 1 < len(owners) < len(cells):  # Otherwise it counts the rows.
            schema = schema.doubting(mixed)
    for name in FRACTIONS.keys() & schema.names:
        if (rows.columns["t"] % 1).any() or (abs(rows.columns[name]) > FRACTIONS[name]).any():
            skipped = schema.header[schema.names.index(name)]
            schema = schema._replace(names=["_" if x == name else x for x in schema.names])
            schema = schema.doubting(f"{skipped!r} was skipped, as it is no fraction of the time")
    return schema
