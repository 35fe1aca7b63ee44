import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh

from jaxrot import sample, so3
from jaxrot.montecarlo import Estimate, expectation, merge, posterior
from tests.helpers import (
    assert_portable,
    close,
    cpu_mesh,
    float32_only,
    in_two_processes,
    strict,
    tiers,
)

KEY = jax.random.key(7)


def integrand(R):
    return {"trace": jnp.trace(R), "row": R[0] ** 2, "wide": so3.angle(R) > 2}


def cheap_uniform(key, shape):
    """Counters through Murmur's mixer: a hundredth of the cost of a rotation, in [0, 1)."""
    seed, stride = jax.random.bits(key, (2,), jnp.uint32)
    x = seed + jnp.arange(shape[0], dtype=jnp.uint32) * (stride | 1)
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return (x ^ (x >> 16)).astype(np.float32) * 2.0**-32


@pytest.mark.versions
@float32_only
@pytest.mark.parametrize("n", tiers([1000, 1001, 7], [1001]))
def test_uses_exactly_the_n_samples_that_it_names(n, dtype, eps):
    def sampler(key, shape):
        return sample.uniform(key, shape, dtype)

    with strict():
        estimate = expectation(integrand, KEY, n, sampler=sampler, chunk_size=100)
    drawn = np.concatenate([sampler(jax.random.fold_in(KEY, k), (min(n, 100),)) for k in range(11)])
    values = jax.tree.map(lambda x: np.asarray(x, float), jax.vmap(integrand)(drawn[:n]))
    assert (estimate.count, estimate.mean["trace"].dtype) == (n, dtype)
    close(estimate.mean, jax.tree.map(lambda x: x.mean(axis=0), values), 8 * eps)
    close(
        estimate.stderr, jax.tree.map(lambda x: x.std(axis=0, ddof=1) / n**0.5, values), 0, 32 * eps
    )


@pytest.mark.slow
def test_a_chunk_for_a_gpu_is_pooled_from_its_blocks():
    """The last chunk ends inside a block, and its later blocks are empty."""
    size, n = 2**17, 2**17 + 5000
    options = {"sampler": cheap_uniform, "chunk_size": size}
    drawn = [cheap_uniform(jax.random.fold_in(KEY, k), (size,)) for k in range(2)]
    u = np.float64(np.concatenate(drawn)[:n])
    mean, stderr, _ = expectation(lambda u: (u, jnp.float32(0.1)), KEY, n, **options)
    close(mean, (u.mean(), 0.1), 0, 1e-7)
    close(stderr, (u.std(ddof=1) / n**0.5, 0), 0, 1e-6)
    found, L = posterior(lambda u: 30 * u, KEY, n, abs, **options), np.exp(30 * u)
    close((found.log_evidence, found.mean), (np.log(L.mean()), L @ u / L.sum()), 0, 1e-6)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_billion_float32_samples_are_as_good_as_the_standard_error_says():
    spread = 12**-0.5

    def offset(u):
        return jnp.stack([u, u + 1000 * spread])

    estimate = expectation(offset, KEY, 10**9, sampler=cheap_uniform)
    close(estimate.stderr, spread / 10**4.5, 0, 1e-3)
    close(
        (np.float64(estimate.mean) - [0.5, 0.5 + np.float32(1000 * spread)]) / estimate.stderr, 0, 4
    )


@pytest.mark.slow
def test_n_may_exceed_32_bits_and_memory_does_not_grow():
    def compiled(n):
        def run(key):
            return expectation(jnp.trace, key, n, chunk_size=2**15)

        return jax.jit(run).lower(KEY).compile()

    small, huge = compiled(10**6 + 1), compiled(2**40 + 1)
    assert huge.out_info.count == 2**40 + 1
    assert (
        huge.memory_analysis().temp_size_in_bytes
        <= 1.01 * small.memory_analysis().temp_size_in_bytes
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_weights_are_right_past_32_bits():
    """Only the last chunk, which is cut short, is non-zero."""
    size = 2**20
    last = jax.random.key_data(jax.random.fold_in(KEY, 2**12))

    def sampler(key, shape):
        return jnp.full(shape, (jax.random.key_data(key) == last).all(), np.float32)

    estimate = expectation(lambda x: x, KEY, 2**32 + 1000, sampler=sampler, chunk_size=size)
    close(estimate.mean, 1000 / (2**32 + 1000), 0, 1e-5)


def mean_wave(sigma, mesh=None):
    """Both the sampler and the integrand depend on σ. The mean is σ·exp(−σ²/2)."""

    def sampler(key, shape):
        return sigma * jax.random.normal(key, shape)

    options = {"sampler": sampler, "chunk_size": 1000, "mesh": mesh}
    return expectation(lambda x: sigma * jnp.cos(x), KEY, 20_500, **options)[:2]


@pytest.mark.slow
@pytest.mark.x64
def test_jit_and_gradients_on_one_device_and_on_four():
    mesh = Mesh(np.array(jax.devices("cpu")), "i")
    (mean, stderr), slope = alone = jax.jit(jax.value_and_grad(mean_wave, has_aux=True))(0.5)
    close(mean, 0.5 * np.exp(-0.125), 4 * stderr)
    close(slope, 0.75 * np.exp(-0.125), 0.01)
    close(jax.value_and_grad(mean_wave, has_aux=True)(0.5, mesh), alone, 1e-13)
    assert_portable(jax.grad(lambda s: expectation(lambda R: s * R[0, 0], KEY, 10**6).mean), [1.0])


@pytest.mark.versions
@pytest.mark.slow
@pytest.mark.parametrize(("kind", "n"), [(AxisType.Auto, 150), (AxisType.Explicit, 1050)])
@pytest.mark.x64
def test_the_mesh_does_not_change_the_estimate(kind, n):
    mesh = Mesh(np.reshape(jax.devices("cpu"), (2, 2)), ("a", "b"), axis_types=(kind, kind))
    reports = []
    shared = expectation(integrand, KEY, n, chunk_size=100, mesh=mesh, on_progress=reports.append)
    close(shared, expectation(integrand, KEY, n, chunk_size=100), 1e-14)
    assert [report.count for report in reports] == {150: [150], 1050: [400, 800, 1050]}[n]


@pytest.mark.slow
def test_two_processes():
    results = in_two_processes("""
from jaxrot.montecarlo import expectation, posterior
seen, mesh = [], jax.make_mesh((4,), ("devices",))
estimate = expectation(
    jax.numpy.trace, jax.random.key(7), 10_500, chunk_size=1000, mesh=mesh, on_progress=seen.append
)
found = posterior(
    jax.numpy.trace, jax.random.key(7), 10_500, jax.numpy.trace, chunk_size=1000, mesh=mesh
)
print(json.dumps([[float(x) for x in both] for both in (estimate, found, [e.count for e in seen])]))
""")
    alone = expectation(jnp.trace, KEY, 10_500, chunk_size=1000)
    weighted = posterior(jnp.trace, KEY, 10_500, jnp.trace, chunk_size=1000)
    for estimate, found, counts in results:
        close(estimate, tuple(alone), 1e-7)
        close(found, tuple(weighted), 0, 1e-6)
        assert counts == [4000, 8000, 10_500]


@pytest.mark.x64
def test_merge_is_the_estimate_of_all_the_samples(rng):
    values = 1000 + rng.normal(size=(60, 2))

    def estimate(x):
        stderr = x.std(axis=0, ddof=1) / len(x) ** 0.5 if len(x) > 1 else np.full(2, np.inf)
        return Estimate({"x": x.mean(axis=0)}, {"x": stderr}, len(x))

    merged = merge(*map(estimate, np.split(values, [1, 20])))
    close(merged, estimate(values), 1e-12)
    assert merged.count == 60
    assert expectation(jnp.trace, KEY, 1).stderr == np.inf


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: expectation(jnp.trace, KEY, 0), "montecarlo.expectation: `n` must be at least 1"),
        (lambda: expectation(jnp.trace, KEY, 9, chunk_size=0), "`chunk_size` must be at least 1"),
        (lambda: expectation(jnp.trace, KEY, 9, sampler=lambda *_: np.eye(3)), "`sampler` must"),
        (jax.jit(lambda: expectation(jnp.trace, KEY, 9, on_progress=print)), "`on_progress` must"),
        (
            lambda: expectation(sum, KEY, 9, sampler=lambda _, n: {"a": np.ones(n), "b": 1.0}),
            r"`sampler` must return shape \(9, ...\), got \(\) at \['b'\]",
        ),
        (merge, "montecarlo.merge: `estimates` must be at least one"),
        (lambda: merge(Estimate(1.0, 1.0, 2), Estimate([1.0], [1.0], 2)), "nothing for `mean`"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_a_sampler_may_give_a_pytree():
    def poses(key, shape, spread):
        turning, shifting = jax.random.split(key)
        shifts = spread * jax.random.normal(shifting, (*shape, 3))
        return {"R": sample.uniform(turning, shape), "shift": shifts}

    def squared_reach(spread):
        def fn(pose):
            return jnp.sum((pose["R"][0] + pose["shift"]) ** 2)

        return expectation(fn, KEY, 50_001, sampler=lambda *x: poses(*x, spread), mesh=cpu_mesh())

    found, slope = jax.jvp(squared_reach, (2.0,), (1.0,))
    close(found.mean, 1 + 3 * 2**2, 4 * found.stderr)
    close(slope.mean, 6 * 2, 0.2)


def debye(R):
    return jnp.cos(3 * R[0, 1])


@pytest.mark.optimised
@pytest.mark.slow
def test_quasi_random_points_are_a_hundred_times_better_and_say_so():
    run = jax.jit(lambda key: expectation(debye, key, 2**20 + 5, quasi=True))
    estimates = [run(jax.random.key(k)) for k in range(12)]
    random = expectation(debye, KEY, 2**20)
    errors = np.array([e.mean for e in estimates], float) - np.sin(3) / 3
    assert estimates[0].count == 2**20 + 5
    assert np.sqrt(np.mean(errors**2)) < random.stderr / 100
    close(np.sqrt(np.mean((errors / [e.stderr for e in estimates]) ** 2)), 1, 0.6)


@pytest.mark.slow
def test_quasi_counts_its_rounding():
    estimate = expectation(lambda R: jnp.sum(R * R), KEY, 2**16, quasi=True)
    assert abs(float(estimate.mean) - 3) < 3 * estimate.stderr < 3e-6


@pytest.mark.slow
@pytest.mark.x64
def test_quasi_with_a_mesh_progress_and_a_gradient():
    seen, mesh = [], cpu_mesh()
    shared = expectation(
        debye, KEY, 3301, quasi=True, chunk_size=100, mesh=mesh, on_progress=seen.append
    )
    close(shared, expectation(debye, KEY, 3301, quasi=True, chunk_size=100), 1e-14)
    assert (len(seen), seen[-1].count) == (9, 3301)
    slope = jax.grad(
        lambda w: expectation(lambda R: jnp.cos(w * R[0, 1]), KEY, 2**16, quasi=True).mean
    )
    close(slope(3.0), np.cos(3) / 3 - np.sin(3) / 9, 1e-3)
    huge = jax.eval_shape(lambda: expectation(debye, KEY, 2**40 + 1, quasi=True))
    assert huge.count == 2**40 + 1
    with pytest.raises(ValueError, match="`sampler` must be left out with `quasi`"):
        expectation(debye, KEY, 9, quasi=True, sampler=sample.uniform_quat)


@pytest.mark.slow
@pytest.mark.parametrize("quasi", [False, True])
def test_the_integrand_may_have_any_scale(quasi):
    scales = np.float32([1, 2e-38, 1e-34, 1e-30, 1e-18, 1e19, 1e30, 5e37])

    def estimate(scales):
        return expectation(lambda R: scales * (2 + jnp.trace(R)), KEY, 10**5, quasi=quasi)

    found = estimate(scales)
    mean, stderr = (np.float64(x) / scales for x in found[:2])
    close(mean, 2, 4 * stderr[0])
    close(mean, mean[0], 1e-6)
    # An error bar that float32 cannot hold is rounded up.
    close(stderr, np.maximum(stderr[0], np.finfo(np.float32).tiny / scales), 0, 0.02)
    if not quasi:
        close(stderr[0], 1e-5**0.5, 0, 0.02)  # The trace has a variance of 1.
        both = merge(found, found)
        close(
            (both.mean[2:], both.stderr[2:]), (found.mean[2:], found.stderr[2:] / 2**0.5), 0, 1e-4
        )
        close(jax.grad(lambda s: estimate(s).mean.sum())(scales), mean[0], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("s", [1e-34, 1e30])
def test_the_scale_may_be_a_constant_of_the_program(s):
    def integrand(R):
        return s * (2 + jnp.trace(R)), s

    mean, stderr, _ = jax.jit(lambda key: expectation(integrand, key, 10**5))(KEY)
    close((mean[0], stderr[0]), (2 * s, 1e-5**0.5 * s), 0, 0.01)
    close((mean[1], stderr[1]), (s, 0), 0, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("s", [1e-34, 1e30])
def test_two_samples_of_such_a_scale(s):
    def integrand(u):
        return s * (2 + u), s

    mean, stderr, _ = jax.jit(lambda key: expectation(integrand, key, 2, sampler=cheap_uniform))(
        KEY
    )
    u = np.float64(cheap_uniform(jax.random.fold_in(KEY, 0), (2,)))
    close((mean, stderr), ((s * (2 + u.mean()), s), (s * u.std(), 0)), 0, 1e-5)


@pytest.mark.slow
def test_a_rare_tiny_value_among_zeros():
    def rare(R):
        return np.float32([1, 1e-30]) * (jnp.trace(R) > 2.95)

    mean, stderr, _ = expectation(rare, KEY, 10**4, chunk_size=100)
    assert mean[0] > 0
    close((mean[1], stderr[1]), (1e-30 * mean[0], 1e-30 * stderr[0]), 0, 1e-5)
