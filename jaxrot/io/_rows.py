"""A trajectory's rows, and the poses and the times in them, once its columns have their roles."""

import decimal
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from jaxrot.io._header import FRACTIONS, MATRIX, POSITION, SCALAR_LAST, SECONDS, Column
from jaxrot.io._layout import argument
from jaxrot.io._text import Text, filled, is_number, not_a_number
from jaxrot.io._values import MOST_ROUNDING, Floats, as_poses, rotation_defects, to_values

_ROTATION = [role for role in MATRIX if role not in POSITION]
_VALID = 1e-5  # A matrix that is further off is repaired. `se3.is_valid` allows three times this.
# Columns that say whose pose a row is. The second kind may also just count the rows.
_BODY = r".*childframe(id)?|((rigid)?body|object|robot|agent|vehicle|track|marker)(id|name)?"
_LABEL = r".*frameid|id|name|camera(id|name)?"
_EXACT = decimal.Context(prec=60, traps=[])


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

    def refuse(self, is_bad: Any, cause: str) -> None:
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
