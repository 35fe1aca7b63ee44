"""The heat kernel of SO(3)."""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot import quat
from jaxrot._calling.arrays import ArrayLike, Shape, Unbatched, as_shape
from jaxrot._calling.errors import reporting
from jaxrot._calling.numerical import KEY, SHAPE
from jaxrot._compiler.context import has_fixed_layout
from jaxrot._compiler.fusion.components import Vec
from jaxrot._compiler.fusion.layout import join, matrix, stage, vector
from jaxrot._compiler.programs.local_x64 import draw
from jaxrot._formulas import haar, quaternion
from jaxrot._formulas.nans import nan_where, taint
from jaxrot._formulas.scaling import eps, flushed, not_below_zero, sqrt
from jaxrot._formulas.trig import bessel, bessel_term, series, sincos
from jaxrot._kernels import rotations
from jaxrot._kernels.weights import WEIGHTS_OF_ITEMS, padded_items, refuse_negative, weighted
from jaxrot.distributions._base import (
    Distribution,
    interpolate,
    least_variance,
    method,
    minimum,
    samples,
)

_ITEMS = {"mean": (3, 3), "sigma": ()}
# At σ = 1, both the second pair of images and the tenth character are below float64's eps.
_CHARACTERS = 9
_LOG_PEAK = 0.5 * math.log(8 * math.pi)  # The volume 8π² of SO(3), over the normal law's (2π)^1.5.
_ENTROPY_NODES = 40
_NEWTON_STEPS = {32: 4, 64: 5}
_TABLE_NODES, _TABLE_END = 256, 7.0  # A normal 3-vector is longer once in 10¹⁰.


def _log_density_wide(x: Array, sigma: Array) -> Array:
    """Σ (2l + 1)·exp(−l(l + 1)σ²/2)·χ_l(θ) at x = θ², with χ_l = sin((l + ½)θ) / sin(θ/2)."""
    twice_cos = 4 * bessel(-1, 0.25 * x, True) ** 2 - 2
    before, character, terms = jnp.ones_like(x), 1 + twice_cos, []
    for degree in range(1, _CHARACTERS + 1):
        weight = (2 * degree + 1) * jnp.exp(-0.5 * degree * (degree + 1) * sigma**2)
        terms.append(weight * character)
        before, character = character, twice_cos * character - before
    return jnp.log1p(sum(terms))


def _log_density_narrow(x: Array, sigma: Array) -> Array:
    """The same sum by Poisson's formula: a Gaussian in θ, and its images at θ = ±2π."""
    a = 2 * math.pi / sigma**2
    # The images combine into cosh z and sinh(z)/z at z = aθ, which are smooth in z² ≤ 1.
    near = a * a * x < 1
    z2, angle = jnp.where(near, a * a * x, 0), jnp.sqrt(jnp.where(near, 1, x))
    cosh, sinhc = (series(bessel_term(order, hyperbolic=True), z2, 1.0) for order in (-1, 0))
    near_images = 2 * jnp.exp(-math.pi * a) * (cosh - 2 * math.pi * a * sinhc)
    far_images = jnp.exp(-a * not_below_zero(math.pi - angle)) * (1 - 2 * math.pi / angle)
    far_images += jnp.exp(-a * (math.pi + angle)) * (1 + 2 * math.pi / angle)
    shape = (1 - jnp.where(near, near_images, far_images)) / bessel(0, 0.25 * x, True)
    scale = _LOG_PEAK - 3 * jnp.log(sigma) + sigma**2 / 8
    return scale + jnp.log(shape) - 0.5 * x / sigma**2


def _log_density(x: Array, sigma: Array) -> Array:
    wide = sigma > 1
    wide_value = _log_density_wide(x, jnp.where(wide, sigma, 1))
    return jnp.where(wide, wide_value, _log_density_narrow(x, jnp.where(wide, 1, sigma)))


def _checked(sigma: ArrayLike) -> Array:
    sigma = flushed(jnp.asarray(sigma))
    return nan_where(sigma < 0, sigma) + taint(sigma)


def _is_normal(sigma: Array) -> Array:
    """Whether the rotation vector is normal to every digit. σ² could then underflow."""
    return sigma < eps(sigma)


def _series_sigma(sigma: Array) -> Array:
    """For the series, which are not asked where it `_is_normal`."""
    return jnp.where(_is_normal(sigma), 1, sigma)


def _log_peak(sigma: Array) -> Array:
    """The log density at the mean, in the limit of a small σ. It is +∞ at 0, with no slope."""
    is_zero = sigma == 0
    return jnp.where(is_zero, jnp.inf, _LOG_PEAK - 3 * jnp.log(jnp.where(is_zero, 1, sigma)))


@method("IsotropicGaussian.log_prob", **_ITEMS, R=(3, 3))
def _log_prob(mean: Array, sigma: Array, R: ArrayLike) -> Array:
    v, sigma = rotations.offset(R, mean), _checked(sigma)
    z = v * (1 / jnp.where(_is_normal(sigma) & (sigma > 0), sigma, 1))
    normal = jnp.where((sigma == 0) & (v @ v > 0), -jnp.inf, _log_peak(sigma)) - 0.5 * (z @ z)
    return jnp.where(_is_normal(sigma), normal, _log_density(v @ v, _series_sigma(sigma)))


@method("IsotropicGaussian.score", **_ITEMS, R=(3, 3))
def _score(mean: Array, sigma: Array, R: ArrayLike) -> Array:
    v, sigma = rotations.offset(R, mean), _checked(sigma)
    at = v @ v
    _, slope = jax.jvp(lambda x: _log_density(x, _series_sigma(sigma)), (at,), (jnp.ones_like(at),))
    inverse = 1 / jnp.where(_is_normal(sigma) & (sigma > 0), sigma, 1)
    score = v * inverse * jnp.where(_is_normal(sigma), -inverse, 2 * slope)
    return nan_where((sigma == 0)[..., None], join(score))


@method("IsotropicGaussian.first_moment", **_ITEMS)
def _first_moment(mean: Array, sigma: Array) -> Array:
    return mean * jnp.exp(-(_checked(sigma) ** 2))[..., None, None]


def _reach(sigma: Array) -> float:
    """In σ, the angle beyond which the density is negligible: 6.6 in float32 and 9.5 in float64."""
    return math.sqrt(-2 * math.log(eps(sigma))) + 1


@method("IsotropicGaussian.entropy", **_ITEMS)
def _entropy(mean: Array, sigma: Array) -> Array:
    nodes, weights = (
        jnp.asarray(x, sigma.dtype)[(None,) * sigma.ndim]
        for x in np.polynomial.legendre.leggauss(_ENTROPY_NODES)
    )
    given = _checked(sigma) + taint(matrix(mean))
    sigma = _series_sigma(given)[..., None]
    angle = jnp.minimum(_reach(sigma) * sigma, math.pi) * (nodes + 1) / 2
    log_density = _log_density(angle**2, sigma)
    # A uniform rotation's angle has a density proportional to sin²(θ/2).
    shares = jax.nn.softmax(log_density + jnp.log(weights) + 2 * jnp.log(sincos(angle / 2)[0]))
    return jnp.where(_is_normal(given), 1.5 - _log_peak(given), -jnp.sum(shares * log_density, -1))


def _surprise(x: Array, inputs: tuple[Array, Array, Array]) -> Array:
    """Minus the mean log likelihood of a turn and a log σ, which are both relative to `rough`."""
    q, w, rough = inputs
    v = quaternion.log(quaternion.multiply(quaternion.exp(vector(-rough * x[None, :3])), vector(q)))
    return -jnp.sum(w * _log_density(v @ v + 3 * least_variance(q), rough * jnp.exp(x[3:])))


def _fit_one(q: Array, w: Array) -> tuple[Array, Array]:
    """The rotation vector of the mean, and σ, for quaternions (count, 4) around 1."""
    # E[R] = exp(−σ²)·mean gives the start.
    spread = 4 / 3 * jnp.sum(w[:, None] * lax.stop_gradient(q[:, 1:]) ** 2) + least_variance(q)
    rough = lax.stop_gradient(jnp.sqrt(-jnp.log1p(-jnp.minimum(spread, 1 - 4 * eps(q)))))
    x = minimum(_surprise, jnp.zeros(4, q.dtype), (q, w, rough))
    return rough * x[:3], rough * jnp.exp(x[3])


@weighted
@method("IsotropicGaussian.fit", padded_items, R=Unbatched((3, 3)), weights=WEIGHTS_OF_ITEMS)
def _fit(R: ArrayLike, weights: ArrayLike | None = None) -> tuple[Array, Array]:
    q, w, mean = samples(R, weights)
    centre = quat.nearest(mean)
    q = quat.compose(quat.inverse(centre)[..., None, :], q)
    turn, sigma = jnp.vectorize(_fit_one, signature="(n,4),(n)->(3),()")(q, w)
    return quat.to_matrix(quat.plus(centre, turn)), sigma


def _angle(radius: Array, sigma: Array) -> Array:
    """The angle whose quantile is that of `radius` among the lengths of normal 3-vectors.

    The angle's density is negligible beyond a few σ, so on that interval a short cosine series
    gives it for any σ. Its coefficients are E cos kθ, which is known in closed form.
    """
    reach = _reach(sigma)
    end = jnp.where(reach * sigma > math.pi, math.pi, reach * sigma)
    m = np.arange(1, reach**2 // math.pi + 1, dtype=sigma.dtype).reshape(-1, *[1] * sigma.ndim)
    k, s = m * math.pi / end[None], sigma[None]
    moments = jnp.exp(-0.5 * k * s * (k - 1) * s) * (1 + (k + 0.5) * jnp.expm1(-k * s * s))
    u = lax.erf(radius / math.sqrt(2)) - math.sqrt(2 / math.pi) * radius * jnp.exp(-0.5 * radius**2)

    def improve(_: Array, y: Array) -> Array:
        """Newton's step in y = πθ/end. It fades out in tails where the CDF is all rounding."""
        first_sin, first_cos = sincos(y)

        def add_term(state: Vec, term: tuple[Array, Array]) -> tuple[Vec, None]:
            (excess, slope, sin, cos), (order, moment) = state, term
            turned = sin * first_cos + cos * first_sin, cos * first_cos - sin * first_sin
            return Vec(excess + 2 * moment / order * sin, slope + 2 * moment * cos, *turned), None

        first = Vec(y - math.pi * u, jnp.ones_like(y), first_sin, first_cos)
        excess, slope, _, _ = lax.scan(add_term, first, (jnp.asarray(m), moments), unroll=True)[0]
        return jnp.clip(y - excess * slope / (slope**2 + (1000 * eps(y)) ** 2), 0, math.pi)

    narrow = radius / jnp.sqrt(sigma**-2 + 1 / 12)
    flat = haar.angle_quantile(jnp.maximum(u, eps(u)))
    start = jnp.minimum(narrow, flat) * (math.pi / end)
    y: Array = lax.fori_loop(0, _NEWTON_STEPS[jnp.finfo(u.dtype).bits], improve, start)
    return y * end / math.pi


def _stretch(radius: Array, sigma: Array) -> Array:
    """`_angle` over the radius. Where many float32 samples share a σ, from a cubic table."""
    if (
        not has_fixed_layout(radius)
        or eps(radius) < 1e-10
        or radius.size < 4 * _TABLE_NODES * sigma.size
    ):
        return _angle(radius, sigma) / radius
    spacing = _TABLE_END / _TABLE_NODES
    nodes = jnp.asarray(spacing * abs(np.arange(-1, _TABLE_NODES + 2) + 0.5)[None], sigma.dtype)
    angles = _angle(jnp.broadcast_to(nodes, (sigma.size, nodes.size)), sigma.reshape(-1, 1))
    table = (angles / nodes).reshape(*sigma.shape, nodes.size)
    return interpolate(table, jnp.minimum(radius / spacing - 0.5, _TABLE_NODES - 1))


@method("IsotropicGaussian.sample", **_ITEMS, key=KEY, shape=SHAPE)
def _sample(mean: Array, sigma: Array, key: Array, shape: Shape) -> Array:
    leading = (None,) * len(as_shape(shape))
    shape = *as_shape(shape), *jnp.broadcast_shapes(mean.shape[:-2], sigma.shape)
    g: Vec = vector(draw(jax.random.normal, key, (*shape, 3), sigma.dtype))
    radius = jnp.maximum(sqrt(g @ g), eps(sigma))
    sigma = _checked(sigma)[leading]
    stretch = jnp.where(_is_normal(sigma), sigma, _stretch(radius, _series_sigma(sigma)))
    v = stage(g * stretch, backward=False)
    centre = stage(rotations.read_matrix(mean[leading]), backward=False)
    return rotations.write_matrix(quaternion.multiply(centre, quaternion.exp(v)))


class IsotropicGaussian(Distribution):
    """Brownian motion from `mean` (..., 3, 3), after a time of `sigma`² (...).

    The density is Σ (2l + 1)·exp(−l(l + 1)σ²/2)·sin((l + ½)θ)/sin(θ/2) at the angle θ from the
    mean. For small σ the rotation vector is normal with deviation σ on each axis. For large σ the
    distribution is uniform. At σ = 0 every sample is the mean: `log_prob` is then +∞ there and −∞
    elsewhere, `entropy` is −∞, and `score` is NaN.

    >>> from jaxrot import so3
    >>> noise = IsotropicGaussian(so3.identity(), sigma=0.1)
    >>> noise.score(so3.exp([0.02, 0, 0])).round(2) + 0
    Array([-2.,  0.,  0.], dtype=float32)
    """

    _items = _ITEMS
    mean: Array
    sigma: Array

    @reporting
    def __init__(self, mean: ArrayLike, sigma: ArrayLike) -> None:
        super().__init__(mean=mean, sigma=sigma)
        refuse_negative("sigma", sigma)

    @classmethod
    def fit(cls, R: ArrayLike, weights: ArrayLike | None = None) -> Self:
        """The likeliest distribution for samples (count, *batch, 3, 3), weighted as in `fit.mean`.

        It is differentiable in both arguments. Samples that are all the same give their rotation
        as the mean, with σ = eps^0.75.
        """
        return cls(*_fit(R, weights))

    def first_moment(self) -> Array:
        """E[R] = exp(−σ²)·mean, of shape (*batch, 3, 3)."""
        return _first_moment(self.mean, self.sigma)

    def entropy(self) -> Array:
        """−E[`log_prob`] (*batch): 0 for the uniform distribution, and negative for any other."""
        return _entropy(self.mean, self.sigma)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Rotations (*shape, *batch, 3, 3), differentiable in `mean` and `sigma`."""
        return _sample(self.mean, self.sigma, key, shape)

    def log_prob(self, R: ArrayLike) -> Array:
        """The log density (...) at R (..., 3, 3)."""
        return _log_prob(self.mean, self.sigma, R)

    def score(self, R: ArrayLike) -> Array:
        """The gradient (..., 3) of `log_prob(so3.plus(R, v))` in v, at v = 0."""
        return _score(self.mean, self.sigma, R)
