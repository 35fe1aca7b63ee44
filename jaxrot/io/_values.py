"""Between the numbers of a record and poses."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from jaxrot._calling.arrays import AnyArray, ArrayLike, as_numbers
from jaxrot._calling.errors import BadArgument
from jaxrot._least_squares.start import first_not_finite

Floats: TypeAlias = NDArray[np.floating[Any]]
SIZES = {"angle": 1, "xy": 2, "xyz": 3, "planar": 3, "rpy": 6, "quaternion": 7}
"""The forms in which a value is written, each with its count of numbers."""
_POSES = "planar", "rpy", "quaternion"
LARGEST = 1e100  # Products of larger coordinates would overflow.
MOST_ROUNDING = 0.05  # Of a rotation's entries, in a file that keeps two digits.
_MOST_DRIFT = 1e-3  # Of a pose to be written. A million float32 products leave about this.


def rotation_defects(R: Floats) -> Floats:
    """How far each matrix is from orthogonal, and 1 for a reflection."""
    R = R.clip(-2, 2)
    return np.where(np.linalg.det(R) > 0, abs(R.mT @ R - np.eye(R.shape[-1])).max(axis=(1, 2)), 1)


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
    numbers = numbers[:, : SIZES[form]]
    if form not in _POSES:
        return numbers.copy()
    if form == "planar":
        return as_poses(to_matrices(Rotation.from_rotvec, numbers * [0, 0, 1]), numbers[:, :2])
    read = partial(Rotation.from_euler, "xyz") if form == "rpy" else Rotation.from_quat
    return as_poses(to_matrices(read, numbers[:, 3:]), numbers[:, :3])


def to_numbers(values: Floats, form: str) -> Floats:
    if form not in _POSES:
        return values
    if form == "planar":
        return np.column_stack([values[:, :2, 2], np.arctan2(values[:, 1, 0], values[:, 0, 0])])
    with warnings.catch_warnings(action="ignore"):  # At gimbal lock the angles are still right.
        rotations = from_matrices(
            lambda x: x.as_euler("xyz") if form == "rpy" else x.as_quat(canonical=True),
            values[:, :3, :3],
        )
    return np.column_stack([values[:, :3, 3], rotations])


def finite_floats(argument: str, x: ArrayLike) -> Floats:
    """A copy in float64, to be written."""
    values = np.array(as_numbers(argument, x)[0], float)
    if (index := first_not_finite(values)) is not None:
        raise BadArgument(argument, "be finite", f"NaN or infinity at index {index}")
    return values


def rigid_poses(argument: str, x: AnyArray) -> Floats:
    """`finite_floats` of matrices (count, n, n). A file would lose what is no rigid motion."""
    T, (given, is_typed) = finite_floats(argument, x), as_numbers(argument, x)
    allowed = max(_MOST_DRIFT, 4 * float(jnp.finfo(given.dtype).eps) if is_typed else 0)
    if (is_bad := abs(T[:, -1] - np.eye(T.shape[-1])[-1]).max(axis=1) > allowed).any():
        got = f"{T[is_bad.argmax(), -1]} at index {is_bad.argmax()}. Transpose it, if need be"
        raise BadArgument(argument, "have the last row (0, …, 0, 1)", got)
    if (is_bad := rotation_defects(T[:, :-1, :-1]) > allowed).any():
        got = f"a scale, a shear or a reflection at index {is_bad.argmax()}. See `project`"
        raise BadArgument(argument, "each hold a rotation", got)
    return T
