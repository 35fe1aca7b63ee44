"""An eager solve's time and memory as the counts and the sizes of the variables change.

The graph is a loop of 1,000 variables, one point that all of them see, and points that one sees.
"""

import tracemalloc
from functools import partial

import jax
import numpy as np

from benchmarks.timing import cases, print_machine, print_table, race, seconds
from jaxrot import factorgraph

LOOP = 1000


def sighting(place, point, seen):
    return point - place - seen


def make_graph(points: int, extra_size: int) -> factorgraph.FactorGraph:
    """With one more variable of `extra_size` numbers, which the loop's first variable sees."""
    rng, k = np.random.default_rng(0), np.arange(LOOP)
    i, j = np.r_[k, np.arange(1, points) % LOOP], np.r_[0 * k, 1:points]
    factors = [
        factorgraph.between(None, "place", np.c_[k, np.roll(k, 1)], rng.normal(size=(LOOP, 3))),
        factorgraph.Factor(sighting, [("place", i), ("point", j)], (rng.normal(size=(len(i), 3)),)),
        factorgraph.Factor(lambda place, x: x - place.sum(), [("place", 0), ("extra", 0)]),
        factorgraph.prior(None, "place", 0, np.zeros(3)),
    ]
    shapes = {"place": (LOOP, 3), "point": (points, 3), "extra": (1, extra_size)}
    params = {name: np.zeros(shape) for name, shape in shapes.items()}
    return factorgraph.FactorGraph(params, dict.fromkeys(shapes), factors)


def measured(points: int, extra_size: int) -> dict:
    solve = partial(factorgraph.solve, make_graph(points, extra_size))
    first, later = seconds(solve), race({"solve": solve}, budget=0.3)["solve"]
    tracemalloc.start()
    found, peak = solve(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.converged
    sizes = {"points": points, "extra size": extra_size}
    return sizes | {"first (s)": first, "later (s)": later, "NumPy's peak MB": peak / 1e6}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_machine()
    counts = [measured(n, 3) for n in cases([10, 500, 999, 1000, 1001, 1002, 2000, 10_000])]
    print_table("counts", counts, ".3f")
    print_table("sizes", [measured(10, n) for n in cases([1, 3, 10, 30, 100, 300])], ".3f")


if __name__ == "__main__":
    main()
