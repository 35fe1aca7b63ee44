"""The contract's main promises on JAX's default device, against float64 from NumPy and SciPy.

Each check gives its errors, by name, as (found, limit).
"""

import itertools
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from scipy.special import i0, i1

from benchmarks import programs
from benchmarks.graphs import torus
from jaxrot import factorgraph, fit, heads, montecarlo, posegraph, quat, se3, so2, so3

Errors = dict[str, tuple[float, float]]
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
