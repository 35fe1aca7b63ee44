"""Time per item beside the JAX peers and the memory floor, on JAX's default device."""

import argparse
from statistics import geometric_mean

import jax

from benchmarks import rows
from benchmarks.timing import ITEMS, cases, compiled, memory_floor, print_machine, print_table, race

SUITES = {
    "core": rows.core,
    "projection": rows.projection,
    "eigen": rows.eigen,
    "rigid": rows.rigid,
    "quaternions": rows.quaternions,
    "poses": rows.poses,
    "step": rows.step,
}
LEVEL = 1.5  # A row this close to the memory floor cannot be said to be behind.


def measure(row: rows.Row, items: int) -> dict:
    functions = {"jaxrot": row.ours, **row.peers}
    contenders = {name: compiled(f, *row.arguments) for name, f in functions.items()}
    times = race({"floor": memory_floor(row.ours, *row.arguments), **contenders})
    speed_up = min(times[peer] for peer in row.peers) / times["jaxrot"]
    over_floor = times["jaxrot"] / times["floor"]
    return {
        "row": row.name,
        "speed-up": speed_up,
        "× floor": over_floor,
        "verdict": "ahead" if speed_up >= 1 else "level" if over_floor <= LEVEL else "BEHIND",
    } | {name: 1e9 * time / items for name, time in times.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; by default all")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--items", type=int, default=ITEMS)
    args = parser.parse_args()
    if unknown := set(args.suites) - set(SUITES):
        parser.error(f"unknown suites: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", args.dtype == "float64")
    print_machine()
    results = {}
    for suite in args.suites or SUITES:
        chosen = cases(SUITES[suite](args.items, args.dtype))
        results[suite] = [measure(row, args.items) for row in chosen]
        print_table(f"{suite}: ns per item, {args.items} items of {args.dtype}", results[suite])
        print(f"\ngeometric mean: {geometric_mean(r['speed-up'] for r in results[suite]):.2f}×")


if __name__ == "__main__":
    main()
