"""Evenly spread sets of rotations, each turned at random as a whole.

The standard error is the scatter of the sets. If there are too few for that, each is dealt into
strands, which are compared instead. A strand is less even than its set, so this errs on the wide
side.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrot import sample
from jaxrot._compiler.layout import stage, vector
from jaxrot._formulas import haar, quaternion
from jaxrot._kernels import rotations

_FEWEST_TO_COMPARE = 8  # The scatter of fewer means is often far too small.
_STRANDS = 4  # More would each be too uneven: at 16, an error bar can be 70 times as wide.


class Sets(NamedTuple):
    """n rotations as sets, of which the first few have one more than the rest."""

    count: int  # type: ignore[assignment]  # It hides tuple.count.
    size: int
    larger: int

    @classmethod
    def of(cls, n: int, most: int, fewest: int) -> "Sets":
        """At least `fewest` sets of at most `most`."""
        count = min(n, max(fewest, -(-n // most)))
        return cls(count, *divmod(n, count))

    @property
    def strands(self) -> int:
        return 1 if self.count >= _FEWEST_TO_COMPARE else min(_STRANDS, self.size)

    def points(self, sets: int) -> int:
        return min(sets, self.count) * self.size + min(sets, self.larger)

    def draw(self, key: Array, index: Array) -> tuple[Array, Array]:
        """The rotations of a set, each of them uniform, and a mask of those that belong to it.

        If there are several strands, the mask has a column for each.
        """
        length, size = self.size + bool(self.larger), self.size + (index < self.larger).astype(int)
        length += -length % self.strands
        spiral = stage(haar.spiral(length, size if self.larger else self.size, float))
        left, right = map(vector, sample.uniform_quat(key, (2, 1)))
        q = quaternion.multiply(quaternion.multiply(left, spiral), right)
        wanted = (jnp.arange(length) < size) & (index < self.count)
        wanted = wanted if self.strands == 1 else wanted.reshape(-1, self.strands)
        return rotations.write_matrix(q), wanted
