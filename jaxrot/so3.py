"""Rotations of space as matrices (..., 3, 3), with rotation vectors (..., 3) as tangents.

>>> from jaxrot import so3
>>> R = so3.exp([0.1, 0.2, 0.3])
>>> print(so3.log(so3.compose(R, R)).round(3))
[0.2 0.4 0.6]
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxrot._calling.arrays import ArrayLike, Constants, Shape
from jaxrot._calling.errors import one_of, reporting
from jaxrot._calling.numerical import DTYPE, SHAPE, numerical
from jaxrot._calling.unrounded import any_scale
from jaxrot._compiler.fusion.components import Mat, Vec
from jaxrot._compiler.fusion.layout import join, matrix, vector
from jaxrot._compiler.fusion.products import small_product
from jaxrot._formulas import jacobians, quaternion, vectors
from jaxrot._formulas.interpolation import along_geodesic
from jaxrot._formulas.nans import linear_keeps_nan
from jaxrot._formulas.scaling import direction, unit
from jaxrot._kernels import distances, rotations, validity
from jaxrot._kernels.linalg import identities
from jaxrot._kernels.svd import nearest_quaternion
from jaxrot._kernels.symmetry import Reduced, least_product

__all__ = [
    "Reduced", "about_x", "about_y", "about_z", "adjoint", "angle", "apply", "apply_inverse",
    "bch", "between", "change_basis", "check", "compose", "distance", "exp", "from_two_axes",
    "hat", "identity", "interpolate", "inverse", "is_valid", "left_jacobian",
    "left_jacobian_inverse", "log", "minus", "plus", "project", "reduce", "right_jacobian",
    "right_jacobian_inverse", "swing_twist", "vee",
]  # fmt: skip

_MATRIX, _VECTOR = (3, 3), (3,)


@numerical(shape=SHAPE, dtype=DTYPE)
def identity(shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Identity matrices (*shape, 3, 3).

    `dtype` is JAX's default float unless it is given.
    """
    return identities(3, shape, dtype)


@numerical(v=_VECTOR)
def exp(v: ArrayLike) -> Array:
    """The rotation by θ = |v| about v: I + (sin θ / θ) V + ((1 − cos θ) / θ²) V², V = hat(v).

    Shapes: `v (..., 3) → (..., 3, 3)`

    >>> apply(exp([0, 0, jnp.pi / 2]), [1, 0, 0]).round(4) + 0
    Array([0., 1., 0.], dtype=float32)
    """
    return rotations.write_unit_matrix(quaternion.exp(vector(v)))


@numerical(g=_MATRIX)
def log(g: ArrayLike) -> Array:
    """The rotation vector of g, of length at most π.

    A half turn has two. The derivative there is that of the side the value is on. A reflection has
    none, and gives NaN.

    Shapes: `g (..., 3, 3) → (..., 3)`

    >>> log([[0, -1, 0], [1, 0, 0], [0, 0, 1]]).round(4)
    Array([0.    , 0.    , 1.5708], dtype=float32)
    """
    return join(quaternion.log(rotations.read_matrix(g)))


@numerical(a=_MATRIX, b=_MATRIX)
def compose(a: ArrayLike, b: ArrayLike) -> Array:
    """a·b, which applies b first.

    Shapes: `a (..., 3, 3), b (..., 3, 3) → (..., 3, 3)`
    """
    return small_product(a, b)


@numerical(g=_MATRIX)
def inverse(g: ArrayLike) -> Array:
    """The transpose.

    Shapes: `g (..., 3, 3) → (..., 3, 3)`
    """
    return jnp.asarray(g).mT


@numerical(g=_MATRIX, points=_VECTOR)
def apply(g: ArrayLike, points: ArrayLike) -> Array:
    """Rotate points. For every rotation on every point, pass `g[:, None]`.

    Shapes: `g (..., 3, 3), points (..., 3) → (..., 3)`
    """
    return join(matrix(g) @ vector(points))


@numerical(g=_MATRIX, points=_VECTOR)
def apply_inverse(g: ArrayLike, points: ArrayLike) -> Array:
    """Rotate points back, which gives them as seen from the frame g.

    Shapes: `g (..., 3, 3), points (..., 3) → (..., 3)`
    """
    return join(matrix(g).T @ vector(points))


@numerical(g=_MATRIX, v=_VECTOR)
def plus(g: ArrayLike, v: ArrayLike) -> Array:
    """g·exp(v): the rotation g, moved by the rotation vector v in its own frame.

    Shapes: `g (..., 3, 3), v (..., 3) → (..., 3, 3)`
    """
    return compose(g, exp(v))


@numerical(a=_MATRIX, b=_MATRIX)
def minus(a: ArrayLike, b: ArrayLike) -> Array:
    """log(b⁻¹a): the rotation vector v of least angle with `plus(b, v) == a`.

    Shapes: `a (..., 3, 3), b (..., 3, 3) → (..., 3)`
    """
    return join(rotations.offset(a, b))


@numerical(a=_MATRIX, b=_MATRIX, t=())
def interpolate(a: ArrayLike, b: ArrayLike, t: ArrayLike) -> Array:
    """a·exp(t·log(a⁻¹b)): the turn of least angle, from a at t = 0 to b at t = 1 and beyond.

    Shapes: `a (..., 3, 3), b (..., 3, 3), t (...) → (..., 3, 3)`
    """
    return along_geodesic(plus, minus, a, b, t)


@reporting
def is_valid(g: ArrayLike, atol: float | None = None) -> Array:
    """Whether each item is finite and, to within `atol`, orthogonal with determinant 1.

    The default, 3e-5 (4 eps in half precision), admits entries rounded to six digits.

    Shapes: `g (..., 3, 3) → (...)`
    """
    return validity.is_valid(g, atol, _MATRIX, validity.of_rotation)


@reporting
def check(g: ArrayLike, atol: float | None = None) -> Array:
    """Return g, or raise a `ValueError` with the first invalid rotation's index and the cause.

    `atol` is as in `is_valid`. Under `jit` or `vmap` an invalid item becomes NaN, and
    `checkify` reports the cause.

    Shapes: `g (..., 3, 3) → (..., 3, 3)`
    """
    return validity.check("so3", g, atol, _MATRIX, validity.of_rotation)


@numerical(g=_MATRIX)
def adjoint(g: ArrayLike) -> Array:
    """The matrix A with g·exp(v)·g⁻¹ = exp(A v), which is g.

    Shapes: `g (..., 3, 3) → (..., 3, 3)`
    """
    return jnp.asarray(g)


@numerical(x=any_scale(_MATRIX))
def project(x: ArrayLike) -> Array:
    """The rotation nearest to x in the Frobenius norm: U·diag(1, 1, det UVᵀ)·Vᵀ from its SVD.

    Every finite matrix gives a proper rotation, and zero gives the identity. The answer is unique
    unless σ₂ + sign(det x)·σ₃ = 0. At such a tie the derivative leaves out the free direction.

    Shapes: `x (..., 3, 3) → (..., 3, 3)`

    >>> project([[2, 0, 0], [0, 3, 0], [0, 0, -1]]).round(4) + 0
    Array([[1., 0., 0.],
           [0., 1., 0.],
           [0., 0., 1.]], dtype=float32)
    """
    return rotations.write_matrix(nearest_quaternion(jnp.asarray(x)))


@numerical(v=_VECTOR)
def hat(v: ArrayLike) -> Array:
    """The skew matrix V with V u = v × u.

    Shapes: `v (..., 3) → (..., 3, 3)`
    """
    return join(vectors.hat(vector(v)))


@numerical(A=_MATRIX)
def vee(A: ArrayLike) -> Array:
    """The vector v for which hat(v) is the skew part of A.

    Shapes: `A (..., 3, 3) → (..., 3)`
    """
    return join(linear_keeps_nan(vectors.axial)(matrix(A)))


@numerical(g=_MATRIX)
def angle(g: ArrayLike) -> Array:
    """The angle of rotation, in [0, π]. At the identity its derivative is returned as 0.

    Shapes: `g (..., 3, 3) → (...)`
    """
    return quaternion.angle(rotations.read_matrix(g))


@numerical(a=_MATRIX, b=_MATRIX)
def distance(a: ArrayLike, b: ArrayLike) -> Array:
    """The angle of b⁻¹a. Where a equals b its derivative is returned as 0.

    Shapes: `a (..., 3, 3), b (..., 3, 3) → (...)`
    """
    return distances.between_matrices(a, b)


@numerical(v=_VECTOR)
def left_jacobian(v: ArrayLike) -> Array:
    """The matrix J with exp(v + d) ≈ exp(J d)·exp(v) for small d.

    Shapes: `v (..., 3) → (..., 3, 3)`
    """
    w = vector(v)
    return join(rotations.jacobian(jacobians.left(w @ w), w))


@numerical(v=_VECTOR)
def left_jacobian_inverse(v: ArrayLike) -> Array:
    """The inverse of `left_jacobian`, which has poles at |v| = 2π, 4π, …

    Shapes: `v (..., 3) → (..., 3, 3)`
    """
    w = vector(v)
    return join(rotations.jacobian(jacobians.left_inverse(w @ w), w))


@numerical(v=_VECTOR)
def right_jacobian(v: ArrayLike) -> Array:
    """The matrix J with exp(v + d) ≈ exp(v)·exp(J d) for small d.

    Shapes: `v (..., 3) → (..., 3, 3)`
    """
    return left_jacobian(-jnp.asarray(v))


@numerical(v=_VECTOR)
def right_jacobian_inverse(v: ArrayLike) -> Array:
    """The inverse of `right_jacobian`, which has poles at |v| = 2π, 4π, …

    Shapes: `v (..., 3) → (..., 3, 3)`
    """
    return left_jacobian_inverse(-jnp.asarray(v))


@numerical(angle=())
def about_x(angle: ArrayLike) -> Array:
    """The rotation about the x axis, from y towards z.

    Shapes: `angle (...) → (..., 3, 3)`
    """
    return rotations.write_about(0, angle)


@numerical(angle=())
def about_y(angle: ArrayLike) -> Array:
    """The rotation about the y axis, from z towards x.

    Shapes: `angle (...) → (..., 3, 3)`
    """
    return rotations.write_about(1, angle)


@numerical(angle=())
def about_z(angle: ArrayLike) -> Array:
    """The rotation about the z axis, from x towards y.

    Shapes: `angle (...) → (..., 3, 3)`
    """
    return rotations.write_about(2, angle)


@numerical(u=any_scale(_VECTOR), v=any_scale(_VECTOR))
def between(u: ArrayLike, v: ArrayLike) -> Array:
    """The shortest rotation that takes the direction of u to that of v.

    Opposite directions get a half turn about some perpendicular, and a zero vector gets the
    identity. Neither has a true derivative, and a finite one is returned.

    Shapes: `u (..., 3), v (..., 3) → (..., 3, 3)`
    """
    return rotations.write_matrix(quaternion.between(vector(u), vector(v)))


@numerical(primary=any_scale(_VECTOR), secondary=any_scale(_VECTOR))
def from_two_axes(primary: ArrayLike, secondary: ArrayLike, axes: str = "xy") -> Array:
    """The rotation that points two of a body's axes, given two directions.

    The first axis named in `axes` lies along `primary`, and the second is as close to `secondary`
    as it can be. A zero `primary` reads as the world's axis of that name. A `secondary` that is
    zero or parallel to it reads as some perpendicular, so that two zeros give the identity.

    Shapes: `primary (..., 3), secondary (..., 3) → (..., 3, 3)`

    >>> from_two_axes([0, 5, 0], [1, 1, 0], "zx").round(4) + 0  # z looks along the world's y
    Array([[ 1.,  0.,  0.],
           [ 0.,  0.,  1.],
           [ 0., -1.,  0.]], dtype=float32)
    """
    one_of("axes", axes, ("xy", "xz", "yx", "yz", "zx", "zy"))
    # In the coordinates in which the two axes are x and y, it is `heads.from_6d`.
    i, j = map("xyz".index, axes)
    order = i, j, 3 - i - j
    both = Vec(*(vector(v)[k] for v in (primary, secondary) for k in order))
    frame = matrix(rotations.write_frame(join(both), transposed=True))
    back = [order.index(k) for k in range(3)]
    return join(Mat.of(*([frame[row][column] for column in back] for row in back)))


@numerical(u=_VECTOR, v=_VECTOR)
def bch(u: ArrayLike, v: ArrayLike) -> Array:
    """log(exp(u)·exp(v)): the whole Baker–Campbell–Hausdorff series, in closed form.

    Shapes: `u (..., 3), v (..., 3) → (..., 3)`
    """
    product = quaternion.multiply(quaternion.exp(vector(u)), quaternion.exp(vector(v)))
    return join(quaternion.log(product))


@numerical(R=_MATRIX, P=_MATRIX)
def change_basis(R: ArrayLike, P: ArrayLike) -> Array:
    """P R Pᵀ: the same rotation in the coordinates x′ = P x. P may flip handedness.

    Shapes: `R (..., 3, 3), P (..., 3, 3) → (..., 3, 3)`
    """
    return compose(compose(P, R), inverse(P))


@numerical(R=_MATRIX, axis=any_scale(_VECTOR))
def swing_twist(R: ArrayLike, axis: ArrayLike) -> tuple[Array, Array]:
    """(swing, twist) with R = swing·twist: a turn about `axis`, then the shortest one to R·axis.

    The swing's angle is the loss for an object of revolution. Where it is a half turn the twist is
    free, and is the identity. A zero axis reads as the x axis.

    Shapes: `R (..., 3, 3), axis (..., 3) → (..., 3, 3), (..., 3, 3)`
    """
    q, n = rotations.read_matrix(R), unit(vector(axis))
    w, v = quaternion.split(q)
    cos, sin = direction(Vec(w, v @ n))
    twist = Vec(cos, *(n * sin))
    swing = quaternion.multiply(q, quaternion.conjugate(twist))
    return rotations.write_matrix(swing), rotations.write_matrix(twist)


@numerical(R=_MATRIX, left=Constants(("lefts", 3, 3)), right=Constants(("rights", 3, 3)))
def reduce(R: ArrayLike, left: ArrayLike | None = None, right: ArrayLike | None = None) -> Reduced:
    """The l·R·r of least angle, over all l in `left` and all r in `right`.

    The result is a named tuple (rotation, left_index, right_index), with index 0 for a side that is
    `None`. With a crystal's symmetries this gives fundamental zones and misorientations. The left
    ones are tried one at a time, so memory grows with the batch times the right ones alone.

    Shapes: `R (..., 3, 3), left (..., l, 3, 3), right (..., r, 3, 3) → (..., 3, 3), (...), (...)`
    """
    R = jnp.asarray(R)
    none = identities(3, (1,) * (R.ndim - 1), R.dtype)
    return least_product(*(none if x is None else jnp.asarray(x) for x in (left, R, right)))
