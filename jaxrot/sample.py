"""Uniformly distributed rotations, random and evenly spread.

>>> import jax
>>> from jaxrot import sample, so3
>>> R = sample.uniform(jax.random.key(0), (10_000,))
>>> print(R.shape, f"{so3.angle(R).mean():.1f}")  # The mean angle is π/2 + 2/π.
(10000, 3, 3) 2.2
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxrot._calling.arrays import ArrayLike, Shape, as_shape
from jaxrot._calling.errors import DIMENSION, BadArgument, one_of, static_int
from jaxrot._calling.numerical import DTYPE, KEY, SHAPE, numerical
from jaxrot._compiler.fusion.components import Vec
from jaxrot._compiler.fusion.layout import join
from jaxrot._compiler.fusion.uniforms import uniforms
from jaxrot._compiler.programs.local_x64 import draw
from jaxrot._formulas import haar, quaternion
from jaxrot._formulas.nans import taint
from jaxrot._formulas.scaling import sign, sqrt
from jaxrot._kernels import rotations
from jaxrot._kernels.linalg import identity_like, orthogonalise, reflect, unit_item

__all__ = ["angle_cdf", "spiral", "uniform", "uniform_quat", "uniform_son"]


def _about_z(turns: Array) -> Vec:
    sin, cos = haar.circle(turns / 2)
    return Vec(cos, 0.0, 0.0, sin)


# Each method maps three uniform numbers to a quaternion.


def _arvo(a: Array, b: Array, c: Array) -> Vec:
    """A turn about the pole, then the half turn that takes the pole to a uniform point."""
    return quaternion.multiply(Vec(0.0, *(haar.circle(b) * sqrt(a)), sqrt(1 - a)), _about_z(c))


def _axis_angle(a: Array, b: Array, c: Array) -> Vec:
    axis = Vec(*(haar.circle(b) * (2 * sqrt(a * (1 - a)))), 1 - 2 * a)
    return quaternion.exp(axis * haar.angle_quantile(1 - c))


def _euler(a: Array, b: Array, c: Array) -> Vec:
    """ZYZ angles, of which the middle one has a uniform cosine."""
    tilt = Vec(sqrt(1 - a), 0.0, sqrt(a), 0.0)
    return quaternion.multiply(quaternion.multiply(_about_z(b), tilt), _about_z(c))


_METHODS = {
    "quaternion": haar.quaternion,
    "arvo": _arvo,
    "axis_angle": _axis_angle,
    "euler": _euler,
}


def _three_uniforms(key: Array, shape: Shape, dtype: DTypeLike | None) -> Vec:
    return Vec(*(uniforms(own, as_shape(shape), dtype) for own in jax.random.split(key, 3)))


@numerical(key=KEY, shape=SHAPE, dtype=DTYPE)
def uniform(
    key: Array, shape: Shape = (), dtype: DTypeLike | None = None, method: str = "quaternion"
) -> Array:
    """Rotation matrices (*shape, 3, 3) from the uniform (Haar) distribution.

    `method` is "quaternion", "arvo", "axis_angle" or "euler", which all give that distribution.
    `dtype` is JAX's default float unless it is given.
    """
    one_of("method", method, _METHODS)
    return rotations.write_unit_matrix(_METHODS[method](*_three_uniforms(key, shape, dtype)))


@numerical(key=KEY, shape=SHAPE, dtype=DTYPE)
def uniform_quat(key: Array, shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Quaternions (*shape, 4), uniform on the whole unit sphere. Their matrices are `uniform`'s.

    `dtype` is JAX's default float unless it is given.
    """
    return join(haar.quaternion(*_three_uniforms(key, shape, dtype)))


@numerical(key=KEY, shape=SHAPE, dtype=DTYPE)
def uniform_son(key: Array, n: int, shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Uniform rotations (*shape, n, n), by the subgroup algorithm.

    Step k sends axis k to a uniform direction among the first k + 1 axes, with one reflection.

    `dtype` is JAX's default float unless it is given.
    """
    n = static_int("n", n, minimum=2, limit=DIMENSION)
    directions = unit_item(jnp.tril(draw(jax.random.normal, key, (*as_shape(shape), n, n), dtype)))
    sides = sign(jnp.diagonal(directions, axis1=-2, axis2=-1))
    normals = unit_item(directions + identity_like(directions) * sides[..., None])
    # Each reflection sends its axis to −side·direction. The first sign makes the determinant 1.
    signs = (-sides).at[..., 0].set(sides[..., 1:].prod(axis=-1))
    start = identity_like(directions) * signs[..., None]
    R, _ = lax.scan(lambda R, u: (reflect(u, R), None), start, jnp.moveaxis(normals, -2, 0)[1:])
    return orthogonalise(R)


@numerical(angle=())
def angle_cdf(angle: ArrayLike) -> Array:
    """The chance that a uniform rotation turns by at most `angle`: (θ − sin θ)/π on [0, π].

    Shapes: `angle (...) → (...)`
    """
    angle = jnp.asarray(angle)
    inside = jnp.where(angle < 0, 0, jnp.where(angle > math.pi, math.pi, angle))
    return jnp.where(angle > math.pi, 1, haar.angle_cdf(inside)) + taint(angle)


@numerical(dtype=DTYPE)
def spiral(n: int, dtype: DTypeLike | None = None) -> Array:
    """n evenly spread rotation matrices (n, 3, 3): Alexa's super-Fibonacci set.

    With s = i + ½, quaternion i is (r sin α, r cos α, R sin β, R cos β), where r² = s/n,
    R² = 1 − s/n, α = 2πs/φ and β = 2πs/ψ.

    `dtype` is JAX's default float unless it is given.
    """
    if (n := static_int("n", n, minimum=0)) >= 2**31:
        raise BadArgument("n", "be below 2³¹", n)
    return rotations.write_matrix(haar.spiral(n, n, dtype))
