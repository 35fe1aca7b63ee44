"""Pooling the results of independent runs."""

import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrot._calling.errors import BadArgument, reporting, static_int
from jaxrot._calling.prefixes import leaf_names
from jaxrot.montecarlo._estimate import Estimate, Unweighted
from jaxrot.montecarlo._loop import combine
from jaxrot.montecarlo._posterior import ONE_SAMPLE, Posterior, Weighted, unless

Result = TypeVar("Result", Estimate, Posterior)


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
        merged: Result = pool(estimates)
        return merged
    return combine(*map(Unweighted.behind, estimates)).result(count)
