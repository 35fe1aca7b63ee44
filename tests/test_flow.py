import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.spatial.transform import Rotation

from jaxrot import curves, quat, se2, se3, so2, so3
from tests.helpers import (
    assert_rotation,
    close,
    finite_differences,
    matrices,
    strict,
    tiers,
    with_jacobian,
)

KEY = jax.random.key(0)


def field(size):
    def velocity(t, g):
        return jnp.sin(g.ravel()[-size:] + g.ravel()[:size] + t * jnp.arange(size, dtype=t.dtype))

    return velocity


@pytest.mark.parametrize(
    "group", tiers([so3, so2, quat, se3], [so3]), ids=lambda group: group.__name__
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
    both = with_jacobian(end)
    close(both(x)[1], finite_differences(lambda x: both(x)[0], x), 1e-8)
    compiled = jax.jit(jax.grad(end), static_argnums=1).lower(x, 10_000).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 600 * 50 * 9 * 8


@pytest.mark.slow
@pytest.mark.versions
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
        ("method", {"method": "heun"}),
    ]:
        with pytest.raises(ValueError, match=f"curves.flow: `{name}` must"):
            curves.flow(so3, **good | change)
    traced = jax.jit(lambda times: curves.flow(so3, field(3), np.eye(3), times))
    assert np.isnan(traced(np.array([0.0, 2, 1]))[1:]).all()


def about_z(rate):
    return lambda t, R: jnp.array([0, 0, rate(t)])


@pytest.mark.slow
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


@pytest.mark.slow
def test_times_far_from_zero():
    def flow(t0, rate, **options):
        return curves.flow(so3, about_z(rate), so3.identity(), [t0, t0 + 1], **options)[-1]

    with pytest.raises(ValueError, match=r"curves.flow: `times` must .* Subtract the first time"):
        flow(1.7e9, jax.jit(lambda t: t - 1.7e9))
    with pytest.raises(ValueError, match="Subtract the first time"):
        flow(1.7e9, lambda t: 0, diffusion=lambda t: t - 1.7e9, key=KEY)
    with pytest.raises(ValueError, match=r"multiples of 0.0625. Subtract the first time"):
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


INERTIA, SPIN = np.array([1.0, 2.0, 3.5]), np.array([1.0, 0.7, -0.8])


@pytest.mark.slow
@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("midpoint", 2), ("rk4", 4)])
@pytest.mark.x64
def test_each_method_has_its_order_on_a_free_top(method, order):
    """Euler's equations, and a third leaf whose rate depends on the time and the attitude."""

    def velocity(t, state):
        q, w, _ = state
        return w, jnp.cross(INERTIA * w, w) / INERTIA, jnp.cos(t) * q[0]

    @jax.jit
    def slope(t, y):
        w, dw, dx = velocity(t, (q := y[:4], y[4:7], y[7]))
        return jnp.r_[-q[1:] @ w / 2, (q[0] * w + jnp.cross(q[1:], w)) / 2, dw, dx]

    start, errors = ([1, 0, 0, 0], SPIN, 0.0), []
    exact = integrate.solve_ivp(slope, (0, 2), np.hstack(start), "DOP853", rtol=1e-13, atol=1e-13)
    for times in np.linspace(0, 2, 33).repeat(2)[1:], np.linspace(0, 2, 65):
        with strict():
            q, w, x = curves.flow((quat, None, None), velocity, start, times, method=method)
        assert (q.shape, w.shape, x.shape) == ((65, 4), (65, 3), (65,))
        momentum = Rotation.from_quat(np.array(q), scalar_first=True).apply(INERTIA * np.array(w))
        error = np.r_[q[-1], w[-1], x[-1]] - exact.y[:, -1]
        errors.append([abs(error).max(), abs(momentum - INERTIA * SPIN).max()])
    close(np.log2(np.divide(*errors)), order, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "calls"), [("euler", 1), ("midpoint", 2)])
def test_straight_paths_reach_their_targets_with_no_call_at_the_end(method, calls, rng):
    R, target = matrices(rng.normal(size=(10, 3))).reshape(2, 5, 3, 3)
    (x, goal), seen = rng.normal(size=(2, 5, 3)), []

    def velocity(t, state):
        jax.debug.callback(seen.append, t)
        return {"R": so3.minus(target, state["R"]) / (1 - t), "x": (goal - state["x"]) / (1 - t)}

    groups, start = {"R": so3, "x": None}, {"R": R, "x": x}
    path = curves.flow(groups, velocity, start, [0, 1], substeps=19, method=method)
    assert (path["R"].shape, path["x"].shape) == ((5, 2, 3, 3), (5, 2, 3))
    close((path["R"][:, -1], path["x"][:, -1]), (target, goal), 2e-6)
    jax.effects_barrier()
    close(np.sort(seen), np.arange(19 * calls) / (19 * calls), 2e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["euler", "rk4"])
def test_each_item_axis_and_leaf_has_its_own_noise(method):
    count, sigma = 20_000, np.array([[0, 0, 0], [1.5, 1.5, 1.5], [0, 0, 0.5], [0.01, 0.02, 0.03]])
    start = so3.identity((count, 4)), *np.zeros((3, count, 4, 3))

    def diffusion(t):  # Its square has the mean 1. Only "rk4" may ask for it at the end.
        rate = 3**0.5 * t / ((t < 1) | (method == "rk4")).astype(t.dtype)
        return rate * sigma, rate * sigma[:, 2:], lambda t: 2.0, None

    with strict():
        paths = curves.flow(
            (so3, None, None, None), lambda *_: np.zeros((4, 3)).tolist(), start, [0, 1],
            method=method, diffusion=diffusion, key=KEY,
        )  # fmt: skip
    R, x, y, still = (np.float64(path[:, :, -1]) for path in paths)
    close((R[:, 0], x[:, 0], still), (np.eye(3), 0, 0), 0)
    close(R[:, 1].mean(axis=0), np.exp(-(1.5**2)) * np.eye(3), 0.016)
    close(np.std(so3.log(R[:, 2:]), axis=0), sigma[2:], 0, 0.02)
    close((x.std(axis=0), y.std(axis=0)), (sigma[:, 2:], 2), 0, 0.02)
    close(np.corrcoef([x[:, 3, 0], y[:, 3, 0], so3.log(R[:, 3])[:, 0]]), np.eye(3), 0.03)


@pytest.mark.slow
def test_a_key_gives_the_path_that_it_always_gave():
    def end(diffusion):
        path = curves.flow(
            so3, field(3), np.eye(3), [0, 1], substeps=19, diffusion=diffusion, key=KEY
        )
        return so3.log(path[-1])

    for diffusion in 0.7, [0.7] * 3:  # The path is from the first release with `flow`.
        close(end(diffusion), [0.5650568, 0.7138503, 0.6579651], 2e-6)


def test_an_ordinary_array_loses_no_small_steps():
    path = curves.flow(None, lambda t, x: 1.0, 1000.0, [0, 1], substeps=10**6, method="euler")
    close(path, [1000, 1001], 1e-4)


def test_a_tuple_is_a_tree_and_one_groups_list_is_a_batch():
    def shapes(start, velocity, group=so3):
        path = jax.eval_shape(lambda: curves.flow(group, lambda *_: velocity, start, [0, 1]))
        return jax.tree.map(jnp.shape, path)

    R, v = np.eye(3), np.zeros(3)
    assert shapes((R, R, R), (v, v, v)) == ((2, 3, 3),) * 3
    assert shapes([R, R, R], v) == (3, 2, 3, 3)
    assert shapes([R, R[None]], [v, v]) == [(2, 3, 3), (1, 2, 3, 3)]
    assert shapes((1, 0, 0, 0), v, quat) == (2, 4)
    assert shapes({"R": R, "x": v}, {"R": v, "x": v}, {"R": so3}) == {"R": (2, 3, 3), "x": (2, 3)}


@pytest.mark.slow
@pytest.mark.parametrize(("method", "substeps"), [("euler", 19), ("midpoint", 3), ("rk4", 1)])
def test_a_carry_goes_from_each_call_to_the_next(method, substeps):
    """Call k gives the speed k·gain about z, so the angle is a weighted sum of whole numbers."""
    weights = {"euler": [1], "midpoint": [0, 1], "rk4": [1 / 6, 1 / 3, 1 / 3, 1 / 6]}[method]
    speeds = np.arange(2 * substeps * len(weights)).reshape(2, substeps, -1) @ weights
    expected = np.cumsum([0, *speeds.mean(axis=1)])

    def angles(gain):
        def velocity(t, R, carry):
            speed, calls, key = carry["speed"], carry["calls"], jax.random.split(carry["key"])[0]
            return speed * jnp.eye(3)[2], {"speed": speed + gain, "calls": calls + 1, "key": key}

        options = {"method": method, "substeps": substeps, "diffusion": 0.0, "key": KEY}
        carry = {"speed": 0.0, "calls": 0, "key": KEY}
        path = curves.flow(so3, velocity, np.eye(3), [0, 1, 2], carry=carry, **options)
        return so3.log(path)[:, 2]

    close(with_jacobian(angles)(0.05), (0.05 * expected, expected), 1e-5, 1e-5)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (np.zeros(3), "give a pair, of the velocities and the next carry"),
        ((np.zeros(3), {"b": 0.0}), r"keep the structure of `carry`, got a change at carry\['a'\]"),
        ((np.zeros(3), {"a": np.zeros(2)}), r"keep `carry\['a'\]` as float32 of shape \(\)"),
        ((np.zeros(3), {"a": 1}), "keep .* as float32 .*, got int32"),
    ],
)
def test_a_carry_that_changes_is_named(result, message):
    with pytest.raises(ValueError, match=f"^curves.flow: `velocity` must {message}"):
        curves.flow(so3, lambda *_: result, np.eye(3), [0, 1], carry={"a": 0.0})


V = np.zeros(3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"velocity": {"R": V}}, "`velocity['x'][0]` must give .*, got None"),
        ({"velocity": {"R": V, "x": [V, V, V]}}, "`velocity['x'][2]` must match a part of"),
        ({"velocity": {"R": V, "x": [V, V[:2]]}}, "`velocity['x'][1]` must .* shape .5, 3."),
        ({"velocity": {"R": None, "x": [V, V]}}, "`velocity['R']` must give .*, got None"),
        ({"velocity": {"R": V, "x": V}}, "`velocity['x'][0]` must .* one value for its branch"),
        ({"velocity": {"R": {"a": V}, "x": [V, V]}}, "`velocity['R']['a']` must .* one array"),
        ({"diffusion": {"R": 1, "y": 1}}, "`diffusion['y']` must .* got only ['R'], ['x'] there"),
        ({"diffusion": {"R": np.ones(5), "x": 1}}, "`diffusion['R']` must broadcast to"),
        ({"group": {"R": quat, "x": None}}, "`start['R']` must have shape"),
        ({"group": {"R": so3, "x": [None]}}, "`group['x']` must .* nothing for group['x'][1]"),
    ],
)
def test_a_tree_that_does_not_fit_is_named(change, message):
    options = {"group": {"R": so3, "x": None}, "velocity": {"R": V, "x": [V, V]}} | change
    given, start = options.pop("velocity"), {"R": so3.identity(5), "x": [np.zeros((5, 3))] * 2}
    with pytest.raises(ValueError, match=re.sub(r"([][])", r"\\\1", message)):
        curves.flow(velocity=lambda *_: given, start=start, times=[0, 1], key=KEY, **options)
