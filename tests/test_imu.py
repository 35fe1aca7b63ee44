from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxrot import factorgraph, imu, se3, so3
from tests.helpers import assert_portable, close, finite_differences, strict
from tests.reference import preintegrated_by_gtsam

NOISE = {"gyro_noise": np.array([1e-3, 2e-3, 3e-3]), "accel_noise": np.full(3, 0.02)}
BIAS = np.array([0.1, -0.2, 0.3, 0.01, 0.02, -0.03])
COUNT = 400  # Enough for the running product to work in blocks.


def stream(rng, rate=1.0):
    """Uneven and repeated times, with cuts on samples, between them and repeated."""
    times = np.cumsum(rng.choice([0, 1, 2, 5], COUNT)) / 256
    cuts = times[[3, 3, 90, 90, 90, -1]] + np.array([0, 1, 2, 2, 3, 0]) / 1024
    return times, rate * rng.normal(size=(COUNT, 3)), 5 * rng.normal(size=(COUNT, 3)), cuts


def expm(A):
    """In extended precision, for SciPy's loses three digits over several turns."""
    term = change = A.astype(np.longdouble) / 256
    for k in range(2, 16):
        term = term @ A / (256 * k)
        change = change + term
    for _ in range(8):
        change = 2 * change + change @ change
    return np.float64(np.eye(5) + change)


def by_exponentials(times, gyro, accel, cuts, bias=0 * BIAS):
    """For each interval [[ΔR, Δv, Δp], [0, 1, T], [0, 0, 1]]."""
    A = np.zeros((len(gyro), 5, 5))
    A[:, :3, :3] = np.cross(np.eye(3)[None], (gyro - bias[3:])[:, None])
    A[:, :3, 3], A[:, 3, 4] = accel - bias[:3], 1
    spans = np.diff(np.clip(times, cuts[:-1, None], cuts[1:, None]))
    steps = ([np.eye(5)] * 2 + list(expm(A[:-1][h > 0] * h[h > 0, None, None])) for h in spans)
    return np.array([np.linalg.multi_dot(x) for x in steps])


def errors(M, exact):
    turns = Rotation.from_matrix(exact[..., :3, :3].mT @ M[..., :3, :3]).as_rotvec()
    return np.c_[(M - exact)[:, :3, 4], (M - exact)[:, :3, 3], turns]


def as_matrices(found: imu.Preintegrated):
    return np.concatenate(
        [found.rotation, found.velocity[..., None], found.position[..., None]], -1
    )


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0, 1e-6, 1, 500])
def test_exact_for_held_samples(rate, dtype, eps, rng):
    times, gyro, accel, cuts = (x.astype(dtype) for x in stream(rng, rate))
    with strict():
        found = imu.preintegrate(
            times, gyro, accel, cuts, bias=dtype(0 * BIAS), **jax.tree.map(dtype, NOISE)
        )
    exact = by_exponentials(*(x.astype(float) for x in (times, gyro, accel, cuts)))
    assert found.covariance.dtype == dtype
    close(as_matrices(found), exact[:, :3], (30 + rate) * eps)
    close(found.duration, exact[:, 3, 4], 4 * eps)


@pytest.mark.slow
def test_real_clocks_keep_their_digits_in_float32(rng):
    times, gyro, accel, cuts = stream(rng)
    exact = by_exponentials(times, gyro, accel, cuts)[:, :3]
    for clock in lambda t: t + 1.7e9, lambda t: np.int64(np.round(t * 1e9)) + 17 * 10**17:
        found = imu.preintegrate(clock(times), gyro, accel, clock(cuts), bias=0 * BIAS, **NOISE)
        close(as_matrices(found), exact, 4e-6)


@pytest.mark.slow
def test_a_new_length_compiles_nothing(rng, compilations):
    times, gyro, accel, _ = stream(rng)
    for count, intervals in (COUNT, 5), (258, 7), (300, 8):
        compilations.clear()
        cuts = np.linspace(times[0], times[count - 1], intervals + 1)
        imu.preintegrate(times[:count], gyro[:count], accel[:count], cuts, bias=BIAS, **NOISE)
        assert count == COUNT or compilations == []


@pytest.mark.slow
@pytest.mark.x64
def test_the_bias_jacobian_matches_differences(rng):
    given = stream(rng, rate=100)
    found, exact = imu.preintegrate(*given, bias=BIAS, **NOISE), by_exponentials(*given, BIAS)
    close(as_matrices(found), exact[:, :3], 1e-13)
    step = rng.normal(size=6)
    expected = finite_differences(
        lambda t: errors(by_exponentials(*given, BIAS + t * step), exact), 0
    )
    close(found.bias_jacobian @ step, expected, 1e-7)


@pytest.mark.slow
@pytest.mark.x64
def test_the_covariance_whitens_a_simulation_and_agrees_with_gtsam(rng):
    gtsam = pytest.importorskip("gtsam")
    times, gyro, accel = np.arange(51) / 100, rng.normal(size=(50, 3)), rng.normal(3, 5, (50, 3))
    found = imu.preintegrate(times, gyro, accel, **NOISE)
    noisy = (
        x + 10 * s * rng.normal(size=(4000, 50, 3))
        for x, s in zip((gyro, accel), NOISE.values(), strict=True)
    )
    misses = errors(as_matrices(imu.preintegrate(times, *noisy)), as_matrices(found))
    close(np.cov(np.linalg.solve(np.linalg.cholesky(found.covariance), misses.T)), np.eye(9), 0.07)

    (theirs,), order = preintegrated_by_gtsam(times, gyro, accel, [0, 50], **NOISE), np.r_[3:9, :3]
    # GTSAM's rotation comes first, and its error is added to the rotation vector.
    convert = np.eye(9)[order]
    convert[6:, :3] = so3.right_jacobian(so3.log(found.rotation))
    difference = convert @ theirs.preintMeasCov() @ convert.T - found.covariance
    deviations = np.sqrt(np.diag(found.covariance))
    close(difference / np.outer(deviations, deviations), 0, 0.05)

    def predicted(bias):
        state = theirs.predict(gtsam.NavState(), gtsam.imuBias.ConstantBias(bias[:3], bias[3:]))
        return np.c_[state.pose().matrix()[:3], state.velocity()]

    def ours(bias):
        pose, velocity = imu.predict(found, np.eye(4), np.zeros(3), bias)
        return np.c_[pose[:3], velocity]

    close(ours(0 * BIAS), predicted(0 * BIAS), 0.02)
    close(finite_differences(ours, 0 * BIAS), finite_differences(predicted, 0 * BIAS), 0.02)


@pytest.mark.slow
@pytest.mark.x64
def test_derivatives_and_a_nan_sample(rng):
    times, gyro, accel, cuts = stream(rng)
    gyro[50], wanted = np.nan, np.array([0, 2, 3, 4])
    assert times[51] > times[50]

    def last(x):
        found = imu.preintegrate(
            times,
            gyro + x[0],
            accel * x[1],
            cuts,
            bias=x[2] * BIAS,
            gyro_noise=x[3],
            accel_noise=x[4],
        )
        return sum(jnp.sin(y[wanted]).sum() for y in found), found.position

    x = np.array([1, 0.5, 1, 0.1, 0.2])
    both = jax.jit(jax.value_and_grad(last, has_aux=True))
    (_, positions), slope = both(x)
    assert np.isnan(positions).any(axis=1).tolist() == [False, True, False, False, False]
    close(slope, finite_differences(lambda x: both(x)[0][0], x), 1e-6, 1e-7)
    assert_portable(last, [x])


@pytest.mark.slow
@pytest.mark.x64
def test_the_factor_holds_the_predicted_states(rng):
    times, gyro, accel, _ = stream(rng)
    cuts = np.unique(times)[[0, 1, 100, 200]]  # The first interval has one sample.
    motion = imu.preintegrate(times, gyro, accel, cuts[[0, 1, 2, 3, 3, 3]], bias=0 * BIAS, **NOISE)
    motion = jax.tree.map(lambda x: np.asarray(x)[:3], motion)
    states = [(se3.exp(rng.normal(size=6)), np.ones(3))]
    for k in range(3):
        states.append(imu.predict(jax.tree.map(lambda x, k=k: x[k], motion), *states[-1]))
    poses, velocities = map(np.array, zip(*states, strict=True))
    close(
        so3.apply(
            poses[2, :3, :3].T, velocities[3] - velocities[2] + [0, 0, 9.81 * motion.duration[2]]
        ),
        motion.velocity[2],
        1e-13,
    )

    factor = imu.factor(motion, np.arange(3)[:, None] + [0, 1])
    params = {"pose": poses, "velocity": 0 * velocities, "bias": np.zeros((4, 6))}
    groups, held = dict.fromkeys(params) | {"pose": se3}, np.ones(4, bool)
    graph = factorgraph.FactorGraph(params, groups, [factor], {"pose": held, "bias": held})
    close(factorgraph.solve(graph).params["velocity"], velocities, 1e-9)
    close(factor.information[1:] @ motion.covariance[1:], np.eye(9), 1e-9)

    def weight(noise):
        return imu.factor(motion._replace(covariance=noise**2 * motion.covariance), [[0, 1]] * 3)

    slope = jax.jacfwd(lambda noise: weight(noise).information[1:])(1.0)
    close(slope @ motion.covariance[1:], -2 * np.eye(9), 1e-8)


@pytest.mark.slow
@pytest.mark.x64
def test_the_factors_derivatives_far_from_its_optimum(rng):
    """A prior pulls every variable away, so that the closed forms and their curvature all count."""
    motion = imu.Preintegrated(
        np.array([0.7]), *rng.normal(size=(2, 1, 3)), np.asarray(so3.exp([[1.0, 2, 0]])),
        np.eye(9)[None], *(rng.normal(0, 0.5, x) for x in ((1, 6), (1, 9, 6))),
    )  # fmt: skip
    factor, groups = imu.factor(motion, [[0, 1]]), {"pose": se3, "velocity": None, "bias": None}
    start, pull = rng.normal(0, 0.5, (2, 2, 15))

    def states(v):
        return {"pose": se3.exp(v[:, :6]), "velocity": v[:, 6:9], "bias": v[:, 9:]}

    def solved(s):
        values = states(start + s * pull)
        priors = [factorgraph.prior(groups[k], k, [0, 1], x) for k, x in values.items()]
        graph = factorgraph.FactorGraph(values, groups, [factor, *priors])
        return replace(graph, params=factorgraph.solve(graph).params)

    def cost_after(v):
        x, v = graph.params, v.reshape(2, 15)
        moved = {k: x[k] + states(v)[k] for k in x} | {"pose": se3.plus(x["pose"], v[:, :6])}
        return factorgraph.cost(replace(graph, params=moved))

    def outcome(s):
        return sum(x.sum() for x in solved(s).params.values())

    graph = solved(0.0)
    close(finite_differences(cost_after, np.zeros(30), 1e-5), 0, 1e-8)
    close(jax.grad(outcome)(0.0), finite_differences(outcome, 0.0, 1e-4), 1e-6)


@pytest.mark.slow
def test_a_sample_held_over_a_gap_has_the_covariance_of_white_noise():
    def covariance(count, gyro, accel, **noise):
        """The other samples and intervals last for no time."""
        times, ones = 0.9 * np.minimum(np.arange(COUNT) / count, 1), np.ones((COUNT, 1))
        cuts = times[[0, -1, -1, -1, -1, -1]]
        found = imu.preintegrate(times, ones * gyro, ones * accel, cuts, bias=0 * BIAS, **noise)
        return np.asarray(found.covariance)[0]

    T, V, turning = 0.9, np.zeros(3), ([0.3, -0.5, 0.8], [1, 2, 9.8])
    falling = covariance(1, V, V, accel_noise=V + 2, gyro_noise=V, integration_noise=0.5)
    expected = 4 * np.array([[T**3 / 3, T**2 / 2], [T**2 / 2, T]]) + np.diag([T / 4, 0])
    close(falling[:6, :6], np.kron(expected, np.eye(3)), 1e-6)
    held, divided = (covariance(count, *turning, **NOISE) for count in (1, COUNT - 1))
    close(np.linalg.eigvals(np.linalg.solve(np.float64(divided), held)).real, 1, 0.01)


@pytest.mark.filterwarnings("ignore:Rounding the optimum")
@pytest.mark.slow
@pytest.mark.parametrize(("integration_noise", "most_steps"), [(0, 20), (1e-4, 8)])
def test_states_a_tenth_of_a_millisecond_apart(integration_noise, most_steps, rng):
    """On a circle of 20 m at 10 m/s."""
    times, cuts = np.arange(1001) / 100, (np.arange(10)[:, None] + [0, 1e-4]).ravel()
    readings = (np.tile(x, (1001, 1)) for x in ([0, 0, 0.5], [0, 5, 9.81]))
    motion = imu.preintegrate(times, *readings, cuts, **NOISE, integration_noise=integration_noise)
    poses, k = se3.exp(cuts[:, None] * [10, 0, 0, 0, 0, 0.5]), np.arange(20)

    def fix(pose, position):
        return (se3.translation(pose) - position) / 0.1

    start = se3.plus(poses, np.c_[rng.normal(0, 0.3, (20, 3)), np.zeros((20, 3))])
    factors = [
        imu.factor(motion, np.c_[k[:-1], k[1:]]),
        factorgraph.Factor(fix, [("pose", k)], (poses[:, :3, 3],)),
    ]
    graph = factorgraph.FactorGraph(
        {"pose": start, "velocity": 10 * poses[:, :3, 0], "bias": np.zeros((20, 6))},
        {"pose": se3, "velocity": None, "bias": None},
        factors,
        {"bias": k >= 0},
    )
    found = factorgraph.solve(graph)
    assert found.converged
    assert found.steps <= most_steps
    close(found.params["pose"], poses, 1e-3)


@pytest.mark.slow
def test_bad_input(rng):
    times, gyro, accel, cuts = stream(rng)
    good = {"times": times, "gyro": gyro, "accel": accel, "cuts": cuts, "bias": BIAS, **NOISE}
    good["integration_noise"] = 0.0
    bad_values = [
        ("times", times[::-1]),
        ("cuts", cuts[::-1]),
        ("cuts", cuts + 1),
        ("accel_noise", -1.0),
        ("integration_noise", -1.0),
    ]
    bad_shapes = [("accel", accel[1:]), ("times", times[2:]), ("bias", np.ones((2, 2, 6)))]
    for name, value in [*bad_values, *bad_shapes, ("times", 1.7e12 + 1000 * times)]:
        with pytest.raises(ValueError, match=f"imu.preintegrate: `{name}` must"):
            imu.preintegrate(**good | {name: value})
    traced = jax.jit(lambda **given: imu.preintegrate(**given).position)
    for name, value in bad_values:
        assert np.isnan(traced(**good | {name: value})).all()
    silent = imu.preintegrate(**good | {"gyro_noise": np.zeros(3)})
    with pytest.raises(ValueError, match=r"imu\.factor: .* Pass `gyro_noise` and `accel_noise`"):
        imu.factor(silent, np.arange(5)[:, None] + [0, 1])


@pytest.mark.slow
def test_unix_seconds_with_every_argument_as_a_numpy_array():
    times, still = 1.7e9 + np.arange(301) / 100, np.zeros((301, 3))
    found = imu.preintegrate(times, still, still + 2, times[::50], bias=np.zeros(6), **NOISE)
    close((found.duration, found.velocity), (0.5, 1), 1e-6)


def test_time_units():
    ticks, still = 12345 + 5 * np.arange(201), np.zeros((201, 3))

    def run(times, **options):
        found = imu.preintegrate(times, still, still + 2, times[::100], **options)
        return found.duration, found.velocity, found.position

    close(jax.jit(lambda: run(ticks, time_unit="ms"))(), (0.5, 1, 0.25), 1e-6)
    for given in ticks, ticks / 1.5, 1000 * ticks, 1.7e12 + ticks / 10:
        with pytest.raises(ValueError, match=r'`times` must have a unit.*time_unit="s", "ms"'):
            run(given)
    with pytest.raises(ValueError, match=r"`times` must have a unit, got int32. Pass time_unit"):
        jax.eval_shape(run, ticks)
    with pytest.raises(ValueError, match=r"imu.preintegrate: `time_unit` must be one of .*'min'"):
        run(ticks, time_unit="min")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("time_unit", "first", "step", "seconds"),
    [("s", 0, 1, 1), ("us", 17 * 10**14, 5000, 5e-3), ("ns", 41 * 10**9, 5 * 10**6, 5e-3)],
)
def test_a_stated_unit_is_believed(time_unit, first, step, seconds):
    times, accel = first + step * np.arange(3), np.ones((3, 3))
    duration = jax.jit(lambda: imu.preintegrate(times, accel, accel, time_unit=time_unit).duration)
    close(duration(), 2 * seconds, 0, 1e-6)
