"""The rotation R with the largest tr RᵀH, where H = Σ w·b·aᵀ, to the digits that a and b have.

H squares the condition of the points, so for a thin cloud or one heavy pair the roll about the
long axis drowns in its rounding. H still gives that axis. So the points are turned into frames
that have it first, and summed again. That second sum G is *graded*: its small entries have small
errors, and they give the roll.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxrot._compiler.components import Mat, Vec, select
from jaxrot._compiler.elementwise import broadcast_all
from jaxrot._compiler.implicit import implicit
from jaxrot._compiler.layout import join, long_stage, matrix, vector
from jaxrot._compiler.newton import reciprocal
from jaxrot._compiler.reductions import reduce_together
from jaxrot._compiler.ties import settled
from jaxrot._formulas import quaternion, skew
from jaxrot._formulas.nans import taint_item
from jaxrot._formulas.scaling import eps, largest_component, rescale_item, tiny, unit
from jaxrot._formulas.semidefinite import least_pivot, solve_semidefinite
from jaxrot._kernels import rotations
from jaxrot._kernels.svd import singular_frames

_ROUNDING = 8  # In eps: how far off its line a point can be once it has been centred and turned.


def covariance(a: Vec, b: Vec, w: Array) -> Array:
    """Σ w·b·aᵀ as an array, for components and weights (..., count)."""
    return join((b * w).outer(a, summed=-1))[..., 0, :, :]


def _half_step(q: Vec, G: Mat, change: Mat) -> Vec:
    """q·ω/2, for the turn ω that takes up the torque of `change` on q."""
    R = quaternion.to_matrix(q)
    S = R.T @ G
    # tr S·I − S, without the cancellation on the diagonal.
    diagonal = [S[i - 1][i - 1] + S[i - 2][i - 2] for i in range(3)]
    K = Mat.of(*([diagonal[i] if i == j else -S[i][j] for j in range(3)] for i in range(3)))
    half_omega = solve_semidefinite(K, long_stage(skew.axial(R.T @ change)), graded=True)
    return quaternion.multiply(q, Vec(0.0, *half_omega))


def _roll(G: Mat) -> Vec:
    """A multiple of (cos, sin) of the best turn about the first axis."""
    (g, *row), (y, *upper), (z, *lower) = G
    slope = Vec(*row) * reciprocal(jnp.where(g >= tiny(g), g, 1))
    (a, b), (c, d) = Vec(*upper) - slope * y, Vec(*lower) - slope * z
    return Vec(a + d, c - b)


def _graded_optimum(G: Array) -> Vec:
    """The quaternion for a sum that is diagonal but for its roll and the first pass's rounding."""
    M = matrix(lax.stop_gradient(G))
    cos, sin = unit(_roll(M))
    q = select(cos < 0, Vec(sin, 1 - cos, 0.0, 0.0), Vec(1 + cos, sin, 0.0, 0.0))
    q = Vec(*broadcast_all(*(jnp.asarray(part, G.dtype) for part in q)))
    # The tilt is of the size of rounding, but the derivative of the roll needs it.
    tilt = _half_step(q, M, M)
    return implicit(long_stage(select(tilt @ tilt < eps(G), q + tilt, q)), G, _graded_tangent)


def _graded_tangent(q: Vec, G: Array, dG: Array) -> Vec:
    return _half_step(q, matrix(G), matrix(dG))


def _straightened(x: Vec) -> Vec:
    """With the points that are on the first axis, to rounding, put on it. They keep their slopes.

    Otherwise the rounding of heavy ones would decide the roll, in place of light ones beside them.
    """
    along, y, z = lax.stop_gradient(x)
    limit = _ROUNDING * eps(along) * abs(along)
    is_on_axis = (abs(y) <= limit) & (abs(z) <= limit)
    return Vec(x[0], x[1] - jnp.where(is_on_axis, y, 0), x[2] - jnp.where(is_on_axis, z, 0))


def _on_a_line(sets: Sequence[Vec], w: Array, rounding: Sequence[Array]) -> Array:
    """Whether all the points of either set are on the first axis, to rounding."""
    offsets = [
        largest_component(x.split(1)[1]) - _ROUNDING * eps(w) * scale
        for x, scale in zip(sets, rounding, strict=True)
    ]
    counted = broadcast_all(*(jnp.where(lax.stop_gradient(w) > 0, x, 0) for x in offsets))
    a, b = reduce_together(counted, [w.ndim - 1], maximum=True)
    return ((a == 0) | (b == 0))[..., 0]


def best_rotation(a: Vec, b: Vec, w: Array, rounding: Sequence[Array], is_even: bool) -> Array:
    """The best R for points of moderate size. If either set lies on a line, the shortest such R.

    `rounding` has, for a and for b, the sizes of the numbers that each point was rounded among.
    `is_even` promises that no pair is meant to outweigh the others by many digits.
    """
    H, _ = rescale_item(covariance(a, b, w), (-2, -1))
    u, v = singular_frames(H)
    U, V = rotations.write_matrix(u), rotations.write_matrix(v)
    a, b = matrix(V[..., None, :, :]).T @ a, matrix(U[..., None, :, :]).T @ b
    # G and its derivative must see the same rounding, which a heavy weight magnifies.
    a, b = (Vec(*(settled(part, H) for part in x)) for x in (a, b))
    if not is_even:
        a, b = _straightened(a), _straightened(b)
    G, _ = rescale_item(covariance(a, b, w), (-2, -1))
    # As quaternions, for a product of three rounded matrices would be biased off the group.
    general = quaternion.multiply(
        quaternion.multiply(u, _graded_optimum(G)), quaternion.conjugate(v)
    )

    # On a line any roll fits, so just turn one line onto the other.
    no_roll = largest_component(_roll(matrix(lax.stop_gradient(G)))) < 2 * least_pivot(G)
    along = matrix(H).T @ vector(U[..., 0])
    shortest = quaternion.between(along, matrix(H) @ along)
    on_line = no_roll | _on_a_line([a, b], w, rounding)
    return rotations.write_matrix(long_stage(select(on_line, shortest, general))) + taint_item(H, 2)
