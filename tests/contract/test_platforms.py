"""The branches that only a GPU or a TPU takes, forced on the CPU."""

import contextlib
import re
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxrot import curves, fit, kinematics, montecarlo, posegraph, quat, sample, se3, so3
from jaxrot._backend import DEVICE
from jaxrot._calling import padding
from jaxrot._kernels import running
from jaxrot._sparse.device_cholesky import DeviceCholesky
from jaxrot._sparse.system import Jacobians, System
from tests.graphs import torus
from tests.helpers import close, cpu_mesh


@contextlib.contextmanager
def as_on_cuda():
    taken = []

    def choose(*operands, default, **branches):
        taken.append(branches.get("cuda", default))
        return taken[-1](*operands)

    jax.clear_caches()
    with mock.patch.object(lax, "platform_dependent", choose):
        yield
    jax.clear_caches()
    assert taken


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "most"),
    [(1, 2**22), (37, 2**22), (1000, 2000)],
    ids=["one", "doubling", "blocks first"],
)
@pytest.mark.x64
def test_running_products_on_a_gpu(count, most, rng, monkeypatch):
    monkeypatch.setattr(running, "_MOST_BY_DOUBLING", most)
    v = rng.normal(size=(count, 6))

    def by_a_loop(T):
        return lax.scan(lambda a, b: (a @ b,) * 2, np.eye(4), T)[1]

    def both(products):
        found, pull = jax.vjp(lambda v: products(se3.exp(v)), v)
        return found, pull(jnp.cos(found))

    with as_on_cuda():
        found = jax.jit(lambda: both(partial(curves.cumulative, se3)))()
    close(found, jax.jit(lambda: both(by_a_loop))(), 1e-9, 1e-9)


@pytest.mark.parametrize(
    "call",
    [
        lambda q: curves.cumulative(quat, q.reshape(-1, 4)),
        partial(kinematics.forward, quat, np.arange(32) - 1),
    ],
    ids=["cumulative", "kinematics"],
)
def test_a_gpu_loops_for_the_logarithm_of_the_count(call):
    with as_on_cuda():
        program = str(jax.make_jaxpr(call)(quat.identity((128, 32))))
    assert sum(map(int, re.findall(r"length=(\d+)", program))) <= 12


def test_a_gpu_draws_the_same_rotations_and_finds_the_same_distances():
    def rotations_and_distances():
        R = sample.uniform(jax.random.key(0), 20)
        return R, so3.distance(R[:, None], R)

    expected = jax.jit(rotations_and_distances)()
    with as_on_cuda():
        close(jax.jit(rotations_and_distances)(), expected, 2e-6)


@pytest.mark.slow
def test_a_solve_on_a_gpu_takes_no_more_steps():
    graph = torus(laps=6, lap=12)
    expected, plan = posegraph.solve(graph), posegraph.analyse(graph)
    with as_on_cuda():
        found = jax.jit(lambda: posegraph.solve(graph, linear_solver=plan))()
    assert found.converged
    assert found.steps <= expected.steps + 2
    close(found.cost, expected.cost, 0, 1e-4)
    close(found.params, expected.params, 2e-3)


@pytest.mark.slow
def test_an_eager_solve_beside_a_gpu_compiles_nothing_for_a_new_size(monkeypatch, compilations):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    small, large = torus(laps=2, lap=10), torus(laps=6, lap=12)
    posegraph.solve(small)
    compilations.clear()
    assert posegraph.solve(large).converged
    assert compilations == []


def test_a_gpu_knows_the_trip_counts_of_a_concrete_plan():
    graph = torus(laps=6, lap=12)
    J = np.ones((len(graph.edges), 6, 12), np.float32)
    system = System([Jacobians(graph.edges, J, J)], 72, 6, DEVICE)
    solver = DeviceCholesky.of(posegraph.analyse(graph))

    def solve(x):
        return solver.substitute(solver.factorise(system, x)[0], x[:, None])

    with as_on_cuda():
        program = str(jax.make_jaxpr(solve)(np.ones(6 * 72, np.float32)))
    assert (program.count("scan["), program.count("while[")) == (3, 0)


@pytest.mark.slow
def test_large_arrays_are_padded_where_they_are(monkeypatch, rng):
    source = jnp.asarray(rng.normal(size=(3000, 3)), np.float32)
    target = so3.apply(R := so3.exp([0.3, 1, -2]), source) + 1
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(padding, "_MOST_COPIED", 1000)
    assert isinstance(padding.extended(source, 0, 4096), jax.Array)
    close(fit.align_points(source, target), (R, 1, 1), 1e-6)


def test_an_export_gets_the_batches_of_its_own_platform():
    plan = posegraph.analyse(torus(laps=10))
    factor = jax.ShapeDtypeStruct((plan._capacity, 36), np.float32)
    rhs = jax.ShapeDtypeStruct((6 * 500, 1), np.float32)

    def tiles_in_a_batch(platform):
        export = jax.export.export(DeviceCholesky.substitute, platforms=[platform])
        text = export(DeviceCholesky.of(plan), factor, rhs).mlir_module()
        return set(map(int, re.findall(r"tensor<(\d+)x24x24xf32>", text)))

    (on_cpu,), (on_cuda,) = map(tiles_in_a_batch, ("cpu", "cuda"))
    assert on_cuda >= 8 * on_cpu


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "chunk"), [("tpu", 2**16), ("gpu", 2**20)])
def test_the_chunk_suits_the_device_that_will_run_it(backend, chunk, monkeypatch):
    def size(**options):
        def sampler(key, shape):
            return jnp.full(shape, shape[0], np.float32)

        return montecarlo.expectation(
            abs, jax.random.key(0), 2**21, sampler=sampler, **options
        ).mean

    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    assert size() == chunk
    assert size(mesh=cpu_mesh()) == 2**15
    with jax.default_device(jax.devices("cpu")[0]):
        assert size() == 2**15
