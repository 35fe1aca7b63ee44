"""A graph and its plan as arguments of one compiled program."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrot import factorgraph, se2, so3
from jaxrot.posegraph import Plan, PoseGraph, analyse, cost, errors, solve
from tests.helpers import assert_portable, close


def drive(seed, poses=120, closures=40):
    rng, k = np.random.default_rng(seed), np.arange(poses)
    truth = np.asarray(se2.exp(k[:, None] * np.array([0.5, 0, 0.1])))
    edges = np.r_[np.c_[k[:-1], k[1:]], rng.integers(0, poses, (closures, 2))]
    exact = np.linalg.inv(truth[edges[:, 0]]) @ truth[edges[:, 1]]
    measurements = np.asarray(se2.plus(exact, rng.normal(0, 0.03, (len(edges), 3))))
    return PoseGraph(truth, edges, measurements, np.tile(np.eye(3), (len(edges), 1, 1)))


def pose_x(step, graph, plan, pose=-1):
    moved = replace(graph, measurements=se2.plus(graph.measurements, step))
    found = solve(moved, linear_solver=plan)
    return found.params[pose, 0, 2], found


with_gradient = jax.jit(jax.value_and_grad(pose_x, has_aux=True))


@pytest.mark.slow
def test_twenty_graphs_of_one_shape_need_few_programs():
    for poses, closures in (120, 40), (1000, 300):
        plans = [analyse(drive(seed, poses, closures)) for seed in range(20)]
        assert all(isinstance(x, Plan) for x in plans)
        kinds = {(jax.tree.structure(x), *map(np.shape, jax.tree.leaves(x))) for x in plans}
        assert len(kinds) <= 3


def test_the_cost_of_float64_poses_far_from_the_origin():
    graph = drive(0)
    poses = np.float64(graph.poses)
    poses[:, :2, 2] += 5.4e6
    far = replace(graph, poses=poses)
    close((cost(far), errors(far)), (cost(graph), errors(graph)), 1e-6)


def test_another_graphs_plan_is_refused():
    graph = drive(0)
    close(solve(graph, linear_solver=analyse(graph)).params, solve(graph).params, 0)
    for other in drive(1), drive(0, poses=121):
        with pytest.raises(
            ValueError, match=r"posegraph.solve: `linear_solver` must be the plan of"
        ):
            solve(graph, linear_solver=analyse(other))
    with pytest.raises(ValueError, match="must have concrete indices"):
        jax.jit(analyse)(graph)


def padded(graph, poses, edges):
    def filled(x, count, value):
        return np.concatenate([x, np.broadcast_to(value, (count - len(x), *x.shape[1:]))])

    return PoseGraph(
        filled(graph.poses, poses, np.eye(3)),
        filled(graph.edges, edges, [0, poses - 1]),
        filled(graph.measurements, edges, np.eye(3)),
        filled(graph.information, edges, 0.0),
    )


@pytest.mark.x64
@pytest.mark.slow
def test_padding_changes_nothing():
    graph = drive(2, poses=100, closures=30)
    larger = padded(graph, 120, 159)
    (_, traced), gradient = with_gradient(np.zeros((159, 3)), larger, analyse(larger), 99)
    (_, mixed_up), _ = with_gradient(
        np.zeros((159, 3)), larger, analyse(padded(drive(3, 100, 30), 120, 159)), 99
    )
    assert not mixed_up.converged  # That was another graph's plan.
    assert np.isnan(mixed_up.params[1:100, :2]).all()
    larger = replace(larger, measurements=larger.measurements.copy())
    larger.measurements[129:] = np.nan
    for found in traced, solve(larger), solve(larger, loss=("huber", 100)):
        assert found.converged
        close(found.params[:100], solve(graph).params, 1e-5)
        close(found.params[100:], np.eye(3), 0)
    unpadded, _ = jax.grad(pose_x, has_aux=True)(np.zeros((129, 3)), graph, "auto")
    close(gradient[:129], unpadded, 1e-6)
    close(gradient[129:], 0, 0)
    close(errors(larger), np.r_[errors(graph), np.zeros(30)], 0)
    close(np.sum(errors(larger)) / 2, cost(graph), 1e-14)


@pytest.mark.slow
def test_the_program_is_as_long_for_any_graph_and_exports():
    def gradient(graph, plan):
        return jax.grad(pose_x, has_aux=True)(jnp.zeros((len(graph.edges), 3)), graph, plan)[0]

    small, large = ((graph, analyse(graph)) for graph in (drive(0), drive(0, 3000, 1000)))
    lines = [jax.jit(gradient).lower(*x).as_text().count("\n") for x in (small, large)]
    assert lines[1] < 1.02 * lines[0]
    assert_portable(gradient, small, library=True)


@pytest.mark.slow
def test_a_batch_of_graphs_with_their_plans():
    graphs = [drive(seed) for seed in range(3)]
    batch = jax.tree.map(lambda *x: np.stack(x), *((x, analyse(x)) for x in graphs))
    found = jax.jit(jax.vmap(lambda graph, plan: solve(graph, linear_solver=plan)))(*batch)
    assert found.converged.all()
    close(found.params, np.stack([solve(x).params for x in graphs]), 1e-5)


@pytest.mark.slow
@pytest.mark.x64
def test_covariance_with_a_traced_plan():
    poses = drive(0)
    edges = factorgraph.between(se2, "T", poses.edges, poses.measurements)
    graph = factorgraph.FactorGraph(
        {"T": poses.poses}, {"T": se2}, [edges], {"T": np.arange(120) < 1}
    )
    traced = jax.jit(lambda g, plan: factorgraph.covariance(g, "T", [7, 119], linear_solver=plan))
    close(
        traced(graph, factorgraph.analyse(graph)),
        factorgraph.covariance(graph, "T", [7, 119]),
        1e-8,
    )


@pytest.mark.slow
def test_rotations_are_not_taken_for_planar_poses(rng):
    graph = drive(0)
    graph = replace(graph, measurements=so3.exp(rng.normal(size=(len(graph.edges), 3))))
    for function in solve, cost:
        with pytest.raises(
            ValueError, match=r"`graph.measurements` must be poses.* not bare rotations"
        ):
            function(graph)
    assert np.isnan(jax.jit(cost)(graph))


def test_a_start_that_cannot_be_projected():
    graph = drive(0)
    start = graph.poses * (np.arange(120) != 7)[:, None, None]
    with pytest.raises(ValueError, match=r"posegraph.solve: `init` must .* at item 7"):
        solve(graph, init=start)
    close(solve(graph, init=1.1 * graph.poses).params, solve(graph).params, 1e-4)
