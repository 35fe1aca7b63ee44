"""The mean of samples that all count the same."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrot._calling.pytrees import exportable
from jaxrot.montecarlo._moments import Moments, never_zero, pool


class Estimate(NamedTuple):
    """A mean, its standard error, and the number of samples behind them.

    `mean` and `stderr` are pytrees like the integrand's result. One sample has an infinite
    `stderr`. `count` is a Python integer, static under `jit`, so that it is exact at any size.
    """

    mean: Any
    stderr: Any
    count: int  # type: ignore[assignment]  # It hides tuple.count.


jax.tree_util.register_pytree_node(
    Estimate, lambda e: ((e.mean, e.stderr), e.count), lambda count, x: Estimate(*x, count=count)
)
exportable(Estimate)


def _standard_error(deviation: Array, count: int) -> Array:
    if count == 1:
        return deviation + jnp.inf
    return never_zero(deviation / (count - 1) ** 0.5, deviation)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Unweighted:
    """The `Tally` behind an `Estimate`: the moments of each leaf of a pytree."""

    leaves: list[Moments]
    structure: Any = field(metadata={"static": True})

    fewest_sets: ClassVar[int] = 32  # Their scatter is then the standard error to an eighth.

    @classmethod
    def of(cls, values: Any, wanted: Array) -> Self:
        leaves, structure = jax.tree.flatten(values)
        return cls([pool(Moments.of(x, wanted)) for x in leaves], structure)

    @classmethod
    def behind(cls, estimate: Estimate) -> Self:
        means, structure = jax.tree.flatten(estimate.mean)
        leaves, count = [Moments.of(x, float(estimate.count)) for x in means], estimate.count
        if count > 1:
            errors = zip(leaves, jax.tree.leaves(estimate.stderr), strict=True)
            leaves = [m._replace(deviation=m.deviation + e * (count - 1) ** 0.5) for m, e in errors]
        return cls(leaves, structure)

    def pooled(self) -> Self:
        return replace(self, leaves=list(map(pool, self.leaves)))

    def as_sample(self) -> Self:
        return replace(self, leaves=[m.as_sample() for m in self.leaves])

    def result(self, count: int) -> Estimate:
        errors = [_standard_error(m.deviation, count) for m in self.leaves]
        means = [m.mean for m in self.leaves]
        return Estimate(self.structure.unflatten(means), self.structure.unflatten(errors), count)

    def quasi_result(self, count: int, sets: Self, compared: int) -> Estimate:
        of_sets = sets.result(compared)
        errors = map(Moments.rounding_added, self.leaves, jax.tree.leaves(of_sets.stderr))
        return Estimate(of_sets.mean, self.structure.unflatten(errors), count)
