"""SciPy's `Rotation`."""

from __future__ import annotations

import math
from functools import partial, reduce
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from scipy.spatial import transform

from jaxrot import davenport, euler, fit, sample, so3
from jaxrot import mrp as rodrigues
from jaxrot import quat as quaternions
from jaxrot._calling.arrays import AnyArray, ArrayLike, as_array, working_dtype
from jaxrot._calling.errors import SYMMETRY_ORDER
from jaxrot._calling.unrounded import scaled, scaled_weights, would_be_rounded
from jaxrot._compiler.context import is_traced, jit
from jaxrot._compiler.fusion.components import Vec
from jaxrot._compiler.fusion.layout import join, matrix, vector
from jaxrot._compiler.fusion.products import matmul
from jaxrot._formulas.nans import nan_where
from jaxrot._formulas.scaling import eps, inverse_scale, rescale, sign, sqrt
from jaxrot._kernels import rotations
from jaxrot._kernels.linalg import identity_like, symmetric_part, unit_item
from jaxrot._kernels.svd import as_nearest, nearest_quaternion
from jaxrot.compat._batch import Batch, batch_shape, floats, unless, warn_if

_RADIANS = math.pi / 180
_LOCKED = "Gimbal lock detected. The angles are not unique, so the third is set to zero."


def _in_range(w: Any) -> AnyArray:
    return scaled_weights(w, tuple(range(w.ndim)))


def _weights(given: Any) -> tuple[Array, float]:
    """As float32 can hold them, and the root of the factor that they were divided by for that."""
    w = jnp.atleast_1d(floats(given, (), "weights", _in_range))
    if is_traced(given) or not would_be_rounded(wide := np.asarray(given), w.dtype):
        return w, 1.0
    before, after = (x[np.isfinite(x)].max(initial=0) for x in (wide, _in_range(wide)))
    return w, float(np.sqrt(before / after)) if after > 0 else 1.0


def _aligned(a: Any, b: Any, weights: Any, return_sensitivity: bool) -> tuple[Array, ...]:
    """The matrix that takes b to a, the root of the summed squares, and perhaps the sensitivity."""
    a, b = jnp.atleast_2d(floats(a, (3,), "a"), floats(b, (3,), "b"))
    if a.ndim != 2 or a.shape != b.shape:
        raise ValueError(
            f"Expected `a` and `b` to have one shape (N, 3), got {a.shape} and {b.shape}."
        )
    w, weight_root = _weights(jnp.ones(len(a), a.dtype) if weights is None else weights)
    if w.shape != a.shape[:1]:
        raise ValueError(f"Expected `weights` to have shape {a.shape[:1]}, got {w.shape}.")
    infinite = w == jnp.inf
    exact = infinite | (len(a) == 1)
    w = unless(w < 0, "`weights` may not contain negative values", w)
    w = unless(infinite.sum() > 1, "Only one infinite weight is allowed", w)
    w = unless(
        exact & ~(a.any(axis=1) & b.any(axis=1)), "Cannot align zero length primary vectors", w
    )
    R, finite = fit.align_vectors(b, a, w), jnp.where(infinite, 0, w)
    # In units in which the squares neither overflow nor vanish.
    per_length, per_weight = (inverse_scale(abs(x).max())[0] for x in (jnp.stack([a, b]), finite))
    a, turned, finite = a * per_length, so3.apply(R, b) * per_length, finite * per_weight
    root = sqrt(jnp.sum(finite[:, None] * (a - turned) ** 2))
    root = root / per_length * (weight_root / jnp.sqrt(per_weight))
    S = symmetric_part(matmul((finite[:, None] * a).T, turned))
    curvature = jnp.trace(S) * identity_like(S) - S
    if not is_traced(curvature):
        least, _, most = np.linalg.eigvalsh(np.nan_to_num(np.asarray(curvature, float)))
        poor = least <= 4 * eps(root) * most and not exact.any()
        warn_if(poor, "Optimal rotation is not uniquely or poorly defined by these vectors.")
    if not return_sensitivity:
        return R, root
    cause = "Cannot return sensitivity matrix with an infinite weight or one vector pair"
    sensitivity = finite.mean() * jnp.linalg.inv(curvature) * per_length * per_length
    return R, root, unless(exact.any(), cause, sensitivity)


def _with_scipys_sign(q: Vec) -> Vec:
    """The largest component is positive, and among equals the first of x, y, z and w."""
    w, *others = q
    return q * sign(reduce(lambda a, b: jnp.where(abs(b) > abs(a), b, a), [*others, w]))


@jit("repair")
def _of_matrix(M: Array, repair: bool) -> tuple[Array, Array]:
    """The quaternions, with NaN for the matrices that SciPy refuses, and whether there are any."""

    def valid(M: Array) -> tuple[Array, Array]:
        return join(_with_scipys_sign(rotations.read_matrix(M))), jnp.zeros((), bool)

    def repaired(M: Array) -> tuple[Array, Array]:
        x, y, z = rescale(matrix(M))[0]
        refused = x @ y.cross(z) <= 0
        q = join(_with_scipys_sign(nearest_quaternion(M)))
        return nan_where(refused[..., None], q), refused.any()

    if not repair:
        return valid(M)
    x, y, z = matrix(constant := lax.stop_gradient(M))
    departures = Vec(x @ x - 1, y @ y - 1, x @ y, *(z - x.cross(y)))
    is_valid = (departures @ departures <= (32 * eps(M)) ** 2).all()
    q, refused = lax.cond(is_valid, valid, repaired, constant)
    # The short cut has the same value at a rotation, but not the same slope away from it.
    return join(as_nearest(vector(q), M)), refused


def _is_key(x: Any) -> bool:
    return isinstance(x, jax.Array) and (x.ndim > 0 or jnp.issubdtype(x.dtype, jax.dtypes.prng_key))


def _is_extrinsic(order: str) -> bool:
    if order not in ("e", "extrinsic", "i", "intrinsic"):
        raise ValueError(f"order should be 'e'/'extrinsic' or 'i'/'intrinsic', got {order}")
    return order[0] == "e"


class Rotation(Batch):
    """Rotations in three dimensions, with the interface of `scipy.spatial.transform.Rotation`.

    It holds quaternions (..., 4), and its methods take SciPy's options.
    """

    _rank = 1  # Quaternions of any length, as `quat` takes them, so that no method converts them.

    def __init__(
        self, quat: ArrayLike, normalize: bool = True, copy: bool = True, scalar_first: bool = False
    ) -> None:
        q = floats(quat, (4,), "quat", partial(scaled, axes=-1))
        q = q if scalar_first else quaternions.from_xyzw(q)
        if normalize:
            q = unless(~q.any(axis=-1), "Found zero norm quaternions in `quat`.", q)
        self._array = q

    @classmethod
    def from_quat(cls, quat: ArrayLike, *, scalar_first: bool = False) -> Self:
        """From quaternions (..., 4) of any length but zero, by default scalar last."""
        return cls(quat, scalar_first=scalar_first)

    @classmethod
    def from_matrix(cls, matrix: ArrayLike, *, assume_valid: bool = False) -> Self:
        """The nearest rotations to matrices (..., 3, 3) of positive determinant."""
        M = floats(matrix, (3, 3), "matrix", partial(scaled, axes=(-2, -1)))
        q, refused = _of_matrix(M.astype(working_dtype(M.dtype)), not assume_valid)
        cause = "Non-positive determinant: a matrix is left-handed or singular."
        return cls._of(q if is_traced(refused) else unless(refused, cause, q))

    @classmethod
    def from_rotvec(cls, rotvec: ArrayLike, degrees: bool = False) -> Self:
        """From rotation vectors (..., 3)."""
        v = floats(rotvec, (3,), "rotvec")
        return cls._of(quaternions.exp(v * _RADIANS if degrees else v))

    @classmethod
    def from_euler(cls, seq: str, angles: ArrayLike, degrees: bool = False) -> Self:
        """From angles (..., len(seq)), about moving axes in upper case and fixed ones in lower."""
        return cls._of(euler.to_quat(angles, seq, degrees))

    @classmethod
    def from_davenport(
        cls, axes: ArrayLike, order: str, angles: ArrayLike, degrees: bool = False
    ) -> Self:
        """From angles (..., k) about axes (..., k, 3), in `"intrinsic"` or `"extrinsic"` order."""
        turns, rows = jnp.atleast_1d(floats(angles, (), "angles")), as_array("axes", axes)[0]
        rows = rows[None] if rows.ndim == 1 else rows
        return cls._of(
            davenport.to_quat(turns * _RADIANS if degrees else turns, rows, _is_extrinsic(order))
        )

    @classmethod
    def from_mrp(cls, mrp: ArrayLike) -> Self:
        """From modified Rodrigues parameters (..., 3)."""
        return cls._of(rodrigues.to_quat(floats(mrp, (3,), "mrp")))

    @classmethod
    def identity(
        cls,
        num: int | None = None,
        dtype: DTypeLike | None = None,
        *,
        shape: int | tuple[int, ...] | None = None,
    ) -> Self:
        """One identity, or `num` of them, or an array of them."""
        return cls._of(quaternions.identity(batch_shape(num, shape), dtype))

    @classmethod
    def random(
        cls, num: Any = None, rng: Any = None, *, shape: Any = None, random_state: Any = None
    ) -> Self:
        """Uniform rotations. With a NumPy generator or a seed, they are the ones SciPy draws.

        `rng` may be a JAX key, and the key may also come first, as in `jax.scipy`.
        """
        if _is_key(num):
            num, rng = rng, num
        size = batch_shape(num, shape)
        if isinstance(rng, jax.Array):
            return cls._of(sample.uniform_quat(rng, size))
        source = {"rng": rng} if random_state is None else {"random_state": random_state}
        return cls(transform.Rotation.random(math.prod(size), **source).as_quat().reshape(*size, 4))

    @classmethod
    def create_group(cls, group: str, axis: str = "Z") -> Self:
        """A point group, `"I"`, `"O"`, `"T"`, `"Dn"` or `"Cn"`, in SciPy's order."""
        if isinstance(group, str) and group[1:].isdecimal() and float(group[1:]) > SYMMETRY_ORDER:
            raise ValueError(f"The order of a group is limited to {SYMMETRY_ORDER:,}.")
        return cls(cast(Any, transform.Rotation).create_group(group, axis).as_quat())

    @classmethod
    def align_vectors(
        cls,
        a: ArrayLike,
        b: ArrayLike,
        weights: ArrayLike | None = None,
        return_sensitivity: bool = False,
    ) -> tuple[Any, ...]:
        """The rotation that best takes b (N, 3) to a, and the root of the summed squared errors.

        With `return_sensitivity`, also its covariance per unit of the observations' variance.
        """
        R, *rest = _aligned(a, b, weights, return_sensitivity)
        return cls.from_matrix(R, assume_valid=True), *rest

    @property
    def quat(self) -> Array:
        """The quaternions, scalar last, as in `jax.scipy`."""
        return self.as_quat()

    def as_quat(self, canonical: bool = False, scalar_first: bool = False) -> Array:
        """Unit quaternions (..., 4). If canonical, the first non-zero of w, x, y, z is positive."""
        q = quaternions.project(self._array)
        q = quaternions.canonical(q) if canonical else q
        return q if scalar_first else quaternions.to_xyzw(q)

    def as_matrix(self) -> Array:
        """Matrices (..., 3, 3)."""
        return quaternions.to_matrix(self._array)

    def as_rotvec(self, degrees: bool = False) -> Array:
        """Rotation vectors (..., 3) of at most a half turn."""
        v = quaternions.log(quaternions.canonical(self._array))
        return v / _RADIANS if degrees else v

    def as_euler(
        self, seq: str, degrees: bool = False, *, suppress_warnings: bool = False
    ) -> Array:
        """Euler angles (..., 3). At gimbal lock the third is zero."""
        angles = euler.from_quat(self._array, seq, degrees)
        if not (suppress_warnings or is_traced(angles)):
            warn_if(euler.is_gimbal_locked(self.as_matrix(), seq), _LOCKED)
        return angles

    def as_davenport(
        self, axes: ArrayLike, order: str, degrees: bool = False, *, suppress_warnings: bool = False
    ) -> Array:
        """The angles (..., 3) about three axes (..., 3, 3)."""
        angles = davenport.from_quat(self._array, axes, _is_extrinsic(order))
        if not (suppress_warnings or is_traced(angles)):
            first, _, last = jnp.unstack(unit_item(floats(axes, (3, 3), "axes")), axis=-2)
            moved = self.apply(first, inverse=not _is_extrinsic(order))
            warn_if(abs(jnp.cross(moved, last)).max(axis=-1) <= 4 * eps(angles), _LOCKED)
        return angles / _RADIANS if degrees else angles

    def as_mrp(self) -> Array:
        """Modified Rodrigues parameters (..., 3), of length at most 1."""
        return rodrigues.from_quat(self._array)

    def apply(self, vectors: ArrayLike, inverse: bool = False) -> Array:
        """Rotate vectors (..., 3)."""
        return quaternions.apply((self.inv() if inverse else self)._array, vectors)

    def __mul__(self, other: Rotation) -> Self:
        if not isinstance(other, Rotation):
            return NotImplemented
        return self._of(quaternions.compose(self._array, other._array))

    def __pow__(self, n: ArrayLike, modulus: None = None) -> Self:
        if modulus is not None:
            raise NotImplementedError("modulus not supported")
        if np.size(cast(Any, n)) != 1:
            raise ValueError("Array exponent must be a scalar")
        if not is_traced(n) and abs(power := np.asarray(n).item()) == 1:
            return self._of(self._array) if power == 1 else self.inv()
        return self.from_rotvec(self.as_rotvec() * jnp.asarray(n, self._array.dtype).reshape(()))

    def inv(self) -> Self:
        """The inverse."""
        return self._of(quaternions.inverse(self._array))

    def magnitude(self) -> Array:
        """The angle, in [0, π]."""
        return quaternions.angle(self._array)

    def approx_equal(
        self, other: Rotation, atol: float | None = None, degrees: bool = False
    ) -> Array:
        """Whether the angle between the two is below `atol`: by default 1e-8 radians, or 8 eps."""
        warn_if(
            atol is None and degrees,
            "atol must be set to use the degrees flag, defaulting to 1e-8 radians.",
        )
        angle = quaternions.distance(self._array, other._array)
        if atol is None:
            return angle < max(1e-8, 8 * eps(angle))
        return angle < (atol * _RADIANS if degrees else atol)

    def mean(
        self, weights: ArrayLike | None = None, axis: int | tuple[int, ...] | None = None
    ) -> Self:
        """The chordal mean over some of the leading axes, by default all."""
        return self.from_matrix(self._mean(fit.mean, weights, axis), assume_valid=True)

    def reduce(
        self,
        left: Rotation | None = None,
        right: Rotation | None = None,
        return_indices: bool = False,
    ) -> Any:
        """The l·self·r of least angle, and with `return_indices` which l and r, or `None`."""
        sides = [x if x is None else x._of(x._array.reshape(-1, 4)) for x in (left, right)]
        matrices = (None if x is None else x.as_matrix() for x in sides)
        _, *chosen = so3.reduce(self.as_matrix(), *matrices)
        indices = [None if x is None else k for x, k in zip(sides, chosen, strict=True)]
        before, after = (x and x[k] for x, k in zip(sides, indices, strict=True))
        reduced = self if before is None else before * self
        reduced = reduced if after is None else reduced * after
        return (reduced, *indices) if return_indices else reduced
