"""Rotations in any dimension n ≥ 2 as matrices (..., n, n), with skew matrices as tangents.

A function of a tangent reads only the skew part of what it is given.

>>> from jaxrot import son
>>> R = son.plane_rotation(4, 0, 3, 1.5708)  # In four dimensions, axis 0 turns onto axis 3.
>>> print(son.apply(R, [1, 2, 3, 4]).round())
[-4.  2.  3.  1.]
"""

from jaxrot.son._algebra import bch, bracket, cayley, hat, inverse_cayley, vee
from jaxrot.son._givens import from_givens, plane_rotation, to_givens
from jaxrot.son._group import (
    apply,
    apply_inverse,
    check,
    compose,
    exp,
    identity,
    interpolate,
    inverse,
    is_valid,
    log,
    minus,
    plus,
)
from jaxrot.son._nested import embed, join_last_axis, split_last_axis
from jaxrot.son._planes import from_planes, to_planes
from jaxrot.son._quat_pair import from_quat_pair, to_quat_pair
from jaxrot.son._repair import gram_schmidt, polar, project

__all__ = [
    "apply", "apply_inverse", "bch", "bracket", "cayley", "check", "compose", "embed", "exp",
    "from_givens", "from_planes", "from_quat_pair", "gram_schmidt", "hat", "identity",
    "interpolate", "inverse", "inverse_cayley", "is_valid", "join_last_axis", "log", "minus",
    "plane_rotation", "plus", "polar", "project", "split_last_axis", "to_givens", "to_planes",
    "to_quat_pair", "vee",
]  # fmt: skip
