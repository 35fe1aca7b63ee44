"""The mean of samples that are weighted by a likelihood L, of which only log L is in range."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrot._calling.pytrees import exportable
from jaxrot._compiler.layout import scalar
from jaxrot._compiler.products import short_sum
from jaxrot._formulas.nans import nan_where
from jaxrot._formulas.scaling import divisor, eps, exact_sqrt
from jaxrot.montecarlo._moments import Moments, hypot, never_zero, pool, pool_with

# Two standard errors cover the truth 94 times in 100 at this count, 90 at 10, and 80 at 3.
FEWEST_EFFECTIVE = 100
_FEWEST_EVEN = 10  # So many evenly spread samples already trace out a peak.
# The variance rests on (ΣL²)²/ΣL⁴ samples. For a normal peak that is 0.35 of the effective count.
# It is far less if the sampler is too narrow, for then the largest weights are yet to come.
_LEAST_SHARE = 0.25
ONE_SAMPLE = 1.5  # An effective count that rounds to 1 shows no scatter, so it has no error bar.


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
    mean: Any
    stderr: Any
    effective_count: Array
    count: int  # type: ignore[assignment]  # It hides tuple.count.


jax.tree_util.register_pytree_node(
    Posterior, lambda p: (p[:-1], p.count), lambda count, x: Posterior._make((*x, count))
)
exportable(Posterior)


def _fewest_behind_variance(effective: Array) -> Array:
    return jnp.minimum(_LEAST_SHARE * effective, FEWEST_EFFECTIVE)


def unless(is_known: Array, errors: Any) -> Any:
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
    def of(cls, values: Any, wanted: Array) -> Self:
        """`values` is a pair, of log L and the pytree to average."""
        # Stored, or it and its maximum could round differently, and exp would magnify that.
        shift, L = _common_unit(scalar(Moments.of(values[0]).rough), wanted)
        leaves, structure = jax.tree.flatten(values[1])
        both = [pool_with(Moments.of(x, L), L, L * L) for x in leaves]
        first, second = [_mean_only(m) for m, _ in both], [m for _, m in both]
        # Masked as the other sums are, so that a GPU adds it up in one of their kernels.
        fourth = jnp.where(wanted, lax.stop_gradient(L * L) ** 2, 0).sum()
        return cls(shift, pool(Moments.of(L, wanted)), fourth, first, second, structure)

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
            likelihood=pool(Moments(weight, *(x * ratio for x in others))),
            fourth=short_sum(self.fourth * ratio**4),
            first=[_mean_only(pool(m)) for m in _reweighted(self.first, ratio)],
            second=[pool(m) for m in _reweighted(self.second, ratio * ratio)],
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
        return jnp.where(is_lone, jnp.inf, never_zero(deviation / root, deviation))

    # A rounding error is uniform within half a step, and exp and log add about an eps each.
    rounding = eps(L) * (2 + abs(lax.stop_gradient(log_evidence)) / 12**0.5)
    means, errors = [], []
    for first, second in zip(tally.first, tally.second, strict=True):
        offset = (second.rough - first.rough) + (second.fine - first.fine)
        means.append(nan_where(L == 0, first.mean))
        errors.append(standard_error(hypot(second.deviation, abs(offset)), effective))
    return (
        log_evidence,
        hypot(standard_error(spread, count), rounding),
        tally.structure.unflatten(means),
        tally.structure.unflatten(errors),
        effective,
    )
