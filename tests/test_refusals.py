"""Inputs that have no right result get an error, or NaN if they are traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrot import (
    axis_angle,
    compat,
    curves,
    davenport,
    distributions,
    euler,
    factorgraph,
    fit,
    gibbs,
    grids,
    imu,
    kinematics,
    losses,
    montecarlo,
    mrp,
    optim,
    posegraph,
    quat,
    quat_pose,
    se2,
    se3,
    sim3,
    sine_vector,
    so2,
    so3,
    son,
)
from tests.helpers import close, matrices, tiers

KEY, ONE, UNIX = jax.random.key(0), np.eye(3, dtype=np.float32), 1.7e9


def pose(R):
    return se3.from_parts(R, [1, 2, 3]) if R.shape[-1] == 3 else se2.from_parts(R, [1, 2])


def still(t, g):
    return jnp.zeros(6)


# Each reads one matrix of this size.
READERS = {
    "so3.log": (3, so3.log),
    "so3.minus": (3, lambda R: so3.minus(R, ONE)),
    "so3.interpolate": (3, lambda R: so3.interpolate(ONE, R, 0.5)),
    "so3.angle": (3, so3.angle),
    "so3.swing_twist": (3, lambda R: so3.swing_twist(R, [0, 0, 1])),
    "losses.geodesic": (3, lambda R: losses.geodesic(R, ONE)),
    "quat": (3, quat.from_matrix),
    "euler": (3, lambda R: euler.from_matrix(R, "ZYX")),
    "davenport": (3, lambda R: davenport.from_matrix(R, ONE)),
    "axis_angle": (3, axis_angle.from_matrix),
    "gibbs": (3, gibbs.from_matrix),
    "mrp": (3, mrp.from_matrix),
    "quat_pose": (3, lambda R: quat_pose.rotation(quat_pose.from_matrix(pose(R)))),
    "se3.log": (3, lambda R: se3.log(pose(R))),
    "se3.to_dual_quat": (3, lambda R: se3.to_dual_quat(pose(R))),
    "sim3.log": (3, lambda R: sim3.log(sim3.from_parts(R, [1, 2, 3], 2))[:6]),
    "fit.mean": (3, lambda R: fit.mean(jnp.stack([R, ONE, ONE]))),
    "fit.mean_pose": (3, lambda R: fit.mean_pose(pose(jnp.stack([R, ONE, ONE])))[:3, :3]),
    "cumulative": (3, lambda R: curves.cumulative(so3, R[None])),
    "flow": (3, lambda R: curves.flow(se3, still, pose(R), [0, 1], method="euler")[:, :3, :3]),
    "score": (3, lambda R: distributions.MatrixFisher(ONE).score(R)),
    "so2.log": (2, so2.log),
    "so2.to_shears": (2, so2.to_shears),
    "se2.log": (2, lambda R: se2.log(pose(R))),
    "son.log": (5, son.log),
    "son.to_givens": (4, son.to_givens),
    "son.to_quat_pair": (4, son.to_quat_pair),
    "son.inverse_cayley": (4, son.inverse_cayley),
}


@pytest.mark.parametrize("name", tiers(list(READERS), ["so3.log", "quat", "se2.log"]))
def test_a_reflection_is_nan_and_spoils_no_other_item(name, rng):
    n, read = READERS[name]
    A = rng.normal(size=(200, n, n))
    bases = np.linalg.eigh(A + A.mT)[1] * rng.choice([-1, 1], (200, 1, n))
    is_reflection = np.linalg.det(bases) < 0
    assert 50 < is_reflection.sum() < 150
    for x in jax.tree.leaves(jax.jit(jax.vmap(read))(np.float32(bases))):
        x = np.reshape(x, (200, -1))
        assert np.isnan(x[is_reflection]).all()
        assert np.isfinite(x[~is_reflection]).all()


def test_zero_is_no_reflection_and_padding_may_be_one():
    assert np.isfinite(so3.log(0 * ONE)).all()
    assert np.isnan(sine_vector.from_matrix(-ONE)).all()
    assert grids.locate(-ONE, 0) == -1
    close(fit.mean([ONE, -ONE], [1, 0]), ONE, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("group", [so3, se2])
def test_a_reflection_in_a_graph(group):
    mirror = np.diag(np.float32([1, -1, 1]))

    def solve(Z):
        graph = posegraph.PoseGraph(
            np.stack([ONE] * 2), np.array([[0, 1]]), Z, ONE[None], group=group
        )
        return posegraph.solve(graph)

    with pytest.raises(ValueError, match=r"`graph.measurements` must .* a reflection at item 0"):
        solve(mirror[None])
    found = jax.jit(solve)(mirror[None])
    assert np.isnan(found.cost)
    assert not found.converged
    edge = factorgraph.between(group, "g", [[0, 1]], ONE[None])
    held = factorgraph.FactorGraph(
        {"g": np.stack([mirror, ONE])}, {"g": group}, [edge], {"g": [True, False]}
    )
    with pytest.raises(ValueError, match=r"params\['g'\]` must .* a reflection at item 0"):
        factorgraph.solve(held)


def test_check_gives_nan_if_it_is_traced():
    checked = jax.jit(so3.check)(np.stack([ONE, 1.1 * ONE]))
    close(checked[0], ONE, 0)
    assert np.isnan(checked[1]).all()


STEPS, SPIN = np.arange(401) / 200, np.tile(np.float32([0, 0, 0.5]), (401, 1))
TURNS = np.float32(matrices(np.outer(STEPS, [0, 0, 0.5])))
TIMED = {
    "preintegrate": lambda t: imu.preintegrate(t, SPIN, SPIN).rotation,
    "integrate": lambda t: curves.integrate(so3, t, SPIN)[-1],
    "piecewise": lambda t: curves.piecewise(so3, t, TURNS, t[-1]),
    "flow": lambda t: curves.flow(so3, lambda t, R: SPIN[0], ONE, t, method="euler")[-1],
}


@pytest.mark.parametrize("name", tiers(list(TIMED), ["piecewise"]))
def test_times_that_float32_has_spoiled(name):
    jitted = jax.jit(TIMED[name])
    for start in 0, -3, 3600:
        close(jitted(start + STEPS), TURNS[-1], 2e-4)
    for start in 4e5, UNIX:  # Seconds of a GPS week, and Unix seconds.
        assert np.isnan(jitted(start + STEPS)).all()
        with pytest.raises(ValueError, match=r"`times` must .*as NumPy float64"):
            TIMED[name](np.float32(start + STEPS))
    close(TIMED[name](UNIX + STEPS), TURNS[-1], 1e-5)


@pytest.mark.slow
def test_a_traced_stream_of_ticks_is_nan_and_padding_is_not():
    duration = jax.jit(lambda t: imu.preintegrate(t, SPIN, SPIN).duration)
    assert np.isnan(duration(1000 * STEPS))
    close(duration(100 + np.minimum(STEPS, 0.05)), 0.05, 1e-5)
    assert duration(100 + 0 * STEPS) == 0


@pytest.mark.slow
def test_a_float32_time_among_whole_ones():
    times, t, ends = UNIX + np.array([0, 1]), np.float32(UNIX + 0.5), TURNS[[0, -1]]
    calls = {
        "`t` must keep": lambda t: curves.piecewise(so3, times, ends, t),
        "`cuts` must keep": lambda t: (
            imu.preintegrate(UNIX + STEPS, SPIN, SPIN, t + np.zeros(2, np.float32)).position
        ),
        "spoiled the times": lambda t: compat.Slerp(times, compat.Rotation.from_matrix(ends))(
            t
        ).as_quat(),
    }
    for message, call in calls.items():
        assert np.isnan(jax.jit(call)(t)).all()
        with pytest.raises(ValueError, match=message):
            call(t)
    close(curves.piecewise(so3, times, ends, np.float32(0)), ends[0], 1e-7)  # It is clearly before.
    with pytest.raises(ValueError, match="Subtract the first time"):
        curves.flow(so3, lambda t, R: jnp.sin(t) * SPIN[0], ONE, UNIX + np.array([0, 300]))


@pytest.mark.slow
def test_a_derivative_through_samples_is_right_or_nan():
    def mean(logits, angle):
        components = distributions.IsotropicGaussian(so3.about_z(angle * jnp.array([0, 1])), 0.01)
        return so3.angle(distributions.Mixture(logits, components).sample(KEY, 4000)).mean()

    in_logits, in_angle = jax.grad(mean, (0, 1))(jnp.zeros(2), 2.0)
    assert np.isnan(in_logits).all()
    close(in_angle, 0.5, 0.03)
    stopped = jax.grad(lambda x: mean(jax.lax.stop_gradient(x), 2.0))(jnp.zeros(2))
    close(stopped, 0, 0)
    slope = jax.grad(lambda k: distributions.MatrixFisher(k * ONE).sample(KEY, 4)[:, 0, 0].sum())
    first, second = jax.jvp(slope, (2.0,), (1.0,))
    assert np.isfinite(first)
    assert np.isnan(second)


def test_a_covariance_with_one_triangle():
    upper = np.triu(ONE + 0.5)
    with pytest.raises(ValueError, match="`covariance` must be symmetric"):
        distributions.TangentNormal(ONE, upper)
    assert np.isnan(jax.jit(lambda C: distributions.TangentNormal(ONE, C).sample(KEY))(upper)).all()


@pytest.mark.slow
def test_a_posterior_of_few_effective_samples_has_infinite_errors():
    infer = jax.jit(
        lambda key: montecarlo.posterior(lambda R: 3 * jnp.trace(R), key, 2000, jnp.trace)
    )
    runs = list(map(infer, jax.random.split(KEY, 200)))
    assert 5 < runs[0].effective_count < 100 < (pooled := montecarlo.merge(*runs)).effective_count
    assert runs[0].stderr == runs[0].log_evidence_stderr == pooled.stderr == np.inf
    exact = 9 - distributions.MatrixFisher(3 * ONE).log_prob(ONE)
    assert abs(pooled.log_evidence - exact) < 3 * pooled.log_evidence_stderr < 0.05


@pytest.mark.parametrize("length", [0.1, 4])
def test_products_of_float16_quaternions_stay_in_range(length):
    local = np.tile(length * np.array([np.cos(0.1), 0, 0, np.sin(0.1)]), (9, 1)).astype(np.float16)
    world = kinematics.forward(quat, range(-1, 8), local)
    assert world.dtype == np.float16
    close(quat.angle(world), 0.2 * np.arange(1, 10), 4e-3)
    large = np.float16((1e-3 if length < 1 else 400) * np.float32(local[0]) / length)
    close(quat.angle(quat.compose(large, large)), 0.4, 4e-3)
    close(quat.angle(quat_pose.compose(*[np.r_[large[:3] * 0, large]] * 2)[3:]), 0.4, 4e-3)


def test_rates_at_gimbal_lock():
    close(euler.rates([0.3, 0, 0.2], [0, 0, 0], "ZXZ"), 0, 0)
    close(euler.rates([0.3, 0, 0], [2, 0, 5], "ZXZ"), [5, 2, 0], 0)


def test_no_weight_at_all():
    for align in fit.align_vectors, fit.align_points:
        with pytest.raises(ValueError, match=f"{align.__name__}: `weights` must not all be zero"):
            align(ONE, ONE, weights=[0, 0, 0])


def test_a_start_in_numpy_float64_keeps_its_digits():
    place = np.array([500000.125, 5400000.234])
    start = {"wide": np.zeros(2), "narrow": jnp.zeros(2)}
    found = optim.least_squares(
        lambda x, y: (x["wide"] - y, x["narrow"] - 1), start, None, (place,)
    )
    close(found.params["wide"], place, 1e-9)
    assert (found.params["wide"].dtype, found.params["narrow"].dtype) == (np.float64, np.float32)
