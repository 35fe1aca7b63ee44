"""The interface that `so2`, `so3`, `quat`, `se2`, `se3`, `quat_pose` and `sim3` share.

>>> from jaxrot import quat, so3
>>> def midpoint(group, a, b):
...     return group.plus(a, group.minus(b, a) / 2)
>>> midpoint(so3, so3.identity(), so3.about_z(1.0)).shape
(3, 3)
>>> midpoint(quat, quat.identity(), quat.exp([0, 0, 1])).shape
(4,)
"""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from jax import Array
from jax.typing import DTypeLike

from jaxrot._calling.arrays import ArrayLike

__all__ = ["Group"]


@runtime_checkable
class Group(Protocol):
    """A Lie group with vector tangents. The group modules themselves satisfy this protocol."""

    def identity(self, shape: Sequence[int] | int = (), dtype: DTypeLike | None = None) -> Array:
        """Identities with batch shape `shape`."""

    def exp(self, v: ArrayLike) -> Array:
        """The element that the tangent v leads to from the identity."""

    def log(self, g: ArrayLike) -> Array:
        """The tangent v of least angle with `exp(v) == g`."""

    def compose(self, a: ArrayLike, b: ArrayLike) -> Array:
        """a·b, which applies b first."""

    def inverse(self, g: ArrayLike) -> Array:
        """g⁻¹."""

    def apply(self, g: ArrayLike, points: ArrayLike) -> Array:
        """The points, moved by g."""

    def plus(self, g: ArrayLike, v: ArrayLike) -> Array:
        """g·exp(v)."""

    def minus(self, a: ArrayLike, b: ArrayLike) -> Array:
        """log(b⁻¹a)."""

    def interpolate(self, a: ArrayLike, b: ArrayLike, t: ArrayLike) -> Array:
        """a·exp(t·log(a⁻¹b)), from a at t = 0 to b at t = 1 and beyond."""

    def adjoint(self, g: ArrayLike) -> Array:
        """The matrix A with g·exp(v)·g⁻¹ = exp(A v)."""

    def project(self, x: ArrayLike) -> Array:
        """The nearest valid element."""

    def is_valid(self, g: ArrayLike, atol: float | None = None) -> Array:
        """Whether each item is an element, to within `atol`."""

    def check(self, g: ArrayLike, atol: float | None = None) -> Array:
        """Return g, or raise a `ValueError` with the first invalid item's index and the cause."""
