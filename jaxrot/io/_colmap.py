"""COLMAP's `images.txt`: for each image a line with its pose, and a line with its points."""

import re
from decimal import Decimal

from jaxrot.io._header import POSITION, SCALAR_FIRST
from jaxrot.io._layout import Layout
from jaxrot.io._rows import Rows
from jaxrot.io._text import format_row, is_number
from jaxrot.io._values import Floats, as_poses

_NAMES = "IMAGE_ID QW QX QY QZ TX TY TZ CAMERA_ID NAME".split()  # noqa: SIM905


def has_colmaps_header(layout: Layout) -> bool:
    pattern = r"\W*".join(["", *_NAMES[:-1]])
    return any(re.match(pattern, line, re.IGNORECASE) for line in layout.above.values())


def _holds_points(words: list[str]) -> bool:
    """Triples of x, y and an id. The first few are enough to tell them from an image's line."""
    are_ids = all(x.lstrip("-").isdecimal() for x in words[2:12:3])
    return len(words) % 3 == 0 and are_ids and all(map(is_number, [*words[:12], words[-1]]))


def read_colmap(layout: Layout, metres: Decimal) -> Floats:
    """The poses that take each camera into the world, which are the inverses of the file's."""
    text, images, follows_image = layout.text, {}, False
    for number, line in text.numbered():
        if number < layout.first or not (words := text.words(line)):
            continue
        if len(words) == len(_NAMES) - 1 and re.search(r"#\S", line):  # A name, and no comment.
            words.append(line[line.index("#") :])
        if follows_image and _holds_points(words):  # That line may be empty or missing.
            follows_image = False
        elif len(words) >= len(_NAMES) and words[0].isdecimal() and words[8].isdecimal():
            images[number] = format_row(*words[1:8], separator=text.separator or " ")
            follows_image = True
        else:
            expected = f"{' '.join(_NAMES)}, or then triples X Y ID"
            raise text.error(number, f"expected {expected}, got {line[:80]!r}")
    rows = Rows(text, list(images), list(images.values()), [*SCALAR_FIRST, *POSITION])
    poses = rows.poses([metres] * 3)
    R = poses[:, :3, :3].mT
    return as_poses(R, -(R @ poses[:, :3, 3:])[..., 0])
