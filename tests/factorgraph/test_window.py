"""A sliding window knows no more than the whole graph."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxrot import io, se2
from jaxrot.factorgraph import Factor, FactorGraph, between, covariance, marginalise, prior, solve
from tests.helpers import close

GROUPS = {"pose": se2, "point": None}
STEPS, HEADING = 30, 0.3


def sighting(pose, point, seen):
    return se2.apply(se2.inverse(pose), point) - seen


def drive(seed):
    """A circle among four landmarks. Only the prior on the first pose holds the heading."""
    rng, move = np.random.default_rng(seed), np.array([1.0, 0, 0.2])
    poses = np.float64(se2.exp(np.arange(STEPS)[:, None] * move))
    points = np.array([[6.0, 2], [-5, 9], [2, 13], [-3, -2]])
    odometry = np.float64(se2.exp(move + rng.normal(0, [0.1, 0.1, 0.05], (STEPS - 1, 3))))
    seen = np.float64(sighting(poses[:, None], points, rng.normal(0, 0.2, (STEPS, 4, 2))))
    return poses, odometry, seen


def measured(new, odometry, seen):
    """The factors of the pose with the index `new`."""
    factors = [
        Factor(sighting, [("pose", new), ("point", np.arange(4))], (seen,), (), 25 * np.eye(2))
    ]
    if odometry is None:
        return [*factors, prior(se2, "pose", 0, np.eye(3), np.diag([100, 100, HEADING**-2]))]
    weights = np.diag([100.0, 100, 400])
    return [*factors, between(se2, "pose", [[new - 1, new]], odometry[None], weights)]


def solved(graph):
    found = solve(graph)
    assert found.converged
    return replace(graph, params=jax.device_get(jax.device_put(found.params)))


def smoothed(odometry, seen, size, steps=STEPS):
    params = {"pose": np.eye(3)[None], "point": seen[0]}
    graph = solved(FactorGraph(params, GROUPS, measured(0, None, seen[0])))
    for k in range(1, steps):
        if len(graph.params["pose"]) == size:
            graph = marginalise(graph, {"pose": 0})
        poses = graph.params["pose"]
        params = graph.params | {"pose": np.r_[poses, [poses[-1] @ odometry[k - 1]]]}
        factors = [*graph.factors, *measured(len(poses), odometry[k - 1], seen[k])]
        graph = solved(FactorGraph(params, GROUPS, factors))
    return graph


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_window_of_three_has_the_whole_graphs_heading_and_deviation(seed):
    _, odometry, seen = drive(seed)
    window, whole = (smoothed(odometry, seen, size) for size in (3, STEPS))
    deviations = [
        covariance(x, "pose", len(x.params["pose"]) - 1)[2, 2] ** 0.5 for x in (window, whole)
    ]
    assert deviations[0] > HEADING
    close(*deviations, 1e-3)
    close(se2.minus(window.params["pose"][-1], whole.params["pose"][-1])[2], 0, 3e-3)
    traced = jax.jit(lambda graph: replace(graph, params=solve(graph).params))(window)
    close(traced.params, window.params, 1e-5)
    close(jax.jit(covariance, static_argnums=1)(window, "pose", 2)[2, 2], deviations[0] ** 2, 1e-5)


@pytest.mark.slow
@pytest.mark.x64
def test_the_derivative_of_a_windows_estimate_against_differences(rng):
    _, odometry, seen = drive(0)
    window, change = smoothed(odometry, seen, 3, steps=8), rng.normal(size=(4, 2))

    def outcome(s):
        """The oldest pose's sightings move, and so do the marginal and the newest pose's."""
        factors = [
            replace(x, args=(x.args[0] + s * change,)) if x.residual is sighting else x
            for x in window.factors
        ]
        found = solve(marginalise(replace(window, factors=factors), {"pose": 0}))
        return found.params["pose"][-1, 0, 1] + found.cost / 1000

    expected = (outcome(1e-4) - outcome(-1e-4)) / 2e-4
    close(jax.jit(jax.grad(outcome))(0.0), expected, 0, 1e-5)


@pytest.mark.slow
def test_a_gauge_that_was_free_stays_free(data):
    graph = replace(io.read_graph(data / "intel.g2o"), fixed=None)
    graph = replace(graph, params=solve(graph).params)
    rest = marginalise(graph, {"pose": np.arange(20)})
    moved = {"pose": se2.compose(se2.exp([0.1, 0.2, 0.01]), rest.params["pose"])}
    for x in graph, rest, solved(rest), replace(rest, params=moved):
        with pytest.raises(ValueError, match="free gauge"):
            covariance(x, "pose", 100)


@pytest.mark.slow
def test_a_free_gauge_is_not_held_by_a_marginals_rounding_under_jit():
    _, odometry, seen = drive(0)
    graph = smoothed(odometry, seen, STEPS, steps=4)
    graph = replace(graph, factors=graph.factors[:1] + graph.factors[2:])

    @jax.jit
    def slide(params):
        window = marginalise(replace(graph, params=params), {"pose": 0})
        found = solve(window)
        return found, covariance(replace(window, params=found.params), "pose", 2)

    found, C = slide(graph.params)
    assert np.isnan(C).all()
    assert found.converged
    seen = (sighting(x["pose"][-1], x["point"], 0) for x in (found.params, graph.params))
    close(*seen, 1e-5)
    assert found.steps < 10
