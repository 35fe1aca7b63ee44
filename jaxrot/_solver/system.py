"""The Hessian of a least-squares problem, as one small dense piece for each item.

The unknowns are `count` blocks of `block` numbers. A vector has shape (count·block, c).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import jax

from jaxrot._compiler.components import total
from jaxrot._solver.machine import NO, Flags, Floats, Integers, Machine, magnitude


class Term(NamedTuple):
    """The Gauss–Newton matrices JᵀWJ of m items with r residuals, on k blocks each."""

    index: Integers  # type: ignore[assignment]  # It hides tuple.index.
    """(m, k)."""
    J: Floats
    """(m, r, k·block)."""
    WJ: Floats
    bend: Floats | None = None
    """(m, r). The curvature of a robust loss takes bend·bendᵀ off W."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    """It is kept in factors, because JᵀWJ rounded to float32 would drown its softest modes.

    An unknown whose columns are all zero is held where it is.
    """

    terms: list[Term]
    count: int = field(metadata={"static": True})
    block: int = field(metadata={"static": True})
    machine: Machine = field(metadata={"static": True})
    links: Floats | None = None
    """For the multilevel preconditioner: how each block's step carries over to the next."""
    curvature: list[Floats | None] | None = None
    """For each term, what the residuals' second derivatives add: (m, k·block, k·block)."""
    is_curved: Flags = NO
    """Whether that counts."""

    def curved(self, curvature: list[Floats | None], wanted: Flags) -> Self:
        """The true Hessian if that is `wanted`, and otherwise still Gauss and Newton's."""
        matmul = self.machine.matmul

        def bent(term: Term, WJ: Floats) -> Floats:
            assert term.bend is not None
            return WJ - term.bend[:, :, None] * matmul(term.bend[:, None], term.J)

        terms = [
            x
            if x.bend is None
            else x._replace(WJ=self.machine.when(wanted, partial(bent, x), x.WJ))
            for x in self.terms
        ]
        return replace(self, terms=terms, curvature=curvature, is_curved=wanted)

    def _plus_curvature(self, t: int, x: Floats, part: Callable[[Floats], Floats]) -> Floats:
        if self.curvature is None or (S := self.curvature[t]) is None:
            return x
        return self.machine.when(self.is_curved, lambda x: x + part(S), x)

    def gather(self, x: Floats, index: Integers) -> Floats:
        """Each item's part (m, k·block, c) of a vector."""
        parts = x.reshape(self.count, self.block, -1).take(index, axis=0, mode="clip")
        return parts.reshape(len(index), -1, x.shape[-1])

    def scatter(self, parts: list[Floats]) -> Floats:
        """The transpose of `gather`, summed over the terms."""
        sums = (
            self.machine.segment_sum(x.reshape(index.size, -1), index.ravel(), self.count)
            for (index, *_), x in zip(self.terms, parts, strict=True)
        )
        return total(sums).reshape(self.count * self.block, -1)

    def product(self, x: Floats) -> Floats:
        matmul = self.machine.matmul

        def part(t: int, term: Term) -> Floats:
            own = self.gather(x, term.index)
            image = matmul(term.J.mT, matmul(term.WJ, own))
            return self._plus_curvature(t, image, lambda S: matmul(S, own))

        return self.scatter([part(*x) for x in enumerate(self.terms)])

    def diagonal(self) -> Floats:
        """Its magnitudes, as a flat vector."""
        parts = [
            self._plus_curvature(t, (x.J * x.WJ).sum(axis=1), lambda S: S.diagonal(0, 1, 2))
            for t, x in enumerate(self.terms)
        ]
        return magnitude(self.scatter(parts)[:, 0])

    def item_matrices(self) -> list[Floats]:
        """For each term (m, k, block, k, block), to assemble a matrix from."""
        return [
            self._plus_curvature(t, self.machine.matmul(x.J.mT, x.WJ), lambda S: S).reshape(
                *x.index.shape, self.block, -1, self.block
            )
            for t, x in enumerate(self.terms)
        ]
