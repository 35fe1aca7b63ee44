import sys
from functools import partial

import jax
import numpy as np
import pytest

from jaxrot._backend import DEVICE, HOST
from jaxrot._sparse import plan
from jaxrot._sparse.analysis import Analysis
from jaxrot._sparse.dense import Dense
from jaxrot._sparse.device_cholesky import DeviceCholesky
from jaxrot._sparse.host_cholesky import HostDense, Pattern
from jaxrot._sparse.linear import Damped, conjugate_gradients
from jaxrot._sparse.multilevel import Multilevel
from jaxrot._sparse.schur import Schur
from jaxrot._sparse.system import Jacobians, System
from tests.helpers import close

pytestmark = pytest.mark.versions

BLOCK = 4


def random_terms(rng, count, items):
    """With repeated, self-coupled and untouched blocks, and points. And their dense matrix."""
    jacobians, H = [], 0
    points = np.c_[rng.integers(1, 5, (items, 2)), count // 2 + np.arange(items) % (count // 2)]
    for index in [*(rng.integers(1, count // 2, (items, k)) for k in (2, 3, 1)), points]:
        J = rng.normal(size=(items, 5, index.shape[1], BLOCK))
        rows = np.zeros((items, 5, count, BLOCK))
        for item, k in np.ndindex(index.shape):
            rows[item, :, index[item, k]] += J[item, :, k]
        jacobians.append(Jacobians(index, J := J.reshape(items, 5, -1), 2 * J))
        H += 2 * (rows := rows.reshape(5 * items, -1)).T @ rows
    return jacobians, H


def analysed(count, indices):
    return Analysis(count, BLOCK, (), indices)


SOLVERS = {
    "batches": lambda x: x.host_solver,
    "columns": lambda x: x.host_solver,
    "points first": lambda x: Schur(x.indices, x._ordering, BLOCK),
    "dense on the host": lambda _: HostDense(),
    "tiles": lambda x: DeviceCholesky.of(x.tight_plan),
    "large tiles on an accelerator": lambda x: DeviceCholesky.of(x.coarse_plan()),
    "tiles of a traced plan on an accelerator": lambda x: DeviceCholesky(
        x.coarse_plan(), (None, None)
    ),
    "dense": lambda _: Dense(),
    "multilevel": lambda _: Multilevel(),
}


@pytest.mark.parametrize("way", SOLVERS)
@pytest.mark.x64
def test_against_a_dense_solve(way, rng, monkeypatch):
    count = 400 if way == "multilevel" else 160
    jacobians, H = random_terms(rng, count, items=130)
    monkeypatch.setattr(Pattern, "has_little_fill", lambda *_: way == "columns")
    if "large" in way:
        monkeypatch.setattr(plan, "_tile_size", lambda _: 8)
    if "accelerator" in way:
        monkeypatch.setattr(jax.lax, "platform_dependent", lambda x, cpu, default: default(x))
    backend = HOST if way in ("batches", "columns", "points first", "dense on the host") else DEVICE
    solver, rhs = (
        SOLVERS[way](analysed(count, [x.index for x in jacobians])),
        rng.normal(size=(len(H), 3)),
    )

    def solve(system, solver, damping):
        matrix = Damped.of(system, system.diagonal(), solver, damping * system.diagonal())
        factor, definite, _ = matrix.factorise(matrix.no_factor())
        M = partial(solver.substitute, factor)
        return (
            M(rhs),
            conjugate_gradients(backend, matrix.product, M, rhs, 1e-12, 1000),
            definite,
            matrix.shift,
        )

    solve, system = (
        solve if backend is HOST else jax.jit(solve),
        System(jacobians, count, BLOCK, backend),
    )
    rough, (x, error), definite, shift = solve(system, solver, 0.01)
    expected = np.linalg.solve(H + np.diag(shift), rhs)
    assert definite
    assert (error < 1e-20).all()
    close(x, expected, 1e-8)
    if solver.is_direct:
        close(rough, expected, 1e-10)
        with np.errstate(all="ignore"):
            assert not solve(system, solver, -0.9)[2]


def test_points_are_eliminated_with_the_true_hessian(rng):
    """Items have their point in any column or twice or not at all, and one point has no item."""
    cameras, points = rng.integers(0, 6, (3, 300)), 6 + np.arange(300) % 90
    mixed = rng.permuted(np.c_[cameras[0], points], axis=1)
    indices = [mixed, np.c_[points, cameras[1], points], cameras[1:, :9].T]
    jacobians, curvature, H = [], [], np.eye(97 * BLOCK)
    for index in indices:
        J, S = (rng.normal(size=(len(index), rows, BLOCK * index.shape[1])) for rows in (2, 1))
        jacobians.append(Jacobians(index, J, J))
        curvature.append(S.mT @ S)
        rows = (BLOCK * index[:, :, None] + np.arange(BLOCK)).reshape(len(index), -1)
        np.add.at(H, (rows[:, :, None], rows[:, None]), J.mT @ J + S.mT @ S)
    solver, ones, k = analysed(97, indices).host_solver, np.ones(len(H)), np.arange(97)
    assert isinstance(solver, Schur)
    system, C = System(jacobians, 97, BLOCK, HOST).curved(curvature, np.True_), np.linalg.inv(H)
    close(solver.substitute(solver.factorise(system, ones)[0], np.eye(len(H))), C, 1e-13)
    close(solver.inverted(system, ones)(k, k), C.reshape(97, BLOCK, 97, BLOCK)[k, :, k], 1e-13)


@pytest.mark.parametrize("with_metis", [True, False])
def test_a_shuffled_grid_has_few_levels_and_little_fill(with_metis, monkeypatch):
    if not with_metis:
        monkeypatch.setitem(sys.modules, "pymetis", None)
    k = np.random.default_rng(0).permutation(10_000).reshape(100, 100)
    edges = np.r_[np.c_[k[:-1].ravel(), k[1:].ravel()], np.c_[k[:, :-1].ravel(), k[:, 1:].ravel()]]
    found = analysed(k.size, [edges]).tight_plan
    assert found._table[0] < 200
    assert found._capacity < 40 * k.size  # In the natural order it would be 100.


@pytest.mark.parametrize("points", [999, 1000, 5000])
def test_a_point_that_all_see_fills_nothing(points):
    k, own = np.arange(1000), np.arange(1, points)
    indices = [np.c_[k, np.roll(k, 1)], np.c_[k, 0 * k + 1000], np.c_[own % 1000, 1000 + own]]
    assert analysed(1000 + points, indices).tight_plan._capacity < 20 * (1000 + points)


@pytest.mark.x64
def test_a_factor_in_use_outlives_later_ones_of_its_pattern(rng):
    jacobians, H = random_terms(rng, 30, items=20)
    solver, system = (
        analysed(30, [x.index for x in jacobians]).host_solver,
        System(jacobians, 30, BLOCK, HOST),
    )
    rhs, ones = rng.normal(size=(len(H), 1)), np.ones(len(H))

    def check(factor, shift):
        close(
            solver.substitute(factor, rhs), np.linalg.solve(H + np.diag(shift * ones), rhs), 1e-10
        )

    first = solver.factorise(system, 0.5 * ones)[0]
    for shift in 1.0, 2.0, 3.0:
        assert not solver.factorise(system, -2 * ones)[1]
        check(solver.factorise(system, shift * ones)[0], shift)
    check(first, 0.5)
