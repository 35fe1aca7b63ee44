"""The kinds of array that rows are made of. Each has smooth items, and awkward valid ones."""

from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np
from scipy.linalg import expm

from tests.helpers import AWKWARD, matrices, quaternions, unit

BATCH = len(AWKWARD)


@dataclass(frozen=True)
class Kind:
    """Arrays (BATCH, *item). `draw` stays clear of kinks, and `awkward` seeks them out."""

    draw: Callable
    awkward: Callable


def normal(*item, scale=1.0):
    def awkward(rng):
        x = rng.integers(-1, 2, (BATCH, *item)).astype(float)
        x[::7] = 0
        return x

    return Kind(lambda rng: scale * rng.normal(size=(BATCH, *item)), awkward)


def between(low, high, *item):
    def draw(rng):
        return rng.uniform(low, high, (BATCH, *item))

    return Kind(draw, draw)


def from_rotation_vectors(convert, largest=1.4):
    """By default even the angle between two of them is clear of π."""

    def draw(rng):
        return convert(unit(rng.normal(size=(BATCH, 3))) * rng.uniform(0.3, largest, (BATCH, 1)))

    return Kind(draw, lambda rng: convert(AWKWARD))


def limited(kind, convert, largest):
    """`kind`, for a chart that stops at the angle `largest`."""
    angles = np.maximum(np.linalg.norm(AWKWARD, axis=1, keepdims=True), largest)
    return Kind(kind.draw, lambda rng: convert(AWKWARD * largest / angles))


def su2(rotation_vectors):
    w, x, y, z = quaternions(rotation_vectors).T
    return np.moveaxis([[w - 1j * z, -y - 1j * x], [y - 1j * x, w + 1j * z]], -1, 0)


def skew(n):
    return mapped(lambda A: A - A.mT, normal(n, n, scale=0.2))


def mapped(convert, kind):
    return Kind(*(lambda rng, f=f: convert(f(rng)) for f in astuple(kind)))


def several(kind, count):
    """Items (count, *item), with repeats among the awkward ones."""
    return Kind(
        lambda rng: np.stack([kind.draw(rng) for _ in range(count)], axis=1),
        lambda rng: np.stack([np.roll(kind.awkward(rng), k // 2, 0) for k in range(count)], axis=1),
    )


def poses(rotations):
    def convert(R):
        n = R.shape[-1]
        T = np.tile(np.eye(n + 1), (BATCH, 1, 1))
        T[:, :n, :n], T[:, :n, n] = (
            R,
            np.random.default_rng(int(abs(R[1, 0, 1]) * 99)).normal(size=(BATCH, n)),
        )
        return T

    return mapped(convert, rotations)


def orthogonal(n):
    """The awkward ones include repeated angles and half turns."""

    def awkward(rng):
        R = np.tile(np.eye(n), (BATCH, 1, 1))
        R[:, :3, :3] = matrices(AWKWARD)
        R[::5] = np.diag([-1] * (n - n % 2) + [1] * (n % 2))
        return R

    return Kind(lambda rng: expm(skew(n).draw(rng)), awkward)


SCALAR, POINT = normal(), normal(3)
TANGENT = from_rotation_vectors(lambda v: v)
MATRIX, QUAT = from_rotation_vectors(matrices), from_rotation_vectors(quaternions)
ANY_MATRIX = from_rotation_vectors(matrices, largest=3.0)
ANY_QUAT = from_rotation_vectors(lambda v: -2.5 * quaternions(v), largest=3.0)
NOISY_MATRIX = Kind(
    lambda rng: ANY_MATRIX.draw(rng) + 0.1 * rng.normal(size=(BATCH, 3, 3)), normal(3, 3).awkward
)
ANGLE = from_rotation_vectors(
    lambda v: np.linalg.norm(v, axis=1, keepdims=True) * np.sign(v[:, :1])
)
PLANAR = mapped(lambda angle: matrices(angle * [0, 0, 1])[:, :2, :2], ANGLE)
