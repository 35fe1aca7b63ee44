"""The averages over random rotations, and the pooling of independent runs of them."""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxrot import sample
from jaxrot._calling.arrays import ArrayLike, Tree, as_array
from jaxrot._calling.errors import BadArgument, reporting, static_int, warn
from jaxrot._calling.prefixes import leaf_names
from jaxrot._compiler.context import is_traced, values_of
from jaxrot.montecarlo._loop import Sampler, average, combine
from jaxrot.montecarlo._statistics import (
    FEWEST_EFFECTIVE,
    ONE_SAMPLE,
    Estimate,
    Posterior,
    Unweighted,
    Weighted,
    unless,
)

Result = TypeVar("Result", Estimate, Posterior)


@reporting
def expectation(
    fn: Callable[[Any], Any],
    key: Array,
    n: int,
    *,
    sampler: Sampler = sample.uniform,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    on_progress: Callable[[Estimate], object] | None = None,
    quasi: bool = False,
) -> Estimate:
    """Estimate the mean of `fn` over exactly n random rotations.

    Without `on_progress` it can be jitted, and differentiated in whatever `fn` and `sampler` close
    over. A repeated call compiles nothing, unless it computes something new.

    Args:
        fn: Maps one rotation (3, 3) to an array or a pytree of arrays. The `mean` and the `stderr`
            of the resulting `Estimate` have the same shapes.
        key: A random key. Chunk k is drawn with `jax.random.fold_in(key, k)`.
        n: The number of samples, a static integer of any size.
        sampler: Called as `sampler(key, (chunk_size,))`. A distribution's `sample` fits. It may
            return a pytree, such as a rotation and a shift, and `fn` then gets one item of it.
        chunk_size: How many samples each device holds at a time.
        mesh: Devices to share the chunks between, in one process or several. For a given key and
            chunk size the estimate does not depend on it, beyond rounding.
        on_progress: Called with the estimate so far, at most 100 times, ending with the result.
        quasi: Use evenly spread sets, at least 32 and none larger than a chunk, each turned at
            random. For a smooth `fn` the error is far smaller. It rules out a `sampler`.
    """
    return average(Unweighted, fn, key, n, sampler, chunk_size, mesh, on_progress, quasi)


@reporting
def posterior(
    log_likelihood: Callable[[Any], ArrayLike],
    key: Array,
    n: int,
    fn: Callable[[Any], Any] | None = None,
    *,
    sampler: Sampler = sample.uniform,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    on_progress: Callable[[Posterior], object] | None = None,
    quasi: bool = False,
) -> Posterior:
    """Estimate log E[L] and E[L·fn]/E[L] over n random rotations, for L = exp(`log_likelihood`).

    L itself is never formed, so its logarithm may have any size. The `sampler` is the prior. It can
    be jitted and differentiated as `expectation` can, and has the same options. Error bars that
    would rest on too few samples are infinite, and an eager call then says what helps.

    Args:
        log_likelihood: Maps one rotation (3, 3) to one number. −∞ means a likelihood of zero. NaN
            or +∞ for any sample makes the whole result NaN.
        key: A random key. Without `quasi`, the samples are those that `expectation` draws from it.
        n: The number of samples, a static integer of any size.
        fn: Maps one rotation to an array or a pytree of arrays, whose posterior mean is wanted.
            `mean` and `stderr` have the same shapes.
        sampler: As in `expectation`.
        chunk_size: As in `expectation`.
        mesh: As in `expectation`.
        on_progress: Called with the `Posterior` so far, at most 100 times.
        quasi: Use two evenly spread sets, or as many more as the chunks need. Below eight sets,
            the error bars are on the wide side.

    >>> import jax
    >>> found = posterior(lambda R: 500 + jnp.trace(R), jax.random.key(0), 100_000, jnp.trace)
    >>> round(float(found.log_evidence), 1), round(float(found.mean), 1)
    (500.6, 1.3)
    """

    def both(R: Tree) -> tuple[Array, Tree]:
        log = as_array("log_likelihood", log_likelihood(R))[0]
        if log.shape:
            expected = "give one number. Sum over the data, or `vmap` the whole call"
            raise BadArgument("log_likelihood", expected, f"shape {log.shape}")
        return jnp.asarray(log), None if fn is None else fn(R)

    found: Posterior = average(
        Weighted, both, key, n, sampler, chunk_size, mesh, on_progress, quasi
    )
    effective, stderr = values_of((found.effective_count, found.log_evidence_stderr))
    if not is_traced(effective, stderr) and stderr == jnp.inf:
        few = "" if effective < FEWEST_EFFECTIVE else ", but a few hold most of the variance"
        warn(
            f"montecarlo.posterior: the effective count is {effective:.3g} of {n:,} samples{few},"
            " so the error bars are infinite. Raise `n`, or pass a `sampler` that is a little"
            " wider than the posterior and subtract its `log_prob` from the log likelihood"
        )
    return found


def _merge_posteriors(parts: Sequence[Posterior], count: int) -> Posterior:
    def by_error_bar(part: Posterior, tally: Weighted) -> Weighted:
        """After `quasi`, the evidence is much better than the effective count implies."""
        stderr, implied = part.log_evidence_stderr, tally.likelihood.deviation
        spread = jnp.where(jnp.isinf(stderr), implied, stderr * (part.count - 1) ** 0.5)
        return Weighted.behind(part._replace(mean=None, stderr=None), spread)

    tallies = list(map(Weighted.behind, parts))
    whole = combine(*tallies)
    merged = whole.estimates(count)
    evidence = combine(*map(by_error_bar, parts, tallies)).estimates(count).log_evidence_stderr

    def unless_lost(stderr: Array, *each: Array) -> Array:
        """A run with an infinite error has lost its scatter, unless one sample was all of it."""
        pairs = zip(each, parts, strict=True)
        lost = [jnp.isinf(x) & (part.effective_count >= ONE_SAMPLE) for x, part in pairs]
        return jnp.where(reduce(operator.or_, lost), jnp.inf, stderr)

    stderr = jax.tree.map(unless_lost, merged.stderr, *(part.stderr for part in parts))
    are_known = jnp.stack([jnp.isfinite(part.log_evidence_stderr) for part in parts]).all()
    is_known = are_known | whole.is_reliable(merged.effective_count)
    evidence, stderr = unless(is_known, (evidence, stderr))
    return merged._replace(log_evidence_stderr=evidence, stderr=stderr)


def _difference(first: Result, other: Result) -> str | None:
    """The first array that two results do not share, or that they shape differently."""

    def shapes(result: Result) -> dict[str, tuple[int, ...]]:
        fields = (field for field in result._asdict().items() if field[0] != "count")
        return {
            name: jnp.shape(x)
            for field in fields
            for name, x in zip(leaf_names(*field), jax.tree.leaves(field[1]), strict=True)
        }

    a, b = shapes(first), shapes(other)
    for name in a | b:
        if a.get(name) != b.get(name):
            return f"{a.get(name, 'nothing')} and {b.get(name, 'nothing')} for `{name}`"
    return None


@reporting
def merge(*estimates: Result) -> Result:
    """The result from all the samples of independent runs, such as those with different keys.

    They are all `Estimate`s, or all `Posterior`s of the same likelihood and prior. Their means must
    have the same shapes, which the result keeps. Batches from `vmap` are pooled item by item.
    """
    if not estimates:
        raise BadArgument("estimates", "be at least one", "none")
    kind: Any = Posterior if isinstance(estimates[0], Posterior) else Estimate
    count = 0
    for estimate in estimates:
        if not isinstance(estimate, kind):
            expected = "each be an Estimate, or each a Posterior"
            raise BadArgument("estimates", expected, type(estimate).__name__, TypeError)
        count += static_int("count", estimate.count, minimum=1)
        if fault := _difference(estimates[0], estimate):
            raise BadArgument("estimates", "all have the same shapes", fault)
    if isinstance(estimates[0], Posterior):
        pool: Any = partial(_merge_posteriors, count=count)
        for _ in range(jnp.ndim(estimates[0].log_evidence)):
            pool = jax.vmap(pool)
        return pool(estimates)
    return combine(*map(Unweighted.behind, estimates)).result(count)
