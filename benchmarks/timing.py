"""Interleaved timing, and tables."""

import argparse
import multiprocessing
import os
import platform
import random
import resource
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import jax
import jax.numpy as jnp
import numpy as np
from tabulate import tabulate

TINY = bool(os.environ.get("JAXROT_TINY"))
"""Whether the run only has to show that a benchmark works. Its figures then mean nothing."""


def usually(usual, tiny):
    return tiny if TINY else usual


def cases(every: Iterable) -> list:
    """A tiny run takes only the first, because compiling costs the same at any size."""
    return list(every)[: usually(None, tiny=1)]


ITEMS = usually(2**17, tiny=2**13)


@dataclass
class Row:
    name: str
    arguments: tuple
    ours: Callable
    peers: dict[str, Callable] = field(default_factory=dict)

    def backward(self) -> "Row":
        """`jax.vjp` with a random cotangent, which is the first argument."""

        def pull(function):
            def pulled(cotangent, *arguments):
                return jax.vjp(function, *arguments)[1](cotangent)

            return pulled

        out = jax.eval_shape(self.ours, *self.arguments)
        cotangent = jax.random.normal(jax.random.key(1), out.shape, out.dtype)
        peers = {name: pull(peer) for name, peer in self.peers.items()}
        return Row(f"{self.name} backward", (cotangent, *self.arguments), pull(self.ours), peers)


def normal(seed: int, shape: tuple[int, ...]) -> jax.Array:
    return jnp.asarray(np.random.default_rng(seed).standard_normal(shape, np.float32))


def compiled(function: Callable, *arguments) -> Callable[[], object]:
    return partial(jax.jit(function).lower(*arguments).compile(), *arguments)


def calls_of(row: Row) -> dict[str, Callable[[], object]]:
    """jaxrot and its peers, each compiled for the row's arguments."""
    return {k: compiled(f, *row.arguments) for k, f in ({"jaxrot": row.ours} | row.peers).items()}


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(contenders: Mapping[str, Callable[[], object]], budget: float = 2.0) -> dict[str, float]:
    """Each contender's median time. They take turns, so that all meet the same noise."""
    times = {name: [] for name in contenders}
    order, start = list(contenders), time.perf_counter()
    rounds, budget = usually((3, budget), tiny=(1, 0))
    while len(times[order[0]]) < rounds or time.perf_counter() - start < budget:
        random.shuffle(order)
        for name in order:
            seconds(contenders[name])  # Warms the caches and the allocator for this contender.
            times[name].append(seconds(contenders[name]))
    return {name: float(np.median(values)) for name, values in times.items()}


def traffic(function: Callable, *arguments) -> int:
    """The bytes of the inputs and the outputs."""
    arrays = jax.tree.leaves((arguments, jax.eval_shape(function, *arguments)))
    return sum(x.size * x.dtype.itemsize for x in arrays)


def memory_floor(function: Callable, *arguments) -> Callable[[], object]:
    """`x * 2`, reading and writing as many bytes in all as the function must."""
    return compiled(lambda x: x * 2, jax.numpy.ones(traffic(function, *arguments) // 8, np.float32))


def _with_peak_memory(function: Callable[..., dict], *arguments) -> dict:
    result, unit = function(*arguments), 1 if sys.platform == "darwin" else 1024
    return result | {"peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit // 10**6}


def in_fresh_process(function: Callable[..., dict], *arguments) -> dict:
    """A row of a table, with the peak memory of the whole process that made it."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_with_peak_memory, (function, *arguments))


def print_machine() -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next((x.split(": ")[1] for x in lines if x.startswith("model name")), platform.machine())
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device} ({cpu}, {os.cpu_count()} cores)")


def print_table(title: str, rows: list[dict], digits: str = ".1f") -> None:
    print(f"\n{title}\n\n{tabulate(rows, 'keys', 'github', floatfmt=digits)}", flush=True)


def print_tables(*tables: Callable[[], list[dict]]) -> None:
    """Those that the command line names, or all. The first line of a docstring is the title."""
    by_name = {table.__name__: table for table in tables}
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(by_name)}; by default all")
    chosen = parser.parse_args().tables or by_name
    if unknown := set(chosen) - set(by_name):
        parser.error(f"unknown tables: {', '.join(unknown)}")
    print_machine()
    for table in map(by_name.get, chosen):
        print_table(table.__doc__.splitlines()[0], table(), ".3g")


def with_means(table: list[dict], *columns: str) -> list[dict]:
    """With a last row of the geometric means of these columns."""
    means = {k: geometric_mean(row[k] for row in table) for k in columns}
    return [*table, {next(iter(table[0])): "geometric mean"} | means]
