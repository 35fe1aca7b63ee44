"""A rotation as simpler ones: turns in planes, an element of SO(n − 1), or two quaternions."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.errors import DIMENSION, BadArgument, static_int
from jaxrot._calling.numerical import numerical
from jaxrot._calling.unrounded import any_scale
from jaxrot._compiler.derivatives.implicit import implicit
from jaxrot._compiler.fusion.components import Mat, Vec
from jaxrot._compiler.fusion.layout import join, matrix
from jaxrot._compiler.fusion.products import matmul
from jaxrot._compiler.programs.local_x64 import argmax
from jaxrot._formulas import quaternion
from jaxrot._formulas.nans import nan_where, taint, taint_item
from jaxrot._formulas.scaling import eps, normalise, polished, sign, tiny
from jaxrot._formulas.trig import arctan2, sincos
from jaxrot._kernels import rotations
from jaxrot._kernels.linalg import constant_like, identity_like, reflect, screen, unit_item
from jaxrot.son._algebra import SQUARE, dimension, plane_basis, quarter_turns
from jaxrot.son._group import log, make_proper


def _identities(n: int, angle: Array) -> Array:
    return identity_like(jnp.broadcast_to(angle[..., None, None], (*angle.shape, n, n)))


def _turn_rows(M: Array, i: Array | int, j: Array | int, angle: Array) -> Array:
    """plane_rotation(n, i, j, angle) @ M."""
    # As a change, from the half angle: a product of cosines near 1 would always round down.
    sin, cos = sincos(angle[..., None] / 2)
    a, b = M[..., i, :], M[..., j, :]
    da, db = -2 * sin * (cos * b + sin * a), 2 * sin * (cos * a - sin * b)
    return M.at[..., i, :].set(a + da).at[..., j, :].set(b + db)


@numerical(angle=())
def plane_rotation(n: int, i: int, j: int, angle: ArrayLike) -> Array:
    """The rotation that turns axis i towards axis j, counting from 0.

    Shapes: `angle (...) → (..., n, n)`
    """
    n, i, j, angle = (
        static_int("n", n, minimum=2, limit=DIMENSION),
        static_int("i", i),
        static_int("j", j),
        jnp.asarray(angle),
    )
    for name, axis in ("i", i), ("j", j):
        if not 0 <= axis < n:
            raise BadArgument(name, f"be an axis from 0 to {n - 1}", axis)
    if i == j:
        raise BadArgument("j", "differ from `i`", j)
    return _turn_rows(_identities(n, angle), i, j, angle)


@numerical(R=SQUARE)
def to_givens(R: ArrayLike) -> Array:
    """The n(n − 1)/2 angles for which `from_givens` gives R.

    Where both entries that decide an angle vanish, it is 0 and has a finite derivative.

    Shapes: `R (..., n, n) → (..., n(n − 1)/2)`
    """
    R = jnp.asarray(R)

    def eliminate(M: Array, plane: tuple[Array, Array]) -> tuple[Array, Array]:
        i, j = plane
        angle = arctan2(M[..., j, i], M[..., i, i])
        return _turn_rows(M, i, j, -angle), angle

    i, j = map(jnp.asarray, np.triu_indices(R.shape[-1], 1))
    left, angles = lax.scan(eliminate, R, (i, j))
    # What is left of a rotation is I. A reflection keeps −1 in the last place.
    return nan_where(left[..., -1, -1:] < 0, jnp.moveaxis(angles, 0, -1) + taint_item(R, 2)[..., 0])


@numerical(angles=("planes",))
def from_givens(angles: ArrayLike) -> Array:
    """The product of `plane_rotation`s in the planes (0, 1), (0, 2), …, (1, 2), …, in order.

    Shapes: `angles (..., n(n − 1)/2) → (..., n, n)`
    """
    angles = jnp.asarray(angles)
    n = dimension("angles", angles)
    start = _identities(n, angles[..., 0])
    turns = *map(jnp.asarray, np.triu_indices(n, 1)), jnp.moveaxis(angles, -1, 0)
    return lax.scan(lambda M, turn: (_turn_rows(M, *turn), None), start, turns, reverse=True)[0]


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


def _bisector(direction: Array) -> Array:
    """The unit vector halfway between the last axis and `direction`.

    Mirroring the last axis, and then in this normal, is the shortest rotation between the two.
    """
    d = unit_item(direction)
    side, last = d[..., :-1], d[..., -1:]
    # For last < 0, 1 + last = |side|² / (1 − last) does not cancel.
    height = jnp.where(
        last < 0, jnp.sum(side * side, -1, keepdims=True) / (1 + abs(last)), 1 + last
    )
    halfway = jnp.concatenate([side, height], axis=-1)
    opposite = (abs(halfway) < tiny(halfway)).all(axis=-1, keepdims=True)
    return unit_item(jnp.where(opposite, halfway.at[..., -2].set(1), halfway))


@numerical(R=("m", "m"))
def embed(R: ArrayLike, n: int) -> Array:
    """The rotation that acts as R on the first axes and fixes the others.

    Shapes: `R (..., m, m) → (..., n, n)`
    """
    R = jnp.asarray(R)
    m = R.shape[-1]
    n = static_int("n", n, minimum=max(m, 2), limit=DIMENSION)
    larger = jnp.pad(R, [(0, 0)] * (R.ndim - 2) + [(0, n - m)] * 2)
    return larger + constant_like(np.diag(np.arange(n) >= m), larger)


@numerical(R=SQUARE)
def split_last_axis(R: ArrayLike) -> tuple[Array, Array]:
    """The inverse of `join_last_axis`: R's last column, and a rotation in SO(n − 1).

    Shapes: `R (..., n, n) → (..., n), (..., n − 1, n − 1)`
    """
    R = jnp.asarray(R)
    R += taint_item(R, 2)
    return R[..., -1], reflect(_bisector(R[..., -1]), R)[..., :-1, :-1]


@numerical(direction=any_scale(("n",)), rotation=("m", "m"))
def join_last_axis(direction: ArrayLike, rotation: ArrayLike) -> Array:
    """`rotation` on the first n − 1 axes, then the shortest turn of the last axis to `direction`.

    The direction may have any length. Straight against the last axis, it gets the half turn in
    the plane of the last two axes, which has no true derivative. Zero is the last axis itself.

    Shapes: `direction (..., n), rotation (..., n − 1, n − 1) → (..., n, n)`
    """
    direction, rotation = jnp.asarray(direction), jnp.asarray(rotation)
    n = direction.shape[-1]
    if rotation.shape[-1] != n - 1:
        raise BadArgument("rotation", f"have shape (..., {n - 1}, {n - 1})", rotation.shape)
    mirrored = reflect(_bisector(direction), embed(rotation, n).at[..., -1, -1].set(-1))
    # That has the direction as its last column, but rounded with a bias unless multiply-adds fuse.
    is_known = (abs(direction) >= tiny(direction)).any(axis=-1, keepdims=True)
    return mirrored.at[..., -1].set(jnp.where(is_known, unit_item(direction), mirrored[..., -1]))


@numerical(left=any_scale((4,)), right=any_scale((4,)))
def from_quat_pair(left: ArrayLike, right: ArrayLike) -> Array:
    """The rotation of x ↦ left·x·right⁻¹, with points x read as (w, x, y, z).

    Shapes: `left (..., 4), right (..., 4) → (..., 4, 4)`
    """
    p, q = (polished(normalise(rotations.read_quaternion(x))) for x in (left, right))
    # A whole part of p is added last. Without fused multiply-adds, a product of two numbers near 1
    # would always round down.
    whole, q = jnp.round(p[0]), quaternion.conjugate(q)
    rest = Vec(p[0] - whole, *p.parts[1:])
    axes = Mat.of(*([float(i == j) for j in range(4)] for i in range(4)))
    turned = (quaternion.multiply(axis, q) for axis in axes)
    return join(Mat(*(x * whole + quaternion.multiply(rest, x) for x in turned)).T)


@numerical(R=(4, 4))
def to_quat_pair(R: ArrayLike) -> tuple[Array, Array]:
    """The unit quaternions (left, right) of R. Of the two opposite pairs, left has w ≥ 0.

    Shapes: `R (..., 4, 4) → (..., 4), (..., 4)`
    """
    first, *others = columns = matrix(R).T
    # The first column is left·right⁻¹. Dividing it out leaves x ↦ left·x·left⁻¹, a 3D rotation.
    inner = Mat(
        *(
            quaternion.split(quaternion.multiply(column, quaternion.conjugate(first)))[1]
            for column in others
        )
    ).T
    left = quaternion.from_matrix(inner)
    left = normalise(left * (sign(left[0]) + taint(columns)))
    return join(left), join(normalise(quaternion.multiply(quaternion.conjugate(first), left)))
