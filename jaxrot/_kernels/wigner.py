"""The action of rotations on real harmonics, as Z(α)·J·Z(β)·Jᵀ·Z(γ).

Z turns about z, and mixes only the orders m and −m. J is the quarter turn that takes z to y. The
angles are singular at the poles, but the product is not, and derivatives come from the generators.
Several degrees are held as one array (..., degrees, 2L + 1), with m = 0 in the middle column, so
the program is the same size at any degree.
"""

import math
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from numpy.typing import NDArray
from scipy.linalg import eigh_tridiagonal

from jaxrot._compiler.components import Vec
from jaxrot._compiler.hints import hint
from jaxrot._compiler.loops import stored
from jaxrot._formulas.trig import sincos

_J, _GENERATORS = 0, (1, 2)  # Their places in `_constants`.


def to_real(degree: int) -> NDArray[np.complex128]:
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
    m, U = np.arange(-degree, degree + 1), to_real(degree)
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


def _times(table: Array, x: Array) -> Array:
    return jnp.einsum("lmn,...ln->...lm", table, x, precision=lax.Precision.HIGHEST)


def _along_last(x: Any, like: Array) -> Array:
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


def turned(angles: Vec, x: Array, degrees: range) -> Array:
    """D·x for the ZYZ angles (...) and x (..., degrees, 2L + 1)."""
    (alpha, beta, gamma), J = angles, _table(_J, degrees, x.dtype)
    return _about_z(alpha, _times(J, _about_z(beta, _times(J.mT, _about_z(gamma, x)))))


def matrices(angles: Vec, degrees: range) -> Array:
    """D (..., degrees, 2L + 1, 2L + 1), in one product."""
    alpha, beta, gamma = (x[..., None] for x in angles)
    J = _table(_J, degrees, angles[0].dtype)
    # The columns of Jᵀ go on the third axis from last, where they are turned like coefficients.
    columns = J.swapaxes(0, 1)[(None,) * angles[0].ndim]
    columns = _about_z(alpha, _times(J, _about_z(beta, columns)))
    return _about_z(-gamma, jnp.moveaxis(columns, -3, -1).swapaxes(-3, -2)).swapaxes(-3, -2)


def spun(omega: Vec, x: Array, degrees: range) -> Array:
    """How x (..., degrees, 2L + 1) changes as it turns with the angular velocity ω (...)."""
    wx, wy, wz = (w[..., None, None] for w in omega)
    about_x, about_y = (_times(_table(k, degrees, x.dtype), x) for k in _GENERATORS)
    m = _along_last(np.arange(-degrees[-1], degrees[-1] + 1), x)
    return wx * about_x + wy * about_y - wz * m * x[..., ::-1]
