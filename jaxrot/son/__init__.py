"""Rotations in any dimension n ≥ 2 as matrices (..., n, n), with skew matrices as tangents.

A function of a tangent reads only the skew part of what it is given.

>>> from jaxrot import son
>>> R = son.plane_rotation(4, 0, 3, 1.5708)  # In four dimensions, axis 0 turns onto axis 3.
>>> print(son.apply(R, [1, 2, 3, 4]).round())
[-4.  2.  3.  1.]
"""

from jaxrot.son._algebra import bch, bracket, cayley, hat, inverse_cayley, vee
from jaxrot.son._decompositions import (
    embed,
    from_givens,
    from_planes,
    from_quat_pair,
    join_last_axis,
    plane_rotation,
    split_last_axis,
    to_givens,
    to_planes,
    to_quat_pair,
)
from jaxrot.son._group import (
    apply,
    apply_inverse,
    check,
    compose,
    exp,
    gram_schmidt,
    identity,
    interpolate,
    inverse,
    is_valid,
    log,
    minus,
    plus,
    polar,
    project,
)

__all__ = [
    "apply", "apply_inverse", "bch", "bracket", "cayley", "check", "compose", "embed", "exp",
    "from_givens", "from_planes", "from_quat_pair", "gram_schmidt", "hat", "identity",
    "interpolate", "inverse", "inverse_cayley", "is_valid", "join_last_axis", "log", "minus",
    "plane_rotation", "plus", "polar", "project", "split_last_axis", "to_givens", "to_planes",
    "to_quat_pair", "vee",
]  # fmt: skip
