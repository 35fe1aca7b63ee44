"""Curves on any group with vector tangents, which is every group but `son`.

Keyframes have shape (..., count, *element) and their times (..., count). `t` broadcasts against
the axes before `count`, so one curve takes any array of times. Outside its time range a curve
holds its end value. Quaternion keyframes may have any sign and length, and the curve through
them is continuous and of unit length.

`group` may also be a pytree prefix of the elements, with None for an ordinary array. So
`(so3, None)` moves a rotation and a position apart. An ordinary array has its `count` after as many
axes as the groups' batch has, or as `times` has if there is no group.

Times may be Unix seconds or integer nanoseconds. NumPy arrays and lists keep all their digits in
float32 mode too, and traced integers are subtracted exactly.

>>> from jaxrot import curves, so3
>>> path = curves.piecewise(so3, [0, 10], so3.about_z([1.0, 2.0]), [2.5, 5])
>>> print(so3.angle(path).round(4))
[1.25 1.5 ]
"""

from jaxrot.curves._flow import flow
from jaxrot.curves._keyframes import bspline, cubic, piecewise, spline
from jaxrot.curves._motion import cumulative, integrate, velocity

__all__ = ["bspline", "cubic", "cumulative", "flow", "integrate", "piecewise", "spline", "velocity"]
