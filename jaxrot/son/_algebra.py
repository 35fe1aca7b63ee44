"""Skew matrices: coordinates, brackets and the Cayley transform."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.errors import BadArgument, static_int
from jaxrot._calling.limits import BCH_ORDER
from jaxrot._calling.numerical import numerical
from jaxrot._compiler.components import total
from jaxrot._compiler.products import matmul
from jaxrot._kernels.linalg import identity_like, screen, skew_part, without_reflections

SQUARE = ("n", "n")


def dimension(argument: str, coordinates: Array) -> int:
    """The n for which the last axis has n(n − 1)/2 entries."""
    n = (1 + math.isqrt(1 + 8 * coordinates.shape[-1])) // 2
    if n < 2 or n * (n - 1) // 2 != coordinates.shape[-1]:
        raise BadArgument(argument, "have shape (..., n(n − 1)/2) with n ≥ 2", coordinates.shape)
    return n


def _layout(n: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The row and column at which `hat` puts each coordinate with a plus sign."""
    j, i = (index[::-1] for index in np.tril_indices(n, -1))
    below = (i + j) % 2 == 1
    return np.where(below, j, i), np.where(below, i, j)


@numerical(v=("coordinates",))
def hat(v: ArrayLike) -> Array:
    """The skew matrix of n(n − 1)/2 coordinates, as `so2.hat` and `so3.hat` for n = 2 and 3.

    The coordinates run backwards through the planes (0, 1), (0, 2), (1, 2), (0, 3), …, and that
    of plane (i, j) is (−1)^(i + j + 1)·A[j, i]. So the last ones belong to the first dimensions.

    Shapes: `v (..., n(n − 1)/2) → (..., n, n)`
    """
    v = jnp.asarray(v)
    n = dimension("v", v)
    index = np.full((n, n), v.shape[-1])
    index[_layout(n)] = np.arange(v.shape[-1])
    A = jnp.concatenate([v, jnp.zeros_like(v[..., :1])], axis=-1)[..., index]
    return A - A.mT


@numerical(A=SQUARE)
def vee(A: ArrayLike) -> Array:
    """The coordinates v for which hat(v) is the skew part of A.

    Shapes: `A (..., n, n) → (..., n(n − 1)/2)`
    """
    A = jnp.asarray(A)
    # The zeros show NaN on the diagonal, and leave the function linear.
    return skew_part(A)[..., *_layout(A.shape[-1])] + (0 * A).sum(axis=(-2, -1))[..., None]


@numerical(a=SQUARE, b=SQUARE)
def bracket(a: ArrayLike, b: ArrayLike) -> Array:
    """The commutator ab − ba.

    Shapes: `a (..., n, n), b (..., n, n) → (..., n, n)`
    """
    return 2 * skew_part(matmul(skew_part(jnp.asarray(a)), skew_part(jnp.asarray(b))))


@numerical(a=SQUARE, b=SQUARE)
def bch(a: ArrayLike, b: ArrayLike, order: int = 4) -> Array:
    """The Baker–Campbell–Hausdorff series of log(exp a · exp b), up to terms of degree `order`.

    It starts a + b + [a, b]/2 + [a − b, [a, b]]/12 − [b, [a, [a, b]]]/24, and its error falls as
    the size of a and b to the power order + 1.

    Shapes: `a (..., n, n), b (..., n, n) → (..., n, n)`
    """
    order = static_int("order", order, minimum=1, limit=BCH_ORDER)
    Series = dict[int, Array]  # From degree to term.

    def times(p: Series, q: Series) -> Series:
        degrees = range(min(p) + min(q), order + 1)
        return {d: total(matmul(p[k], q[d - k]) for k in p if d - k in q) for d in degrees}

    def exp_minus_one(x: Array) -> Series:
        terms = {1: skew_part(x)}
        for degree in range(2, order + 1):
            terms[degree] = matmul(terms[degree - 1], terms[1]) / degree
        return terms

    left, right = (exp_minus_one(x) for x in jnp.broadcast_arrays(jnp.asarray(a), jnp.asarray(b)))
    mixed = times(left, right)
    powers = [{d: left[d] + right[d] + mixed.get(d, 0) for d in left}]
    while len(powers) < order:
        powers.append(times(powers[-1], powers[0]))
    return skew_part(total(total(p.values()) * (-1) ** k / (k + 1) for k, p in enumerate(powers)))


@numerical(A=SQUARE)
def cayley(A: ArrayLike) -> Array:
    """(I + A)(I − A)⁻¹: a rotation by 2·arctan(θ) in each plane where A has angle θ.

    Shapes: `A (..., n, n) → (..., n, n)`
    """
    A, spoiled = screen(skew_part(jnp.asarray(A)))
    one = identity_like(A)
    change: Array = 2 * jnp.linalg.solve(one - A, A)
    return one + change + spoiled


@numerical(R=SQUARE)
def inverse_cayley(R: ArrayLike) -> Array:
    """The skew matrix (R − I)(R + I)⁻¹. It grows without bound as a plane nears a half turn.

    Shapes: `R (..., n, n) → (..., n, n)`
    """
    R, spoiled = screen(without_reflections(jnp.asarray(R)))
    one = identity_like(R)
    return skew_part(jnp.linalg.solve(R + one, R - one)) + spoiled
