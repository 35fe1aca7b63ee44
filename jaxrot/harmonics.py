"""Real spherical harmonics, and the Wigner matrices that rotate them.

They are orthonormal on the sphere, in the order m = −l … l, with degree 1 proportional to
+(y, z, x). Several degrees stand side by side from 0 up. A matrix that mirrors brings (−1)ˡ.

>>> from jaxrot import harmonics, so3
>>> print(harmonics.rotate(so3.about_z(1.5708), [5, 1, 2, 3]).round())  # 5, then (y, z, x).
[ 5.  3.  2. -1.]
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxrot import euler, quat
from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.context import has_fixed_layout
from jaxrot._calling.errors import BadArgument, one_of, static_int
from jaxrot._calling.limits import HARMONIC_DEGREE
from jaxrot._calling.numerical import numerical
from jaxrot._calling.unrounded import any_scale
from jaxrot._compiler.components import Vec
from jaxrot._compiler.deferred import deferred
from jaxrot._compiler.implicit import detached, implicit
from jaxrot._compiler.layout import vector
from jaxrot._compiler.products import matmul
from jaxrot._formulas import quaternion
from jaxrot._formulas.scaling import norm, sign, unit
from jaxrot._formulas.spherical import polynomials
from jaxrot._formulas.trig import arctan2
from jaxrot._kernels import wigner
from jaxrot._kernels.linalg import determinant

__all__ = ["basis", "rotate", "spherical", "wigner_d"]

# Up to this degree the polynomials compile as quickly as the matrices, and run ten times as fast.
_MOST_WRITTEN_OUT = 7
_MOST_DENSE = 15  # Up to this degree, a product with all the zeros between the blocks still wins.
_SHARED = 16  # For so many sets of coefficients it pays to build a rotation's matrix.


def _degree(name: str, value: int) -> int:
    return static_int(name, value, minimum=0, limit=HARMONIC_DEGREE)


def _present(max_degree: int) -> NDArray[np.bool_]:
    """Which places (degree, order) of the padded form hold something."""
    return abs(np.arange(-max_degree, max_degree + 1)) <= np.arange(max_degree + 1)[:, None]


def _unpadded(x: Array, present: NDArray[np.bool_]) -> Array:
    return x.reshape(*x.shape[: -present.ndim], present.size)[..., np.flatnonzero(present)]


def _angles(q: Array) -> Vec:
    return vector(euler.from_quat(lax.stop_gradient(q), "ZYZ"))


def _angular_velocity(q: Array, dq: Array) -> Vec:
    """In the fixed frame, for a unit quaternion."""
    return 2 * quaternion.split(quaternion.multiply(vector(dq), quaternion.conjugate(vector(q))))[1]


def _parity(R: ArrayLike, degrees: range) -> tuple[Array, Array]:
    """The quaternion of R, or of −R if it mirrors, and then (−1)ˡ as (..., degrees, 1)."""
    side = sign(determinant(lax.stop_gradient(R := jnp.asarray(R))))[..., None, None]
    is_odd = (np.array(degrees)[:, None] % 2 == 1)[(None,) * (side.ndim - 2)]
    return quat.from_matrix(side * R), jnp.where(is_odd, side, 1)


def _matrices(q: Array, degrees: range) -> Array:
    def tangent(D: Array, q: Array, dq: Array) -> Array:
        omega = _angular_velocity(q[..., None, :], dq[..., None, :])
        return jnp.moveaxis(wigner.spun(omega, jnp.moveaxis(D, -1, -3), degrees), -3, -1)

    return implicit(wigner.matrices(_angles(q), degrees), q, tangent)


def _of_matrices(R: ArrayLike, degrees: range) -> Array:
    """`_matrices` of rotations or mirrors."""
    q, parity = _parity(R, degrees)
    return _matrices(q, degrees) * parity[..., None]


@numerical(directions=any_scale((3,)))
def spherical(max_degree: int, directions: ArrayLike) -> Array:
    """The harmonics of all degrees up to L = `max_degree`, at the directions.

    A direction need not be of unit length, and zero reads as the x axis.

    Shapes: `directions (..., 3) → (..., (L + 1)²)`

    >>> (4 * jnp.pi * spherical(1, [0, 0, 2]) ** 2).round()
    Array([1., 0., 3., 0.], dtype=float32)
    """
    degrees = range(_degree("max_degree", max_degree) + 1)
    if max_degree <= _MOST_WRITTEN_OUT:
        return deferred(lambda v: polynomials(max_degree, unit(v)), len(degrees) ** 2, directions)
    u = unit(vector(directions))
    x, y, z = lax.stop_gradient(u)
    at_pole = np.sqrt((2 * np.array(degrees) + 1) / (4 * np.pi))[:, None] * _present(max_degree)[0]
    angles = Vec(arctan2(y, x), arctan2(norm(Vec(x, y)), z), jnp.zeros((1,) * x.ndim, x.dtype))
    Y = wigner.turned(angles, jnp.asarray(at_pole, x.dtype)[(None,) * x.ndim], degrees)
    Y = implicit(Y, u, lambda Y, u, du: wigner.spun(u.cross(du), Y, degrees))
    return _unpadded(Y, _present(max_degree))


@numerical(R=(3, 3))
def wigner_d(degree: int, R: ArrayLike, basis: str = "real") -> Array:
    """The matrix D with Y(R x) = D(R) Y(x), for the harmonics Y of the one degree l.

    `basis="complex"` gives the physicists' ⟨l m′|R|l m⟩, with Condon and Shortley's phase and m
    ascending. For it, Y(R x) = D̄(R) Y(x).

    Shapes: `R (..., 3, 3) → (..., 2l + 1, 2l + 1)`
    """
    one_of("basis", basis, ("real", "complex"))
    D = _of_matrices(R, range(_degree("degree", degree), degree + 1))[..., 0, :, :]
    if basis == "real":
        return D
    D = lax.complex(D, jnp.zeros_like(D))
    U = jnp.asarray(wigner.to_real(degree), D.dtype)[(None,) * (D.ndim - 2)]
    return matmul(U.mT, D, U.conj())


def _times(D: Array, x: Array) -> Array:
    return jnp.einsum("...mn,...n->...m", D, x, precision=lax.Precision.HIGHEST)


def _rotated(q: Array, x: Array) -> Array:
    degrees = range(x.shape[-2])

    def tangent(y: Array, inputs: tuple[Array, Array], tangents: tuple[Array, Array]) -> Array:
        (q, _), (dq, dx) = inputs, tangents
        # By the matrices of each degree, through which further derivatives see q.
        moved = _times(_matrices(q, degrees), dx)
        return wigner.spun(_angular_velocity(q, dq), y, degrees) + moved

    return implicit(wigner.turned(_angles(q), detached(x), degrees), (q, x), tangent)


def _block_diagonal(R: Array, max_degree: int) -> Array:
    """The matrices of all degrees as one, (..., (L + 1)², (L + 1)²)."""
    degree, order = np.nonzero(_present(max_degree))
    D = _of_matrices(R, range(max_degree + 1))[..., degree[:, None], order[:, None], order]
    return jnp.where((degree[:, None] == degree)[(None,) * (R.ndim - 2)], D, 0)


@numerical(R=(3, 3), coefficients=("count",))
def rotate(R: ArrayLike, coefficients: ArrayLike) -> Array:
    """Turn the coefficients of a function, so that the new one at R x is the old one at x.

    Where one rotation turns many sets of coefficients, pass them as a batch. That is far faster
    than `vmap`, which hides that the rotation is shared.

    Shapes: `R (..., 3, 3), coefficients (..., (L + 1)²) → (..., (L + 1)²)`
    """
    R, c = jnp.asarray(R), jnp.asarray(coefficients)
    max_degree = math.isqrt(c.shape[-1]) - 1
    if max_degree < 0 or (max_degree + 1) ** 2 != c.shape[-1]:
        raise BadArgument("coefficients", "have shape (..., (L + 1)²)", c.shape)
    present = _present(_degree("degree", max_degree))
    is_shared = has_fixed_layout(R, c) and _SHARED * math.prod(R.shape[:-2]) <= math.prod(
        c.shape[:-1]
    )
    if is_shared and max_degree <= _MOST_DENSE:
        return _times(_block_diagonal(R, max_degree), c)
    padded = c[..., (np.cumsum(present) - 1).reshape(present.shape)]
    padded = jnp.where(present[(None,) * (c.ndim - 1)], padded, 0)
    q, parity = _parity(R, range(max_degree + 1))
    return _unpadded(_rotated(q, padded) * parity, present)


@numerical(R=(3, 3))
def basis(max_degree: int, R: ArrayLike) -> Array:
    """√(2l + 1)·D for each degree l up to `max_degree`, flattened by rows.

    These functions are orthonormal under the uniform distribution of rotations.

    Shapes: `R (..., 3, 3) → (..., Σ(2l + 1)²)`
    """
    degrees = range(_degree("max_degree", max_degree) + 1)
    D, present = _of_matrices(R, degrees), _present(max_degree)
    scales = jnp.asarray(np.sqrt(2 * np.array(degrees) + 1)[:, None, None], D.dtype)
    return _unpadded(D * scales[(None,) * (D.ndim - 3)], present[:, :, None] & present[:, None])
