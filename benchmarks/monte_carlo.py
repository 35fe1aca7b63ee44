"""Throughput of the distributions, time and peak memory of `expectation`, and `posterior`."""

import time
from functools import partial

import jax
import jax.numpy as jnp

from benchmarks.timing import (
    ITEMS,
    cases,
    compiled,
    in_fresh_process,
    print_machine,
    print_table,
    race,
    usually,
)
from jaxrot import distributions, montecarlo, sample, so3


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


def sample_gradient(F, count: int) -> dict:
    def draw(F, key):
        return distributions.MatrixFisher(F).sample(key, (count,) if F.ndim == 2 else ())

    def loss(F, key):
        return jnp.sin(draw(F, key)).sum()

    calls = {"sample": draw, "gradient": jax.grad(loss)}
    times = race({name: compiled(f, F, jax.random.key(0)) for name, f in calls.items()})
    sharing = "shared" if F.ndim == 2 else "one for each"
    return {"F": sharing, "samples": count, "ratio": times["gradient"] / times["sample"]}


def weighing(name: str, fn, F) -> dict:
    """The likelihood and the integrands are nearly free, which is the worst case for the ratio."""

    def log_likelihood(R):
        return jnp.sum(F * R)

    def both(R):
        return log_likelihood(R), fn and fn(R)

    calls = {
        "expectation": lambda key: montecarlo.expectation(both, key, 2**20),
        "posterior": lambda key: montecarlo.posterior(log_likelihood, key, 2**20, fn),
    }
    times = race({k: compiled(f, jax.random.key(0)) for k, f in calls.items()}, budget=8)
    return {"fn": name, "ratio": times["posterior"] / times["expectation"]}


def beside_its_bits(n: int = usually(2**20, tiny=2**15), chunk: int = 2**15) -> dict:
    """Three numbers for each rotation, in chunks, which is the fastest way for JAX to draw them."""

    def bits(key):
        def add(k, so_far):
            return so_far + jax.random.uniform(jax.random.fold_in(key, k), (3, chunk)).sum()

        return jax.lax.fori_loop(0, n // chunk, add, 0.0)

    integrands = {"the trace": jnp.trace, "the angle": so3.angle, "R": lambda R: R}
    calls = {k: partial(montecarlo.expectation, fn, n=n) for k, fn in cases(integrands.items())}
    times = race({k: compiled(f, jax.random.key(0)) for k, f in {"bits": bits, **calls}.items()}, 4)
    return {name: times[name] / times["bits"] for name in calls}


def mixtures() -> dict:
    def draw(count):
        parts = distributions.MatrixFisher(10 * sample.spiral(count))
        mixture = distributions.Mixture(jnp.zeros(count), parts)
        return compiled(lambda d, key: d.sample(key, ITEMS), mixture, jax.random.key(0))

    times = race({count: draw(count) for count in (100, 1000)})
    return {"1,000 components over 100": times[1000] / times[100]}


def stream(n: int) -> dict:
    run = compiled(lambda key: montecarlo.expectation(jnp.trace, key, n), jax.random.key(0))
    start = time.perf_counter()
    mean, stderr, _ = jax.block_until_ready(run())
    seconds = time.perf_counter() - start
    return {
        "n": f"{n:,}",
        "seconds": seconds,
        "ns each": 1e9 * seconds / n,
        "error ÷ stderr": float(mean / stderr),
    }


def main() -> None:
    print_machine()
    table = [in_fresh_process(stream, 10**power) for power in usually([7, 8], tiny=[3])]
    print_table("expectation of the trace, whose exact value is 0", table)
    print_table(
        "time of expectation, over that of JAX's random numbers", [beside_its_bits()], ".2f"
    )
    print_table("time of a mixture's samples", [mixtures()], ".2f")
    mean = so3.exp([0.4, -2.0, 1.0])
    each = {
        "IsotropicGaussian": distributions.IsotropicGaussian(mean, 0.5),
        "TangentNormal": distributions.TangentNormal(mean, 0.25 * jnp.eye(3)),
        **{f"MatrixFisher, {k:g}": distributions.MatrixFisher(k * mean) for k in (1, 10, 1e4)},
    }
    print_table("cost in uniform samples", [costs(*pair) for pair in cases(each.items())])
    F = mean * jnp.array([[5.0, 2, 1]])
    draws = [(F, 256), (F, 4096), (F, ITEMS), (jnp.tile(F, (4096, 1, 1)), 4096)]
    table = [sample_gradient(*x) for x in cases(draws)]
    print_table("time of a gradient through MatrixFisher.sample, over that of the sample", table)
    integrands = {
        "none": None,
        "the trace": jnp.trace,
        "R": lambda R: R,
        "64 numbers": lambda R: jnp.arange(64.0) * R[0, 0],
    }
    table = [weighing(*pair, F) for pair in cases(integrands.items())]
    print_table("time of posterior, over that of expectation of the same values", table, ".2f")


if __name__ == "__main__":
    main()
