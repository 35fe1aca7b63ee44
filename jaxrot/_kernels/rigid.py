"""Rigid motions of any dimension as homogeneous matrices [[R, t], [0, 1]]."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.unrounded import Digits, as_digits
from jaxrot._compiler.derivatives.implicit import with_derivative_of
from jaxrot._compiler.fusion.components import Mat, Vec, total
from jaxrot._compiler.fusion.layout import join, matrix, stage, vector
from jaxrot._compiler.fusion.products import by_broadcasting
from jaxrot._formulas import planar, quaternion, vectors
from jaxrot._formulas.nans import linear_keeps_nan, taint
from jaxrot._kernels import rotations


def split(T: Mat) -> tuple[Mat, Vec]:
    """The rotation R and the translation t."""
    rows = T.parts[:-1]
    return Mat.of(*(row.parts[:-1] for row in rows)), Vec(*(row[-1] for row in rows))


def read(T: ArrayLike) -> tuple[Mat, Vec]:
    """`split` of an array. The last row is not used, but NaN in it still shows in t."""
    M = matrix(T)
    R, t = split(M)
    return R, t * (1 + taint(M[-1]))


def write(R: Mat, t: Vec, corner: float = 1.0) -> Array:
    return join(Mat.of(*_top_rows(R, t), [0.0] * len(t) + [corner]))


def write_planar(heading: Vec, t: Vec) -> Array:
    """`write` of the rotation (cos, sin), after a long calculation."""
    heading, t = stage(Vec(*heading, *t)).split(2)
    return write(planar.to_matrix(*heading), t)


def write_spatial(q: Vec, t: Vec) -> Array:
    """`write` of a quaternion of moderate length, after a long calculation."""
    return write(*rotations.staged_matrix(q, *t))


def read_planar(T: ArrayLike) -> tuple[Array, Vec]:
    """The angle and t, ready for a long calculation."""
    R, t = read(T)
    (angle,), t = stage(Vec(planar.angle(R), *t)).split(1)
    return angle, t


def read_spatial(T: ArrayLike) -> tuple[Vec, Vec]:
    """A multiple of the quaternion, and t, ready for a long calculation."""
    R, t = read(T)
    return stage(Vec(*quaternion.from_matrix(R), *t)).split(4)


def write_blocks(diagonal: Mat, corner: Mat) -> Array:
    """[[diagonal, corner], [0, diagonal]], as SE(3)'s adjoint and Jacobians are."""
    top = [(*left, *right) for left, right in zip(diagonal, corner, strict=True)]
    return join(Mat.of(*top, *[(0.0, 0.0, 0.0, *row) for row in diagonal]))


def write_adjoint(R: Mat, t: Vec) -> Array:
    """The adjoint of a motion in space, [[R, hat(t) R], [0, R]]."""
    return write_blocks(R, vectors.hat(t) @ R)


def rotation(T: ArrayLike) -> Array:
    return join(linear_keeps_nan(split)(matrix(T))[0])


def translation(T: ArrayLike) -> Array:
    return join(linear_keeps_nan(split)(matrix(T))[1])


def vee(A: ArrayLike, axial: Callable[[Mat], Vec]) -> Array:
    W, rho = linear_keeps_nan(split)(matrix(A))
    return join(Vec(*rho, *axial(W)))


def _with_one(p: Vec, like: Array) -> Vec:
    """Homogeneous coordinates, with which one product also sums the translation's gradient."""
    return Vec(*p, jnp.ones((1,) * like.ndim, like.dtype))


def _top_rows(R: Mat, t: Vec) -> Mat:
    return Mat.of(*((*row, entry) for row, entry in zip(R, t, strict=True)))


def _product(a: Array, b: Array) -> Array:
    (R, t), (S, u) = read(a), read(b)
    last = _with_one(Vec(*[0.0] * len(t)), t[0])
    return join(Mat(*_top_rows(R, t) @ Mat(*_top_rows(S, u), last), Vec(*last.parts[:-1], 1.0)))


@with_derivative_of(_product)
def compose(a: Array, b: Array) -> Array:
    """a·b, on whole rows. Each last row is read as (0, …, 0, 1), but NaN in it still shows."""
    column = lax.broadcasted_iota(jnp.int32, (1,) * (a.ndim - 1) + a.shape[-1:], a.ndim - 1)
    last = (column == a.shape[-1] - 1).astype(a.dtype)  # A Pallas kernel may hold no constant.
    shift = a[..., -1:] * (last + 0 * b[..., -1:, :])
    product = by_broadcasting(a[..., :-1], b[..., :-1, :]) + shift
    return product * (1 - last.mT) + last.mT * last


def inverse(g: ArrayLike) -> Array:
    R, t = read(g)
    return write(R.T, -(R.T @ t))


def apply(g: ArrayLike, points: ArrayLike) -> Array:
    T = matrix(g)
    R, t = split(T)
    t += Vec(*[total(x * 0 for x in T[-1])] * len(t))  # As in `read`, but linear in g.
    return join(_top_rows(R, t) @ _with_one(vector(points), t[0]))


def displacement(end: Sequence[Vec], start: Sequence[Vec]) -> Vec:
    """end − start, each given as the parts of its `Digits`. The large parts cancel first."""
    return total([end[0].less(start[0]), *end[1:], *(-x for x in start[1:])])


def _translations(T: ArrayLike | Digits) -> list[Vec]:
    return [read(part)[1] for part in as_digits(T).parts]


def offset(a: ArrayLike | Digits, b: ArrayLike | Digits) -> Vec:
    """a's translation minus b's."""
    return displacement(_translations(a), _translations(b))


def from_origin(g: ArrayLike | Digits, points: ArrayLike | Digits) -> Vec:
    """The points minus g's translation."""
    return displacement(list(map(vector, as_digits(points).parts)), _translations(g))


def relative(a: ArrayLike | Digits, b: ArrayLike | Digits) -> Array:
    """b⁻¹a."""
    R, S = (read(as_digits(x).rounded)[0] for x in (a, b))
    return write(S.T @ R, S.T @ offset(a, b))
