"""The two averages over random rotations: a plain one, and one weighted by a likelihood."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxrot import sample
from jaxrot._calling.arrays import ArrayLike, as_array
from jaxrot._calling.context import is_traced, values_of
from jaxrot._calling.errors import BadArgument, reporting, warn
from jaxrot.montecarlo._estimate import Estimate, Unweighted
from jaxrot.montecarlo._loop import Sampler, average
from jaxrot.montecarlo._posterior import FEWEST_EFFECTIVE, Posterior, Weighted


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
    estimate: Estimate = average(
        Unweighted, fn, key, n, sampler, chunk_size, mesh, on_progress, quasi
    )
    return estimate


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

    def both(R: Any) -> tuple[Array, Any]:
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
