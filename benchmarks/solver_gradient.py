"""The gradient through a solve, in float64. Each row gets a fresh process with no cache.

`--beside FOLDER` also times the jaxrot in that folder, such as an older checkout, in turns.
"""

import argparse
import os
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np

from benchmarks.graphs import last_position, torus
from benchmarks.timing import (
    compiled,
    in_fresh_process,
    in_turns,
    print_machine,
    print_table,
    race,
    seconds,
    usually,
)
from examples.imu_gps import make_drive, make_graph
from jaxrot import factorgraph, io, posegraph, se3

SMALL_GRAPHS = usually(1000, tiny=2)


def through_a_drive():
    """Of a position in the GPS fixes, for a minute's drive with every fifth fix."""
    *readings, stamps, fixes = make_drive(seconds=60)
    graph = make_graph(*readings, stamps, fixes, np.arange(len(fixes)) % 5 == 0)

    def position(fixes):
        motions, walk, gps, bias = graph.factors
        given = replace(graph, factors=[motions, walk, replace(gps, args=(fixes,)), bias])
        return factorgraph.solve(given).params["pose"][32, 0, 3]

    return jax.grad(position), fixes


def gradient_of(name: str):
    """The gradient in the measurements, and the measurements."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    if name == "imu":
        return through_a_drive()
    path = Path(os.environ.get("JAXROT_DATA", "."), name)
    if not name.startswith("problem-"):
        graph = (
            torus(usually(100, tiny=2))
            if name == "torus"
            else posegraph.read_g2o(path.with_suffix(".g2o"), convention="gtsam")
        )
        return jax.grad(partial(last_position, graph=graph)), graph.measurements
    graph = io.read_graph(path.with_suffix(".txt"), convention="gtsam")

    def mean_focal_length(pixels):
        given = replace(graph, factors=[replace(graph.factors[0], args=(pixels,))])
        return factorgraph.solve(given).params["lens"][:, 0].mean()

    return jax.grad(mean_focal_length), graph.factors[0].args[0]


def first_and_later(name: str, way: str) -> dict:
    gradient, x = gradient_of(name)
    call = partial(gradient if way == "eager grad" else jax.jit(gradient), x)
    first, later = seconds(call), np.median([seconds(call) for _ in range(5)])
    assert np.isfinite(call()).all()
    return {"graph": name, "way": way, "first (s)": first, "later (s)": later}


def many_small() -> dict:
    """GTSAM gives no gradient, so it only solves."""
    from benchmarks.pose_graph import gtsam_solver

    jax.config.update("jax_enable_x64", True)
    graph, rng = torus(laps=2, lap=10), np.random.default_rng(0)
    noise = rng.normal(0, 0.01, (SMALL_GRAPHS, len(graph.edges), 6))
    measurements, solvers = jax.device_get(se3.plus(graph.measurements, noise)), []
    with tempfile.TemporaryDirectory() as folder:
        for Z in measurements:
            posegraph.write_g2o(
                path := Path(folder, "small.g2o"),
                replace(graph, measurements=Z),
                convention="gtsam",
            )
            solvers.append(gtsam_solver(path, in_space=True))
    position = partial(last_position, graph=graph)
    return race({
        "GTSAM's solves": lambda: [solve() for solve in solvers],
        "vmap(solve)": compiled(jax.vmap(position), measurements),
        "vmap(grad)": compiled(jax.vmap(jax.grad(position)), measurements),
    })  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    public = ["smallGrid3D", "sphere2500", "problem-21-11315-pre"] * ("JAXROT_DATA" in os.environ)
    parser.add_argument("graphs", nargs="*", default=[*public, "torus", "imu", "small"])
    parser.add_argument("--beside", type=Path)
    options, table = parser.parse_args(), []
    print_machine()
    for name in (x for x in options.graphs if x != "small"):
        for way in ["jit(grad)"] * (name != "imu") + ["eager grad"]:
            table += in_turns(first_and_later, name, way, beside=options.beside)
    print_table("the gradient of a solve", table, ".3g")
    if "small" in options.graphs:
        title = f"seconds for {SMALL_GRAPHS:,} graphs of 20 poses"
        print_table(title, [in_fresh_process(many_small)], ".3g")


if __name__ == "__main__":
    main()
