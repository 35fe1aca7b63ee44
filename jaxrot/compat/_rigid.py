"""SciPy's `RigidTransform`."""

from __future__ import annotations

from functools import partial
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot import fit, se3, so3
from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.unrounded import scaled
from jaxrot._compiler.context import is_traced
from jaxrot._formulas.scaling import sign
from jaxrot._kernels.linalg import identity_like
from jaxrot.compat._batch import Batch, batch_shape, floats, unless
from jaxrot.compat._rotation import Rotation


def _halves_swapped(v: Array) -> Array:
    return jnp.roll(v, 3, axis=-1)


def _scalars_moved(d: Array, by: int) -> Array:
    return jnp.roll(d.reshape(*d.shape[:-1], 2, 4), by, axis=-1).reshape(d.shape)


class RigidTransform(Batch):
    """Rigid motions of space, with the interface of `scipy.spatial.transform.RigidTransform`.

    It holds matrices (..., 4, 4), and its methods take SciPy's options.
    """

    _rank = 2

    def __init__(self, matrix: ArrayLike, normalize: bool = True, copy: bool = True) -> None:
        T = floats(matrix, (4, 4), "matrix")
        wrong = (identity_like(T) != T)[..., 3, :].any(axis=-1)
        T = unless(
            wrong, "Expected last row of transformation matrix to be exactly [0, 0, 0, 1].", T
        )
        if normalize:
            T = se3.from_parts(Rotation.from_matrix(T[..., :3, :3]).as_matrix(), T[..., :3, 3])
        self._array = T

    @classmethod
    def from_matrix(cls, matrix: ArrayLike) -> Self:
        """From matrices (..., 4, 4), whose rotations are repaired."""
        return cls(matrix)

    @classmethod
    def from_components(cls, translation: ArrayLike, rotation: Rotation) -> Self:
        """The motion that rotates, and then translates by (..., 3)."""
        if not isinstance(rotation, Rotation):
            raise TypeError(
                f"Expected `rotation` to be a `Rotation` instance, got {type(rotation)}."
            )
        return cls._of(se3.from_parts(rotation.as_matrix(), translation))

    @classmethod
    def from_rotation(cls, rotation: Rotation) -> Self:
        """With no translation."""
        return cls.from_components([0, 0, 0], rotation)

    @classmethod
    def from_translation(cls, translation: ArrayLike) -> Self:
        """With no rotation."""
        return cls._of(se3.from_parts(np.eye(3, dtype=int), translation))

    @classmethod
    def from_exp_coords(cls, exp_coords: ArrayLike) -> Self:
        """From twists (..., 6), rotation first."""
        return cls._of(se3.exp(_halves_swapped(floats(exp_coords, (6,), "exp_coords"))))

    @classmethod
    def from_dual_quat(cls, dual_quat: ArrayLike, *, scalar_first: bool = False) -> Self:
        """From dual quaternions (..., 8) of any length, each half by default scalar last.

        Before blending several, align their signs as `se3.from_dual_quat` describes.
        """
        d = floats(dual_quat, (8,), "dual_quat", partial(scaled, axes=-1))
        return cls._of(se3.from_dual_quat(d if scalar_first else _scalars_moved(d, 1)))

    @classmethod
    def identity(
        cls, num: int | None = None, *, shape: int | tuple[int, ...] | None = None
    ) -> Self:
        """One identity, or `num` of them, or an array of them."""
        return cls._of(se3.identity(batch_shape(num, shape)))

    @property
    def rotation(self) -> Rotation:
        """The rotation."""
        return Rotation.from_matrix(se3.rotation(self._array), assume_valid=True)

    @property
    def translation(self) -> Array:
        """The translation (..., 3)."""
        return se3.translation(self._array)

    def as_matrix(self) -> Array:
        """Matrices (..., 4, 4)."""
        return self._array

    def as_components(self) -> tuple[Array, Rotation]:
        """The translation and the rotation."""
        return self.translation, self.rotation

    def as_exp_coords(self) -> Array:
        """Twists (..., 6), rotation first."""
        return _halves_swapped(self._log())

    def _log(self) -> Array:
        """`se3.log`, but at a half turn on SciPy's side."""
        omega = self.rotation.as_rotvec()
        return jnp.concatenate(
            [so3.apply(so3.left_jacobian_inverse(omega), self.translation), omega], axis=-1
        )

    def as_dual_quat(self, *, scalar_first: bool = False) -> Array:
        """Unit dual quaternions (..., 8), with the sign of `rotation`."""
        d, q = se3.to_dual_quat(self._array), self.rotation.as_quat(scalar_first=True)
        d *= sign(jnp.sum(d[..., :4] * q, axis=-1, keepdims=True))
        return d if scalar_first else _scalars_moved(d, -1)

    def apply(self, vector: ArrayLike, inverse: bool = False) -> Array:
        """Move points (..., 3)."""
        return se3.apply((self.inv() if inverse else self)._array, vector)

    def __mul__(self, other: RigidTransform) -> Self:
        if not isinstance(other, RigidTransform):
            return NotImplemented
        return self._of(se3.compose(self._array, other._array))

    def __pow__(self, n: ArrayLike) -> Self:
        if not is_traced(n) and abs(power := np.asarray(n).item()) == 1:
            return self._of(self._array) if power == 1 else self.inv()
        return self._of(se3.exp(self._log() * jnp.asarray(n, self._array.dtype).reshape(())))

    def inv(self) -> Self:
        """The inverse."""
        return self._of(se3.inverse(self._array))

    def mean(
        self, weights: ArrayLike | None = None, axis: int | tuple[int, ...] | None = None
    ) -> Self:
        """The chordal mean rotation with the mean translation, over some of the leading axes."""
        return self._of(self._mean(fit.mean_pose, weights, axis))
