"""Real spherical harmonics, and the Wigner matrices that rotate them.

They are orthonormal on the sphere, in the order m = −l … l, with degree 1 proportional to
+(y, z, x). Several degrees stand side by side from 0 up. A matrix that mirrors brings (−1)ˡ.

>>> from jaxrot import harmonics, so3
>>> print(harmonics.rotate(so3.about_z(1.5708), [5, 1, 2, 3]).round())  # 5, then (y, z, x).
[ 5.  3.  2. -1.]
"""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from numpy.typing import NDArray
from scipy.linalg import eigh_tridiagonal

from jaxrot import euler, quat
from jaxrot._calling.arrays import AnyArray, ArrayLike
from jaxrot._calling.errors import HARMONIC_DEGREE, BadArgument, one_of, static_int
from jaxrot._calling.numerical import numerical
from jaxrot._calling.unrounded import any_scale
from jaxrot._compiler.context import has_fixed_layout
from jaxrot._compiler.derivatives.implicit import detached, implicit
from jaxrot._compiler.fusion.components import Scalar, Vec
from jaxrot._compiler.fusion.deferred import deferred
from jaxrot._compiler.fusion.layout import hint, vector
from jaxrot._compiler.fusion.loops import stored
from jaxrot._compiler.fusion.products import matmul
from jaxrot._formulas import quaternion
from jaxrot._formulas.nans import taint
from jaxrot._formulas.scaling import norm, sign, unit
from jaxrot._formulas.trig import arctan2, sincos
from jaxrot._kernels.linalg import determinant

_J, _GENERATORS = 0, (1, 2)  # Their places in `_constants`.

__all__ = ["basis", "rotate", "spherical", "wigner_d"]

# Up to this degree the polynomials compile as quickly as the matrices, and run ten times as fast.
_MOST_WRITTEN_OUT = 7
_MOST_DENSE = 15  # Up to this degree, a product with all the zeros between the blocks still wins.
_SHARED = 16  # For so many sets of coefficients it pays to build a rotation's matrix.


def _legendre(m: int, max_degree: int, z: Array) -> dict[int, Scalar]:
    """Pₗᵐ(z) / (1 − z²)^(m/2) for each degree l ≥ m, scaled for orthonormal harmonics."""
    square = (2 if m else 1) / (4 * math.pi) * math.prod(1 + 0.5 / k for k in range(1, m + 1))
    P: dict[int, Scalar] = {m: math.sqrt(square)}
    # With cₗ = √((l² − m²) / (4l² − 1)), the recurrence is z·Pₗ₋₁ = cₗ·Pₗ + cₗ₋₁·Pₗ₋₂.
    below: Scalar = 0.0
    for degree in range(m + 1, max_degree + 1):
        c = math.sqrt((degree**2 - m**2) / (4 * degree**2 - 1))
        P[degree] = (z * P[degree - 1] - below) * (1 / c)
        below = c * P[degree - 1]
    return P


def _polynomials(max_degree: int, u: Vec) -> Vec:
    """The harmonics of a unit vector, by degree and then by order."""
    x, y, z = u
    Y = {(degree, 0): P for degree, P in _legendre(0, max_degree, z).items()}
    Y[0, 0] += taint(u)
    cos, sin = x, y  # The parts of (x + iy)ᵐ.
    for m in range(1, max_degree + 1):
        for degree, P in _legendre(m, max_degree, z).items():
            Y[degree, m], Y[degree, -m] = P * cos, P * sin
        cos, sin = x * cos - y * sin, x * sin + y * cos
    return Vec(*(Y[key] for key in sorted(Y)))


def _to_real(degree: int) -> NDArray[np.complex128]:
    """The unitary U with real harmonics = U·complex ones, in Condon and Shortley's phase."""
    m, U = np.arange(1, degree + 1), np.zeros((2 * degree + 1,) * 2, complex)
    U[degree + m, degree + m], U[degree + m, degree - m] = (-1.0) ** m, 1
    U[degree - m, degree + m], U[degree - m, degree - m] = -1j * (-1.0) ** m, 1j
    U /= math.sqrt(2)
    U[degree, degree] = 1
    return U


@cache
def _constants(degree: int) -> NDArray[np.float64]:
    """J, and the generators of turns about x and about y."""
    m, U = np.arange(-degree, degree + 1), _to_real(degree)
    # From the raising operator of angular momentum. V holds the eigenvectors of its x component.
    ladder = np.sqrt((degree - m[:-1]) * (degree + m[:-1] + 1.0))
    up, (_, V) = np.diag(ladder, -1), eigh_tridiagonal(0.0 * m, ladder / 2)
    complex_ = [V * np.array([1, -1j, -1, 1j])[m % 4] @ V.T, 0.5j * (up + up.T), 0.5 * (up.T - up)]
    return np.array([(U @ x @ U.conj().T).real for x in complex_])


def _table(which: int, degrees: range, dtype: DTypeLike) -> Array:
    """One of `_constants` for each degree, all padded with zeros to the size of the last."""
    return jnp.asarray(
        np.stack([np.pad(_constants(k)[which], degrees[-1] - k) for k in degrees]), dtype
    )


def _by_table(table: Array, x: Array) -> Array:
    return jnp.einsum("lmn,...ln->...lm", table, x, precision=lax.Precision.HIGHEST)


def _along_last(x: AnyArray, like: Array) -> Array:
    return jnp.asarray(x, like.dtype)[(None,) * (like.ndim - 1)]


def _phases(angle: Array, degree: int) -> tuple[Array, Array]:
    """(sin, cos) of m·angle, as (..., 1, 2L + 1)."""
    angle = angle[..., None, None]
    sin, cos = (
        hint(x, stored) for x in sincos(angle * _along_last(np.arange(-degree, degree + 1), angle))
    )
    return sin, cos


def _about_z(angle: Array, x: Array) -> Array:
    sin, cos = _phases(angle, x.shape[-1] // 2)
    return cos * x - sin * x[..., ::-1]


def _turned(angles: Vec, x: Array, degrees: range) -> Array:
    """D·x for the ZYZ angles (...), as Z(α)·J·Z(β)·Jᵀ·Z(γ)·x.

    Z turns about z, and mixes only the orders m and −m. J is the quarter turn that takes z to y.
    The angles are singular at the poles, but the product is not, and derivatives come from the
    generators. x is (..., degrees, 2L + 1), with m = 0 in the middle column, so the program is the
    same size at any degree.
    """
    (alpha, beta, gamma), J = angles, _table(_J, degrees, x.dtype)
    return _about_z(alpha, _by_table(J, _about_z(beta, _by_table(J.mT, _about_z(gamma, x)))))


def _of_angles(angles: Vec, degrees: range) -> Array:
    """D (..., degrees, 2L + 1, 2L + 1), in one product."""
    alpha, beta, gamma = (x[..., None] for x in angles)
    J = _table(_J, degrees, angles[0].dtype)
    # The columns of Jᵀ go on the third axis from last, where they are turned like coefficients.
    columns = J.swapaxes(0, 1)[(None,) * angles[0].ndim]
    columns = _about_z(alpha, _by_table(J, _about_z(beta, columns)))
    return _about_z(-gamma, jnp.moveaxis(columns, -3, -1).swapaxes(-3, -2)).swapaxes(-3, -2)


def _spun(omega: Vec, x: Array, degrees: range) -> Array:
    """How x (..., degrees, 2L + 1) changes as it turns with the angular velocity ω (...)."""
    wx, wy, wz = (w[..., None, None] for w in omega)
    about_x, about_y = (_by_table(_table(k, degrees, x.dtype), x) for k in _GENERATORS)
    m = _along_last(np.arange(-degrees[-1], degrees[-1] + 1), x)
    return wx * about_x + wy * about_y - wz * m * x[..., ::-1]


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
        return jnp.moveaxis(_spun(omega, jnp.moveaxis(D, -1, -3), degrees), -3, -1)

    return implicit(_of_angles(_angles(q), degrees), q, tangent)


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
        return deferred(lambda v: _polynomials(max_degree, unit(v)), len(degrees) ** 2, directions)
    u = unit(vector(directions))
    x, y, z = lax.stop_gradient(u)
    at_pole = np.sqrt((2 * np.array(degrees) + 1) / (4 * np.pi))[:, None] * _present(max_degree)[0]
    angles = Vec(arctan2(y, x), arctan2(norm(Vec(x, y)), z), jnp.zeros((1,) * x.ndim, x.dtype))
    Y = _turned(angles, jnp.asarray(at_pole, x.dtype)[(None,) * x.ndim], degrees)
    Y = implicit(Y, u, lambda Y, u, du: _spun(u.cross(du), Y, degrees))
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
    U = jnp.asarray(_to_real(degree), D.dtype)[(None,) * (D.ndim - 2)]
    return matmul(U.mT, D, U.conj())


def _times(D: Array, x: Array) -> Array:
    return jnp.einsum("...mn,...n->...m", D, x, precision=lax.Precision.HIGHEST)


def _rotated(q: Array, x: Array) -> Array:
    degrees = range(x.shape[-2])

    def tangent(y: Array, inputs: tuple[Array, Array], tangents: tuple[Array, Array]) -> Array:
        (q, _), (dq, dx) = inputs, tangents
        # By the matrices of each degree, through which further derivatives see q.
        moved = _times(_matrices(q, degrees), dx)
        return _spun(_angular_velocity(q, dq), y, degrees) + moved

    return implicit(_turned(_angles(q), detached(x), degrees), (q, x), tangent)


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
