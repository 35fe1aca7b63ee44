"""`quat_pose` against mpmath and SciPy, and against `se3` in every tool that takes a group."""

from dataclasses import replace

import jax
import mpmath
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxrot import curves, factorgraph, kinematics, optim, posegraph, quat_pose, se3
from tests.graphs import torus
from tests.helpers import AWKWARD, close, finite_differences, quaternions, rotation_vectors, unit


def as_matrices(g):
    g = np.asarray(g, float)
    T = np.zeros((*g.shape[:-1], 4, 4))
    R = Rotation.from_quat(g[..., 3:].reshape(-1, 4).copy(), scalar_first=True).as_matrix()
    T[..., :3, :3], T[..., :3, 3], T[..., 3, 3] = R.reshape(T[..., :3, :3].shape), g[..., :3], 1
    return T


def as_poses(T):
    T = np.array(T, float)
    return np.c_[T[:, :3, 3], Rotation.from_matrix(T[:, :3, :3]).as_quat(scalar_first=True)]


def exact_exponentials(twists):
    v, A = np.float64(twists), np.zeros((len(twists), 4, 4))
    A[:, :3, :3], A[:, :3, 3] = np.cross(v[:, None, 3:], -np.eye(3)), v[:, :3]
    return np.array([mpmath.expm(mpmath.matrix(x)).tolist() for x in A], float)


def some_poses(rng, count):
    """With quaternions of either sign."""
    q = quaternions(rng.permutation(rotation_vectors(rng, count))[:count])
    return np.c_[rng.normal(size=(count, 3)), q * rng.choice([-1, 1], (count, 1))]


def test_exp_and_log_against_the_matrix_exponential(rng, dtype, eps):
    v = np.c_[rng.normal(size=AWKWARD.shape), AWKWARD].astype(dtype)
    expected = exact_exponentials(v)
    close(as_matrices(g := quat_pose.exp(v)), expected, 8 * eps)
    close(exact_exponentials(quat_pose.log(g)), expected, 16 * eps)
    close(quat_pose.to_matrix(g), expected, 8 * eps)
    back = quat_pose.from_matrix(expected.astype(dtype))
    close(as_matrices(back), expected, 8 * eps)
    assert (back[:, 3] >= 0).all()
    assert quat_pose.is_valid(back).all()


@pytest.mark.slow
@pytest.mark.parametrize("length", [1, 3, 1e-30, 1e30, 1e-60])
def test_a_quaternion_of_any_length_is_the_same_pose(length, rng):
    a, b, points = some_poses(rng, 40), some_poses(rng, 40), rng.normal(size=(40, 3))
    A, B = as_matrices(a), as_matrices(b)
    a[:, 3:] *= length
    close(as_matrices(quat_pose.compose(a, b)), A @ B, 4e-6)
    close(as_matrices(quat_pose.compose(b, quat_pose.inverse(a))), B @ np.linalg.inv(A), 4e-6)
    close(exact_exponentials(quat_pose.minus(b, a)), np.linalg.solve(A, B), 4e-6)
    moved = (A @ np.c_[points, np.ones(40)][..., None])[:, :3, 0]
    close(quat_pose.apply(a, points), moved, 4e-6)
    close(quat_pose.apply_inverse(a, moved), points, 4e-6)
    close(quat_pose.project(a), np.c_[a[:, :3], unit(a[:, 3:])], 3e-7)


def test_zero_is_the_identity_but_is_not_valid():
    close(quat_pose.apply([1, 2, 3, 0, 0, 0, 0], [1, 0, 0]), [2, 2, 3], 0)
    with pytest.raises(ValueError, match=r"quat_pose.check: `g` is zero in its quaternion"):
        quat_pose.check([1, 2, 3, 0, 0, 0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 64])
def test_derivatives_at_rest_and_at_a_half_turn_in_float32(count, rng):
    """One item and a batch are compiled in different ways."""
    start = some_poses(rng, count).astype(np.float32)

    def there_and_back(v, start):
        return quat_pose.minus(quat_pose.plus(start, v), start)

    for angle in 0, np.pi - 1e-3:
        v = np.c_[rng.normal(size=(count, 3)), angle * unit(rng.normal(size=(count, 3)))]
        close(jax.jit(jax.vmap(jax.jacrev(there_and_back)))(v, start), np.eye(6), 1e-5)


@pytest.mark.slow
def test_the_curves_are_those_of_se3(rng):
    g, t, v = some_poses(rng, 6), np.linspace(0, 5, 200), rng.normal(size=(6, 6))
    g = np.array(curves.cumulative(quat_pose, quat_pose.exp(0.4 * quat_pose.log(g))), float)
    g[::2, 3:] *= -2.5
    programs = [
        lambda G, g: curves.cumulative(G, g),
        lambda G, g: curves.spline(G, range(6), g, t),
        lambda G, g: curves.integrate(G, np.arange(6) / 4, v, g[0]),
        lambda G, g: curves.flow(G, lambda t, g: t * v[0] - G.log(g), g[0], t[:20]),
    ]
    for program in programs:
        found = program(quat_pose, g)
        close(as_matrices(found), program(se3, as_matrices(g)), 2e-5)
        assert quat_pose.is_valid(found).all()
    path = np.asarray(programs[1](quat_pose, g))
    assert abs(np.diff(path, axis=0)).max() < 0.2  # No change of sign.


def test_joints_far_from_the_origin(rng):
    local, parents = some_poses(rng, 3), [-1, 0, 1]
    L, world = as_matrices(local), np.float64(kinematics.forward(quat_pose, parents, local))
    close(as_matrices(world), np.array([L[0], L[0] @ L[1], L[0] @ L[1] @ L[2]]), 2e-6)
    world[:, :3] += 5.4e6
    close(kinematics.relative(quat_pose, parents, world)[1:], local[1:], 2e-6)


@pytest.mark.slow
def test_least_squares_aligns_points_far_from_the_origin(rng):
    (truth,), points = some_poses(rng, 1), rng.normal(size=(9, 3))
    truth[:3] += 1e6
    seen = points @ as_matrices(truth)[:3, :3].T + truth[:3]
    start = np.r_[truth[:3] + 0.5, 3 * truth[3:] + 0.3]
    found = optim.least_squares(
        lambda g, seen: quat_pose.apply(g, points) - seen, start, quat_pose, (seen,)
    )
    assert found.converged
    close(as_matrices(found.params), as_matrices(truth), 3e-7, 1e-7)


@pytest.fixture
def graphs():
    graph = jax.tree.map(np.asarray, torus(laps=3, lap=8))
    poses, Z = as_poses(graph.poses), as_poses(graph.measurements)
    Z[::3, 3:] *= -2
    return graph, replace(graph, poses=poses, measurements=Z, group=quat_pose)


@pytest.mark.slow
def test_a_pose_graph_is_solved_as_in_se3(graphs):
    for steps in 0, 100:
        expected, found = (posegraph.solve(x, max_steps=steps) for x in graphs)
        close(as_matrices(found.params), expected.params, 1e-4)
        close(found.cost, expected.cost, 0, 1e-4)
    assert found.converged


@pytest.mark.slow
@pytest.mark.x64
def test_a_factor_graph_has_the_covariance_of_se3(graphs):
    def covariance(graph, G):
        factors = [
            factorgraph.between(G, "T", graph.edges, graph.measurements, graph.information),
            factorgraph.prior(G, "T", 0, graph.poses[0]),
        ]
        problem = factorgraph.FactorGraph({"T": graph.poses}, {"T": G}, factors)
        return factorgraph.covariance(problem, "T", [5, 17])

    close(covariance(graphs[1], quat_pose), covariance(graphs[0], se3), 1e-12, 1e-7)


@pytest.mark.slow
def test_the_gradient_through_a_solve(graphs):
    graph, direction = graphs[1], np.cos(np.arange(graphs[1].measurements.size)).reshape(-1, 7)

    def last_x(t):
        moved = replace(graph, measurements=graph.measurements + t * direction)
        return posegraph.solve(moved, tolerance=1e-14).params[-1, 0]

    found = jax.grad(last_x)(0.0)
    with jax.enable_x64(True):
        close(found, finite_differences(last_x, 0.0, 1e-4), 0, 1e-4)


def test_a_graph_is_written_as_g2o(graphs, tmp_path):
    posegraph.write_g2o(tmp_path / "graph.g2o", graphs[1], convention="g2o")
    close(posegraph.read_g2o(tmp_path / "graph.g2o").measurements, graphs[0].measurements, 2e-6)
