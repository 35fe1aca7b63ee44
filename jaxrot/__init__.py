"""Differentiable rotations in pure JAX: plain arrays, and a module for each representation."""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.4.0"

__all__ = [
    "axis_angle", "compat", "curves", "davenport", "distributions", "euler", "factorgraph", "fit",
    "gibbs", "grids", "group", "harmonics", "heads", "imu", "io", "kinematics", "losses",
    "montecarlo", "mrp", "optim", "posegraph", "quat", "quat_pose", "sample", "se2", "se3",
    "sim3", "sine_vector", "so2", "so3", "son",
]  # fmt: skip

if TYPE_CHECKING:
    from jaxrot import (  # noqa: I001
        axis_angle, compat, curves, davenport, distributions, euler, factorgraph, fit, gibbs, grids,
        group, harmonics, heads, imu, io, kinematics, losses, montecarlo, mrp, optim, posegraph,
        quat, quat_pose, sample, se2, se3, sim3, sine_vector, so2, so3, son,
    )  # fmt: skip
else:
    # A module loads when it is first used, so that `so3` does not wait for SciPy and Optax.

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return importlib.import_module(f"{__name__}.{name}")

    def __dir__() -> list[str]:
        return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})
