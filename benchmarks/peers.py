"""The peers that a borrowed machine may lack. Those that it lacks are None."""

import importlib
import os
from functools import cache, partial

import scipy
from scipy.spatial.transform import Rotation

SKIPPED: dict[str, str] = {}
"""Why each of them is left out."""


def _optional(name: str, module: str):
    try:
        return importlib.import_module(module)
    except ImportError as error:
        SKIPPED[name] = str(error)
        return None


@cache
def mjx_math():
    """It is slow to import, and MJX has no public name for it."""
    return _optional("MJX", "mujoco.mjx._src.math")


def scipy_takes_jax_arrays() -> bool:
    version = tuple(map(int, scipy.__version__.split(".")[:2]))
    if version < (1, 17) or os.environ.get("SCIPY_ARRAY_API") != "1":
        SKIPPED["SciPy's array API"] = "it needs SciPy 1.17, and SCIPY_ARRAY_API=1"
        return False
    return True


_jaxlie = _optional("jaxlie", "jaxlie")
SE3, SO3 = (getattr(_jaxlie, name, None) for name in ("SE3", "SO3"))

_from_matrix = partial(Rotation.from_matrix, assume_valid=True)
SCIPY = {
    "exp": lambda v: Rotation.from_rotvec(v).as_matrix(),
    "log": lambda R: _from_matrix(R).as_rotvec(),
    "quaternion → matrix": lambda q: Rotation(q).as_matrix(),
    "matrix → quaternion": lambda R: _from_matrix(R).as_quat(),
    "Euler → matrix": lambda a: Rotation.from_euler("xyz", a).as_matrix(),
    "matrix → Euler": lambda R: _from_matrix(R).as_euler("xyz"),
    "quaternion product": lambda p, q: (Rotation(p) * Rotation(q)).as_quat(),
    "quaternion apply": lambda q, x: Rotation(q).apply(x),
}
"""The core operations, on NumPy's arrays or on JAX's."""
