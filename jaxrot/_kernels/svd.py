"""The 3×3 singular value decomposition in elementwise operations, and the nearest rotation."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrot._compiler.components import Mat, Vec, select
from jaxrot._compiler.implicit import implicit
from jaxrot._compiler.layout import matrix, stage
from jaxrot._compiler.newton import rsqrt
from jaxrot._compiler.typed import jit
from jaxrot._formulas import quaternion, skew
from jaxrot._formulas.frames import complete_frame
from jaxrot._formulas.scaling import inverse_scale, rescale, sign
from jaxrot._formulas.semidefinite import solve_semidefinite

# Over random and clustered spectra, three sweeps leave errors up to 1e-3, and each more squares
# that at the least.
_SWEEPS = {32: 4, 64: 5}
# Each pair of rows, with the axis that turns the first towards the second.
_PLANES = (0, 1, Vec(0.0, 0.0, 1.0)), (0, 2, Vec(0.0, -1.0, 0.0)), (1, 2, Vec(1.0, 0.0, 0.0))


def _jacobi_turn(a: Vec, b: Vec) -> tuple[Array, Array]:
    """(cos, sin) of the turn that makes a and b orthogonal and leaves a the longer."""
    gap, overlap = a @ a - b @ b, 2 * (a @ b)
    # The floor makes the turn the identity for vectors that are too short to square.
    squared = gap * gap + overlap * overlap + 16 * jnp.finfo(gap.dtype).tiny.item()
    far = abs(gap) + squared * rsqrt(squared)
    turn = select(gap < 0, Vec(abs(overlap), sign(overlap) * far), Vec(far, overlap))
    cos, sin = turn * rsqrt(far * far + overlap * overlap)
    return cos, sin


@jit()
def _sweep(M: Mat, q: Vec) -> Vec:
    """One-sided Jacobi: turn each pair of rows of UᵀM, where U is the matrix of q.

    Working on rows, not on MᵀM, keeps the digits of small and close singular values. Starting
    each sweep from M again keeps rounding from piling up, and the state is four numbers.
    """
    rows = list(quaternion.from_products(q.outer(q)).T @ M)
    for i, j, axis in _PLANES:
        cos, sin = _jacobi_turn(rows[i], rows[j])
        rows[i], rows[j] = cos * rows[i] + sin * rows[j], cos * rows[j] - sin * rows[i]
        q = quaternion.multiply(q, Vec(1 + cos, *(axis * sin)))
    return stage(rescale(q)[0])


def svd(x: Array) -> tuple[Vec, Vec]:
    """Multiples of the quaternions of U and V, with x = U·diag(σ₁, σ₂, ±σ₃)·Vᵀ. No derivative."""
    M, _ = rescale(matrix(x))
    u = Vec(*(jnp.full((), part, x.dtype) for part in (1, 0, 0, 0)))
    for _ in range(_SWEEPS[jnp.finfo(x.dtype).bits]):
        u = _sweep(M, u)
    first, second, _ = quaternion.from_products(u.outer(u)).T @ M
    return u, quaternion.from_matrix(complete_frame(first, second).T)


def singular_frames(x: Array) -> tuple[Vec, Vec]:
    """`svd`, worked out once. Where V is not unique, two loops could each choose their own."""
    u, v = svd(lax.stop_gradient(x))
    return u, stage(v)


@jit()
def nearest_quaternion(x: Array) -> Vec:
    """A multiple of the quaternion of the rotation nearest to x. Zero reads as the identity."""
    u, v = svd(lax.stop_gradient(x))
    return as_nearest(stage(quaternion.multiply(u, quaternion.conjugate(v))), x)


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
        (-S).plus_identity(S.trace()), stage(skew.axial(R.T @ dM) * factor)
    )
    return quaternion.multiply(q, Vec(0.0, *half_omega))
