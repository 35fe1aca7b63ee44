"""Similarities of space as matrices [[sR, t], [0, 1]] of shape (..., 4, 4), which act as sRx + t.

Tangents (..., 7) are ordered (translation ρ, rotation ω, σ = log s).

>>> from jaxrot import sim3, so3
>>> S = sim3.from_parts(so3.about_z(1.0), [1, 2, 3], 4)
>>> print(sim3.scale(sim3.inverse(S)).round(3))
0.25
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxrot._calling.arrays import ArrayLike, Shape, refuse_non_positive
from jaxrot._calling.errors import checking, reporting
from jaxrot._calling.numerical import DTYPE, SHAPE, numerical
from jaxrot._calling.unrounded import as_digits, positions
from jaxrot._compiler.fusion.components import Mat, Vec, total
from jaxrot._compiler.fusion.layout import join, matrix, stage, vector
from jaxrot._formulas import jacobians, quaternion, vectors
from jaxrot._formulas.interpolation import along_geodesic
from jaxrot._formulas.nans import nan_where, taint
from jaxrot._formulas.scaling import divisor, inverse_scale, shortfall
from jaxrot._kernels import rigid, rotations, validity
from jaxrot._kernels.linalg import identities
from jaxrot._kernels.svd import nearest_quaternion

__all__ = [
    "adjoint", "apply", "apply_inverse", "check", "compose", "exp", "from_parts", "hat",
    "identity", "interpolate", "inverse", "is_valid", "left_jacobian", "left_jacobian_inverse",
    "log", "minus", "plus", "project", "right_jacobian", "right_jacobian_inverse", "rotation",
    "scale", "translation", "vee",
]  # fmt: skip

_ELEMENT, _TANGENT = (4, 4), (7,)


def _parts(S: ArrayLike) -> tuple[Mat, Vec, Array]:
    """R, t and s. Any entry that is not finite spoils all three."""
    M, t = rigid.read(S)
    factor, _ = inverse_scale(M)
    rows = M * factor
    rough = jnp.sqrt(total(row @ row for row in rows) / 3)
    # Newton's step, for otherwise s rounds down on average, and a chain of inverses grows.
    excess = total(shortfall(row, rough * rough) for row in rows)
    step = jax.lax.stop_gradient(excess / jnp.where(rough == 0, 1, 6 * rough))
    s = (rough - step) / factor + taint(t)
    return M * (1 / s), t, s


def _tangent(v: ArrayLike) -> tuple[Vec, Vec, Array]:
    *twist, sigma = vector(v)
    return *Vec(*twist).split(3), sigma


def _blocks(linear: Mat, coupling: Mat, by_scale: Vec, angular: Mat) -> Array:
    """[[linear, coupling, by_scale], [0, angular, 0], [0, 0, 1]]."""
    top = [(*a, *b, c) for a, b, c in zip(linear, coupling, by_scale, strict=True)]
    return join(Mat.of(*top, *[(0.0, 0.0, 0.0, *row, 0.0) for row in angular], [0.0] * 6 + [1.0]))


@numerical(shape=SHAPE, dtype=DTYPE)
def identity(shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Identity matrices (*shape, 4, 4).

    `dtype` is JAX's default float unless it is given.
    """
    return identities(4, shape, dtype)


@checking(scale=partial(refuse_non_positive, "scale", finite_only=True))
@numerical(rotation=(3, 3), translation=(3,), scale=())
def from_parts(rotation: ArrayLike, translation: ArrayLike, scale: ArrayLike) -> Array:
    """The similarity of what `fit.align_points` gives. A traced scale ≤ 0 gives NaN.

    Shapes: `rotation (..., 3, 3), translation (..., 3), scale (...) → (..., 4, 4)`

    >>> apply(from_parts(jnp.eye(3), [1, 0, 0], 2), [1, 1, 1])
    Array([3., 2., 2.], dtype=float32)
    """
    s = jnp.asarray(scale)
    return rigid.write(matrix(rotation) * nan_where(s <= 0, s), vector(translation))


@numerical(S=_ELEMENT)
def rotation(S: ArrayLike) -> Array:
    """The rotation matrix R, without the scale.

    Shapes: `S (..., 4, 4) → (..., 3, 3)`
    """
    return join(_parts(S)[0])


@numerical(S=_ELEMENT)
def translation(S: ArrayLike) -> Array:
    """The translation.

    Shapes: `S (..., 4, 4) → (..., 3)`
    """
    return rigid.translation(S)


@numerical(S=_ELEMENT)
def scale(S: ArrayLike) -> Array:
    """The scale s, as the root mean square of the lengths of the columns of sR.

    Shapes: `S (..., 4, 4) → (...)`
    """
    return _parts(S)[2]


@numerical(v=_TANGENT)
def exp(v: ArrayLike) -> Array:
    """s = exp σ, R = exp ω and t = Wρ, with W = ∫₀¹ exp(τσ)·exp(τω) dτ.

    Shapes: `v (..., 7) → (..., 4, 4)`
    """
    rho, omega, sigma = _tangent(v)
    t = jacobians.times(jacobians.integral(sigma, omega @ omega), omega, rho)
    q, (s, *staged) = stage(Vec(*quaternion.exp(omega), jnp.exp(sigma), *t)).split(4)
    return rigid.write(quaternion.to_matrix(q) * s, Vec(*staged))


@numerical(g=_ELEMENT)
def log(g: ArrayLike) -> Array:
    """The tangent (ρ, ω, σ) of g, with |ω| ≤ π.

    Shapes: `g (..., 4, 4) → (..., 7)`
    """
    R, t, s = _parts(g)
    omega, (sigma,) = stage(
        Vec(*quaternion.log(stage(quaternion.from_matrix(R))), jnp.log(s))
    ).split(3)
    rho = jacobians.times(jacobians.inverse_integral(sigma, omega @ omega), omega, t)
    return join(Vec(*rho, *omega, sigma))


@numerical(a=_ELEMENT, b=_ELEMENT)
def compose(a: ArrayLike, b: ArrayLike) -> Array:
    """a·b, which applies b first.

    Shapes: `a (..., 4, 4), b (..., 4, 4) → (..., 4, 4)`
    """
    return rigid.compose(a, b)


@numerical(g=_ELEMENT)
def inverse(g: ArrayLike) -> Array:
    """[[Rᵀ/s, −Rᵀt/s], [0, 1]].

    Shapes: `g (..., 4, 4) → (..., 4, 4)`
    """
    R, t, s = _parts(g)
    return rigid.write(back := R.T * (1 / s), -(back @ t))


@numerical(g=_ELEMENT, points=(3,))
def apply(g: ArrayLike, points: ArrayLike) -> Array:
    """sRp + t for points p.

    Shapes: `g (..., 4, 4), points (..., 3) → (..., 3)`
    """
    return rigid.apply(g, points)


@numerical(g=positions(_ELEMENT), points=positions((3,)))
def apply_inverse(g: ArrayLike, points: ArrayLike) -> Array:
    """Rᵀ(p − t)/s: the points p as seen from the frame g.

    The subtraction comes first, so points near a frame far from the origin keep their digits.

    Shapes: `g (..., 4, 4), points (..., 3) → (..., 3)`
    """
    R, _, s = _parts(as_digits(g).rounded)
    return join((R.T * (1 / s)) @ rigid.from_origin(g, points))


@numerical(g=_ELEMENT, v=_TANGENT)
def plus(g: ArrayLike, v: ArrayLike) -> Array:
    """g·exp(v): the similarity g, moved by v in its own frame.

    Shapes: `g (..., 4, 4), v (..., 7) → (..., 4, 4)`
    """
    return compose(g, exp(v))


@numerical(a=positions(_ELEMENT), b=positions(_ELEMENT))
def minus(a: ArrayLike, b: ArrayLike) -> Array:
    """log(b⁻¹a): the tangent v of least angle with `plus(b, v) == a`.

    Shapes: `a (..., 4, 4), b (..., 4, 4) → (..., 7)`
    """
    (M, _), (R, _, s) = rigid.read(as_digits(a).rounded), _parts(as_digits(b).rounded)
    back = R.T * (1 / s)
    return log(rigid.write(back @ M, back @ rigid.offset(a, b)))


@numerical(a=_ELEMENT, b=_ELEMENT, t=())
def interpolate(a: ArrayLike, b: ArrayLike, t: ArrayLike) -> Array:
    """a·exp(t·log(a⁻¹b)), from a at t = 0 to b at t = 1 and beyond. It turns by the least angle.

    Shapes: `a (..., 4, 4), b (..., 4, 4), t (...) → (..., 4, 4)`
    """
    return along_geodesic(plus, minus, a, b, t)


def _defects(S: Array) -> validity.Defects:
    s = scale(S)[..., None, None]
    without_scale = S.at[..., :3, :3].divide(divisor(s))
    return validity.of_pose(without_scale)


@reporting
def is_valid(g: ArrayLike, atol: float | None = None) -> Array:
    """Whether each item is finite and, to within `atol` of R, of the form [[sR, t], [0, 1]].

    The default, 3e-5 (4 eps in half precision), admits entries rounded to six digits.

    Shapes: `g (..., 4, 4) → (...)`
    """
    return validity.is_valid(g, atol, _ELEMENT, _defects)


@reporting
def check(g: ArrayLike, atol: float | None = None) -> Array:
    """Return g, or raise a `ValueError` with the first invalid item's index and the cause.

    `atol` is as in `is_valid`. Under `jit` or `vmap` an invalid item becomes NaN, and
    `checkify` reports the cause.

    Shapes: `g (..., 4, 4) → (..., 4, 4)`
    """
    return validity.check("sim3", g, atol, _ELEMENT, _defects)


@numerical(g=_ELEMENT)
def adjoint(g: ArrayLike) -> Array:
    """A = [[sR, hat(t) R, −t], [0, R, 0], [0, 0, 1]], with g·exp(v)·g⁻¹ = exp(A v).

    Shapes: `g (..., 4, 4) → (..., 7, 7)`
    """
    R, t, s = _parts(g)
    return _blocks(R * s, vectors.hat(t) @ R, -t, R)


@numerical(x=_ELEMENT)
def project(x: ArrayLike) -> Array:
    """The nearest similarity: R is `so3.project` of the block M, and s = tr(RᵀM)/3, or 1 for 0.

    Shapes: `x (..., 4, 4) → (..., 4, 4)`
    """
    M, t = rigid.read(x)
    R = quaternion.to_matrix(nearest_quaternion(jnp.asarray(x)[..., :3, :3]))
    s = total(a @ b for a, b in zip(R, M, strict=True)) / 3
    return rigid.write(R * divisor(s), t)


@numerical(v=_TANGENT)
def hat(v: ArrayLike) -> Array:
    """[[hat(ω) + σI, ρ], [0, 0]].

    Shapes: `v (..., 7) → (..., 4, 4)`
    """
    rho, omega, sigma = _tangent(v)
    return rigid.write(vectors.hat(omega).plus_identity(sigma), rho, corner=0.0)


@numerical(A=_ELEMENT)
def vee(A: ArrayLike) -> Array:
    """The inverse of `hat`.

    Shapes: `A (..., 4, 4) → (..., 7)`
    """
    return rigid.vee(A, lambda M: Vec(*vectors.axial(M), M.trace() / 3))


def _couplings(rho: Vec, omega: Vec, sigma: Array) -> tuple[Mat, Vec]:
    """The left Jacobian's blocks for ω and σ: how t = Wρ changes, less what turning and scaling
    it as a whole explain."""
    x, one, zero = omega @ omega, jnp.ones_like(sigma), jnp.zeros_like(sigma)
    W, slope = jax.linearize(jacobians.integral, sigma, x)
    t, by_scale = (stage(jacobians.times(each, omega, rho)) for each in (W, slope(one, zero)))
    a, b, c, da, db, dc = stage(Vec(*W, *slope(zero, one)))
    turned = vectors.hat(t) @ rotations.jacobian(jacobians.left(x), omega)
    return jacobians.times_slope((a, b, c), (da, db, dc), omega, rho) + turned, by_scale - t


@numerical(v=_TANGENT)
def left_jacobian(v: ArrayLike) -> Array:
    """The matrix J with exp(v + d) ≈ exp(J d)·exp(v) for small d.

    Shapes: `v (..., 7) → (..., 7, 7)`
    """
    rho, omega, sigma = _tangent(v)
    W = rotations.jacobian(jacobians.integral(sigma, omega @ omega), omega)
    J = rotations.jacobian(jacobians.left(omega @ omega), omega)
    return _blocks(W, *_couplings(rho, omega, sigma), J)


@numerical(v=_TANGENT)
def left_jacobian_inverse(v: ArrayLike) -> Array:
    """The inverse of `left_jacobian`, which has poles at |ω| = 2π, 4π, …

    Shapes: `v (..., 7) → (..., 7, 7)`
    """
    rho, omega, sigma = _tangent(v)
    W = rotations.jacobian(jacobians.inverse_integral(sigma, omega @ omega), omega)
    J = rotations.jacobian(jacobians.left_inverse(omega @ omega), omega)
    by_omega, by_scale = _couplings(rho, omega, sigma)
    return _blocks(W, -(W @ by_omega @ J), -(W @ by_scale), J)


@numerical(v=_TANGENT)
def right_jacobian(v: ArrayLike) -> Array:
    """The matrix J with exp(v + d) ≈ exp(v)·exp(J d) for small d.

    Shapes: `v (..., 7) → (..., 7, 7)`
    """
    return left_jacobian(-jnp.asarray(v))


@numerical(v=_TANGENT)
def right_jacobian_inverse(v: ArrayLike) -> Array:
    """The inverse of `right_jacobian`, which has poles at |ω| = 2π, 4π, …

    Shapes: `v (..., 7) → (..., 7, 7)`
    """
    return left_jacobian_inverse(-jnp.asarray(v))
