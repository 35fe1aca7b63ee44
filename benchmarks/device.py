"""Check jaxrot on JAX's default device, and then time it beside its peers.

It needs only JAX, Optax, SciPy and tabulate. It prints each row as it ends, saves all as JSON, and
exits with 1 if any failed. The rows run in a second process, so that one which crashes or hangs
costs only itself.
"""

import argparse
import itertools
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
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from scipy.special import i0, i1

from benchmarks import core, peers, programs, workloads
from benchmarks.timing import ITEMS, Row, compiled, memory_floor, print_table, race
from jaxrot import __version__, factorgraph, fit, heads, montecarlo, posegraph, quat, se3, so2, so3
from tests.graphs import torus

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


Errors = dict[str, tuple[float, float]]
"""What a check gives: its errors against float64 from NumPy and SciPy, as (found, limit)."""
EPS = float(np.finfo(np.float32).eps)
HATS = np.cross(np.eye(3)[None], np.eye(3)[:, None])
AXES = np.array([[1, 0, 0], [0, 0, -1], [2, -6, 3], [-8, 4, 1]]) / [[1], [1], [7], [9]]
# The square of 1e-20 is subnormal.
ANGLES = np.array([0, 1e-30, 1e-20, 1e-8, 1e-3, 1, 2, 3, np.pi - 1e-3, np.pi - 1e-6])
SWEEP = np.float32(ANGLES[:, None, None] * AXES).reshape(-1, 3)
ORDERS = "value", "Jacobian", "Hessian"


def worst(found, exact) -> float:
    """In units of max(1, |exact|)."""
    return float(np.max(abs(np.float64(found) - exact) / np.maximum(1, abs(exact))))


def exact_exp(v) -> list[np.ndarray]:
    """With two derivatives, which are blocks of the exponential of a block triangular matrix."""
    A, zero = np.tensordot(np.float64(v), HATS, 1), np.zeros((3, 3))
    pairs = itertools.product(HATS, HATS)
    blocks = [expm(np.block([[A, E, zero], [zero, A, F], [zero, zero, A]]))[:3] for E, F in pairs]
    R, first, second = np.split(np.reshape(blocks, (3, 3, 3, 9)).transpose(2, 3, 0, 1), 3, axis=1)
    return [R[..., 0, 0], first[..., 0], second + second.mT]


def derivatives(function: Callable, exact: Callable, limits: tuple[int, ...]) -> Errors:
    def orders(v):
        return function(v), jax.jacrev(function)(v), jax.jacfwd(jax.jacrev(function))(v)

    found, truths = jax.jit(jax.vmap(orders))(SWEEP), zip(*map(exact, SWEEP), strict=True)
    each = zip(ORDERS, found, truths, limits, strict=True)
    return {f"{name}, eps": (worst(x, np.array(y)) / EPS, limit) for name, x, y, limit in each}


def exp() -> Errors:
    return derivatives(so3.exp, exact_exp, (4, 8, 32))


def log_of_exp(group) -> Errors:
    def exact(v):
        return np.float64(v), np.eye(3), np.zeros((3, 3, 3))

    return derivatives(lambda v: group.log(group.exp(v)), exact, (8, 16, 64))


def half_turns() -> Errors:
    """The gradient of half the squared angle is the rotation vector, on the same side of π."""

    def energy(change, R):
        v = so3.log(so3.plus(R, change))
        return (v * v).sum() / 2, v

    axes = Rotation.random(10_000, rng=0).apply([1, 0, 0])
    R = np.float32(Rotation.from_rotvec(np.pi * axes).as_matrix())
    slope, v = jax.device_get(jax.jit(jax.grad(energy, has_aux=True))(np.float32(0 * axes), R))
    # The limits are those of `log`, for a result of length π.
    return {
        "value, eps": (worst(Rotation.from_rotvec(np.float64(v)).as_matrix(), R) / EPS, 8 * np.pi),
        "gradient, eps": (worst(slope, v) / EPS, 16 * np.pi),
    }


def projection() -> Errors:
    """Half of the matrices are rotations but for rounding."""
    noise = np.random.default_rng(0).normal(size=(20_000, 3, 3))
    M = np.float32(
        Rotation.random(len(noise), rng=0).as_matrix()
        + np.resize([0, 1], len(noise))[:, None, None] * noise
    )
    U, s, Vt = np.linalg.svd(np.float64(M))
    U[..., 2] *= (flip := np.linalg.det(U @ Vt))[:, None]
    condition = s[:, :1, None] / (s[:, 1] + flip * s[:, 2])[:, None, None]
    error = abs(np.float64(so3.project(M)) - U @ Vt) / condition
    return {"per unit of condition, eps": (float(error.max()) / EPS, 8)}


def subnormal_weights() -> Errors:
    """They count as zero."""
    target, source = jax.device_get(programs.clouds(200, 8))
    weights = np.float32(np.exp([0, -1, -2, -94, -95, -96, -97, -98]))
    found = fit.align_points(source, target, weights).rotation
    exact = kabsch(target[:, :3], source[:, :3], np.float64(weights[:3]))[0]
    return {"rotation": (worst(found, exact), 1e-4)}


def drift() -> Errors:
    deviations = np.array([0.003, 0.02, 0.25])[:, None, None]
    v = deviations * np.random.default_rng(0).normal(size=(100_000, 3))
    R = expm_of(v)
    steps = {
        "so3.exp": (so3.exp, v),
        "se3.exp": (se3.exp, np.c_[v, v]),
        "quat.to_matrix": (lambda v: quat.to_matrix(quat.exp(v)), v),
        "so3.project": (so3.project, R),
        "so2.project": (so2.project, expm_of(v * [0, 0, 1])[..., :2, :2]),
        "heads.from_6d": (heads.from_6d, R[..., :2, :].reshape(*v.shape[:2], 6)),
    }
    biases = {
        name: (np.linalg.det(np.float64(jax.jit(f)(np.float32(x)))) - 1).mean(axis=1)
        for name, (f, x) in steps.items()
    }
    return {f"{name}, mean of det − 1": (float(abs(x).max()), 5e-9) for name, x in biases.items()}


def expm_of(v: np.ndarray) -> np.ndarray:
    return Rotation.from_rotvec(v.reshape(-1, 3)).as_matrix().reshape(*v.shape, 3)


def averages() -> Errors:
    """Over uniform rotations, E[tr R] = 0 and E[exp tr R] = e·(I₀(2) − I₁(2))."""
    key, options = jax.random.key(0), {"n": 2**22 + 1, "chunk_size": programs.CHUNK}
    mean, stderr, n = montecarlo.expectation(jax.numpy.trace, key, **options)
    found = montecarlo.posterior(jax.numpy.trace, key, **options)
    miss = found.log_evidence - (1 + np.log(i0(2) - i1(2)))
    return {
        "mean, standard errors": (float(abs(mean / stderr)), 4),
        "standard error": (float(abs(stderr * n**0.5 - 1)), 0.01),
        "evidence, standard errors": (float(abs(miss / found.log_evidence_stderr)), 4),
    }


def kabsch(target, source, weights=None) -> tuple[np.ndarray, np.ndarray]:
    """The best rotations and translations of clouds, in closed form."""
    w = np.ones(source.shape[1]) if weights is None else weights
    b, a = (np.average(np.float64(x), 1, w, keepdims=True) for x in (target, source))
    U, _, Vt = np.linalg.svd(((target - b) * w[:, None]).mT @ (source - a))
    U[..., 2] *= np.linalg.det(U @ Vt)[:, None]
    return U @ Vt, (b - a @ (U @ Vt).mT)[:, 0]


def solver(found: tuple, x, exact: Callable) -> Errors:
    """A value and the gradient of its sum of squares, against `exact` and its differences at x."""
    (value, slope), x = jax.device_get(found), np.float64(x)
    # Along the gradient itself, so that the two cannot agree by both being small.
    direction = np.float64(slope) / np.linalg.norm(slope)
    ahead, behind = (np.sum(exact(x + h * direction) ** 2) for h in (1e-5, -1e-5))
    return {
        "optimum": (worst(value, exact(x)), 1e-4),
        "gradient": (float(abs(np.linalg.norm(slope) * 2e-5 / (ahead - behind) - 1)), 1e-3),
    }


def least_squares(run: Callable, row) -> Errors:
    target, source = jax.device_get(row.arguments)
    return solver(run(), target, lambda target: kabsch(target, source)[1])


def small_graphs(run: Callable, row) -> Errors:
    """The reference is an eager solve of the first, whose linear algebra is NumPy's."""
    graph = torus(laps=2, lap=10)

    def exact(measurements):
        with jax.enable_x64(True):
            wide = programs.first_held(replace(graph, poses=np.float64(graph.poses)), measurements)
            return np.float64(factorgraph.solve(wide, tolerance=1e-15).params["T"][-1, 0, -1])

    return solver([x[0] for x in run()], row.arguments[0][0], exact)


def large_graph(laps: int, run: Callable, row) -> Errors:
    """Against an eager solve, too."""
    graph = torus(laps)

    def exact(measurements):
        with jax.enable_x64(True):
            wide = replace(graph, poses=np.float64(graph.poses), measurements=measurements)
            return np.float64(posegraph.solve(wide, tolerance=1e-15).params[-1, 0, -1])

    return solver(run(), row.arguments[0], exact)


def items_that_fill(device) -> int:
    if device.platform == "cpu":
        return ITEMS
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**33)
    return min(MOST_ITEMS, 1 << (memory // BYTES_FOR_AN_ITEM).bit_length() - 1)


def cause(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0][:200]


def checked(check: Callable[..., Errors], *arguments) -> dict:
    errors = check(*arguments)
    missed = [name for name, (found, limit) in errors.items() if not found <= limit]
    found = {name: {"found": x, "limit": limit} for name, (x, limit) in errors.items()}
    return {"errors": found} | (
        {"failed": f"over the limit: {', '.join(missed)}"} if missed else {}
    )


class Program:
    """A row that is built and compiled at its first use, which a check and a timing share."""

    def __init__(self, build: Callable[[], Row]):
        self.build = build

    @cached_property
    def row(self) -> Row:
        row = self.build()
        return replace(row, arguments=jax.device_put(row.arguments))

    @cached_property
    def first_call(self) -> tuple[Callable, float]:
        row, start = self.row, time.perf_counter()
        jax.block_until_ready((run := compiled(row.ours, *row.arguments))())
        return run, time.perf_counter() - start

    def checked(self, check: Callable[..., Errors]) -> dict:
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


def named(suite: Callable[[], list[Row]], name: str) -> Program:
    return Program(lambda: next(row for row in suite() if row.name == name))


def tasks(items: int, is_cpu: bool) -> Iterator[Task]:
    """Nothing runs until a task is called."""
    batch, laps = max(2, items // 2**14), min(100, max(3, items // 2**14))
    solves = {
        "a batch of fits": (partial(programs.fits, batch), least_squares),
        "a batch of small graphs": (partial(programs.small_graphs, batch), small_graphs),
        "a large graph": (partial(programs.large_graph, laps), partial(large_graph, laps)),
    }
    gradients = {
        name: Program(lambda build=build: programs.with_gradient(build()))
        for name, (build, _) in solves.items()
    }
    yield "checks", "exp from 0 to π", partial(checked, exp)
    yield "checks", "log of exp, matrices", partial(checked, log_of_exp, so3)
    yield "checks", "log of exp, quaternions", partial(checked, log_of_exp, quat)
    for check in (
        half_turns,
        projection,
        subnormal_weights,
        drift,
        averages,
    ):
        yield "checks", check.__name__.replace("_", " "), partial(checked, check)
    for name, (_, check) in solves.items():
        yield "checks", name, partial(gradients[name].checked, check)

    # A library's SVD takes seconds for as many matrices as the other rows have.
    few = items if is_cpu else max(1, items // 16)
    for suite, count, names in [
        (core.core_rows, items, CORE),
        (core.projection_rows, few, PROJECTION),
    ]:
        suite = cache(partial(suite, count))
        for name in names:
            yield "core", name, partial(named(suite, name).timed, count, beside_a_copy=True)

    steps = cache(lambda: programs.head_steps(so3.exp(programs.draw(0, max(2, items // 2**12), 3))))
    for name in "6D head, training step", "9D head, training step":
        yield "uses", name, named(steps, name).timed
    for name in "1,000 bodies, 100 steps", "1,000 bodies, 100 steps, gradient":
        yield "uses", name, named(workloads.simulators, name).timed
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
