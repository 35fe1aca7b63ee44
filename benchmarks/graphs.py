"""Generated graphs for the solver's benchmarks."""

from dataclasses import replace

import numpy as np

from jaxrot import posegraph, se3, so3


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
