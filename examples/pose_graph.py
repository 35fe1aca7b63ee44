"""Optimise a pose graph in 2D or 3D, and plot it before and after.

The file is in the format of g2o, TORO or iSAM. A 3D one needs --convention, such as g2o for
sphere2500.g2o. With none, a graph is made up, and with --loss some of its loop closures are false.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection
from scipy.stats import chi2
from tqdm import tqdm

from jaxrot import euler, factorgraph, io, posegraph, se3


def make_graph(
    count: int = 1500, lap: int = 50, false_closures: int = 0
) -> tuple[posegraph.PoseGraph, jax.Array]:
    """A spiral up a sphere that sees its previous lap, with poses from odometry, and the truth."""
    rng, k = np.random.default_rng(0), np.arange(count)
    angles = np.stack([2 * np.pi * k / lap, np.linspace(1.2, -1.2, count)], axis=1)
    rotations = euler.to_matrix(angles, "ZY")
    truth = se3.from_parts(rotations, 20 * rotations[..., 0])
    edges = np.concatenate([np.c_[k[:-1], k[1:]], np.c_[k[:-lap], k[lap:]]])
    deviations = np.repeat([0.05, 0.01], 3)
    exact = se3.compose(se3.inverse(truth[edges[:, 0]]), truth[edges[:, 1]])
    measurements = se3.plus(exact, deviations * rng.normal(size=(len(edges), 6)))
    # These keep their measurements, and end at the wrong pose.
    edges[len(edges) - false_closures :, 0] = rng.integers(count // 2, size=false_closures)
    odometry = jnp.concatenate([truth[:1], measurements[: count - 1]])
    _, poses = jax.lax.scan(lambda T, Z: (se3.compose(T, Z),) * 2, se3.identity(), odometry)
    information = jnp.tile(np.diag(deviations**-2), (len(edges), 1, 1))
    return posegraph.PoseGraph(poses, jnp.asarray(edges), measurements, information), truth


def as_factors(graph: posegraph.PoseGraph) -> factorgraph.FactorGraph:
    edges = factorgraph.between(se3, "pose", graph.edges, graph.measurements, graph.information)
    first = np.arange(len(graph.poses)) == 0
    return factorgraph.FactorGraph({"pose": graph.poses}, {"pose": se3}, [edges], {"pose": first})


def joins_poses(factor: factorgraph.Factor) -> bool:
    return [name for name, _ in factor.variables] == ["pose", "pose"]


def pose_edges(graph: factorgraph.FactorGraph) -> list[factorgraph.Factor]:
    return list(filter(joins_poses, graph.factors))


def ends(factor: factorgraph.Factor) -> np.ndarray:
    return np.column_stack([index for _, index in factor.variables])


def is_odometry(edges: np.ndarray) -> np.ndarray:
    return abs(edges[:, 0] - edges[:, 1]) == 1


def with_loss(graph: factorgraph.FactorGraph, loss: str | None) -> factorgraph.FactorGraph:
    """The loss goes on everything but the odometry, which is trusted."""

    def only(factor: factorgraph.Factor, mask: np.ndarray) -> factorgraph.Factor:
        variables = [(name, index[mask]) for name, index in factor.variables]
        args = tuple(x[mask] for x in factor.args)
        return replace(factor, variables=variables, args=args, information=factor.information[mask])

    factors = []
    for factor in graph.factors:
        if loss and joins_poses(factor):
            factors.append(only(factor, trusted := is_odometry(ends(factor))))
            factor = only(factor, ~trusted)
        factors.append(replace(factor, loss=loss))
    return replace(graph, factors=factors)


def with_start(graph: factorgraph.FactorGraph, loss: str | None) -> factorgraph.FactorGraph:
    """Where there are only poses and plain edges, a start that does not need the file's poses.

    With a loss it is a whole solve, for `posegraph` can tell which closures corroborate each other.
    """
    are_plain_edges = [joins_poses(x) and len(x.args) == 1 for x in graph.factors]
    if len(graph.params) > 1 or are_plain_edges != [True]:
        return graph
    odometry = is_odometry(ends(graph.factors[0]))
    options = {"loss": loss, "trusted": odometry} if loss else {"max_steps": 0}
    return replace(graph, params={"pose": posegraph.solve(graph, **options).params})


def are_rejected(graph: factorgraph.FactorGraph) -> np.ndarray:
    """Of the edges between poses, those that have a loss and are beyond the 99% point of χ²."""
    edges, limit = pose_edges(graph), chi2.ppf(0.99, 3 * graph.params["pose"].shape[-1] - 6)
    squares = factorgraph.errors(replace(graph, factors=edges))
    masks = [(s > limit) & bool(x.loss) for x, s in zip(edges, squares, strict=True)]
    return np.concatenate([np.zeros(0, bool), *masks])


def plot(path: Path, graphs: dict[str, factorgraph.FactorGraph], rejected: np.ndarray) -> None:
    figure, panels = plt.subplots(1, 2, figsize=(11, 5.5), layout="constrained")
    for panel, (title, graph) in zip(panels, graphs.items(), strict=True):
        points = np.asarray(graph.params["pose"][:, :-1, -1])
        edges = np.concatenate([np.zeros((0, 2), int), *map(ends, pose_edges(graph))])
        if points.shape[1] == 3:  # Seen from 40° above the horizon.
            points = points @ np.array([[1, 0], [0, 0.64], [0, 0.77]])
        odometry = is_odometry(edges)
        kinds = [(~odometry, "C1", "loop closures"), (odometry, "C0", "odometry")]
        if title == "after" and rejected.any():
            kinds = [*((x & ~rejected, *rest) for x, *rest in kinds), (rejected, "k", "rejected")]
        for mask, colour, label in kinds:
            panel.add_collection(
                LineCollection(points[edges[mask]], color=colour, lw=0.5, label=label)
            )
        panel.autoscale()
        panel.set_aspect("equal", "datalim")
        panel.set_title(f"{title}: cost {factorgraph.cost(graph):.7g}")
    panels[1].legend()
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, metavar="FILE")
    parser.add_argument("-o", "--output", type=Path, metavar="OUT", help="in the same format")
    parser.add_argument(
        "--convention",
        choices=["gtsam", "g2o", "isam"],
        help="which program FILE's weights are for",
    )
    parser.add_argument(
        "--loss", choices=["huber", "cauchy", "truncated"], help="against false loop closures"
    )
    parser.add_argument("--plot", type=Path, default=Path("pose_graph.png"))
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    made = None if args.file else make_graph(false_closures=30 if args.loss else 0)[0]
    graph = io.read_graph(args.file, convention=args.convention) if args.file else as_factors(made)
    print(f"{len(graph.params['pose'])} poses, {sum(len(x.args[0]) for x in graph.factors)} edges")
    robust = with_loss(graph, args.loss)
    print(f"cost before  {factorgraph.cost(robust):.7g}", flush=True)

    with tqdm(desc="compiling", bar_format="{desc} [{n} steps, {elapsed}]") as progress:

        def report(solution):
            progress.set_description_str(f"cost {solution.cost:.7g}")
            progress.update()

        start = replace(robust, params=with_start(graph, args.loss).params)
        solution = factorgraph.solve(start, max_steps=300, on_progress=report)

    solved = replace(robust, params=solution.params)
    print(f"cost after   {factorgraph.cost(solved):.7g}")
    rejected = are_rejected(solved)
    if args.loss:
        print(f"rejected     {rejected.sum()} edges")
    if args.output:
        if args.file:
            io.write_graph(args.output, replace(graph, params=solution.params))
        else:
            poses = solution.params["pose"]
            convention = args.convention or "g2o"
            io.write_graph(args.output, replace(made, poses=poses), convention=convention)
        print(f"graph        {args.output}")
    plot(args.plot, {"before": robust, "after": solved}, rejected)
    print(f"plot         {args.plot}")
    if not solution.converged:
        sys.exit("The solver did not converge. These are the best poses that it found.")


if __name__ == "__main__":
    try:
        main()
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
