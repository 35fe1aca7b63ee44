"""What an eager program waits for: compiling after its first call, many small factors, all the
covariances of a graph, and cores that another process is using. It reads $JAXROT_DATA.

`--beside FOLDER` also times the jaxrot in that folder, such as an older checkout.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import gtsam
import jax
import numpy as np

from benchmarks.graphs import ever_new, last_position, torus
from benchmarks.timing import (
    cases,
    compilations,
    in_fresh_process,
    in_turns,
    print_machine,
    print_table,
    race,
    seconds,
    usually,
)
from examples.imu_gps import make_drive, make_graph, preintegrate
from jaxrot import factorgraph, fit, io, posegraph, se3, so3
from jaxrot.distributions import MatrixFisher


def public(name: str) -> Path:
    return Path(os.environ["JAXROT_DATA"], f"{usually(name, tiny='MIT')}.g2o")


def later_calls(name: str) -> dict:
    """After a first call, with counts that double, or with GPS fixes that are ever further off."""
    jax.config.update("jax_enable_x64", True)
    rng, counts = np.random.default_rng(0), (1500, 1800, 2100, 2500, 3000)
    times, gyro, accel, stamps, fixes = make_drive(seconds=60)
    points = rng.normal(size=(2, counts[-1], 3))
    if name == "factorgraph.solve":
        graph = make_graph(times, gyro, accel, stamps, fixes, np.arange(len(fixes)) % 5 == 0)
        motions, walk, gps, bias = graph.factors
        noisy = (
            replace(gps, args=(fixes + rng.normal(0, x, fixes.shape),)) for x in (0, 1, 3, 10, 30)
        )
        calls = [
            partial(factorgraph.solve, replace(graph, factors=[motions, walk, x, bias]))
            for x in noisy
        ]
    elif name == "imu.preintegrate":
        calls = [
            partial(preintegrate, times[:n], gyro[:n], accel[:n], times[:n:100]) for n in counts
        ]
    elif name == "fit.align_points":
        calls = [partial(fit.align_points, *points[:, :n]) for n in counts]
    else:
        R = np.asarray(so3.exp(0.3 * points[0]))
        calls = [partial(MatrixFisher.fit, R[:n]) for n in counts]
    first = seconds(calls[0])
    with compilations() as compiled:
        later = list(map(seconds, calls[1:]))
    return {
        "call": name,
        "first (s)": first,
        "four more (s)": sum(later),
        "programs": len(compiled),
    }


def with_cache(folder: str) -> dict:
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    graph = posegraph.read_g2o(public("smallGrid3D"), convention="gtsam")
    gradient = jax.jit(jax.grad(partial(last_position, graph=graph)))
    return {
        "eager solve (s)": seconds(partial(posegraph.solve, graph)),
        "jit(grad) (s)": seconds(partial(gradient, graph.measurements)),
    }


def many_factors() -> dict:
    jax.config.update("jax_enable_x64", True)
    graph = jax.device_get(torus(laps=9, lap=10))
    poses, edges, Z, information = graph.poses, graph.edges, graph.measurements, graph.information
    parts = {
        "one factor (ms)": [(edges, Z, information)],
        f"{len(edges)} factors (ms)": zip(edges[:, None], Z[:, None], information, strict=True),
    }
    graphs = {
        name: factorgraph.FactorGraph(
            {"x": poses},
            {"x": se3},
            [factorgraph.between(se3, "x", *x) for x in each],
            {"x": np.arange(len(poses)) == 0},
        )
        for name, each in parts.items()
    }
    return {
        k: 1e3 * x
        for k, x in race({k: partial(factorgraph.solve, x) for k, x in graphs.items()}).items()
    }


def covariances(name: str) -> dict:
    """Both start from a graph that they have not analysed, with its first pose held."""
    graph = io.read_graph(public(name), convention="gtsam")
    (key,), poses = graph.params, np.asarray(posegraph.solve(graph).params)
    graph = replace(graph, params={key: poses}, fixed={key: np.arange(len(poses)) == 0})
    in_space, values = poses.shape[-1] == 4, gtsam.Values()
    for k, T in enumerate(poses):
        values.insert(
            k, gtsam.Pose3(T) if in_space else gtsam.Pose2(*T[:2, 2], np.arctan2(T[1, 0], T[0, 0]))
        )
    theirs = gtsam.readG2o(str(public(name)), in_space)[0]
    held, first = (
        (gtsam.NonlinearEqualityPose3, values.atPose3)
        if in_space
        else (gtsam.NonlinearEqualityPose2, values.atPose2)
    )
    theirs.add(held(0, first(0)))

    def by_gtsam() -> list:
        return list(map(gtsam.Marginals(theirs, values).marginalCovariance, range(len(poses))))

    def by_us(graph):
        return factorgraph.covariance(graph, key, np.arange(len(poses)))

    others = ever_new(graph)
    times = race(
        {
            "a new graph": lambda: by_us(next(others)),
            "repeated": partial(by_us, graph),
            "GTSAM": by_gtsam,
        }
    )
    totals = (np.trace(np.asarray(x[-1])) for x in (by_us(graph), by_gtsam()))
    return {
        "graph": name,
        "GTSAM (s)": times["GTSAM"],
        **{way: times["GTSAM"] / times[way] for way in ("a new graph", "repeated")},
        "last variance ÷ GTSAM's": np.divide(*totals),
    }


def on_busy_cores() -> dict:
    jax.config.update("jax_enable_x64", True)
    solve = partial(posegraph.solve, posegraph.read_g2o(public("sphere2500"), convention="gtsam"))
    idle = min(seconds(solve) for _ in range(3))
    spinners = [
        subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(os.cpu_count())
    ]
    try:
        return {"idle (s)": idle, "busy (s)": np.median([seconds(solve) for _ in range(3)])}
    finally:
        for process in spinners:
            process.kill()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path)
    turns = partial(in_turns, beside=parser.parse_args().beside, rounds=1)
    jax.config.update("jax_enable_x64", True)
    print_machine()
    names = "factorgraph.solve", "imu.preintegrate", "fit.align_points", "MatrixFisher.fit"
    print_table("new data", [row for x in cases(names) for row in turns(later_calls, x)], ".3g")
    with tempfile.TemporaryDirectory() as folder:
        table = [{"process": k} | in_fresh_process(with_cache, folder) for k in cases([1, 2])]
    print_table("first calls on smallGrid3D, with the persistent cache", table, ".3g")
    print_table("a solve of the same edges", turns(many_factors), ".3g")
    names = "smallGrid3D", "MIT", "intel", "kitti_05", "parking-garage", "sphere2500"
    print_table("all covariances: speed-up over GTSAM", list(map(covariances, cases(names))), ".3g")
    print_table("sphere2500, with a spinning process for each core", turns(on_busy_cores), ".3g")


if __name__ == "__main__":
    main()
