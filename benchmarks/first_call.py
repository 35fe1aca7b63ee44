"""Seconds to trace and compile a program, beside jaxlie, each with nothing cached."""

import time
from statistics import geometric_mean

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SE3, SO3

from benchmarks import simulators
from benchmarks.rows import Row
from benchmarks.timing import cases, print_machine, print_table
from jaxrot import quat, quat_pose, se3, so3


def gradient_row(G, Lie) -> Row:
    def slope(function):
        return jax.vmap(jax.grad(lambda a, b: jnp.sum(function(a, b) ** 2)))

    x = np.zeros((1024, Lie.tangent_dim), np.float32)
    ours = slope(lambda a, b: G.log(G.compose(G.exp(a), G.exp(b))))
    theirs = slope(lambda a, b: (Lie.exp(a) @ Lie.exp(b)).log())
    return Row(G.__name__, (x, x), ours, {"jaxlie": theirs})


def first_call(function, arguments) -> tuple[float, float]:
    jax.clear_caches()
    start = time.perf_counter()
    lowered = jax.jit(lambda *x: function(*x)).lower(*arguments)
    middle = time.perf_counter()
    lowered.compile()
    return middle - start, time.perf_counter() - middle


def measure(row: Row) -> dict:
    both = row.ours, row.peers["jaxlie"]
    tries = [[first_call(f, row.arguments) for f in both] for _ in cases(range(2))]
    ours, theirs = np.min(tries, axis=0)
    cells = {who: "{:.2f} + {:.2f}".format(*x) for who, x in (("jaxrot", ours), ("jaxlie", theirs))}
    return {"program": row.name, **cells, "ratio": ours.sum() / theirs.sum()}


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    print_machine()
    pairs = (so3, SO3), (quat, SO3), (se3, SE3), (quat_pose, SE3)
    suites = {
        "the gradient of exp, compose and log": [gradient_row(*pair) for pair in pairs],
        "simulators": simulators.rows(),
    }
    for title, rows in suites.items():
        print_table(
            f"{title}: tracing + compiling", table := list(map(measure, cases(rows))), ".2f"
        )
        print(f"\ngeometric mean: {geometric_mean(x['ratio'] for x in table):.2f}")
