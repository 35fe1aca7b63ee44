import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from jaxrot import curves, quat, se2, se3, sim3, so2, so3
from tests.helpers import assert_rotation, close, finite_differences, strict

KEY = jax.random.key(0)


def field(size):
    def velocity(t, g):
        return jnp.sin(g.ravel()[-size:] + g.ravel()[:size] + t * jnp.arange(size, dtype=t.dtype))

    return velocity


@pytest.mark.parametrize(
    "group",
    [so3, *(pytest.param(x, marks=pytest.mark.slow) for x in (so2, quat, se2, se3, sim3))],
    ids=lambda group: group.__name__,
)
@pytest.mark.x64
def test_order_four_forwards_and_backwards(group, rng):
    size = group.log(group.identity()).shape[-1]
    start, velocity = np.asarray(group.exp(rng.normal(0, 0.5, size))), field(size)

    @jax.jit
    def slope(t, y):
        v = velocity(t, g := y.reshape(start.shape))
        if group is quat:
            return jnp.r_[-g[1:] @ v, g[0] * v + jnp.cross(g[1:], v)] / 2
        return (g @ group.hat(v)).ravel()

    for end in 1, -1:
        exact = integrate.solve_ivp(
            slope, (0, end), start.ravel(), "DOP853", rtol=1e-13, atol=1e-13
        )
        # Repeated times are steps of length zero, so both have one shape.
        coarse, fine = np.linspace(0, end, 9).repeat(2)[1:], np.linspace(0, end, 17)
        with strict():
            paths = [curves.flow(group, velocity, start, x, substeps=2) for x in (coarse, fine)]
        errors = [abs(x[-1].ravel() - exact.y[:, -1]).max() for x in paths]
        close(np.log2(errors[0] / errors[1]), 4, 0.3)


@pytest.mark.slow
def test_brownian_motion_has_the_law_of_the_isotropic_gaussian():
    start, still = so3.identity(20_000), lambda t, R: jnp.zeros(3)
    path = curves.flow(so3, still, start, [0, 0.2, 1, 1], diffusion=lambda t: 2 * t, key=KEY)
    assert path.shape == (20_000, 4, 3, 3)
    for R, t in (path[:, 1], 0.2), (path[:, 3], 1):
        angles, degree = np.linspace(0, np.pi, 4001), np.arange(100)[:, None]
        weights = (2 * degree + 1) * np.exp(-degree * (degree + 1) * (4 * t**3 / 3) / 2)
        density = (
            (weights * np.sin((degree + 0.5) * angles)).sum(0) * 2 * np.sin(angles / 2) / np.pi
        )
        cdf = integrate.cumulative_simpson(density, x=angles, initial=0)
        assert stats.kstest(np.interp(so3.angle(R), angles, cdf), "uniform").pvalue > 1e-3
    plane = curves.flow(
        se2, still, se2.identity(20_000), [0, -1], substeps=3, diffusion=0.1, key=KEY
    )
    close(np.cov(se2.log(plane[:, 1]).T), 0.01 * np.eye(3), 4e-4)


@pytest.mark.slow
def test_it_stays_on_the_group_over_a_million_steps():
    path = curves.flow(so3, field(3), so3.identity(), [0, 1e4], substeps=10**6)
    assert_rotation(path, 5e-7)


@pytest.mark.slow
@pytest.mark.x64
def test_gradients_are_true_and_keep_few_states(rng):
    def end(x, substeps=19):
        start = so3.exp(x[:3] + jnp.zeros((50, 1)))
        path = curves.flow(
            so3, lambda t, R: R[:, 0] * x[3] + t, start, [0, x[4]], substeps=substeps
        )
        return path[:, -1, 0, 1].mean()

    x = rng.normal(size=5)
    close(jax.jit(jax.grad(end))(x), finite_differences(jax.jit(end), x), 1e-8)
    compiled = jax.jit(jax.grad(end), static_argnums=1).lower(x, 10_000).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 600 * 50 * 9 * 8


def test_a_repeated_call_compiles_nothing_and_bad_input_is_refused(compilations):
    good = {"velocity": field(3), "start": np.eye(3), "times": np.linspace(0, 1, 17), "substeps": 2}
    for _ in range(2):
        compilations.clear()
        curves.flow(so3, **good | {"velocity": field(3)})
    assert compilations == []
    for name, change in [
        ("key", {"diffusion": 1.0}),
        ("times", {"times": [0, 2, 1]}),
        ("velocity", {"velocity": lambda t, R: R}),
        ("start", {"start": np.eye(4)}),
        ("diffusion", {"diffusion": np.ones(2), "key": KEY}),
    ]:
        with pytest.raises(ValueError, match=f"curves.flow: `{name}` must"):
            curves.flow(so3, **good | change)
    traced = jax.jit(lambda times: curves.flow(so3, field(3), np.eye(3), times))
    assert np.isnan(traced(np.array([0.0, 2, 1]))[1:]).all()


def about_z(rate):
    return lambda t, R: jnp.array([0, 0, rate(t)])


@pytest.mark.slow(unless="10")
@pytest.mark.parametrize("substeps", [10, 37])
def test_no_call_falls_outside_the_times(substeps):
    back = curves.flow(so3, about_z(jnp.sqrt), so3.identity(), [1, 0], substeps=substeps)
    close(so3.log(back[-1]), [0, 0, -2 / 3], 2e-3)

    def inside(t, first, last):
        return jnp.sqrt(t - jnp.minimum(first, last)) + jnp.sqrt(jnp.maximum(first, last) - t)

    def end(times):
        def rate(t):
            return inside(t, *times)

        options = {"substeps": substeps, "diffusion": rate, "key": KEY}
        return curves.flow(so2, lambda t, g: rate(t)[None], so2.identity(), times, **options)

    ends = jax.jit(jax.vmap(end))(np.random.default_rng(0).uniform(-3, 3, (300, 2)))
    assert np.isfinite(ends).all()


def test_times_far_from_zero():
    def flow(t0, rate, **options):
        return curves.flow(so3, about_z(rate), so3.identity(), [t0, t0 + 1], **options)[-1]

    with pytest.raises(ValueError, match=r"curves.flow: `times` must .* Subtract the first time"):
        flow(1.7e9, jax.jit(lambda t: t - 1.7e9))
    with pytest.raises(ValueError, match="Subtract the first time"):
        flow(1.7e9, lambda t: 0, diffusion=lambda t: t - 1.7e9, key=KEY)
    with pytest.warns(UserWarning, match="multiples of 0.0625. Subtract the first time"):
        flow(1e6, lambda t: t - 1e6)
    close(so3.angle(flow(1.7e9, jax.jit(lambda t: 0.5))), 0.5, 1e-6)  # It never asks for the time.
    assert np.isnan(jax.jit(lambda t0: flow(t0, lambda t: t - t0))(1_700_000_000)).all()


@pytest.mark.slow
def test_any_unit_of_time_and_of_length():
    def end(second, metre):
        def velocity(t, T):
            return jnp.array([metre, 0, t / second]) / second

        return curves.flow(se2, velocity, se2.identity(), jnp.array([0, second]))[-1]

    end, still = jax.jit(end), lambda t, T: jnp.zeros(3)
    for second, metre in (1e-30, 1.0), (1e30, 1.0), (1.0, 1e-30), (1.0, 1e30):
        close(end(second, metre)[:2] / np.array([1, 1, metre]), end(1.0, 1.0)[:2], 1e-6)
    tiny, small = (
        curves.flow(se2, still, se2.identity(), [0, 1], diffusion=x, key=KEY)[-1, :2, 2] / x
        for x in (1e-30, 1e-10)
    )
    close(tiny, small, 1e-6)
