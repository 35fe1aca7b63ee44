"""`wigner_d` beside e3nn-jax, and the time that each way of integrating takes to reach an error."""

import time
from functools import partial

import e3nn_jax
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.timing import cases, compiled, print_machine, print_table, race, usually
from jaxrot import grids, harmonics, montecarlo, sample


def wigner(degree: int) -> dict:
    R = sample.uniform(jax.random.key(0), (4096 if degree < 20 else 128,))
    start = time.perf_counter()
    both = {"jaxrot": compiled(partial(harmonics.wigner_d, degree), R)}
    compiling = time.perf_counter() - start
    if degree <= 32:
        both["e3nn-jax"] = compiled(e3nn_jax.Irrep(degree, 1).D_from_matrix, R)
    times = race(both, budget=0.3)
    ratio = times.get("e3nn-jax", np.nan) / times["jaxrot"]
    return {
        "degree": degree,
        "µs": 1e6 * times["jaxrot"] / len(R),
        "speed-up": ratio,
        "compiling (s)": compiling,
    }


def smooth(R):
    return jnp.cos(3 * R[0, 1])


def kinked(R):
    return abs(R[0, 1])


def to_reach(fn, exact: float, error: float) -> dict:
    """Milliseconds for the smallest run that gets there. Random points are scaled from one run."""
    key, row = jax.random.key(0), {"integrand": fn.__name__, "error": f"{error:g}"}

    def timed(function, *arguments):
        run = compiled(function, *arguments)
        return run(), 1e3 * race({0: run}, budget=0.1)[0]

    estimate, taken = timed(lambda key: montecarlo.expectation(fn, key, 2**20), key)
    row["random"] = taken * float(estimate.stderr / error) ** 2
    for n in 4 ** np.arange(7, 14):
        estimate, row["quasi-random"] = timed(
            partial(montecarlo.expectation, fn, n=n, quasi=True), key
        )
        if estimate.stderr < error:
            break
    for degree in 8, 12, 16, 32, 64, 128, 256:
        mean, row["quadrature"] = timed(
            lambda R, w: jnp.sum(w * jax.vmap(fn)(R)), *grids.quadrature(degree)
        )
        if abs(mean - exact) < error:
            return row
    return row | {"quadrature": np.nan}


if __name__ == "__main__":
    print_machine()
    degrees = cases([1, 2, 3, 4, 6, 8, 11, 32, 64])
    print_table("wigner_d, float32", list(map(wigner, degrees)), ".2f")
    integrals = cases([(smooth, np.sin(3) / 3), (kinked, 0.5)])
    rows = [to_reach(*x, error=usually(1e-5, tiny=0.01)) for x in integrals]
    print_table("milliseconds to reach an error", rows, ".3g")
