"""Which groups are alike, for the tools that take any group."""

from types import ModuleType
from typing import Any, TypeAlias

from jax import Array

from jaxrot import quat, quat_pose, se2, se3, sim3, so2, so3, son
from jaxrot._kernels.linalg import without_reflections
from jaxrot.group import Group

AnyGroup: TypeAlias = Group | ModuleType | None
"""A `Group`, the module `son`, or None for ordinary arrays."""
Groups: TypeAlias = Any
"""A pytree prefix of some elements, with a group or None at each leaf."""

POSE_GROUPS = se2, se3, sim3
"""Those whose matrices have a translation in the last column."""

MATRIX_GROUPS = so2, so3, son, *POSE_GROUPS
"""Those whose elements are matrices, for which a reflection could be mistaken."""

AS_MATRICES: dict[Any, Any] = {quat: so3, quat_pose: se3}
"""Those whose elements end in a quaternion, each with the group of matrices that it stands for."""


def proper(group: AnyGroup, g: Array) -> Array:
    """Elements with NaN for each reflection, which `project` would make into some rotation."""
    if group not in MATRIX_GROUPS:
        return g
    return without_reflections(g, g.shape[-1] - (group in POSE_GROUPS))
