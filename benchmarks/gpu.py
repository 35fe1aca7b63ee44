"""Compile for an NVIDIA H100 without one, and count what each program launches.

Nothing runs, so the only time that is measured is the compiler's. The estimates are XLA's own, of
the kernels alone. It needs JAX's CUDA plugin at JAX's version, and `ptxas` on the PATH.
"""

import os
import sys
import time
from functools import cache
from pathlib import Path

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks import programs, workloads
from benchmarks.core import core_rows, projection_rows
from benchmarks.timing import Row, cases, print_tables, usually, with_means
from jaxrot import factorgraph, so3
from tests.compiled import Cost, cost_of, loops_with_collectives
from tests.graphs import torus

ITEMS = usually(2**20, tiny=2**10)
FLAGS = "--xla_gpu_autotune_level=0 --xla_gpu_collect_cost_model_stats=true"


@cache
def absent_devices() -> list:
    description = Path(__file__).with_name("h100.txtpb").read_text()
    try:
        return topologies.get_topology_desc(
            platform="cuda", target_config=description, topology="1x1x2"
        ).devices
    except (RuntimeError, NotImplementedError) as error:
        sys.exit(f"No CUDA compiler ({error}). `make bench-gpu` installs JAX's.")


def inspect(function, arguments) -> tuple[Cost, float]:
    """Also the seconds to trace and compile it with nothing cached."""
    sharding = jax.sharding.make_single_device_sharding(absent_devices()[0])
    specs = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, jax.typeof(x).dtype, sharding=sharding), arguments
    )
    jax.clear_caches()
    start = time.perf_counter()
    program = jax.jit(lambda *x: function(*x)).lower(*specs).compile()
    took = time.perf_counter() - start
    return cost_of(program.as_text()), took


def compared(row: Row) -> dict:
    """The best peer is the one with the fewest launches, or with the least estimate."""
    ours, took = inspect(row.ours, row.arguments)
    line = {"row": row.name, "launches": ours.launches, "estimate (µs)": ours.estimate}
    line |= {"open loops": ours.open_loops, "compiling (s)": took}
    if theirs := {name: inspect(f, row.arguments) for name, f in row.peers.items()}:
        line["launches ÷ best peer's"] = ours.launches / min(x.launches for x, _ in theirs.values())
        line["estimate ÷ best peer's"] = ours.estimate / min(x.estimate for x, _ in theirs.values())
    return line | (
        {"compiling ÷ jaxlie's": took / theirs["jaxlie"][1]} if "jaxlie" in theirs else {}
    )


def rollouts() -> list[dict]:
    """The simulators' programs, compiled for an H100."""
    table = list(map(compared, cases(workloads.simulators())))
    return with_means(table, *(k for k in table[0] if "÷" in k))


def uses() -> list[dict]:
    """Heads, averages and solves. A loop with no known trip count is counted once."""
    solves = programs.fits(1024), programs.large_graph(usually(100, tiny=3))
    suite = [
        *programs.head_steps(so3.identity(256)),
        *programs.averages(100 * programs.CHUNK, programs.CHUNK),
        *map(programs.with_gradient, solves),
    ]
    return list(map(compared, cases(suite)))


def core() -> list[dict]:
    """Single operations."""
    return list(map(compared, cases(core_rows(ITEMS) + projection_rows(ITEMS))))


def two_devices() -> list[dict]:
    """Devices that disagreed on whether a loop goes on would wait for each other for ever."""
    mesh, graph = jax.sharding.Mesh(absent_devices(), "d"), torus(10)

    def solve(measurements):
        return factorgraph.solve(programs.first_held(graph, measurements), mesh=mesh)

    whole = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    spec = jax.ShapeDtypeStruct(graph.measurements.shape, np.float32, sharding=whole)
    loops = loops_with_collectives(jax.jit(solve).lower(spec).compile().as_text())
    return [{"loops with collectives": len(loops), "whose end all agree on": sum(loops.values())}]


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {FLAGS}"
    print_tables(rollouts, uses, core, two_devices)
