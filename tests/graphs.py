"""Generated and public graphs, with and without false edges."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

from jaxrot import io, posegraph, se2, se3, so3

_BLOCK = 4  # Steps from one crossing of `city` to the next.


def torus(laps: int = 100, lap: int = 50) -> posegraph.PoseGraph:
    """A spiral around a torus, in which each pose sees the lap before and the ends meet."""
    rng, k = np.random.default_rng(0), np.arange(count := laps * lap)
    ring = so3.about_z(2 * np.pi * k / count)
    rotations = so3.compose(ring, so3.about_y(2 * np.pi * k / lap))
    truth = se3.from_parts(rotations, 30 * ring[..., 0] + 8 * rotations[..., 0])
    closures = np.c_[k, (k + lap) % count][rng.uniform(size=count) < 0.81]
    edges, deviations = np.r_[np.c_[k[:-1], k[1:]], closures], np.repeat([0.1, 0.03], 3)
    exact = se3.compose(se3.inverse(truth[edges[:, 0]]), truth[edges[:, 1]])
    measurements = se3.plus(exact, deviations * rng.normal(size=(len(edges), 6)))
    information = np.tile(np.diag(deviations**-2), (len(edges), 1, 1))
    return posegraph.PoseGraph(truth, edges, measurements, information)


def with_false_closures(graph: posegraph.PoseGraph, ratio: float, seed: int):
    """The graph with `ratio` false closures for each true one, and the mask of its odometry.

    Each joins two poses at random, and copies the measurement and information of a true closure.
    """
    rng, edges = np.random.default_rng(seed), np.asarray(graph.edges)
    is_odometry = abs(edges[:, 0] - edges[:, 1]) == 1
    copied = rng.choice(np.flatnonzero(~is_odometry), int(ratio * (~is_odometry).sum()))
    ends = [rng.choice(len(graph.poses), 2, replace=False) for _ in copied]
    rows = np.r_[np.arange(len(edges)), copied]
    dirty = replace(
        graph,
        edges=np.r_[edges, np.reshape(ends, (-1, 2))].astype(np.int32),
        measurements=np.asarray(graph.measurements)[rows],
        information=np.asarray(graph.information)[rows],
    )
    return dirty, np.r_[is_odometry, np.zeros(len(copied), bool)]


def with_false_runs(graph: posegraph.PoseGraph, runs: int, length: int, seed: int):
    """As `with_false_closures`, in runs that agree with each other, as where corridors look alike.

    A run starts with the measurement of a true closure, and goes on as `graph.poses` do.
    """
    rng, edges = np.random.default_rng(seed), np.asarray(graph.edges)
    T, Z, information = (
        np.asarray(x, float) for x in (graph.poses, graph.measurements, graph.information)
    )
    is_odometry = abs(edges[:, 0] - edges[:, 1]) == 1
    copied = rng.choice(np.flatnonzero(~is_odometry), runs).repeat(length)
    firsts = np.repeat([rng.choice(len(T) - length, 2, False) for _ in range(runs)], length, 0)
    ends = firsts + np.tile(np.arange(length), runs)[:, None]
    onward = np.linalg.solve(T[firsts], T[ends])
    exact = np.linalg.solve(onward[:, 0], Z[copied] @ onward[:, 1])
    roots = np.linalg.cholesky(information[copied]).mT
    noise = np.linalg.solve(roots, rng.normal(size=(*roots.shape[:2], 1)))[..., 0]
    dirty = replace(
        graph,
        edges=np.r_[edges, ends].astype(np.int32),
        measurements=np.r_[Z, exact @ (se2 if T.shape[-1] == 3 else se3).exp(noise)],
        information=np.r_[information, information[copied]],
    )
    return dirty, np.r_[is_odometry, np.zeros(len(copied), bool)]


def city(count: int, dimension: int, seed: int) -> posegraph.PoseGraph:
    """A walk along a grid of streets, with a closure wherever it returns. The poses are true."""
    rng, group = np.random.default_rng(seed), se2 if dimension == 2 else se3
    step, reach = np.eye(dimension + 1), round(0.5 * count ** (1 / dimension) / _BLOCK) * _BLOCK
    step[0, -1] = 1
    walk, seen, edges = [np.eye(dimension + 1)], {}, [(k, k + 1) for k in range(count - 1)]
    while len(walk) < count:
        turn, axes = np.eye(dimension + 1), np.array([0, rng.integers(1, dimension)])
        if len(walk) % _BLOCK == 1:
            turn[axes[:, None], axes] = np.linalg.matrix_power([[0, -1], [1, 0]], rng.integers(4))
        if abs((pose := walk[-1] @ turn @ step)[:-1, -1]).max() <= reach:
            if (place := tuple(pose[:-1, -1])) in seen:
                edges.append((seen[place], len(walk)))
            seen[place] = len(walk)
            walk.append(pose)
    T, edges = np.array(walk), np.array(edges)
    deviations = np.repeat([0.03, 0.01], [dimension, 2 * dimension - 3])
    noise = group.exp(deviations * rng.normal(size=(len(edges), len(deviations))))
    Z = np.linalg.solve(T[edges[:, 0]], T[edges[:, 1]]) @ np.asarray(noise)
    return posegraph.PoseGraph(T, edges, Z, np.tile(np.diag(deviations**-2), (len(Z), 1, 1)))


def flipped_cameras(count: int, degree: int, share: float, seed: int, is_local: bool = False):
    """Upright cameras, of whose edges a share is off by a half turn about the vertical.

    Each sees the next and, to make up the mean `degree`, others: the nearest in the sequence if it
    `is_local`, or else any. The poses are true.
    """
    rng, pairs = np.random.default_rng(seed), np.transpose(np.triu_indices(count, 1))
    gaps = pairs[:, 1] - pairs[:, 0]
    order = np.argsort(gaps if is_local else (gaps > 1) * rng.uniform(size=len(gaps)), stable=True)
    edges = pairs[np.sort(order[: count * degree // 2])]
    R = Rotation.from_rotvec(np.outer(rng.uniform(-np.pi, np.pi, count), [0, 0, 1]))
    flips = np.outer(rng.permutation(len(edges)) < round(share * len(edges)), [0, 0, np.pi])
    noise = Rotation.from_rotvec(rng.normal(0, 0.01, (len(edges), 3)))
    Z = R[edges[:, 0]].inv() * Rotation.from_rotvec(flips) * R[edges[:, 1]] * noise
    information = np.tile(1e4 * np.eye(3), (len(edges), 1, 1))
    return posegraph.PoseGraph(R.as_matrix(), edges, Z.as_matrix(), information, group=so3)


def excess(graph: posegraph.PoseGraph, poses, others, trusted=False) -> float:
    """How much more the poses cost than the others under the truncated loss, in rejected edges."""
    most = chi2.ppf(0.99, graph.information.shape[-1])
    squares = [posegraph.errors(replace(graph, poses=np.asarray(x))) for x in (poses, others)]
    costs = np.minimum(np.array(squares, float) / most, np.where(trusted, np.inf, 1)).sum(axis=1)
    return costs[0] - costs[1]


def rms_distance(poses, others) -> float:
    gaps = np.asarray(poses)[:, :-1, -1] - np.asarray(others)[:, :-1, -1]
    return float(np.sqrt(np.mean(np.sum(gaps**2, axis=1))))


def read_isam(path: Path) -> posegraph.PoseGraph:
    read = io.read_graph(path, convention="isam")
    (factor,) = read.factors
    edges = np.column_stack([index for _, index in factor.variables])
    return posegraph.PoseGraph(read.params["pose"], edges, *factor.args, factor.information)


def ellis_island(data: Path) -> posegraph.PoseGraph:
    """Rotations between 247 cameras, from 1DSfM (Wilson and Snavely 2014)."""
    rows = np.loadtxt(data / "ellis_island_edges.txt")
    edges, information = rows[:, :2].astype(int), np.tile(np.eye(3), (len(rows), 1, 1))
    poses = so3.identity(edges.max() + 1)
    return posegraph.PoseGraph(poses, edges, so3.exp(rows[:, 2:]), information, group=so3)
