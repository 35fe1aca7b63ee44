"""False loop closures beside GTSAM's `GncLMOptimizer`, and rotation averaging, in float64.

Both solvers trust the odometry, start from it, and reject at the 99% point of χ². Each seed makes a
new graph, so both analyse it. Errors are RMS metres from the clean optimum. The arguments `random`,
`runs` and `flips` choose the tables. Public graphs come from $JAXROT_DATA.

Where outliers agree with each other, a trial succeeds if it costs no more than a solve that starts
from the truth. It is near if the excess is less than the cost of one rejected edge.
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

from benchmarks import graphs
from benchmarks.timing import cases, print_machine, print_table, race, usually
from jaxrot import posegraph, se3

SEEDS, TRIALS = usually((3, 20), tiny=(1, 1))
RANDOM = usually(
    [("kitti_05", 1), ("kitti_05", 4), ("smallGrid3D", 1), ("smallGrid3D", 4)],
    tiny=[("city 2D", 1)],
)
RUNS = [
    *((name, 10, length) for name in ("city 2D", "city 3D") for length in (2, 5, 20)),
    ("kitti_05", 5, 20),
    ("smallGrid3D", 5, 10),
    ("smallGrid3D", 5, 20),
    ("manhattanOlson3500", 10, 10),
]
# The cameras, their mean degree, and whether each sees only those near it.
CAMERAS = [(12, 11, False), (100, 99, False), (100, 20, False), (100, 6, False), (100, 10, True)]


def by_gtsam(graph: posegraph.PoseGraph, trusted: np.ndarray):
    in_space = graph.poses.shape[-1] == 4
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "graph.g2o"
        posegraph.write_g2o(path, replace(graph, ids=None, fixed=None), convention="gtsam")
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


def solved(name: str, seed: int = 0) -> posegraph.PoseGraph:
    """A clean graph at its optimum."""
    if name.startswith("city"):
        graph = graphs.city(usually(400, tiny=100), int(name[-2]), seed)
    elif name.startswith("manhattan"):
        graph = graphs.read_isam(Path(os.environ["JAXROT_DATA"]) / f"{name}.txt")
    else:
        graph = posegraph.read_g2o(
            Path(os.environ["JAXROT_DATA"]) / f"{name}.g2o", convention="gtsam"
        )
    return replace(graph, poses=posegraph.solve(graph).params)


def from_odometry(graph: posegraph.PoseGraph, trusted: np.ndarray):
    start = posegraph.solve(graph, loss="truncated", trusted=trusted, max_steps=0).params
    return replace(graph, poses=start), trusted


def verdict(excesses: list[float]) -> str:
    """Successes, and in brackets those that are near. 0.01 is for the solvers' tolerances."""
    return f"{np.less(excesses, 0.01).sum()} ({np.less(excesses, 1).sum()})"


def random_row(name: str, ratio: float) -> dict:
    clean = solved(name)
    trials = [from_odometry(*graphs.with_false_closures(clean, ratio, k)) for k in range(SEEDS)]
    result: dict = {"graph": name, "false to a true one": ratio}
    for label, solve in {"jaxrot": by_jaxrot, "GTSAM": by_gtsam}.items():
        runs = [solve(*x) for x in trials]
        errors = (graphs.rms_distance(x, clean.poses) for x, _ in runs)
        result[f"{label} (m)"] = ", ".join(f"{x:.2f}" for x in errors)
        result[f"{label} (s)"] = np.mean([took for _, took in runs])
    return result | {"speed-up": result["GTSAM (s)"] / result["jaxrot (s)"]}


def runs_row(name: str, runs: int, length: int) -> dict:
    found: dict = {"jaxrot": [], "GTSAM": []}
    for seed in range(TRIALS):
        graph, trusted = graphs.with_false_runs(solved(name, seed), runs, length, seed)
        least = posegraph.solve(graph, init=None, loss="truncated", trusted=trusted).params
        for label, solve in {"jaxrot": by_jaxrot, "GTSAM": by_gtsam}.items():
            poses, took = solve(*from_odometry(graph, trusted))
            found[label].append((graphs.excess(graph, poses, least, trusted), took))
    result: dict = {"graph": name, "runs": runs, "length": length}
    for label, trials in found.items():
        excesses, times = zip(*trials, strict=True)
        result |= {label: verdict(excesses), f"{label} (s)": np.mean(times)}
    return result | {"speed-up": result["GTSAM (s)"] / result["jaxrot (s)"]}


def flips_row(count: int, degree: int, is_local: bool) -> dict:
    result: dict = {"cameras": count, "degree": degree, "local": is_local}
    for share in 0.1, 0.2, 0.35:
        trials = [graphs.flipped_cameras(count, degree, share, k, is_local) for k in range(TRIALS)]
        solve = partial(posegraph.solve, loss="truncated")
        excesses = [graphs.excess(x, solve(x).params, solve(x, init=None).params) for x in trials]
        result[f"{share:.0%} flipped"] = verdict(excesses)
    return result


def print_ellis_island() -> None:
    rotations = graphs.ellis_island(Path(os.environ["JAXROT_DATA"]))
    poses, Z = (se3.from_parts(x, np.zeros(3)) for x in (rotations.poses, rotations.measurements))
    padded = posegraph.PoseGraph(poses, rotations.edges, Z, np.tile(np.eye(6), (len(Z), 1, 1)))
    took = race(
        {k: partial(posegraph.solve, x) for k, x in {"so3": rotations, "se3": padded}.items()}
    )
    print(f"\nEllis Island: {took['so3']:.2f} s in so3, and {took['se3']:.2f} s padded to se3")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_machine()
    wanted = sys.argv[1:] or ["random", "runs", "flips"]
    if "random" in wanted:
        for name in usually(["kitti_05", "smallGrid3D"], tiny=["city 2D"]):
            took = by_jaxrot(*graphs.with_false_closures(solved(name), 0.1, 0))[1]
            print(f"The first truncated solve of {name} takes {took:.1f} s")
        print_table("random false closures", [random_row(*x) for x in RANDOM], ".2f")
    if "runs" in wanted:
        print_table(f"false runs, {TRIALS} trials", [runs_row(*x) for x in cases(RUNS)], ".2f")
    if "flips" in wanted:
        table = [flips_row(*x) for x in cases(CAMERAS)]
        print_table(f"flipped edges, {TRIALS} trials", table, ".2f")
        print_ellis_island()


if __name__ == "__main__":
    main()
