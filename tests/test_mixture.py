"""Mixtures, every distribution's score, and the distribution of a network's output."""

import jax
import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.transform import Rotation

from jaxrot import heads, so3
from jaxrot.distributions import IsotropicGaussian, MatrixFisher, Mixture, TangentNormal
from tests.helpers import (
    AWKWARD,
    assert_finite,
    assert_rotation,
    close,
    finite_differences,
    matrices,
    strict,
)
from tests.test_distributions import COVARIANCES, KEY, MEAN, SPECTRA, fisher, quadrature

MEANS = MEAN @ matrices([[0, 0, 0], [0, 2, 0], [1, 1, -2]])
LOGITS = np.array([[0.3, -1, 1], [1e4, -np.inf, 1e4]])
COMPONENTS = {
    "IsotropicGaussian": lambda: IsotropicGaussian(MEANS, [0.3, 0.9, 1.5]),
    "TangentNormal": lambda: TangentNormal(MEANS, 3 * COVARIANCES[0]),
    "MatrixFisher": lambda: MatrixFisher(fisher(SPECTRA[1:4])),
}
each = pytest.mark.parametrize("name", COMPONENTS)


@pytest.mark.slow
def test_a_mixture_is_the_weighted_sum_and_its_samples_follow_it():
    (v, weights), components = quadrature(), COMPONENTS["IsotropicGaussian"]()
    R, mixture = matrices(v), Mixture(LOGITS, components)
    with strict():
        log_prob, drawn = mixture.log_prob(R[:, None]), mixture.sample(KEY, (20_000,))
    parts = np.float64(components.log_prob(R[:, None, None]))
    close(log_prob, special.logsumexp(parts + special.log_softmax(LOGITS, -1), -1), 1e-6, 1e-6)
    mass = weights[:, None] * np.exp(np.float64(log_prob))
    close(mass.sum(axis=0), 1, 1e-5)
    assert drawn.shape == (20_000, 2, 3, 3)
    for power in 1, 2:
        found, exact = np.float64(drawn) ** power, np.einsum("nb,nij->bij", mass, R**power)
        close((found.mean(axis=0) - exact) / stats.sem(found), 0, 4.5)


@each
@pytest.mark.slow
def test_scores_are_the_differences_of_log_prob(name):
    """At the first mean, at half turns from it, and between.

    At a half turn the curvature is (π/σ²)², which magnifies the rounding of R in float32.
    """
    R = (MEAN @ matrices(AWKWARD))[:, None]

    def both():
        return COMPONENTS[name](), Mixture(LOGITS, COMPONENTS[name]())

    with strict():
        scores = [p.score(R) for p in both()]
    with jax.enable_x64(True):
        for p, score in zip(both(), scores, strict=True):
            exact = finite_differences(lambda v, p=p: p.log_prob(R @ matrices(v)), np.zeros(3))
            close(score, exact, 1e-3, 1e-5)
            close(p.score(R), exact, 1e-6, 1e-6)


@pytest.mark.slow
def test_a_10d_output_is_a_bingham_distribution_about_the_heads_rotation(rng):
    x, (v, weights) = rng.normal(0, 3, (5, 10)).astype(np.float32), quadrature()
    A = np.zeros((5, 4, 4))
    A[:, *np.triu_indices(4)] = x
    q = Rotation.from_rotvec(v).as_quat(scalar_first=True)
    energy = np.einsum("ni,kij,nj->nk", q, A + np.triu(A, 1).mT, q)
    p = MatrixFisher.from_10d(x)
    close(p.log_prob(matrices(v)[:, None]), -energy - np.log(weights @ np.exp(-energy)), 2e-5)
    close(p.mode(), heads.from_10d(x), 1e-6)


@pytest.mark.slow
def test_a_probabilistic_head_is_finite_for_any_output(rng):
    ties = [np.zeros(11), np.ones(11), np.eye(11)[1], np.eye(11)[5], -np.eye(11)[3]]
    shapes = np.r_[rng.uniform(-1, 1, (30, 3, 11)), np.stack([ties] * 3, axis=1)]
    outputs = np.float32([1e-38, 1e-20, 1, 1e9, 1e20, 3e38])[:, None, None, None] * shapes

    def head(y):
        p = Mixture(y[..., 0], MatrixFisher.from_10d(y[..., 1:]))
        return p.log_prob(MEAN).mean(), (p.score(MEAN), p.sample(KEY))

    run = jax.jit(jax.value_and_grad(head, has_aux=True))
    with jax.debug_nans(True):
        (loss, (score, drawn)), gradient = run(np.float32(outputs))
    assert_finite((loss, score, gradient))
    assert_rotation(drawn, 1e-6)


@pytest.mark.slow
def test_a_component_of_no_weight_has_no_say_and_nan_stays_in_its_item():
    components = IsotropicGaussian(MEANS[:2], [0.0, 0.5])
    p = Mixture([[-np.inf, 3], [np.nan, 3]], components)
    found = jax.jit(lambda p: (p.log_prob(MEAN), p.score(MEAN), p.sample(KEY, (50,))[:, :, 0].T))(p)
    close(
        (found[0][0], found[1][0]), (components.log_prob(MEAN)[1], components.score(MEAN)[1]), 1e-5
    )
    assert (found[2][:, 0].std(axis=-1) > 0.1).all()
    assert all(np.isnan(x).all() for x in (found[0][1], found[1][1], found[2][:, 1]))


THREE = MatrixFisher(MEANS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Mixture([0, 0], THREE), r"Mixture: `logits` must have shape \(..., 3\), got \(2,"),
        (lambda: Mixture([0], MatrixFisher(MEAN)), "`components` must have a last batch axis"),
        (lambda: Mixture([0], [THREE]), "`components` must be one IsotropicGaussian, .* got list"),
        (lambda: Mixture(LOGITS, THREE).score(MEANS), "Mixture.score: `R` must have batch axes"),
        (lambda: Mixture(LOGITS, THREE).sample(0), "Mixture.sample: `key` must be"),
        (lambda: MatrixFisher.from_10d(np.ones(9)), r"from_10d: `x` must have shape \(..., 10\)"),
        (lambda: TangentNormal(MEAN, 0 * MEAN).score(MEAN), "score: `covariance` must be positive"),
    ],
)
def test_errors(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2, 1000])
def test_components_are_chosen_by_their_weights(count, rng):
    logits, angles = rng.normal(size=count), np.arange(count) * 3 / count
    logits[1::3] = -np.inf
    means = np.where(np.isinf(logits)[:, None, None], np.nan, so3.about_z(angles))
    R = Mixture(logits, IsotropicGaussian(means, 0.0)).sample(KEY, 200_000)
    assert_finite(R)
    seen = np.bincount(np.rint(so3.angle(R) * count / 3).astype(int), minlength=count)
    expected = 200_000 * special.softmax(logits)
    assert (abs(seen - expected) <= 5 * expected**0.5).all()
