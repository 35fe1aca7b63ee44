"""Means and variances that pool without losing digits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrot._calling.errors import BadArgument, reporting, whole
from jaxrot._calling.pytrees import exportable
from jaxrot._formulas.scaling import exact_sqrt, squaring_scale

_FEW = 64  # Their mean is within an eighth of a deviation of the mean of all.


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


class Moments(NamedTuple):
    """The moments of one array. The mean is rough + fine, which has twice the digits.

    It holds the standard deviation, for a variance can leave the dtype's range.
    """

    weight: Array
    rough: Array
    fine: Array
    deviation: Array

    @classmethod
    def of(cls, values: Any, weight: Any = 1) -> "Moments":
        """Of a single sample. Booleans, integers and half precision become floats."""
        values = jnp.asarray(values)
        if not jnp.issubdtype(values.dtype, jnp.inexact):
            values = values.astype(float)
        values = values.astype(jnp.float32 if values.dtype.itemsize < 4 else values.dtype)
        # XLA would take any constant out of a product, and so undo the scaling in `pool`.
        values, zero = lax.optimization_barrier((values, jnp.zeros((), values.dtype)))
        zeros = jnp.zeros_like(values) + zero
        return cls(jnp.asarray(weight, zeros.real.dtype), values, zeros, zeros.real)


def never_zero(spread: Array, source: Array) -> Array:
    """A spread that underflows must not claim that the mean is exact, unless its source is 0."""
    least = jnp.finfo(spread.dtype).tiny
    return jnp.where((source > 0) & (spread < least), least, spread)


def pool(parts: Moments) -> Moments:
    """The moments of a union, whose parts are along the leading axis."""
    weight = parts.weight.sum(axis=0)
    share = parts.weight / jnp.maximum(weight, 1)
    share = jnp.expand_dims(share, range(share.ndim, parts.rough.ndim))

    def average(x: Array, share: Array = share) -> Array:
        return jnp.sum(jnp.where(share == 0, 0, x) * share.astype(x.dtype), axis=0)

    # A sum is quicker than a maximum, and if it overflows the factor is still the least.
    size = jnp.where(share == 0, 0, abs(parts.rough) + parts.deviation).sum(axis=0)
    factor = squaring_scale(size)
    means, rests, within = (x * factor[None].astype(x.dtype) for x in parts[1:])
    # Any guess near the mean will do, and one from a few parts saves a pass over all.
    few = share[:_FEW]
    total = few.sum(axis=0)
    guess = lax.stop_gradient(average(means[:_FEW], few / jnp.where(total == 0, 1, total)[None]))
    offsets = (means - guess[None]) + rests
    miss = average(offsets)
    rough = lax.stop_gradient(guess + miss)
    fine, between = (guess - rough) + miss, offsets - miss[None]
    variance = average(within * within + (between * between.conj()).real)
    deviation = exact_sqrt(variance)
    rough, fine, deviation = (x * (1 / factor).astype(x.dtype) for x in (rough, fine, deviation))
    return Moments(weight, rough, fine, never_zero(deviation, variance))


def combine(*parts: Sequence[Moments]) -> list[Moments]:
    """Pool, leaf by leaf, the moments of several flattened pytrees."""
    return [pool(leaf) for leaf in jax.tree.map(lambda *x: jnp.stack(x), *parts)]


def _standard_error(deviation: Array, count: int) -> Array:
    if count == 1:
        return deviation + jnp.inf
    return never_zero(deviation / (count - 1) ** 0.5, deviation)


def as_estimate(leaves: Sequence[Moments], structure: Any, count: int) -> Estimate:
    errors = [_standard_error(m.deviation, count) for m in leaves]
    means = [m.rough + m.fine for m in leaves]
    return Estimate(structure.unflatten(means), structure.unflatten(errors), count)


@reporting
def merge(*estimates: Estimate) -> Estimate:
    """The estimate from all the samples of independent runs, such as those with different keys."""
    if not estimates:
        raise BadArgument("estimates", "be at least one", "none")
    parts, layouts = [], []
    for estimate in estimates:
        if not isinstance(estimate, Estimate):
            raise BadArgument(
                "estimates", "each be an Estimate", type(estimate).__name__, TypeError
            )
        count = whole("count", estimate.count, minimum=1)
        layouts.append(jax.tree.map(jnp.shape, estimate.mean))
        if layouts[-1] != layouts[0]:
            raise BadArgument("estimates", f"all have means shaped {layouts[0]}", layouts[-1])
        leaves = [Moments.of(mean, float(count)) for mean in jax.tree.leaves(estimate.mean)]
        if count > 1:
            errors = zip(leaves, jax.tree.leaves(estimate.stderr), strict=True)
            leaves = [m._replace(deviation=m.deviation + e * (count - 1) ** 0.5) for m, e in errors]
        parts.append(leaves)
    count = sum(int(estimate.count) for estimate in estimates)
    return as_estimate(combine(*parts), jax.tree.structure(estimates[0].mean), count)
