"""`least_squares` beside Optimistix's Levenberg–Marquardt, and beside `factorgraph.solve`.

All get the same residual, in JAX's default float32 mode. Each first call has a fresh process with
no cache, and the later calls take turns in one.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.timing import (
    cases,
    in_fresh_process,
    print_machine,
    print_table,
    race,
    seconds,
    usually,
)
from jaxrot import factorgraph, kinematics, optim, se3, so3

JOINTS, CAMERAS = 24, usually(256, tiny=2)
TOLERANCE = 1e-5  # Optimistix's. With less, float32's rounding keeps some solves from ending.


class Problem(NamedTuple):
    residual: Callable
    """Of the unknowns, and of the known and the measured arrays of one item or of all."""
    start: list
    group: Any
    known: np.ndarray
    measured: np.ndarray
    is_batch: bool = False


def poses(rng, count, size):
    """In NumPy, so that making a problem compiles nothing."""
    T = np.tile(np.eye(4), (count, 1, 1))
    T[:, :3, :3] = Rotation.from_rotvec(rng.normal(0, size, (count, 3))).as_matrix()
    T[:, :3, 3] = rng.normal(0, size, (count, 3))
    return T


def hand_eye(count=30) -> Problem:
    """A·X = Y·B, for the camera on the hand and the board in the world: 12 unknowns."""

    def residual(X, Y, A, B):
        return se3.minus(se3.compose(A, X), se3.compose(Y, B))

    rng = np.random.default_rng(0)
    (X, Y), A = poses(rng, 2, 0.4), poses(rng, count, 1.0)
    B = np.linalg.inv(Y) @ A @ X @ poses(rng, count, 0.01)
    return Problem(residual, [np.eye(4), np.eye(4)], se3, A, B)


def inverse_kinematics(count=1) -> Problem:
    """The turns of a skeleton's joints from where they were seen, with a pull towards rest."""
    parents = (-1, 0, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 9, 9, 12, 13, 14, 16, 17, 18, 19, 20, 21)

    def residual(R, bones, seen):
        places = se3.translation(kinematics.forward(se3, parents, se3.from_parts(R, bones)))
        return places - seen, 0.02 * so3.log(R)

    rng = np.random.default_rng(0)
    local, world = poses(rng, JOINTS, 0.3), []
    for T, parent in zip(local, parents, strict=True):
        world.append(T if parent < 0 else world[parent] @ T)
    seen = np.array(world)[:, :3, 3] + rng.normal(0, 0.003, (count, JOINTS, 3))
    bones = np.tile(local[:, :3, 3], (count, 1, 1))
    return Problem(residual, [np.tile(np.eye(3), (JOINTS, 1, 1))], so3, bones, seen)


def cameras(count=50) -> Problem:
    """Each camera's pose from the pixels of known points."""

    def residual(T, point, pixel):
        p = se3.apply(T, point)
        return 500 * p[..., :2] / p[..., 2:] - pixel

    rng = np.random.default_rng(0)
    T, points = poses(rng, CAMERAS, 0.15), rng.normal(size=(CAMERAS, count, 3)) + np.r_[0, 0, 8]
    p = points @ T[:, :3, :3].mT + T[:, None, :3, 3]
    pixels = 500 * p[..., :2] / p[..., 2:] + rng.normal(size=(CAMERAS, count, 2))
    return Problem(residual, [np.eye(4)], se3, points, pixels, is_batch=True)


PROBLEMS = {"hand-eye": hand_eye, "kinematics": inverse_kinematics, "cameras": cameras}


def by_least_squares(problem: Problem, known, measured):
    def residual(x, *data):
        return problem.residual(*x, *data)

    found = optim.least_squares(residual, problem.start, problem.group, (known, measured))
    return found.params, found.converged


def by_factorgraph(problem: Problem, known, measured):
    """Each element is a variable."""
    elements = np.concatenate([x.reshape(-1, *x.shape[-2:]) for x in problem.start])
    count = len(elements)

    def residual(*inputs):
        x = inputs[:count] if count == len(problem.start) else [jnp.stack(inputs[:count])]
        return problem.residual(*x, *inputs[count:])

    factor = factorgraph.Factor(residual, [("x", k) for k in range(count)], (known, measured))
    graph = factorgraph.FactorGraph({"x": elements}, {"x": problem.group}, [factor])
    found = factorgraph.solve(graph)
    return [found.params["x"]], found.converged


def by_optimistix(problem: Problem, known, measured):
    """It knows no groups, so its unknowns are tangents at the start, which is the identity."""
    import optimistix

    group = problem.group

    def residual(v, data):
        return problem.residual(*map(group.exp, v), *data)

    start = [np.zeros(jax.eval_shape(group.log, x).shape, np.float32) for x in problem.start]
    solver = optimistix.LevenbergMarquardt(TOLERANCE, TOLERANCE)
    found = optimistix.least_squares(residual, solver, start, (known, measured), throw=False)
    return list(map(group.exp, found.value)), found.result == optimistix.RESULTS.successful


SOLVERS = {"jaxrot": by_least_squares, "graph": by_factorgraph, "Optimistix": by_optimistix}


def call_of(name: str, solver: str, way: str, *size: int) -> Callable[[], tuple]:
    """It gives a number from the optimum or its gradient, and whether the solve converged."""
    jax.config.update("jax_enable_compilation_cache", False)
    problem = PROBLEMS[name](*size)
    problem = problem._replace(start=list(map(np.float32, problem.start)))
    data = np.float32(problem.measured), np.float32(problem.known)

    def entry(measured, known):
        params, converged = SOLVERS[solver](problem, known, measured)
        return params[0].ravel()[2], converged

    function = jax.grad(entry, has_aux=True) if "grad" in way else entry
    if "jit" not in way:
        return partial(function, *(x[0] if problem.is_batch else x for x in data))
    return partial(jax.jit(jax.vmap(function) if problem.is_batch else function), *data)


def first(name: str, solver: str, way: str) -> dict:
    import optimistix  # noqa: F401  # Importing it is not timed.

    jax.block_until_ready(jax.jit(jnp.sin)(1.0))  # Nor is starting the compiler.
    return {"seconds": seconds(call_of(name, solver, way))}


def later(name: str, way: str, peer: str) -> dict:
    calls = {solver: call_of(name, solver, way) for solver in ("jaxrot", peer)}
    (ours, converged), (theirs, _) = (call() for call in calls.values())
    assert np.all(converged)
    assert abs(ours - theirs).max() < 1e-2 * abs(ours).max()
    return race(calls)


def new_size(name: str) -> dict:
    """An eager gradient, and then one for more data."""
    calls = (call_of(name, "jaxrot", "grad", size) for size in (30, 31))
    return dict(zip(("first (s)", "a new size (s)"), map(seconds, calls), strict=True))


def measure(name: str, way: str) -> dict:
    peer = "Optimistix" if "jit" in way else "graph"
    tries = [
        [in_fresh_process(first, name, solver, way)["seconds"] for solver in ("jaxrot", peer)]
        for _ in cases(range(2))
    ]
    (ours, theirs), times = np.min(tries, axis=0), in_fresh_process(later, name, way, peer)
    return {
        "problem": name, "way": way, "peer": peer, "first (s)": ours, "÷ peer": ours / theirs,
        "later (ms)": 1e3 * times["jaxrot"], "later ÷ peer": times["jaxrot"] / times[peer],
    }  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=cases(reversed(PROBLEMS)))
    names = parser.parse_args().problems
    print_machine()
    table = [measure(x, way) for x in names for way in cases(["jit", "jit(grad)", "eager"])]
    print_table("a solve, and its time as a share of the peer's", table, ".3g")
    sizes = [{"problem": x} | in_fresh_process(new_size, x) for x in names]
    print_table("an eager gradient", sizes, ".3g")


if __name__ == "__main__":
    main()
