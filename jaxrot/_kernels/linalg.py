"""Helpers for whole matrices of any size."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxrot._calling.arrays import ArrayLike, Shape, as_shape
from jaxrot._compiler.fusion.layout import matrix
from jaxrot._compiler.fusion.products import matmul
from jaxrot._formulas.nans import nan_where, taint_item
from jaxrot._formulas.scaling import rescale_item

# At a unit diagonal. Inverting a float32 matrix with a condition number of 10⁵ can leave this much.
_MOST_ASYMMETRY = 0.01


def gram(A: Array) -> Array:
    return matmul(A.mT, A)


def constant_like(value: ArrayLike, A: Array) -> Array:
    """One matrix for every item of A, with A's dtype and A's place on the devices."""
    return jnp.zeros_like(A) + jnp.broadcast_to(jnp.asarray(value, A.dtype), A.shape)


def identity_like(A: Array) -> Array:
    return constant_like(jnp.eye(A.shape[-1], dtype=A.dtype), A)


def determinant(A: Array) -> Array:
    """Elementwise up to 3×3, so that the small groups need no library call."""
    if A.shape[-1] in (2, 3):
        return matrix(A).determinant()
    return jnp.linalg.det(A)


def without_reflections(A: Array, n: int | None = None) -> Array:
    """A, with NaN for each matrix whose first n rows and columns, by default all, reflect."""
    return nan_where(determinant(lax.stop_gradient(A[..., :n, :n]))[..., None, None] < 0, A)


def is_asymmetric(A: Any, eps: float) -> Any:
    """Whether each matrix, NumPy's or JAX's, is less symmetric than rounding explains."""
    scale, largest = abs(A.diagonal(0, -2, -1)) ** 0.5, abs(A).max(axis=(-2, -1), keepdims=True)
    allowed = _MOST_ASYMMETRY * scale[..., None] * scale[..., None, :] + 4 * eps * largest
    return (abs(A - A.mT) > allowed).any(axis=(-2, -1))


def identities(n: int, shape: Shape, dtype: DTypeLike | None) -> Array:
    return jnp.broadcast_to(jnp.eye(n, dtype=dtype), (*as_shape(shape), n, n))


def skew_part(A: Array) -> Array:
    return 0.5 * (A - A.mT)


def symmetric_part(A: Array) -> Array:
    return 0.5 * (A + A.mT)


def _length_defect(x: Array, axis: int) -> Array:
    """1 − |x|² of a nearly unit x, without the rounding that `scaling.polished` describes."""
    grid = 2.0 ** (jnp.finfo(x.dtype).nmant // 2)
    coarse = jnp.round(x * grid) / grid  # With half the digits, so that its squares add exactly.
    rest = jnp.sum((x - coarse) * (x + coarse), axis, keepdims=True)
    return (1 - jnp.sum(coarse * coarse, axis, keepdims=True)) - rest


def orthogonalise(R: Array) -> Array:
    """One Newton–Schulz step, which squares a nearly orthogonal matrix's defect."""
    defect = jnp.where(identity_like(R) == 1, _length_defect(R, -2), -gram(R))
    return R + 0.5 * matmul(R, defect)


def screen(A: Array) -> tuple[Array, Array]:
    """A with zeros for its non-finite matrices, and a taint (..., 1, 1) to add to the result.

    A library factorisation may hang on NaN, or return something finite.
    """
    spoiled = taint_item(A, 2)
    return jnp.where(spoiled == 0, A, 0), spoiled


def unit_item(x: Array, axis: int = -1) -> Array:
    """x over its length along `axis`, at any magnitude. Zero stays zero."""
    x, is_zero = rescale_item(x, axis)
    u = x / jnp.sqrt(jnp.where(is_zero, 1, jnp.sum(x * x, axis, keepdims=True)))
    return u + u * (0.5 * _length_defect(lax.stop_gradient(u), axis))


def reflect(normal: Array, M: Array) -> Array:
    """The columns of M, mirrored in the plane with this unit normal (..., n)."""
    return M - 2 * normal[..., :, None] * matmul(normal[..., None, :], M)
