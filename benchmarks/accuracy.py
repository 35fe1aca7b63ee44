"""Worst errors against mpmath from θ = 0 to π − 1e-6, and drift, for jaxrot and its peers."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SE3, SO3

from benchmarks.core import core_rows
from benchmarks.timing import cases, print_machine, print_table, usually
from jaxrot import quat, se3, so3
from tests import reference
from tests.helpers import matrices, quaternions

STEPS, DEVIATIONS = usually(2_000_000, tiny=100), (1e-4, 0.003, 0.03, 0.1, 0.25)


def summary(computed, exact) -> dict[str, str]:
    """The worst finite error of each order, and whether any result was NaN."""
    finite = [np.isfinite(order) for order in computed]
    patched = [
        np.where(ok, order, truth.astype(order.dtype))
        for ok, order, truth in zip(finite, computed, exact, strict=True)
    ]
    errors = zip(reference.errors(patched, exact), finite, strict=True)
    cells = [f"{error:.2g}" + ("" if ok.all() else " and NaN") for error, ok in errors]
    return dict(zip(("value", "Jacobian", "Hessian"), cells, strict=True))


def determinant(v: np.ndarray, write) -> np.ndarray:
    return np.linalg.det(np.float64(write(v))) - 1


def growth(v: np.ndarray, step) -> np.ndarray:
    """Of |q|², in a step from a random quaternion."""
    q = np.float32(quaternions(np.random.default_rng(1).normal(0, 2, v.shape)))
    after, before = np.float64(jax.jit(step)(q, v)), np.float64(q)
    return np.vecdot(after, after) - np.vecdot(before, before)


def print_drift() -> None:
    def of_quaternions(to_matrix):
        return lambda v: jax.jit(to_matrix)(np.float32(quaternions(v)))

    programs = {
        ("`so3.exp`", "jaxrot"): (determinant, so3.exp),
        ("`so3.exp`", "jaxlie"): (determinant, jax.jit(lambda v: SO3.exp(v).as_matrix())),
        ("`so3.exp`", "correctly rounded"): (determinant, lambda v: np.float32(matrices(v))),
        ("`se3.exp`", "jaxrot"): (determinant, lambda v: se3.exp(np.c_[v, v])),
        ("`se3.exp`", "jaxlie"): (
            determinant,
            jax.jit(lambda v: SE3.exp(jnp.c_[v, v]).as_matrix()),
        ),
        ("`quat.to_matrix`", "jaxrot"): (determinant, of_quaternions(quat.to_matrix)),
        ("`quat.to_matrix`", "jaxlie"): (determinant, of_quaternions(lambda q: SO3(q).as_matrix())),
        ("`quat.plus`", "jaxrot"): (growth, quat.plus),
        ("`quat.plus`", "jaxlie"): (growth, lambda q, v: (SO3(q) @ SO3.exp(v)).wxyz),
    }
    normal = np.random.default_rng(0).standard_normal((STEPS, 3), np.float32)
    table = [
        {"function": function, "library": library}
        | {f"{s:g}": 1e9 * measure(s * normal, program).mean() for s in DEVIATIONS}
        for (function, library), (measure, program) in programs.items()
    ]
    print_table(
        "mean of det − 1, or of the change in |q|², in 1e-9, by the steps' deviation", table
    )


def main() -> None:
    print_machine()
    print_drift()
    jax.config.update("jax_enable_x64", True)
    exp, _, log, *_ = core_rows(1)
    pairs = {"jaxrot": (exp.ours, log.ours)} | {
        k: (exp.peers[k], log.peers[k]) for k in cases(exp.peers)
    }
    for title, with_log in ("exp", False), ("log(exp(v))", True):
        table = []
        for dtype in cases([np.float32, np.float64]):
            points = reference.sweep(dtype)[: usually(None, tiny=2)]
            exact = reference.exact_derivatives(list if with_log else reference.exp, points)
            with jax.enable_x64(dtype == np.float64):
                results = {
                    name: reference.jax_derivatives(
                        (lambda v, f=f, g=g: g(f(v))) if with_log else f, points
                    )
                    for name, (f, g) in pairs.items()
                }
                results = jax.device_get(results)
            table += [
                {"dtype": dtype.__name__, "library": name} | summary(computed, exact)
                for name, computed in results.items()
            ]
        print_table(f"{title}: worst error in eps × max(1, |exact|)", table, ".2g")


if __name__ == "__main__":
    main()
