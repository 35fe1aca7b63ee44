"""Fuse an IMU with a few GPS fixes, and judge the result at the fixes that it did not use.

The files are laid out as GTSAM's KittiEquivBiasedImu.txt and KittiGps_converted.txt. With none, a
drive is made up. With --window it runs as it would on board: as a fixed-lag smoother, which solves
for the latest states only, and marginalises the oldest after each step.
"""

import argparse
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.interpolate import CubicSpline
from tqdm import tqdm

from jaxrot import factorgraph, imu, se3, so3

GRAVITY, GPS_NOISE = np.array([0, 0, -9.8]), 0.07
ACCEL_NOISE, GYRO_NOISE = 0.01, 1.75e-4
FIRST_BIAS, BIAS_WALK = np.repeat([0.1, 5e-3], 3), np.repeat([1.67e-4, 2.91e-6], 3)
FIRST_POSE, FIRST_VELOCITY = np.repeat([1, 0.1], 3), np.ones(3)  # Deviations of a window's guess.
GROUPS = {"pose": se3, "velocity": None, "bias": None}


def read(imu_file: Path, gps_file: Path) -> tuple[np.ndarray, ...]:
    """The first row of each is from before the drive."""
    readings, fixes = (
        np.loadtxt(imu_file, skiprows=2),
        np.loadtxt(gps_file, delimiter=",", skiprows=2),
    )
    fixes = fixes[(fixes[:, 0] >= readings[0, 0]) & (fixes[:, 0] <= readings[-1, 0])]
    return readings[:, 0], readings[:, 5:8], readings[:, 2:5], fixes[:, 0], fixes[:, 1:]


def make_drive(seconds: int = 200, rate: int = 100) -> tuple[np.ndarray, ...]:
    """A car on level ground that keeps turning and changing its speed."""
    rng, t = np.random.default_rng(0), np.arange(seconds * rate + 1) / rate
    middle = t + 0.5 / rate
    turning, speed = (
        0.2 * np.sin(middle / 4) * np.sin(middle / 11) + 0.02,
        8 + 3 * np.sin(middle / 5),
    )
    gyro = np.outer(turning, [0, 0, 1])
    accel = np.c_[np.gradient(speed, t), speed * turning, 0 * t] - GRAVITY
    velocity = speed * np.exp(1j * (np.cumsum(turning) - turning / 2) / rate)
    path = np.r_[0, np.cumsum(velocity) / rate][: len(t) : rate]
    noise = np.repeat([ACCEL_NOISE, GYRO_NOISE], 3) * rate**0.5 * rng.normal(size=(len(t), 6))
    errors = noise + FIRST_BIAS * rng.normal(size=6) / 2
    fixes = np.c_[path.real, path.imag, 0 * path.real] + rng.normal(0, GPS_NOISE, (len(path), 3))
    return t, gyro + errors[:, 3:], accel + errors[:, :3], t[::rate], fixes


def position_error(pose, fix):
    return (se3.translation(pose) - fix) / GPS_NOISE


def preintegrate(times, gyro, accel, cuts):
    return imu.preintegrate(
        times, gyro, accel, cuts, gyro_noise=GYRO_NOISE, accel_noise=ACCEL_NOISE
    )


def measurements(motions, fixes, is_used) -> list[factorgraph.Factor]:
    """For a state at each fix. One that is not used has no information."""
    states = np.arange(len(fixes))
    edges = states[:-1, None] + [0, 1]
    walk = np.diag(BIAS_WALK**-2) / motions.duration[:, None, None]
    trust = is_used[:, None, None] * np.eye(3)
    return [
        imu.factor(motions, edges, GRAVITY),
        factorgraph.between(None, "bias", edges, np.zeros((len(edges), 6)), walk),
        factorgraph.Factor(position_error, [("pose", states)], (fixes,), information=trust),
    ]


def prior(name: str, value, deviations) -> factorgraph.Factor:
    return factorgraph.prior(GROUPS[name], name, 0, value, np.diag(deviations**-2.0))


def make_graph(times, gyro, accel, stamps, fixes, is_used) -> factorgraph.FactorGraph:
    """The whole drive. It starts level, and facing along a spline through the fixes."""
    motions = preintegrate(times, gyro, accel, stamps)
    factors = [*measurements(motions, fixes, is_used), prior("bias", np.zeros(6), FIRST_BIAS)]
    spline = CubicSpline(stamps[is_used], fixes[is_used])
    velocity = spline(stamps, 1)
    # The gyroscope knows how the heading changes, and the fixes where it points.
    turned = np.r_[0, np.cumsum(so3.log(motions.rotation)[:, 2])]
    offset = np.angle(np.sum((velocity[:, 0] + 1j * velocity[:, 1]) * np.exp(-1j * turned)))
    params = {
        "pose": se3.from_parts(so3.about_z(turned + offset), spline(stamps)),
        "velocity": velocity,
        "bias": np.zeros((len(stamps), 6)),
    }
    return factorgraph.FactorGraph(params, GROUPS, factors)


class Window(NamedTuple):
    """All that the smoother remembers. Its shapes never change, so a step compiles once."""

    states: dict
    motions: tuple
    fixes: np.ndarray
    is_used: np.ndarray
    past: factorgraph.Factor
    """What the marginalised states tell of the first one here."""


def slide(graph: factorgraph.FactorGraph, *readings):
    """The window without the oldest state, the solution, and the newest pose's covariance."""
    solution = factorgraph.solve(graph)
    graph = replace(graph, params=solution.params)
    covariance = factorgraph.covariance(graph, "pose", len(graph.params["pose"]) - 1)
    rest = factorgraph.marginalise(graph, dict.fromkeys(GROUPS, 0))
    window = Window(rest.params, *jax.tree.map(lambda x: x[1:], readings), rest.factors[-1])
    return window, solution, covariance


def advance(window: Window, motion, fix, is_used):
    """`slide`, with one more state where the IMU says that it is."""
    pose, velocity, bias = (window.states[name][-1:] for name in GROUPS)
    new = dict(
        zip(GROUPS, (*imu.predict(motion, pose, velocity, bias, GRAVITY), bias), strict=True)
    )
    states, *readings = jax.tree.map(
        lambda *x: jnp.concatenate(x), window[:4], (new, motion, fix, is_used)
    )
    # `jit` traces the indices of a factor that it is passed, and `marginalise` has to know them.
    past = replace(window.past, variables=[(name, 0) for name, _ in window.past.variables])
    graph = factorgraph.FactorGraph(states, GROUPS, [*measurements(*readings), past])
    return slide(graph, *readings)


def first_graph(motions, fixes, is_used) -> factorgraph.FactorGraph:
    """It starts level, and moving as the first two fixes do."""
    velocity = (fixes[1] - fixes[0]) / motions.duration[0]
    states = [
        (se3.from_parts(so3.about_z(np.arctan2(velocity[1], velocity[0])), fixes[0]), velocity)
    ]
    for motion in zip(*jax.device_get(motions), strict=True):
        states.append(imu.predict(type(motions)(*motion), *states[-1], gravity=GRAVITY))
    values = *map(np.array, zip(*states, strict=True)), np.zeros((len(fixes), 6))
    params = dict(zip(GROUPS, values, strict=True))
    priors = map(prior, GROUPS, (x[0] for x in values), (FIRST_POSE, FIRST_VELOCITY, FIRST_BIAS))
    return factorgraph.FactorGraph(
        params, GROUPS, [*measurements(motions, fixes, is_used), *priors]
    )


def smooth(times, gyro, accel, stamps, fixes, is_used, size: int, step=None) -> Iterator[tuple]:
    """For each window of `size` states in turn, its solution and its newest pose's covariance."""

    def motions(first: int, last: int):
        cuts = stamps[first : last + 1]
        own = slice(times.searchsorted(cuts[0], "right") - 1, times.searchsorted(cuts[-1]) + 1)
        return preintegrate(times[own], gyro[own], accel[own], cuts)

    step, readings = step or jax.jit(advance), (motions(0, size - 1), fixes[:size], is_used[:size])
    window, *found = slide(first_graph(*readings), *readings)
    yield found
    for k in range(size, len(stamps)):
        window, *found = step(window, motions(k - 1, k), fixes[k : k + 1], is_used[k : k + 1])
        yield jax.block_until_ready(found)


def in_windows(*drive, size: int) -> tuple[np.ndarray, bool]:
    """Each pose as it was when it left the window, and whether all solves converged."""
    poses, converged, clock = [], True, []
    windows = tqdm(smooth(*drive, size), "windows", len(drive[-1]) - size + 1)
    for solution, covariance in windows:  # noqa: B007
        clock.append(time.perf_counter())
        poses.append(np.array(latest := solution.params["pose"])[0].copy())
        converged &= bool(solution.converged)
    if len(steps := 1e3 * np.diff(clock[1:])):  # The first two compile.
        print(
            f"a step          {np.median(steps):.1f} ms as the median, {steps.max():.1f} at worst"
        )
    print(f"last position   {np.sqrt(np.trace(covariance[:3, :3])):.3f} m of deviation")
    return np.concatenate([poses, latest[1:]]), converged


def at_once(*drive) -> tuple[np.ndarray, bool]:
    with tqdm(desc="compiling", bar_format="{desc} [{n} steps, {elapsed}]") as progress:

        def report(solution):
            progress.set_description_str(f"cost {solution.cost:.7g}")
            progress.update()

        solution = factorgraph.solve(make_graph(*drive), on_progress=report)
    return solution.params["pose"], solution.converged


def plot(path: Path, stamps, fixes, used, estimates: dict) -> None:
    figure, (above, errors) = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
    above.plot(*fixes[:, :2].T, "k.", ms=2, label="all fixes")
    for name, positions in estimates.items():
        above.plot(*positions[:, :2].T, lw=1, label=name)
        errors.plot(stamps - stamps[0], np.linalg.norm(positions - fixes, axis=1), lw=1)
    above.plot(*fixes[used, :2].T, "ko", mfc="none", label="fixes used")
    above.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
    above.legend()
    errors.set(xlabel="time (s)", ylabel="distance from the fix (m)")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, metavar="IMU GPS")
    parser.add_argument("--every", type=int, default=10, help="use every so-manyth fix")
    parser.add_argument(
        "--window", type=int, nargs="?", const=10, help="states in it, by default 10"
    )
    parser.add_argument("--plot", type=Path, default=Path("imu_gps.png"))
    args = parser.parse_args()
    if len(args.files) not in (0, 2) or args.every < 2:
        parser.error("give both files or neither, and --every at least 2")
    jax.config.update("jax_enable_x64", True)
    *readings, stamps, fixes = read(*args.files) if args.files else make_drive()
    if args.window is not None and not 2 <= args.window <= len(stamps):
        parser.error(f"--window must be from 2 to the drive's {len(stamps)} fixes")
    used = np.arange(len(stamps)) % args.every == 0
    used[-1] = True
    drive = *readings, stamps, fixes, used
    poses, converged = in_windows(*drive, size=args.window) if args.window else at_once(*drive)

    estimates = {
        "straight lines": np.transpose([np.interp(stamps, stamps[used], x) for x in fixes[used].T]),
        "with the IMU": np.asarray(se3.translation(poses)),
    }
    for name, positions in estimates.items():
        squares = np.sum((positions - fixes) ** 2, axis=1)[~used]
        print(f"{name:14}  {np.sqrt(squares.mean()):.3f} m RMS at the unused fixes")
    plot(args.plot, stamps, fixes, used, estimates)
    print(f"plot            {args.plot}")
    if not converged:
        sys.exit("The solver did not converge. These are the best states that it found.")


if __name__ == "__main__":
    try:
        main()
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
