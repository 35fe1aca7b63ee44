import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxrot import sample
from jaxrot.distributions import MatrixFisher
from jaxrot.montecarlo import Estimate, Posterior, expectation, merge, posterior
from tests.helpers import close, cpu_mesh, finite_differences, strict
from tests.test_distributions import fisher, fisher_log_normaliser

KEY, SPECTRUM = jax.random.key(7), np.array([3.0, 2, -0.5])
F = np.float32(fisher(SPECTRUM))


def exact(spectrum):
    """log E exp(tr FᵀR), and the mean of R under that density."""
    slopes = 1 + finite_differences(fisher_log_normaliser, spectrum, 1e-4)
    return fisher_log_normaliser(spectrum) + spectrum.sum(), fisher(slopes)


def fisher_posterior(key, n, F=F, offset=0.0, **options):
    return posterior(lambda R: offset + jnp.sum(F * R), key, n, lambda R: R, **options)


def by_definition(log, values):
    """In float64, with Bessel's correction on the effective count."""
    log, values = np.float64(log), np.asarray(values) + np.zeros((), float)
    n, w = len(log), special.softmax(log)
    mean, effective = w @ values, 1 / (w @ w)
    variance = w**2 @ abs(values - mean) ** 2 * effective / (effective - 1)
    evidence = special.logsumexp(log) - np.log(n)
    return Posterior(evidence, np.std(n * w, ddof=1) / n**0.5, mean, variance**0.5, effective, n)


@jax.jit
def given(log, values, chunk_size=100):
    """The posterior of exactly these samples. It finds each chunk by its key."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, jnp.arange(len(log) // chunk_size + 1))

    def indices(key, shape):
        return jnp.argmax(keys == key) * chunk_size + jnp.arange(shape[0])

    def item(x):  # The surplus of the last chunk is NaN, and must not count.
        return lambda k: jax.tree.map(lambda x: x.at[k].get(mode="fill"), x)

    return posterior(item(log), KEY, len(log), item(values), sampler=indices, chunk_size=chunk_size)


@pytest.mark.slow
def test_it_is_the_weighted_mean_of_exactly_its_samples(rng):
    n = 1050
    wide = np.float32([1, 1e-30, 1e30] + [1] * 17) * rng.normal(size=(n, 20)).astype(np.float32)
    waves = np.exp(1j * wide[:, :1]).astype(np.complex64)
    logs = [
        rng.normal(0, 0.5, n),
        rng.normal(-1e4, 1e-2, n),
        np.linspace(-1e4, 1e4, n).clip(max=8000),  # Each chunk dwarfs all before it.
        np.where((np.arange(n) < 300) | (wide[:, 0] < 0), -np.inf, 1e30),
    ]
    for log in map(np.float32, logs):
        with strict():
            found = given(log, np.where(np.isinf(log)[:, None], np.nan, wide)), given(log, waves)
        for result, values in zip(found, (wide, waves), strict=True):
            expected, size = by_definition(log - log.max(), values), abs(values).max(axis=0)
            close(result.log_evidence, expected.log_evidence + log.max(), 1e-6, 1e-7)
            close(result.mean / size, expected.mean / size, 1e-7)
            close(result[3:], expected[3:], 0, 1e-5)
            rounding = 3.4e-8 * abs(log.max())
            close(result[1], np.hypot(expected.log_evidence_stderr, rounding), 0, 0.02)


@pytest.mark.slow
def test_likelihoods_that_are_zero_not_numbers_or_held_by_one_sample():
    def with_one(value, others=0.0):
        log = np.full(1050, others, np.float32)
        log[444] = value
        return given(log, np.arange(1050, dtype=np.float32))

    for bad in np.nan, np.inf:
        assert np.isnan(jax.tree.leaves(with_one(bad))).all()
        assert np.isnan(jax.tree.leaves(merge(with_one(bad), with_one(0)))).all()
    nothing, lone, flat = with_one(-np.inf, -np.inf), with_one(5, -np.inf), with_one(0)
    np.testing.assert_equal(np.array(nothing), [-np.inf, np.inf, np.nan, np.inf, 0, 1050])
    close(tuple(lone), (5 - np.log(1050), np.inf, 444, np.inf, 1, 1050), 1e-5)
    padded = by_definition(np.repeat([-np.inf, 0], 1050), np.arange(2100) % 1050)
    close(merge(nothing, flat), padded, 0, 1e-5)
    close(merge(lone, lone).effective_count, 2, 1e-5)


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize(("quasi", "chunk"), [(False, 2000), (True, 200)])
def test_error_bars_cover_the_matrix_fishers_closed_forms(quasi, chunk):
    def runs(offset):
        return jax.lax.map(
            lambda key: fisher_posterior(key, 6000, offset=offset, chunk_size=chunk, quasi=quasi),
            jax.random.split(KEY, 300),
        )

    runs, (evidence, mean) = jax.jit(runs), exact(SPECTRUM)
    effective = 6000 * np.exp(2 * evidence - exact(2 * SPECTRUM)[0])
    for offset in -1e4, 0.0, 1e4:
        found = jax.device_get(runs(offset))
        errors = (
            (np.float64(found.log_evidence) - offset - evidence) / found.log_evidence_stderr,
            (found.mean - mean) / found.stderr,
        )
        for z in errors:
            close(np.mean(abs(z) < 2), 0.95, 0.04)
            close(np.sqrt(np.mean(z**2)), 1, 0.15)
        close(found.effective_count.mean(), effective, 0, 0.02)
    each = [jax.tree.map(lambda x, k=k: x[k], jax.device_get(runs(0.0))) for k in range(4)]
    merged = merge(*each)
    close(merged.effective_count, 4 * effective, 0, 0.1)
    for name in "log_evidence_stderr", "stderr":
        typical = np.sqrt(np.mean([getattr(x, name) ** 2 for x in each], axis=0))
        close(getattr(merged, name), typical / 2, 0, 0.15)


def about_a_peak(concentration, runs):
    """For L = exp(concentration·tr R), each run's errors of the evidence and of the mean trace."""

    def evidence(c):
        return np.log(special.ive(0, 2 * c) - special.ive(1, 2 * c)) + 3 * c

    trace = finite_differences(evidence, concentration, 1e-3)
    errors = np.float64(runs.log_evidence) - evidence(concentration), runs.mean - trace
    return np.array(errors), np.array([runs.log_evidence_stderr, runs.stderr])


@jax.jit
def from_a_proposal(concentration):
    near = MatrixFisher(concentration * jnp.eye(3))

    def log_weight(R):
        return 300 * jnp.trace(R) - near.log_prob(R)

    def run(key):
        return posterior(log_weight, key, 20_000, jnp.trace, sampler=near.sample)

    return jax.lax.map(run, jax.random.split(KEY, 200))


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize(
    ("concentration", "least_finite"),
    [(3000, 0), (1000, 0), (600, 0), (375, 0.97), (200, 1), (15, 1), (2, 0)],
)
def test_error_bars_are_honest_for_any_proposal(concentration, least_finite):
    errors, bars = about_a_peak(300, from_a_proposal(np.float32(concentration)))
    assert (np.mean(abs(errors) < 2 * bars, axis=1) >= 0.9).all()
    assert (np.mean(abs(errors) < 4 * bars, axis=1) >= 0.97).all()
    assert np.isfinite(bars).mean() >= least_finite


@jax.jit
def from_two_spirals(concentration):
    def run(key):
        options = {"quasi": True, "chunk_size": 2**15}
        return posterior(lambda R: concentration * jnp.trace(R), key, 2**15, jnp.trace, **options)

    return jax.lax.map(run, jax.random.split(KEY, 200))


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize(
    ("concentration", "rms", "bar"),
    [(1, 1e-4, 1e-3), (5, 1e-3, 1e-2), (50, 0.02, 0.5), (200, 1, np.inf), (1000, np.inf, np.inf)],
)
def test_quasi_traces_out_a_peak_with_an_honest_error_bar(concentration, rms, bar):
    errors, bars = about_a_peak(concentration, from_two_spirals(np.float32(concentration)))
    assert np.sqrt(np.mean(errors[0] ** 2)) < rms
    assert np.median(bars[0]) <= bar
    assert (np.mean(abs(errors) < 2 * bars, axis=1) >= 0.95).all()


@pytest.mark.slow
def test_quasi_counts_exactly_its_samples_however_they_are_dealt():
    for n in 5, 1003:
        found = jax.jit(lambda key, n=n: posterior(lambda R: 2.0, key, n, jnp.trace, quasi=True))(
            KEY
        )
        close((found.log_evidence, found.effective_count), (2, n), 0, 1e-6)
        assert abs(found.mean) < 3 * found.stderr
        assert np.isfinite(found.stderr) == (n > 10)


@pytest.mark.slow
def test_a_proposal_that_is_too_narrow_warns_and_merging_does_not_hide_it():
    near = MatrixFisher(1000 * jnp.eye(3))

    def run(key):
        return posterior(
            lambda R: 300 * jnp.trace(R) - near.log_prob(R), key, 10**5, sampler=near.sample
        )

    with pytest.warns(UserWarning, match="hold most of the variance.*wider than the posterior"):
        runs = list(map(run, jax.random.split(KEY, 3)))
    assert (pooled := merge(*runs)).effective_count > 100
    assert pooled.log_evidence_stderr == np.inf


@pytest.mark.slow
def test_merge_pools_batches_item_by_item():
    def runs(key):
        return jax.vmap(jax.vmap(lambda x: fisher_posterior(key, 6000, offset=x)))(offsets)

    offsets, (evidence, mean) = jnp.array([[0.0, -200, 1e3]] * 2), exact(SPECTRUM)
    a, b = map(jax.jit(runs), jax.random.split(KEY))
    merged = merge(a, b)
    close(merged.log_evidence, offsets + evidence, 4 * merged.log_evidence_stderr.max())
    close((merged.mean - mean) / merged.stderr, 0, 4)
    close(merged.log_evidence_stderr, a.log_evidence_stderr / 2**0.5, 0, 0.1)
    close(merged, jax.vmap(jax.vmap(merge))(a, b), 0, 1e-6)
    sizes = np.float32([1e-20, 1, 1e20])
    a, b = Estimate(sizes, sizes / 10, 50), Estimate(3 * sizes, sizes / 10, 50)
    close(merge(a, b), jax.vmap(merge)(a, b), 0, 1e-6)
    close(merge(a, b).mean, 2 * sizes, 0, 1e-6)


@pytest.mark.slow
def test_a_rotation_and_a_shift_are_inferred_together():
    def prior(key, shape):
        turning, shifting = jax.random.split(key)
        return sample.uniform(turning, shape), jax.random.normal(shifting, shape)

    found = posterior(
        lambda x: jnp.sum(F * x[0]) + x[1] / 2, KEY, 10**5, lambda x: x, sampler=prior
    )
    evidence, mean = exact(SPECTRUM)
    close(found.log_evidence, evidence + 1 / 8, 4 * found.log_evidence_stderr)
    for value, stderr, expected in zip(found.mean, found.stderr, (mean, 0.5), strict=True):
        assert np.isfinite(stderr).all()
        assert (abs(value - expected) < 4 * stderr).all()


@pytest.mark.slow
def test_a_narrow_peak_warns_and_the_cure_works():
    spectrum = np.array([5e3, 3e3, 2e3])
    narrow, (evidence, mean) = np.float32(fisher(spectrum)), exact(spectrum)
    with pytest.warns(UserWarning, match=r"posterior: the effective count is 1\b.* `sampler`"):
        posterior(lambda R: jnp.sum(narrow * R), KEY, 20_000)
    near = MatrixFisher(0.7 * narrow)
    found = posterior(
        lambda R: jnp.sum(narrow * R) - near.log_prob(R),
        KEY,
        20_000,
        lambda R: R,
        sampler=near.sample,
    )
    assert found.log_evidence_stderr < 0.01
    close(found.log_evidence, evidence, 4 * found.log_evidence_stderr)
    close((found.mean - mean) / found.stderr, 0, 4)


@pytest.mark.slow
def test_gradients_are_those_of_the_weighted_mean():
    """Also if the first chunks have no likelihood, and if one sample has it all."""
    R = np.concatenate([sample.uniform(jax.random.fold_in(KEY, k), 10) for k in range(30)])[:295]

    def log_likelihood(F, R):
        return jnp.where(R[0, 0] > 0.8, jnp.sum(F * R), -jnp.inf)

    def found(F):
        p = posterior(lambda R: log_likelihood(F, R), KEY, 295, lambda R: F[0] @ R, chunk_size=10)
        return p.log_evidence, p.mean

    def plain(F):
        log = jax.vmap(log_likelihood, (None, 0))(F, R)
        return jax.nn.logsumexp(log), jax.nn.softmax(log) @ (F[0] @ R)

    found, plain = (jax.jit(jax.jacrev(f)) for f in (found, plain))
    close(found(F), plain(F), 1e-5)
    close(found(1e4 * F), plain(1e4 * F), 1e-5)


@pytest.mark.slow
def test_the_mesh_does_not_change_the_result():
    seen, options = [], {"offset": -300.0, "chunk_size": 100}
    mesh = cpu_mesh()
    shared = fisher_posterior(KEY, 3301, mesh=mesh, on_progress=seen.append, **options)
    close(shared, fisher_posterior(KEY, 3301, **options), 1e-7, 1e-5)
    assert (len(seen), seen[-1].count) == (9, 3301)


@pytest.mark.slow
def test_merge_is_the_posterior_of_all_the_samples(rng):
    log, values = rng.normal(700, 1, 3000), 1000 + rng.normal(size=(3000, 2))
    parts = list(map(by_definition, np.split(log, [1000]), np.split(values, [1000])))
    merged, expected = merge(*parts), by_definition(log, values)
    close(merged, expected, 0, 2e-3)
    close((merged.log_evidence, merged.mean), (expected.log_evidence, expected.mean), 1e-4)
    assert merged.count == 3000
    with pytest.raises(TypeError, match="each be an Estimate, or each a Posterior, got Estimate"):
        merge(merged, Estimate(values[0], values[0], 2))


@pytest.mark.slow
def test_memory_does_not_grow_and_a_flat_likelihood_gives_the_expectation():
    def run(n):
        return (
            jax.jit(lambda key: posterior(lambda R: 0, key, n, jnp.trace, chunk_size=2**15))
            .lower(KEY)
            .compile()
        )

    small, huge = run(10**5), run(2**40 + 1)
    assert huge.out_info.count == 2**40 + 1
    used = [x.memory_analysis().temp_size_in_bytes for x in (small, huge)]
    assert used[1] <= 1.01 * used[0]
    found = small(KEY)
    close(found[2:4], expectation(jnp.trace, KEY, 10**5, chunk_size=2**15)[:2], 1e-8)
    close((found.log_evidence, found.effective_count), (0, 10**5), 0)


def test_a_log_likelihood_is_one_real_number():
    with pytest.raises(ValueError, match=r"posterior: `log_likelihood` must give one number"):
        posterior(lambda R: R[0], KEY, 9)
    with pytest.raises(TypeError, match="`log_likelihood` must hold real numbers"):
        posterior(lambda R: 1j * R[0, 0], KEY, 9)
    assert jax.eval_shape(lambda: posterior(jnp.trace, KEY, 9))[2:4] == (None, None)
