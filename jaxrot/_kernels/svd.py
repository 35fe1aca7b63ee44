"""The 3×3 singular value decomposition in closed form, the nearest rotation and its derivative.

MMᵀ has lost the digits of small and of close singular values. But whichever of its eigenvalues
stands apart from the other two still has a good eigenvector. That is one column of U, and a single
Jacobi turn on the rows of UᵀM itself finds the others.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxrot._compiler.context import jit
from jaxrot._compiler.derivatives.implicit import implicit
from jaxrot._compiler.fusion.components import Mat, Scalar, Vec, select
from jaxrot._compiler.fusion.layout import long_stage, matrix, stage
from jaxrot._compiler.fusion.newton import reciprocal, rsqrt
from jaxrot._formulas import quaternion, vectors
from jaxrot._formulas.scaling import eps, inverse_scale, rescale, tiny

# The parabola through 2·cos(arccos(r)/3) at r = 0, ½ and 1. It is off by 1e-3 at most.
_FIRST_ROOT = 1.7320508, 0.3213887, -0.0534395
_NEWTON_STEPS = {32: 2, 64: 3}  # Each squares that error.


def least_pivot(x: Array) -> float:
    """Of a graded matrix of moderate size. A smaller sum has lost digits to underflow."""
    return tiny(x) / eps(x)


def solve_semidefinite(K: Mat, b: Vec, graded: bool = False) -> Vec:
    """Solve K x = b by LDLᵀ. A direction in which K vanishes, to rounding, is left out.

    `graded` promises that the first row and column have rounding of their own size, however small.
    """
    usual = eps(b[0]) * K.trace()

    def invert(pivot: Array, floor: Scalar = usual) -> Array:
        vanishes = pivot <= floor + tiny(pivot)
        return jnp.where(vanishes, 0, reciprocal(jnp.where(vanishes, 1, pivot)))

    (k00, k01, k02), (_, k11, k12), (_, _, k22) = K
    d0 = invert(k00, least_pivot(usual) if graded else usual)
    l1, l2 = k01 * d0, k02 * d0
    d1 = invert(k11 - l1 * k01)
    k12 -= l1 * k02
    l3 = k12 * d1
    d2 = invert(k22 - l2 * k02 - l3 * k12)
    y1 = b[1] - l1 * b[0]
    x2 = (b[2] - l2 * b[0] - l3 * y1) * d2
    x1 = y1 * d1 - l3 * x2
    return Vec(b[0] * d0 - l1 * x1 - l2 * x2, x1, x2)


def _inverse_root(square: Array) -> Array:
    """Its floor scales whatever is too short to square to nothing, which reads as no turn."""
    return rsqrt(square + 16 * tiny(square))


def _halved(heading: Vec) -> Vec:
    """A multiple of (cos, sin) of half the angle of a vector in the plane."""
    x, y = heading * _inverse_root(heading @ heading)
    return select(x < -eps(x), Vec(y, 1 - x), Vec(1 + x, y))


def _towards(direction: Vec) -> Vec:
    """A multiple of some quaternion that takes the first axis to this direction."""
    x, y, z = direction * _inverse_root(direction @ direction)
    return select(x < -eps(x), Vec(y, z, 0.0, 1 - x), Vec(1 + x, 0.0, -z, y))


def _rolled(q: Vec, heading: Vec) -> Vec:
    """q, turned about its own first axis by the angle of a vector in the plane."""
    return quaternion.multiply(q, Vec(*_halved(heading), 0.0, 0.0))


def _axes(q: Vec) -> Mat:
    """The columns of q's matrix, times |q|²."""
    return quaternion.from_products(q.outer(q)).T


def _lone_eigenvector(M: Mat) -> tuple[Vec, Array]:
    """Of the eigenvalue of MMᵀ that is farthest from the others, and whether that is the least."""
    x, y, z = M
    xx, yy, zz, xy, xz, yz = x @ x, y @ y, z @ z, x @ y, x @ z, y @ z
    # Less its mean eigenvalue. Differences come first, so that the trace vanishes however close.
    a, b = ((xx - yy) + (xx - zz)) * (1 / 3), ((yy - xx) + (yy - zz)) * (1 / 3)
    entries = Vec(a, b, xy, xz, yz)
    a, b, xy, xz, yz = entries * _inverse_root((entries @ entries + a * b) * (1 / 3))
    # At this scale the eigenvalues are the roots of λ³ − 3λ = 2r, with r from −1 to 1.
    c = -(a + b)
    r = 0.5 * (Vec(a, xy, xz) @ Vec(xy, b, yz).cross(Vec(xz, yz, c)))
    root = _FIRST_ROOT[0] + abs(r) * (_FIRST_ROOT[1] + abs(r) * _FIRST_ROOT[2])
    for _ in range(_NEWTON_STEPS[jnp.finfo(r.dtype).bits]):
        root -= (root * (root * root - 3) - 2 * abs(r)) * reciprocal(3 * root * root - 3)
    root = jnp.where(r < 0, -root, root)
    # With that root taken off, each column of the adjugate is a multiple of its eigenvector.
    a, b, c = a - root, b - root, c - root
    aa, bb, cc = b * c - yz * yz, a * c - xz * xz, a * b - xy * xy
    ab, ac, bc = xz * yz - xy * c, xy * yz - xz * b, xy * xz - yz * a
    others = select(bb < cc, Vec(ac, bc, cc), Vec(ab, bb, bc))
    return select(aa < jnp.maximum(bb, cc), others, Vec(aa, ab, ac)), r < 0


def _svd(x: Array) -> tuple[Vec, Vec]:
    """Multiples of the quaternions of U and V, with x = U·diag(σ₁, σ₂, ±σ₃)·Vᵀ. No derivative."""
    M, _ = rescale(matrix(x))
    lone, is_least = _lone_eigenvector(M)
    u, (least,) = stage(Vec(*_towards(lone), is_least.astype(x.dtype))).split(4)
    _, a, b = _axes(u) @ M
    # Jacobi's turn makes the two rows orthogonal, and leaves the first the longer.
    u = _rolled(u, _halved(Vec(a @ a - b @ b, 2 * (a @ b))))
    u = stage(select(least > 0, quaternion.multiply(u, Vec(0.5, 0.5, 0.5, 0.5)), u))
    first, second, _ = _axes(u) @ M
    v = _towards(first)
    return u, _rolled(v, (_axes(v) @ second).split(1)[1])


def singular_frames(x: Array) -> tuple[Vec, Vec]:
    """`_svd`, worked out once. Where V is not unique, two loops could each choose their own."""
    u, v = _svd(lax.stop_gradient(x))
    return u, long_stage(v)


@jit()
def nearest_quaternion(x: Array) -> Vec:
    """A multiple of the quaternion of the rotation nearest to x. Zero reads as the identity."""
    u, v = _svd(lax.stop_gradient(x))
    return as_nearest(long_stage(quaternion.multiply(u, quaternion.conjugate(v))), x)


def as_nearest(q: Vec, x: Array) -> Vec:
    """Return q, which is the nearest to x, with the derivative that this gives it."""
    return implicit(q, x, _nearest_tangent)


def _nearest_tangent(q: Vec, x: Array, dx: Array) -> Vec:
    """S = RᵀM stays symmetric, so dR = R·hat(ω) with (tr S·I − S) ω = vee(RᵀdM − dMᵀR)."""
    M, dM = matrix(x), matrix(dx)
    factor, is_zero = inverse_scale(M)
    R = quaternion.to_matrix(q)
    S = (R.T @ (M * factor)).plus_identity(is_zero.astype(factor.dtype))
    half_omega = solve_semidefinite(
        (-S).plus_identity(S.trace()), long_stage(vectors.axial(R.T @ dM) * factor)
    )
    return quaternion.multiply(q, Vec(0.0, *half_omega))
