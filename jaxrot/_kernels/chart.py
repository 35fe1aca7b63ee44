"""What the charts with three coordinates share."""

from collections.abc import Callable

from jax import Array

from jaxrot._compiler.components import Vec
from jaxrot._compiler.layout import join
from jaxrot._formulas import quaternion
from jaxrot._formulas.nans import taint

Encode = Callable[[Array, Vec], Vec]
"""From a quaternion of moderate length, as its scalar part w ≥ 0 and its vector part."""


def coordinates(encode: Encode, q: Vec) -> Array:
    return join(encode(*quaternion.split(quaternion.canonical(q))) * (1 + taint(q)))
