"""False loop closures beside GTSAM's `GncLMOptimizer`, and rotation averaging, in float64.

Both solvers trust the odometry, start from it, and reject at the 99% point of χ². Each seed makes a
new graph, so both analyse it. Errors are RMS metres from the clean optimum. Arguments such as
`intel:1` choose the graphs in $JAXROT_DATA, and the false closures to each true one.
"""

import os
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import gtsam
import jax
import numpy as np

from benchmarks.graphs import ellis_island, rms_distance, with_false_closures
from benchmarks.timing import print_machine, print_table, race
from jaxrot import posegraph, se3

CASES, SEEDS = ["kitti_05:1", "kitti_05:4", "smallGrid3D:1", "smallGrid3D:4"], 3


def by_gtsam(graph: posegraph.PoseGraph, trusted: np.ndarray):
    in_space = graph.poses.shape[-1] == 4
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "graph.g2o"
        posegraph.write_g2o(path, replace(graph, ids=None, fixed=None))
        factors, start = gtsam.readG2o(str(path), in_space)
    at = gtsam.Values.atPose3 if in_space else gtsam.Values.atPose2
    prior = gtsam.PriorFactorPose3 if in_space else gtsam.PriorFactorPose2
    factors.add(prior(0, at(start, 0), gtsam.noiseModel.Isotropic.Sigma(3 + 3 * in_space, 1e-3)))
    settings = gtsam.GncLMParams()
    settings.setKnownInliers([*np.flatnonzero(trusted).tolist(), len(trusted)])
    began = time.perf_counter()
    found = gtsam.GncLMOptimizer(factors, start, settings).optimize()
    took = time.perf_counter() - began
    return [at(found, k).matrix() for k in range(len(graph.poses))], took


def by_jaxrot(graph: posegraph.PoseGraph, trusted: np.ndarray):
    began = time.perf_counter()
    found = posegraph.solve(graph, loss="truncated", trusted=trusted)
    return np.asarray(found.params), time.perf_counter() - began


def row(data: Path, case: str) -> dict:
    name, ratio = case.split(":")
    graph = posegraph.read_g2o(data / f"{name}.g2o")
    clean, (_, odometry) = posegraph.solve(graph).params, with_false_closures(graph, 0, 0)
    graph = replace(graph, poses=posegraph.solve(graph, trusted=odometry, max_steps=0).params)
    result = {"graph": case, "first call (s)": by_jaxrot(*with_false_closures(graph, 0.1, 0))[1]}
    for label, solve in {"jaxrot": by_jaxrot, "GTSAM": by_gtsam}.items():
        runs = [solve(*with_false_closures(graph, float(ratio), seed)) for seed in range(SEEDS)]
        result[f"{label} (m)"] = ", ".join(f"{rms_distance(x, clean):.2f}" for x, _ in runs)
        result[f"{label} (s)"] = np.mean([took for _, took in runs])
    return result


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_machine()
    data = Path(os.environ["JAXROT_DATA"])
    print_table("false loop closures", [row(data, case) for case in sys.argv[1:] or CASES], ".2f")
    rotations = ellis_island(data)
    poses, Z = (se3.from_parts(x, np.zeros(3)) for x in (rotations.poses, rotations.measurements))
    padded = posegraph.PoseGraph(poses, rotations.edges, Z, np.tile(np.eye(6), (len(Z), 1, 1)))
    took = race(
        {k: partial(posegraph.solve, x) for k, x in {"so3": rotations, "se3": padded}.items()}
    )
    print(f"\nEllis Island: {took['so3']:.2f} s in so3, and {took['se3']:.2f} s padded to se3")


if __name__ == "__main__":
    main()
