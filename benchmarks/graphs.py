"""Generated graphs for the solver's benchmarks."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

from jaxrot import factorgraph, posegraph, se3, so3


def last_position(measurements, graph: posegraph.PoseGraph, plan="auto"):
    """A number to differentiate."""
    found = posegraph.solve(replace(graph, measurements=measurements), linear_solver=plan)
    return found.params[-1, 0, -1]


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


def ever_new(graph: factorgraph.FactorGraph) -> Iterator[factorgraph.FactorGraph]:
    """The same problem again and again, with its items in an order that needs a new analysis."""

    def rolled(by: int) -> factorgraph.FactorGraph:
        return replace(graph, factors=jax.tree.map(lambda x: np.roll(x, by, axis=0), graph.factors))

    return itertools.cycle([rolled(k) for k in range(1, 9)])  # More than are kept.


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


def rms_distance(poses, others) -> float:
    gaps = np.asarray(poses)[:, :-1, -1] - np.asarray(others)[:, :-1, -1]
    return float(np.sqrt(np.mean(np.sum(gaps**2, axis=1))))


def ellis_island(data: Path) -> posegraph.PoseGraph:
    """Rotations between 247 cameras, from 1DSfM (Wilson and Snavely 2014)."""
    rows = np.loadtxt(data / "ellis_island_edges.txt")
    edges, information = rows[:, :2].astype(int), np.tile(np.eye(3), (len(rows), 1, 1))
    poses = so3.identity(edges.max() + 1)
    return posegraph.PoseGraph(poses, edges, so3.exp(rows[:, 2:]), information, group=so3)
