"""Time and memory for reading and writing graphs and trajectories of two sizes."""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.timing import in_fresh_process, print_machine, print_table, usually
from jaxrot import io


def round_trip(kind: str, count: int) -> dict:
    rows = np.random.default_rng(0).uniform(-1, 1, (count, 3)).round(6).tolist()
    line = (
        "EDGE_SE2 {0} {1} {2} {3} {4} 50 0 0 50 0 100"
        if kind == "g2o"
        else "{0}.5 {2} {3} {4} 0 0.6 0 0.8"
    )
    with tempfile.TemporaryDirectory() as folder:
        with open(path := Path(folder) / "file", "w") as file:
            file.writelines(line.format(k, k + 1, *row) + "\n" for k, row in enumerate(rows))
        del rows
        start = time.perf_counter()
        found = io.read_graph(path) if kind == "g2o" else io.read_trajectory(path)
        middle = time.perf_counter()
        plain = None if kind == "g2o" else np.loadtxt(path)
        again = time.perf_counter()
        io.write_graph(path, found) if kind == "g2o" else io.write_trajectory(path, *found[::-1])
    return {
        "format": kind,
        "records": count,
        "read (s)": middle - start,
        "write (s)": time.perf_counter() - again,
        "read ÷ np.loadtxt": "" if plain is None else (middle - start) / (again - middle),
    }


if __name__ == "__main__":
    print_machine()
    counts = usually([10**5, 10**6], tiny=[10])
    table = [in_fresh_process(round_trip, kind, n) for kind in ("g2o", "tum") for n in counts]
    print_table("files", table)
