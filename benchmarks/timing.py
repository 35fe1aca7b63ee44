"""Interleaved timing, and tables."""

import contextlib
import multiprocessing
import os
import platform
import random
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path

import jax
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


def compiled(function: Callable, *arguments) -> Callable[[], object]:
    return partial(jax.jit(function).lower(*arguments).compile(), *arguments)


def compiled_for(device, function: Callable, arguments) -> jax.stages.Compiled:
    """For a device that need not be there. Only the arguments' shapes and dtypes count."""
    sharding = jax.sharding.make_single_device_sharding(device)
    specs = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, jax.typeof(x).dtype, sharding=sharding), arguments
    )
    return jax.jit(function).lower(*specs).compile()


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


@contextlib.contextmanager
def compilations() -> Iterator[list]:
    """A list that grows whenever JAX compiles a program, or loads one from its cache on disk."""
    events = []

    def record(event, _, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(record)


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


def in_fresh_process(function: Callable[..., dict], *arguments, beside: Path | None = None) -> dict:
    """A row of a table, with the peak memory of the whole process that made it.

    With `beside`, it runs on the jaxrot in that folder, such as an older checkout.
    """
    with tempfile.TemporaryDirectory() as folder:
        if beside is not None:
            Path(folder, "jaxrot").symlink_to(beside.resolve() / "jaxrot")
        sys.path.insert(0, folder)  # A fresh process inherits the path.
        try:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                return pool.apply(_with_peak_memory, (function, *arguments))
        finally:
            sys.path.remove(folder)


def in_turns(
    function: Callable[..., dict], *arguments, beside: Path | None, rounds: int = 2
) -> list:
    """A row for this jaxrot and one for that `beside` it, each with the least of its numbers."""
    folders = {"this": None} | ({} if beside is None else {beside.name: beside})
    runs = [
        {name: in_fresh_process(function, *arguments, beside=x) for name, x in folders.items()}
        for _ in cases(range(rounds))
    ]
    return [
        {"jaxrot": name} | {key: min(run[name][key] for run in runs) for key in runs[0][name]}
        for name in folders
    ]


def print_machine() -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next((x.split(": ")[1] for x in lines if x.startswith("model name")), platform.machine())
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device} ({cpu}, {os.cpu_count()} cores)")


def print_table(title: str, rows: list[dict], digits: str = ".1f") -> None:
    print(f"\n{title}\n\n{tabulate(rows, 'keys', 'github', floatfmt=digits)}", flush=True)
