"""Preintegration, and the fixed-lag smoother of `examples/imu_gps.py`, beside GTSAM in float64."""

import itertools
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import gtsam
import jax
import numpy as np
from gtsam.symbol_shorthand import B, V, X

from benchmarks.graphs import gtsam_settings
from benchmarks.timing import TINY, cases, print_tables, race, seconds, usually
from examples import imu_gps as ours
from jaxrot import imu
from tests.reference import preintegrated_by_gtsam

NOISE = {"gyro_noise": 1.75e-4, "accel_noise": 0.01}


SIZE, TURN = usually((10, 20), tiny=(3, 2))


def calls_alone(gyro, accel) -> None:
    for sample in zip(accel, gyro, strict=True):
        gtsam.imuBias.ConstantBias(*sample)


def preintegration() -> list[dict]:
    """Speed-up of an eager call, for each interval's motion, covariance and bias Jacobian.

    GTSAM's Python wheel lacks the batched `integrateMeasurements`, so it is called for each sample.
    The second ratio takes off the time of as many calls that do next to nothing.
    """
    rng, table = np.random.default_rng(0), []
    for count, length in usually([(50_000, 100), (50_000, 10)], tiny=[(50, 10)]):
        times, (gyro, accel) = np.arange(count + 1) / 100, rng.normal(size=(2, count, 3))
        inner = np.sort(rng.choice(np.arange(1, count), count // length - 1, replace=False))
        cuts = np.r_[0, inner, count]
        calls = {
            "jaxrot": partial(imu.preintegrate, times, gyro, accel, times[cuts], **NOISE),
            "GTSAM": partial(preintegrated_by_gtsam, times, gyro, accel, cuts, **NOISE),
            "calls": partial(calls_alone, gyro, accel),
        }
        first, took = seconds(calls["jaxrot"]), race(calls)
        table.append({
            "samples": count, "intervals": len(cuts) - 1, "first call (s)": first,
            "speed-up": took["GTSAM"] / took["jaxrot"],
            "without Python's calls": (took["GTSAM"] - took["calls"]) / took["jaxrot"],
        })  # fmt: skip
    return table


def by_gtsam(times, gyro, accel, stamps, fixes, is_used, size: int) -> Iterator[np.ndarray]:
    """The newest pose's covariance after each step, from when the window is full."""
    settings, sigmas = (
        gtsam.PreintegrationParams.MakeSharedU(-ours.GRAVITY[2]),
        gtsam.noiseModel.Diagonal.Sigmas,
    )
    settings.setGyroscopeCovariance(np.eye(3) * ours.GYRO_NOISE**2)
    settings.setAccelerometerCovariance(np.eye(3) * ours.ACCEL_NOISE**2)
    settings.setIntegrationCovariance(np.zeros((3, 3)))
    velocity, bias = (fixes[1] - fixes[0]) / (stamps[1] - stamps[0]), gtsam.imuBias.ConstantBias()
    pose = gtsam.Pose3(gtsam.Rot3.Yaw(np.arctan2(velocity[1], velocity[0])), fixes[0])
    smoother = gtsam.BatchFixedLagSmoother(size - 1.5, gtsam_settings())
    state = gtsam.NavState(pose, velocity)
    cuts, spans = times.searchsorted(stamps), np.diff(times).tolist()
    for k in range(len(stamps)):
        new, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        if k == 0:
            new.add(gtsam.PriorFactorPose3(X(0), pose, sigmas(np.roll(ours.FIRST_POSE, 3))))
            new.add(gtsam.PriorFactorVector(V(0), velocity, sigmas(ours.FIRST_VELOCITY)))
            new.add(gtsam.PriorFactorConstantBias(B(0), bias, sigmas(ours.FIRST_BIAS)))
        else:
            motion, own = (
                gtsam.PreintegratedImuMeasurements(settings, bias),
                slice(*cuts[k - 1 : k + 1]),
            )
            for sample in zip(accel[own], gyro[own], spans[own], strict=True):
                motion.integrateMeasurement(*sample)
            walk = sigmas(ours.BIAS_WALK * motion.deltaTij() ** 0.5)
            new.add(gtsam.ImuFactor(X(k - 1), V(k - 1), X(k), V(k), B(k - 1), motion))
            new.add(
                gtsam.BetweenFactorConstantBias(B(k - 1), B(k), gtsam.imuBias.ConstantBias(), walk)
            )
            state = motion.predict(state, bias)
        if is_used[k]:
            new.add(gtsam.GPSFactor(X(k), fixes[k], sigmas(np.full(3, ours.GPS_NOISE))))
        for key, value in (X(k), state.pose()), (V(k), state.velocity()), (B(k), bias):
            values.insert(key, value)
        smoother.update(new, values, dict.fromkeys((X(k), V(k), B(k)), k))
        found = smoother.calculateEstimate()
        state, bias = (
            gtsam.NavState(found.atPose3(X(k)), found.atVector(V(k))),
            found.atConstantBias(B(k)),
        )
        if k >= size - 1:
            yield gtsam.Marginals(smoother.getFactors(), found).marginalCovariance(X(k))


def measured(drive, every: int, step) -> list[dict]:
    drive = *drive, np.arange(len(drive[-1])) % every == 0
    smoothers = {
        "jaxrot, jitted": ours.smooth(*drive, SIZE, step),
        "jaxrot, eager": ours.smooth(*drive, SIZE, ours.advance),
        "GTSAM": by_gtsam(*drive, SIZE),
    }
    warm_up = {name: seconds(lambda x=x: [next(x), next(x)]) for name, x in smoothers.items()}
    times = {name: [] for name in smoothers}
    for _, name in itertools.product(range((len(drive[-1]) - SIZE - 1) // TURN), smoothers):
        times[name] += [1e3 * seconds(smoothers[name].__next__) for _ in range(TURN)]
    return [
        {
            "every": every,
            "smoother": name,
            "warm-up (s)": warm_up[name],
            "median (ms)": np.median(x),
            "worst (ms)": max(x),
            "speed-up": np.median(times["GTSAM"]) / np.median(x),
        }
        for name, x in times.items()
    ]


def window() -> list[dict]:
    """A step of the smoother, with every so-manyth fix.

    It preintegrates a second of readings, solves ten states, finds the newest pose's covariance and
    marginalises the oldest state. The drive is KITTI's if $JAXROT_DATA is set.
    """
    names = "KittiEquivBiasedImu.txt", "KittiGps_converted.txt"
    if "JAXROT_DATA" in os.environ and not TINY:
        drive = ours.read(*(Path(os.environ["JAXROT_DATA"], x) for x in names))
    else:
        drive = ours.make_drive(seconds=usually(200, tiny=12))
    step = jax.jit(ours.advance)
    return [row for every in cases([10, 1]) for row in measured(drive, every, step)]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_tables(preintegration, window)
