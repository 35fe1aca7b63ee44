"""Averages of rotations."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrot import quat, so2, so3
from jaxrot._calling.arrays import ArrayLike, Unbatched
from jaxrot._calling.errors import BadArgument
from jaxrot._calling.numerical import numerical
from jaxrot._compiler.derivatives.implicit import implicit
from jaxrot._compiler.fusion.components import Mat, Vec, select
from jaxrot._compiler.fusion.layout import join, matrix, vector
from jaxrot._compiler.fusion.newton import rsqrt
from jaxrot._compiler.programs.local_x64 import argmax
from jaxrot._formulas import jacobians, quaternion
from jaxrot._formulas.nans import linear_keeps_nan, taint_item
from jaxrot._formulas.scaling import eps, norm, normalise
from jaxrot._kernels import rigid, rotations
from jaxrot._kernels.svd import solve_semidefinite
from jaxrot._kernels.weights import (
    WEIGHTS_OF_ITEMS,
    centred,
    items_and_shares,
    padded_items,
    weighted,
)

Parts = TypeVar("Parts", Vec, Mat, Array)
Problem = tuple[Vec, Array, Array]  # The items, their weights, and whether it is a median.
_MOST_STEPS = 200
_averaging = numerical(padded_items, R=Unbatched((3, 3)), weights=WEIGHTS_OF_ITEMS)


def _chordal(R: Mat, w: Array) -> Array:
    flat = join(Vec(w).outer(Vec(*jax.tree.leaves(R)), summed=-1)[0])
    M = flat.reshape(*w.shape[:-1], len(R), len(R))
    return so3.project(M) if len(R) == 3 else so2.project(M)


@weighted
@_averaging
def mean(R: ArrayLike, weights: ArrayLike | None = None, axis: int = 0) -> Array:
    """The chordal mean: the rotation M that minimises Σ w·‖R − M‖².

    It is taken along `axis`, which counts the axes of R as NumPy does. `weights` runs along that
    axis if it is one-dimensional, and otherwise broadcasts to R's batch shape.

    Shapes: `R (count, ..., 3, 3), weights (count,) → (..., 3, 3)`
    """
    return _chordal(*items_and_shares(R, weights, axis))


@weighted
@numerical(padded_items, T=Unbatched(("n", "n")), weights=WEIGHTS_OF_ITEMS)
def mean_pose(T: ArrayLike, weights: ArrayLike | None = None, axis: int = 0) -> Array:
    """The chordal mean of the rotations, with the mean translation, in SE(2) or SE(3).

    `weights` and `axis` are as in `mean`.

    Shapes: `T (count, ..., n, n), weights (count,) → (..., n, n)`
    """
    if jnp.asarray(T).shape[-1] not in (3, 4):
        raise BadArgument("T", "have shape (..., 3, 3) or (..., 4, 4)", jnp.asarray(T).shape)
    poses, w = items_and_shares(T, weights, axis, "T")
    R, t = linear_keeps_nan(rigid.split)(poses)
    return rigid.write(matrix(_chordal(R, w)), vector(join(centred(t, w)[0])[..., 0, :]))


def _sum(x: Parts) -> Parts:
    return jax.tree.map(lambda a: a.sum(axis=-1, keepdims=True), x)


def _offsets(centre: Vec, q: Vec) -> Vec:
    """The rotation vectors from a centre (..., 1) to the items (..., count)."""
    return vector(join(quaternion.log(quaternion.multiply(quaternion.conjugate(centre), q))))


def _pull_and_stiffness(v: Vec, w: Array, median: Array | bool) -> tuple[Vec, Mat]:
    """Minus the gradient, and the Hessian, of Σ w·θ²/2, or for a median of Σ w·θ."""
    squared = v @ v
    across, _, along = jacobians.left_inverse(squared, principal=True)
    inverse_angle = rsqrt(jnp.where(squared < eps(w) ** 2, 1, squared))
    w = jnp.where(median, w * inverse_angle, w)
    along = jnp.where(median, -across * inverse_angle**2, along)
    return _sum(v * w), _sum(v.outer(v * (w * along)).plus_identity(w * across))


def _coincide(v: Vec, w: Array) -> Array:
    """The weights of the items whose offsets are rounding, and 0 for the others."""
    return jnp.where(v @ v <= (8 * eps(w)) ** 2, w, 0)


def _weiszfeld_step(v: Vec, w: Array) -> Vec:
    """A step that lowers Σ w·θ. It treats the nearest item exactly, so it can land on it."""
    angles = norm(v)
    index = argmax(-jnp.where(w == 0, jnp.inf, angles), keepdims=True)
    nearest = Vec(*(jnp.take_along_axis(part, index, axis=-1) for part in v))
    held = _coincide(v - nearest, w)
    springs = (w - held) / jnp.maximum(angles, eps(w))
    pull = _sum((v - nearest) * springs)
    excess = norm(pull) - _sum(held)
    reach = jnp.maximum(excess, 0) / jnp.where(excess > 0, norm(pull) * _sum(springs), 1)
    return nearest + pull * reach


def _minimise(start: Vec, q: Vec, w: Array, median: bool) -> Vec:
    """Newton's steps, and a slower one that cannot go uphill whenever that is better."""

    def trial(centre: Vec, step: Vec) -> tuple[Vec, Array]:
        moved = vector(join(normalise(quaternion.multiply(centre, quaternion.exp(step)))))
        return moved, _sum(w * norm(_offsets(moved, q)) ** (1 if median else 2))

    def advance(state: tuple[Vec, Array, Array]) -> tuple[Vec, Array, Array]:
        centre, moving, count = state
        v = _offsets(centre, q)
        pull, stiffness = _pull_and_stiffness(v, w, median)
        fast = solve_semidefinite(stiffness, pull)
        safe = _weiszfeld_step(v, w) if median else pull
        (by_fast, fast_cost), (by_safe, safe_cost) = trial(centre, fast), trial(centre, safe)
        # Near the optimum the costs differ by rounding alone, and Newton's step is the exact one.
        use_fast = (fast_cost <= safe_cost * (1 + 4 * eps(w))) & (norm(fast) >= norm(safe))
        if median:
            use_fast &= _sum(_coincide(v - safe, w)) == 0
        centre = select(moving, select(use_fast, by_fast, by_safe), centre)
        return centre, moving & (norm(safe) > 2 * eps(w)), count + 1

    first = start, jnp.isfinite(start[0]) & (_sum(w) != 0), jnp.int32(0)
    return lax.while_loop(lambda s: s[1].any() & (s[2] < _MOST_STEPS), advance, first)[0]


def _optimum_tangent(centre: Vec, inputs: Problem, tangents: Problem) -> Vec:
    """The motion of the optimum that keeps the pull on it zero."""
    (q, w, median), (dq, dw, _) = inputs, tangents
    _, d_pull, stiffness = jax.jvp(
        lambda q, w: _pull_and_stiffness(_offsets(centre, q), w, median), (q, w), (dq, dw), True
    )
    return quaternion.multiply(centre, Vec(0.0, *solve_semidefinite(stiffness, d_pull))) * 0.5


def _geodesic_average(R: Mat, w: Array, median: bool) -> Array:
    start = vector(quat.from_matrix(_chordal(R, w))[..., None, :])
    q = vector(quat.from_matrix(join(R)))
    centre = _minimise(*lax.stop_gradient((start, q, w)), median)
    # A median that sits on an item moves with it, as the mean of that item alone does.
    held = _coincide(lax.stop_gradient(_offsets(centre, q)), w)
    between_items = (_sum(held) == 0) & median
    problem = q, jnp.where(between_items | (not median), w, held), between_items
    centre = implicit(centre, problem, _optimum_tangent)
    return rotations.write_matrix(centre)[..., 0, :, :] + taint_item(w, 1)[..., None]


@weighted
@_averaging
def geodesic_mean(R: ArrayLike, weights: ArrayLike | None = None, axis: int = 0) -> Array:
    """The rotation that minimises Σ w·distance². `weights` and `axis` are as in `mean`.

    It is unique for rotations within π/2 of some centre. Otherwise it is the local minimum that the
    chordal mean leads to. It is differentiated implicitly, not through its iterations.

    Shapes: `R (count, ..., 3, 3), weights (count,) → (..., 3, 3)`
    """
    return _geodesic_average(*items_and_shares(R, weights, axis), median=False)


@weighted
@_averaging
def geodesic_median(R: ArrayLike, weights: ArrayLike | None = None, axis: int = 0) -> Array:
    """The rotation that minimises Σ w·distance, which outliers barely move.

    `weights`, `axis` and the derivative are as in `geodesic_mean`.

    Shapes: `R (count, ..., 3, 3), weights (count,) → (..., 3, 3)`
    """
    return _geodesic_average(*items_and_shares(R, weights, axis), median=True)
