"""Inertial data: preintegration, prediction, and the factor that joins two states.

Readings are in the body frame: rad/s, and the specific force in m/s², which at rest points up.
A pose takes the body frame to the world's, in which velocities and gravity are given. A bias is
(accelerometer, gyroscope), six long, and is subtracted from the readings.

>>> from jaxrot import imu
>>> gyro, accel = [[0, 0, 0]] * 3, [[8, 0, 0]] * 3
>>> motion = imu.preintegrate([0, 250, 500], gyro, accel, time_unit="ms")
>>> print(motion.velocity[0].round(4), motion.position[0].round(4))
4.0 1.0
"""

from jaxrot.imu._motion import factor, predict
from jaxrot.imu._preintegrate import Preintegrated, preintegrate

__all__ = ["Preintegrated", "factor", "predict", "preintegrate"]
