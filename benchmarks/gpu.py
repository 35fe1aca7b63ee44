"""Compile for an NVIDIA H100 without one, and count what each program launches.

Nothing runs, so the only time that is measured is the compiler's. The estimates are XLA's own, of
the kernels alone. It needs JAX's CUDA plugin at JAX's version, and `ptxas` on the PATH.
"""

import argparse
import os
import sys
import time
from pathlib import Path
from statistics import geometric_mean

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks import native, programs, rows, simulators
from benchmarks.collectives import loops_with_collectives
from benchmarks.graphs import torus
from benchmarks.launches import Cost, cost_of
from benchmarks.timing import cases, compiled_for, print_table, usually
from jaxrot import factorgraph, so3

ITEMS = usually(2**20, tiny=2**10)
FLAGS = "--xla_gpu_autotune_level=0 --xla_gpu_collect_cost_model_stats=true"


def inspect(device, function, arguments) -> tuple[Cost, float, float]:
    """Also the seconds to trace and compile it with nothing cached, and its temporary MB."""
    jax.clear_caches()
    start = time.perf_counter()
    program = compiled_for(device, lambda *x: function(*x), arguments)
    seconds = time.perf_counter() - start
    return cost_of(program.as_text()), seconds, program.memory_analysis().temp_size_in_bytes / 1e6


def compared(device, row: rows.Row) -> dict:
    """The best peer is the one with the fewest launches, or with the least estimate."""
    ours, seconds, megabytes = inspect(device, row.ours, row.arguments)
    line = {"row": row.name, "launches": ours.launches, "estimate (µs)": ours.estimate}
    line |= {"open loops": ours.open_loops, "temporary MB": megabytes, "compiling (s)": seconds}
    if theirs := [inspect(device, f, row.arguments)[0] for f in row.peers.values()]:
        line["launches ÷ best peer's"] = ours.launches / min(x.launches for x in theirs)
        line["estimate ÷ best peer's"] = ours.estimate / min(x.estimate for x in theirs)
    return line


def with_compiling(device, row: rows.Row) -> dict:
    """The two take turns, and the quicker of two tries counts."""
    both = row.ours, row.peers["jaxlie"]
    tries = [[inspect(device, f, row.arguments)[1] for f in both] for _ in cases(range(2))]
    ours, theirs = np.min(tries, axis=0)
    return compared(device, row) | {"compiling ÷ jaxlie's": ours / theirs}


def of_simulators(devices) -> list[dict]:
    table = [with_compiling(devices[0], row) for row in cases(simulators.rows())]
    means = {k: geometric_mean(x[k] for x in table) for k in table[0] if "÷" in k}
    return [*table, {"row": "geometric mean"} | means]


def of_tools(devices) -> list[dict]:
    slopes = programs.alignments(256), programs.skeletons(64), programs.fits(1024)
    suite = [
        *programs.head_steps(so3.identity(256)),
        *map(programs.with_gradient, slopes),
        programs.running_product(4096),
        *programs.averages(100 * programs.CHUNK, programs.CHUNK),
    ]
    return [compared(devices[0], row) for row in cases(suite)]


def core_rows() -> list[rows.Row]:
    return cases(rows.core(ITEMS) + rows.projection(ITEMS))


def of_core(devices) -> list[dict]:
    return [compared(devices[0], row) for row in core_rows()]


def of_solves(devices) -> list[dict]:
    """A loop with no known trip count is counted once, so these are the least that they launch."""
    graphs = (programs.large_graph(usually(100, tiny=3), x) for x in cases([False, True]))
    return [compared(devices[0], programs.with_gradient(row)) for row in graphs]


def of_native_functions(devices) -> list[dict]:
    """Launches / estimate, with the GPU's own functions in place of the polynomials."""

    def describe(*program) -> str:
        return "{0.launches} / {0.estimate:.0f}".format(inspect(devices[0], *program)[0])

    return native.compare(core_rows(), describe)


def of_a_mesh(devices) -> list[dict]:
    """Devices that disagreed on whether a loop goes on would wait for each other for ever."""
    mesh, graph = jax.sharding.Mesh(devices, "d"), torus(10)

    def solve(measurements):
        return factorgraph.solve(programs.first_held(graph, measurements), mesh=mesh)

    whole = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    spec = jax.ShapeDtypeStruct(graph.measurements.shape, np.float32, sharding=whole)
    loops = loops_with_collectives(jax.jit(solve).lower(spec).compile().as_text())
    return [{"loops with collectives": len(loops), "whose end all agree on": sum(loops.values())}]


TABLES = {
    "simulators": of_simulators,
    "tools": of_tools,
    "core": of_core,
    "solves": of_solves,
    "mesh": of_a_mesh,
    "native": of_native_functions,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; by default all")
    chosen = parser.parse_args().tables or TABLES
    if unknown := set(chosen) - set(TABLES):
        parser.error(f"unknown tables: {', '.join(unknown)}")
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {FLAGS}"
    jax.devices()  # Loads the plugin.
    description = Path(__file__).with_name("h100.txtpb").read_text()
    try:
        topology = topologies.get_topology_desc(
            platform="cuda", target_config=description, topology="1x1x2"
        )
    except (RuntimeError, NotImplementedError) as error:
        sys.exit(f"No CUDA compiler ({error}). `make bench-gpu` installs JAX's.")
    for name in chosen:
        title = f"{name}, compiled for an H100 by JAX {jax.__version__}"
        print_table(title, TABLES[name](topology.devices), ".3f")


if __name__ == "__main__":
    main()
