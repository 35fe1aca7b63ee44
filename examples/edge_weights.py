"""Learn how far to trust each edge of a pose graph, by the gradient through `posegraph.solve`.

Every graph is another drive, with other loop closures. A front end describes each edge by a few
numbers, such as a match score, on which its noise depends in a way that nobody has told the
network. The only teacher is the distance of the solved poses from the true ones.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import trange

from jaxrot import posegraph, se2

POSES, CLOSURES, FEATURES, WIDTH = 80, 60, 3, 32
UNSEEN, CHECKS = 40, 10  # The drives that are kept out of training, and how often they are solved.
BASE_INFORMATION = np.diag([1.0, 1.0, 25.0])


class Drive(NamedTuple):
    graph: posegraph.PoseGraph
    plan: posegraph.Plan
    features: np.ndarray
    noise: np.ndarray
    """Each edge's true deviation in metres, which is only for the plot."""


def make_drive(rng: np.random.Generator) -> Drive:
    """Two laps, with closures between places that are near. `graph.poses` are the true ones."""
    turns = 4 * np.pi / POSES + rng.normal(0, 0.05, POSES)
    truth = [np.eye(3)]
    for step in np.asarray(se2.exp(np.c_[np.ones(POSES), np.zeros(POSES), turns]))[1:]:
        truth.append(truth[-1] @ step)
    truth, (i, j) = np.array(truth), np.triu_indices(POSES, 5)
    distances = np.linalg.norm(truth[i, :2, 2] - truth[j, :2, 2], axis=1)
    near = rng.choice(np.argsort(distances)[: 4 * CLOSURES], CLOSURES, replace=False)
    edges = np.r_[np.c_[np.arange(POSES - 1), np.arange(1, POSES)], np.c_[i[near], j[near]]]
    score, blur, _ = (features := rng.uniform(-1, 1, (len(edges), FEATURES))).T
    noise = 0.03 * np.exp(1.5 * blur**2 + 2.5 * np.maximum(-score, 0))
    errors = rng.normal(size=(len(edges), 3)) * noise[:, None] / np.sqrt(np.diag(BASE_INFORMATION))
    measurements = se2.plus(np.linalg.inv(truth[edges[:, 0]]) @ truth[edges[:, 1]], errors)
    information = np.tile(BASE_INFORMATION, (len(edges), 1, 1))
    graph = posegraph.PoseGraph(truth, edges, measurements, information)
    return Drive(*jax.device_put((graph, posegraph.analyse(graph), features)), noise)


def edge_weights(network: dict, features: jax.Array) -> jax.Array:
    return jnp.exp(jnp.tanh(features @ network["in"] + network["bias"]) @ network["out"])


def position_error(network: dict, drive: Drive) -> tuple[jax.Array, jax.Array]:
    """The RMS distance from the truth, and the solved poses. Only the first true pose is used."""
    information = edge_weights(network, drive.features)[:, None, None] * drive.graph.information
    weighted = replace(drive.graph, information=information)
    poses = posegraph.solve(weighted, linear_solver=drive.plan).params
    misses = se2.translation(poses) - se2.translation(drive.graph.poses)
    return jnp.sqrt(jnp.mean(jnp.sum(misses**2, axis=1))), poses


# The graph and its plan are arguments, so all the drives share this program.
error_and_gradient = jax.jit(jax.value_and_grad(position_error, has_aux=True))


def mean_error(network: dict, drives: list[Drive]) -> float:
    return float(np.mean([error_and_gradient(network, drive)[0][0] for drive in drives]))


def train(
    network: dict, drives: list[Drive], unseen: list[Drive], steps: int
) -> tuple[dict, dict[int, float]]:
    """The trained network, and the error on the unseen drives after some of the steps."""
    optimizer = optax.chain(
        optax.clip_by_global_norm(1), optax.adam(optax.cosine_decay_schedule(0.02, steps))
    )

    @jax.jit
    def update(network, state, gradient):
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(network, updates), state

    checks = np.geomspace(1, steps, CHECKS).round()  # Most of the gain comes early.
    state, history = optimizer.init(network), {0: mean_error(network, unseen)}
    for step in (progress := trange(1, steps + 1, desc="training")):
        _, gradient = error_and_gradient(network, drives[step % len(drives)])
        network, state = update(network, state, gradient)
        if step in checks:
            history[step] = mean_error(network, unseen)
            progress.set_postfix(error=f"{history[step]:.2f} m", refresh=False)
    return network, history


def plot(path: Path, history: dict[int, float], networks: dict[str, dict], drive: Drive) -> None:
    figure, (curve, weights, paths) = plt.subplots(1, 3, figsize=(14, 4.5), layout="constrained")
    curve.plot(list(history), list(history.values()), "o-")
    curve.set_xscale("symlog", linthresh=1)
    curve.set(xlabel="training step", ylabel="RMS error (m)", title="The error on unseen drives")
    curve.set(xlim=(0, None), ylim=(0, None))
    weights.loglog(drive.noise**-2, edge_weights(networks["learned"], drive.features), ".")
    weights.set(
        xlabel="1 / true variance", ylabel="learned weight", title="An unseen drive's edges"
    )
    paths.plot(*np.asarray(drive.graph.poses)[:, :2, 2].T, "k:", label="truth")
    for name, network in networks.items():
        poses = error_and_gradient(network, drive)[0][1]
        paths.plot(*np.asarray(poses)[:, :2, 2].T, label=f"{name} weights")
    paths.set(aspect="equal", xlabel="x (m)", ylabel="y (m)", title="Its solution")
    paths.legend()
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=600, help="training steps")
    parser.add_argument("--drives", type=int, default=200, help="graphs to train on")
    parser.add_argument("--plot", type=Path, default=Path("edge_weights.png"))
    options = parser.parse_args()
    if min(options.steps, options.drives) < 1:
        parser.error("--steps and --drives must be at least 1")
    rng = np.random.default_rng(0)
    drives = [make_drive(rng) for _ in trange(options.drives + UNSEEN, desc="analysing")]
    seen, unseen = drives[: options.drives], drives[options.drives :]
    shapes = {"in": (FEATURES, WIDTH), "bias": (WIDTH,)}
    uniform = {name: jnp.asarray(rng.normal(size=shape)) for name, shape in shapes.items()}
    uniform["out"] = jnp.asarray(np.zeros(WIDTH))
    learned, history = train(uniform, seen, unseen, options.steps)
    networks = {"uniform": uniform, "learned": learned}
    for name, error in ("uniform", history[0]), ("learned", history[options.steps]):
        print(f"{name} weights  {error:.3f} m RMS on {len(unseen)} unseen graphs")
    plot(options.plot, history, networks, unseen[0])
    print(f"Saved {options.plot}")


if __name__ == "__main__":
    main()
