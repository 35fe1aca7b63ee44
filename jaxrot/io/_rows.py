"""The poses and the times in a trajectory's rows, once the roles of its columns are known."""

import decimal
import re
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxrot._calling.clock import MOST_SECONDS, PASS_THE_UNIT, UNIX_NANOSECONDS
from jaxrot.io._header import FRACTIONS, MATRIX, POSITION, SCALAR_LAST, SECONDS, Column
from jaxrot.io._layout import argument
from jaxrot.io._text import Text, filled, is_number, not_a_number
from jaxrot.io._values import MOST_ROUNDING, Floats, as_poses, rotation_defects, to_values

_ROTATION = [role for role in MATRIX if role not in POSITION]
_VALID = 1e-5  # A matrix that is further off is repaired. `se3.is_valid` allows three times this.
# Columns that say whose pose a row is. The second kind may also just count the rows.
_BODY = r".*childframe(id)?|((rigid)?body|object|robot|agent|vehicle|track|marker)(id|name)?"
_LABEL = r".*frameid|id|name|camera(id|name)?"
_UNIX_SECONDS = UNIX_NANOSECONDS[0] / 1e9, UNIX_NANOSECONDS[1] / 1e9
_MICROSECOND_TICKS = 1000  # A clock in microseconds looks like Unix seconds, but takes such steps.
_LONGEST_STEP_WITH_FRACTIONS = 2  # In milliseconds it would take poses at over 500 Hz.
_EXACT = decimal.Context(prec=60, traps=[])


class Rows:
    """The cells of the lines with these numbers, by column. An empty one is NaN."""

    def __init__(
        self,
        text: Text,
        numbers: Sequence[int] | NDArray[np.intp],
        lines: Sequence[str],
        roles: list[str],
    ) -> None:
        self.text, self.numbers, self.lines, self.roles = text, numbers, lines, roles
        dtype = np.dtype([("", object if role == "_" else float) for role in roles])
        try:  # Ten times as fast, for the files that hold nothing but plain numbers and words.
            table = np.loadtxt(lines, dtype, None, text.separator, ndmin=1, quotechar='"')
        except ValueError:
            table = np.array(list(map(self._parsed, map(int, numbers), lines)), dtype)
        self.columns = [table[name] for name in dtype.names or ()]
        self.by_role = dict(zip(roles, self.columns, strict=True))

    def _parsed(self, number: int, line: str) -> tuple[Any, ...]:
        cells, width = self.text.cells(line), len(self.roles)
        if not filled(cells) <= width <= len(cells):
            count = filled(cells) if filled(cells) > width else len(cells)
            raise self.text.error(number, f"expected {width} cells, got {count}")
        row: list[Any] = cells[:width]
        for k in (k for k, role in enumerate(self.roles) if role != "_"):
            if row[k] and (not is_number(row[k]) or "," in row[k]):
                cure = (
                    self._without_times()
                    if (self.roles[k], number) == ("t", self.numbers[0])
                    else ""
                )
                raise self.text.error(number, f"{not_a_number(row[k])}{cure}")
            row[k] = float(row[k] or "nan")
        return tuple(row)

    def _without_times(self) -> str:
        roles = ["_" if x in ("t", *FRACTIONS) else x for x in self.roles]
        return f". To leave the times out, pass {argument(roles)}"

    def refuse(self, is_bad: Any, cause: str | Callable[[int], object]) -> None:
        """The first row that is bad."""
        if is_bad.any():
            k = int(is_bad.argmax())
            raise self.text.error(self.numbers[k], cause if isinstance(cause, str) else cause(k))

    def _stacked(self, roles: Sequence[str]) -> Floats:
        return np.column_stack([self.by_role[role] for role in roles])

    def poses(self, metres: Sequence[Decimal]) -> Floats:
        """Matrices (n, 4, 4), with NaN for a lost frame. Rounded rotations are repaired."""
        roles = [*POSITION, *(SCALAR_LAST if "qw" in self.roles else _ROTATION)]
        table = self._stacked(roles)
        is_finite = np.isfinite(table)
        is_lost = ~is_finite.any(axis=1)
        self.refuse(
            ~(is_lost | is_finite.all(axis=1)),
            lambda k: (
                f"{roles[is_finite[k].argmin()]} is empty or not finite, but the rest of the "
                "pose is not. A lost frame has no number in any of its pose's cells"
            ),
        )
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
                poses[:, axis, 3] = poses[:, axis, 3] / below * above
        poses[is_lost] = np.nan
        return poses

    def stamps(self, is_lost: Any) -> Floats:
        """The times in their own unit. Only a lost frame may have none."""
        is_finite = np.isfinite(self.by_role["t"])
        self.refuse(
            ~(is_finite | is_lost), f"the time is empty or not finite{self._without_times()}"
        )
        return np.where(is_finite, self.by_role["t"], np.nan)

    def written_stamps(self) -> Iterator[str]:
        column = self.roles.index("t")
        return (self.text.cells(line)[column] for line in self.lines)

    def seconds(self, stamps: Floats, unit: str) -> Floats:
        """Each is rounded only once, from its own digits."""
        times, size = stamps, SECONDS[unit]
        if size != 1:
            exact = map(_EXACT.create_decimal, self.written_stamps())
            times = np.array([_EXACT.multiply(x, size) for x in exact], float)
        for role in FRACTIONS.keys() & self.roles:
            part = self.by_role[role] / float(1 / SECONDS[FRACTIONS[role]])
            others = argument(["_" if x == role else x for x in self.roles])
            cause = f"{role} is no fraction of a whole second. To leave it out, pass {others}"
            self.refuse(np.isfinite(stamps) & ~((times % 1 == 0) & (abs(part) <= 1)), cause)
            times = times + part
        self.refuse(np.isfinite(stamps) & ~np.isfinite(times), "the time overflows")
        return np.where(np.isfinite(stamps), times, np.nan)

    def refuse_several_bodies(self, header: Sequence[Column]) -> None:
        for column, cells in zip(header, self.columns, strict=False):
            if not re.fullmatch(f"{_BODY}|{_LABEL}", column.key):
                continue
            owners = list(dict.fromkeys(cells := [x.strip() for x in cells if x.strip()]))
            if len(owners) > 1 and (len(owners) < len(cells) or re.fullmatch(_BODY, column.key)):
                cause = (
                    f"the rows are of more than one {column.name!r}: {', '.join(owners[:10])[:200]}"
                )
                cure = f"Keep the rows of one, or pass {argument(self.roles)} to read them all"
                raise self.text.error(self.numbers[cells.index(owners[1])], f"{cause}. {cure}")


def _usual_step(stamps: Floats) -> float:
    steps = abs(np.diff(stamps))
    return float(np.median(steps[steps > 0])) if steps.any() else 0


def plain_unit(stamps: Floats) -> str | None:
    """Of finite times for which none is stated, if only one can be meant.

    A clock in milliseconds, or a count of frames, takes steps of 1 or more.
    """
    least, most, step = abs(stamps).min(), abs(stamps).max(), _usual_step(stamps)
    if UNIX_NANOSECONDS[0] <= least and most < UNIX_NANOSECONDS[1]:
        return "ns"
    is_slow = step == 0 or (least >= _UNIX_SECONDS[0] and step < _MICROSECOND_TICKS)
    longest = _LONGEST_STEP_WITH_FRACTIONS if (stamps % 1).any() else 1
    is_seconds = (0 < step < longest and most <= MOST_SECONDS) or (
        is_slow and most < _UNIX_SECONDS[1]
    )
    return "s" if is_seconds else None


def contradiction(stamps: Floats, unit: str, shortest_step: float) -> str | None:
    """Why finite times cannot be in the unit that is stated, as under a header that was copied."""
    size, most, step = float(SECONDS[unit]), abs(stamps).max(), _usual_step(stamps)
    if most > MOST_SECONDS / size:
        return f"in {unit} the times would be thousands of years. {PASS_THE_UNIT}"
    has_seconds = size == 1e-9 and most < _UNIX_SECONDS[1] and (stamps % 1).any()
    if size < 1 and (has_seconds or 0 < step * size < shortest_step):
        return f"the times look too fine for {unit}, as {stamps[0]} does. {PASS_THE_UNIT}"
    return None
