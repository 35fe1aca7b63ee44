"""Moments, entropy, divergence and fits, against quadrature."""

from functools import cache

import jax
import numpy as np
import pytest
from scipy import special

from jaxrot import grids, quat, so3
from jaxrot.distributions import IsotropicGaussian, MatrixFisher, kl
from tests.helpers import (
    assert_finite,
    close,
    finite_differences,
    float32_only,
    strict,
    with_jacobian,
)
from tests.test_distributions import MEAN, OTHER, fisher

BROAD = np.array([(0, 0, 0), (1, 1, 1), (5, 2, -1), (3, 3, -3), (6, 0, 0), (4, 4, 1)])
SHARP = np.array(
    [
        (1e3, 1e3, 1e3),
        (1e6, 1e6, 1e6),
        (1e6, 5e5, -2e5),
        (1e4, 1e4, 0),
        (3e5, 3e5, 1e5),
        (1e3, 500, 300),
    ]
)
SIGMAS = {
    "broad": np.array([0.3, 0.5, 0.9, 1.1, 1.5, 2]),
    "sharp": np.array([0.03, 1e-3, 1.2e-3, 0.01, 2e-3, 0.03]),
}


@cache
def rule(kind):
    """Rotations (n, 6, 3, 3) and weights (n, 6) that integrate over the uniform distribution.

    No grid resolves a sharp peak, so there it is Gauss and Hermite's rule around the mode.
    """
    if kind == "broad":
        R, w = map(np.asarray, grids.quadrature(40))
        return R[:, None].repeat(6, 1), w[:, None].repeat(6, 1)
    x, w = special.roots_hermitenorm(33)  # Padded, these are as many as the grid has.
    x, w = (
        np.stack(np.meshgrid(y, y, y), -1).reshape(-1, 1, 3) for y in (x, w * np.exp(x * x / 2))
    )
    widths = (SHARP.sum(axis=1, keepdims=True) - SHARP) ** -0.5
    haar = np.sinc(np.linalg.norm(x * widths, axis=-1) / (2 * np.pi)) ** 2 / (8 * np.pi**2)
    return np.asarray(MEAN @ so3.exp(x * widths) @ OTHER.T), (w * widths).prod(axis=-1) * haar


def by_quadrature(kind, name):
    """The distribution, the rule's rotations, their probabilities and their log densities."""
    R, w = rule(kind)
    if name == "fisher":
        p = MatrixFisher(F := fisher(BROAD if kind == "broad" else SHARP))
        log_density = np.sum(F * R, axis=(2, 3))
        log_density -= special.logsumexp(log_density, 0, w)
    else:
        p = IsotropicGaussian(MEAN @ OTHER.T, SIGMAS[kind])
        log_density = np.asarray(p.log_prob(R))
    close((chances := w * np.exp(log_density)).sum(axis=0), 1, 1e-6)
    return p, R, chances, log_density


every_kind = pytest.mark.parametrize("kind", SIGMAS)
both_classes = pytest.mark.parametrize("name", ["fisher", "isotropic"])


@pytest.mark.slow
@every_kind
@both_classes
@pytest.mark.x64
def test_moments_entropy_and_divergence(name, kind, dtype):
    p, R, chances, log_density = by_quadrature(kind, name)
    q, _, _, other = by_quadrature(kind, "fisher")
    if name == "fisher":
        q = MatrixFisher(1.5 * q.F)
        other = 1.5 * other - special.logsumexp(1.5 * other, 0, rule(kind)[1])
    with jax.enable_x64(dtype == np.float64), strict():
        p, q = jax.tree.map(lambda x: np.asarray(x, dtype), (p, q))
        moment, entropy, divergence = p.first_moment(), p.entropy(), kl(p, q)
    limit = 1e-5 if dtype == np.float32 or kind == "sharp" else 1e-8
    close(moment, np.einsum("nk,nkij->kij", chances, R), limit)
    close(entropy, -(chances * log_density).sum(axis=0), limit, limit)
    close(divergence, (chances * (log_density - other)).sum(axis=0), 3 * limit, 3 * limit)


@float32_only
@pytest.mark.slow
@every_kind
@both_classes
@pytest.mark.x64
def test_a_fit_to_the_distribution_itself(name, kind, dtype):
    p, R, chances, _ = by_quadrature(kind, name)
    with jax.enable_x64(dtype == np.float64), strict():
        found = type(p).fit(R.astype(dtype), chances.astype(dtype))
    limit = 2e-3 if dtype == np.float32 else 1e-4
    if name == "fisher":
        close((found.F - p.F) / np.maximum(abs(p.F).max(axis=(1, 2), keepdims=True), 1), 0, limit)
        close(found.mode()[1], MEAN @ OTHER.T, 1e-5)
    else:
        close(found.sigma, p.sigma, 0, limit)
        close(found.mean, p.mean, limit / 10)


@pytest.mark.slow
@pytest.mark.x64
def test_a_fit_is_the_likeliest_and_differentiable(rng):
    v, w = rng.normal(0, 0.2, (8, 3)), np.r_[rng.uniform(1, 2, 7), 0]
    v[0] = 2  # An outlier, so that the moments' answer is not the likeliest.

    def fitted(x):
        R = so3.exp(v * x[:3]).at[-1].set(np.nan)
        return MatrixFisher.fit(R, w * (1 + x[3] * np.arange(8)))

    x, both = np.array([1, 1, 1, 0.0]), with_jacobian(lambda x: fitted(x).F)
    F, jacobian = both(x)

    def likelihood(y):
        return w @ MatrixFisher(F + y.reshape(3, 3)).log_prob(so3.exp(v))

    close(finite_differences(likelihood, np.zeros(9), 1e-5), 0, 1e-6)
    close(jacobian, finite_differences(lambda x: both(x)[0], x, 1e-5), 1e-6, 1e-6)


@float32_only
@pytest.mark.slow
def test_samples_that_are_all_the_same_or_have_no_mean(dtype, eps):
    same, two, spread = (
        np.stack([MEAN] * 4),
        np.stack([MEAN, OTHER] * 2),
        quat.to_matrix(np.eye(4)),
    )
    # In the shape of the contract's degenerate samples, to share their programs.
    R = np.resize(np.stack([same, two, spread]), (35, 4, 3, 3)).swapaxes(0, 1).repeat(5, axis=0)
    w = np.ones(R.shape[:2])
    p, q = MatrixFisher.fit(R.astype(dtype), w), IsotropicGaussian.fit(R, w)
    assert_finite((p, q))
    close(p.F[0] * 2 * eps**1.5, MEAN, 0.01)
    close(p.F[2], 0, 1e-4)
    close(q.mean[0], MEAN, 8 * eps)
    close(q.sigma[0], eps**0.75, 0, 0.01)
    assert q.sigma[2] > 2
