"""Evenly spread sets of rotations, each turned at random as a whole."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrot import sample
from jaxrot._compiler.layout import stage, vector
from jaxrot._formulas import haar, quaternion
from jaxrot._kernels import rotations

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
        return rotations.write_matrix(q), (jnp.arange(length) < size) & (index < self.count)
