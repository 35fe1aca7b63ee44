"""The schema of a trajectory file, which says what each of its columns holds.

A column named "_" is skipped. One named "0" or "1" must hold that number, as in a 4×4 matrix.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from jaxrot._calling.errors import BadArgument

POSITION = ["x", "y", "z"]
QUATERNION = ["qx", "qy", "qz", "qw"]
SCALAR_FIRST = ["qw", *QUATERNION[:3]]
MATRIX = "r11 r12 r13 x r21 r22 r23 y r31 r32 r33 z".split()  # noqa: SIM905
ROTATION = [name for name in MATRIX if name not in POSITION]
TUM = ["t", *POSITION, *QUATERNION]
EUROC = ["t", *POSITION, *SCALAR_FIRST]
HOMOGENEOUS = [*MATRIX, "0", "0", "0", "1"]
FRACTIONS = {"msec": 1e3, "usec": 1e6, "nsec": 1e9}
"""The second part of a time, and how many of it make a second."""


class Schema(NamedTuple):
    names: list[str]
    unit: str | None = None
    """Of the time, if the file states it."""
    doubts: tuple[str, ...] = ()
    """Why another reading may be the right one."""
    header: Sequence[str] = ()
    """The file's own names."""
    is_confirmed: bool = True
    """Whether it rests on more than the number of columns."""

    @property
    def order(self) -> str:
        """Of the quaternion's components."""
        return "".join(name[1] for name in self.names if name in QUATERNION)

    @property
    def argument(self) -> str:
        """What a caller would pass to get this reading, for messages."""
        return f'columns="{" ".join(self.names)}"'

    def doubting(self, *more: str) -> "Schema":
        return self._replace(doubts=(*self.doubts, *more))


def names_one_pose(names: list[str]) -> bool:
    """Whether they hold one position and one rotation, perhaps with a time, and nothing twice."""
    used = Counter(name for name in names if name != "_")
    is_pose = used.keys() - {"t", *FRACTIONS} in ({*POSITION, *QUATERNION}, {*MATRIX})
    return is_pose and max(used.values()) == 1 and len(used.keys() & FRACTIONS) <= used["t"]


def given_columns(columns: str | Sequence[str]) -> list[str]:
    is_list = isinstance(columns, list | tuple) and all(isinstance(x, str) for x in columns)
    if not (is_list or isinstance(columns, str)):
        raise BadArgument("columns", "be a string of names", repr(columns), TypeError)
    names = (" ".join(columns) if is_list else str(columns)).replace(",", " ").split()
    if not names_one_pose(names):
        expected = "name once each x y z, and qw qx qy qz or r11 to r33, with t if there is a time"
        raise BadArgument("columns", f"{expected} and _ for any other", repr(columns))
    return names
