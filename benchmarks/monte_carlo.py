"""Averages beside a plain loop, the cost of the distributions, and the time to reach an error."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import programs
from benchmarks.timing import ITEMS, calls_of, cases, compiled, print_tables, race, usually
from jaxrot import distributions, grids, montecarlo, sample, so3


def averages() -> list[dict]:
    """Of the trace, beside a plain loop of sums over jaxlie's sampler."""
    n, table = 8 * ITEMS, []
    for row in cases(programs.averages(n, min(ITEMS, 2**15))):
        times = race(calls_of(row))
        own = times["jaxrot"]
        table.append(
            {"row": row.name, "ns a sample": 1e9 * own / n, "speed-up": times["jaxlie"] / own}
        )
    return table


def costs(name: str, distribution) -> dict:
    key = jax.random.key(0)
    times = race(
        {
            "uniform": compiled(lambda key: sample.uniform(key, (ITEMS,)), key),
            "sample": compiled(lambda d, key: d.sample(key, (ITEMS,)), distribution, key),
            "log_prob": compiled(
                lambda d, R: d.log_prob(R), distribution, sample.uniform(key, ITEMS)
            ),
        },
        budget=1,
    )
    return {"distribution": name} | {k: times[k] / times["uniform"] for k in ("sample", "log_prob")}


def samples() -> list[dict]:
    """The cost of each distribution, in uniform samples."""
    mean = so3.exp([0.4, -2.0, 1.0])
    each = {
        "IsotropicGaussian": distributions.IsotropicGaussian(mean, 0.5),
        "TangentNormal": distributions.TangentNormal(mean, 0.25 * jnp.eye(3)),
        **{f"MatrixFisher, {k:g}": distributions.MatrixFisher(k * mean) for k in (1, 10, 1e4)},
    }
    return [costs(*pair) for pair in cases(each.items())]


def sample_gradient(F, count: int) -> dict:
    def draw(F, key):
        return distributions.MatrixFisher(F).sample(key, (count,) if F.ndim == 2 else ())

    def loss(F, key):
        return jnp.sin(draw(F, key)).sum()

    calls = {"sample": draw, "gradient": jax.grad(loss)}
    times = race({name: compiled(f, F, jax.random.key(0)) for name, f in calls.items()})
    sharing = "shared" if F.ndim == 2 else "one for each"
    return {"F": sharing, "samples": count, "ratio": times["gradient"] / times["sample"]}


def gradients() -> list[dict]:
    """The time of a gradient through `MatrixFisher.sample`, over that of the sample."""
    F = so3.exp([0.4, -2.0, 1.0]) * jnp.array([[5.0, 2, 1]])
    return [sample_gradient(x, 4096) for x in cases([F, jnp.tile(F, (4096, 1, 1))])]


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


def integrals() -> list[dict]:
    """Milliseconds to reach an error."""
    exact = cases([(smooth, np.sin(3) / 3), (kinked, 0.5)])
    return [to_reach(*x, error=usually(1e-5, tiny=0.01)) for x in exact]


if __name__ == "__main__":
    print_tables(averages, samples, gradients, integrals)
