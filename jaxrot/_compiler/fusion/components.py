"""Small vectors and matrices held as one batched array per component.

Arithmetic on components is purely elementwise. XLA fuses it into a loop over the batch, and
no matrix unit gets the chance to round it to three digits.
"""

from __future__ import annotations

import operator
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, reduce
from typing import Any, Generic, Self, TypeAlias, TypeVar, overload

import jax
import jax.numpy as jnp
from jax import Array

from jaxrot._compiler.fusion.bilinear import Products, bilinear

Scalar: TypeAlias = Array | float
T = TypeVar("T")
Part = TypeVar("Part", bound="Array | Vec")


def total(terms: Iterable[T]) -> T:
    """Sum without the leading zero of `sum`."""
    return reduce(operator.add, terms)


@cache
def _product_terms(rows: int, inner: int, columns: int) -> Products:
    """The terms of A·B, if the operands are the entries of A and then of B, row by row."""
    return tuple(
        tuple((1, i * inner + k, rows * inner + k * columns + j) for k in range(inner))
        for i in range(rows)
        for j in range(columns)
    )


def _product(a: Sequence[Any], b: Sequence[Any], inner: int, summed: int | None = None) -> Mat:
    rows, columns = len(a) // inner, len(b) // inner
    flat = bilinear([*a, *b], _product_terms(rows, inner, columns), summed)
    return Mat.of(*(flat[i * columns : (i + 1) * columns] for i in range(rows)))


_CROSS = tuple(
    ((1, (i + 1) % 3, 3 + (i + 2) % 3), (-1, (i + 2) % 3, 3 + (i + 1) % 3)) for i in range(3)
)


class _Parts(Generic[Part]):
    """A pytree of parts with the operations of a vector space."""

    __array_ufunc__ = None  # NumPy scalars defer to __rmul__.

    def __init__(self, *parts: Any) -> None:
        self.parts = parts

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, lambda x: (x.parts, None), lambda _, p: cls(*p))

    def __iter__(self) -> Iterator[Part]:
        return iter(self.parts)

    def __len__(self) -> int:
        return len(self.parts)

    def __getitem__(self, index: int) -> Part:
        return self.parts[index]

    def __add__(self, other: Self) -> Self:
        return type(self)(*(a + b for a, b in zip(self.parts, other.parts, strict=True)))

    def __sub__(self, other: Self) -> Self:
        return type(self)(*(a - b for a, b in zip(self.parts, other.parts, strict=True)))

    def less(self, other: Self, factor: Array | None = None) -> Self:
        """self − factor·other. Unlike `-`, it sums a shared operand's gradient in one pass."""
        (mine, structure), theirs = jax.tree.flatten(self), jax.tree.leaves(other)
        n, one = len(mine), jnp.ones((1,) * mine[0].ndim, mine[0].dtype)
        terms = tuple(((1, k, 2 * n), (-1, n + k, 2 * n + 1)) for k in range(n))
        operands = [*mine, *theirs, one, one if factor is None else factor]
        return jax.tree.unflatten(structure, bilinear(operands, terms))

    def __neg__(self) -> Self:
        return type(self)(*(-a for a in self.parts))

    def __mul__(self, factor: Scalar) -> Self:
        leaves, structure = jax.tree.flatten(self)
        return jax.tree.unflatten(structure, _product([factor], leaves, 1)[0])

    def __rmul__(self, factor: Scalar) -> Self:
        return self * factor


class Vec(_Parts[Array]):
    """A vector. `u @ v` is the dot product."""

    def __matmul__(self, other: Vec) -> Array:
        if len(self) != len(other):
            raise ValueError("the vectors differ in length")
        return _product(self.parts, other.parts, len(self))[0][0]

    def split(self, size: int) -> tuple[Vec, Vec]:
        """The first `size` components, and the rest."""
        return Vec(*self.parts[:size]), Vec(*self.parts[size:])

    def cross(self, other: Vec) -> Vec:
        return Vec(*bilinear([*self, *other], _CROSS))

    def as_diagonal(self) -> Mat:
        size = range(len(self))
        return Mat.of(*([x if i == j else 0 * x for j in size] for i, x in enumerate(self)))

    def outer(self, other: Vec, summed: int | None = None) -> Mat:
        """With `summed`, its sum along that batch axis, which stays with length 1."""
        return _product(self.parts, other.parts, 1, summed)


class Mat(_Parts[Vec]):
    """A matrix, as its rows."""

    @classmethod
    def of(cls, *rows: Iterable[Scalar]) -> Mat:
        return cls(*(Vec(*row) for row in rows))

    @property
    def T(self) -> Mat:
        return Mat.of(*zip(*self, strict=True))

    def trace(self) -> Array:
        return total(row[i] for i, row in enumerate(self))

    def determinant(self) -> Array:
        """Of a 2×2 or 3×3 matrix."""
        x, y, *z = self
        return z[0] @ x.cross(y) if z else x[0] * y[1] - x[1] * y[0]

    def plus_identity(self, factor: Scalar) -> Mat:
        """Return self + factor·I."""
        rows = enumerate(self)
        return Mat.of(*([a + factor if i == j else a for j, a in enumerate(r)] for i, r in rows))

    def seen_from(self, other: Mat) -> Mat:
        """otherᵀ·self for an orthogonal `other`, keeping its digits as the two meet."""
        return (other.T @ self.less(other)).plus_identity(1.0)

    @overload
    def __matmul__(self, other: Vec) -> Vec: ...
    @overload
    def __matmul__(self, other: Mat) -> Mat: ...
    def __matmul__(self, other: Vec | Mat) -> Vec | Mat:
        product = _product(jax.tree.leaves(self), jax.tree.leaves(other), len(other))
        return product.T[0] if isinstance(other, Vec) else product


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` on every component."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
