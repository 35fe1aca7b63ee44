"""A rotation as independent turns in orthogonal planes."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.errors import BadArgument
from jaxrot._calling.numerical import numerical
from jaxrot._compiler.implicit import implicit
from jaxrot._compiler.local_x64 import argmax
from jaxrot._compiler.products import matmul
from jaxrot._formulas.scaling import eps
from jaxrot._formulas.trig import sincos
from jaxrot._kernels.linalg import identity_like, screen, unit_item
from jaxrot.son._algebra import SQUARE
from jaxrot.son._group import log
from jaxrot.son._repair import make_proper
from jaxrot.son._skew_form import plane_basis, quarter_turns


def _per_column(per_plane: Array, n: int) -> Array:
    """Each plane's value for both its columns, and 0 for a fixed axis, as a row (..., 1, n)."""
    padding = [(0, 0)] * (per_plane.ndim - 1) + [(0, n % 2)]
    return jnp.pad(jnp.repeat(per_plane, 2, axis=-1), padding)[..., None, :]


def _block_angles(blocks: Array) -> Array:
    return blocks[..., 1::2, :-1:2].diagonal(axis1=-2, axis2=-1)


def _anchors(B: Array, M: Array) -> tuple[Array, Array]:
    """Each plane's two entries of M, in the row of the coordinate axis closest to that plane."""
    n = B.shape[-1]
    weights = B[..., :, 0 : n - 1 : 2] ** 2 + B[..., :, 1::2] ** 2
    rows = lax.broadcasted_iota(B.dtype, weights.shape, B.ndim - 2)
    # The slope settles the ties of planes that hold several axes, so that rounding does not.
    closest = argmax(weights * (1 - rows / (4 * n)), axis=-2, keepdims=True)
    first, second = (jnp.take_along_axis(M[..., k : n - 1 + k : 2], closest, -2) for k in (0, 1))
    return first[..., 0, :], second[..., 0, :]


def _decompose(A: Array) -> tuple[Array, Array]:
    n, B = A.shape[-1], plane_basis(A)
    # Turn each pair within its plane until the first column leans on the closest axis.
    cos, sin = unit_item(jnp.stack(_anchors(B, B)), axis=0)
    B = B * (1 + _per_column(cos - 1, n)) + matmul(B, quarter_turns(B)) * _per_column(sin, n)
    angles = jnp.clip(_block_angles(matmul(B.mT, A, B)), 0, jnp.pi)
    return make_proper(B) if n % 2 else B, lax.cummin(angles, angles.ndim - 1)


def _planes_tangent(planes: tuple[Array, Array], A: Array, dA: Array) -> tuple[Array, Array]:
    """With dB = BΩ and Λ = BᵀAB, BᵀdA B = ΩΛ − ΛΩ + dΛ. The anchors fix Ω within each plane."""
    B, angles = planes
    n, J, X = A.shape[-1], quarter_turns(A), matmul(B.mT, dA, B)
    t = _per_column(angles, n)
    repeated = abs(t - t.mT) <= 4 * n * eps(A) * angles[..., :1, None] + eps(A) ** 2
    weights = jnp.where(repeated, 0, 1 / jnp.where(repeated, 1, t.mT**2 - t**2))
    dB = matmul(B, (matmul(X, J) * t + t.mT * matmul(J, X)) * weights)
    twist = _anchors(B, dB)[1] / _anchors(B, B)[0]
    return dB + matmul(B, J) * _per_column(twist, n), _block_angles(X)


@numerical(R=SQUARE)
def to_planes(R: ArrayLike) -> tuple[Array, Array]:
    """An orthogonal basis, and the angles of R in its planes, descending in [0, π].

    R turns column 2k towards column 2k + 1 by the k-th angle, and for odd n it fixes the last
    column. For even n the basis may be a reflection. Planes with equal angles are not unique, and
    the derivative leaves out their mixing.

    Shapes: `R (..., n, n) → (..., n, n), (..., n // 2)`
    """
    A, spoiled = screen(log(R))
    basis, angles = implicit(_decompose(lax.stop_gradient(A)), A, _planes_tangent)
    return basis + spoiled, angles + spoiled[..., 0]


@numerical(basis=SQUARE, angles=("planes",))
def from_planes(basis: ArrayLike, angles: ArrayLike) -> Array:
    """The rotation that turns column 2k of `basis` towards column 2k + 1 by the k-th angle.

    Shapes: `basis (..., n, n), angles (..., n // 2) → (..., n, n)`
    """
    B, angles = jnp.asarray(basis), jnp.asarray(angles)
    n = B.shape[-1]
    if angles.shape[-1] != n // 2:
        raise BadArgument("angles", f"have shape (..., {n // 2}) for n = {n}", angles.shape)
    sin, cos = (_per_column(x, n) for x in sincos(angles / 2))
    # As I plus a change, which keeps the relative accuracy of small angles.
    change = matmul(2 * sin * (cos * matmul(B, quarter_turns(B)) - sin * B), B.mT)
    return identity_like(change) + change
