import itertools
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation, RotationSpline, Slerp

from jaxrot import curves, quat, se2, se3, so2, so3, son
from tests.helpers import close, float32_only, matrices, quaternions

TIMES = np.array([-1, -0.75, 0.5, 0.75, 2, 4])
SIZES = {so2: 1, so3: 3, quat: 3, se2: 3, se3: 6}
every_group = pytest.mark.parametrize("group", SIZES, ids=lambda group: group.__name__)


def test_piecewise_is_scipys_slerp(rng, dtype, eps):
    keyframes, t = Rotation.random(6, rng=rng), rng.uniform(-1, 4, 50).astype(dtype)
    found = curves.piecewise(so3, TIMES.astype(dtype), keyframes.as_matrix().astype(dtype), t)
    close(found, Slerp(TIMES, keyframes)(t.astype(float)).as_matrix(), 16 * eps)


@pytest.mark.slow
@float32_only
@pytest.mark.parametrize("group", [so3, quat, se2], ids=lambda group: group.__name__)
def test_cubic_meets_its_keyframes_with_continuous_velocity(group, rng, dtype, eps):
    keyframes = group.exp(rng.uniform(-0.8, 0.8, (6, SIZES[group])).astype(dtype))
    times = TIMES.astype(dtype)
    t = np.stack([times, np.nextafter(times, -np.inf)])

    def curve(t):
        return curves.cubic(group, times, keyframes, t)

    value, velocity = jax.jit(lambda t: jax.jvp(curve, (t,), (0 * t + 1,)))(t)
    close(value[0], keyframes, 32 * eps)
    close(velocity[0, 1:], velocity[1, 1:], 512 * eps)
    close(velocity[1, 0], 0, 0)


@pytest.mark.slow
@pytest.mark.x64
def test_cubic_reproduces_a_parabola_at_uneven_times():
    def angle(t):
        return 0.1 * t * t - 0.3 * t

    t = np.linspace(-1, 4, 41)
    close(so2.to_angle(curves.cubic(so2, TIMES, so2.from_angle(angle(TIMES)), t)), angle(t), 1e-14)
    close(so2.to_angle(curves.cubic(so2, [0, 2], so2.from_angle([0, 1]), 0.5)), 0.25, 1e-15)


@pytest.mark.slow
@float32_only
@every_group
def test_along_one_tangent_the_curves_are_the_ordinary_ones(group, rng, dtype, eps):
    v, heights = rng.uniform(-0.5, 0.5, SIZES[group]), rng.uniform(-1, 1, 6)
    control = group.exp(np.outer(heights, v).astype(dtype))
    t = np.linspace(-0.5, 3.5, 17).astype(dtype)
    spline = BSpline(np.arange(-3, 7), heights, 3)(t.clip(0, 3))
    with jax.enable_x64(True):
        smooth, straight = (
            group.exp(np.outer(x, v)) for x in (spline, np.interp(t, TIMES, heights))
        )
    close(curves.bspline(group, control, t), smooth, 16 * eps)
    close(curves.piecewise(group, TIMES.tolist(), control, t), straight, 16 * eps)


@pytest.mark.slow
@pytest.mark.x64
def test_bspline_has_continuous_acceleration(rng):
    control = matrices(rng.normal(size=(5, 3)) / 2)
    acceleration = jax.jit(jax.jacfwd(jax.jacfwd(lambda t: curves.bspline(so3, control, t))))
    close(acceleration(1 - 1e-12), acceleration(1.0), 1e-10)


@pytest.mark.slow
@pytest.mark.x64
def test_quaternion_keyframes_may_have_any_sign_and_length(rng):
    v, t = rng.normal(size=(6, 3)), np.linspace(-2, 5, 400)
    q = quaternions(v) * np.array([1, -1, -2, 1, -1, 0.5])[:, None]
    path = curves.cubic(quat, TIMES, q, t)
    close(quat.to_matrix(path), curves.cubic(so3, TIMES, matrices(v), t), 1e-13)
    assert (np.vecdot(path[1:], path[:-1]) > 0.9).all()


@pytest.mark.x64
def test_batches_of_curves_broadcast_against_t(rng):
    times, keyframes = np.stack([TIMES, 2 * TIMES]), so2.from_angle(rng.normal(size=(2, 6)))
    t = np.linspace(-3, 9, 7)
    together = curves.piecewise(so2, times, keyframes, t[:, None])
    for k in range(2):
        close(together[:, k], curves.piecewise(so2, times[k], keyframes[k], t), 1e-15)


def test_errors():
    R = so3.identity(3)
    with pytest.raises(ValueError, match=r"curves.cubic: `times` must increase.*at index \[1\]"):
        jax.jit(lambda t: curves.cubic(so3, [0, 1, 1], R, t))(0.5)
    assert np.isnan(
        jax.jit(lambda times: curves.piecewise(so3, times, R, 0.5))(np.r_[0, 2.0, 1])
    ).all()
    with pytest.raises(ValueError, match="`keyframes` must hold at least 2 elements, got 1"):
        curves.piecewise(so3, [0], R[:1], 0.5)
    with pytest.raises(ValueError, match=r"curves.bspline: `control` must hold at least 4"):
        curves.bspline(so3, R, 0.5)
    with pytest.raises(ValueError, match=r"`times` must have shape \(..., 3\), got \(2,\)"):
        curves.piecewise(so3, [0, 1], R, 0.5)
    with pytest.raises(TypeError, match="`group` must be a group module with vector tangents"):
        curves.piecewise(son, [0, 1, 2], R, 0.5)


K = matrices([[0, 0, 0], [0, 0, 1], [0, 0, 2]]).astype(np.float32)
UNIX, NANOSECONDS = 1_700_000_000, 1_700_000_000_123_456_789


@pytest.mark.slow
@pytest.mark.parametrize(
    ("curve", "x64"), [(curves.piecewise, False), (curves.piecewise, True), (curves.cubic, False)]
)
def test_times_keep_their_digits(curve, x64):
    steps = np.array([0, 300, 600])
    with jax.enable_x64(x64):
        for times, t, angle in [
            (UNIX + steps, UNIX + 60, 0.2),
            (UNIX + steps, UNIX + 60.75, 0.2025),
            ([1700000000.0, 1700000000.1, 1700000000.2], 1700000000.05, 0.5),
            (NANOSECONDS + steps, NANOSECONDS + 599, 599 / 300),
            (np.uint64(2**64 - 601) + steps.astype(np.uint64), 2**64 - 2, 599 / 300),
            (steps - NANOSECONDS, 1 - NANOSECONDS, 1 / 300),
        ]:
            close(so3.angle(curve(so3, times, K, t)), angle, 1e-5)
        traced = jax.jit(lambda times, t: so3.angle(curve(so3, times, K, t)))
        origin = NANOSECONDS if x64 else 2**31 - 601
        close(traced(origin + steps, origin + 301), 301 / 300, 1e-6)
        mixed = jax.jit(lambda t: so3.angle(curve(so3, UNIX + 0.5 + steps, K, t)))
        close(mixed(UNIX + 61), 60.5 / 300, 1e-6)


def test_a_real_clock_in_float32_mode(data, rng):
    times = np.loadtxt(data / "freiburg1_xyz-groundtruth.txt")[:, 0]
    keyframes = Rotation.from_rotvec(rng.normal(0, 0.3, (len(times), 3)))
    t = rng.uniform(times[0], times[-1], 1000)
    found = curves.piecewise(so3, times, keyframes.as_matrix(), t)
    with pytest.raises(ValueError, match="Pass times as NumPy float64 or integers"):
        curves.piecewise(so3, jnp.asarray(times), keyframes.as_matrix(), t)
    close(found, Slerp(times, keyframes)(t).as_matrix(), 1e-6)


def test_a_long_bspline_in_float32_mode():
    heights, t = np.arange(100_004) % 2.0, np.array([99_998.999, 99_999.001, 99_999.3])
    found = so2.to_angle(curves.bspline(so2, so2.from_angle(heights), t))
    close(found, BSpline(np.arange(-3, 100_005), heights, 3)(t), 1e-6)


def test_spline_is_scipys(rng, dtype, eps):
    keyframes, t = (
        Rotation.from_rotvec(rng.normal(0, 0.5, (6, 3))),
        rng.uniform(-1, 4, 50).astype(dtype),
    )
    theirs, R = RotationSpline(TIMES, keyframes), keyframes.as_matrix().astype(dtype)
    curve = partial(curves.spline, so3, TIMES.tolist(), R)
    found = jax.jit(lambda t: (curve(t), curves.velocity(so3, curve, t)))(t)
    close(found, (theirs(t).as_matrix(), theirs(t, 1)), 1e-7 + 128 * eps)


@pytest.mark.slow
@pytest.mark.parametrize("group", [quat, se2], ids=lambda group: group.__name__)
@pytest.mark.x64
def test_spline_has_continuous_acceleration(group, rng):
    keyframes = group.exp(rng.normal(0, 0.5, (6, SIZES[group])))
    curve, t = partial(curves.spline, group, TIMES, keyframes), TIMES[1:-1] - [[0], [1e-13]]
    _, (at, before) = jax.jit(
        lambda t: jax.jvp(partial(curves.velocity, group, curve), (t,), (0 * t + 1,))
    )(t)
    close(at, before, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("group", [quat, so3, se3], ids=lambda group: group.__name__)
@pytest.mark.x64
def test_cumulative_against_a_loop_and_over_a_million_steps(group, rng):
    g = np.asarray(group.exp(rng.normal(size=(2, 701, SIZES[group]))))
    loop = list(itertools.accumulate(g.swapaxes(0, 1), group.compose))
    close(curves.cumulative(group, g, axis=1), np.stack(loop, axis=1), 1e-11)
    step = group.exp(np.full(SIZES[group], 0.3, np.float32))
    long = curves.cumulative(group, jnp.broadcast_to(step, (10**6, *step.shape)))
    assert group.is_valid(long, 8 * np.finfo(np.float32).eps).all()


def test_integrate_follows_coning_motion(dtype):
    tilt, rate, t = 0.3, 2 * np.pi, np.arange(2001) / 1000
    exact = matrices(tilt * np.c_[np.cos(rate * t), np.sin(rate * t), 0 * t])
    velocities = (
        rate
        * np.c_[
            -np.sin(tilt) * np.sin(rate * t),
            np.sin(tilt) * np.cos(rate * t),
            np.cos(tilt) - 1 + 0 * t,
        ]
    )
    # Chords of the circling velocity fall short by (rate·h)²/12, and nothing else is left.
    velocities[:, :2] *= 1 + (rate / 1000) ** 2 / 12
    found = curves.integrate(
        so3,
        (UNIX * 1000 + np.arange(2001)),
        (velocities / 1000).astype(dtype),
        exact[0].astype(dtype),
    )
    close(found, exact, 2e-6 if dtype == np.float32 else 1e-10)


@pytest.mark.slow
@pytest.mark.x64
def test_integrate_poses_against_an_ode_solver(rng):
    a, b = rng.normal(size=(2, 6))
    hats, t = np.asarray(se3.hat(np.stack([a, b]))), np.linspace(0, 1, 51)
    exact = solve_ivp(
        lambda t, T: (T.reshape(4, 4) @ (hats[0] + t * hats[1])).ravel(),
        (0, 1),
        np.eye(4).ravel(),
        rtol=1e-12,
        atol=1e-12,
    )
    close(curves.integrate(se3, t, a + t[:, None] * b)[-1].ravel(), exact.y[:, -1], 1e-7)


def test_velocity_refuses_times_that_it_would_round():
    with (
        pytest.raises(ValueError, match="`t` must keep its digits in float32"),
    ):
        curves.velocity(so3, so3.about_z, UNIX + 0.5)


def test_cumulative_has_logarithmic_depth():
    program = str(jax.make_jaxpr(partial(curves.cumulative, quat))(np.zeros((10**6, 4))))
    assert sum(map(int, re.findall(r"length=(\d+)", program))) < 400


@pytest.mark.x64
def test_a_repeated_time_is_a_step_of_length_zero_unless_it_is_rounding():
    found = curves.integrate(so2, [0, 0.1, 0.1, 0.2], np.c_[[1, 1, 3, 3]])
    close(so2.to_angle(found), [0, 0.1, 0.1, 0.4], 1e-15)
    with pytest.raises(ValueError, match=r"must not decrease, got 1\.0 then 0\.0"):
        curves.integrate(so2, [1.0, 0.0], np.ones((2, 1)))
    with pytest.raises(ValueError, match="Pass times as NumPy float64"):
        curves.integrate(so2, np.float32(1.7e9 + np.arange(300)), np.ones((300, 1)))


@pytest.mark.slow
def test_integrate_in_any_unit_of_time(rng):
    v = rng.normal(size=(6, 3))
    for unit in 1e-30, 1e30:
        close(curves.integrate(so3, unit * TIMES, v / unit), curves.integrate(so3, TIMES, v), 2e-6)
