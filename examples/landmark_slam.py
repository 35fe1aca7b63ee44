"""Landmark SLAM in the plane, solved again and again as the map grows.

Dead reckoning drifts so far that solving everything at once ends in a poor local minimum. Adding
a stretch at a time keeps each start close to its optimum, and no new size compiles anything.
The file is in iSAM's or g2o's format, and GTSAM's victoria_park.txt needs --convention gtsam. With
none, a drive among trees is made up.
"""

import argparse
import itertools
import sys
from dataclasses import replace
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Ellipse
from tqdm import trange

from jaxrot import factorgraph, io, optim, se2, so2


def sighting(pose, point, seen):
    return se2.apply(se2.inverse(pose), point) - seen


def make_drive(count: int = 1500, trees: int = 80) -> factorgraph.FactorGraph:
    rng, k = np.random.default_rng(0), np.arange(count)
    s = 4 * np.pi * k / count
    path = np.c_[60 * np.sin(s), 35 * np.sin(2 * s)] * (1 + s[:, None] / 40)
    heading = np.arctan2(*np.gradient(path, axis=0).T[::-1])
    truth = np.asarray(se2.from_parts(so2.from_angle(heading), path))
    points = path[rng.integers(0, count, trees)] + rng.normal(0, 5, (trees, 2))
    deviations = np.array([0.03, 0.03, 0.006])
    noise = se2.exp(deviations * rng.normal(size=(count - 1, 3)))
    steps = np.linalg.solve(truth[:-1], truth[1:]) @ np.asarray(noise)
    i, j = np.nonzero((np.linalg.norm(path[:, None] - points, axis=2) < 15) & (k[:, None] % 5 == 0))
    seen = np.asarray(sighting(truth[i], points[j], rng.normal(0, 0.5, (len(i), 2))))
    _, first, j = np.unique(j, return_index=True, return_inverse=True)
    poses = np.stack(list(itertools.accumulate(steps, np.matmul, initial=truth[0])))
    factors = [
        factorgraph.between(se2, "pose", np.c_[k[:-1], k[1:]], steps, np.diag(deviations**-2)),
        factorgraph.Factor(sighting, [("pose", i), ("point", j)], (seen,), (), np.eye(2) / 0.5**2),
    ]
    params = {"pose": poses, "point": np.array(se2.apply(poses[i[first]], seen[first]))}
    return factorgraph.FactorGraph(params, {"pose": se2, "point": None}, factors, {"pose": k == 0})


def arrival(factor: factorgraph.Factor) -> np.ndarray:
    """The latest pose of each item."""
    return np.max([index * (name == "pose") for name, index in factor.variables], axis=0)


def so_far(factor: factorgraph.Factor, count: int) -> factorgraph.Factor:
    known = arrival(factor) < count
    information = np.broadcast_to(factor.information, known.shape + factor.information.shape[-2:])
    variables = [(name, index[known]) for name, index in factor.variables]
    args = [x[known] for x in factor.args]
    return replace(factor, variables=variables, args=args, information=information[known])


def solve_growing(graph: factorgraph.FactorGraph, stride: int) -> optim.Solution:
    poses, points = (np.array(graph.params[name]) for name in ("pose", "point"))
    found_at = np.full(len(points), len(poses))
    for factor in graph.factors:
        if "point" in (indices := dict(factor.variables)):
            np.minimum.at(found_at, indices["point"], arrival(factor))
    for count in (progress := trange(stride, len(poses) + stride, stride, desc="mapping")):
        count = min(count, len(poses))
        part = replace(
            graph,
            params={"pose": poses[:count], "point": points},
            factors=[so_far(factor, count) for factor in graph.factors],
            fixed=graph.fixed | {"pose": graph.fixed["pose"][:count]},
        )
        solution = factorgraph.solve(part)
        new_poses, points = (np.array(solution.params[name]) for name in ("pose", "point"))
        # What is still to come moves with the latest pose.
        move, later = new_poses[-1] @ np.linalg.inv(poses[count - 1]), found_at >= count
        poses = np.concatenate([new_poses, move @ poses[count:]])
        points[later] = points[later] @ move[:2, :2].T + move[:2, 2]
        progress.set_postfix_str(f"cost {solution.cost:.1f}")
    return solution


def plot(path: Path, before: factorgraph.FactorGraph, after: factorgraph.FactorGraph) -> None:
    figure, panels = plt.subplots(
        1, 2, figsize=(11, 4.2), sharex=True, sharey=True, layout="constrained"
    )
    for panel, graph, title in zip(
        panels,
        (before, after),
        ("From the odometry alone", "Solved, with 3σ ellipses"),
        strict=True,
    ):
        panel.plot(*graph.params["pose"][:, :2, 2].T, lw=0.6, label="the path")
        panel.plot(*graph.params["point"].T, "C2+", ms=3, label="landmarks")
        panel.set(aspect="equal", xlabel="x (m)", ylabel="y (m)", title=title)
    points = np.asarray(after.params["point"])
    covariances = factorgraph.covariance(after, "point", np.arange(len(points)))
    for centre, variances, axes in zip(points, *np.linalg.eigh(covariances), strict=True):
        angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
        size = 6 * np.sqrt(variances)
        panels[1].add_patch(Ellipse(centre, *size, angle=angle, color="C3", fill=False, lw=0.6))
    panels[0].legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument(
        "--convention", choices=["gtsam", "isam"], help="which program the file's weights are for"
    )
    parser.add_argument("--stride", type=int, default=300, help="poses to add at a time")
    parser.add_argument("--plot", type=Path, default=Path("landmark_slam.png"))
    args = parser.parse_args()
    if args.stride < 1:
        parser.error("--stride must be at least 1")
    jax.config.update("jax_enable_x64", True)
    graph = io.read_graph(args.file, convention=args.convention) if args.file else make_drive()
    if graph.groups != {"pose": se2, "point": None}:
        parser.error("the file must have poses and landmarks in the plane")
    print(f"{len(graph.params['pose'])} poses, {len(graph.params['point'])} landmarks")
    print(f"cost before  {factorgraph.cost(graph):.3f}", flush=True)
    solution = solve_growing(graph, args.stride)
    print(f"cost after   {solution.cost:.3f}")
    plot(args.plot, graph, replace(graph, params=solution.params))
    print(f"plot         {args.plot}")
    if not solution.converged:
        sys.exit("The solver did not converge. These are the best values that it found.")


if __name__ == "__main__":
    try:
        main()
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
