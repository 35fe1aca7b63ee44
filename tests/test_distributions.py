import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, special, stats
from scipy.spatial.transform import Rotation

from jaxrot import sample, so3
from jaxrot._compiler.fusion.components import Vec
from jaxrot.distributions import (
    IsotropicGaussian,
    MatrixFisher,
    TangentNormal,
    _bingham,
    _isotropic,
)
from tests.helpers import (
    assert_finite,
    assert_portable,
    assert_rotation,
    close,
    finite_differences,
    float32_only,
    matrices,
    strict,
    unit,
)

KEY, LEVEL = jax.random.key(0), 1e-4
MEAN, OTHER, AXIS = matrices([0.4, -2, 1]), matrices([1, 0.5, -0.7]), unit([2, -6, 3])
SIGMAS = np.array([1e-3, 0.03, 0.3, 0.6, 0.999, 1.001, 2, 10])
ANGLES = np.array([0, 1e-6, 1e-3, 0.1, 0.2, 1, 3, np.pi - 1e-6])
COVARIANCES = np.stack([OTHER * d @ OTHER.T for d in [(0.04, 0.1, 0.02), (1, 0.5, 2), (30, 3, 9)]])
SPECTRA = np.array(
    [
        (0, 0, 0),
        (1, 1, 1),
        (5, 2, -1),
        (3, 3, -3),
        (40, 0, 0),
        (100, 100, -99),
        (1e4, 1e4, 1e4),
        (1e4, 50, -20),
    ]
)


def fisher(spectra):
    return MEAN * np.asarray(spectra, float)[..., None, :] @ OTHER.T


def quadrature():
    """Rotation vectors, and their weights under the uniform distribution."""
    x, w = np.polynomial.legendre.leggauss(48)
    angle, (axes, areas) = np.pi * (x + 1) / 2, integrate.lebedev_rule(65)
    weights = np.outer(w * (1 - np.cos(angle)) / 2, areas / (4 * np.pi))
    return (angle[:, None, None] * axes.T).reshape(-1, 3), weights.ravel()


BROAD = {
    "IsotropicGaussian": (IsotropicGaussian, MEAN, np.array([0.3, 0.9, 1.5])),
    "TangentNormal": (TangentNormal, MEAN, COVARIANCES),
    "MatrixFisher": (MatrixFisher, fisher(SPECTRA[1:4])),
}
each = pytest.mark.parametrize("name", BROAD)


def broad(name, dtype):
    cls, *parameters = BROAD[name]
    return cls(*(x.astype(dtype) for x in parameters))


@each
@pytest.mark.slow
def test_density_integrates_to_one_and_samples_match_it(name, dtype, eps):
    distribution, (v, weights) = broad(name, dtype), quadrature()
    R = MEAN @ matrices(v)
    mass = weights[:, None] * np.exp(
        np.asarray(distribution.log_prob(R[:, None].astype(dtype)), float)
    )
    close(mass.sum(axis=0), 1, 1e-9 + 32 * eps)

    def features(R):
        return np.concatenate([R, (MEAN.T @ R) ** 2], axis=-1).reshape(*R.shape[:-2], 18)

    drawn = distribution.sample(KEY, (50_000,))
    assert (drawn.shape, drawn.dtype) == ((50_000, 3, 3, 3), dtype)
    assert_rotation(drawn, 16 * eps)
    found = features(np.asarray(drawn, float))
    close((found.mean(axis=0) - mass.T @ features(R)) / stats.sem(found), 0, 4.5)


@each
@pytest.mark.slow
@pytest.mark.x64
def test_contract(name, rng):
    """Derivatives to second order at and off the mode, transforms, dtypes, NaN and lowering."""
    distribution = jax.tree.map(lambda x: x[1] if len(x.shape) != 2 else x, broad(name, np.float64))
    R = np.stack([MEAN @ OTHER.T if name == "MatrixFisher" else MEAN, OTHER + 1e-3])
    if name == "TangentNormal":
        distribution = TangentNormal(MEAN, COVARIANCES[0])  # Its spike at the mean is negligible.

    def objective(distribution, R):
        drawn = distribution.sample(KEY, (2,))[:, 0, 1] if name == "TangentNormal" else 0
        return jnp.sum(distribution.log_prob(R) + drawn)

    both = jax.value_and_grad(objective, (0, 1))
    along = jax.jit(lambda x, dx: jax.jvp(both, x, dx))
    x = distribution, R
    dx = jax.tree.map(lambda a: 0.1 * rng.normal(size=a.shape), x)
    with strict():
        ahead, behind = (
            along(jax.tree.map(lambda a, d, h=h: a + h * d, x, dx), dx)[0] for h in (1e-5, -1e-5)
        )
        close(along(x, dx)[1], jax.tree.map(lambda a, b: (a - b) / 2e-5, ahead, behind), 1e-6, 1e-6)
        single = jax.tree.map(lambda a: a.astype(np.float32), x)
        assert_portable(lambda: (both(*single), single[0].sample(KEY)), [])
        with jax.debug_nans(True), jax.disable_jit():
            assert_finite(objective(*single))
        half = jax.tree.map(lambda a: a.astype(jnp.bfloat16), x)
        assert jax.eval_shape(objective, *half).dtype == jnp.bfloat16

    pair = jax.tree.map(lambda a: jnp.stack([a, a.at[(0,) * a.ndim].set(jnp.nan)]), single[0])
    draw = jax.vmap(lambda d, key: d.log_prob(d.sample(key)))
    assert np.isfinite(jax.jit(draw)(pair, jax.random.split(KEY))).tolist() == [True, False]


def heat_kernel(angle, sigma):
    """The defining series where it converges quickly, and many of Poisson's images elsewhere."""
    if sigma > 0.2:
        terms = [
            (2 * n + 1) * mp.exp(-n * (n + 1) * sigma**2 / 2) * mp.sin((n + 0.5) * angle)
            for n in range(80)
        ]
        return mp.log(mp.fsum(terms) / mp.sin(angle / 2))
    images = [
        (-1) ** k * (r := angle - 2 * mp.pi * k) * mp.exp(-(r**2) / (2 * sigma**2))
        for k in range(-4, 5)
    ]
    return (
        mp.log(mp.sqrt(2 * mp.pi) / sigma**3 * mp.fsum(images) / mp.sin(angle / 2)) + sigma**2 / 8
    )


def test_isotropic_log_prob_and_score_against_mpmath(dtype, eps):
    angles = ANGLES[:-1]
    R = matrices(angles[:, None] * AXIS).astype(dtype)
    distribution = IsotropicGaussian(np.eye(3, dtype=dtype), SIGMAS[:, None].astype(dtype))
    with mp.workdps(100):
        grid = [[(mp.mpf(a) + 1e-30, mp.mpf(float(dtype(s)))) for a in angles] for s in SIGMAS]
        exact = np.array([[heat_kernel(*p) for p in row] for row in grid], float)
        slopes = [[mp.diff(heat_kernel, p, (1, 0)) for p in row] for row in grid]
    close(distribution.log_prob(R), exact, 16 * eps, 16 * eps)
    close(distribution.score(R), np.array(slopes, float)[..., None] * AXIS, 64 * eps, 32 * eps)
    assert_finite(distribution.score(matrices(np.pi * AXIS).astype(dtype)))


@pytest.mark.slow
def test_isotropic_angles_are_exact_quantiles(dtype, eps):
    """Each sample's angle has the quantile of its normal vector's length."""
    count = 4000
    drawn = IsotropicGaussian(np.eye(3, dtype=dtype), SIGMAS.astype(dtype)).sample(KEY, (count,))
    angles = np.asarray(so3.angle(drawn), float)
    normal = np.asarray(jax.random.normal(KEY, (count, len(SIGMAS), 3), dtype), float)
    for k, sigma in enumerate(SIGMAS):
        n = np.arange(1, 10 / sigma + 5)
        decay = (2 * n + 1) * np.exp(-n * (n + 1) * sigma**2 / 2)
        a = angles[: count if sigma > 0.01 else 200, k, None]
        cdf = (a - np.sin(a))[:, 0] + (np.sin(n * a) / n - np.sin((n + 1) * a) / (n + 1)) @ decay
        close(
            cdf / np.pi,
            stats.maxwell.cdf(np.linalg.norm(normal[: len(a), k], axis=1)),
            1e-10 + 16 * eps,
        )


@float32_only
@pytest.mark.slow
def test_isotropic_samples_are_reparameterised(dtype):
    """E tr R = 3·exp(−σ²)."""
    sigma = SIGMAS.astype(dtype)

    def traces(sigma):
        return jnp.trace(
            IsotropicGaussian(np.eye(3, dtype=dtype), sigma).sample(KEY, (20_000,)),
            axis1=2,
            axis2=3,
        )

    slopes = np.asarray(jax.jit(lambda s: jax.jvp(traces, (s,), (0 * s + 1,))[1])(sigma), float)
    close(
        (slopes.mean(axis=0) + 6 * SIGMAS * np.exp(-(SIGMAS**2))) / (stats.sem(slopes) + 1e-9), 0, 4
    )


def test_tangent_normal_log_prob_against_a_long_sum(dtype, eps):
    covariances = np.r_[COVARIANCES, 1e-6 * COVARIANCES[1:], 4 * COVARIANCES[2:]].astype(dtype)
    angles = ANGLES[1:]
    lengths = angles[:, None] + 2 * np.pi * np.arange(-40, 41)
    volume = 2 * np.pi**2 * lengths**2 / np.sin(angles[:, None] / 2) ** 2
    exact = [
        special.logsumexp(
            stats.multivariate_normal(cov=C).logpdf(lengths[..., None] * AXIS), 1, volume
        )
        for C in covariances.astype(float)
    ]
    distribution = TangentNormal(np.eye(3, dtype=dtype), covariances[:, None])
    close(
        distribution.log_prob(matrices(angles[:, None] * AXIS).astype(dtype)),
        exact,
        32 * eps,
        32 * eps,
    )


def fisher_log_normaliser(spectrum):
    """log c − Σs, as an integral of Bessel functions."""
    a, b, c = sorted(spectrum, reverse=True)

    def integrand(t):
        return (
            special.i0e((a - b) * t / 2)
            * special.i0e((a + b) * (2 - t) / 2)
            * np.exp(-(b + c) * t)
            / 2
        )

    edges = np.r_[10.0 ** np.arange(-6, 1), 2 - 10.0 ** np.arange(-6, 0)]
    return np.log(
        integrate.quad(integrand, 0, 2, points=edges, epsabs=0, epsrel=1e-13, limit=200)[0]
    )


@pytest.mark.versions
def test_fisher_log_prob_against_bessel_integrals(dtype, eps):
    diagonal = (np.eye(3) * SPECTRA[:, None]).astype(dtype)
    drop = 2 * np.sin(ANGLES / 2) ** 2 * (SPECTRA @ (1 - AXIS**2))[:, None]
    exact = -drop - np.array([fisher_log_normaliser(s) for s in SPECTRA])[:, None]
    R = matrices(ANGLES[:, None] * AXIS)
    close(
        MatrixFisher(diagonal[:, None]).log_prob(R.astype(dtype)), exact, 1e-12 + 32 * eps, 32 * eps
    )
    # Rounding a turned F moves each singular value by eps times the largest.
    turned = MatrixFisher(fisher(SPECTRA)[:, None].astype(dtype)).log_prob(
        (MEAN @ R @ OTHER.T).astype(dtype)
    )
    close((turned - exact) / (1 + SPECTRA[:, :1]), 0, 1e-12 + 32 * eps)


@float32_only
@pytest.mark.slow
def test_fisher_gradient_of_the_log_normaliser_is_the_mean(dtype, eps):
    F, count = fisher(SPECTRA).astype(dtype), 20_000
    gradient = jax.jit(jax.grad(lambda F: MatrixFisher(F).log_prob(np.eye(3, dtype=dtype)).sum()))(
        F
    )
    slopes = [1 + finite_differences(fisher_log_normaliser, s, 1e-4) for s in SPECTRA]
    close(np.eye(3) - gradient, fisher(slopes), 1e-8 + 1024 * eps)
    drawn = MEAN.T @ np.asarray(MatrixFisher(F).sample(KEY, (count,)), float) @ OTHER
    close((drawn.mean(axis=0) - np.eye(3) * np.array(slopes)[:, None]) / stats.sem(drawn), 0, 4.5)


@pytest.mark.slow
def test_fisher_of_any_concentration():
    """So narrow, it is a normal distribution along each axis that is not free."""
    scale = np.float32([1e8, 1e16, 1e30])[:, None, None, None]
    p = MatrixFisher(scale * np.float32(fisher([(3, 2, 1), (1, 0, 0), (1, 1, -1)])))
    precisions = np.float64(scale[:, 0, 0]) * [3, 4, 5]
    normal = stats.norm(0, precisions**-0.5).entropy().sum(axis=1) - np.log(8 * np.pi**2)
    entropy, mean = p.entropy(), p.first_moment()
    close((entropy[:, 0], mean[:, 0]), (normal, MEAN @ OTHER.T), 1e-6, 1e-6)
    close(OTHER[:, 0] @ mean[:, 1].mT, MEAN[:, 0], 1e-6)
    assert (entropy < 0).all()
    assert abs(mean).max() <= 1


@pytest.mark.slow
@pytest.mark.x64
def test_fisher_from_bingham(rng):
    A, R = rng.normal(size=(4, 4)), sample.uniform(KEY, (20,))
    q = Rotation.from_matrix(np.array(R)).as_quat(scalar_first=True)
    difference = MatrixFisher.from_bingham(A).log_prob(R) - np.einsum("ni,ij,nj->n", q, A, q)
    close(difference, difference[0], 1e-13)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: IsotropicGaussian(MEAN, [1, -2]),
            "IsotropicGaussian: `sigma` must not be negative",
        ),
        (lambda: TangentNormal(MEAN, -np.eye(3)), "`covariance` must be positive definite"),
        (
            lambda: TangentNormal(MEAN, np.diag([1, 1, 0])).log_prob(MEAN),
            "TangentNormal.log_prob: `covariance` must be positive definite",
        ),
        (lambda: MatrixFisher(np.eye(4)), r"MatrixFisher: `F` must have shape \(..., 3, 3\)"),
        (
            lambda: MatrixFisher(MEAN).log_prob([1, 2]),
            r"MatrixFisher.log_prob: `R` must have shape",
        ),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@float32_only
@pytest.mark.slow
@pytest.mark.optimised
def test_fisher_samples_have_an_unbiased_gradient(dtype, rng):
    """Against the score function: d E[f] = E[(f − mean)·tr dFᵀR], on other samples."""
    spectra = np.array([(0, 0, 0), (1, 1, 1), (5, 2, -1), (30, 0, 0), (9, 9, -9), (900, 500, 20)])
    F, dF, count = fisher(spectra), rng.normal(size=(len(spectra), 3, 3)), 100_000
    A = rng.normal(size=(3, 3))

    def drawn(F):
        R = MatrixFisher(F).sample(KEY, (count,))
        return R, jnp.sin(jnp.sum(R * A[None, None].astype(dtype), axis=(-2, -1)))

    (R, f), (_, slopes) = jax.device_get(
        jax.jit(lambda F: jax.jvp(drawn, (F,), (dF.astype(dtype),)))(F.astype(dtype))
    )
    f, score = np.float64(f), np.sum(np.float64(R) * dF, axis=(-2, -1))
    differences = slopes - (f - f.mean(axis=0)) * (score - score.mean(axis=0))
    close(differences.mean(axis=0) / stats.sem(differences), 0, 4)
    assert (abs(slopes.mean(axis=0)) > 6 * stats.sem(differences)).sum() >= 4


@pytest.mark.slow
@pytest.mark.parametrize("count", [20, 200], ids=["integrated", "from a table"])
def test_a_fisher_samples_tilt_keeps_its_quantile(count):
    """Also for a long, thin distribution, and in the tails."""
    values = np.array([(0, 0.1, 0.2, 0.3), (0, 1, 3, 100), (0, 0.1, 21, 1e6), (0, 1e6, 2e6, 3e6)])
    roots, quantiles = np.linspace(0, 1, 20_001), special.expit(np.linspace(-7, 7, count))

    def tilts(values, end):
        (_, b, c, d), sin = values, np.sin(end * roots**2)
        bessels = special.i0e(b * (1 - sin**2) / 2) * special.i0e((d - c) * sin**2 / 2)
        density = roots * np.sin(2 * end * roots**2) * np.exp(-c * sin**2) * bessels
        cdf = integrate.cumulative_simpson(density, initial=0)
        return end * np.interp(quantiles, cdf / cdf[-1], roots) ** 2

    eta, exact = [], []
    for row in values:
        end, steps = min(np.pi / 2, 5 / (row[2] + 1) ** 0.5), 1e-3 * np.diag(row + 1)[1:]
        eta.append(tilts(row, end))
        exact.append([(tilts(row + h, end) - tilts(row - h, end)) / 2e-3 for h in steps])
    eta, columns = np.float32(eta), np.float32(values.T[..., None])
    found = jax.jit(_bingham._tilt_speeds)(eta, Vec(*columns))
    for k, speed in enumerate(found):
        close(((columns[k + 1] + 1) * speed - np.array(exact)[:, k]) / eta.std(1)[:, None], 0, 1e-3)


@pytest.mark.slow
@pytest.mark.x64
def test_the_table_of_isotropic_angles_is_the_exact_map():
    radius = np.linspace(0.3, 4, 4000)[:, None].repeat(3, axis=1)
    sigma = np.array([[0.01, 0.7, 5]])
    exact, tabled = (
        jax.jit(_isotropic._stretch)(radius.astype(x), sigma.astype(x))
        for x in (np.float64, np.float32)
    )
    close(tabled, exact, 0, 1e-4)


@pytest.mark.slow
def test_an_isotropic_gaussian_as_sigma_goes_to_zero():
    sigma = np.float32([0, 1e-30, 1e-12, 1e-5])
    normal = np.float64(jax.random.normal(KEY, (4, 3)))

    def turns(sigma):
        return so3.log(IsotropicGaussian(np.eye(3), sigma).sample(KEY))

    close(IsotropicGaussian(MEAN, 0 * sigma).sample(KEY), MEAN, 3e-7)
    v, slope = jax.jit(lambda s: jax.jvp(turns, (s,), (1 + 0 * s,)))(sigma)
    close((v, slope), (sigma[:, None] * normal, normal), 0, 1e-4)
    assert np.isnan(jax.jit(turns)(-sigma)[1:]).all()

    # The others are normal distributions of v, against the volume 8π² of all rotations.
    p, R = IsotropicGaussian(np.eye(3), sigma), so3.exp(sigma[:, None] * normal)
    s, z, volume = np.float64(sigma[1:, None]), normal[1:], np.log(8 * np.pi**2)
    close(p.log_prob(R)[1:], stats.norm(0, s).logpdf(s * z).sum(axis=1) + volume, 0, 1e-6)
    close(p.score(R)[1:], -z / s, 0, 1e-5)
    close(p.entropy()[1:], 3 * stats.norm(0, s[:, 0]).entropy() - volume, 0, 1e-6)
    assert (p.log_prob(R)[0], p.log_prob(so3.exp(normal))[0]) == (np.inf, -np.inf)
    assert p.entropy()[0] == -np.inf
    assert np.isnan(p.score(R)[0]).all()


@pytest.mark.slow
def test_a_masked_sigma_of_zero_leaves_the_gradient_finite():
    def loss(sigma, mean):
        p = IsotropicGaussian(mean, sigma)
        R = p.sample(KEY)
        return jnp.where(sigma > 0, p.log_prob(R) + p.score(R)[:, 0] + p.entropy(), 0).sum()

    assert_finite(jax.jit(jax.value_and_grad(loss, (0, 1)))(np.float32([0, 0.3]), MEAN))


@pytest.mark.slow
def test_a_singular_covariance_can_be_sampled(rng):
    roots = np.zeros((203, 3, 2))
    roots[1, 2, 0], roots[2, 1:] = 0.1, np.diag([0.1, 0.2])
    roots[3:] = 0.1 * rng.normal(size=(200, 3, 2)) * rng.choice([0, 1e-3, 1], (200, 1, 2))
    covariance = roots @ roots.mT
    v = np.float64(so3.log(TangentNormal(np.eye(3), covariance).sample(KEY, (2000,))))
    close(v[:, 0], 0, 0)
    close(v[:, 1, :2], 0, 0)
    size = np.maximum(abs(covariance).max(axis=(1, 2), keepdims=True), 1e-30)
    close((np.einsum("nki,nkj->kij", v, v) / len(v) - covariance) / size, 0, 0.15)
    traced = jax.jit(lambda C: TangentNormal(np.eye(3), C).log_prob(MEAN))
    assert np.isnan(traced(covariance[:3])).all()
