"""`least_squares` beside Optimistix's Levenberg–Marquardt, on the same residual with x64 off.

Each first call has a fresh process with no cache, and the later calls take turns in one.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from scipy.spatial.transform import Rotation

from benchmarks.programs import SKELETON
from benchmarks.timing import cases, in_fresh_process, print_tables, race, seconds, usually
from jaxrot import kinematics, optim, se3, so3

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

    def residual(R, bones, seen):
        places = se3.translation(kinematics.forward(se3, SKELETON, se3.from_parts(R, bones)))
        return places - seen, 0.02 * so3.log(R)

    rng = np.random.default_rng(0)
    local, world = poses(rng, JOINTS, 0.3), []
    for T, parent in zip(local, SKELETON, strict=True):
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


PROBLEMS = {"cameras": cameras, "hand-eye": hand_eye, "kinematics": inverse_kinematics}


def by_least_squares(problem: Problem, known, measured):
    def residual(x, *data):
        return problem.residual(*x, *data)

    found = optim.least_squares(residual, problem.start, problem.group, (known, measured))
    return found.params, found.converged


def by_optimistix(problem: Problem, known, measured):
    """It knows no groups, so its unknowns are tangents at the start, which is the identity."""
    group = problem.group

    def residual(v, data):
        return problem.residual(*map(group.exp, v), *data)

    start = [np.zeros(jax.eval_shape(group.log, x).shape, np.float32) for x in problem.start]
    solver = optimistix.LevenbergMarquardt(TOLERANCE, TOLERANCE)
    found = optimistix.least_squares(residual, solver, start, (known, measured), throw=False)
    return list(map(group.exp, found.value)), found.result == optimistix.RESULTS.successful


SOLVERS = {"jaxrot": by_least_squares, "Optimistix": by_optimistix}


def call_of(name: str, solver: str, way: str) -> Callable[[], tuple]:
    """It gives a number from the optimum or its gradient, and whether the solve converged."""
    jax.config.update("jax_enable_compilation_cache", False)
    problem = PROBLEMS[name]()
    problem = problem._replace(start=list(map(np.float32, problem.start)))
    data = np.float32(problem.measured), np.float32(problem.known)

    def entry(measured, known):
        params, converged = SOLVERS[solver](problem, known, measured)
        return params[0].ravel()[2], converged

    function = jax.grad(entry, has_aux=True) if way == "gradient" else entry
    return partial(jax.jit(jax.vmap(function) if problem.is_batch else function), *data)


def first(name: str, solver: str, way: str) -> dict:
    jax.block_until_ready(jax.jit(jnp.sin)(1.0))  # Starting the compiler is not timed.
    return {"seconds": seconds(call_of(name, solver, way))}


def later(name: str, way: str) -> dict:
    calls = {solver: call_of(name, solver, way) for solver in SOLVERS}
    (ours, converged), (theirs, _) = (call() for call in calls.values())
    assert np.all(converged)
    assert abs(ours - theirs).max() < 1e-2 * abs(ours).max()
    return race(calls)


def measure(name: str, way: str) -> dict:
    tries = [
        [in_fresh_process(first, name, solver, way)["seconds"] for solver in SOLVERS]
        for _ in cases(range(2))
    ]
    (ours, theirs), times = np.min(tries, axis=0), in_fresh_process(later, name, way)
    return {
        "problem": name, "of": way, "first (s)": ours, "first": theirs / ours,
        "later (ms)": 1e3 * times["jaxrot"], "later": times["Optimistix"] / times["jaxrot"],
    }  # fmt: skip


def jitted() -> list[dict]:
    """Speed-up over Optimistix. Of two first calls, the quicker counts."""
    return [measure(*x) for x in cases(itertools.product(PROBLEMS, ["solve", "gradient"]))]


if __name__ == "__main__":
    print_tables(jitted)
