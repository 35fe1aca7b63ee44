"""Kullback and Leibler's divergence."""

import jax.numpy as jnp
from jax import Array

from jaxrot import quat
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._calling.numerical import numerical
from jaxrot._compiler.fusion.components import Mat, Vec
from jaxrot._compiler.fusion.layout import vector
from jaxrot._formulas import quaternion
from jaxrot.distributions import _bingham
from jaxrot.distributions._isotropic import IsotropicGaussian
from jaxrot.distributions._matrix_fisher import MatrixFisher, principal_frame


def _cross_entropy(u: Array, v: Array, moment: Mat, F: Array) -> Array:
    """−E[log q], if the rotation is u x v⁻¹ and E[xxᵀ] is `moment`.

    It works in q's principal frame, because tr FᵀE[R] would cancel against the normaliser.
    """
    own_u, own_v, B = principal_frame(F)
    left, right = (vector(quat.compose(quat.inverse(a), b)) for a, b in ((own_u, u), (v, own_v)))

    def moved(x: Vec) -> Vec:
        return quaternion.multiply(left, quaternion.multiply(x, right))

    moment = Mat(*map(moved, Mat(*map(moved, moment)).T))
    return _bingham.mean_energy(B, moment) + _bingham.log_normaliser(B)


def _kl(p: Array, q: Array, sigma: Array | None = None) -> Array:
    """p is the mean of an isotropic Gaussian if there is a `sigma`, and otherwise its F."""
    if sigma is None:
        u, v, B = principal_frame(p)
        return _cross_entropy(u, v, _bingham.second_moment(B), q) - MatrixFisher(p).entropy()
    u, spread = quat.from_matrix(p), -jnp.expm1(-(sigma**2)) / 4  # From E[R] = exp(−σ²)·mean.
    moment = Vec(1 - 3 * spread, spread, spread, spread).as_diagonal()
    v = quat.identity((1,) * sigma.ndim, u.dtype)
    return _cross_entropy(u, v, moment, q) - IsotropicGaussian(p, sigma).entropy()


_kl.__qualname__ = "kl"
_compiled_kl = numerical(p=(3, 3), q=(3, 3), sigma=())(_kl)


@reporting
def kl(p: MatrixFisher | IsotropicGaussian, q: MatrixFisher) -> Array:
    """KL(p‖q) = E[log p − log q] for samples of p, in closed form.

    The batch axes of p and q broadcast, and give the result its shape (...).

    >>> uniform = MatrixFisher(jnp.zeros((3, 3)))
    >>> round(float(kl(MatrixFisher(10 * jnp.eye(3)), uniform)), 3)
    4.566
    """
    if not isinstance(q, MatrixFisher):
        raise BadArgument("q", "be a MatrixFisher", type(q).__name__, TypeError)
    if isinstance(p, IsotropicGaussian):
        return _compiled_kl(p.mean, q.F, p.sigma)
    if not isinstance(p, MatrixFisher):
        raise BadArgument(
            "p", "be a MatrixFisher or an IsotropicGaussian", type(p).__name__, TypeError
        )
    return _compiled_kl(p.F, q.F)
