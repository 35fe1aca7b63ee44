"""SO(4) as pairs of unit quaternions."""

import jax.numpy as jnp
from jax import Array

from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.numerical import numerical
from jaxrot._calling.unrounded import any_scale
from jaxrot._compiler.components import Mat, Vec
from jaxrot._compiler.layout import join, matrix
from jaxrot._formulas import quaternion
from jaxrot._formulas.nans import taint
from jaxrot._formulas.scaling import normalise, polished, sign
from jaxrot._kernels import rotations


@numerical(left=any_scale((4,)), right=any_scale((4,)))
def from_quat_pair(left: ArrayLike, right: ArrayLike) -> Array:
    """The rotation of x ↦ left·x·right⁻¹, with points x read as (w, x, y, z).

    Shapes: `left (..., 4), right (..., 4) → (..., 4, 4)`
    """
    p, q = (polished(normalise(rotations.read_quaternion(x))) for x in (left, right))
    # A whole part of p is added last. Without fused multiply-adds, a product of two numbers near 1
    # would always round down.
    whole, q = jnp.round(p[0]), quaternion.conjugate(q)
    rest = Vec(p[0] - whole, *p.parts[1:])
    axes = Mat.of(*([float(i == j) for j in range(4)] for i in range(4)))
    turned = (quaternion.multiply(axis, q) for axis in axes)
    return join(Mat(*(x * whole + quaternion.multiply(rest, x) for x in turned)).T)


@numerical(R=(4, 4))
def to_quat_pair(R: ArrayLike) -> tuple[Array, Array]:
    """The unit quaternions (left, right) of R. Of the two opposite pairs, left has w ≥ 0.

    Shapes: `R (..., 4, 4) → (..., 4), (..., 4)`
    """
    first, *others = columns = matrix(R).T
    # The first column is left·right⁻¹. Dividing it out leaves x ↦ left·x·left⁻¹, a 3D rotation.
    inner = Mat(
        *(
            quaternion.split(quaternion.multiply(column, quaternion.conjugate(first)))[1]
            for column in others
        )
    ).T
    left = quaternion.from_matrix(inner)
    left = normalise(left * (sign(left[0]) + taint(columns)))
    return join(left), join(normalise(quaternion.multiply(quaternion.conjugate(first), left)))
