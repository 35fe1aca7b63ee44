"""Fuse an IMU with a few GPS fixes, and judge the result at the fixes that it did not use.

The files are laid out as GTSAM's KittiEquivBiasedImu.txt and KittiGps_converted.txt. With none, a
drive is made up.
"""

import argparse
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.interpolate import CubicSpline
from tqdm import tqdm

from jaxrot import factorgraph, imu, se3, so3

GRAVITY, GPS_NOISE = np.array([0, 0, -9.8]), 0.07
ACCEL_NOISE, GYRO_NOISE = 0.01, 1.75e-4
FIRST_BIAS, BIAS_WALK = np.repeat([0.1, 5e-3], 3), np.repeat([1.67e-4, 2.91e-6], 3)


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


def make_graph(times, gyro, accel, stamps, fixes, used) -> factorgraph.FactorGraph:
    """A state at each GPS time. It starts level, and facing along a spline through the fixes."""
    motion = imu.preintegrate(
        times, gyro, accel, stamps, gyro_noise=GYRO_NOISE, accel_noise=ACCEL_NOISE
    )
    edges = np.arange(len(stamps) - 1)[:, None] + [0, 1]
    walk = np.diag(BIAS_WALK**-2) / np.diff(stamps)[:, None, None]
    factors = [
        imu.factor(motion, edges, GRAVITY),
        factorgraph.between(None, "bias", edges, np.zeros((len(edges), 6)), walk),
        factorgraph.prior(None, "bias", 0, np.zeros(6), np.diag(FIRST_BIAS**-2)),
        factorgraph.Factor(position_error, [("pose", used)], args=(fixes[used],)),
    ]
    spline = CubicSpline(stamps[used], fixes[used])
    velocity = spline(stamps, 1)
    # The gyroscope knows how the heading changes, and the fixes where it points.
    turned = np.r_[0, np.cumsum(so3.log(motion.rotation)[:, 2])]
    offset = np.angle(np.sum((velocity[:, 0] + 1j * velocity[:, 1]) * np.exp(-1j * turned)))
    params = {
        "pose": se3.from_parts(so3.about_z(turned + offset), spline(stamps)),
        "velocity": velocity,
        "bias": np.zeros((len(stamps), 6)),
    }
    return factorgraph.FactorGraph(params, {"pose": se3, "velocity": None, "bias": None}, factors)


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
    parser.add_argument("--plot", type=Path, default=Path("imu_gps.png"))
    args = parser.parse_args()
    if len(args.files) not in (0, 2) or args.every < 2:
        parser.error("give both files or neither, and --every at least 2")
    jax.config.update("jax_enable_x64", True)
    *readings, stamps, fixes = read(*args.files) if args.files else make_drive()
    used = np.union1d(np.arange(0, len(stamps), args.every), [len(stamps) - 1])

    with tqdm(desc="compiling", bar_format="{desc} [{n} steps, {elapsed}]") as progress:

        def report(solution):
            progress.set_description_str(f"cost {solution.cost:.7g}")
            progress.update()

        graph = make_graph(*readings, stamps, fixes, used)
        solution = factorgraph.solve(graph, on_progress=report)

    estimates = {
        "straight lines": np.transpose([np.interp(stamps, stamps[used], x) for x in fixes[used].T]),
        "with the IMU": np.asarray(se3.translation(solution.params["pose"])),
    }
    for name, positions in estimates.items():
        squares = np.delete(np.sum((positions - fixes) ** 2, axis=1), used)
        print(f"{name:14}  {np.sqrt(squares.mean()):.3f} m RMS at the unused fixes")
    plot(args.plot, stamps, fixes, used, estimates)
    print(f"plot            {args.plot}")
    if not solution.converged:
        sys.exit("The solver did not converge. These are the best states that it found.")


if __name__ == "__main__":
    try:
        main()
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
