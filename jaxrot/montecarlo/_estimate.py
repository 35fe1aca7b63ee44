"""Means and variances that pool without losing digits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrot._calling.errors import BadArgument, reporting, whole
from jaxrot._calling.pytrees import exportable
from jaxrot._formulas.scaling import sqrt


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
    """The moments of one array. The mean is rough + fine, which has twice the digits."""

    weight: Array
    rough: Array
    fine: Array
    variance: Array

    @classmethod
    def of(cls, values: Any, weight: Any = 1) -> "Moments":
        """Of a single sample. Booleans, integers and half precision become floats."""
        values = jnp.asarray(values)
        if not jnp.issubdtype(values.dtype, jnp.inexact):
            values = values.astype(float)
        values = values.astype(jnp.float32 if values.dtype.itemsize < 4 else values.dtype)
        zeros = jnp.zeros_like(values)
        return cls(jnp.asarray(weight, zeros.real.dtype), values, zeros, zeros.real)


def pool(parts: Moments) -> Moments:
    """The moments of a union, whose parts are along the leading axis."""
    weight = parts.weight.sum(axis=0)
    share = parts.weight / jnp.maximum(weight, 1)
    share = jnp.expand_dims(share, range(share.ndim, parts.rough.ndim))

    def average(x: Array) -> Array:
        return jnp.sum(jnp.where(share == 0, 0, x) * share.astype(x.dtype), axis=0)

    rough = lax.stop_gradient(average(parts.rough))
    offsets = (parts.rough - jnp.broadcast_to(rough, parts.rough.shape)) + parts.fine
    fine = average(offsets)
    deviations = offsets - jnp.broadcast_to(fine, offsets.shape)
    return Moments(
        weight, rough, fine, average(parts.variance + (deviations * deviations.conj()).real)
    )


def combine(*parts: Sequence[Moments]) -> list[Moments]:
    """Pool, leaf by leaf, the moments of several flattened pytrees."""
    return [pool(leaf) for leaf in jax.tree.map(lambda *x: jnp.stack(x), *parts)]


def as_estimate(leaves: Sequence[Moments], structure: Any, count: int) -> Estimate:
    errors = [
        sqrt(m.variance) / (count - 1) ** 0.5 if count > 1 else m.variance + jnp.inf for m in leaves
    ]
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
            leaves = [m._replace(variance=m.variance + e**2 * (count - 1.0)) for m, e in errors]
        parts.append(leaves)
    count = sum(int(estimate.count) for estimate in estimates)
    return as_estimate(combine(*parts), jax.tree.structure(estimates[0].mean), count)
