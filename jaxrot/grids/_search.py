"""The best rotation, coarse to fine."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot._calling.errors import BadArgument, reporting, static_int
from jaxrot._compiler.local_x64 import argmax
from jaxrot._compiler.programs import Program, run_compiled
from jaxrot._compiler.sharding import varying
from jaxrot._compiler.typed import scan
from jaxrot.grids._hopf import BASE_CELLS, Place, centres, checked_level, rotation_at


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
    start = checked_level("start_level", start_level, whole_grid=True)
    end = static_int("end_level", checked_level("end_level", end_level), minimum=start)
    keep = min(static_int("keep", keep, minimum=1), BASE_CELLS * 8**start)

    def one_number(R: Array) -> Array:
        if not jax.tree_util.all_leaves([value := score(R)]):
            got = f"a {type(value).__name__}. Compute anything else from the rotation that is found"
            raise BadArgument("score", "return one number", got)
        if jnp.ndim(value):
            raise BadArgument("score", "return one number", f"shape {jnp.shape(value)}")
        return value

    def best_of(places: Place) -> tuple[Place, tuple[Array, Array]]:
        rotations = rotation_at(places)
        values = jax.vmap(one_number)(rotations)
        _, best = lax.top_k(_ranking(values), keep)
        return Place(*(x[best] for x in places)), (rotations[best[0]], values[best[0]])

    def refine(places: Place, reach: Array) -> tuple[Place, tuple[Array, Array]]:
        corners = jnp.asarray([(0, *x) for x in itertools.product((-1, 1), repeat=3)], reach.dtype)
        pairs = zip(places, corners.T, strict=True)
        return best_of(Place(*((x[:, None] + reach * c[None]).ravel() for x, c in pairs)))

    def run() -> tuple[Array, Array]:
        places, first = best_of(centres(jnp.arange(BASE_CELLS * 8**start), start))
        reaches = jnp.asarray(0.5 ** np.arange(start + 2, end + 2))
        _, later = scan(refine, varying(places), reaches)
        rotations, values = (
            jnp.concatenate([a[None], b]) for a, b in zip(first, later, strict=True)
        )
        best = argmax(_ranking(values))
        return rotations[best], values[best]

    found: tuple[Array, Array] = run_compiled(Program.__call__, Program.of(run))
    return found


def _ranking(values: Array) -> Array:
    values = lax.stop_gradient(values).astype(float)
    return jnp.where(jnp.isnan(values), -jnp.inf, values)
