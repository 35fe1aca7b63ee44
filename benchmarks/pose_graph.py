"""`posegraph.solve` beside GTSAM, on a generated torus and the g2o files in $JAXROT_DATA.

Each graph gets a fresh process with no cache. All times include the start (chordal, except for
GTSAM in 2D) and leave out reading the file. GTSAM analyses the graph in every call. jaxrot does so
in the column "new graph", reuses the analysis in "repeated", and is given its plan in "jitted".
"""

import itertools
import os
import tempfile
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import gtsam
import jax
import numpy as np

from benchmarks.graphs import torus
from benchmarks.timing import compiled, in_fresh_process, print_machine, print_table, race, seconds
from jaxrot import posegraph


def gtsam_solver(path: Path, in_space: bool):
    graph, values = gtsam.readG2o(str(path), in_space)
    prior, first = (
        (gtsam.PriorFactorPose3, values.atPose3)
        if in_space
        else (gtsam.PriorFactorPose2, values.atPose2)
    )
    graph.add(
        prior(0, first(0), gtsam.noiseModel.Diagonal.Variances(np.full(6 if in_space else 3, 1e-6)))
    )

    def solve() -> float:
        start = gtsam.InitializePose3.initialize(graph) if in_space else values
        return graph.error(gtsam.LevenbergMarquardtOptimizer(graph, start).optimize())

    return solve


def shorter(graph: posegraph.PoseGraph, by: int) -> posegraph.PoseGraph:
    poses, edges, measurements, information, _ = map(np.asarray, jax.tree.leaves(graph))
    kept = edges.max(axis=1) < len(poses) - by
    return posegraph.PoseGraph(poses[:-by], edges[kept], measurements[kept], information[kept])


def beside_gtsam(path: Path) -> dict:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    graph = posegraph.read_g2o(path)
    ours, theirs = partial(posegraph.solve, graph), gtsam_solver(path, graph.poses.shape[-1] == 4)
    first = seconds(ours)
    others = itertools.cycle([shorter(graph, k) for k in range(1, 9)])  # More than are kept.
    traced = compiled(
        lambda graph, plan: posegraph.solve(graph, linear_solver=plan),
        graph,
        posegraph.analyse(graph),
    )
    contenders = {
        "new graph": lambda: posegraph.solve(next(others)),
        "repeated": ours,
        "jitted": traced,
    }
    times = race(contenders | {"GTSAM": theirs}, budget=3)
    return {
        "graph": path.stem,
        "GTSAM (s)": times["GTSAM"],
        **{name: times["GTSAM"] / times[name] for name in contenders},
        "first ÷ GTSAM": first / times["GTSAM"],
        "cost ÷ GTSAM's": float(max(ours().cost, traced().cost)) / theirs(),
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_machine()
    files = (
        sorted(Path(os.environ["JAXROT_DATA"]).glob("*.g2o")) if "JAXROT_DATA" in os.environ else []
    )
    with tempfile.TemporaryDirectory() as folder:
        posegraph.write_g2o(generated := Path(folder) / "torus.g2o", torus())
        table = [in_fresh_process(beside_gtsam, path) for path in [*files, generated]]
    print_table("speed-up over GTSAM, in float64", table, ".3g")
    for name in "new graph", "repeated", "jitted":
        print(f"geometric mean, {name}: {geometric_mean(row[name] for row in table):.2f}×")


if __name__ == "__main__":
    main()
