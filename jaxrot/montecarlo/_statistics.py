"""The mean of samples and its error, in forms that pool without losing digits.

The samples all count the same, or are weighted by a likelihood L of which only log L is in range.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrot._calling.arrays import AnyArray, Tree
from jaxrot._calling.exports import exportable
from jaxrot._compiler.fusion.components import Vec, total
from jaxrot._compiler.fusion.layout import scalar
from jaxrot._compiler.fusion.products import short_sum
from jaxrot._formulas.nans import nan_where
from jaxrot._formulas.scaling import divisor, eps, exact_sqrt, norm, squaring_scale, tiny

_FEW = 64  # Their mean is within an eighth of a deviation of the mean of all.
_VECTOR = 16  # A shorter last axis does not fill a CPU's vector, so the samples take its place.

# Two standard errors cover the truth 94 times in 100 at this count, 90 at 10, and 80 at 3.
FEWEST_EFFECTIVE = 100
_FEWEST_EVEN = 10  # So many evenly spread samples already trace out a peak.
# The variance rests on (ΣL²)²/ΣL⁴ samples. For a normal peak that is 0.35 of the effective count.
# It is far less if the sampler is too narrow, for then the largest weights are yet to come.
_LEAST_SHARE = 0.25
ONE_SAMPLE = 1.5  # An effective count that rounds to 1 shows no scatter, so it has no error bar.


class Moments(NamedTuple):
    """The moments of one array. The mean is rough + fine, which has twice the digits.

    It holds the standard deviation, for a variance can leave the dtype's range.
    """

    weight: Array
    rough: Array
    fine: Array
    deviation: Array

    @classmethod
    def of(cls, values: AnyArray, weight: AnyArray | float = 1) -> "Moments":
        """Of a single sample. Booleans, integers and half precision become floats."""
        values = jnp.asarray(values)
        if not jnp.issubdtype(values.dtype, jnp.inexact):
            values = values.astype(float)
        values = values.astype(jnp.float32 if values.dtype.itemsize < 4 else values.dtype)
        # Of a known zero times the scale in `_pool`, XLA would square each factor first.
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
        size = lax.stop_gradient(_hypot(abs(self.mean), self.deviation))
        return _never_zero(_hypot(stderr, 2 * eps(size) * size), size)


def _never_zero(spread: Array, source: Array) -> Array:
    """A spread that underflows must not claim that the mean is exact, unless its source is 0."""
    return jnp.where((source > 0) & (spread < tiny(spread)), tiny(spread), spread)


def _hypot(error: Array, other: Array) -> Array:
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


def _pool_with(parts: Moments, *weights: Array) -> list[Moments]:
    """`_pool`, with each of these weights in turn, which are zero wherever the parts' own are."""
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
        found = rough, fine, _never_zero(deviation, variance)
        return Moments(total(w.sum() for w in each), *(x.reshape(shape) for x in found))

    return list(map(moments, weights))


def _pool(parts: Moments) -> Moments:
    """The moments of a union, whose parts are along the leading axis."""
    return _pool_with(parts, parts.weight)[0]


class Estimate(NamedTuple):
    """A mean, its standard error, and the number of samples behind them.

    `mean` and `stderr` are pytrees like the integrand's result. One sample has an infinite
    `stderr`. `count` is a Python integer, static under `jit`, so that it is exact at any size.
    """

    mean: Tree
    stderr: Tree
    count: int  # type: ignore[assignment]  # It hides tuple.count.


jax.tree_util.register_pytree_node(
    Estimate, lambda e: ((e.mean, e.stderr), e.count), lambda count, x: Estimate(*x, count=count)
)
exportable(Estimate)


def _standard_error(deviation: Array, count: int) -> Array:
    if count == 1:
        return deviation + jnp.inf
    return _never_zero(deviation / (count - 1) ** 0.5, deviation)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Unweighted:
    """The `Tally` behind an `Estimate`: the moments of each leaf of a pytree."""

    leaves: list[Moments]
    structure: Any = field(metadata={"static": True})

    fewest_sets: ClassVar[int] = 32  # Their scatter is then the standard error to an eighth.

    @classmethod
    def of(cls, values: Tree, wanted: Array) -> Self:
        leaves, structure = jax.tree.flatten(values)
        return cls([_pool(Moments.of(x, wanted)) for x in leaves], structure)

    @classmethod
    def behind(cls, estimate: Estimate) -> Self:
        means, structure = jax.tree.flatten(estimate.mean)
        leaves, count = [Moments.of(x, float(estimate.count)) for x in means], estimate.count
        if count > 1:
            errors = zip(leaves, jax.tree.leaves(estimate.stderr), strict=True)
            leaves = [m._replace(deviation=m.deviation + e * (count - 1) ** 0.5) for m, e in errors]
        return cls(leaves, structure)

    def pooled(self) -> Self:
        return replace(self, leaves=list(map(_pool, self.leaves)))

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


class Posterior(NamedTuple):
    """What `posterior` finds, for a likelihood L.

    Attributes:
        log_evidence: log E[L], which is −∞ if L was zero at every sample.
        log_evidence_stderr: Its standard error, which counts its rounding too.
        mean: E[L·fn]/E[L], a pytree like the result of `fn`, or None without one.
        stderr: Its standard error. Both errors are infinite if they would rest on too few samples.
        effective_count: (ΣL)²/ΣL², the number of equally weighted samples that these are worth.
        count: The number of samples, a Python integer that is static under `jit`.
    """

    log_evidence: Array
    log_evidence_stderr: Array
    mean: Tree
    stderr: Tree
    effective_count: Array
    count: int  # type: ignore[assignment]  # It hides tuple.count.


jax.tree_util.register_pytree_node(
    Posterior, lambda p: (p[:-1], p.count), lambda count, x: Posterior._make((*x, count))
)
exportable(Posterior)


def _fewest_behind_variance(effective: Array) -> Array:
    return jnp.minimum(_LEAST_SHARE * effective, FEWEST_EFFECTIVE)


def unless(is_known: Array, errors: Tree) -> Tree:
    """Infinite errors where they are not known. NaN stays."""
    return jax.tree.map(lambda x: jnp.where(is_known | jnp.isnan(x), x, jnp.inf), errors)


def _reweighted(leaves: list[Moments], factor: Array) -> list[Moments]:
    return [m._replace(weight=m.weight * factor.astype(m.weight.dtype)) for m in leaves]


def _mean_only(m: Moments) -> Moments:
    """So that the compiler drops the pass for the deviation."""
    return m._replace(deviation=jnp.zeros_like(m.deviation))


def _common_unit(logs: Array, wanted: Array) -> tuple[Array, Array]:
    """The largest of the wanted logarithms, and each number in units of that one."""
    logs = jnp.where(wanted, logs, -jnp.inf)
    shift = lax.stop_gradient(logs).max(initial=jnp.finfo(logs.dtype).min)
    return shift, jnp.exp(logs - shift)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Weighted:
    """The `Tally` behind a `Posterior`. It measures L in units of exp(`shift`).

    The variance of a weighted mean μ is ΣL²(f − μ)²/(ΣL)², and μ is not known until the end. So
    each leaf f has its moments twice: `first` with the weights L, and `second` with L².
    """

    shift: Array
    likelihood: Moments
    fourth: Array
    """ΣL⁴."""
    first: list[Moments]
    second: list[Moments]
    structure: Any = field(metadata={"static": True})

    # A peak that two large sets find to 1%, 32 small ones find only to 17%.
    fewest_sets: ClassVar[int] = 2

    @classmethod
    def of(cls, values: Tree, wanted: Array) -> Self:
        """`values` is a pair, of log L and the pytree to average."""
        # Stored, or it and its maximum could round differently, and exp would magnify that.
        shift, L = _common_unit(scalar(Moments.of(values[0]).rough), wanted)
        leaves, structure = jax.tree.flatten(values[1])
        both = [_pool_with(Moments.of(x, L), L, L * L) for x in leaves]
        first, second = [_mean_only(m) for m, _ in both], [m for _, m in both]
        # Masked as the other sums are, so that a GPU adds it up in one of their kernels.
        fourth = jnp.where(wanted, lax.stop_gradient(L * L) ** 2, 0).sum()
        return cls(shift, _pool(Moments.of(L, wanted)), fourth, first, second, structure)

    @classmethod
    def behind(cls, found: Posterior, spread: Array | None = None) -> Self:
        """With `spread`, that is L's relative deviation, whatever the effective count says."""
        count, effective = float(found.count), jnp.asarray(found.effective_count)
        if spread is None:
            spread = exact_sqrt(jnp.maximum(count - effective, 0) / divisor(effective))
        shift, (means, structure) = jnp.asarray(found.log_evidence), jax.tree.flatten(found.mean)
        likelihood = Moments.of(jnp.ones_like(shift), count)._replace(deviation=spread)
        first, second = [Moments.of(x, count) for x in means], []
        for m, stderr in zip(first, jax.tree.leaves(found.stderr), strict=True):
            root = exact_sqrt(jnp.maximum(effective - 1, 0)).astype(m.deviation.dtype)
            second.append(m._replace(deviation=jnp.where(jnp.isinf(stderr), 0, stderr) * root))
        # A result does not keep ΣL⁴. Take the most that it can be, given its error bar.
        mean_square = count / divisor(effective)
        squares, is_known = count * mean_square, jnp.isfinite(found.log_evidence_stderr)
        fourth = squares**2 / jnp.where(is_known, _fewest_behind_variance(effective), 1)
        return cls(shift, likelihood, fourth, first, _reweighted(second, mean_square), structure)

    def pooled(self) -> Self:
        weight, *others = self.likelihood
        shift, ratio = _common_unit(self.shift, weight > 0)
        return replace(
            self,
            shift=shift,
            likelihood=_pool(Moments(weight, *(x * ratio for x in others))),
            fourth=short_sum(self.fourth * ratio**4),
            first=[_mean_only(_pool(m)) for m in _reweighted(self.first, ratio)],
            second=[_pool(m) for m in _reweighted(self.second, ratio * ratio)],
        )

    def as_sample(self) -> Self:
        L = self.likelihood.mean
        first = _reweighted([m.as_sample() for m in self.first], L)
        likelihood = self.likelihood.as_sample()
        return replace(self, likelihood=likelihood, first=first, second=_reweighted(first, L))

    def estimates(self, count: int) -> Posterior:
        """With errors as they come out, however few samples they rest on."""
        return Posterior._make((*_estimates(self, float(count)), count))

    def is_reliable(self, effective: Array, fewest: int = FEWEST_EFFECTIVE) -> Array:
        """Whether enough samples count, in the means and in their variances."""
        weight, L = self.likelihood.weight, self.likelihood.mean
        squares = weight * (L * L + self.likelihood.deviation**2)
        behind_variance = squares / divisor(self.fourth) * squares
        return (effective >= fewest) & (behind_variance >= _fewest_behind_variance(effective))

    def result(self, count: int) -> Posterior:
        found = self.estimates(count)
        errors = found.log_evidence_stderr, found.stderr
        evidence, stderr = unless(self.is_reliable(found.effective_count), errors)
        return found._replace(log_evidence_stderr=evidence, stderr=stderr)

    def quasi_result(self, count: int, sets: Self, compared: int) -> Posterior:
        found, of_sets = self.estimates(count), sets.estimates(compared)
        means = map(Moments.rounding_added, self.second, jax.tree.leaves(of_sets.stderr))
        # A scatter of few is itself uncertain. This is the deviation of Student's distribution.
        widening = ((compared - 1) / (compared - 3)) ** 0.5 if compared > 3 else 1
        errors = of_sets.log_evidence_stderr, self.structure.unflatten(means)
        is_known = self.is_reliable(found.effective_count, _FEWEST_EVEN) & (compared > 3)
        evidence, stderr = unless(is_known, jax.tree.map(lambda x: x * widening, errors))
        return found._replace(log_evidence_stderr=evidence, stderr=stderr)


@jax.jit
def _estimates(tally: Weighted, count: Array) -> tuple[Any, ...]:
    """The arrays of a `Posterior`."""
    L, spread = tally.likelihood.mean, tally.likelihood.deviation / divisor(tally.likelihood.mean)
    log_evidence = tally.shift + jnp.log(L)
    effective = jnp.where(L == 0, 0, jnp.maximum(count / (1 + spread * spread), 1))
    is_lone = effective < ONE_SAMPLE

    def standard_error(deviation: Array, count: Array) -> Array:
        root = jnp.sqrt(jnp.where(is_lone, 1, count - 1)).astype(deviation.dtype)
        return jnp.where(is_lone, jnp.inf, _never_zero(deviation / root, deviation))

    # A rounding error is uniform within half a step, and exp and log add about an eps each.
    rounding = eps(L) * (2 + abs(lax.stop_gradient(log_evidence)) / 12**0.5)
    means, errors = [], []
    for first, second in zip(tally.first, tally.second, strict=True):
        offset = (second.rough - first.rough) + (second.fine - first.fine)
        means.append(nan_where(L == 0, first.mean))
        errors.append(standard_error(_hypot(second.deviation, abs(offset)), effective))
    return (
        log_evidence,
        _hypot(standard_error(spread, count), rounding),
        tally.structure.unflatten(means),
        tally.structure.unflatten(errors),
        effective,
    )
