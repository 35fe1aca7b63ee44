"""Between the numbers of a record and poses or information matrices."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from jaxrot._calling.arrays import as_numbers
from jaxrot._calling.errors import BadArgument, one_of
from jaxrot._files.kinds import POSES, SIZES

Floats: TypeAlias = NDArray[np.floating[Any]]
# What an information matrix's rotation block weighs, as a multiple of the rotation vector.
_ROTATION_UNITS = {"gtsam": 1.0, "g2o": 0.5}
LARGEST = 1e100  # Products of larger coordinates would overflow.
MOST_ROUNDING = 0.05  # Of a rotation's entries.


def rotation_defects(R: Floats) -> Floats:
    """How far each matrix is from orthogonal, and 1 for a mirror."""
    R = R.clip(-2, 2)
    return np.where(np.linalg.det(R) > 0, abs(R.mT @ R - np.eye(3)).max(axis=(1, 2)), 1)


def as_poses(rotations: Floats, translations: Floats) -> Floats:
    count, n = translations.shape
    poses = np.tile(np.eye(n + 1), (count, 1, 1))
    poses[:, :n, :n], poses[:, :n, n] = rotations[:, :n, :n], translations
    return poses


def to_matrices(read: Callable[[Floats], Rotation], rows: Floats) -> Floats:
    """With a spare row, because SciPy 1.15 refuses an array that is empty or read-only."""
    return read(np.vstack([rows, np.ones(rows.shape[1])])).as_matrix()[:-1]


def from_matrices(describe: Callable[[Rotation], Floats], matrices: Floats) -> Floats:
    """With a spare matrix, for the same reason."""
    return describe(Rotation.from_matrix(np.vstack([matrices, np.eye(3)[None]])))[:-1]


def to_values(numbers: Floats, form: str) -> Floats:
    """Poses from rows (x, y, θ), (x, y, z, roll, pitch, yaw) or (x, y, z, qx, qy, qz, qw)."""
    numbers = np.array(numbers[:, : SIZES[form]])
    if form not in POSES:
        return numbers
    if form == "planar":
        return as_poses(to_matrices(Rotation.from_rotvec, numbers * [0, 0, 1]), numbers[:, :2])
    read = partial(Rotation.from_euler, "xyz") if form == "rpy" else Rotation.from_quat
    return as_poses(to_matrices(read, numbers[:, 3:]), numbers[:, :3])


def to_numbers(values: Floats, form: str) -> Floats:
    if form not in POSES:
        return values
    if form == "planar":
        return np.column_stack([values[:, :2, 2], np.arctan2(values[:, 1, 0], values[:, 0, 0])])
    with warnings.catch_warnings(action="ignore"):  # At gimbal lock the angles are still right.
        rotations = from_matrices(
            lambda x: x.as_euler("xyz") if form == "rpy" else x.as_quat(canonical=True),
            values[:, :3, :3],
        )
    return np.column_stack([values[:, :3, 3], rotations])


def finite_floats(argument: str, x: Any) -> Floats:
    """A copy in float64, to be written."""
    values = np.array(as_numbers(argument, x)[0], float)
    is_finite = np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    if not is_finite.all():
        raise BadArgument(argument, "be finite", f"NaN or infinity at index {is_finite.argmin()}")
    return values


def convention_scale(convention: str, form: str) -> Floats | float:
    """The factors from a file's information matrix to that of the tangent."""
    one_of("convention", convention, _ROTATION_UNITS)
    units = np.repeat([1, _ROTATION_UNITS[convention]], 3)
    return np.outer(units, units) if form == "quaternion" else 1.0


def symmetric(triangles: Floats, size: int) -> Floats:
    matrices = np.empty((len(triangles), size, size))
    i, j = np.triu_indices(size)
    matrices[:, i, j] = matrices[:, j, i] = triangles
    return matrices


def least_eigenvalues(matrices: Floats) -> Floats:
    """At a unit diagonal, where six-digit rounding is about 1e-6 in any units."""
    scale = np.sqrt(abs(np.diagonal(matrices, axis1=1, axis2=2)))[:, None]
    scale[scale == 0] = 1
    with np.errstate(over="ignore"):
        return np.linalg.eigvalsh((matrices / scale / scale.mT).clip(-LARGEST, LARGEST))[:, 0]


def clip_eigenvalues(matrices: Floats) -> int:
    """Make the matrices positive semi-definite in place, and say how many were not."""
    indefinite = least_eigenvalues(matrices) < -1e-6
    values, vectors = np.linalg.eigh(matrices[indefinite])
    matrices[indefinite] = vectors * values.clip(0)[:, None] @ vectors.mT
    return int(indefinite.sum())
