"""What the core rows cost under vmap, at other sizes, to compile, and for one eager call."""

import time
from functools import partial

import jax
import numpy as np

from benchmarks import rows
from benchmarks.timing import (
    ITEMS,
    cases,
    compiled,
    memory_floor,
    print_machine,
    print_table,
    race,
    traffic,
    usually,
)


def batched(items: int) -> list[rows.Row]:
    """The rows that map arrays to arrays, which is all but sampling."""
    return cases(row for row in rows.core(items) + rows.projection(items) if row.arguments[0].ndim)


def compile_seconds(row: rows.Row) -> float:
    """From tracing on, with nothing cached, for the value and the gradient together."""
    jax.clear_caches()
    start = time.perf_counter()
    compiled(jax.value_and_grad(lambda *x: (row.ours(*x) ** 3).sum()), *row.arguments)
    return time.perf_counter() - start


def overheads(row: rows.Row) -> dict:
    native, mapped = (compiled(f, *row.arguments) for f in (row.ours, jax.vmap(row.ours)))
    times = race({"native": native, "vmap": mapped})
    temporary = native.func.memory_analysis().temp_size_in_bytes
    result = {
        "row": row.name,
        "vmap ÷ native": times["vmap"] / times["native"],
        "temporary ÷ (in + out)": temporary / traffic(row.ours, *row.arguments),
    }
    if "backward" not in row.name:
        one = [x[0] for x in row.arguments]
        functions = {"jaxrot": row.ours} | {k: f for k, f in row.peers.items() if k == "jaxlie"}
        eager = race({name: partial(f, *one) for name, f in functions.items()}, budget=0.5)
        result["compile with gradient (s)"] = compile_seconds(row)
        result |= {f"eager {name} (µs)": 1e6 * seconds for name, seconds in eager.items()}
    return result


def growth() -> list[dict]:
    table: dict[str, dict] = {}
    for items in usually([10**5, 10**6, 10**7], tiny=[ITEMS]):
        for row in batched(items):
            functions = compiled(row.ours, *row.arguments), memory_floor(row.ours, *row.arguments)
            ours, floor = race(dict(enumerate(functions)), budget=0.5).values()
            cell = f"{1e9 * ours / items:.1f} ({ours / floor:.1f}×)"
            table.setdefault(row.name, {"row": row.name})[f"10^{np.log10(items):.0f}"] = cell
    return list(table.values())


def main() -> None:
    print_machine()
    print_table(f"overheads at {ITEMS} items", [overheads(row) for row in batched(ITEMS)], ".2f")
    print_table("ns per item (and as a multiple of the floor) by number of items", growth())


if __name__ == "__main__":
    main()
