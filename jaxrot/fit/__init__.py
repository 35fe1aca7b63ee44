"""The rotation that best fits many rotations, vectors or points.

Only the ratios of weights matter. An item of weight zero is ignored, even if it is NaN, so batches
may be padded. In a batch, a set whose weights are all zero gets the identity, and alone it is
refused. Items of infinite weight are fitted first, and the others decide what those leave free. A
negative weight is refused, or gives NaN if it is traced.

>>> from jaxrot import fit, so3
>>> average = fit.mean(so3.about_z([3.0, -3.0]))  # The mean of the two angles would be 0.
>>> print(f"{so3.angle(average):.3f}")
3.142
"""

from jaxrot.fit._align import Alignment, align_points, align_vectors
from jaxrot.fit._means import geodesic_mean, geodesic_median, mean, mean_pose
from jaxrot.fit._robust import (
    RobustAlignment,
    RobustRotation,
    align_points_robust,
    align_vectors_robust,
)

__all__ = [
    "Alignment", "RobustAlignment", "RobustRotation", "align_points", "align_points_robust",
    "align_vectors", "align_vectors_robust", "geodesic_mean", "geodesic_median", "mean",
    "mean_pose",
]  # fmt: skip
