"""Inertial data: preintegration, prediction, and the factor that joins two states.

Readings are in the body frame: rad/s, and the specific force in m/s², which at rest points up.
A pose takes the body frame to the world's, in which velocities and gravity are given. A bias is
(accelerometer, gyroscope), six long, and is subtracted from the readings.
"""

from jaxrot.imu._factor import factor
from jaxrot.imu._predict import predict
from jaxrot.imu._preintegrate import Preintegrated, preintegrate

__all__ = ["Preintegrated", "factor", "predict", "preintegrate"]
