"""The least-squares problem that is left when some unknowns always take their best values.

For Σ |J·x + r|² in the norm of W, it is |A·y + b|² in the other unknowns y, plus a constant. AᵀA is
the Schur complement. That is never formed by subtraction, which would leave rounding where nothing
is known, and rounding would then pass for information.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxrot._backend import Backend, Flags, Floats, Integers
from jaxrot._compiler.context import values_of
from jaxrot._formulas.scaling import eps
from jaxrot._sparse.linear import Damped, LinearSolver, conjugate_gradients, least_curvature
from jaxrot._sparse.system import Jacobians, System


def _best_responses(
    system: System, diagonal: Floats, solver: LinearSolver, is_eliminated: Flags, x: Floats
) -> Floats:
    """The columns x, in which the eliminated unknowns have moved to make xᵀHx least."""
    backend, xp = system.backend, system.backend.xp
    is_free = (is_eliminated & (diagonal > 0))[:, None]

    def without_the_rest(part: Jacobians) -> Jacobians:
        mask = system.gather(xp.asarray(is_free), part.index).mT
        return Jacobians(part.index, xp.where(mask, part.J, 0), xp.where(mask, part.WJ, 0))

    inner = replace(system, jacobians=list(map(without_the_rest, system.jacobians)))
    matrix = Damped.of(values_of(inner), xp.where(is_free[:, 0], diagonal, 0), solver)
    M = partial(solver.substitute, matrix.factorise(matrix.no_factor()).factor)
    flat = least_curvature(x) * matrix.diagonal[:, None]

    def solve(rhs: Floats) -> Floats:
        rhs, tolerance = xp.where(is_free, rhs, 0), eps(x) ** 0.5
        return conjugate_gradients(
            backend, matrix.product, M, rhs, tolerance, matrix.most_iterations, flat=flat
        )[0]

    # Each pass gains half the digits. The second starts afresh from J·x, and bears the derivative.
    x = x - solve(values_of(system).product(x))
    return x - backend.linear_solve(inner.product, xp.where(is_free, system.product(x), 0), solve)


def _basis(backend: Backend, gram: Any, sizes: Floats) -> tuple[Floats, Flags]:
    """Columns T for which `gram(T)` is the identity where they are measured, and else zero.

    `sizes` are what each unknown's curvature would be if nothing cancelled. The first eigenvectors
    part the stiff directions from the soft ones, and the second, at a unit diagonal, resolve those.
    """
    xp, least = backend.xp, least_curvature(sizes)
    T = xp.diag(xp.where(sizes > 0, sizes, 1) ** -0.5)
    T = backend.matmul(T, xp.linalg.eigh(gram(T))[1])
    G = gram(T)
    unit = xp.maximum(G.diagonal(), least) ** -0.5
    values, vectors = xp.linalg.eigh(unit[:, None] * G * unit[None])
    vectors = unit[:, None] * vectors
    is_measured = values > least * (vectors**2).sum(axis=0) + 4 * len(G) * eps(G)
    scales = xp.where(is_measured, values, np.inf) ** -0.5
    return backend.matmul(T, vectors) * scales[None], is_measured


def marginal(
    system: System,
    forces: list[Floats],
    diagonal: Floats,
    solver: LinearSolver,
    kept: Integers,
) -> tuple[Floats, Floats]:
    """A (n, n) and b (n,) for the n unknowns that are `kept`. `forces` are W·r."""
    backend, xp, diagonal = system.backend, system.backend.xp, values_of(diagonal)
    units = np.arange(len(diagonal))[:, None] == kept[None]
    x = _best_responses(
        system, diagonal, solver, ~units.any(axis=1), xp.asarray(units, diagonal.dtype)
    )

    def images(name: str) -> Floats:
        each = (
            backend.matmul(getattr(p, name), system.gather(x, p.index)) for p in system.jacobians
        )
        return xp.concatenate([y.reshape(-1, len(kept)) for y in each])

    J, WJ = images("J"), images("WJ")

    def gram(T: Floats) -> Floats:
        # An eigensolver may hang on NaN, which reaches the result through J all the same.
        Q, WQ = (backend.matmul(values_of(y), T) for y in (J, WJ))
        return xp.nan_to_num(backend.matmul(Q.T, WQ), posinf=0, neginf=0)

    T, is_measured = _basis(backend, gram, (diagonal[:, None] * values_of(x) ** 2).sum(axis=0))
    # A and b are J and r in an orthonormal basis of J's range. This is its last correction.
    Q, WQ = backend.matmul(J, T), backend.matmul(WJ, T)
    nearly_one = backend.matmul(Q.T, WQ) + xp.diag(~is_measured).astype(T.dtype)
    L = xp.linalg.cholesky(
        xp.where(xp.isfinite(nearly_one).all(), nearly_one, xp.eye(len(T), dtype=T.dtype))
    )
    force = xp.concatenate([f.ravel() for f in forces])
    both = xp.linalg.solve(L, backend.matmul(Q.T, xp.concatenate([WJ, force[:, None]], axis=1)))
    return both[:, :-1], both[:, -1]
