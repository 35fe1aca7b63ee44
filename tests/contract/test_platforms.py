"""The branches that only a GPU or a TPU takes, forced on the CPU."""

import contextlib
import re
from unittest import mock

import jax
import numpy as np
import pytest
from jax import lax

from benchmarks.graphs import torus
from jaxrot import montecarlo, posegraph, sample
from jaxrot._sparse import analysis
from jaxrot._sparse.device_cholesky import DeviceCholesky
from jaxrot.factorgraph import _placement
from tests.contract.common import value_and_gradient
from tests.contract.rows import cases
from tests.helpers import close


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


@pytest.mark.slow(unless="matrix")
@pytest.mark.parametrize("row", cases(quick="", only=r"quat\.(compose|(to|from)_matrix)"))
def test_a_kernel_for_cuda(row):
    arrays = row.inputs(np.float32)
    expected = value_and_gradient(row, *arrays)
    with as_on_cuda():
        close(value_and_gradient(row, *arrays), expected, 2e-6, 2e-6)


@pytest.mark.x64
def test_a_gpu_draws_the_same_rotations():
    expected = sample.uniform(jax.random.key(0), 9)
    with as_on_cuda():
        close(sample.uniform(jax.random.key(0), 9), expected, 1e-14)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_an_eager_solve_stays_on_an_accelerator_and_takes_no_more_steps(monkeypatch):
    graph = torus(laps=6, lap=12)
    expected = posegraph.solve(graph)
    monkeypatch.setattr(_placement, "platform", lambda: "gpu")
    monkeypatch.setattr(analysis, "HostCholesky", None)
    analysis._most_recent.cache_clear()
    with as_on_cuda():
        found = posegraph.solve(graph)
    assert found.converged
    assert found.steps <= expected.steps + 2
    close(found.cost, expected.cost, 0, 1e-4)
    close(found.params, expected.params, 2e-3)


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


def test_a_tpu_gets_chunks_that_it_can_compile(monkeypatch):
    def sampler(key, shape):
        assert shape == (2**16,)
        return jax.numpy.zeros(shape)

    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    assert montecarlo.expectation(abs, jax.random.key(0), 2**20, sampler=sampler).count == 2**20
