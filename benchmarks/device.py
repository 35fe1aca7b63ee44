"""Check jaxrot on JAX's default device, and then time it beside its peers.

It needs only JAX, Optax, SciPy and tabulate. It prints each row as it ends, saves all as JSON, and
exits with 1 if any failed. The rows run in a second process, so that one which crashes or hangs
costs only itself.
"""

import argparse
import json
import multiprocessing
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, cached_property, partial
from pathlib import Path
from statistics import geometric_mean

import jax
import numpy as np

from benchmarks import checks, peers, programs, rows, simulators
from benchmarks.timing import ITEMS, compiled, memory_floor, print_table, race
from jaxrot import __version__, quat, so3

Task = tuple[str, str, Callable[[], dict]]
"""The section, the name, and what gives the row."""
SECONDS = 460  # With Python's start and the last table, that is within eight minutes.
CORE = [
    "exp", "exp backward", "log", "log backward", "quaternion → matrix", "matrix → quaternion",
    "Euler → matrix", "matrix → Euler", "quaternion product", "quaternion apply", "matrix product",
    "uniform sampling",
]  # fmt: skip
PROJECTION = ["projection", "projection backward"]
MOST_ITEMS = 2**24  # Their matrices are twelve times an H100's cache.
BYTES_FOR_AN_ITEM = 2048  # All the rows' arguments, and the largest of a peer's temporaries.


def items_that_fill(device) -> int:
    if device.platform == "cpu":
        return ITEMS
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**33)
    return min(MOST_ITEMS, 1 << (memory // BYTES_FOR_AN_ITEM).bit_length() - 1)


def cause(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0][:200]


def checked(check: Callable[..., checks.Errors], *arguments) -> dict:
    errors = check(*arguments)
    missed = [name for name, (found, limit) in errors.items() if not found <= limit]
    found = {name: {"found": x, "limit": limit} for name, (x, limit) in errors.items()}
    return {"errors": found} | (
        {"failed": f"over the limit: {', '.join(missed)}"} if missed else {}
    )


class Program:
    """A row that is built and compiled at its first use, which a check and a timing share."""

    def __init__(self, build: Callable[[], rows.Row]):
        self.build = build

    @cached_property
    def row(self) -> rows.Row:
        row = self.build()
        return replace(row, arguments=jax.device_put(row.arguments))

    @cached_property
    def first_call(self) -> tuple[Callable, float]:
        row, start = self.row, time.perf_counter()
        jax.block_until_ready((run := compiled(row.ours, *row.arguments))())
        return run, time.perf_counter() - start

    def checked(self, check: Callable[..., checks.Errors]) -> dict:
        return checked(check, self.first_call[0], self.row)

    def timed(self, items: int | None = None, beside_a_copy: bool = False) -> dict:
        """A peer that fails is named, and left out."""
        row, (run, seconds), skipped = self.row, self.first_call, {}
        if not all(np.isfinite(x.sum()) for x in jax.tree.leaves(run())):
            raise FloatingPointError("the result is not finite")
        contenders = {"jaxrot": run}
        if beside_a_copy:
            contenders["copy"] = memory_floor(row.ours, *row.arguments)
        for name, peer in row.peers.items():
            try:
                jax.block_until_ready((call := compiled(peer, *row.arguments))())
                contenders[name] = call
            except Exception as error:
                skipped[name] = cause(error)
        times = race(contenders, budget=0.5)
        result = {"first call (s)": seconds, "ms": {k: 1e3 * t for k, t in times.items()}}
        if ran := [name for name in row.peers if name in times]:
            best = min(ran, key=times.get)
            result |= {"best peer": best, "speed-up": times[best] / times["jaxrot"]}
        if beside_a_copy:
            result["× copy"] = times["jaxrot"] / times["copy"]
        if items:
            result["items a second"] = items / times["jaxrot"]
        return result | ({"skipped": skipped} if skipped else {})


def named(suite: Callable[[], list[rows.Row]], name: str) -> Program:
    return Program(lambda: next(row for row in suite() if row.name == name))


def tasks(items: int, is_cpu: bool) -> Iterator[Task]:
    """Nothing runs until a task is called."""
    batch, laps = max(2, items // 2**14), min(100, max(3, items // 2**14))
    solves = {
        "a batch of fits": (partial(programs.fits, batch), checks.least_squares),
        "a batch of small graphs": (partial(programs.small_graphs, batch), checks.small_graphs),
        "a large graph": (partial(programs.large_graph, laps), partial(checks.large_graph, laps)),
    }
    gradients = {
        name: Program(lambda build=build: programs.with_gradient(build()))
        for name, (build, _) in solves.items()
    }
    yield "checks", "exp from 0 to π", partial(checked, checks.exp)
    yield "checks", "log of exp, matrices", partial(checked, checks.log_of_exp, so3)
    yield "checks", "log of exp, quaternions", partial(checked, checks.log_of_exp, quat)
    for check in (
        checks.half_turns,
        checks.projection,
        checks.subnormal_weights,
        checks.drift,
        checks.averages,
    ):
        yield "checks", check.__name__.replace("_", " "), partial(checked, check)
    for name, (_, check) in solves.items():
        yield "checks", name, partial(gradients[name].checked, check)

    # A library's SVD takes seconds for as many matrices as the other rows have.
    few = items if is_cpu else max(1, items // 16)
    for suite, count, names in [(rows.core, items, CORE), (rows.projection, few, PROJECTION)]:
        suite = cache(partial(suite, count))
        for name in names:
            yield "core", name, partial(named(suite, name).timed, count, beside_a_copy=True)

    steps = cache(lambda: programs.head_steps(so3.exp(programs.draw(0, max(2, items // 2**12), 3))))
    for name in "6D head, training step", "9D head, training step":
        yield "uses", name, named(steps, name).timed
    for name in "1,000 bodies, 100 steps", "1,000 bodies, 100 steps, gradient":
        yield "uses", name, named(simulators.rows, name).timed
    n, chunk = 16 * items, min(items, 2**15 if is_cpu else programs.CHUNK)
    for k, name in enumerate(["expectation", "posterior"]):
        yield "uses", name, partial(Program(lambda k=k: programs.averages(n, chunk)[k]).timed, n)
    for name, program in gradients.items():
        yield "uses", f"{name}, gradient", program.timed
    for name, (build, _) in solves.items():
        yield "uses", name, Program(build).timed


def work(pipe, items: int | None, pattern: str, first: int) -> None:
    """Send what the machine is and what will run, and then each row from the `first` on."""
    device = jax.devices()[0]
    items = items or items_that_fill(device)
    chosen = [
        x for x in tasks(items, device.platform == "cpu") if re.search(pattern, f"{x[0]}: {x[1]}")
    ]
    peers.mjx_math(), peers.scipy_takes_jax_arrays()
    machine = {"jaxrot": __version__, "jax": jax.__version__, "device": device.device_kind}
    pipe.send(machine | {"items": items, "skipped": peers.SKIPPED, "rows": [x[:2] for x in chosen]})
    for *_, task in chosen[first:]:
        try:
            pipe.send(task())
        except Exception as error:
            pipe.send({"failed": cause(error)})


def results(target: Callable, arguments: tuple, seconds: float) -> Iterator[dict]:
    """What `target` sends first, and then a result for each of its rows, within so many seconds.

    A row may take a third of them. After one that crashes or hangs, a new process goes on.
    """
    deadline, context = time.monotonic() + seconds, multiprocessing.get_context("spawn")
    header, done = None, 0

    def received(pipe) -> dict:
        if not pipe.poll(max(0, min(seconds / 3, deadline - time.monotonic()))):
            raise TimeoutError("it ran out of time")
        return pipe.recv()

    while header is None or (done < len(header["rows"]) and time.monotonic() < deadline):
        pipe, other_end = context.Pipe(duplex=False)
        process = context.Process(target=target, args=(other_end, *arguments, done))
        process.start()
        other_end.close()
        try:
            first = received(pipe)
            if header is None:
                yield (header := first)
            while done < len(header["rows"]):
                yield received(pipe)
                done += 1
        except (EOFError, TimeoutError) as error:
            if header is None:
                sys.exit("JAX did not start on its default device.")
            yield {"failed": str(error) or "its process crashed"}
            done += 1
        finally:
            process.kill()
            process.join()
    for _ in header["rows"][done:]:
        yield {"failed": "no time was left for it"}


def describe(result: dict) -> str:
    parts = [f"FAILED ({result['failed']})"] if "failed" in result else []
    parts += [
        f"{k} {x['found']:.2g} of {x['limit']:.3g}" for k, x in result.get("errors", {}).items()
    ]
    parts += [f"{name} {ms:.3g} ms" for name, ms in result.get("ms", {}).items()]
    parts += [f"skipped {name} ({why})" for name, why in result.get("skipped", {}).items()]
    return "; ".join(parts)


def summarise(found: list[dict]) -> None:
    columns = "speed-up", "best peer", "× copy", "items a second", "first call (s)"
    for section in "core", "uses":
        timed = [x for x in found if x["section"] == section and "ms" in x]
        table = [
            {"row": x["row"], "ms": x["ms"]["jaxrot"]} | {k: x[k] for k in columns if k in x}
            for x in timed
        ]
        if table:
            print_table(section, table, ".3g")
        # Projection is so far ahead that it would hide the rest.
        raced = [x for x in timed if "speed-up" in x and x["row"] not in PROJECTION]
        if raced:
            mean = geometric_mean(x["speed-up"] for x in raced)
            print(f"\ngeometric mean of {len(raced)} speed-ups: {mean:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="only rows that match it")
    parser.add_argument("--save", type=Path, default=Path("device.json"))
    parser.add_argument(
        "--items", type=int, help="all sizes follow from it; by default it fills the device"
    )
    parser.add_argument("--seconds", type=float, default=SECONDS, help="the limit for the whole")
    options = parser.parse_args()
    os.environ["SCIPY_ARRAY_API"] = "1"
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # So that a first call is one.
    stream = results(work, (options.items, options.pattern), options.seconds)
    header, found = next(stream), []
    if not header["rows"]:
        parser.error(f"no row matches {options.pattern!r}")
    print("jaxrot {jaxrot} with JAX {jax} on {device}, {items:,} items".format_map(header))
    print(describe(header) or "No peer is skipped.", flush=True)
    for (section, name), result in zip(header["rows"], stream, strict=True):
        print(f"{section}: {name}: {describe(result)}", flush=True)
        found.append({"section": section, "row": name} | result)
        options.save.write_text(json.dumps(header | {"rows": found}, indent=1))
    summarise(found)
    if failed := [f"{x['section']}: {x['row']}" for x in found if "failed" in x]:
        sys.exit(f"\nFailed: {'; '.join(failed)}. The rest is in {options.save}.")
    print(f"\nAll {len(found)} rows ran, and are in {options.save}.")


if __name__ == "__main__":
    main()
