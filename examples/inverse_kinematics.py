"""Inverse kinematics of a seven-jointed arm, for a thousand targets at once.

Each target gets its own least-squares solve within the joints' limits, under `vmap`. Those that end
in a local minimum share the next batch, and start again from other angles.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from tqdm import trange

from jaxrot import kinematics, optim, se3, so3

# Each joint turns about z, after a tilt about x and a shift: the layout of Franka Emika's Panda.
TILTS = np.pi / 2 * np.array([0, -1, 1, 1, -1, 1, 1])
SHIFTS = np.array(
    [
        [0, 0, 0.333],
        [0, 0, 0],
        [0, -0.316, 0],
        [0.0825, 0, 0],
        [-0.0825, 0.384, 0],
        [0, 0, 0],
        [0.088, 0, 0],
    ]
)
LOWER = np.array([-2.8973, -1.7628, -2.8973, -3.0718, -2.8973, -0.0175, -2.8973])
UPPER = np.array([2.8973, 1.7628, 2.8973, -0.0698, 2.8973, 3.7525, 2.8973])
PARENTS, REACHED = np.arange(7) - 1, 1e-4


def frames(angles):
    local = se3.from_parts(so3.compose(so3.about_x(TILTS), so3.about_z(angles)), SHIFTS)
    return kinematics.forward(se3, PARENTS, local)


def miss(angles, target):
    return se3.minus(frames(angles)[-1], target)


@jax.jit
@jax.vmap
def reach(start, target):
    solution = optim.least_squares(
        miss, start, None, (target,), max_steps=30, bounds=(LOWER, UPPER)
    )
    return solution.params, jnp.sqrt(2 * solution.cost)


def plot(path: Path, angles: np.ndarray, targets: np.ndarray, history: list[np.ndarray]) -> None:
    figure = plt.figure(figsize=(11, 5), layout="constrained")
    arms, errors = figure.add_subplot(121, projection="3d"), figure.add_subplot(122)
    arms.plot(*targets[:, :3, 3].T, "k.", ms=1)
    for joints in np.asarray(se3.translation(frames(angles[:6]))):
        arms.plot(*np.r_[np.zeros((1, 3)), joints].T, "o-", ms=3)
    arms.set(title="The targets, and six of the solutions (m)", aspect="equal")
    arms.locator_params(nbins=4)
    for attempt, misses in enumerate(history, start=1):
        errors.semilogy(np.sort(misses), label=f"after attempt {attempt}")
    errors.set(xlabel="targets, sorted by their miss", ylabel="miss (m and rad)")
    errors.set_title("Each attempt starts the missed targets afresh")
    errors.legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", type=int, default=1000)
    parser.add_argument("--attempts", type=int, default=4)
    parser.add_argument("--plot", type=Path, default=Path("inverse_kinematics.png"))
    args = parser.parse_args()
    if min(args.targets, args.attempts) < 1:
        parser.error("--targets and --attempts must be at least 1")
    rng, shape = np.random.default_rng(0), (args.targets, 7)
    targets = np.asarray(frames(rng.uniform(LOWER, UPPER, shape))[:, -1])
    angles, history = np.zeros(shape), [np.full(args.targets, np.inf)]
    for _ in (progress := trange(args.attempts, desc="solving")):
        if (best := history[-1].copy()).max() < REACHED:
            break
        wanted = np.resize(np.flatnonzero(best >= REACHED), args.targets)
        new, misses = jax.device_get(reach(rng.uniform(LOWER, UPPER, shape), targets[wanted]))
        np.minimum.at(best, wanted, misses)
        is_best = misses == best[wanted]
        angles[wanted[is_best]] = new[is_best]
        history.append(best)
        progress.set_postfix_str(f"{np.sum(history[-1] < REACHED)} reached")
    print(f"targets reached  {np.sum(history[-1] < REACHED)} of {args.targets}")
    print(f"past a limit     {max(0, (LOWER - angles).max(), (angles - UPPER).max()):.6f}")
    print(f"median miss      {np.median(history[-1]):.1e}")
    plot(args.plot, angles, targets, history[1:])
    print(f"plot             {args.plot}")


if __name__ == "__main__":
    main()
