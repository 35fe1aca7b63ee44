"""The residual of priors and edges, with its Jacobians in closed form.

They are written on whole matrices, because the solver differentiates them twice, and that compiles
several times as fast as the same on components.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot import quat, quat_pose, se2, se3, so2, so3, son
from jaxrot._calling.pytrees import exportable_residual
from jaxrot._compiler.products import block_product
from jaxrot._families import AS_MATRICES
from jaxrot._formulas import jacobians
from jaxrot._kernels import poses, rigid
from jaxrot._least_squares import algebra
from jaxrot._least_squares.manifold import is_ours
from jaxrot.factorgraph._residual import Builtin

_GROUPS_IN_CLOSED_FORM = None, so2, so3, quat, se2, se3, quat_pose


def _even_part(ad: Array, angle_squared: Array) -> Array:
    """(ad/2)·coth(ad/2). As ad(ad² + θ²)² = 0, it is a polynomial of degree two in ad²."""

    def coefficient(angle_squared: Array) -> Array:
        return jacobians.left_inverse(angle_squared, principal=True)[2]

    c, slope = jax.jvp(coefficient, (angle_squared,), (jnp.ones_like(angle_squared),))
    one, square = jnp.eye(len(ad), dtype=ad.dtype), block_product(ad, ad)
    return one + block_product(square, (c - angle_squared * slope) * one - slope * square)


def orthogonal(group: Any, Z: Array) -> Array:
    """With its defect cubed. With rounded digits the Jacobians would not fit the cost."""
    if group not in (so3, se2, se3):
        return Z
    is_rotation = np.arange(len(Z)) < len(Z) - (group is not so3)
    one = np.diag(is_rotation).astype(Z.dtype)
    R = Z * np.outer(is_rotation, is_rotation).astype(Z.dtype)
    defect = one - block_product(R.T, R)
    return Z + block_product(block_product(R, defect), 0.5 * one + 0.375 * defect)


@exportable_residual
@dataclass(frozen=True)
class Between(Builtin):
    """The residual log(Z⁻¹a⁻¹b). For a prior on b alone, a is the identity."""

    group: Any

    @property
    def is_ours(self) -> bool:
        return is_ours(self.group)

    @property
    def has_closed_form(self) -> bool:
        return self.group in _GROUPS_IN_CLOSED_FORM

    @property
    def is_regular(self) -> bool:
        return self.has_closed_form

    @partial(jax.jit, static_argnums=0)
    def __call__(self, *arguments: Array) -> Array:
        group, (*first, g, measured) = self.group, arguments
        if group is None:
            return (g - first[0] if first else g) - measured
        if first and group in (se2, se3):
            g = rigid.relative(g, first[0])
        elif first and group is quat_pose:
            g = poses.relative(g, first[0])
        elif first:
            g = group.compose(group.inverse(first[0]), g)
        r: Array = group.minus(
            g, orthogonal(group, measured) if measured.ndim == 2 == g.ndim else measured
        )
        return son.vee(r) if group is son else r

    @partial(jax.jit, static_argnums=0)
    def jacobians(self, r: Array, *arguments: Array) -> list[Array]:
        """In a and in b, where the residual is r: −J_l⁻¹(r)·Ad(Z⁻¹) and J_r⁻¹(r)."""
        group, (*variables, measured) = self.group, arguments
        if group in (None, so2):
            one = jnp.eye(len(r), dtype=r.dtype)
            return [-one, one][-len(variables) :]
        ad = algebra.ad(AS_MATRICES.get(group, group), r)
        turn = r[-1:] if group is se2 else r[-3:]
        even = _even_part(ad, block_product(turn[None], turn[:, None])[0, 0])
        back = group.adjoint(group.inverse(orthogonal(group, measured)))
        return [block_product(0.5 * ad - even, back), 0.5 * ad + even][-len(variables) :]
