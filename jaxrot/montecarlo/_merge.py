"""Pooling the results of independent runs."""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrot._calling.errors import BadArgument, reporting, static_int
from jaxrot.montecarlo._estimate import Estimate, Unweighted
from jaxrot.montecarlo._loop import combine
from jaxrot.montecarlo._posterior import ONE_SAMPLE, Posterior, Weighted, trusted

Result = TypeVar("Result", Estimate, Posterior)


def _merge_posteriors(parts: Sequence[Posterior], count: int) -> Posterior:
    def by_error_bar(part: Posterior, tally: Weighted) -> Weighted:
        """After `quasi`, the evidence is much better than the effective count implies."""
        stderr, implied = part.log_evidence_stderr, tally.likelihood.deviation
        spread = jnp.where(jnp.isinf(stderr), implied, stderr * (part.count - 1) ** 0.5)
        return Weighted.behind(part._replace(mean=None, stderr=None), spread)

    tallies = list(map(Weighted.behind, parts))
    merged = combine(*tallies).result(count)
    evidence = combine(*map(by_error_bar, parts, tallies)).result(count)

    def unless_unknown(stderr: Array, *each: Array) -> Array:
        """A run with an infinite error has lost its scatter, unless one sample was all of it."""
        pairs = zip(each, parts, strict=True)
        unknown = [jnp.isinf(x) & (part.effective_count >= ONE_SAMPLE) for x, part in pairs]
        return jnp.where(reduce(operator.or_, unknown), jnp.inf, stderr)

    stderr = jax.tree.map(unless_unknown, merged.stderr, *(part.stderr for part in parts))
    return trusted(merged._replace(log_evidence_stderr=evidence.log_evidence_stderr, stderr=stderr))


@reporting
def merge(*estimates: Result) -> Result:
    """The result from all the samples of independent runs, such as those with different keys.

    They are all `Estimate`s, or all `Posterior`s of the same likelihood and prior. Their means must
    have the same shapes, which the result keeps.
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
        first, layout = (jax.tree.map(jnp.shape, x.mean) for x in (estimates[0], estimate))
        if layout != first:
            raise BadArgument("estimates", f"all have means shaped {first}", layout)
    if isinstance(estimates[0], Posterior):
        return _merge_posteriors(estimates, count)
    return combine(*map(Unweighted.behind, estimates)).result(count)
