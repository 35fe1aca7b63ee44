"""A normal distribution of rotation vectors, wrapped onto SO(3)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxrot import so3
from jaxrot._calling.arrays import ArrayLike, Shape, as_shape, concrete, working_dtype
from jaxrot._calling.errors import BadArgument, reporting
from jaxrot._calling.numerical import KEY, SHAPE
from jaxrot._compiler.fusion.components import Mat, Vec, total
from jaxrot._compiler.fusion.layout import join, matrix, vector
from jaxrot._compiler.programs.local_x64 import draw
from jaxrot._formulas.nans import nan_where, taint
from jaxrot._formulas.scaling import eps, exact_sqrt, not_below_zero
from jaxrot._formulas.trig import bessel, sincos
from jaxrot._kernels import rotations
from jaxrot._kernels.linalg import is_asymmetric, symmetric_part
from jaxrot.distributions._base import Distribution, method

_ITEMS = {"mean": (3, 3), "covariance": (3, 3)}
# At this precision along the axis, the first terms left out of either sum are below e⁻⁵⁰.
_WIDE_PRECISION, _WRAPS, _HARMONICS = 0.25, (-3, -2, -1, 1, 2, 3), (1, 2, 3, 4)
_SLACK = 8  # In eps: how far rounding and elimination can push a singular covariance below zero.


def _cholesky(covariance: Array, slack: float = 0) -> Mat:
    """Lower triangular L with L Lᵀ = covariance, or NaN. Variances grow by the share `slack`."""
    is_bad = is_asymmetric(lax.stop_gradient(covariance), eps(covariance))
    C = matrix(nan_where(is_bad[..., None, None], symmetric_part(covariance)))

    def root(k: int, explained: Array | float) -> Array:
        return exact_sqrt(C[k][k] * (1 + slack) - explained)

    def over(x: Array, pivot: Array) -> Array:
        return x / jnp.where((x == 0) & (pivot == 0), 1, pivot)

    a = root(0, 0.0) + taint(C)
    b, c = over(C[1][0], a), over(C[2][0], a)
    d = root(1, b * b)
    e = over(C[2][1] - b * c, d)
    return Mat.of((a, 0.0, 0.0), (b, d, 0.0), (c, e, root(2, c * c + e * e)))


def _known(covariance: ArrayLike) -> NDArray[np.float64]:
    """The matrices (count, 3, 3) that are concrete and finite."""
    if (values := concrete("covariance", covariance)) is None:
        return np.zeros((0, 3, 3))
    return values[np.isfinite(values).all(axis=(-2, -1))].astype(float)


def _eigenvalues(known: NDArray[np.float64]) -> NDArray[np.float64]:
    """(count, 3), ascending."""
    return np.linalg.eigvalsh(known + known.mT) / 2


def _refuse_singular(covariance: Array) -> None:
    least = _eigenvalues(_known(covariance)).min(initial=np.inf)
    if least <= 0:
        raise BadArgument("covariance", "be positive definite", f"the eigenvalue {least:g}")


def _log_wrapped(angle: Array, precision: Array) -> Array:
    """log Σ (r/θ)²·exp(−precision·r²/2) over the signed lengths r = θ + 2πk along one axis."""
    wide = precision < _WIDE_PRECISION
    p = jnp.where(wide, 1, precision)
    others = []
    for k in _WRAPS:
        excess = not_below_zero(2 * math.pi * k * (math.pi * k + angle))  # (r² − θ²)/2
        others.append((1 + 2 * math.pi * k / angle) ** 2 * jnp.exp(-p * excess))
    narrow_value = jnp.log1p(total(others)) - 0.5 * p * angle**2

    # The same sum by Poisson's formula.
    variance = 1 / jnp.where(wide, precision, _WIDE_PRECISION)
    waves = total(
        2 * (1 - m * m * variance) * jnp.exp(-0.5 * m * m * variance) * sincos(m * angle)[1]
        for m in _HARMONICS
    )
    wide_value = (
        jnp.log1p(waves) + 1.5 * jnp.log(variance) - jnp.log(math.sqrt(2 * math.pi) * angle**2)
    )
    return jnp.where(wide, wide_value, narrow_value)


@method("TangentNormal.log_prob", **_ITEMS, R=(3, 3))
def _log_prob(mean: Array, covariance: Array, R: ArrayLike) -> Array:
    v, L = rotations.offset(R, mean), _cholesky(covariance)
    whitened: list[Array] = []
    for i, row in enumerate(L):
        whitened.append((v[i] - sum(row[j] * z for j, z in enumerate(whitened))) / row[i])
    x, mahalanobis = v @ v, Vec(*whitened) @ Vec(*whitened)
    at_mean = x < eps(x) ** 2
    safe_x, safe_mahalanobis = (jnp.where(at_mean, 1, y) for y in (x, mahalanobis))
    wrapped = _log_wrapped(jnp.sqrt(safe_x), safe_mahalanobis / safe_x)
    # The uniform distribution is (sin(θ/2) / (θ/2))² dv / 8π².
    volume = 2 * jnp.log(bessel(0, 0.25 * x, True)) - math.log(8 * math.pi**2)
    normaliser = 1.5 * math.log(2 * math.pi) + total(jnp.log(L[i][i]) for i in range(3))
    return jnp.where(at_mean, -0.5 * mahalanobis, wrapped) - normaliser - volume


@method("TangentNormal.score", **_ITEMS, R=(3, 3))
def _score(mean: Array, covariance: Array, R: ArrayLike) -> Array:
    values, pull_back = jax.vjp(
        lambda v: _log_prob(mean, covariance, so3.plus(R, v)),
        jnp.zeros_like((mean + covariance + jnp.asarray(R))[..., 0]),
    )
    score: Array = pull_back(jnp.ones_like(values))[0]
    return nan_where(jnp.isnan(values)[..., None], score)


@method("TangentNormal.sample", **_ITEMS, key=KEY, shape=SHAPE)
def _sample(mean: Array, covariance: Array, key: Array, shape: Shape) -> Array:
    leading = (None,) * len(as_shape(shape))
    shape = *as_shape(shape), *jnp.broadcast_shapes(mean.shape, covariance.shape)[:-1]
    noise = vector(draw(jax.random.normal, key, shape, mean.dtype))
    L = _cholesky(covariance[leading], _SLACK * eps(covariance))
    return so3.plus(mean, join(L @ noise))


class TangentNormal(Distribution):
    """mean·exp(v), where v is normal with zero mean and `covariance` (..., 3, 3).

    The density counts every v that leads to a rotation. Those a whole turn long all lead to the
    mean, and give the density an integrable spike there, of weight about exp(−2π²/σ²).
    Within eps of the mean, `log_prob` leaves the spike out, and so is finite and smooth. A singular
    covariance, such as a hinge's or zero, can be sampled but has no density.
    """

    _items = _ITEMS
    mean: Array
    covariance: Array

    @reporting
    def __init__(self, mean: ArrayLike, covariance: ArrayLike) -> None:
        super().__init__(mean=mean, covariance=covariance)
        rounding = float(np.finfo(working_dtype(self.covariance.dtype)).eps)
        if is_asymmetric(known := _known(covariance), rounding).any():
            raise BadArgument("covariance", "be symmetric", "triangles that differ")
        least, _, most = _eigenvalues(known).T
        if (least < -_SLACK * rounding * most).any():
            expected = "be positive definite or semi-definite"
            raise BadArgument("covariance", expected, f"the eigenvalue {least.min():g}")

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Rotations (*shape, *batch, 3, 3), differentiable in `mean` and `covariance`."""
        return _sample(self.mean, self.covariance, key, shape)

    @reporting
    def log_prob(self, R: ArrayLike) -> Array:
        """The log density (...) at R. A singular covariance is refused, or gives NaN if traced."""
        _refuse_singular(self.covariance)
        return _log_prob(self.mean, self.covariance, R)

    @reporting
    def score(self, R: ArrayLike) -> Array:
        """The gradient (..., 3) of `log_prob(so3.plus(R, v))` in v, at v = 0."""
        _refuse_singular(self.covariance)
        return _score(self.mean, self.covariance, R)
