"""Each part of `_compiler/` turned off in turn: how much slower a whole program becomes.

A part stays only while it buys 20% on some program, or keeps a promise of the contract.
"""

import contextlib
from functools import partial
from unittest import mock

import jax
from jax import lax

from benchmarks import programs, workloads
from benchmarks.timing import ITEMS, Row, cases, compiled, normal, print_tables, race
from jaxrot import fit, montecarlo, sample, so3
from jaxrot._compiler.derivatives import implicit
from jaxrot._compiler.fusion import bilinear, deferred, layout, loops, newton, products
from jaxrot._kernels import distances


def without_rewrite(unwanted):
    bind = layout._hint.bind

    def others(x, **rewrites):
        return bind(x, **{k: loops.plain if f is unwanted else f for k, f in rewrites.items()})

    return mock.patch.object(layout._hint, "bind", others)


def without_twins(value, inputs, rule, as_usual=implicit.implicit):
    return rule.twin(*inputs) if hasattr(rule, "twin") else as_usual(value, inputs, rule)


@contextlib.contextmanager
def with_body(function, other):
    """For a function that modules have imported by name."""
    usual, function.__code__ = function.__code__, other.__code__
    try:
        yield
    finally:
        function.__code__ = usual


patch = mock.patch.object
PARTS = {
    "vector_out": (without_rewrite(loops.vector_out), "shared operand: so3, n points"),
    "matrix_out": (without_rewrite(loops.matrix_out), "small batches: 6D head and loss, gradient"),
    "stage": (without_rewrite(loops.stored_vector), "all pairs: 24 symmetries, gradient"),
    "stored": (without_rewrite(loops.stored), "all pairs, beside quat.distance: summed losses"),
    "reused": (
        patch(distances, "reused", lambda x, factor: x * factor),
        "all pairs: so3 distances",
    ),
    "deferred": (
        patch(deferred._deferred, "bind", deferred._evaluate),
        "simulators: 1,024 protein frames, gradient",
    ),
    "in_one_loop": (
        patch(deferred, "in_one_loop", lambda results: results),
        "simulators: 1,000 bodies, 100 steps, gradient",
    ),
    "bilinear": (
        patch(bilinear._bilinear, "bind", bilinear._evaluate),
        "its gradient: se3, n points",
    ),
    "reduce_together": (
        patch(loops, "has_fixed_layout", return_value=False),
        "reductions: align one cloud",
    ),
    "reciprocal": (
        with_body(newton.reciprocal.__wrapped__, lambda x: 1 / x),
        "small batches: se2 exp, gradient",
    ),
    "rsqrt": (with_body(newton.rsqrt.__wrapped__, lambda x: lax.rsqrt(x)), "a geodesic mean"),
    "block_product": (
        patch(products._block_product, "bind", products.by_broadcasting),
        "a pose graph, gradient",
    ),
    "with_derivative_of": (
        patch(implicit, "implicit", without_twins),
        "its gradient: so3, n rotations",
    ),
    "uniforms": (patch(sample, "uniforms", jax.random.uniform), "an expectation"),
}


def parts() -> list[dict]:
    """The time without each part, over the time with it."""
    named = {f"{kind}: {x.name}": x for kind, each in workloads.rows().items() for x in each}
    average = partial(montecarlo.expectation, so3.angle, n=8 * ITEMS)
    named["an expectation"] = Row("", (jax.random.key(0),), average)
    named["a geodesic mean"] = Row("", (so3.exp(normal(0, (ITEMS, 3)) / 2),), fit.geodesic_mean)
    named["a pose graph, gradient"], table = programs.with_gradient(programs.large_graph(4)), []
    for part, (turned_off, name) in cases(PARTS.items()):
        calls = {}
        for state, context in {"on": contextlib.nullcontext(), "off": turned_off}.items():
            jax.clear_caches()
            with context:
                calls[state] = compiled(named[name].ours, *named[name].arguments)
        times = race(calls)
        table.append({"part": part, "program": name, "without it": times["off"] / times["on"]})
    return table


if __name__ == "__main__":
    print_tables(parts)
