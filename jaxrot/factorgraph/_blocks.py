"""Where each variable's step lies among the unknowns of the linear system.

The unknowns are blocks of one size. A larger variable takes several blocks, and a smaller one is
padded, so one large variable does not make the others expensive.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxrot._backend import Backend, Floats, Integers

_LARGEST_BLOCK = 12  # Beyond this, the overhead below is too small a share to be worth saving.
_BLOCK_OVERHEAD = 20  # Finding a block takes as long as handling about this many numbers.


@lru_cache(256)
def _columns(sizes: tuple[tuple[int, int], ...]) -> NDArray[np.bool_]:
    return np.concatenate([np.arange(padded) < size for size, padded in sizes])


class Place(NamedTuple):
    """The variables of one name."""

    first: int
    """The first block."""
    length: int
    blocks: int
    """For each variable."""
    shape: tuple[int, ...]
    """That of one tangent."""


class BlockStructure(NamedTuple):
    """It follows from the shapes alone, and is hashable."""

    block: int
    blocks: int
    places: tuple[tuple[str, Place], ...]

    @classmethod
    def of(
        cls, shapes: Mapping[str, tuple[int, ...]], factors: Sequence[tuple[int, Sequence[str]]]
    ) -> "BlockStructure":
        """From each name's tangents (count, ...), and each factor's number of items and names."""

        def blocks(name: str, block: int) -> int:
            return -(-math.prod(shapes[name][1:]) // block)

        def work(block: int) -> int:
            pairs = sum(m * sum(blocks(x, block) for x in names) ** 2 for m, names in factors)
            return pairs * (block**2 + _BLOCK_OVERHEAD)

        block, places, first = min(range(1, _LARGEST_BLOCK + 1), key=work), {}, 0
        for name, (count, *shape) in shapes.items():
            places[name] = Place(first, count, blocks(name, block), tuple(shape))
            first += count * blocks(name, block)
        return cls(block, first, tuple(places.items()))

    @property
    def unknowns(self) -> int:
        """Without the padding."""
        return sum(p.length * math.prod(p.shape) for _, p in self.places)

    def blocks_of(self, name: str, index: Integers) -> Integers:
        """(m, blocks) for the variables `index` (m,)."""
        p = dict(self.places)[name]
        return p.first + p.blocks * index[:, None] + np.arange(p.blocks, dtype=np.int32)[None]

    def _is_column(self, names: Sequence[str]) -> NDArray[np.bool_]:
        """For each column of an item's blocks, whether it is no padding."""
        places = map(dict(self.places).__getitem__, names)
        return _columns(tuple((math.prod(p.shape), self.block * p.blocks) for p in places))

    def padded(self, backend: Backend, names: Sequence[str], x: Floats) -> Floats:
        """From the tangents of an item's variables along the last axis, to whole blocks."""
        is_column = self._is_column(names)
        if len(is_column) == x.shape[-1]:
            return x
        mask = np.expand_dims(is_column, list(range(x.ndim - 1)))
        spread: Floats = backend.xp.where(mask, x[..., is_column.cumsum() - 1], 0)
        return spread

    def unpadded(self, names: Sequence[str], x: Floats) -> Floats:
        """The inverse of `padded`."""
        is_column = self._is_column(names)
        return x if is_column.all() else x[..., np.flatnonzero(is_column)]

    def unpack(self, x: Floats) -> dict[str, Floats]:
        """A flat vector as the tangents of each name."""

        def tangents(p: Place) -> Floats:
            own = x[self.block * p.first : self.block * (p.first + p.length * p.blocks)]
            padded = own.reshape(p.length, self.block * p.blocks)
            return padded[:, : math.prod(p.shape)].reshape(p.length, *p.shape)

        return {name: tangents(p) for name, p in self.places}

    def pack(self, backend: Backend, tangents: Mapping[str, Floats]) -> Floats:
        """The inverse of `unpack`, with zeros in the padding."""
        parts = []
        for name, p in self.places:
            x = tangents[name].reshape(p.length, math.prod(p.shape))
            padding = self.block * p.blocks - x.shape[1]
            parts.append((backend.xp.pad(x, [(0, 0), (0, padding)]) if padding else x).ravel())
        flat: Floats = backend.xp.concatenate(parts)
        return flat
