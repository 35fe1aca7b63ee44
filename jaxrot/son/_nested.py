"""SO(n − 1) inside SO(n)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.errors import BadArgument, static_int
from jaxrot._calling.limits import DIMENSION
from jaxrot._calling.numerical import numerical
from jaxrot._calling.unrounded import any_scale
from jaxrot._formulas.nans import taint_item
from jaxrot._formulas.scaling import tiny
from jaxrot._kernels.linalg import constant_like, reflect, unit_item
from jaxrot.son._algebra import SQUARE


def _bisector(direction: Array) -> Array:
    """The unit vector halfway between the last axis and `direction`.

    Mirroring the last axis, and then in this normal, is the shortest rotation between the two.
    """
    d = unit_item(direction)
    side, last = d[..., :-1], d[..., -1:]
    # For last < 0, 1 + last = |side|² / (1 − last) does not cancel.
    height = jnp.where(
        last < 0, jnp.sum(side * side, -1, keepdims=True) / (1 + abs(last)), 1 + last
    )
    halfway = jnp.concatenate([side, height], axis=-1)
    opposite = (abs(halfway) < tiny(halfway)).all(axis=-1, keepdims=True)
    return unit_item(jnp.where(opposite, halfway.at[..., -2].set(1), halfway))


@numerical(R=("m", "m"))
def embed(R: ArrayLike, n: int) -> Array:
    """The rotation that acts as R on the first axes and fixes the others.

    Shapes: `R (..., m, m) → (..., n, n)`
    """
    R = jnp.asarray(R)
    m = R.shape[-1]
    n = static_int("n", n, minimum=max(m, 2), limit=DIMENSION)
    larger = jnp.pad(R, [(0, 0)] * (R.ndim - 2) + [(0, n - m)] * 2)
    return larger + constant_like(np.diag(np.arange(n) >= m), larger)


@numerical(R=SQUARE)
def split_last_axis(R: ArrayLike) -> tuple[Array, Array]:
    """The inverse of `join_last_axis`: R's last column, and a rotation in SO(n − 1).

    Shapes: `R (..., n, n) → (..., n), (..., n − 1, n − 1)`
    """
    R = jnp.asarray(R)
    R += taint_item(R, 2)
    return R[..., -1], reflect(_bisector(R[..., -1]), R)[..., :-1, :-1]


@numerical(direction=any_scale(("n",)), rotation=("m", "m"))
def join_last_axis(direction: ArrayLike, rotation: ArrayLike) -> Array:
    """`rotation` on the first n − 1 axes, then the shortest turn of the last axis to `direction`.

    The direction may have any length. Straight against the last axis, it gets the half turn in
    the plane of the last two axes, which has no true derivative. Zero is the last axis itself.

    Shapes: `direction (..., n), rotation (..., n − 1, n − 1) → (..., n, n)`
    """
    direction, rotation = jnp.asarray(direction), jnp.asarray(rotation)
    n = direction.shape[-1]
    if rotation.shape[-1] != n - 1:
        raise BadArgument("rotation", f"have shape (..., {n - 1}, {n - 1})", rotation.shape)
    mirrored = reflect(_bisector(direction), embed(rotation, n).at[..., -1, -1].set(-1))
    # That has the direction as its last column, but rounded with a bias unless multiply-adds fuse.
    is_known = (abs(direction) >= tiny(direction)).any(axis=-1, keepdims=True)
    return mirrored.at[..., -1].set(jnp.where(is_known, unit_item(direction), mirrored[..., -1]))
