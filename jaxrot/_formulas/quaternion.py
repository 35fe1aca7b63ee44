"""The formulas of 3D rotation, on components. A quaternion is Vec(w, x, y, z)."""

import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxrot._compiler.derivatives.ties import settled
from jaxrot._compiler.fusion.bilinear import Products, bilinear
from jaxrot._compiler.fusion.components import Mat, Scalar, Vec, select
from jaxrot._compiler.fusion.newton import reciprocal, rsqrt
from jaxrot._formulas.nans import taint, unless_reflection
from jaxrot._formulas.scaling import eps, inverse_scale, norm, sign, unit
from jaxrot._formulas.trig import arc_ratio, arctan2, bessel
from jaxrot._formulas.vectors import perpendicular


def split(q: Vec) -> tuple[Array, Vec]:
    """The scalar and vector parts."""
    w, *v = q
    return w, Vec(*v)


def conjugate(q: Vec) -> Vec:
    w, v = split(q)
    return Vec(w, *-v)


def _hamilton_terms() -> Products:
    scalar = ((1, 0, 4), *((-1, i, 4 + i) for i in (1, 2, 3)))
    cycles = (1, 2, 3), (2, 3, 1), (3, 1, 2)
    return scalar, *(
        ((1, j, 4 + k), (-1, k, 4 + j), (1, 0, 4 + i), (1, i, 4)) for i, j, k in cycles
    )


def multiply(p: Vec, q: Vec) -> Vec:
    """(a, u)(b, v) = (ab − u·v, u × v + av + bu)."""
    return Vec(*bilinear([*p, *q], _hamilton_terms()))


def difference(p: Vec, q: Vec) -> Vec:
    """q̄p. As q̄q has no vector part, taking ±q from p first only saves digits."""
    dot = p @ q
    # It does so where the two are close, and would lose them if q were much the longer.
    near = abs(dot) > 0.5 * (q @ q)
    return Vec(dot, *split(multiply(conjugate(q), p.less(q, jnp.where(near, sign(dot), 0))))[1])


def canonical(q: Vec, normalised: bool = False) -> Vec:
    """The multiple of q with w ≥ 0, of the same length or of unit length."""
    w, v = split(q)
    w = settled(w)
    return Vec(w, *v) * (sign(w) * rsqrt(q @ q) if normalised else sign(w))


def exp(v: Vec) -> Vec:
    half_squared = 0.25 * (v @ v)
    return Vec(bessel(-1, half_squared), *(v * (0.5 * bessel(0, half_squared))))


def log(q: Vec, is_settled: bool = False) -> Vec:
    """The shortest rotation vector of a quaternion of moderate length.

    `is_settled` promises that q is an exact multiple of an array that is `settled`.
    """
    w, v = split(q)
    w = w if is_settled else settled(w)
    return v * (2 * sign(w) * arc_ratio(v @ v, w * sign(w)) + taint(w))


def angle(q: Vec) -> Array:
    w, v = split(q)
    return 2 * arctan2(norm(v), w * sign(w)) + taint(w)


def squared_angle(q: Vec) -> Array:
    """Unlike the square of `angle`, it is smooth at 0."""
    v = log(q)
    return v @ v


def like_swing(q: Vec, axis: Vec) -> Vec:
    """A quaternion as long as q, whose angle is that by which q moves a unit axis.

    Where q flips the axis, its slope is that of one of the ways to turn it back.
    """
    w, v = split(q)
    twist = Vec(w, settled(v @ axis))
    return Vec(twist @ unit(twist), *v.cross(axis))


def rotate(q: Vec, point: Vec) -> Vec:
    """Rotate by a quaternion of moderate length."""
    w, v = split(q)
    twist = v.cross(point)
    return point + (w * twist + v.cross(twist)) * (2 * reciprocal(q @ q))


def _matrix(P: Mat, s: Scalar, diagonal: Callable[[Array, Array], Array]) -> Mat:
    (ww, wx, wy, wz), (_, xx, xy, xz), (_, _, yy, yz), (_, _, _, zz) = P
    return Mat.of(
        (diagonal(ww + xx, yy + zz), s * (xy - wz), s * (xz + wy)),
        (s * (xy + wz), diagonal(ww + yy, xx + zz), s * (yz - wx)),
        (s * (xz - wy), s * (yz + wx), diagonal(ww + zz, xx + yy)),
    )


def from_products(P: Mat) -> Mat:
    """The linear map that takes qqᵀ to |q|² times the rotation matrix of q."""
    return _matrix(P, 2.0, operator.sub)


def from_triangle(x: Vec) -> Mat:
    """M with 4qᵀAq = tr A + tr MᵀR(q), for the symmetric A whose upper triangle is x, by rows."""
    a, b, c, d, e, f, g, h, i, j = x
    return from_products(Mat.of((a, b, c, d), (b, e, f, g), (c, f, h, i), (d, g, i, j)))


def to_matrix(q: Vec, inverse_square: Scalar | None = None) -> Mat:
    """The rotation matrix of a quaternion of moderate length. The caller may know 1/|q|².

    The diagonal is measured from the nearer of ±1. Floats are twice as dense below 1 as above, so
    1/|q|² rounds one way on average, and as a factor of the whole it would make products drift.
    """
    s = 2 * (reciprocal(q @ q) if inverse_square is None else inverse_square)
    return _matrix(q.outer(q), s, lambda a, b: jnp.where(a > b, 1 - s * b, s * a - 1))


def from_matrix(R: Mat) -> Vec:
    """A multiple of the quaternion, of length 2 to 4 and either sign (Shepperd's method).

    Each row of 4qqᵀ is linear in R. The one taken has a diagonal entry of at least 1. A reflection
    has no quaternion, and gives NaN.
    """
    (a, b, c), (d, e, f), (g, h, i) = R
    wx, wy, wz, xy, xz, yz = h - f, c - g, d - b, b + d, c + g, f + h
    by_w = Vec((1 + i) + (a + e), wx, wy, wz)
    by_x = Vec(wx, (1 - i) + (a - e), xy, xz)
    by_y = Vec(wy, xy, (1 - i) - (a - e), yz)
    by_z = Vec(wz, xz, yz, (1 + i) - (a + e))
    row = jnp.where(i < 0, jnp.where(a > e, 1, 2), jnp.where(a < -e, 3, 0)).astype(i.dtype)
    row = settled(row, *jax.tree.leaves(R))
    w, *v = select(row < 2, select(row < 1, by_w, by_x), select(row < 3, by_y, by_z))
    # Last, so that the choice of the row need not wait for it.
    return Vec(unless_reflection(R, w), *v)


def between(u: Vec, v: Vec) -> Vec:
    """A multiple of the shortest rotation from u to v. It is the identity if either is zero."""
    (_, no_u), (_, no_v), a = inverse_scale(u), inverse_scale(v), unit(u)
    b = select(no_u | no_v, a * (1 + taint(v)), unit(v))
    # (1 + a·b, a × b), in forms that keep their digits where b is close to a or to −a.
    halfway, side = a + b, sign(a @ b)
    normal = a.cross(b - a * side)
    opposite = (side < 0) & (normal @ normal <= eps(side) ** 2)
    q = Vec(0.5 * (halfway @ halfway), *normal)
    return select(opposite, Vec(0.0, *perpendicular(a)), q)
