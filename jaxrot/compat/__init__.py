"""SciPy's rotation classes on JAX arrays: change the import, and they differentiate and compile.

They have SciPy's conventions (scalar last, rotation first), are pytrees, and only call the rest of
jaxrot. Where SciPy raises on a value, they raise if it is concrete, and give NaN if it is traced.

>>> from jaxrot.compat import Rotation
>>> print(Rotation.from_euler("z", 90, degrees=True).apply([1, 2, 3]).round())
[-2.  1.  3.]
"""

from jaxrot.compat._curves import RotationSpline, Slerp
from jaxrot.compat._rigid import RigidTransform
from jaxrot.compat._rotation import Rotation

__all__ = ["RigidTransform", "Rotation", "RotationSpline", "Slerp"]
