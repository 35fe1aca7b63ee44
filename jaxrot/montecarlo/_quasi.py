"""Evenly spread sets of rotations, each turned at random as a whole."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrot import sample
from jaxrot._compiler.components import Vec
from jaxrot._compiler.layout import stage, vector
from jaxrot._formulas import haar, quaternion
from jaxrot._formulas.scaling import eps, norm
from jaxrot._kernels import rotations
from jaxrot.montecarlo._estimate import Estimate, Moments, as_estimate, never_zero

FEWEST_SETS = 32  # Their scatter is the standard error, which this makes good to an eighth.


class Sets(NamedTuple):
    """n rotations as sets, of which the first few have one more than the rest."""

    count: int  # type: ignore[assignment]  # It hides tuple.count.
    size: int
    larger: int

    @classmethod
    def of(cls, n: int, most: int) -> "Sets":
        count = min(n, max(FEWEST_SETS, -(-n // most)))
        return cls(count, *divmod(n, count))

    def points(self, sets: int) -> int:
        return min(sets, self.count) * self.size + min(sets, self.larger)

    def draw(self, key: Array, index: Array) -> tuple[Array, Array]:
        """The rotations of a set, each of them uniform, and a mask of those that belong to it."""
        length, size = self.size + bool(self.larger), self.size + (index < self.larger).astype(int)
        spiral = stage(haar.spiral(length, size if self.larger else length, float))
        left, right = map(vector, sample.uniform_quat(key, (2, 1)))
        q = quaternion.multiply(quaternion.multiply(left, spiral), right)
        return rotations.write_matrix(q), jnp.arange(length) < size


def as_samples(within: Moments, counts: Array) -> list[Moments]:
    """A set as one sample of its mean, and one of its values' root mean square."""
    size = lax.stop_gradient(norm(Vec(abs(within.rough + within.fine), within.deviation)))
    mean = within._replace(weight=counts.astype(size.dtype), deviation=0 * size)
    return [mean, Moments.of(size, counts)]


def with_rounding(leaves: Sequence[Moments], structure: Any, sets: int, count: int) -> Estimate:
    """From `as_samples`. The sets' scatter cannot show the rounding that they all share."""
    means = []
    for m, size in zip(leaves[::2], leaves[1::2], strict=True):
        floor = 2 * eps(size.rough) * (sets - 1) ** 0.5 * size.rough
        means.append(m._replace(deviation=never_zero(norm(Vec(m.deviation, floor)), size.rough)))
    return as_estimate(means, structure, sets)._replace(count=count)
