"""`posegraph.solve` beside GTSAM, on a generated torus and the g2o files in $JAXROT_DATA.

Each graph gets a fresh process with no cache, and both solvers stop at the same tolerance. In 3D
each works out its own chordal start, and that is timed. GTSAM has none in 2D, so there both are
given jaxrot's. GTSAM analyses the graph in every call. jaxrot does so in the column "new graph",
reuses the analysis in "repeated", and is given its plan in "jitted".
"""

import argparse
import itertools
import os
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import gtsam
import jax
import numpy as np

from benchmarks.graphs import torus
from benchmarks.timing import (
    cases,
    compiled,
    in_fresh_process,
    print_machine,
    print_table,
    race,
    seconds,
    usually,
)
from jaxrot import posegraph

TOLERANCE = 1e-9  # jaxrot's default for more than 100 unknowns. GTSAM's is 1e-5.


def gtsam_settings(tolerance: float = TOLERANCE):
    """It stops, as jaxrot does, when a step gains less than this share of the cost."""
    settings = gtsam.LevenbergMarquardtParams()
    settings.setRelativeErrorTol(tolerance)
    settings.setAbsoluteErrorTol(0)
    return settings


def gtsam_solver(path: Path, in_space: bool, tolerance: float = TOLERANCE):
    """From its chordal start in 3D, and from the file's poses in 2D."""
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
        optimiser = gtsam.LevenbergMarquardtOptimizer(graph, start, gtsam_settings(tolerance))
        return graph.error(optimiser.optimize())

    return solve


def with_shared_start(path: Path, folder: Path) -> Path:
    """A copy of a planar graph whose poses are the chordal start. A graph in space as it is."""
    graph = posegraph.read_g2o(path, convention="gtsam")
    if graph.poses.shape[-1] == 4:
        return path
    start = posegraph.solve(graph, max_steps=0).params
    posegraph.write_g2o(folder / path.name, replace(graph, poses=start))
    return folder / path.name


def shorter(graph: posegraph.PoseGraph, by: int) -> posegraph.PoseGraph:
    poses, edges, measurements, information, _ = map(np.asarray, jax.tree.leaves(graph))
    kept = edges.max(axis=1) < len(poses) - by
    return posegraph.PoseGraph(poses[:-by], edges[kept], measurements[kept], information[kept])


def beside_gtsam(path: Path, tolerance: float) -> dict:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    graph = jax.device_put(posegraph.read_g2o(path, convention="gtsam"))
    in_space = graph.poses.shape[-1] == 4
    solve = partial(posegraph.solve, init="chordal" if in_space else None, tolerance=tolerance)
    ours, theirs = partial(solve, graph), gtsam_solver(path, in_space, tolerance)
    first = seconds(ours)
    others = itertools.cycle([shorter(graph, k) for k in range(1, 9)])  # More than are kept.
    traced = compiled(
        lambda graph, plan: solve(graph, linear_solver=plan), graph, posegraph.analyse(graph)
    )
    contenders = {"new graph": lambda: solve(next(others)), "repeated": ours, "jitted": traced}
    times = race(contenders | {"GTSAM": theirs}, budget=3)
    return {
        "graph": path.stem,
        "GTSAM (s)": times["GTSAM"],
        **{name: times["GTSAM"] / times[name] for name in contenders},
        "first ÷ GTSAM": first / times["GTSAM"],
        "cost ÷ GTSAM's": float(max(ours().cost, traced().cost)) / theirs(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tolerance", type=float, default=TOLERANCE)
    tolerance = parser.parse_args().tolerance
    jax.config.update("jax_enable_x64", True)
    print_machine()
    files = (
        sorted(Path(os.environ["JAXROT_DATA"]).glob("*.g2o")) if "JAXROT_DATA" in os.environ else []
    )
    with tempfile.TemporaryDirectory() as folder:
        posegraph.write_g2o(
            generated := Path(folder) / "torus.g2o", torus(usually(100, tiny=2)), convention="gtsam"
        )
        files = [with_shared_start(path, Path(folder)) for path in cases([*files, generated])]
        table = [in_fresh_process(beside_gtsam, path, tolerance) for path in files]
    print_table(f"speed-up over GTSAM, in float64, at a tolerance of {tolerance:g}", table, ".3g")
    for name in "new graph", "repeated", "jitted":
        print(f"geometric mean, {name}: {geometric_mean(row[name] for row in table):.2f}×")


if __name__ == "__main__":
    main()
