"""How far arrays are from being elements of each group."""

import jax.numpy as jnp
from jax import Array

from jaxrot._calling.validity import Defects
from jaxrot._kernels.linalg import determinant, gram, identity_like


def of_rotation(R: Array) -> Defects:
    return {
        "not orthogonal": abs(gram(R) - identity_like(R)).max(axis=(-2, -1)),
        "a reflection": jnp.where(determinant(R) < 0, jnp.inf, 0),
    }


def of_pose(T: Array) -> Defects:
    last_row = abs(T - identity_like(T))[..., -1, :].max(axis=-1)
    return of_rotation(T[..., :-1, :-1]) | {"wrong in its last row": last_row}


def of_quaternion(q: Array) -> Defects:
    length = jnp.linalg.norm(q, axis=-1)
    return {"zero": jnp.where((q == 0).all(-1), jnp.inf, 0), "not of unit length": abs(length - 1)}
