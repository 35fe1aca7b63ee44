"""The angle between two rotations.

Between all pairs from two sets, a CPU works out once whatever concerns one rotation. What is left
for each pair is θ = sin θ · (θ/sin θ). The sine comes from the difference of the two, so it keeps
its digits as they meet. The ratio is smooth, so a polynomial in a rough cosine will do.
"""

import math
from collections.abc import Callable
from fractions import Fraction

import jax
import jax.numpy as jnp
from jax import Array

from jaxrot._calling.arrays import ArrayLike
from jaxrot._compiler.context import by_platform, has_fixed_layout
from jaxrot._compiler.fusion.components import Mat, Vec, total
from jaxrot._compiler.fusion.deferred import deferred
from jaxrot._compiler.fusion.layout import matrix, reused, scalar, stage, vector
from jaxrot._compiler.fusion.newton import rsqrt
from jaxrot._formulas import quaternion
from jaxrot._formulas.nans import unless_reflection
from jaxrot._formulas.scaling import direction, inverse_scale, sign, sqrt
from jaxrot._formulas.trig import split_series

Formula = Callable[[Vec, Vec], Array]

_FEWEST_USES = 16  # A rotation that is in fewer pairs does not repay its preparation.
_SCALE = 2.0**28  # Of each rotation, so that the square of a sine of 1e-35 is still a float32.


def _ratio_term(k: int) -> Fraction:
    """Taylor coefficients, in 1 − cos θ, of θ / sin θ."""
    return Fraction(math.factorial(k), math.prod(range(1, 2 * k + 2, 2)))


def _acute(sine: Vec, factor: Array | float, versine: Array) -> Array:
    """The angle up to π/2 whose sine is factor·|sine|, and whose cosine is 1 − versine."""
    ratio = split_series(_ratio_term, versine, 1.0, within=1 / 2)
    return jnp.sqrt(sine @ sine) * (factor * ratio)


def _pairs_of_matrices(a: Vec, b: Vec) -> Array:
    A, B = (_square(reused(x, unless_reflection(_square(x), jnp.float32(_SCALE)))) for x in (a, b))
    gap = A - B
    sine = total(u.cross(v) for u, v in zip(B, gap, strict=True))
    versine = total(row @ row for row in gap) * (0.25 / _SCALE**2)
    acute = _acute(sine, 0.5 / _SCALE**2, jnp.minimum(versine, 2 - versine))
    return jnp.where(versine > 1, math.pi - acute, acute)


def _near_unit(q: Vec) -> tuple[Vec, Array]:
    """An exact multiple of q whose length is within √2 of _SCALE, and 1 over that length."""
    q = direction(q)
    q = reused(q, inverse_scale(sqrt(8 * (q @ q)))[0] * _SCALE)
    return q, scalar(rsqrt(q @ q))


def _pairs_of_quaternions(a: Vec, b: Vec) -> Array:
    (p, p_inverse), (q, q_inverse) = _near_unit(a), _near_unit(b)
    w, unit = p @ q, p_inverse * q_inverse
    v = quaternion.split(quaternion.multiply(quaternion.conjugate(q), p - q * sign(w)))[1]
    angle = 2 * _acute(v, unit, 1 - abs(w) * unit)
    # With `minimum` here, a CPU's library would take the whole formula apart to sum it.
    return jnp.where(angle > math.pi, math.pi, angle)


def _square(x: Vec) -> Mat:
    return Mat.of(*(x.parts[k : k + 3] for k in (0, 3, 6)))


def _relative(a: Vec, b: Vec) -> Vec:
    return stage(quaternion.from_matrix(_square(a).seen_from(_square(b))))


def _entries(x: Array) -> Vec:
    """`vector`, with the hints that suit a matrix if it has nine components."""
    if x.shape[-1] != 9:
        return vector(x)
    return Vec(*jax.tree.leaves(matrix(x.reshape(*x.shape[:-1], 3, 3))))


def _distance(of_one: Formula, of_pairs: Formula) -> Callable[..., Array]:
    """A function of two arrays of vectors. `of_pairs` serves only where there is no derivative."""

    def value(a: Vec, b: Vec) -> Vec:
        """Being deferred, it sees the whole batch, even if `vmap` made that."""
        are_pairs = (
            a[0].dtype == jnp.float32
            and has_fixed_layout(a[0], b[0])
            and math.prod(jnp.broadcast_shapes(a[0].shape, b[0].shape))
            >= _FEWEST_USES * max(a[0].size, b[0].size)
        )
        if not are_pairs:
            return Vec(scalar(of_one(a, b)))
        # A GPU would launch a kernel to prepare each set.
        return Vec(by_platform((a, b), cpu=lambda x: of_pairs(*x), default=lambda x: of_one(*x)))

    def usual(a: Array, b: Array) -> Array:
        return scalar(of_one(_entries(a), _entries(b)))[..., None]

    return lambda a, b: deferred(value, 1, a, b, differentiated=usual)[..., 0]


between_quaternions = _distance(
    lambda a, b: quaternion.angle(quaternion.difference(direction(a), direction(b))),
    _pairs_of_quaternions,
)
_angle = _distance(lambda a, b: quaternion.angle(_relative(a, b)), _pairs_of_matrices)
_squared = _distance(
    lambda a, b: quaternion.squared_angle(_relative(a, b)),
    lambda a, b: _pairs_of_matrices(a, b) ** 2,
)


def between_matrices(a: ArrayLike, b: ArrayLike, squared: bool = False) -> Array:
    """The squared angle is smooth at 0."""
    flat = (jnp.reshape(x, (*x.shape[:-2], 9)) for x in map(jnp.asarray, (a, b)))
    return (_squared if squared else _angle)(*flat)
