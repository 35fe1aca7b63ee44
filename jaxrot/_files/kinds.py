"""The record types of the graph formats. `docs/files.md` says where each was checked."""

import math
from typing import NamedTuple


class Kind(NamedTuple):
    """A record is its tag, its ids, its value, and for an edge a triangle of weights."""

    formats: str
    dimension: int
    role: str
    ids: tuple[str, ...]
    value: str
    """A key of `SIZES`."""
    weights: str = ""
    """By rows: "upper" information, a "covariance" or a "root". Or "toro" information."""

    @property
    def residual_size(self) -> int:
        return 6 if self.value == "quaternion" else SIZES[self.value]

    @property
    def size(self) -> int:
        return SIZES[self.value] + bool(self.weights) * math.comb(self.residual_size + 1, 2)


SIZES = {"angle": 1, "xy": 2, "xyz": 3, "planar": 3, "rpy": 6, "quaternion": 7}
POSES = "planar", "rpy", "quaternion"
_ONE, _TWO, _SEEN, _OFFSET = ("pose",), ("pose", "pose"), ("pose", "point"), ("offset",)

KINDS = {
    "VERTEX_SE2": Kind("g2o", 2, "vertex", _ONE, "planar"),
    "VERTEX_XY": Kind("g2o isam", 2, "vertex", ("point",), "xy"),
    "PARAMS_SE2OFFSET": Kind("g2o", 2, "vertex", _OFFSET, "planar"),
    "EDGE_SE2": Kind("g2o", 2, "between", _TWO, "planar", "upper"),
    "EDGE_SE2_OFFSET": Kind("g2o", 2, "between", _TWO + 2 * _OFFSET, "planar", "upper"),
    "EDGE_PRIOR_SE2": Kind("g2o", 2, "prior", _ONE, "planar", "upper"),
    "EDGE_PRIOR_SE2_XY": Kind("g2o", 2, "position", _ONE, "xy", "upper"),
    "EDGE_SE2_XY": Kind("g2o", 2, "sighting", _SEEN, "xy", "upper"),
    "EDGE_SE2_POINTXY_OFFSET": Kind("g2o", 2, "sighting", _SEEN + _OFFSET, "xy", "upper"),
    "EDGE_BEARING_SE2_XY": Kind("g2o", 2, "bearing", _SEEN, "angle", "upper"),
    "VERTEX_SE3:QUAT": Kind("g2o", 3, "vertex", _ONE, "quaternion"),
    "VERTEX_TRACKXYZ": Kind("g2o isam", 3, "vertex", ("point",), "xyz"),
    "PARAMS_SE3OFFSET": Kind("g2o", 3, "vertex", _OFFSET, "quaternion"),
    "EDGE_SE3:QUAT": Kind("g2o", 3, "between", _TWO, "quaternion", "upper"),
    "EDGE_SE3_OFFSET": Kind("g2o", 3, "between", _TWO + 2 * _OFFSET, "quaternion", "upper"),
    "EDGE_SE3_PRIOR": Kind("g2o", 3, "prior", _ONE + _OFFSET, "quaternion", "upper"),
    "EDGE_SE3_XYZ_PRIOR": Kind("g2o", 3, "position", _ONE + _OFFSET, "xyz", "upper"),
    "EDGE_SE3_TRACKXYZ": Kind("g2o", 3, "sighting", _SEEN + _OFFSET, "xyz", "upper"),
    "EDGE_POINTXYZ_PRIOR": Kind("g2o", 3, "prior", ("point",), "xyz", "upper"),
    "VERTEX2": Kind("toro isam", 2, "vertex", _ONE, "planar"),
    "VERTEX": Kind("toro", 2, "vertex", _ONE, "planar"),
    "EDGE2": Kind("toro isam", 2, "between", _TWO, "planar", "toro"),
    "EDGE": Kind("toro", 2, "between", _TWO, "planar", "toro"),
    "VERTEX3": Kind("toro isam", 3, "vertex", _ONE, "rpy"),
    "EDGE3": Kind("toro isam", 3, "between", _TWO, "rpy", "upper"),
    "ODOMETRY": Kind("isam", 2, "between", _TWO, "planar", "covariance"),
    "LANDMARK": Kind("isam", 2, "sighting", _SEEN, "xy", "covariance"),
    "POINT3": Kind("isam", 3, "sighting", _SEEN, "xyz", "root"),
}
