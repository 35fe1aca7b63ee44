"""Each part of `_compiler/` turned off in turn: how much slower the rows that it serves become.

A part stays only while it buys 20% on some row, or keeps a promise of the contract. The
test for a reflection is no such part, but its price is measured in the same way.
"""

import re
import sys
from dataclasses import replace
from functools import partial
from unittest import mock

import jax

from benchmarks import native, rows, workloads
from benchmarks.graphs import last_position, torus
from benchmarks.timing import ITEMS, cases, compiled, print_machine, race
from jaxrot import harmonics, montecarlo, sample, so3
from jaxrot._compiler.derivatives import implicit
from jaxrot._compiler.fusion import bilinear, deferred, layout, loops, products
from jaxrot._formulas import quaternion
from jaxrot._kernels import distances


def without_rewrites(*unwanted):
    bind = layout._hint.bind

    def others(x, **rewrites):
        return bind(x, **{k: loops.plain if f in unwanted else f for k, f in rewrites.items()})

    return mock.patch.object(layout._hint, "bind", others)


def without_twins(value, inputs, rule, as_usual=implicit.implicit):
    return rule.twin(*inputs) if hasattr(rule, "twin") else as_usual(value, inputs, rule)


PARTS = {
    "vector_out": (
        without_rewrites(loops.vector_out),
        "^log$|quaternion product|quaternion apply|so3, n points$",
    ),
    "matrix_out": (without_rewrites(loops.matrix_out), "^exp$|→ matrix|^log back"),
    "stored_matrix_out": (without_rewrites(loops.stored_matrix_out), "exp, forward"),
    "stage": (without_rewrites(loops.stored_vector), "^exp$|se3 exp$"),
    "stored": (without_rewrites(loops.stored), "Wigner|summed"),
    "deferred": (
        mock.patch.object(deferred._deferred, "bind", deferred._evaluate),
        "one body.*gradient|protein frames, gradient",
    ),
    "in_one_loop": (
        mock.patch.object(deferred, "in_one_loop", lambda results: results),
        "1,000 bodies.*gradient",
    ),
    "bilinear": (
        mock.patch.object(bilinear._bilinear, "bind", bilinear._evaluate),
        "gradient: se3, n points$|^exp backward",
    ),
    "reduce_together": (
        mock.patch.object(loops, "has_fixed_layout", return_value=False),
        "gradient: se3, n points$|align one cloud$",
    ),
    "reciprocal": (
        native.RECIPROCAL,
        "^log$|quaternion apply|quaternion → matrix",
    ),
    "rsqrt": (
        native.RSQRT,
        "^log$|^exp$",
    ),
    "block_product": (
        mock.patch.object(products._block_product, "bind", products.by_broadcasting),
        "pose graph",
    ),
    "with_derivative_of": (
        mock.patch.object(implicit, "implicit", without_twins),
        "^exp$|matrix product|se3 compose$|scans: s",
    ),
    "uniforms": (
        mock.patch.object(sample, "uniforms", jax.random.uniform),
        "^expectation$",
    ),
    "reused": (
        mock.patch.object(distances, "reused", lambda x, factor: x * factor),
        "so3 distances$",
    ),
    "reflections": (
        mock.patch.object(quaternion, "unless_reflection", lambda _, x: x),
        "^log( backward)?$|^matrix → |se3 log$",
    ),
}


def main() -> None:
    print_machine()
    named = {f"{kind}: {x.name}": x for kind, each in workloads.rows().items() for x in each}
    suites = rows.core, rows.rigid, rows.projection, rows.step
    named |= {x.name: x for suite in suites for x in suite(ITEMS)}
    few = so3.exp(rows.normal(0, (4096, 3), "float32"))
    named["Wigner matrices"] = rows.Row("", (few,), lambda R: harmonics.wigner_d(4, R))
    named["exp, forward mode"] = replace(
        named["exp"], ours=lambda v: jax.jvp(so3.exp, (v,), (2 * v,))
    )
    average = partial(montecarlo.expectation, so3.angle, n=8 * ITEMS)
    named["expectation"] = rows.Row("", (jax.random.key(0),), average)
    graph = torus(laps=4)
    named["pose graph"] = rows.Row("", (graph.measurements,), partial(last_position, graph=graph))
    usual = {}
    for part in sys.argv[1:] or cases(PARTS):
        turned_off, pattern = PARTS[part]
        chosen = dict(cases(x for x in named.items() if re.search(pattern, x[0])))
        jax.clear_caches()
        usual |= {k: compiled(x.ours, *x.arguments) for k, x in chosen.items() if k not in usual}
        jax.clear_caches()
        with turned_off:
            for name, x in chosen.items():
                times = race({"on": usual[name], "off": compiled(x.ours, *x.arguments)}, budget=0.3)
                print(f"without {part}, {name}: {times['off'] / times['on']:.2f}×", flush=True)


if __name__ == "__main__":
    main()
