"""Rigid motions of any dimension as homogeneous matrices [[R, t], [0, 1]]."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxrot._calling.arrays import ArrayLike
from jaxrot._compiler.components import Mat, Vec, total
from jaxrot._compiler.hints import restated, settled
from jaxrot._compiler.layout import join, join_distant, matrix, stage, vector
from jaxrot._compiler.products import by_broadcasting
from jaxrot._formulas import planar, quaternion
from jaxrot._formulas.nans import linear_keeps_nan, taint


def split(T: Mat) -> tuple[Mat, Vec]:
    """R and t."""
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
    return write(*quaternion.staged_matrix(q, *t))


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
    return join_distant(Mat.of(*top, *[(0.0, 0.0, 0.0, *row) for row in diagonal]))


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


def _cleaned(T: Array) -> Array:
    """One matrix with the last row (0, …, 0, 1), in which NaN still shows."""
    one = jnp.eye(len(T), dtype=T.dtype)
    return T * (1 - one[:, -1:]) + one * one[:, -1:]


def _product(a: Array, b: Array) -> Array:
    (R, t), (S, u) = read(a), read(b)
    return write(R @ S, _top_rows(R, t) @ _with_one(u, t[0]))


@partial(restated, like=_product)
def _single_product(a: Array, b: Array) -> Array:
    return by_broadcasting(_cleaned(a), _cleaned(b))


def compose(a: ArrayLike, b: ArrayLike) -> Array:
    """A batch is vectorised over its items. One pair, as in a scan, is quicker by whole rows."""
    a, b = jnp.asarray(a), jnp.asarray(b)
    return settled(_single_product(a, b)) if a.ndim == b.ndim == 2 else _product(a, b)


def inverse(g: ArrayLike) -> Array:
    R, t = read(g)
    return write(R.T, -(R.T @ t))


def apply(g: ArrayLike, points: ArrayLike) -> Array:
    R, t = split(T := matrix(g))
    t += Vec(*[total(x * 0 for x in T[-1])] * len(t))  # As in `read`, but linear in g.
    return join(_top_rows(R, t) @ _with_one(vector(points), t[0]))


def relative(a: ArrayLike, b: ArrayLike) -> Array:
    """b⁻¹a. The translations are subtracted first, which is exact for neighbours far away."""
    (R, t), (S, u) = read(a), read(b)
    return write(S.T @ R, S.T @ t.less(u))
