"""COLMAP's `images.txt`: for each image a line with its pose, and a line with its points."""

from collections.abc import Iterable, Iterator

from jaxrot._files.text import FilePath, Line, error_at, is_number
from jaxrot._files.values import Floats, as_poses
from jaxrot.io._columns import POSITION, SCALAR_FIRST

COLUMNS = ["_", *SCALAR_FIRST, *POSITION, "_"]
"""Those before the image's name, which may hold blanks."""
HEADER = ["image id", *SCALAR_FIRST, "tx", "ty", "tz", "camera id"]


def _holds_points(fields: list[str]) -> bool:
    """Triples of x, y and an id. The first few are enough to tell them from an image's line."""
    are_ids = all(x.lstrip("-").isdecimal() for x in fields[2:12:3])
    return len(fields) % 3 == 0 and are_ids and all(map(is_number, [*fields[:12], fields[-1]]))


def image_lines(path: FilePath, lines: Iterable[Line]) -> Iterator[Line]:
    """The lines that hold poses. The line of points after each may be empty or missing."""
    follows_image = False
    for line in (x for x in lines if x.fields):
        if follows_image and _holds_points(line.fields):
            follows_image = False
            continue
        fields, name = line.fields[: len(COLUMNS)], line.fields[len(COLUMNS) :]
        if not (name and fields[0].isdecimal() and fields[-1].isdecimal()):
            expected = "IMAGE_ID QW QX QY QZ TX TY TZ CAMERA_ID NAME, or then triples X Y ID"
            raise error_at(path, line.number, f"expected {expected}, got {line.text[:80]!r}")
        follows_image = True
        yield line._replace(fields=fields)


def camera_to_world(poses: Floats) -> Floats:
    """The file's poses take the world into the camera."""
    R = poses[:, :3, :3].mT
    return as_poses(R, -(R @ poses[:, :3, 3:])[..., 0])
