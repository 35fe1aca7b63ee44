"""`imu.preintegrate` beside GTSAM, in float64.

Both give every interval's motion, covariance and bias Jacobian. GTSAM steps to first order. Its
Python wheel lacks the batched `integrateMeasurements`, so it is called for each sample. The second
ratio takes off the time of as many calls that do next to nothing with the same arrays.
"""

import itertools
from functools import partial

import gtsam
import jax
import numpy as np

from benchmarks.timing import print_machine, print_table, race, seconds, usually
from jaxrot import imu

NOISE = {"gyro_noise": 1.75e-4, "accel_noise": 0.01}


def by_gtsam(times, gyro, accel, cuts, gyro_noise, accel_noise) -> list:
    """The cuts are the numbers of samples."""
    settings, spans, results = gtsam.PreintegrationParams.MakeSharedU(9.81), np.diff(times), []
    settings.setGyroscopeCovariance(np.eye(3) * gyro_noise**2)
    settings.setAccelerometerCovariance(np.eye(3) * accel_noise**2)
    settings.setIntegrationCovariance(np.zeros((3, 3)))
    for a, b in itertools.pairwise(cuts):
        results.append(interval := gtsam.PreintegratedImuMeasurements(settings))
        for sample in zip(accel[a:b], gyro[a:b], spans[a:b].tolist(), strict=True):
            interval.integrateMeasurement(*sample)
    return results


def calls_alone(gyro, accel) -> None:
    for sample in zip(accel, gyro, strict=True):
        gtsam.imuBias.ConstantBias(*sample)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_machine()
    rng, table = np.random.default_rng(0), []
    for count, length in usually([(50_000, 100), (500_000, 100), (50_000, 10)], tiny=[(50, 10)]):
        times, (gyro, accel) = np.arange(count + 1) / 100, rng.normal(size=(2, count, 3))
        inner = np.sort(rng.choice(np.arange(1, count), count // length - 1, replace=False))
        cuts = np.r_[0, inner, count]
        ours = partial(imu.preintegrate, times, gyro, accel, times[cuts], **NOISE)
        first = seconds(ours)
        theirs = partial(by_gtsam, times, gyro, accel, cuts, **NOISE)
        took = race({"ours": ours, "GTSAM": theirs, "calls": partial(calls_alone, gyro, accel)})
        table.append(
            {
                "samples": count,
                "intervals": len(cuts) - 1,
                "ns a sample": 1e9 * took["ours"] / count,
                "speed-up": took["GTSAM"] / took["ours"],
                "without Python's calls": (took["GTSAM"] - took["calls"]) / took["ours"],
                "first call (s)": first,
            }
        )
    print_table("ragged intervals of one stream", table)


if __name__ == "__main__":
    main()
