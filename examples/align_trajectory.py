"""Align an estimated trajectory to the truth, by gradient descent and in closed form.

Each file is in the format of TUM, EuRoC or KITTI. Poses are paired by time, or in order if a file
has no times, and lost frames are left out. With no files, a noisy pair is made up.
"""

import argparse
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from scipy.spatial import KDTree

from jaxrot import fit, io, so3

STEPS = 2000


def nearest_in_time(few: np.ndarray, many: np.ndarray, most: float) -> np.ndarray:
    """Indices (2, pairs): each of the `few` times with the nearest of the `many`, if it is near."""
    gaps, partners = KDTree(many[:, None]).query(few[:, None])
    return np.stack([np.arange(len(few)), partners])[:, gaps <= most]


def read_pair(
    truth_path: Path, estimate_path: Path, most: float = 0.01
) -> tuple[np.ndarray, np.ndarray]:
    """Poses (n, 3, 4) that belong together."""
    (times, truth), (other_times, estimate) = map(io.read_trajectory, (truth_path, estimate_path))
    if times is None or other_times is None:
        if len(truth) != len(estimate):
            raise ValueError(
                f"without times poses are paired in order, but {truth_path} has {len(truth)} "
                f"and {estimate_path} has {len(estimate)}"
            )
        i = j = np.arange(len(truth))
    elif len(times) < len(other_times):
        i, j = nearest_in_time(times, other_times, most)
    else:
        j, i = nearest_in_time(other_times, times, most)
    is_tracked = np.isfinite(truth[i, 0, 0] + estimate[j, 0, 0])
    if (count := is_tracked.sum()) < 3:
        raise ValueError(f"only {count} poses are within {most} s of a partner. See --max-gap")
    return truth[i[is_tracked], :3], estimate[j[is_tracked], :3]


def make_pair(count: int = 1000) -> tuple[np.ndarray, np.ndarray]:
    """A figure of eight, and a drifting estimate of it in another frame, both rounded."""
    rng = np.random.default_rng(0)
    s = np.linspace(0, 2 * np.pi, count)
    positions = np.stack([100 * np.sin(s), 3 * np.sin(3 * s), 50 * np.sin(2 * s)], axis=1)
    rotations = so3.about_y(np.arctan2(np.cos(s), np.cos(2 * s)))
    frame = so3.exp([0.05, 0.6, -0.1])
    drifted = positions + rng.normal(0, 0.05, (count, 3)).cumsum(axis=0)
    shaken = so3.plus(rotations, rng.normal(0, 0.01, (count, 3)))
    moved = so3.apply(frame, drifted) + np.array([20, 1, -30])
    truth = np.dstack([rotations, positions])
    return truth.round(4), np.dstack([so3.compose(frame, shaken), moved]).round(4)


@jax.jit
def descend(source: jax.Array, target: jax.Array) -> jax.Array:
    """The rotation vector that best turns `source` onto `target`, both centred."""
    # In units of the spread, so that one step size suits every trajectory.
    spread = jnp.linalg.norm(source) * jnp.linalg.norm(target)
    optimizer = optax.sgd(0.3, momentum=0.95, nesterov=True)

    def loss(v):
        return jnp.sum((so3.apply(so3.exp(v), source) - target) ** 2) / spread

    def step(_, carry):
        v, state = carry
        updates, state = optimizer.update(jax.grad(loss)(v), state)
        return optax.apply_updates(v, updates), state

    start = jnp.zeros(3)  # Exactly zero, where the derivative of exp has to be right.
    return jax.lax.fori_loop(0, STEPS, step, (start, optimizer.init(start)))[0]


def plot(path: Path, truth, estimate, aligned, angle_errors) -> None:
    figure, panels = plt.subplot_mosaic("AB;AC", figsize=(11, 4.5), layout="constrained")
    above, distances, angles = panels.values()
    x, y = np.sort(np.argsort(truth.std(axis=0))[1:])  # The axes along which it spreads most.
    above.plot(truth[:, x], truth[:, y], "k", label="truth")
    above.plot(estimate[:, x], estimate[:, y], "C1:", label="estimate")
    above.plot(aligned[:, x], aligned[:, y], "C0--", label="aligned estimate")
    above.set(
        xlabel=f"{'xyz'[x]} (m)", ylabel=f"{'xyz'[y]} (m)", title="From above", aspect="equal"
    )
    above.legend()
    distances.plot(np.linalg.norm(aligned - truth, axis=1), linewidth=0.8)
    distances.set(ylabel="position (m)", ylim=(0, None), title="Error after alignment")
    angles.plot(angle_errors, linewidth=0.8)
    angles.set(xlabel="pose", ylabel="orientation (°)", ylim=(0, None))
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, metavar="TRUTH ESTIMATE")
    parser.add_argument("--plot", type=Path, default=Path("align_trajectory.png"))
    parser.add_argument("--scale", action="store_true", help="also fit a scale, as for one camera")
    parser.add_argument("--max-gap", type=float, default=0.01, help="seconds between partners")
    args = parser.parse_args()
    if len(args.files) not in (0, 2):
        parser.error("give two files, TRUTH and ESTIMATE, or none")
    jax.config.update("jax_enable_x64", True)
    truth, estimate = read_pair(*args.files, args.max_gap) if args.files else make_pair()

    true_rotations, rotations = so3.project(truth[..., :3]), so3.project(estimate[..., :3])
    target, source = truth[..., 3], estimate[..., 3]
    centred = source - source.mean(axis=0), target - target.mean(axis=0)
    rotation = so3.exp(descend(*centred))
    closed_form, _, scale = fit.align_points(source, target, scale=args.scale)
    gap = so3.distance(rotation, closed_form)

    aligned = scale * so3.apply(rotation, centred[0]) + target.mean(axis=0)
    angle_errors = np.degrees(so3.distance(so3.compose(rotation, rotations), true_rotations))
    print(f"poses             {len(truth)}")
    print("rotation vector   ({:.8f}, {:.8f}, {:.8f})".format(*so3.log(rotation).tolist()))
    if args.scale:
        print(f"scale             {scale:.6f}")
    print(f"closed form       {gap:.1e} rad away")
    print(f"position RMSE     {np.sqrt(np.mean(np.sum((aligned - target) ** 2, axis=1))):.6f} m")
    print(f"orientation RMSE  {np.sqrt(np.mean(angle_errors**2)):.6f}°")
    plot(args.plot, target, source, aligned, angle_errors)
    print(f"plot              {args.plot}")
    if not gap < 1e-6:
        sys.exit("Descent did not reach the closed form. Is the trajectory nearly a straight line?")


if __name__ == "__main__":
    try:
        main()
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
