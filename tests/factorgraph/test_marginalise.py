"""Sliding windows: `marginalise` and `joint_covariance`."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrot import quat, se3, so2
from jaxrot.factorgraph import (
    Factor,
    FactorGraph,
    between,
    cost,
    covariance,
    joint_covariance,
    marginalise,
    prior,
    solve,
)
from tests.factorgraph.test_solve import dense, landmarks
from tests.helpers import close, finite_differences


def seen(x, y, M, z):
    return M @ y - x - z


def linear(rng, count=7, points=4):
    """A ring of vectors that see points, with its optimum and its covariance by dense algebra."""
    k, i = np.arange(count), rng.integers(0, count, 3 * points)
    j, edges = np.arange(len(i)) % points, np.c_[k, np.roll(k, 1)]
    M, z, Z = (
        rng.normal(size=(len(i), 3, 2)),
        rng.normal(size=(len(i), 3)),
        rng.normal(size=(count, 3)),
    )
    roots = rng.normal(size=(count, 3, 3)) + 3 * np.eye(3)
    factors = [
        between(None, "x", edges, Z, roots.mT @ roots),
        Factor(seen, [("x", i), ("y", j)], (M, z), information=4 * np.eye(3)),
        prior(None, "x", 0, np.ones(3)),
    ]
    params = {"x": rng.normal(size=(count, 3)), "y": rng.normal(size=(points, 2))}
    x, y = np.split(np.eye(3 * count + 2 * points), [3 * count])
    x, y = x.reshape(count, 3, -1), y.reshape(points, 2, -1)
    J = np.vstack([*roots @ (x[edges[:, 1]] - x[k]), *2 * (M @ y[j] - x[i]), x[0]])
    target = np.r_[(roots @ Z[..., None]).ravel(), 2 * z.ravel(), np.ones(3)]
    graph = FactorGraph(params, {"x": None, "y": None}, factors)
    return graph, np.linalg.lstsq(J, target)[0], np.linalg.inv(J.T @ J)


def everything(graph):
    return {name: np.arange(len(x)) for name, x in graph.params.items()}


@pytest.mark.parametrize("count", [7, 130], ids=["dense", "sparse"])
def test_a_linear_problem_keeps_its_optimum_and_its_covariances(count, rng):
    """From a start that is far from the optimum, twice over, and with x64 off."""
    graph, optimum, C = linear(rng, count)
    once = marginalise(graph, {"y": [2], "x": np.r_[0, 6:count]})
    twice = marginalise(pickle.loads(pickle.dumps(once)), {"x": 0})
    for rest, first in (once, 1), (twice, 2):
        kept = np.r_[3 * first : 18, 3 * count + np.r_[:4, 6, 7]]
        found = solve(rest)
        assert found.converged
        close(np.concatenate(list(found.params.values()), axis=None), optimum[kept], 1e-6)
        close(joint_covariance(rest, everything(rest)), C[np.ix_(kept, kept)], 1e-7, 1e-6)
    assert [x.residual for x in once.factors[:2]] == [x.residual for x in graph.factors[:2]]
    assert len(once.factors) == 3  # The prior has no item left.


@pytest.mark.x64
def test_a_joint_covariance_against_a_dense_inverse():
    graph = landmarks()
    J = finite_differences(*dense(graph, graph.params))
    C = np.pad(np.linalg.inv(J.T @ J), (3, 0))  # The first pose is fixed.
    rows = np.r_[31, 32, 15, 16, 6:9, 0:3, 33]
    found = joint_covariance(graph, {"point": [8, 0], "pose": [2, 0], "gain": 0})
    close(found, C[np.ix_(rows, rows)], 1e-7)
    with pytest.raises(ValueError, match=r"joint_covariance: .*free gauge.* 'point'\[8\]"):
        joint_covariance(replace(graph, fixed=None), {"gain": 0, "point": [8]})


@pytest.mark.slow
@pytest.mark.x64
def test_against_gtsam(rng):
    """Both leave the same quadratic on the neighbours, at a point that is no optimum."""
    gtsam = pytest.importorskip("gtsam")

    edges = np.array([[0, 1], [1, 2], [2, 3], [0, 3], [1, 4], [3, 4]])
    x = np.asarray(se3.exp(rng.normal(size=(5, 6))))
    Z = np.asarray(
        se3.plus(
            se3.compose(se3.inverse(x[edges[:, 0]]), x[edges[:, 1]]), rng.normal(0, 0.1, (6, 6))
        )
    )
    weights, swap = np.arange(1.0, 7), np.r_[3:6, :3]  # GTSAM's rotation comes first.
    factors = [between(se3, "x", edges, Z, np.diag(weights)), prior(se3, "x", 0, x[0])]
    rest = marginalise(FactorGraph({"x": x}, {"x": se3}, factors), {"x": [0, 1]})

    theirs, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    noise = gtsam.noiseModel.Diagonal.Precisions(weights[swap])
    for k, pose in enumerate(x):
        values.insert(k, gtsam.Pose3(pose))
    for (i, j), z in zip(edges.tolist(), Z, strict=True):
        theirs.add(gtsam.BetweenFactorPose3(i, j, gtsam.Pose3(z), noise))
    theirs.add(gtsam.PriorFactorPose3(0, gtsam.Pose3(x[0]), gtsam.noiseModel.Unit.Create(6)))
    H, b = theirs.linearize(values).marginal([2, 3, 4]).hessian(gtsam.Ordering([2, 3, 4]))

    order = (6 * np.arange(3)[:, None] + swap).ravel()
    close(np.linalg.inv(joint_covariance(rest, {"x": [0, 1, 2]})), H[np.ix_(order, order)], 1e-9)
    slope = finite_differences(
        lambda v: cost(replace(rest, params={"x": se3.plus(x[2:], v.reshape(3, 6))})), np.zeros(18)
    )
    close(slope, -b[order], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("group", [so2, quat], ids=["so2", "quat"])
@pytest.mark.x64
def test_an_optimum_stays_one_on_other_groups(group, rng):
    size = {so2: 1, quat: 3}[group]

    def elements(count):
        v = rng.normal(0, 0.3, (count, size))
        return np.asarray(group.exp(v))

    edges = between(group, "x", [[0, 1], [1, 2], [2, 0], [2, 3], [3, 1]], elements(5))
    graph = FactorGraph({"x": elements(4)}, {"x": group}, [edges], {"x": np.arange(4) == 0})
    graph = replace(graph, params=solve(graph).params)
    rest = marginalise(graph, {"x": 1})
    close(covariance(rest, "x", [0, 1, 2]), covariance(graph, "x", [0, 2, 3]), 1e-9)
    start = {"x": np.concatenate([rest.params["x"][:1], elements(2)])}
    close(solve(replace(rest, params=start)).params["x"], rest.params["x"], 1e-7)


def chain(*information, start=0.0):
    k = np.arange(len(information))
    edges = between(
        None, "x", np.c_[k, k + 1], np.ones(len(k)), np.reshape(information, (-1, 1, 1))
    )
    return FactorGraph({"x": start + np.arange(len(k) + 1.0)}, {"x": None}, [edges])


@pytest.mark.slow
@pytest.mark.x64
def test_what_nothing_determines_may_go_and_leaves_no_information():
    graph = landmarks()
    loose = replace(
        graph, params=graph.params | {"point": np.r_[graph.params["point"], [[1.0, 2]]]}
    )
    with pytest.raises(ValueError, match="free gauge"):
        covariance(loose, "point", 9)
    close(
        covariance(marginalise(loose, {"point": 9}), "pose", 2), covariance(graph, "pose", 2), 1e-12
    )

    # A range says nothing once its point is free to follow.
    ranged = Factor(
        lambda T, p: np.sqrt(3) * ((T[:2, 2] - p) ** 2).sum(), [("pose", 2), ("point", 9)]
    )
    rest = marginalise(replace(loose, factors=[*graph.factors, ranged]), {"point": 9})
    assert not rest.factors[-1].args[1].any()

    # Nor does a free gauge come to be held by rounding.
    rest = marginalise(replace(graph, fixed=None), {"pose": [0, 1], "point": np.arange(9)})
    assert np.linalg.matrix_rank(rest.factors[-1].args[1][0], tol=1e-9) == 7
    with pytest.raises(ValueError, match="free gauge"):
        covariance(rest, "pose", 0)


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
@pytest.mark.x64
def test_a_weak_prior_outlasts_stiff_neighbours(unit):
    """Their ratio is beyond what the Schur complement's own entries could hold."""
    graph = chain(1e12 * unit, 1e12 * unit)
    graph.factors.append(prior(None, "x", 1, 1.0, [[1e-6 * unit]]))
    A = marginalise(graph, {"x": 1}).factors[-1].args[1][0]
    accuracy = 4 * np.finfo(float).eps * 1e18**0.5  # That of any square root of the information.
    close(np.sum(A.sum(axis=1) ** 2), 1e-6 * unit, 0, accuracy)
    close(np.sum((A @ [0.5, -0.5]) ** 2), 0.5e12 * unit, 0, accuracy)


@pytest.mark.x64
def test_fixed_variables_padding_and_losses():
    graph = chain(1.0, 1.0, 0.0)
    graph.params["x"][3] = np.nan
    far = prior(None, "x", 2, 5.0, loss=("cauchy", 3.0))  # At r = 3 it has half its weight.
    graph = replace(graph, factors=[*graph.factors, far], fixed={"x": np.arange(4) % 3 == 0})
    rest = marginalise(graph, {"x": [0, 2]})
    assert rest.fixed["x"].tolist() == [False, True]
    close(covariance(rest, "x", 0), 1 / (1 + 1 / 3), 1e-12)
    freed = replace(marginalise(chain(1.0, 1.0), {"x": 1}), fixed={"x": np.array([True, False])})
    close(solve(replace(freed, params={"x": np.array([10.0, 0])})).params["x"], [10, 12], 1e-12)


@pytest.mark.slow
def test_traced_and_differentiated(rng):
    def outcome(weights):
        graph = chain(1.0, 1.0, 1.0, start=0.5)
        ends = prior(None, "x", [0, 3], np.array([0.0, 4]), weights[:, None, None])
        graph = replace(graph, factors=[*graph.factors, ends])
        rest = marginalise(graph, {"x": [0, 1]})
        return (
            joint_covariance(rest, {"x": [0, 1]})[0, 0]
            + cost(replace(rest, params={"x": np.array([3.0, 4])}))
            - cost(rest)
        )

    def expected(weights):
        left, right = 1 / (1 / weights[0] + 2), 1 / (1 / weights[1] + 1)
        return 1 / (left + right) + (0.75 * left - 0.25 * weights[1]) / 2

    weights = np.array([[2, 3], [0.5, 7]], np.float32)
    found, wanted = (jax.jit(jax.vmap(jax.value_and_grad(f)))(weights) for f in (outcome, expected))
    close(found, wanted, 1e-6)
    close(outcome(weights[0]), wanted[0][0], 1e-6)


@pytest.mark.slow
def test_a_second_derivative_through_a_singular_factor():
    """The ends of a free chain are as sure of their distance as two springs in series are stiff."""

    def stretched(w):
        graph = chain(1.0, 1.0)
        links = replace(graph.factors[0], information=jnp.stack([w, 3.0]).reshape(2, 1, 1))
        rest = marginalise(replace(graph, factors=[links]), {"x": 1})
        return cost(replace(rest, params={"x": np.array([0.0, 3])}))

    close(jax.jit(jax.grad(jax.grad(stretched)))(2.0), -9 / 5**3, 1e-6)  # Of 3w / 2(w + 3).


@pytest.mark.parametrize("function", [marginalise, joint_covariance])
@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"z": 0}, "`variables` must name one of 'x', got 'z'"),
        ({"x": [0, 3]}, r"`variables\['x'\]` must index the 3 variables, got 3 at item 1"),
        ({"x": -1}, r"`variables\['x'\]` must index the 3 variables, got -1"),
        ({"x": [1, 0, 1]}, r"`variables\['x'\]` must not repeat an index, got 1 twice"),
        ({"x": [True, False, False]}, r"`variables\['x'\]` must hold integers"),
        (["x"], "`variables` must map names to indices"),
    ],
)
def test_bad_variables_are_named(function, variables, message):
    with pytest.raises((ValueError, TypeError), match=f"{function.__name__}: {message}"):
        function(chain(1.0, 1.0), variables)


def test_a_graph_that_cannot_be_marginalised_is_refused():
    graph = chain(1.0, 1.0)
    with pytest.raises(ValueError, match="`graph` must have concrete indices"):
        jax.jit(lambda graph: marginalise(graph, {"x": 0}))(graph)
    graph.factors[0].args[0][1] = np.nan
    with pytest.raises(ValueError, match=r"factors\[0\].args\[0\]` must be finite.* item 1"):
        marginalise(graph, {"x": 1})
