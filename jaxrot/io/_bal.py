"""Bundle Adjustment in the Large: three counts, the observations, the cameras and the points."""

from array import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from jaxrot import se3
from jaxrot.factorgraph import Factor, FactorGraph
from jaxrot.io._records import is_title
from jaxrot.io._residuals import reprojection
from jaxrot.io._tagged import Masks
from jaxrot.io._text import Text, as_floats, as_id, format_row
from jaxrot.io._values import LARGEST, Floats, as_poses, from_matrices, to_matrices


class BalScript(NamedTuple):
    """What it takes to write the file again."""

    counts: list[int]
    observations: Floats
    cameras: Floats

    def lines(self, params: dict[str, Floats], changed: Masks, _: Masks) -> Iterator[str]:
        """A camera that has not moved keeps the numbers that it was read from."""
        poses, new = params["pose"][changed["pose"]], np.c_[self.cameras[:, :6], params["lens"]]
        turns = from_matrices(Rotation.as_rotvec, poses[:, :3, :3])
        new[changed["pose"], :6] = np.c_[turns, poses[:, :3, 3]]
        yield format_row(*self.counts)
        indices, pixels = self.observations[:, :2].T.astype(np.int64), self.observations[:, 2:].T
        yield from map(format_row, *indices.tolist(), *pixels.tolist())
        yield from map(format_row, np.r_[new.ravel(), params["point"].ravel()].tolist())


def _numbers(words: list[str], counts: list[int], is_observation: bool) -> list[float]:
    if is_observation and len(words) != 4:
        raise ValueError(f"an observation needs 4 numbers, got {len(words)}")
    for name, word, count in zip(("camera", "point") * is_observation, words, counts, strict=False):
        if not 0 <= as_id(word) < count:
            raise ValueError(f"there is no {name} {word} among the {count}")
    if max(map(abs, numbers := as_floats(words))) > LARGEST:
        raise ValueError(f"a number is beyond {LARGEST}")
    return numbers


def read_bal(text: Text) -> tuple[FactorGraph, BalScript]:
    rows = ((number, words) for number, line in text.numbered() if (words := text.words(line)))
    last, words = next((x for x in rows if not is_title(x[1])), (1, []))
    if len(words) != 3 or not all(x.isdecimal() and len(x) < 19 for x in words):  # Within 64 bits.
        raise text.error(last, "expected a record type, or BAL's three counts")
    counts, numbers = list(map(int, words)), array("d")
    # An observation has 4 numbers, a camera 9 and a point 3.
    seen, expected = 4 * counts[2], 4 * counts[2] + 9 * counts[0] + 3 * counts[1]
    for last, words in rows:
        try:
            numbers.extend(_numbers(words, counts, len(numbers) < seen))
        except ValueError as error:
            raise text.error(last, error) from None
        if len(numbers) > expected:
            raise text.error(last, f"the counts {counts} leave no place for this number")
    if len(numbers) < expected:
        raise text.error(last, f"the file ends {expected - len(numbers)} numbers early")
    observations, cameras, points = np.split(np.frombuffer(numbers), [seen, seen + 9 * counts[0]])
    observations, cameras = observations.reshape(-1, 4), cameras.reshape(-1, 9)
    (i, j), pixels = observations[:, :2].T.astype(np.int64), observations[:, 2:]

    poses = as_poses(to_matrices(Rotation.from_rotvec, cameras[:, :3]), cameras[:, 3:6])
    params = {"pose": poses, "lens": cameras[:, 6:], "point": points.reshape(-1, 3)}
    factor = Factor(reprojection, [("pose", i), ("lens", i), ("point", j)], (pixels,))
    graph = FactorGraph(params, {"pose": se3, "lens": None, "point": None}, [factor])
    return graph, BalScript(counts, observations, cameras)
