"""A rotation as a sequence of turns in coordinate planes."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.errors import BadArgument, static_int
from jaxrot._calling.limits import DIMENSION
from jaxrot._calling.numerical import numerical
from jaxrot._formulas.nans import nan_where, taint_item
from jaxrot._formulas.trig import arctan2, sincos
from jaxrot._kernels.linalg import identity_like
from jaxrot.son._algebra import SQUARE, dimension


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
