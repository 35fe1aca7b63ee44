"""Means and variances that pool without losing digits."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrot._compiler.components import Vec, total
from jaxrot._compiler.layout import scalar
from jaxrot._formulas.scaling import divisor, eps, exact_sqrt, norm, squaring_scale, tiny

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
    return jnp.where((source > 0) & (spread < tiny(spread)), tiny(spread), spread)


def hypot(error: Array, other: Array) -> Array:
    """For a first error that may be infinite. The slope of `jnp.hypot` is NaN near zero."""
    is_infinite = jnp.isinf(error)
    both = Vec(*(jnp.where(is_infinite, 0, x) for x in (error, other)))
    return jnp.where(is_infinite, error, norm(both))


def _square(x: Array) -> Array:
    return (x * x.conj()).real


def _times(x: Array, real: Array) -> Array:
    return x * real.astype(x.dtype)


def _as_pieces(parts: Moments, axis: int) -> list[Moments]:
    """Matrices with the parts along `axis`. Two parts stay apart, and so add in one kernel."""
    if len(parts.weight) == 2:
        return [Moments(*(jnp.expand_dims(x[k].ravel(), axis) for x in parts)) for k in range(2)]
    whole = Moments(*(jnp.moveaxis(x.reshape(len(x), x[0].size), 0, axis) for x in parts))
    # Stored once for all passes. XLA would also take a constant factor out, and undo the scaling.
    return [whole._replace(rough=lax.optimization_barrier(scalar(whole.rough)))]


def pool_with(parts: Moments, *weights: Array) -> list[Moments]:
    """`pool`, with each of these weights in turn, which are zero wherever the parts' own are."""
    shape = parts.rough.shape[1:]
    axis = int(math.prod(shape) < _VECTOR)
    pieces = _as_pieces(parts, axis)

    def counted(x: Array, part: Moments) -> Array:
        """Zero for the parts of no weight, even if they are NaN."""
        return jnp.where(part.weight == 0, 0, x)

    def summed(term: Callable[[Moments], Array], pieces: list[Moments]) -> Array:
        return total(counted(term(x), x).sum(axis, keepdims=True) for x in pieces)

    def average(term: Callable[[Moments], Array], pieces: list[Moments]) -> Array:
        whole = jnp.maximum(total(x.weight.sum() for x in pieces), tiny(parts.weight))
        # The outer mask keeps the product from a CPU's library for sums, which is slow at it.
        return summed(lambda x: _times(counted(term(x), x), x.weight / whole), pieces)

    # A sum is quicker than a maximum, and if it overflows the factor is still the least.
    factor = squaring_scale(summed(lambda x: abs(x.rough) + x.deviation, pieces))
    pieces = [Moments(x.weight, *(_times(y, factor) for y in x[1:])) for x in pieces]
    # Any guess near the mean will do, and one from a few parts saves a pass over all.
    few = [
        Moments(*(lax.slice_in_dim(y, 0, min(_FEW, x.weight.size), axis=axis) for y in x))
        for x in pieces
    ]
    guess = summed(lambda x: _times(x.rough, x.weight), few)
    guess = lax.stop_gradient(_times(guess, 1 / divisor(total(x.weight.sum() for x in few))))

    def moments(weight: Array) -> Moments:
        each = jnp.split(jnp.expand_dims(weight.astype(factor.dtype), 1 - axis), len(pieces), axis)
        weighed = [x._replace(weight=w) for x, w in zip(pieces, each, strict=True)]
        miss = average(lambda x: (x.rough - guess) + x.fine, weighed)
        rough = lax.stop_gradient(guess + miss)
        fine = (guess - rough) + miss
        # About `rough`, which is exact for a constant. That leaves only the rounding of `fine`.
        spread = average(
            lambda x: _square(x.deviation) + _square(x.rough - rough + x.fine), weighed
        )
        variance = spread - _square(fine)
        variance = jnp.where(variance <= eps(factor) ** 3 * _square(rough), 0, variance)
        scaled = rough, fine, exact_sqrt(variance)
        rough, fine, deviation = (_times(x, 1 / factor) for x in scaled)
        found = rough, fine, never_zero(deviation, variance)
        return Moments(total(w.sum() for w in each), *(x.reshape(shape) for x in found))

    return list(map(moments, weights))


def pool(parts: Moments) -> Moments:
    """The moments of a union, whose parts are along the leading axis."""
    return pool_with(parts, parts.weight)[0]
