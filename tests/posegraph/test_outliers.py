"""False loop closures, rotation averaging and scale drift."""

import pickle
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrot import factorgraph, fit, posegraph, quat, se2, se3, sim3, so2, so3
from tests.graphs import (
    city,
    ellis_island,
    excess,
    flipped_cameras,
    read_isam,
    rms_distance,
    with_false_closures,
    with_false_runs,
)
from tests.helpers import close, finite_differences

SEEDS = range(3)  # The benchmark of outliers has more trials.


def two_laps(group, rng, noise=0.01):
    """Forty poses, of which each in the second lap sees the first, and the truth."""
    size = group.log(group.identity()).shape[-1]
    lap = np.r_[np.zeros((1, size)), rng.uniform(-1, 1, (19, size))]
    truth, k = np.asarray(group.exp(np.r_[lap, lap + rng.normal(0, 0.1, lap.shape)])), np.arange(40)
    edges = np.r_[np.c_[k[:-1], k[1:]], np.c_[k[:10], k[20:30]], np.c_[k[30:], k[10:20]]]
    exact = group.compose(group.inverse(truth[edges[:, 0]]), truth[edges[:, 1]])
    Z = np.asarray(group.plus(exact, noise * rng.uniform(-1, 1, (len(edges), size))))
    information = np.tile(1e4 * np.eye(size), (len(edges), 1, 1))
    return posegraph.PoseGraph(truth[[0] * 40], edges, Z, information, group=group), truth


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize("name", ["kitti_05", "smallGrid3D"])
def test_public_graphs_with_four_false_closures_to_each_true_one(name, data):
    graph = posegraph.read_g2o(data / f"{name}.g2o", convention="gtsam")
    clean = posegraph.solve(graph).params
    dirty, odometry = with_false_closures(graph, 4, seed=0)
    found = posegraph.solve(dirty, loss="truncated", trusted=odometry)
    assert found.converged
    assert rms_distance(found.params, clean) < 0.1


@pytest.mark.slow
@pytest.mark.optimised
def test_manhattan_with_corridors_that_look_alike(data):
    graph, rows = (
        read_isam(data / "manhattanOlson3500.txt"),
        np.loadtxt(data / "manhattan_false_closures.txt"),
    )
    dirty = replace(
        graph,
        edges=np.r_[graph.edges, rows[:, :2].astype(int)],
        measurements=np.r_[
            graph.measurements, se2.from_parts(so2.from_angle(rows[:, 4]), rows[:, 2:4])
        ],
        information=np.r_[graph.information, graph.information[: len(rows)]],
    )
    found = posegraph.solve(dirty, loss="truncated", trusted=np.ptp(dirty.edges, axis=1) == 1)
    assert found.converged
    close(found.cost, 3807.06, 0.01)
    assert rms_distance(found.params, posegraph.solve(graph).params) < 0.03


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("dimension", "length"), [(2, 20), (3, 5)])
def test_false_runs_cost_no_more_than_the_truth(dimension, length):
    def trial(seed):
        graph, odometry = with_false_runs(city(200, dimension, seed), 10, length, seed)
        solve = partial(posegraph.solve, graph, loss="truncated", trusted=odometry)
        return excess(graph, solve().params, solve(init=None).params, odometry)

    assert max(map(trial, SEEDS)) < 0.01


def with_flips(loss, *family, is_local=False):
    """Graphs, each with its solution and the one that starts from the truth."""
    for seed in SEEDS:
        graph = flipped_cameras(*family, seed, is_local)
        yield graph, *(posegraph.solve(graph, loss=loss, init=x) for x in ("chordal", None))


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("count", "degree", "share", "loss"),
    [
        (12, 11, 0.09, "cauchy"),
        (12, 11, 0.09, "truncated"),
        (100, 6, 0.2, "cauchy"),
        (100, 20, 0.35, "cauchy"),
    ],
)
def test_flipped_edges_cost_no_more_than_the_truth(count, degree, share, loss):
    for graph, ours, least in with_flips(loss, count, degree, share):
        assert ours.cost < least.cost + 0.01
        if count == 12:
            assert np.degrees(so3.distance(ours.params, graph.poses)).max() < 2


@pytest.mark.slow
@pytest.mark.optimised
def test_a_sequence_of_cameras_rejects_no_more_edges_than_are_flipped():
    """Some camera or stretch often has as many false edges as true ones, and may go either way."""
    rejected = [
        np.sum(posegraph.errors(replace(graph, poses=ours.params)) > 100)
        for graph, ours, _ in with_flips("cauchy", 100, 10, 0.2, is_local=True)
    ]
    assert max(rejected) <= 100


@pytest.mark.slow
def test_a_third_of_the_edges_flipped_also_under_jit():
    graph = flipped_cameras(100, 99, 0.35, 0)

    def solve(Z):
        unknown = np.asarray(graph.poses)[[0] * 100]
        return posegraph.solve(replace(graph, poses=unknown, measurements=Z), loss="cauchy").params

    eager = solve(graph.measurements)
    assert np.degrees(so3.distance(eager, graph.poses)).max() < 1
    close(so3.distance(jax.jit(solve)(graph.measurements), eager), 0, 1e-4)


@pytest.mark.versions
@pytest.mark.parametrize("way", ["eager", pytest.param("traced", marks=pytest.mark.slow)])
@pytest.mark.x64
def test_false_closures_are_rejected_in_float32(way, rng):
    graph, _ = two_laps(se2, rng)
    clean, (dirty, odometry) = posegraph.solve(graph).params, with_false_closures(graph, 3, 0)

    def solve(graph, trusted):
        return posegraph.solve(graph, loss="truncated", trusted=trusted)

    with jax.enable_x64(False):
        found = (solve if way == "eager" else jax.jit(solve))(dirty, odometry)
    assert found.converged
    close(found.params, clean, 1e-4)


@pytest.mark.slow
@pytest.mark.x64
def test_a_trusted_edge_has_no_loss_and_the_rejected_ones_no_derivative(rng):
    graph, _ = two_laps(se2, rng)
    dirty, trusted = with_false_closures(graph, 0.1, 0)
    trusted[-1] = True
    found = posegraph.solve(dirty, loss=("truncated", 1e4), trusted=trusted)
    close(found.cost, posegraph.cost(replace(dirty, poses=found.params)), 0, 1e-12)
    found = posegraph.solve(dirty, loss=("cauchy", 1), trusted=trusted, max_steps=3)
    squares = posegraph.errors(replace(dirty, poses=found.params))
    close(found.cost, np.where(trusted, squares, np.log1p(squares)).sum() / 2, 0, 1e-12)

    def last(Z, graph, **options):
        return posegraph.solve(replace(graph, measurements=Z), **options).params[-1, 0, 2]

    trusted[-1] = False
    slope = jax.grad(last)(dirty.measurements, dirty, loss="truncated", trusted=trusted)
    close(slope[:-2], jax.grad(last)(graph.measurements, graph), 1e-7)
    close(slope[-2:], 0, 0)


@pytest.mark.slow
@pytest.mark.x64
def test_a_function_as_the_loss_has_a_derivative(rng):
    graph, _ = two_laps(se2, rng, noise=0.03)

    def last(power):
        found = posegraph.solve(
            graph, loss=lambda s: ((1 + s) ** power - 1) / power, tolerance=1e-14
        )
        return found.params[-1, 0, 2]

    for power in np.array(0.5), np.array(2.0):
        close(jax.grad(last)(power), finite_differences(last, power, 1e-3), 1e-9, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("group", [so2, so3, quat], ids=lambda group: group.__name__)
@pytest.mark.x64
def test_the_start_is_exact_without_noise_in_every_group(group, rng):
    graph, truth = two_laps(group, rng, noise=0)
    graph = pickle.loads(
        pickle.dumps(replace(graph, poses=truth[[7] * 40], fixed=np.arange(40) == 7))
    )
    close(group.minus(posegraph.solve(graph, max_steps=0).params, truth), 0, 1e-9)
    if group is so3:
        with jax.enable_x64(False):
            found = jax.jit(posegraph.solve)(graph)
        assert found.converged
        close(group.minus(found.params, truth), 0, 1e-4)


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "cost", "degrees"), [(None, 2093.085, 3.22), (("cauchy", 0.05), 42.866, 0.60)]
)
def test_ellis_island(loss, cost, degrees, data):
    found = posegraph.solve(ellis_island(data), loss=loss)
    assert found.converged
    close(found.cost, cost, 1e-3)
    rows = np.loadtxt(data / "ellis_island_truth.txt")
    ours, truth = found.params[rows[:, 0].astype(int)], so3.exp(rows[:, 1:])
    common = fit.geodesic_median(so3.compose(truth, so3.inverse(ours)))
    assert np.degrees(np.median(so3.distance(so3.compose(common, ours), truth))) < degrees + 0.02


@pytest.mark.slow
def test_scale_drift_of_a_monocular_run(data):
    frames, loops = (
        np.loadtxt(data / f"kitti_00_monocular_{x}.txt") for x in ("keyframes", "loops")
    )
    S, Z = (np.c_[x[:, -12:], np.eye(4)[[3] * len(x)]].reshape(-1, 4, 4) for x in (frames, loops))
    edges = np.r_[np.arange(len(S) - 1)[:, None] + [0, 1], loops[:, :2].astype(int)]
    Z, information = np.r_[np.linalg.solve(S[:-1], S[1:]), Z], np.eye(7)[None].repeat(len(edges), 0)
    graph = posegraph.PoseGraph(S, edges, Z, information, group=sim3)
    close(posegraph.cost(graph), 6480.645, 1e-3)
    for init in "chordal", None:
        found = posegraph.solve(graph, init=init)
        assert found.converged
        close(found.cost, 0.369241, 1e-6)


def test_refusals(rng, tmp_path):
    graph, _ = two_laps(so3, rng)
    with pytest.raises(ValueError, match=r"`graph.poses` must have shape \(N, 4, 4\).* `group`"):
        posegraph.solve(replace(graph, group=se3))
    with pytest.raises(TypeError, match=r"`graph\.group` must be None or a group"):
        posegraph.solve(replace(graph, group="so3"))
    with pytest.raises(ValueError, match=r"`trusted` must be a mask of shape \(59,\)"):
        posegraph.solve(graph, trusted=np.ones(58, bool))
    with pytest.raises(ValueError, match=r"`graph` must hold only poses of se2, se3 or quat_pose"):
        posegraph.write_g2o(tmp_path / "rotations.g2o", graph)
    pair = factorgraph.prior(so3, "R", 0, np.eye(3), loss=lambda s: jnp.stack([s, s]))
    with pytest.raises(ValueError, match="loss` must give one number"):
        factorgraph.cost(factorgraph.FactorGraph({"R": graph.poses}, {"R": so3}, [pair]))
