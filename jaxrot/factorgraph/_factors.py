"""The library's own factors: priors, edges, and the Gaussian that marginalising leaves.

Their Jacobians are in closed form. They are written on whole matrices, because the solver
differentiates them twice, and that compiles several times as fast as the same on components.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot import quat, quat_pose, se2, se3, so2, so3, son
from jaxrot._backend import DEVICE, HOST, Backend, Floats
from jaxrot._calling.arrays import ArrayLike, Tree, as_array, as_numbers
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._calling.exports import exportable_residual
from jaxrot._compiler.context import is_traced, values_of
from jaxrot._compiler.fusion.products import block_product, matmul
from jaxrot._compiler.programs.sharding import varying
from jaxrot._families import AS_MATRICES, AnyGroup
from jaxrot._formulas import jacobians
from jaxrot._kernels import poses, rigid
from jaxrot._least_squares import algebra
from jaxrot._least_squares.algebra import expanded_plus
from jaxrot._least_squares.losses import LossName
from jaxrot._least_squares.manifold import Space, is_ours, space_of, tangent_shape
from jaxrot._least_squares.start import polished
from jaxrot.factorgraph._graph import Factor
from jaxrot.factorgraph._residual import Builtin

_GROUPS_IN_CLOSED_FORM = None, so2, so3, quat, se2, se3, quat_pose


def _even_part(ad: Array, angle_squared: Array) -> Array:
    """(ad/2)·coth(ad/2). As ad(ad² + θ²)² = 0, it is a polynomial of degree two in ad²."""

    def coefficient(angle_squared: Array) -> Array:
        return jacobians.left_inverse(angle_squared, principal=True)[2]

    c, slope = jax.jvp(coefficient, (angle_squared,), (jnp.ones_like(angle_squared),))
    one, square = jnp.eye(len(ad), dtype=ad.dtype), block_product(ad, ad)
    return one + block_product(square, (c - angle_squared * slope) * one - slope * square)


def orthogonal(group: AnyGroup, Z: Array) -> Array:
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


def _between(group: AnyGroup) -> Between:
    space_of(group)
    return Between(group)


@reporting
def prior(
    group: AnyGroup,
    name: str,
    indices: ArrayLike,
    values: ArrayLike,
    information: ArrayLike | None = None,
    loss: LossName = None,
) -> Factor:
    """A factor that pulls variables towards values: r = log(value⁻¹g), or g − value for arrays.

    Args:
        group: The group of the variables, or `None` for ordinary arrays.
        name: Their name in the graph.
        indices: (m,), or one index.
        values: (m, *element), or one element for one index.
        information: (m, d, d) or (d, d), as in `Factor`.
        loss: As in `Factor`.
    """
    index, values = as_numbers("indices", indices)[0], as_array("values", values)[0]
    if index.ndim == 0:
        index, values = index[None], cast(Any, values)[None]
    return Factor(_between(group), [(name, index)], (values,), (), information, loss)


@reporting
def between(
    group: AnyGroup,
    name: str,
    edges: ArrayLike,
    measurements: ArrayLike,
    information: ArrayLike | None = None,
    loss: LossName = None,
) -> Factor:
    """A factor for measurements Z of one variable as seen from another: r = log(Z⁻¹gᵢ⁻¹gⱼ).

    Args:
        group: The group of the variables, or `None` for ordinary arrays, where r = gⱼ − gᵢ − Z.
        name: Their name in the graph.
        edges: (m, 2), the pairs of indices (i, j).
        measurements: (m, *element).
        information: (m, d, d) or (d, d), as in `Factor`.
        loss: As in `Factor`.
    """
    pairs, measured = as_numbers("edges", edges)[0], as_array("measurements", measurements)[0]
    if pairs.shape[1:] != (2,):
        raise BadArgument("edges", "have shape (m, 2)", pairs.shape)
    # Through NumPy, or inside `jit` the columns of concrete edges would come out traced.
    i, j = (pairs if is_traced(pairs) else np.asarray(pairs)).T
    return Factor(_between(group), [(name, i), (name, j)], (measured,), (), information, loss)


def _offset(space: Space, g: Array, origin: Array) -> Array:
    """It is zero from an origin that is not finite, which can only have been padding."""
    return jnp.where(jnp.isfinite(origin).all(), space.minus(g, origin).ravel(), 0)


def _slope(space: Space, g: Array, origin: Array) -> Array:
    """The Jacobian of `_offset` in the tangent at g."""
    zero = varying(jnp.zeros(tangent_shape(space, g.shape), g.dtype), g)
    origin = polished(DEVICE, space, origin[None])[0]  # As g is.
    J: Array = jax.jacfwd(lambda v: _offset(space, expanded_plus(space, g, v, 1), origin))(zero)
    return J.reshape(zero.size, zero.size)


def in_parts(backend: Backend, A: Floats) -> Floats:
    """Three matrices on top of each other, which float32 holds and whose sum is A.

    Rounded to one, A would seem to hold a gauge.
    """

    def rounded(x: Floats) -> Floats:
        is_numpy = backend is HOST
        return x.astype(np.float32).astype(x.dtype) if is_numpy else lax.reduce_precision(x, 8, 23)

    rest = values_of(A - (first := rounded(A)))
    return backend.xp.concatenate([first, rounded(rest), rest - rounded(rest)])


def _whole(A: Array) -> Array:
    return A.reshape(-1, A.shape[1], A.shape[1]).sum(axis=0)


@exportable_residual
@dataclass(frozen=True)
class Gaussian(Builtin):
    """The residual A·δ + b, where δ holds each variable's `minus` from its origin.

    Its arguments are the variables, a tuple of their origins for each name, A and b. A may come
    `in_parts`. The variables of a name are handled as one batch, so that their count adds little to
    the time to compile.
    """

    parts: tuple[tuple[Any, int], ...]
    """For each name, its group and the count of its variables."""

    @property
    def is_ours(self) -> bool:
        return all(is_ours(group) for group, _ in self.parts)

    @property
    def is_regular(self) -> bool:
        return True

    def _for_each_name(self, function: Any, arguments: Tree) -> Iterator[Array]:
        *variables, origins, _, _ = arguments
        for (group, count), own in zip(self.parts, origins, strict=True):
            g, variables = jnp.stack(variables[:count]), variables[count:]
            yield jax.vmap(partial(function, space_of(group)))(g, own)

    @partial(jax.jit, static_argnums=0)
    def __call__(self, *arguments: Tree) -> Array:
        A, b = arguments[-2:]
        offsets = jnp.concatenate([x.ravel() for x in self._for_each_name(_offset, arguments)])
        return matmul(_whole(A), offsets) + b

    @partial(jax.jit, static_argnums=0)
    def jacobians(self, r: Array, *arguments: Tree) -> list[Array]:
        A = _whole(arguments[-2])
        each: list[Array] = []
        for slopes in self._for_each_name(_slope, arguments):
            count, size, _ = slopes.shape
            own, A = jnp.split(A, [count * size], axis=1)
            each += jnp.unstack(matmul(own.reshape(len(r), count, size).swapaxes(0, 1), slopes))
        return each
