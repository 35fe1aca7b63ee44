"""The Lie algebras of the matrix groups, as constants.

With them a derivative at a step of zero needs no exponential, which would take most of the time to
compile it.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxrot import se2, se3, sim3, so2, so3
from jaxrot._compiler.fusion.products import block_product
from jaxrot._least_squares.manifold import Space
from jaxrot.group import Group


def _generators() -> dict[Any, NDArray[np.float64]]:
    """Each group's are some of those of Sim(3), without the rows and columns that stay zero."""
    unit, whole = np.eye(3), np.zeros((7, 4, 4))
    whole[:3, :3, 3], whole[6, :3, :3] = unit, unit
    whole[3:6, :3, :3] = np.cross(unit[:, None], unit[None]).mT
    parts: dict[Any, tuple[Any, Any]] = {
        so2: ([5], [0, 1]),
        so3: ([3, 4, 5], [0, 1, 2]),
        se2: ([0, 1, 5], [0, 1, 3]),
        se3: (range(6), range(4)),
        sim3: (range(7), range(4)),
    }
    return {group: whole[np.ix_(kept, rows, rows)] for group, (kept, rows) in parts.items()}


_GENERATORS = _generators()


def _combined(v: Array, matrices: NDArray[np.float64]) -> Array:
    flat = jnp.asarray(matrices.reshape(len(v), -1), v.dtype)
    return block_product(v[None], flat).reshape(matrices.shape[1:])


def hat(group: Group | Space, v: Array) -> Array:
    return _combined(v, _GENERATORS[group])


def ad(group: Group, v: Array) -> Array:
    """The matrix of the Lie bracket w ↦ [v, w]."""
    G = _GENERATORS[group]
    brackets = G[:, None] @ G[None] - G[None] @ G[:, None]
    # The generators are orthogonal, so projecting on them gives the coordinates.
    coordinates = np.einsum("iab,kjab->kij", G, brackets) / (G * G).sum(axis=(1, 2))[:, None]
    return _combined(v, coordinates)


def expanded_plus(space: Space, g: Array, v: Array, order: int) -> Array:
    """`space.plus(g, v)` for one element, to the first or second order in v."""
    if space not in _GENERATORS:
        return space.plus(g, v)
    change = block_product(g, A := hat(space, v))
    return g + change if order == 1 else g + change + 0.5 * block_product(change, A)
