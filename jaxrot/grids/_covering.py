"""Coverings, built on the host from Karney's lattice.

A body-centred cubic lattice in Gibbs coordinates covers the cube group's fundamental zone, except
near its walls, where it meets its own copies. The convex hull of the quaternions there shows every
hole, and each gets a point. A covering is cut down to another group's zone in the same way.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, KDTree
from scipy.spatial.transform import Rotation

from jaxrot._calling.arrays import ArrayLike, as_array, concrete
from jaxrot._calling.errors import COVERING_POINTS, BadArgument, reporting
from jaxrot._compiler.context import is_traced
from jaxrot._compiler.fusion.components import Vec
from jaxrot._formulas import quaternion

Quaternions: TypeAlias = NDArray[np.float64]

_CENTRE = np.array([1, 1.1e-7, 1.7e-7, 2.9e-7])  # Of every zone. Off the identity, to break ties.
_MARGIN = 2e-6  # In radians: the rounding of the result to float32.
_THICKNESS = 2
_SPREAD = 0.9
_SHIFTS = (0, 0, 0), (0, 0, 0.5), (0.25, 0.25, 0.25), (0, 0.25, 0.5)


def _times(p: Quaternions, q: Quaternions) -> NDArray[Any]:
    """Every product (len p, len q, 4)."""
    return np.einsum("kab,ia,jb->ijk", _hamilton(), p, q, optimize=True)


@cache
def _hamilton() -> NDArray[Any]:
    units = [Vec(*row) for row in np.eye(4).tolist()]
    table = np.array([[list(quaternion.multiply(a, b)) for b in units] for a in units])
    return np.moveaxis(table, -1, 0)


def _tree(q: Quaternions) -> KDTree:
    return KDTree(np.r_[q, -q])


def _angles(tree: KDTree, q: Quaternions, k: Any = 1) -> NDArray[Any]:
    """To the nearest, or the k-th nearest, rotations."""
    return 4 * np.arcsin(np.minimum(tree.query(q, k)[0] / 2, 1))


class _Zone:
    """The rotations that are nearer to the identity than to any other of a group."""

    def __init__(self, group: Quaternions) -> None:
        self.group, self._tree = group, _tree(_times(_CENTRE[None], group)[0])

    def outside(self, q: Quaternions) -> NDArray[Any]:
        """How far each is from the zone, at the least."""
        return (_angles(_tree(_CENTRE[None]), q) - _angles(self._tree, q)) / 2

    def holds(self, q: Quaternions) -> NDArray[Any]:
        return self.outside(q) <= 1e-12

    def repaired(self, covering: Quaternions, radius: float) -> NDArray[Any]:
        """The part of a covering within the zone, and points for the holes that this leaves."""
        points = covering[self.holds(covering)]
        points = points if len(points) else np.eye(4)[:1]
        while True:
            walled = points[np.diff(_angles(self._tree, points, [1, 2]))[:, 0] / 2 < 3 * radius]
            copies = _times(walled, self.group).reshape(-1, 4)
            copies = copies[self.outside(copies) < 3 * radius]
            # The facets' normals are the places furthest from the points around them.
            shell = np.r_[copies, -copies]
            shell = shell[shell[:, 0] > -math.sin(min(3 * radius, math.pi / 2)) - 1e-9]
            holes = np.eye(4)
            if len(shell) >= 6:
                holes = ConvexHull(shell, qhull_options="QJ").equations[:, :4]
            holes = holes[self.outside(holes) < 1e-6]
            depths = _angles(_tree(np.r_[points, copies]), holes)
            holes = holes[np.argsort(-depths)[: np.sum(depths > radius)]]
            if not len(holes):
                return points
            points = np.r_[points, self._spread(holes, radius)]

    def _spread(self, holes: Quaternions, radius: float) -> NDArray[Any]:
        """The deepest first, without those that an earlier one or a copy of it fills."""
        tree, open_, chosen = _tree(holes), np.ones(len(holes), bool), []
        for k in range(len(holes)):
            if open_[k]:
                chosen.append(k)
                copies = _times(holes[k : k + 1], self.group)[0]
                reached = tree.query_ball_point(copies, 2 * math.sin(radius / 4))
                open_[np.fromiter(itertools.chain(*reached), int) % len(holes)] = False
        return holes[chosen]


def _lattice(spacing: float, shift: Sequence[float]) -> Quaternions:
    """Over the cube that holds the cube group's zone, whose faces are at tan(π/8)."""
    reach = math.ceil(math.tan(math.pi / 8) / spacing) + 1
    corners = np.mgrid[(slice(-reach, reach + 1),) * 3].reshape(3, -1).T + np.array(shift)
    # Gibbs coordinates overstate distances away from 0. Spread out this much, they still do.
    gibbs = np.tan((_SPREAD * spacing * np.r_[corners, corners + 0.5]).clip(-1.5, 1.5)) / _SPREAD
    q = np.c_[np.ones(len(gibbs)), gibbs]
    return np.asarray(q / np.linalg.norm(q, axis=1, keepdims=True))


def _as_quaternions(matrices: ArrayLike) -> Quaternions:
    return Rotation.from_matrix(np.array(matrices, float)).as_quat(scalar_first=True)


@lru_cache(4)
def _whole(radius: float) -> NDArray[Any]:
    cube = _Zone(Rotation.create_group("O").as_quat(scalar_first=True))
    # The lattice's own radius is √5/4 of its spacing. How it meets the walls is a matter of luck.
    widest = min(radius, 1.5) / 2 / (math.sqrt(5) / 4)
    tries = int(np.clip(6000 * radius**3, 1, 48))
    lattices = (_lattice(widest * (1 - 0.012 * (k // 4)), _SHIFTS[k % 4]) for k in range(tries))
    zone = min((cube.repaired(lattice, radius) for lattice in lattices), key=len)
    return _times(zone, cube.group).reshape(-1, 4)


def _checked_group(symmetries: ArrayLike) -> Quaternions:
    S = concrete("symmetries", symmetries)
    if S is None or S.shape[1:] != (3, 3) or not len(S) or not np.isfinite(S).all():
        got = "a tracer" if S is None else S.shape
        raise BadArgument("symmetries", "be concrete rotations (count, 3, 3)", got)
    if abs(S.mT @ S - np.eye(3)).max() > 1e-3 or (np.linalg.det(S) < 0).any():
        raise BadArgument(
            "symmetries", "be rotations", "a matrix that mirrors or is not orthogonal"
        )
    group = _as_quaternions(S)
    products = _times(group[:: -(-len(group) // 64)], group).reshape(-1, 4)
    if _angles(_tree(group), products).max() > 1e-4:
        raise BadArgument("symmetries", "be a whole group", "one that lacks some of its products")
    return group


@reporting
def covering(radius: float, symmetries: ArrayLike | None = None) -> Array:
    """Few rotations (n, 3, 3), such that every rotation is within `radius` of one of them.

    With `symmetries` (count, 3, 3), a group such as `losses.symmetry_group` gives, every rotation
    is within `radius` of one of them times a symmetry on the right. The set is made on the host,
    so both arguments must be concrete. Without symmetries n is about 40/radius³.
    """
    given = as_array("radius", radius)[0]
    if is_traced(given) or given.ndim or not given > 0:
        raise BadArgument("radius", "be one concrete, positive angle", radius)
    radius = min(float(given), math.pi)
    if radius**3 * COVERING_POINTS < _THICKNESS * 6 * math.pi:
        raise BadArgument(
            "radius", f"need at most the limit of {COVERING_POINTS:,} rotations", radius
        )
    group = None if symmetries is None else _checked_group(symmetries)
    points = np.eye(4)[:1] if radius == math.pi else _whole(radius - _MARGIN)
    if group is not None and len(group) > 1 and radius < math.pi:
        points = _Zone(group).repaired(points, radius - _MARGIN)
    return jnp.asarray(Rotation.from_quat(points, scalar_first=True).as_matrix())
