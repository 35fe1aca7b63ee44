from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import logm
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from examples.pose_graph import make_graph
from jaxrot import se2, se3
from jaxrot._backend import DEVICE, HOST
from jaxrot.posegraph import PoseGraph, Solution, cost, read_g2o, solve
from jaxrot.posegraph._topology import anchors
from tests.helpers import close, strict

PUBLISHED = {  # The cost at the file's poses, and GTSAM's optimum.
    "smallGrid3D": (83894.33, 517.9253),
    "parking-garage": (8363.602, 0.634192),
    "sphere2500": (1305657.7, 675.7010),
    "intel": (276.9979, 22.50212),
}


def cast(graph, dtype):
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, graph)


def two_rings(group, rng, noise=0.05):
    """Ten poses in two components, with a reversed and a repeated edge, and a pose on its own."""
    size = 3 if group is se2 else 6
    truth = group.exp(rng.normal(size=(11, size)))
    ring = np.array([[0, 1], [1, 2], [3, 2], [3, 4], [4, 0], [1, 3], [1, 3]])
    edges = np.r_[ring, ring + 5]
    exact = group.compose(group.inverse(truth[edges[:, 0]]), truth[edges[:, 1]])
    roots = np.eye(size) + 0.2 * rng.normal(size=(len(edges), size, size))
    measurements = group.plus(exact, noise * rng.normal(size=(len(edges), size)))
    return PoseGraph(truth, edges, measurements, roots @ roots.mT)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "linear_solver", "dtype"),
    [
        *((name, "auto", x) for name in PUBLISHED for x in (np.float32, np.float64)),
        ("intel", "cg", np.float32),
    ],
)
def test_public_graphs(name, linear_solver, data, dtype):
    graph = cast(read_g2o(data / f"{name}.g2o", convention="gtsam"), dtype)
    solution = solve(graph, linear_solver=linear_solver)
    assert solution.converged
    close(cost(graph), PUBLISHED[name][0], 0, 1e-5)
    close(solution.cost, PUBLISHED[name][1], 0, 1e-4 if dtype == np.float64 else 1e-3)


@pytest.mark.x64
def test_cost_by_its_definition(rng):
    graph = two_rings(se3, rng)
    T, total = np.asarray(graph.poses), 0
    for (i, j), Z, information in zip(
        graph.edges, graph.measurements, graph.information, strict=True
    ):
        A = logm(np.linalg.inv(T[i] @ Z) @ T[j])
        r = np.r_[A[:3, 3], A[2, 1], A[0, 2], A[1, 0]]
        total += r @ information @ r / 2
    close(cost(graph), total, 1e-13)


@pytest.mark.parametrize("group", [se2, se3], ids=["se2", "se3"])
@pytest.mark.x64
def test_components_anchors_and_starts(group, rng):
    graph = two_rings(group, rng, noise=0)
    graph = replace(graph, fixed=np.isin(np.arange(11), [7, 9]))
    held = np.isin(np.arange(11), [0, 7, 9, 10])[:, None, None]
    lost = replace(graph, poses=jnp.where(held, graph.poses, group.identity()))
    close(solve(lost, max_steps=0).params, graph.poses, 1e-12)
    nearby = group.plus(graph.poses, 0.2 * rng.normal(size=(11, graph.information.shape[-1])))
    solution = solve(lost, init=nearby)
    assert isinstance(solution, Solution)
    assert solution.converged
    close(solution.params, graph.poses, 1e-12)
    close(solution.params[held.ravel()], graph.poses[held.ravel()], 0)
    assert not solve(lost, init=None, max_steps=1).converged


def test_anchors_agree_with_scipys_components(rng):
    edges = rng.integers(0, 3000, (2000, 2))
    _, labels = connected_components(coo_array((np.ones(2000), edges.T), (3000, 3000)))
    expected = np.sort(np.unique(labels, return_index=True)[1])
    for find in partial(anchors, HOST), jax.jit(partial(anchors, DEVICE)):
        np.testing.assert_array_equal(np.flatnonzero(find(edges, np.zeros(3000, bool))), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("group", "options", "run"),
    [(se3, {}, lambda f: f), (se2, {"linear_solver": "cg", "loss": ("cauchy", 0.3)}, jax.jit)],
    ids=["se3 eager", "se2 cg cauchy"],
)
@pytest.mark.x64
def test_derivatives_against_finite_differences(group, options, run, rng):
    graph = two_rings(group, rng, noise=0.1)
    weights = rng.normal(size=graph.poses.shape)

    def outcome(x):
        poses, measurements = group.plus(graph.poses, x[0]), group.plus(graph.measurements, x[1])
        solution = solve(
            PoseGraph(poses, graph.edges, measurements, graph.information + x[2]), **options
        )
        return jnp.sum(weights * solution.params) + solution.cost

    both = run(jax.value_and_grad(outcome))
    size = graph.information.shape[-1]
    zero = [np.zeros(shape) for shape in [(11, size), (14, size), (14, size, size)]]
    _, gradient = both(zero)
    for k in range(3):
        step = rng.normal(size=zero[k].shape)
        ahead, behind = (both([*zero[:k], h * step, *zero[k + 1 :]])[0] for h in (1e-5, -1e-5))
        close(np.sum(gradient[k] * step), (ahead - behind) / 2e-5, 0, 1e-3)


@pytest.mark.slow
def test_conjugate_gradients_agree_and_stay_on_the_device(rng):
    graph = two_rings(se2, rng)
    batch = jax.tree.map(lambda x: jnp.stack([x, x]), graph)
    lowered = jax.jit(jax.vmap(lambda g: solve(g, linear_solver="cg"))).lower(batch)
    assert "callback" not in lowered.as_text()
    solution = lowered.compile()(batch)
    assert solution.converged.all()
    close(solution.params, solve(graph).params, 1e-6)


@pytest.mark.slow
def test_a_robust_loss_survives_false_loop_closures(rng):
    graph, truth = make_graph(600)
    count = int(0.05 * (len(graph.edges) - 599))
    false = PoseGraph(
        truth,
        rng.integers(0, 600, (count, 2)),
        se3.exp(rng.normal(size=(count, 6))),
        graph.information[:count],
    )
    spoiled = replace(jax.tree.map(lambda *x: jnp.concatenate(x), graph, false), poses=graph.poses)

    def error(solution):
        return np.linalg.norm(se3.translation(solution.params - truth), axis=1).mean()

    robust, clean = solve(spoiled, loss="cauchy"), error(solve(graph))
    assert robust.converged
    assert error(robust) < 2 * clean
    assert error(solve(spoiled, max_steps=10)) > 10 * clean


@pytest.mark.parametrize("linear_solver", ["direct", "cg"])
def test_a_graph_without_edges(linear_solver):
    graph = PoseGraph(se2.exp(np.eye(3)), np.zeros((0, 2), int), se2.identity(0), se2.identity(0))
    solution = solve(graph, linear_solver=linear_solver)
    assert solution.converged
    close((solution.params, solution.cost), (graph.poses, 0), 0)


def test_errors(rng):
    graph = two_rings(se2, rng)
    for change, message in [
        ({"edges": graph.edges + 2}, "`graph.edges` must index the 11 poses, got the index 11"),
        (
            {"information": graph.information[1:]},
            r"`graph.information` must have shape \(14, 3, 3\)",
        ),
        ({"poses": np.eye(4)}, "`graph.poses` must have shape"),
    ]:
        with pytest.raises(ValueError, match=f"posegraph.solve: {message}"):
            solve(replace(graph, **change))
    for option in "init", "linear_solver", "loss":
        with pytest.raises(ValueError, match=f"posegraph.solve: `{option}` must .*got 'x'"):
            solve(graph, **{option: "x"})
    assert np.isnan(jax.jit(cost)(replace(graph, edges=graph.edges - 1)))


def moved(graph, x, y):
    poses = np.array(graph.poses)
    poses[:, :2, 2] += x, y
    return replace(graph, poses=poses)


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.x64
def test_float32_far_from_the_origin(traced, data):
    graph = moved(read_g2o(data / "MIT.g2o"), 10_000, 8000)
    exact, single = solve(graph), cast(graph, np.float32)
    with jax.enable_x64(False):
        found = (
            jax.jit(lambda x: solve(replace(single, poses=x)))(single.poses)
            if traced
            else solve(single)
        )
    assert found.converged
    assert found.params.dtype == np.float32
    close(exact.cost, 20.60347, 1e-5)
    close(cost(replace(graph, poses=np.float64(found.params))), 20.61, 0.01)
    close(found.params, exact.params, 0.02 if traced else 1e-3)


def test_a_warning_where_float32_cannot_hold_the_optimum(data):
    graph = cast(moved(read_g2o(data / "MIT.g2o"), 500_000, 5_400_000), np.float32)
    with pytest.warns(UserWarning, match="Rounding the optimum to float32.*NumPy float64"):
        solve(graph)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.x64
def test_robust_solving_ignores_the_numbers_of_the_poses(seed, data):
    rng, graph = np.random.default_rng(seed), jax.device_get(read_g2o(data / "kitti_05.g2o"))
    clean, count = solve(graph), len(graph.poses)
    close(clean.cost, 78.55192, 1e-5)
    copied = rng.choice(np.flatnonzero(abs(np.diff(graph.edges)) > 1), 6)
    order = rng.permutation(len(graph.edges) + 6) if seed else slice(None)
    edges = np.r_[graph.edges, rng.integers(0, count, (6, 2))][order]
    measured = [np.r_[x, x[copied]][order] for x in (graph.measurements, graph.information)]
    number = rng.permutation(count)
    poses, fixed = np.asarray(clean.params)[np.argsort(number)], np.argsort(number) == 0
    found = solve(PoseGraph(poses, number[edges], *measured, fixed=fixed), loss="cauchy")
    assert found.converged
    assert np.sqrt(np.mean(np.sum((found.params[number] - clean.params)[:, :2, 2] ** 2, -1))) < 0.1


@pytest.mark.slow
def test_it_returns_from_many_threads(data):
    graph = read_g2o(data / "intel.g2o")
    with ThreadPoolExecutor(4) as pool:
        costs = list(pool.map(lambda _: solve(graph).cost, range(30), timeout=300))
    close(np.array(costs), 22.50212, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("linear_solver", ["direct", "cg"])
def test_it_traces_under_strict_promotion(linear_solver, rng):
    graph = cast(two_rings(se2, rng), np.float32)
    robust = partial(solve, linear_solver=linear_solver, loss="huber")
    with strict():
        found = [
            jax.eval_shape(robust, graph),
            jax.eval_shape(lambda Z: robust(replace(graph, measurements=Z)), graph.measurements),
            solve(graph, loss="huber"),
        ]
    assert all(x.params.dtype == np.float32 for x in found)
