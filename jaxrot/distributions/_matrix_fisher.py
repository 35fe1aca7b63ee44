"""The matrix Fisher distribution, which is Bingham's for the quaternion."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxrot import quat, so3
from jaxrot._calling.arrays import ArrayLike, Shape, Unbatched, as_shape
from jaxrot._calling.errors import reporting
from jaxrot._calling.numerical import KEY, SHAPE
from jaxrot._compiler.derivatives.implicit import implicit, underivable
from jaxrot._compiler.fusion.components import Mat, Vec
from jaxrot._compiler.fusion.layout import join, matrix, stage, vector
from jaxrot._compiler.fusion.products import matmul
from jaxrot._compiler.programs.sharding import with_automatic_sharding
from jaxrot._formulas import quaternion, vectors
from jaxrot._formulas.nans import keeps_nan, taint
from jaxrot._formulas.scaling import eps, largest_component
from jaxrot._kernels import rotations
from jaxrot._kernels.linalg import gram, symmetric_part, without_reflections
from jaxrot._kernels.svd import singular_frames
from jaxrot._kernels.weights import WEIGHTS_OF_ITEMS, padded_items, weighted
from jaxrot.distributions import _bingham
from jaxrot.distributions._base import Distribution, least_variance, method, minimum, samples
from jaxrot.distributions._bingham import velocity

_ITEMS = {"F": (3, 3)}
_HEADROOM = 2.0**28  # Below the dtype's largest number, so that millions of log densities can add.


def _unchanged(_: Mat, __: Mat, dB: Mat) -> Mat:
    return dB


def principal_frame(F: Array) -> tuple[Array, Array, Mat]:
    """Quaternions u and v, and B, with tr FᵀR = constant − qᵀBq where R is the matrix of u q v⁻¹.

    Any u and v would do, so they need no derivative. Those of F's SVD put the mode at q = 1 and
    make B diagonal, so that no large terms cancel however concentrated the distribution is.
    """
    u, v = (quat.project(join(q)) for q in singular_frames(F))
    D = matrix(so3.compose(quat.to_matrix(u).mT, so3.compose(F, quat.to_matrix(v))))
    edge, block = -2 * vectors.axial(D), (-D - D.T).plus_identity(2 * D.trace())
    rows = ((entry, *row) for entry, row in zip(edge, block, strict=True))
    B = Mat.of((taint(D), *edge), *rows)
    # For a large F, rounding alone would make B indefinite. So its value is made exactly diagonal.
    values = stage(Vec(*(jnp.maximum(lax.stop_gradient(B[i][i]), 0) for i in range(4))))
    return u, v, implicit(values.as_diagonal(), B, _unchanged)


@method("MatrixFisher.log_prob", **_ITEMS, R=(3, 3))
def _log_prob(F: Array, R: ArrayLike) -> Array:
    u, v, B = principal_frame(F)
    q = vector(quat.compose(quat.inverse(u), quat.compose(quat.from_matrix(R), v)))
    return -(q @ (B @ q)) - _bingham.log_normaliser(B)


@method("MatrixFisher.score", **_ITEMS, R=(3, 3))
def _score(F: Array, R: ArrayLike) -> Array:
    return join(
        2 * keeps_nan(vectors.axial)(matrix(without_reflections(jnp.asarray(R))).T @ matrix(F))
    )


def _first_derivative(q: Vec, B: Mat, dB: Mat) -> Vec:
    """The derivative of `velocity` in turn would be biased."""
    return velocity(q, jax.tree.map(underivable, B), dB)


@method("MatrixFisher.sample", **_ITEMS, key=KEY, shape=SHAPE)
def _sample(F: Array, key: Array, shape: Shape) -> Array:
    def draw(F: Array, key: Array) -> Array:
        u, v, B = principal_frame(F[(None,) * len(as_shape(shape))])
        diagonal = lax.stop_gradient(Vec(*(B[i][i] for i in range(4))))
        q = vector(_bingham.sample(key, diagonal, (*as_shape(shape), *F.shape[:-2])))
        q = quaternion.multiply(vector(u), implicit(q, B, _first_derivative))
        return rotations.write_matrix(quaternion.multiply(q, quaternion.conjugate(vector(v))))

    return with_automatic_sharding(draw, F, key)


def _turned(u: Array, v: Array, P: Mat) -> Array:
    """The linear map from qqᵀ to the matrix of u q v⁻¹."""
    D = join(quaternion.from_products(P))
    return so3.compose(quat.to_matrix(u), so3.compose(D, quat.to_matrix(v).mT))


@method("MatrixFisher.first_moment", **_ITEMS)
def _first_moment(F: Array) -> Array:
    u, v, B = principal_frame(F)
    return _turned(u, v, _bingham.second_moment(B))


@method("MatrixFisher.entropy", **_ITEMS)
def _entropy(F: Array) -> Array:
    _, _, B = principal_frame(F)
    return _bingham.mean_energy(B, _bingham.second_moment(B)) + _bingham.log_normaliser(B)


def _energy_matrix(y: Array, whitening: Array) -> Array:
    """B, from the nine entries that the likelihood settles. A multiple of I changes nothing."""
    upper = np.triu(np.arange(16).reshape(4, 4))
    _, places = np.unique(upper + np.triu(upper, 1).T, return_inverse=True)
    return matmul(whitening.T, jnp.pad(y, (1, 0))[places.reshape(4, 4)], whitening)


def _surprise(y: Array, inputs: tuple[Array, Array]) -> Array:
    """Minus the mean log likelihood."""
    whitening, scatter = inputs
    energy = jnp.sum(_energy_matrix(y, jnp.eye(4, dtype=y.dtype)) * scatter)
    return energy + _bingham.log_normaliser(matrix(_energy_matrix(y, whitening)))


def _least_scatter(scatter: Array) -> Array:
    """What to add to E[qqᵀ], so that F can hold the ratio of the concentrations.

    Rounding F turns its mode by about eps times that ratio, and a floor under the variances blurs
    the moments by its inverse. The two balance near 1/√eps. Each eigenvalue λ gains about
    floor·exp(−λ/floor), which is smooth where they repeat, and vanishes well above the floor.
    """
    one, variances = jnp.eye(4, dtype=scatter.dtype), scatter.diagonal()
    # Σ λᵢλⱼ over the pairs, which for narrow samples is their total variance.
    spread = jnp.sum((1 - one) * (jnp.outer(variances, variances) - scatter**2)) / 2
    floor: Array = eps(scatter) ** 0.5 / 2 * spread
    fade: Array = jnp.linalg.inv(one + scatter / (8 * floor))
    for _ in range(3):  # (1 + x/8)⁻⁸ stands for exp(−x).
        fade = matmul(fade, fade)
    return fade * floor


def _fit_energy(q: Array, w: Array) -> Array:
    """B for one set of quaternions (count, 4), whose mean is near 1."""
    one = jnp.eye(4, dtype=q.dtype)
    scatter = matmul(q.T, w[:, None] * q)
    added = least_variance(q) / 4 * one
    added += _least_scatter(scatter + added)
    # In units of the scatter the problem is well scaled, however concentrated the samples are.
    rough = lax.stop_gradient(scatter + added) * (1 + 16 * eps(q) * one)
    whitening = solve_triangular(jnp.linalg.cholesky(rough), one, lower=True)
    white = matmul(q, whitening.T)
    scatter = matmul(white.T, w[:, None] * white) + matmul(whitening, added, whitening.T)
    # The normal approximation, shifted so that the mode has no energy.
    start = (0.5 * one - 0.5 / rough[0, 0] * gram(jnp.linalg.cholesky(rough)))[np.triu_indices(4)]
    return _energy_matrix(minimum(_surprise, start[1:], (whitening, scatter)), whitening)


@weighted
@method("MatrixFisher.fit", padded_items, R=Unbatched((3, 3)), weights=WEIGHTS_OF_ITEMS)
def _fit(R: ArrayLike, weights: ArrayLike | None = None) -> Array:
    q, w, mean = samples(R, weights)
    u, v = (quat.project(join(x)) for x in singular_frames(mean))
    # Quaternions about the mode keep the digits of a narrow spread, which the mean matrix loses.
    q = quat.compose(quat.inverse(u)[..., None, :], quat.compose(q, v[..., None, :]))
    B = jnp.vectorize(_fit_energy, signature="(n,4),(n)->(4,4)")(q, w)
    return _turned(u, v, -0.25 * matrix(B))


@method("MatrixFisher.from_bingham", A=(4, 4))
def _from_bingham(A: ArrayLike) -> Array:
    return join(0.25 * quaternion.from_products(matrix(symmetric_part(jnp.asarray(A)))))


@method("MatrixFisher.from_10d", x=(10,))
def _from_10d(x: ArrayLike) -> Array:
    entries = vector(x)
    most = float(jnp.finfo(entries[0].dtype).max) / _HEADROOM
    scale = 1 / jnp.maximum(largest_component(entries) * (1 / most), 1)
    return join(keeps_nan(quaternion.from_triangle)(entries * (-0.25 * scale)))


class MatrixFisher(Distribution):
    """The density proportional to exp(tr FᵀR), for any F (..., 3, 3).

    Its mode is `so3.project(F)`, and F's singular values are its concentrations. The gradient of
    `log_prob(R)` in F is R − E[R].
    """

    _items = _ITEMS
    F: Array

    @reporting
    def __init__(self, F: ArrayLike) -> None:
        super().__init__(F=F)

    @classmethod
    def from_bingham(cls, A: ArrayLike) -> Self:
        """The density proportional to exp(qᵀAq), for A (..., 4, 4) and q = (w, x, y, z)."""
        return cls(_from_bingham(A))

    @classmethod
    def from_10d(cls, x: ArrayLike) -> Self:
        """The density proportional to exp(−qᵀAq), where x (..., 10) is A's upper triangle, by rows.

        Its mode is `heads.from_10d(x)`, and the larger x is, the narrower it is. Zeros give the
        uniform distribution. So that `log_prob` is finite for any finite x, one with an entry
        beyond about 1e30 in float32 is scaled down to that.
        """
        return cls(_from_10d(x))

    @classmethod
    def fit(cls, R: ArrayLike, weights: ArrayLike | None = None) -> Self:
        """The likeliest distribution for samples (count, *batch, 3, 3), weighted as in `fit.mean`.

        Its first moment is their mean, and it is differentiable in both arguments. Samples that are
        all the same give their rotation as the mode, with concentrations of ½·eps^−1.5. Where they
        have no spread in some direction only, as for a hinge or for two or three samples, the
        concentration there ends near 1/√eps times the least. F could not hold the mode beyond that.
        """
        return cls(_fit(R, weights))

    def mode(self) -> Array:
        """The most likely rotation (*batch, 3, 3)."""
        return so3.project(self.F)

    def first_moment(self) -> Array:
        """E[R], of shape (*batch, 3, 3)."""
        return _first_moment(self.F)

    def entropy(self) -> Array:
        """−E[`log_prob`] (*batch): 0 for the uniform distribution, and negative for any other."""
        return _entropy(self.F)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Exact samples (*shape, *batch, 3, 3).

        They come from rejection. Their derivative in F is that of a flow which keeps them samples,
        so the gradient of an average is unbiased. Their second derivative in F is NaN.
        """
        return _sample(self.F, key, shape)

    def log_prob(self, R: ArrayLike) -> Array:
        """The log density (...) at R (..., 3, 3)."""
        return _log_prob(self.F, R)

    def score(self, R: ArrayLike) -> Array:
        """The gradient (..., 3) of `log_prob(so3.plus(R, v))` in v, at v = 0."""
        return _score(self.F, R)
