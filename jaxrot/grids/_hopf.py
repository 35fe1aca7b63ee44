"""Hopf cells over HEALPix, and a search through them from coarse to fine.

There are 12 faces for where z points, times 6 stretches of the turn about it. A place is a face
with (x, y) in the unit square, and a twist in [0, 6). All four are measured in equal volumes. Each
face counts the twist in a frame that is regular on it, so that the cells at the poles shrink like
the others.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot._calling.arrays import ArrayLike, as_numbers, float_dtype
from jaxrot._calling.errors import (
    DEEPEST_LEVEL,
    DEEPEST_LEVEL_X64,
    WHOLE_LEVEL,
    BadArgument,
    reporting,
    static_int,
)
from jaxrot._calling.numerical import numerical
from jaxrot._compiler.context import is_traced, jit, scan
from jaxrot._compiler.fusion.components import Vec, select
from jaxrot._compiler.programs.local_x64 import argmax
from jaxrot._compiler.programs.reuse import Program, run_compiled
from jaxrot._compiler.programs.sharding import varying
from jaxrot._formulas.nans import nan_where, taint
from jaxrot._formulas.scaling import normalise, sqrt
from jaxrot._formulas.trig import arctan2, sincos
from jaxrot._kernels import rotations

_BASE_CELLS = 72


class Place(NamedTuple):
    face: Array
    x: Array
    y: Array
    twist: Array


def _checked_level(name: str, level: int, whole_grid: bool = False) -> int:
    deepest = DEEPEST_LEVEL_X64 if float_dtype(None) == np.float64 else DEEPEST_LEVEL
    return static_int(name, level, minimum=0, limit=WHOLE_LEVEL if whole_grid else deepest)


def _centres(cells: Array, level: int) -> Place:
    """Each octal digit of a cell's number halves y, x and the twist."""
    base, dtype = cells >> 3 * level, float_dtype(None)

    def fraction(bit: int) -> Array:
        digits = sum((((cells >> 3 * k + bit) & 1) << k for k in range(level)), 0 * cells)
        return jnp.asarray((digits.astype(dtype) + 0.5) / 2**level)

    face, stretch = (x.astype(dtype) for x in divmod(base, 6))
    return Place(face, fraction(1), fraction(2), stretch + fraction(0))


def _rotation_at(place: Place) -> Array:
    face, x, y, twist = place
    row = jnp.floor(face / 4)  # North, equator or south.
    depth = row + 2 - x - y  # From 0 at the north pole to 4 at the south.
    ring = jnp.minimum(jnp.minimum(depth, 4 - depth), 1)
    phi = math.pi / 4 * (2 * (face - 4 * row) + abs(row - 1) + (x - y) / ring)
    south, north = (
        jnp.where(d < 1, d * d / 6, jnp.where(d > 3, 1 - (4 - d) ** 2 / 6, (2 * d - 1) / 6))
        for d in (depth, 4 - depth)
    )
    gamma = math.pi / 3 * twist + (row - 1) * phi
    z, w = Vec(*sincos((phi + gamma) / 2)) * sqrt(north)
    x, y = Vec(*sincos((gamma - phi) / 2)) * sqrt(south)
    return rotations.write_matrix(Vec(w, x, y, z))


def _place_of(q: Vec) -> Place:
    w, x, y, z = q
    half_sum, half_difference = arctan2(z, w), arctan2(-x, y)
    phi, north, south = half_sum + half_difference, w * w + z * z, x * x + y * y
    quarters = phi * (2 / math.pi) % 4
    quarters = jnp.where(quarters < 4, quarters, 0)
    # On the belt, the faces' edges are two families of straight lines.
    up, down = (quarters + 0.5 + s * 0.75 * (north - south) for s in (1, -1))
    i, j = jnp.floor(up), jnp.floor(down)
    face = jnp.where(i == j, i % 4 + 4, jnp.where(j < i, j % 4, i % 4 + 8))
    belt = Vec(face, up - i, 1 - (down - j))
    column, ring = jnp.floor(quarters), jnp.sqrt(6 * jnp.minimum(north, south))
    east, west = (quarters - column) * ring, (1 - (quarters - column)) * ring
    cap = select(north > south, Vec(column, 1 - west, 1 - east), Vec(column + 8, east, west))
    face, x, y = select(ring < 1, cap, belt)
    twist = half_sum - half_difference - (jnp.floor(face / 4) - 1) * phi
    return Place(face, x, y, twist * (3 / math.pi) % 6)


@jit("level")
def _rotations(cells: Array, level: int) -> Array:
    outside = (cells < 0) | (cells >= _BASE_CELLS * 8**level)
    return nan_where(outside[..., None, None], _rotation_at(_centres(cells, level)))


@reporting
def healpix(level: int, indices: ArrayLike | None = None) -> Array:
    """The centres (72·8^level, 3, 3) of Yershova and others' cells of equal volume.

    With `indices` (...), only those cells are made. The children of cell i are 8i to 8i + 7. A
    cell is about 60°/2^level wide, and its corners are within 85°/2^level of its centre.
    The deepest level is 8, or 18 with `jax_enable_x64`. An index out of range is refused, or gives
    NaN if it is traced.

    >>> int(locate(healpix(5, 1234567), 5))
    1234567
    """
    level = _checked_level("level", level, whole_grid=indices is None)
    count = _BASE_CELLS * 8**level
    cells = jnp.arange(count) if indices is None else as_numbers("indices", indices)[0]
    if cells.size and not jnp.issubdtype(cells.dtype, jnp.integer):
        raise BadArgument("indices", "hold integers", f"dtype {cells.dtype}", TypeError)
    if indices is not None and not is_traced(cells):
        cells = np.asarray(cells)
        outside = cells[(cells < 0) | (cells >= count)]
        if outside.size:
            raise BadArgument("indices", f"be from 0 to {count - 1}", outside[0])
    return _rotations(jnp.asarray(cells, int), level)


@numerical(R=(3, 3))
def locate(R: ArrayLike, level: int) -> Array:
    """The number of the `healpix` cell that holds R, in constant time. It is −1 for NaN.

    Shapes: `R (..., 3, 3) → (...)`
    """
    side = 2 ** _checked_level("level", level)
    q = normalise(rotations.read_matrix(lax.stop_gradient(jnp.asarray(R))))
    face, x, y, twist = place = _place_of(q)
    turn, x, y = (
        jnp.clip(a * side, 0, n * side - 1).astype(int) for a, n in ((twist, 6), (x, 1), (y, 1))
    )
    cell = (6 * face.astype(int) + (turn >> level)) << 3 * level
    for k, (bit, digits) in itertools.product(range(level), enumerate((turn, x, y))):
        cell |= ((digits >> k) & 1) << 3 * k + bit
    return jnp.where(taint(q, place) == 0, cell, -1)


@reporting
def search(
    score: Callable[[Array], Array], *, start_level: int = 2, end_level: int = 6, keep: int = 16
) -> tuple[Array, Array]:
    """The rotation (3, 3) with the greatest `score`, and that score.

    It works from coarse cells to fine ones, under `jit` and `vmap` too. So a peak must be wide
    enough to show at the first level.

    Args:
        score: Maps one rotation (3, 3) to one number. NaN counts as the lowest score.
        start_level: The `healpix` level at which every cell is scored. By default, cells of 15°.
        end_level: The last level. The answer is within 85°/2^end_level of the peak.
        keep: How many of the best cells have their children scored at the next level.

    >>> from jaxrot import so3
    >>> R, _ = search(lambda R: -so3.distance(R, so3.about_x(1.0)))
    >>> bool(so3.distance(R, so3.about_x(1.0)) < 0.02)
    True
    """
    start = _checked_level("start_level", start_level, whole_grid=True)
    end = static_int("end_level", _checked_level("end_level", end_level), minimum=start)
    keep = min(static_int("keep", keep, minimum=1), _BASE_CELLS * 8**start)

    def one_number(R: Array) -> Array:
        if not jax.tree_util.all_leaves([value := score(R)]):
            got = f"a {type(value).__name__}. Compute anything else from the rotation that is found"
            raise BadArgument("score", "return one number", got)
        if jnp.ndim(value):
            raise BadArgument("score", "return one number", f"shape {jnp.shape(value)}")
        return value

    def best_of(places: Place) -> tuple[Place, tuple[Array, Array]]:
        rotations = _rotation_at(places)
        values = jax.vmap(one_number)(rotations)
        _, best = lax.top_k(_ranking(values), keep)
        return Place(*(x[best] for x in places)), (rotations[best[0]], values[best[0]])

    def refine(places: Place, reach: Array) -> tuple[Place, tuple[Array, Array]]:
        corners = jnp.asarray([(0, *x) for x in itertools.product((-1, 1), repeat=3)], reach.dtype)
        pairs = zip(places, corners.T, strict=True)
        return best_of(Place(*((x[:, None] + reach * c[None]).ravel() for x, c in pairs)))

    def run() -> tuple[Array, Array]:
        places, first = best_of(_centres(jnp.arange(_BASE_CELLS * 8**start), start))
        reaches = jnp.asarray(0.5 ** np.arange(start + 2, end + 2))
        _, later = scan(refine, varying(places), reaches)
        rotations, values = (
            jnp.concatenate([a[None], b]) for a, b in zip(first, later, strict=True)
        )
        best = argmax(_ranking(values))
        return rotations[best], values[best]

    return run_compiled(Program.__call__, Program.of(run))


def _ranking(values: Array) -> Array:
    values = lax.stop_gradient(values).astype(float)
    return jnp.where(jnp.isnan(values), -jnp.inf, values)
