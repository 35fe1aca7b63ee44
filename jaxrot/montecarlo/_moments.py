"""Means and variances that pool without losing digits."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrot._compiler.components import Vec
from jaxrot._compiler.layout import scalar
from jaxrot._formulas.scaling import eps, exact_sqrt, norm, squaring_scale

_FEW = 64  # Their mean is within an eighth of a deviation of the mean of all.
_VECTOR = 16  # A shorter last axis does not fill a CPU's vector, so the samples take its place.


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
        # Of a known zero times the scale in `pool`, XLA would square each factor first.
        zeros = jnp.zeros_like(values) + lax.optimization_barrier(jnp.zeros((), values.dtype))
        return cls(jnp.asarray(weight, zeros.real.dtype), values, zeros, zeros.real)

    @property
    def mean(self) -> Array:
        return self.rough + self.fine

    def as_sample(self) -> "Moments":
        """Their mean as one sample, or as none if they have no weight."""
        weight = (self.weight > 0).astype(self.weight.dtype)
        return self._replace(weight=weight, deviation=jnp.zeros_like(self.deviation))

    def rounding_added(self, stderr: Array) -> Array:
        """The scatter of evenly spread sets cannot show the rounding that all the values share."""
        size = lax.stop_gradient(hypot(abs(self.mean), self.deviation))
        return never_zero(hypot(stderr, 2 * eps(size) * size), size)


def never_zero(spread: Array, source: Array) -> Array:
    """A spread that underflows must not claim that the mean is exact, unless its source is 0."""
    least = jnp.finfo(spread.dtype).tiny
    return jnp.where((source > 0) & (spread < least), least, spread)


def hypot(error: Array, other: Array) -> Array:
    """For a first error that may be infinite. The slope of `jnp.hypot` is NaN near zero."""
    is_infinite = jnp.isinf(error)
    both = Vec(*(jnp.where(is_infinite, 0, x) for x in (error, other)))
    return jnp.where(is_infinite, error, norm(both))


def over(a: Array | float, b: Array) -> Array:
    """a / b, where a is 0 if b is."""
    return a / jnp.where(b == 0, 1, b)


def pool_with(parts: Moments, *weights: Array) -> list[Moments]:
    """`pool`, with each of these weights in turn, which are zero wherever the parts' own are."""
    shape = parts.rough.shape[1:]
    axis = int(math.prod(shape) < _VECTOR)

    def as_matrix(x: Array) -> Array:
        return jnp.moveaxis(x.reshape(len(x), math.prod(x.shape[1:])), 0, axis)

    def counted(x: Array) -> Array:
        """Zero for the parts of no weight, even if they are NaN."""
        return jnp.where(lax.slice_in_dim(own, 0, x.shape[axis], axis=axis) == 0, 0, x)

    def average(x: Array, weight: Array) -> Array:
        share = over(weight, weight.sum()).astype(x.dtype)
        # The outer mask keeps the product from a CPU's library for sums, which is slow at it.
        return counted(counted(x) * share).sum(axis, keepdims=True)

    own, rough, fine, deviation = map(as_matrix, parts)
    # Stored once for all passes. XLA would also take a constant factor out, and undo the scaling.
    rough = lax.optimization_barrier(scalar(rough))
    # A sum is quicker than a maximum, and if it overflows the factor is still the least.
    factor = squaring_scale(counted(abs(rough) + deviation).sum(axis, keepdims=True))
    means, rests, within = (x * factor.astype(x.dtype) for x in (rough, fine, deviation))
    # Any guess near the mean will do, and one from a few parts saves a pass over all.
    few = [lax.slice_in_dim(x, 0, min(_FEW, own.size), axis=axis) for x in (means, own)]
    guess = jnp.zeros_like(factor, means.dtype)
    for _ in range(2):  # The second makes it exact for a constant, whose deviation is then 0.
        guess += lax.stop_gradient(average(few[0] - guess, few[1]))
    offsets = (means - guess) + rests

    def moments(weight: Array) -> Moments:
        miss = average(offsets, weight)
        rough = lax.stop_gradient(guess + miss)
        fine, between = (guess - rough) + miss, offsets - miss
        variance = average(within * within + (between * between.conj()).real, weight)
        scaled = rough, fine, exact_sqrt(variance)
        rough, fine, deviation = (x * (1 / factor).astype(x.dtype) for x in scaled)
        found = rough, fine, never_zero(deviation, variance)
        return Moments(weight.sum(), *(x.reshape(shape) for x in found))

    return [moments(as_matrix(weight).astype(own.dtype)) for weight in weights]


def pool(parts: Moments) -> Moments:
    """The moments of a union, whose parts are along the leading axis."""
    return pool_with(parts, parts.weight)[0]
