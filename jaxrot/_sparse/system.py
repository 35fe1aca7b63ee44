"""The Hessian of a least-squares problem, as one small dense piece for each item.

The unknowns are `count` blocks of `block` numbers. A vector has shape (count·block, c).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax

from jaxrot._backend import NO, Backend, Flags, Floats, Integers, magnitude
from jaxrot._compiler.fusion.components import total


class Jacobians(NamedTuple):
    """The Gauss–Newton matrices JᵀWJ of m items with r residuals, on k blocks each."""

    index: Integers  # type: ignore[assignment]  # It hides tuple.index.
    """(m, k)."""
    J: Floats
    """(m, r, k·block)."""
    WJ: Floats


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    """It is kept in factors, because rounding JᵀWJ would drown its softest modes.

    An unknown whose columns are all zero is held where it is.
    """

    jacobians: list[Jacobians]
    count: int = field(metadata={"static": True})
    block: int = field(metadata={"static": True})
    backend: Backend = field(metadata={"static": True})
    transports: Floats | None = None
    """For the multilevel preconditioner: how each block's step carries over to the next."""
    curvature: list[Floats | None] | None = None
    """For each of `jacobians`, what second derivatives add: (m, k·block, k·block)."""
    is_curved: Flags = NO
    """Whether that counts."""

    def curved(self, curvature: list[Floats | None], wanted: Flags) -> Self:
        """The true Hessian if that is `wanted`, and otherwise still Gauss and Newton's."""
        return replace(self, curvature=curvature, is_curved=wanted)

    def active_curvature(self, t: int) -> Floats | None:
        """That of one of `jacobians` if it counts, for a system that is not traced."""
        return self.curvature[t] if self.curvature is not None and self.is_curved else None

    def _plus_curvature(self, t: int, x: Floats, part: Callable[[Floats], Floats]) -> Floats:
        if self.curvature is None or (S := self.curvature[t]) is None:
            return x
        return self.backend.when(self.is_curved, lambda x: x + part(S), x)

    def gather(self, x: Floats, index: Integers) -> Floats:
        """Each item's part (m, k·block, c) of a vector."""
        parts = x.reshape(self.count, self.block, -1).take(index, axis=0, mode="clip")
        return parts.reshape(len(index), -1, x.shape[-1])

    def scatter(self, parts: list[Floats]) -> Floats:
        """The transpose of `gather`, summed over all items."""
        sums = (
            self.backend.segment_sum(x.reshape(index.size, -1), index.ravel(), self.count)
            for (index, *_), x in zip(self.jacobians, parts, strict=True)
        )
        return total(sums).reshape(self.count * self.block, -1)

    def changes(self, step: Floats) -> list[Floats]:
        """For each of `jacobians`, J·step (m, r) for a flat step."""
        parts = ((x.J, self.gather(step[:, None], x.index)) for x in self.jacobians)
        return [self.backend.matmul(J, own)[..., 0] for J, own in parts]

    def product(self, x: Floats) -> Floats:
        matmul = self.backend.matmul

        def image(t: int, part: Jacobians) -> Floats:
            own = self.gather(x, part.index)
            first_order = matmul(part.J.mT, matmul(part.WJ, own))
            return self._plus_curvature(t, first_order, lambda S: matmul(S, own))

        return self.scatter([image(*x) for x in enumerate(self.jacobians)])

    def diagonal(self) -> Floats:
        """Its magnitudes, as a flat vector."""
        parts = [
            self._plus_curvature(t, (x.J * x.WJ).sum(axis=1), lambda S: S.diagonal(0, 1, 2))
            for t, x in enumerate(self.jacobians)
        ]
        return magnitude(self.scatter(parts)[:, 0])

    def item_matrices(self) -> list[Floats]:
        """For each of `jacobians` (m, k, block, k, block), to assemble a matrix from."""
        return [
            self._plus_curvature(t, self.backend.matmul(x.J.mT, x.WJ), lambda S: S).reshape(
                *x.index.shape, self.block, -1, self.block
            )
            for t, x in enumerate(self.jacobians)
        ]
